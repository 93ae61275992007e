"""Matches names and paths against the patterns in the settings."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable

from edged_compiled import Int, Pointer

_WILD = b"*?[]"


class Globs:
    """Shell patterns, in which `*` also matches a slash. Most texts fail on their length or their ends."""

    def __init__(self, patterns: Iterable[str], of_headers: bool = False) -> None:
        """Headers match in any case, and with an underscore for a hyphen, as CGI-style servers read them."""
        self.patterns: tuple[str, ...] = tuple(patterns)
        self._of_headers = of_headers
        spelled = [pattern.encode() for pattern in self.patterns]
        if of_headers:
            spelled = [re.sub(rb"[-_](?![^[]*\])", b"[-_]", pattern) for pattern in spelled]
        self._firsts: bytes = _table([_end(pattern[:1], of_headers) for pattern in spelled])
        self._lasts: bytes = _table([_end(pattern[-1:], of_headers) for pattern in spelled])
        self._lengths: bytes = _table([_lengths(pattern) for pattern in spelled])
        either = "|".join([fnmatch.translate(pattern.decode("latin-1")) for pattern in spelled])
        self._match = re.compile(either.encode("latin-1"), re.IGNORECASE if of_headers else 0).match

    def matches(self, text: bytes) -> bool:
        return self.matches_between(text, 0, len(text))

    def matches_between(self, data: bytes, start: Int, stop: Int) -> bool:
        text: Pointer = data
        firsts: Pointer = self._firsts
        lasts: Pointer = self._lasts
        lengths: Pointer = self._lengths
        if start < stop and not (
            firsts[text[start]] & lasts[text[stop - 1]] & lengths[min(stop - start, 255)]
        ):
            return False
        return self._match(data, start, stop) is not None

    def which(self, text: bytes) -> str:
        """The first pattern that a matching text matches."""
        return [each for each in self.patterns if Globs([each], self._of_headers).matches(text)][0]  # noqa: RUF015


def globs(patterns: Iterable[str], of_headers: bool = False) -> Globs | None:
    """None if there is no pattern."""
    listed = list(patterns)
    return Globs(listed, of_headers) if listed else None


def _end(byte: bytes, any_case: bool) -> Iterable[int]:
    """Which bytes a match may have, at the end where a pattern has this one."""
    return range(256) if byte in _WILD else byte.lower() + byte.upper() if any_case else byte


def _lengths(pattern: bytes) -> Iterable[int]:
    """255 stands for any more."""
    return range(min(len(pattern.partition(b"[")[0].replace(b"*", b"")), 255), 256)


def _table(allowed: list[Iterable[int]]) -> bytes:
    """For each value, a bit for each pattern that allows it. Past eight, patterns share bits."""
    table = [0] * 256
    for number, values in enumerate(allowed):
        for value in values:
            table[value] |= 1 << number % 8
    return bytes(table)
