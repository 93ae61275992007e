"""The few things that edged reads from a URL. A target is otherwise opaque bytes."""

import posixpath
import re
from typing import Final
from urllib.parse import unquote_to_bytes, urljoin

from edged.http.globs import Globs

KEYED = b" %key:"
"""In a stored URL, what follows this is a digest of the other values in its key. No target has a space."""

_QUESTION_MARK: Final = 0x3F
_PERCENT: Final = 0x25
_PARENT = re.compile(rb"(?:^|[/\\])\.\.(?:$|[/\\;])")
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
    path: bytes = target[: target.index(_QUESTION_MARK)] if has_query(target) else target
    decoded: bytes = _decoded(path)
    if decoded.find(b"/.") < 0 and decoded.find(b"//") < 0:
        return decoded, decoded
    normal = posixpath.normpath(b"/" + decoded.lstrip(b"/"))
    return decoded, normal.rstrip(b"/") + b"/" if decoded.endswith((b"/", b"/.", b"/..")) else normal


def climbs(target: bytes) -> bool:
    """Whether some server would find `..` among the path's segments."""
    return _PARENT.search(routing_paths(target)[0]) is not None


def without_prefix(target: bytes, prefix: bytes) -> bytes | None:
    """`prefix` is decoded, and has no slash at its end. None if the target does not start with it."""
    end = 0
    for _ in prefix:
        end += 3 if len(_decoded(target[end : end + 3])) == 1 and len(target) >= end + 3 else 1
    if _decoded(target[:end]) != prefix:
        return None
    return target[end:] if target.startswith(b"/", end) else b"/" + target[end:]


def has_query(target: bytes) -> bool:
    return _QUESTION_MARK in target


def find_parameter(target: bytes, names: Globs) -> bytes | None:
    """The first name in the query that matches."""
    for parameter in target.partition(b"?")[2].split(b"&"):
        if names.matches(name := _decoded(_name(parameter))):
            return name
    return None


def rewrite_query(target: bytes, sort: bool, drop: Globs | None) -> bytes:
    """Drop the parameters whose names match, and sort by name. Repeats keep their order."""
    path, _, query = target.partition(b"?")
    if not query:
        return target
    kept: list[bytes] = query.split(b"&")
    if drop is not None:
        kept = [parameter for parameter in kept if not drop.matches(_name(parameter))]
    if sort:
        kept.sort(key=_name)
    return path + b"?" + b"&".join(kept) if kept else path


def _name(parameter: bytes) -> bytes:
    return parameter.partition(b"=")[0]


def _decoded(text: bytes) -> bytes:
    return unquote_to_bytes(text) if _PERCENT in text else text
