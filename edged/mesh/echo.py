"""Tells whether this node keeps up with the mesh.

What a node sends to the group comes back to it, queued behind all that it has yet to read. Until a request
has come back, its answer cannot have been read either, so to ask again would only lengthen that queue.
"""

from edged.mesh.link import Link

_SLOW = 0.1
_LOST = 1.0


class Echo:
    def __init__(self, link: Link) -> None:
        self.slow = False
        """The last request took long to come back, or never did."""
        self._link = link
        self._sequence = 0
        self._sent = 0.0

    def expect(self, now: float) -> None:
        """The datagram just sent was a request."""
        self._sequence, self._sent, self.slow = self._link.sequence, now, False

    def awaited(self, now: float) -> bool:
        if self._link.echoed >= self._sequence:
            return False
        self.slow = now - self._sent > _SLOW
        return now - self._sent < _LOST
