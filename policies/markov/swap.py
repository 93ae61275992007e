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


def inclusion_probabilities(weights: Floats, slots: int) -> Floats:
    """The chance that each object is cached, when a state of `slots` objects has probability ∝ Π w."""
    # Scaling the weights changes nothing, and this scale keeps the sums below in range.
    odds = weights * _scale(weights, np.ones(len(weights)), slots)
    before, after = _counts(odds, slots), _counts(odds[::-1], slots)[::-1]
    others = (before[:-1, :slots] * after[1:, slots - 1 :: -1]).sum(axis=1)
    included: Floats = odds / (1 + odds) * others / before[-1, slots]
    return included


def fit_weights(targets: Floats) -> Floats:
    """The w whose inclusion probabilities are the targets p*, which must sum to a whole number of slots.

    A target of 0 or 1 gets an extreme but finite weight.
    """
    slots = whole_slots(targets)
    weights = np.where(targets > 0.5, 1e15, 1e-15)
    varying = (targets > 1e-12) & (targets < 1 - 1e-12)
    wanted = targets[varying]
    slots -= int((targets[~varying] > 0.5).sum())
    fitted = odds = wanted / (1 - wanted)
    for _ in range(2000 if 0 < slots < len(wanted) else 0):
        reached = np.clip(inclusion_probabilities(fitted, slots), 1e-15, 1 - 1e-15)
        if np.abs(reached - wanted).max() < 2e-15:
            break
        # A full step can oscillate.
        fitted = fitted * np.sqrt(odds * (1 - reached) / reached)
    weights[varying] = fitted
    return weights


def whole_slots(targets: Floats) -> int:
    """The cache size c that these caching probabilities fill."""
    slots = round(float(targets.sum())) if np.isfinite(targets).all() else 0
    if not (slots >= 1 and abs(targets.sum() - slots) < 1e-8 and targets.min() >= 0 and targets.max() <= 1):
        raise ValueError("caching probabilities must lie in [0, 1] and sum to a whole number of slots")
    return slots


def target_probability(log_weight: float, log_weights: Floats, sizes: Floats, capacity: float) -> float:
    """About the p* that a weight stands for, among objects with these weights and sizes."""
    weights = np.exp(np.clip(np.append(log_weights, log_weight) - np.median(log_weights), -200, 200))
    odds = float(weights[-1] * _scale(weights[:-1], sizes, capacity))
    return odds / (1 + odds)


def _scale(weights: Floats, sizes: Floats, capacity: float) -> float:
    """The λ at which objects cached independently, with odds λw, fill the capacity on average."""
    low, high = -250.0, 250.0
    for _ in range(30):
        middle = (low + high) / 2
        odds = weights * exp(middle)
        low, high = (low, middle) if sizes @ (odds / (1 + odds)) > capacity else (middle, high)
    return exp(low)


def _counts(odds: Floats, most: int) -> Floats:
    """Row i: the distribution of how many of the first i objects are cached, if independently."""
    rows = np.zeros((len(odds) + 1, most + 1))
    rows[0, 0] = 1
    for i, each in enumerate(odds):
        rows[i + 1] = rows[i] / (1 + each)
        rows[i + 1, 1:] += rows[i, :-1] * (each / (1 + each))
    return rows
