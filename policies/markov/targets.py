"""Target caching probabilities p* that the operator gives, and the weights w that reach them."""

from collections.abc import Sequence
from math import log
from typing import Annotated

import msgspec
import numpy as np

from policies.markov.swap import Floats, weight_scale

Target = tuple[Annotated[float, msgspec.Meta(ge=0, le=1)], list[int]]
"""A probability, and the keys under which its object may be stored."""

_MOST_FITTED = 500
"""With more objects, the odds p/(1 − p) are close enough."""
_UNLISTED = 100.0
"""A log pressure above that of any listed object."""
_MEMORY = 2000
"""Requests per listed object, after which the counts are halved."""


class Targets:
    """The listed objects' weights, and their popularity φ by a long count.

    The policy's usual estimate jumps at each request, so it would favour every newcomer.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        wanted = np.array([probability for probability, _ in targets])
        if len(wanted) <= _MOST_FITTED and _is_whole(wanted):
            weights = fit_weights(wanted, tolerance=1e-4)
        else:
            weights = np.clip(wanted, 1e-15, 1) / np.clip(1 - wanted, 1e-15, 1)
        self._rows = {key: row for row, (_, keys) in enumerate(targets) for key in keys}
        self._wanted: list[float] = wanted.tolist()
        self._log_weights: list[float] = np.log(weights).tolist()
        self._counts = [1.0] * len(targets)
        self._until_halving = _MEMORY * len(targets)

    def count(self, key: int) -> None:
        if (row := self._rows.get(key)) is not None:
            self._counts[row] += 1
            self._until_halving -= 1
            if not self._until_halving:
                self._counts = [(count + 1) / 2 for count in self._counts]
                self._until_halving = _MEMORY * len(self._counts)

    def log_pressure(self, key: int) -> float:
        row = self._rows.get(key)
        return _UNLISTED if row is None else log(self._counts[row]) - self._log_weights[row]

    def probability(self, key: int) -> float:
        row = self._rows.get(key)
        return 0.0 if row is None else self._wanted[row]


def inclusion_probabilities(weights: Floats, slots: int) -> Floats:
    """The chance that each object is cached, when a state of `slots` objects has probability ∝ Π w."""
    # Scaling the weights changes nothing, and this scale keeps the sums below in range.
    odds = weights * weight_scale(weights, np.ones(len(weights)), slots)
    before, after = _counts(odds, slots), _counts(odds[::-1], slots)[::-1]
    others = (before[:-1, :slots] * after[1:, slots - 1 :: -1]).sum(axis=1)
    included: Floats = odds / (1 + odds) * others / before[-1, slots]
    return included


def fit_weights(targets: Floats, tolerance: float = 2e-15) -> Floats:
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
        if np.abs(reached - wanted).max() < tolerance:
            break
        # A full step can oscillate.
        fitted = fitted * np.sqrt(odds * (1 - reached) / reached)
    weights[varying] = fitted
    return weights


def whole_slots(targets: Floats) -> int:
    """The cache size c that these caching probabilities fill."""
    if not _is_whole(targets):
        raise ValueError("caching probabilities must lie in [0, 1] and sum to a whole number of slots")
    return round(float(targets.sum()))


def _is_whole(targets: Floats) -> bool:
    slots = round(float(targets.sum())) if np.isfinite(targets).all() else 0
    return bool(
        slots >= 1 and abs(targets.sum() - slots) < 1e-8 and targets.min() >= 0 and targets.max() <= 1
    )


def _counts(odds: Floats, most: int) -> Floats:
    """Row i: the distribution of how many of the first i objects are cached, if independently."""
    rows = np.zeros((len(odds) + 1, most + 1))
    rows[0, 0] = 1
    for i, each in enumerate(odds):
        rows[i + 1] = rows[i] / (1 + each)
        rows[i + 1, 1:] += rows[i, :-1] * (each / (1 + each))
    return rows
