"""Fits the paper's model to each key as its requests arrive."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from policies.overhearing.history import PATIENCE, Gaps, KeyHistory, KeyStats
from policies.overhearing.model import fleet_catch_rate
from policies.policy import Host

_CATCH_MEMORY = 32
_PRIOR_GAPS = 8


class Known(NamedTuple):
    """An item's true parameters, for experiments."""

    off_period: float
    request_rate: float
    broadcast_rate: float | None = None
    """None leaves it to be estimated."""


class Estimator:
    """Keeps each key's off period (s), request rate (β), broadcast rate (λ) and catch rate up to date."""

    def __init__(self, host: Host, history: KeyHistory) -> None:
        self._host = host
        self._history = history
        self._known: Mapping[int, Known] = {}
        self.off_share = 0.0
        """The typical off period as a share of the gap: the prior for a key with few requests."""
        self.resumed_at = -math.inf
        """Requests were missed before this time, so a gap that began earlier is not measured."""

    def supply(self, known: Mapping[int, Known]) -> None:
        self._known = known
        self._history.least_ghosts += len(known)
        for key, item in known.items():
            if not (item.off_period >= 0 and item.request_rate > 0 and (item.broadcast_rate or 0) >= 0):
                raise ValueError(f"key {key} needs a positive request rate and nothing negative, not {item}")
            self._fit(self._history.record(key), Gaps())

    def requested(self, record: KeyStats, now: float) -> None:
        self._history.requested(record, now)
        previous, record.requested_at = record.requested_at, now
        if previous <= self.resumed_at:
            return
        gaps = record.gaps
        if gaps is None:
            gaps = record.gaps = Gaps()
        if gaps.add(now - previous) and record.off_period:
            gaps.listened -= gaps.listened / _CATCH_MEMORY
            gaps.caught -= gaps.caught / _CATCH_MEMORY
            if 0 < record.deaf_period < math.inf:
                gaps.listened += 1
                gaps.caught += record.heard_at >= previous + record.off_period
        self._fit(record, gaps)

    def request_rate(self, record: KeyStats, now: float) -> float:
        """β: the rate of requests once the key is awake."""
        rate = record.request_rate
        if not rate:
            return self._history.request_rate(record)
        overdue = (now - record.requested_at - record.off_period) * rate - PATIENCE
        if overdue > 0 and record.key not in self._known:
            return min(rate, max(rate / (1 + overdue), self._history.request_rate(record)))
        return rate

    def _fit(self, record: KeyStats, gaps: Gaps) -> None:
        history, heard = self._history, None
        if self._known and record.key in self._known:
            off_period, rate, heard = self._known[record.key]
        elif share := gaps.off_share(self.off_share):
            off_period = share * gaps.mean
            rate = 1 / (gaps.mean - off_period)
        else:
            record.off_period = record.request_rate = record.deaf_period = 0.0
            return
        if heard is None:
            heard = history.broadcast_rate(record)
        # While every node keeps an item, nobody broadcasts it. The prior is what they would catch if they
        # all listened instead, which is what the paper's estimation phase measures.
        peers = len(self._host.peers) * self._host.reliability if history.totals.broadcasts > 1 else 0
        prior = max(fleet_catch_rate(rate, off_period, peers), heard / (heard + rate))
        record.catch_rate = (gaps.caught + _PRIOR_GAPS * prior) / (gaps.listened + _PRIOR_GAPS)
        record.off_period, record.request_rate, record.broadcast_rate = off_period, rate, heard
