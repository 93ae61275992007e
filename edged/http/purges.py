"""What a purge asks for, and which objects it covers."""

import re
from collections.abc import Collection
from typing import Literal

import msgspec

from edged.http.urls import KEYED

_ESCAPE = re.compile(rb"%[0-9A-Fa-f]{0,2}")
_RESERVED = b":/?#[]@!$&'()*+,;=%"


def normal(url: bytes) -> bytes:
    """One form for all the ways to percent-encode a URL (RFC 3986 §6.2.2), raw bytes among them.

    A stored URL loses the rest of its key, so that a purge covers it for every cookie and header.
    """
    return _ESCAPE.sub(_unescape, url.partition(KEYED)[0]) if b"%" in url else url


def _unescape(escape: re.Match[bytes]) -> bytes:
    text = escape[0]
    if len(text) < 3:  # A prefix may end within an escape. Elsewhere this is a plain percent sign.
        return text.upper() if escape.end() == escape.endpos else b"%25" + text[1:]
    return text.upper() if int(text[1:], 16) in _RESERVED else bytes([int(text[1:], 16)])


class Purge(msgspec.Struct, frozen=True, array_like=True):
    """A URL or prefix is `//host/path`, for either scheme, or a path alone, for every host."""

    kind: Literal["url", "prefix", "tag", "all"]
    value: bytes = b""
    soft: bool = False

    @property
    def normal_value(self) -> bytes:
        """To compare with tags, or with `forms`. The value stays as it was spelled, for older peers."""
        return self.value if self.kind == "tag" else normal(self.value)

    def matches(self, url: bytes, tags: Collection[bytes]) -> bool:
        """`url` is absolute, as in `https://host/path`."""
        if self.kind == "all":
            return True
        if self.kind == "tag":
            return self.value in tags
        value = normal(self.value)
        return any(form == value if self.kind == "url" else form.startswith(value) for form in forms(url))


def forms(url: bytes) -> tuple[bytes, bytes]:
    """The two ways for a purge to name an absolute URL, in normal form."""
    url = normal(url)
    authority = url.find(b"//")
    return url[authority:], on_any_host(url[url.find(b"/", authority + 2) :])


def on_any_host(path: bytes) -> bytes:
    """A path that starts with two slashes would read as a host, so it gets an empty one."""
    return b"//" + path if path.startswith(b"//") else path
