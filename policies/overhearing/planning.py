"""From a sample of the history to the price of space. The heavy half runs in the planner."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from policies.overhearing.history import KeyHistory, KeyStats
from policies.overhearing.model import Catalogue, Floats, Optimum
from policies.policy import Host, Objective

_SAMPLE = 2048
_PART = 128
_LEAST_GAPS = 4
_LEAST_POOL = 4


class PricePlan(NamedTuple):
    """Each key's rule follows from the price, so a plan stays small and a late one stays useful."""

    price: float = 0.0
    """The water level, per request to this node instead of per second."""
    off_share: float = 0.0
    """The typical s/E[X] of well-observed keys."""
    hit_ratio: float = 0.0
    """What the model expects, among the keys in the history."""


class KeySample(NamedTuple):
    items: Catalogue
    broadcast_rate: Floats
    catch_rate: Floats
    capacity: int


def snapshot(host: Host, history: KeyHistory, request_rate: Callable[[KeyStats], float]) -> Iterator[Any]:
    """A header, then rows for up to 2,048 cached keys and as many others, weighted to stand for the rest."""
    yield host.capacity, host.objective is Objective.BYTES, history.pace
    for keys, cached in ((history.cached, True), (history.keys, False)):
        stride = max(1, -(-len(keys) // _SAMPLE))
        for start in range(host.random.randrange(stride), len(keys), stride * _PART):
            rows = []
            for key in keys[start : start + stride * _PART : stride]:
                record = history.record(key)
                if (record.slot >= 0) is cached and 0 < record.size <= host.capacity:
                    gaps = record.gaps
                    share = gaps.off_share() if gaps and gaps.count >= _LEAST_GAPS else np.nan
                    model = record.off_period, request_rate(record), record.broadcast_rate, record.catch_rate
                    rows.append((*model, record.size, stride, share))
            if rows:
                yield np.array(rows)


def solve(parts: Sequence[Any], optimise: Callable[[KeySample], Optimum]) -> Iterator[PricePlan]:
    (capacity, by_bytes, pace), *rows = parts
    if not rows:
        return
    off_period, request_rate, broadcast_rate, catch_rate, size, stride, share = np.concatenate(rows).T
    items = Catalogue(
        off_period, np.maximum(request_rate, 1e-30), size * stride, size * stride if by_bytes else stride
    )
    optimum = optimise(KeySample(items, broadcast_rate, catch_rate, capacity))
    share = share[~np.isnan(share)]
    typical = float(np.median(share)) if len(share) >= _LEAST_POOL else 0.0
    yield PricePlan(optimum.price / pace, typical, optimum.hit_ratio)
