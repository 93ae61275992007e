"""A check on the heuristic η = w^S: what each split of the cache would have hit in the last epoch.

The heuristic goes by requests, not by the space they need. When a few old objects take most requests and many
short-lived ones take the rest, it starves the LRU part. In a small cache or a long tail, old objects pass for
new, and it gives LRU too much.
"""

import numpy as np

from policies.hybrid.history import Keys, Rows
from policies.hybrid.placement import Floats

FRACTIONS = np.linspace(0, 1, 9)
_LEAST = 0.02
"""What LRU always has, so that something new need not wait for a plan."""
_CLEARLY = 1.005
"""How much better a smaller η must have done: too small a one is the costlier mistake."""


def density(rows: Rows, by_bytes: bool) -> Floats:
    """Each object's predicted worth per byte held."""
    known = np.where(rows["size"] > 0, rows["predicted"], 0).astype(np.float64)
    return known if by_bytes else known / np.maximum(rows["size"], 1)


def hits_by_fraction(rows: Rows, index: Keys, epoch: int, capacity: int, by_bytes: bool) -> Floats:
    """For each η in `FRACTIONS`. These rows were requested in turn, after the table's predictions were made.

    LRU is modelled by Che's approximation: it holds each object for a fixed time after a request, the longest
    time at which it fits.
    """
    worth = np.where(rows["size"] <= capacity, density(rows, by_bytes), 0)
    ranking = np.argsort(-worth)[: np.count_nonzero(worth)]
    depths = np.full(len(rows), np.inf)
    depths[ranking] = np.cumsum(rows["size"][ranking], dtype=np.float64)

    gaps = _gaps(index, rows["idle"][index].astype(np.float64) * epoch)
    order = np.argsort(gaps)
    gaps, index = gaps[order], index[order]
    sizes, depths = rows["size"][index].astype(np.float64), depths[index]
    values = sizes if by_bytes else np.ones(len(index))
    hits = np.zeros(len(FRACTIONS))
    for number, fraction in enumerate(FRACTIONS):
        placed = depths <= (1 - fraction) * capacity
        reactive = ~placed & (sizes > 0) & (sizes <= fraction * capacity)
        held = np.where(reactive, sizes, 0)
        # The bytes held on average, if the fixed time were each gap in turn.
        occupancy = (np.cumsum(held * gaps) + (held.sum() - np.cumsum(held)) * gaps) / len(index)
        hits[number] = values[placed | (reactive & (occupancy <= fraction * capacity))].sum()
    return hits


def checked(fraction: float, hits: list[float]) -> float:
    """`fraction`, or another that would have hit more."""
    own = np.interp(fraction, FRACTIONS, hits)
    better = [
        (score, -each)
        for each, score in zip(FRACTIONS.tolist(), hits, strict=True)
        if score > own * (1 if each > fraction else _CLEARLY)
    ]
    return max(_LEAST, -max(better)[1] if better else fraction)


def _gaps(index: Keys, idle: Floats) -> Floats:
    """How many requests ago each request's object was last wanted. `idle` is the same at the start."""
    gaps: Floats = np.minimum(idle, 1e15) + np.arange(len(index), dtype=np.float64)
    order = np.argsort(index, kind="stable")
    repeats = np.flatnonzero(np.diff(index[order]) == 0)
    gaps[order[repeats + 1]] = order[repeats + 1] - order[repeats]
    return gaps
