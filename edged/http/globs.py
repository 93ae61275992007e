"""Matches names and paths against the patterns in the settings."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable

from edged.compiled import Int, Pointer

_WILD = b"*?[]"


class Globs:
    """Shell patterns, in which `*` also matches a slash. Most texts fail on their first or last byte."""

    def __init__(self, patterns: Iterable[str], of_headers: bool = False) -> None:
        """Headers match in any case, and with an underscore for a hyphen, as CGI-style servers read them."""
        self.patterns: tuple[str, ...] = tuple(patterns)
        self._of_headers = of_headers
        spelled = [pattern.encode() for pattern in self.patterns]
        if of_headers:
            spelled = [re.sub(rb"[-_](?![^[]*\])", b"[-_]", pattern) for pattern in spelled]
        self._firsts: bytes = _table([pattern[0] for pattern in spelled], of_headers)
        self._lasts: bytes = _table([pattern[-1] for pattern in spelled], of_headers)
        either = "|".join([fnmatch.translate(pattern.decode("latin-1")) for pattern in spelled])
        self._match = re.compile(either.encode("latin-1"), re.IGNORECASE if of_headers else 0).match

    def matches(self, text: bytes) -> bool:
        return self.matches_between(text, 0, len(text))

    def matches_between(self, data: bytes, start: Int, stop: Int) -> bool:
        text: Pointer = data
        firsts: Pointer = self._firsts
        lasts: Pointer = self._lasts
        if start < stop and not (firsts[text[start]] and lasts[text[stop - 1]]):
            return False
        return self._match(data, start, stop) is not None

    def which(self, text: bytes) -> str:
        """The first pattern that a matching text matches."""
        return [each for each in self.patterns if Globs([each], self._of_headers).matches(text)][0]  # noqa: RUF015


def globs(patterns: Iterable[str], of_headers: bool = False) -> Globs | None:
    """None if there is no pattern."""
    listed = list(patterns)
    return Globs(listed, of_headers) if listed else None


def _table(edges: list[int], any_case: bool) -> bytes:
    """Which bytes a match may have, at the end where the patterns have these."""
    possible = bytes(edges)
    if any_case:
        possible = possible.lower() + possible.upper()
    anything = not set(edges).isdisjoint(_WILD)
    return bytes([anything or byte in possible for byte in range(256)])
