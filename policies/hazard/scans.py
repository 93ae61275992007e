"""Tells a scan, or a flood of one-off URLs, from a site's usual share of first requests."""

from typing import Final

_SHORTEST: Final = 32
_SHARE: Final = 0.125
"""A run of unknown keys is a scan once it passes both this length and this share of the cached objects."""
_CARRIED: Final = 4
"""The scan lengths of a run that outlast a request for a known key."""
_TOLERANCE: Final = 6.0
_LEAST_LEAK: Final = 2.5
_MOST_LEAK: Final = 10.0
"""Such a request also takes some off the run: this multiple of the unknown keys that usually come with it."""
_SCANNED_WEIGHT: Final = 0.25
"""What a scan's keys add to the usual share, so that a lasting change becomes the usual."""
_MEMORY: Final = 4096
"""In scan lengths."""


class Scans:
    """Follows the runs of unknown keys."""

    def __init__(self) -> None:
        self.discount = 1.0
        """What an unknown key is worth, as a share of its usual value. It is below 1 during a scan."""
        self._length: float = _SHORTEST
        self._run = self._known = self._unknown = 0.0

    def rescale(self, objects: float) -> None:
        self._length = max(_SHORTEST, _SHARE * objects)
        if self._known + self._unknown > _MEMORY * self._length:
            self._known, self._unknown = self._known / 2, self._unknown / 2

    def unknown(self, known_before: float) -> bool:
        """Count a request for an unknown key, after so many for known ones. True if it is part of a scan."""
        run, length = self._run, self._length
        if known_before > 0:
            self._known += known_before
            leak = min(_MOST_LEAK, max(_LEAST_LEAK, _TOLERANCE * self._unknown / self._known))
            run = max(0.0, min(run, _CARRIED * length) - leak * known_before)
        self._run = run = run + 1
        scanning = run > length
        self._unknown += _SCANNED_WEIGHT if scanning else 1.0
        self.discount = length * length / (run * run) if scanning else 1.0
        return scanning
