"""What each client has asked for lately. A crawler's first requests are seldom repeated; a reader's are."""

from array import array
from typing import Final

from edged_compiled import Doubles, Int

MOST: Final = 1 << 14
_TAG_MASK: Final = (1 << 23) - 1
"""A record's float holds this many bits exactly."""
_REQUESTS_AVERAGED: Final = 32.0
_ALL_AVERAGED: Final = 500.0
_LEAST_NOVELTY: Final = 0.002


class ClientHistory:
    """A fixed table, in which a client takes the place of any other that has the same low bits."""

    def __init__(self) -> None:
        self.usual_novelty = 0.5
        """The recent share of requests that were for unknown keys."""
        # The latest client, as it was before its request.
        self.tag = self.requests = self.novelty = 0.0
        self._counted = 1.0
        self._sole: Int = 0
        """The only client so far, or -1 once there has been another. A proxy in front looks like that."""
        self._table = array("d", [0.0]) * (3 * MOST)

    def requested(self, client: Int, unknown: bool) -> None:
        self._counted = min(_ALL_AVERAGED, self._counted + 1)
        self.usual_novelty += ((1.0 if unknown else _LEAST_NOVELTY) - self.usual_novelty) / self._counted
        if client and client != self._sole:
            self._sole = -1 if self._sole else client
        if not client or client == self._sole:
            self.tag = self.requests = self.novelty = 0.0
            return
        table: Doubles = self._table
        row: Int = 3 * (client & (MOST - 1))
        self.tag = 1 + ((client ^ client >> 23) & _TAG_MASK)
        if table[row] != self.tag:
            table[row], table[row + 1], table[row + 2] = self.tag, 0.0, 0.0
        self.requests = table[row + 1]
        unknowns: float = table[row + 2]
        averaged: float = min(self.requests, _REQUESTS_AVERAGED)
        self.novelty = (unknowns + self.usual_novelty) / (averaged + 1) - self.usual_novelty
        if averaged == _REQUESTS_AVERAGED:
            unknowns *= 1 - 1 / _REQUESTS_AVERAGED
        table[row + 1], table[row + 2] = self.requests + 1, unknowns + (1.0 if unknown else 0.0)
