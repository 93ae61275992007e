"""The constant-time form of the chain, for states whose probability is proportional to Π w_k.

Call φ/w an object's pressure to leave. With one candidate, the rule is (14a) with ω = 1/c: pick a cached j
uniformly, and swap it for k with probability min(1, φ_j w_k / (φ_k w_j)). With several candidates, j is
picked among them in proportion to its pressure. That keeps detailed balance, so the stationary
distribution is the same, and it is reached in fewer swaps.
"""

from collections.abc import Sequence
from math import exp

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def swap_chances(newcomer: float, candidates: Sequence[float]) -> list[float]:
    """The chance that each candidate gives way to the newcomer. Arguments are logarithms of pressures."""
    top = max(newcomer, *candidates)
    pressures = [exp(candidate - top) for candidate in candidates]
    own, total = exp(newcomer - top), sum(pressures)
    # Picked with chance u_j/U, then accepted with chance min(1, U/(U - u_j + u_k)).
    return [pressure / (total + own - pressure if own > pressure else total) for pressure in pressures]


def target_probability(log_weight: float, log_weights: Floats, sizes: Floats, capacity: float) -> float:
    """About the p* that a weight stands for, among objects with these weights and sizes."""
    weights = np.exp(np.clip(np.append(log_weights, log_weight) - np.median(log_weights), -200, 200))
    odds = float(weights[-1] * weight_scale(weights[:-1], sizes, capacity))
    return odds / (1 + odds)


def weight_scale(weights: Floats, sizes: Floats, capacity: float) -> float:
    """The λ at which objects cached independently, with odds λw, fill the capacity on average."""
    low, high = -250.0, 250.0
    for _ in range(30):
        middle = (low + high) / 2
        odds = weights * exp(middle)
        low, high = (low, middle) if sizes @ (odds / (1 + odds)) > capacity else (middle, high)
    return exp(low)
