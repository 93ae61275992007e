"""What happened since the last plan."""

from array import array
from collections import deque

_PAGES = 256


class EventLog:
    """Integers in pages. A page is kept until a plan has taken it in, or until too many are waiting."""

    def __init__(self, width: int) -> None:
        self._width = width
        """Integers per entry."""
        self.page = array("q")
        """Callers append to this themselves, and call `turn` often enough to keep it short."""
        self._closed: deque[bytes] = deque(maxlen=_PAGES)
        self._turned = 0
        self._offered = 0

    def turn(self) -> None:
        if self.page:
            self._closed.append(self.page.tobytes())
            self._turned += 1
            del self.page[:]

    def pages(self) -> list[bytes]:
        return [*self._closed, self.page.tobytes()]

    def offer(self) -> list[bytes]:
        """The pages for a snapshot."""
        self.turn()
        self._offered = self._turned
        return list(self._closed)

    def settle(self) -> None:
        """Drop the pages last offered."""
        while len(self._closed) > self._turned - self._offered:
            self._closed.popleft()

    def restore(self, page: bytes) -> None:
        if len(page) % (self._width * self.page.itemsize):
            raise ValueError("a saved page of the journal is cut short")
        if page:
            self._closed.append(page)
            self._turned += 1
