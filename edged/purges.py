"""What a purge asks for, and which objects it covers."""

from collections.abc import Collection
from typing import Literal

import msgspec


class Purge(msgspec.Struct, frozen=True, array_like=True):
    """A URL or prefix is `//host/path`, for either scheme, or a path alone, for every host."""

    kind: Literal["url", "prefix", "tag", "all"]
    value: bytes = b""
    soft: bool = False

    def matches(self, url: bytes, tags: Collection[bytes]) -> bool:
        """`url` is absolute, as in `https://host/path`."""
        if self.kind == "all":
            return True
        if self.kind == "tag":
            return self.value in tags
        return any(
            form == self.value if self.kind == "url" else form.startswith(self.value) for form in forms(url)
        )


def forms(url: bytes) -> tuple[bytes, bytes]:
    """The two ways for a purge to name an absolute URL."""
    authority = url.find(b"//")
    return url[authority:], on_any_host(url[url.find(b"/", authority + 2) :])


def on_any_host(path: bytes) -> bytes:
    """A path that starts with two slashes would read as a host, so it gets an empty one."""
    return b"//" + path if path.startswith(b"//") else path
