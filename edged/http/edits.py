"""The changes that a route makes to the headers of requests and responses."""

from __future__ import annotations

from collections.abc import Mapping

from edged.http import cookies
from edged.http.globs import Globs, globs
from edged.http.headers import Headers, parse, token_end, value_end
from edged.route_settings import RouteSettings
from edged_compiled import Int


def find_header(headers: Headers, names: Globs) -> bytes | None:
    """The first name that matches."""
    block: bytes = headers.block
    start: Int = 0
    while start < len(block):
        colon: Int = token_end(block, start)
        if names.matches_between(block, start, colon):
            return block[start:colon]
        start = value_end(block, colon) + 2
    return None


def lines_without(block: bytes, names: Globs) -> bytes:
    kept: list[bytes] = []
    kept_from: Int = 0
    start: Int = 0
    while start < len(block):
        colon: Int = token_end(block, start)
        end: Int = value_end(block, colon) + 2
        if names.matches_between(block, start, colon):
            kept.append(block[kept_from:start])
            kept_from = end
        start = end
    kept.append(block[kept_from:])
    return b"".join(kept)


class HeaderEdits:
    """A table of the settings, in which a value sets a header and an empty one removes it."""

    def __init__(self, table: Mapping[str, str]) -> None:
        self.names: Globs = Globs(table, True)
        self.lines: bytes = "".join(
            [f"{name}: {value}\r\n" for name, value in table.items() if value]
        ).encode()

    def applied(self, block: bytes) -> bytes:
        return lines_without(block, self.names) + self.lines


class RequestEdits:
    """Which of a client's headers the origin gets. Vary selects by those, and by nothing else."""

    def __init__(self, settings: RouteSettings, cacheable: bool) -> None:
        self.vouched: frozenset[bytes] = frozenset(
            [name.lower().encode() for name in settings.forward_headers]
        )
        """Only a trusted proxy may send these."""
        self._removed: Globs | None = globs(settings.request_headers, True)
        self.removes_codings: bool = self._removed is not None and self._removed.matches(b"accept-encoding")
        self._filters: bool = cacheable and (settings.keep_cookies is not None or bool(settings.drop_cookies))
        self._keeps_others: bool = settings.keep_cookies is None
        self._kept: Globs | None = globs(settings.keep_cookies or ())
        self._keyed: Globs | None = globs(settings.key_cookies)
        self._dropped: Globs | None = globs(settings.drop_cookies)

    def apply(self, headers: Headers) -> Headers:
        if self._filters and headers.present & cookies.COOKIE:
            kept: list[bytes] = [
                pair for pair in cookies.pairs(headers) if self._keeps(cookies.name_of(pair))
            ]
            headers = headers.drop(cookies.COOKIE)
            if kept:
                headers = headers.plus([(b"Cookie", b"; ".join(kept))])
        if self._removed is not None and find_header(headers, self._removed) is not None:
            headers = parse(lines_without(headers.block, self._removed))
        return headers

    def _keeps(self, name: bytes) -> bool:
        if self._keyed is not None and self._keyed.matches(name):
            return True
        if self._dropped is not None and self._dropped.matches(name):
            return False
        return self._keeps_others or (self._kept is not None and self._kept.matches(name))


class ResponseEdits:
    """A route's `response_headers`. They apply as a response leaves, and do not change what is stored."""

    def __init__(self, table: Mapping[str, str]) -> None:
        self.usual: HeaderEdits = HeaderEdits(table)
        # A lifetime that is meant for content would pin an error in browsers.
        others = {
            name: value for name, value in table.items() if name.lower() not in ("cache-control", "expires")
        }
        self.of_errors: HeaderEdits | None = HeaderEdits(others) if others else None

    def for_status(self, status: Int) -> HeaderEdits | None:
        return self.usual if status < 400 else self.of_errors
