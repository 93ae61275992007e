"""From popularity to caching probabilities (12b), and from those to one node's set."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def most_popular(density: Floats, sizes: Floats, budget: float) -> Floats:
    """Probabilities of 0 or 1: the densest objects that fit, which is best for a lone node (§III-C)."""
    chosen = np.zeros(len(density))
    order = np.argsort(-density, kind="stable")
    order = order[density[order] > 0]
    # Later rounds fill the gap before the first object that did not fit.
    for _ in range(8):
        order = order[sizes[order] <= budget]
        fitting = order[: np.searchsorted(np.cumsum(sizes[order]), budget, side="right")]
        chosen[fitting] = 1
        budget -= sizes[fitting].sum()
        order = order[len(fitting) :]
    return chosen


def caching_probabilities(density: Floats, sizes: Floats, budget: float, reach: float) -> Floats:
    """The c_f of (12b), with the sum of size × c_f at most `budget`.

    `density` is popularity per unit of size. An object cached with probability c is found with a chance
    proportional to c / (1 + (reach - 1) c), which is (5) rescaled: `reach` is how many nodes can serve a
    request, in effect.
    """
    if reach <= 1:
        return most_popular(density, sizes, budget)
    wanted = density > 0
    if budget <= 0:
        return np.zeros(len(density))
    if sizes[wanted].sum() <= budget:
        return wanted.astype(np.float64)
    root, weights = np.sqrt(density[wanted]), sizes[wanted]

    def at(level: float) -> Floats:
        return np.clip((root * level - 1) / (reach - 1), 0, 1)

    # The level is proportional to 1/√μ.
    low, high = 1 / root.max(), reach / root.min()
    while high > low * (1 + 1e-12):
        middle = low * (high / low) ** 0.5
        if (at(middle) * weights).sum() > budget:
            high = middle
        else:
            low = middle
    probabilities = np.zeros(len(density))
    probabilities[wanted] = at(low)
    return probabilities


def draw(keys: NDArray[np.int64], probabilities: Floats, rank: int, nodes: int) -> NDArray[np.bool_]:
    """Which objects the node of this rank holds.

    Each key hashes to a point on a circle, and the nodes stand evenly around it. So an object is held by
    about c_f of the nodes, by at least one once c_f reaches 1/nodes, and by the same ones in the next epoch.
    """
    mixed = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    point = (mixed >> np.uint64(11)) / 2.0**53
    held: NDArray[np.bool_] = (point + rank / nodes) % 1 < probabilities
    return held
