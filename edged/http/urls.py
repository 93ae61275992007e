"""The few things that edged reads from a URL. A target is otherwise opaque bytes."""

import posixpath
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from urllib.parse import unquote_to_bytes, urljoin

_AUTHORITY = re.compile(rb"(\[[0-9a-f:.]+\]|[a-z0-9._~-]{0,254}[a-z0-9_~-])\.?(?::(\d{0,5}))?")
_ABSOLUTE = re.compile(rb"(https?)://([^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
_DEFAULT_PORTS = {b"http": 80, b"https": 443}


def site(scheme: bytes, authority: bytes) -> bytes | None:
    """`scheme://host[:port]` in normal form (RFC 9110 §4.2.3), or None if the authority is invalid."""
    match = _AUTHORITY.fullmatch(authority.lower())
    if match is None:
        return None
    if not match[2] or int(match[2]) == _DEFAULT_PORTS[scheme]:
        return b"%b://%b" % (scheme, match[1])
    return b"%b://%b:%d" % (scheme, match[1], int(match[2]))


def split(url: bytes) -> tuple[bytes, bytes] | None:
    """The site and target of an absolute http or https URL."""
    match = _ABSOLUTE.fullmatch(url)
    if match is None or (found := site(match[1].lower(), match[2])) is None:
        return None
    return found, match[3] if match[3].startswith(b"/") else b"/" + match[3]


def authority(of_site: bytes) -> bytes:
    return of_site.partition(b"://")[2]


def host(of_site: bytes) -> bytes:
    named = authority(of_site)
    return named if named.endswith(b"]") else named.rsplit(b":", 1)[0]


def resolve(base: bytes, reference: bytes) -> tuple[bytes, bytes] | None:
    """The site and target that a Location or Content-Location names."""
    try:
        joined = urljoin(base.decode("latin-1"), reference.decode("latin-1"))
    except ValueError:
        return None
    return split(joined.encode("latin-1").partition(b"#")[0])


def routing_paths(target: bytes) -> tuple[bytes, bytes]:
    """The path percent-decoded, and then also without dot segments and doubled slashes."""
    path = target.partition(b"?")[0]
    decoded = unquote_to_bytes(path) if b"%" in path else path
    if b"/." not in decoded and b"//" not in decoded:
        return decoded, decoded
    normal = posixpath.normpath(b"/" + decoded.lstrip(b"/"))
    return decoded, normal.rstrip(b"/") + b"/" if decoded.endswith((b"/", b"/.", b"/..")) else normal


def rewrite_query(target: bytes, *, sort: bool, drop: Sequence[bytes]) -> bytes:
    """Drop the parameters whose names match a pattern, and sort by name. Repeats keep their order."""
    path, _, query = target.partition(b"?")
    if not query:
        return target

    def name(parameter: bytes) -> bytes:
        return parameter.partition(b"=")[0]

    kept = [p for p in query.split(b"&") if not any(fnmatchcase(name(p), pattern) for pattern in drop)]
    if sort:
        kept.sort(key=name)
    return path + b"?" + b"&".join(kept) if kept else path
