"""The purges that applications send to Varnish, on the site's own port: who may, and what each asks for.

Some arrive as regular expressions. Only the shapes that their senders make are recognised, and none is run.
"""

import ipaddress
import re
from collections.abc import Sequence

from edged.http import forwarding, urls
from edged.http.headers import Headers
from edged.http.messages import Request
from edged.http.purges import Purge
from edged.http.routes import Router

Networks = Sequence[ipaddress.IPv4Network | ipaddress.IPv6Network]

PURGE_METHODS = frozenset({b"PURGE", b"BAN", b"PURGEKEYS"})

_LISTS = (b"xkey-purge", b"xkey", b"surrogate-key")
_TAG = re.compile(rb"[^\s,|]+")
_LITERAL = re.compile(rb"(?:\\[^A-Za-z0-9]|\.(?![+?])|[^\\.*^$|()\[\]{}])*+")
"""Senders leave dots, and the like, in paths and tags as they are."""
_ESCAPED = re.compile(rb"\\(.)")
_FOS_BAN = re.compile(rb"\(\^\|,\)\((.+)\)\(,\|\$\)")
_MAGENTO_OPENS, _MAGENTO_CLOSES = b"((^|,)", b"(,|$))"
_WITH_PORT = re.compile(r"\[(.*)\](?::\d+)?|([\d.]+):\d+")


def senders(request: Request, trusted: Networks) -> list[bytes]:
    """The client's address: the nearest that is not a trusted proxy's.

    A proxy writes one kind of header, and passes on the others as the client made them up. So each kind
    that is present gives an answer, and all of those must be allowed.
    """
    if not request.trusted:
        return [request.peer]
    found = [
        next((hop for hop in reversed(chain) if not among(hop, trusted)), chain[0])
        for chain in forwarding.address_chains(request.headers)
    ]
    return [each for each in found if not among(each, trusted)] or found[:1] or [request.peer]


def among(address: bytes, networks: Networks) -> bool:
    text = address.decode("latin-1")
    if (match := _WITH_PORT.fullmatch(text)) is not None:
        text = match[1] or match[2] or ""
    try:
        parsed = ipaddress.ip_address(text)
    except ValueError:
        return False
    parsed = getattr(parsed, "ipv4_mapped", None) or parsed
    return any(parsed in network for network in networks)


def flushes_magento(request: Request) -> bool:
    return request.headers.get(b"x-magento-tags-pattern") == b".*"


def parse(request: Request, router: Router) -> list[Purge]:
    """Raises ValueError with the reason."""
    headers, target = request.headers, request.target
    if flushes_magento(request):
        return [Purge("prefix", _host(request.site) + b"/")]
    if tagged := _tag_purges(headers):
        return tagged
    if request.method == b"PURGEKEYS":
        raise ValueError("PURGEKEYS needs tags in xkey-purge or xkey-softpurge")
    if request.method == b"BAN" and not target.endswith(b"*"):
        raise ValueError("BAN needs tags in Cache-Tags or X-Cache-Tags, or a path that ends in .*")
    method = (headers.get(b"x-purge-method") or b"default").lower()
    if request.method == b"BAN" or method == b"regex":
        prefix = target.removesuffix(b".*") if target.endswith(b".*") else target.removesuffix(b"*")
        if not target.endswith(b".*" if method == b"regex" else b"*"):
            raise ValueError("the only pattern taken for a path is a prefix followed by .*")
        return [Purge("prefix", _host(request.site) + _literal(prefix, "a prefix followed by .*"))]
    if method not in (b"default", b"exact"):
        raise ValueError("X-Purge-Method is none of default, exact and regex")
    if target.endswith(b"*"):  # As nginx's purge modules take it. It covers the URL with the star too.
        return [Purge("prefix", _host(request.site) + target.removesuffix(b"*").removesuffix(b"."))]
    # The cache holds a URL as its route rewrote it.
    route = router.find(request.site, target)
    return [Purge("url", _host(request.site) + (route.rewrite(target) if route else target))]


def _host(site: bytes) -> bytes:
    """Either scheme is meant, so either's usual port is too."""
    return b"//" + urls.authority(site).removesuffix(b":443").removesuffix(b":80")


def _tag_purges(headers: Headers) -> list[Purge]:
    hard = [tag for line in headers.all(b"x-magento-tags-pattern") for tag in _magento_tags(line)]
    for name in (b"cache-tags", b"x-cache-tags"):
        hard += [tag for line in headers.all(name) for tag in _banned_tags(line)]
    for name in _LISTS:
        hard += (headers.get(name) or b"").replace(b",", b" ").split()
    soft = (headers.get(b"xkey-softpurge") or b"").replace(b",", b" ").split()
    purges = [Purge("tag", tag) for tag in hard] + [Purge("tag", tag, True) for tag in soft]
    if not purges and any(name in headers for name in (b"cache-tags", b"x-cache-tags", *_LISTS)):
        raise ValueError("the list of tags is empty")
    return list(dict.fromkeys(purges))


def _banned_tags(line: bytes) -> list[bytes]:
    """Drupal sends a plain list. FOSHttpCache escapes its tags, and wraps them: `(^|,)(a|b)(,|$)`."""
    wrapped = _FOS_BAN.fullmatch(line)
    return [
        _literal(tag, "tags separated by spaces or |")
        for tag in _TAG.findall(wrapped[1] if wrapped else line)
    ]


def _magento_tags(pattern: bytes) -> list[bytes]:
    shape = ".*, or ((^|,)TAG(,|$)) joined by |"
    inner = pattern.removeprefix(_MAGENTO_OPENS).removesuffix(_MAGENTO_CLOSES)
    tags = inner.split(_MAGENTO_CLOSES + b"|" + _MAGENTO_OPENS)
    if pattern != _MAGENTO_OPENS + inner + _MAGENTO_CLOSES or not all(tags):
        raise ValueError(f"X-Magento-Tags-Pattern is not {shape}")
    return [_literal(tag, shape) for tag in tags]


def _literal(pattern: bytes, shape: str) -> bytes:
    if _LITERAL.fullmatch(pattern) is None:
        raise ValueError(f"{pattern[:100].decode('latin-1')!a} is a regular expression; send {shape}")
    return _ESCAPED.sub(rb"\1", pattern) if b"\\" in pattern else pattern
