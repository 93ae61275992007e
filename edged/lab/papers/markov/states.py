"""From caching probabilities p* to the probabilities η* of cache states (§3 and §4.3), for small cases."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from policies.markov.swap import Floats
from policies.markov.targets import whole_slots

State = frozenset[int]
"""The cached objects, numbered from 0."""
Distribution = dict[State, float]
"""η, without the states of probability 0."""

MOST_STATES = 20_000
_NOTHING = 1e-12


class TooManyStatesError(ValueError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} make more than {MOST_STATES:,} cache states; "
            "keep only the top states, or use the swap rule of the markov policy"
        )


def all_states(objects: int, slots: int) -> list[State]:
    """The columns of S, in the paper's order."""
    smaller = min(slots, objects - slots)
    # The first test spares computing a number with a million digits.
    if smaller > 20 or math.comb(objects, slots) > MOST_STATES:
        raise TooManyStatesError(f"{objects:,} objects in {slots:,} slots")
    return [frozenset(state) for state in itertools.combinations(range(objects), slots)]


def caching_probabilities(distribution: Distribution, objects: int) -> Floats:
    """p = Sη, equation (4)."""
    probabilities = np.zeros(objects)
    for state, probability in distribution.items():
        probabilities[list(state)] += probability
    return probabilities


def block_placement(targets: Floats) -> Distribution:
    """Lay the targets end to end over c rows of length 1, and sweep a line across the rows (Fig. 2a)."""
    slots = whole_slots(targets)
    ends = np.cumsum(targets)
    cuts = np.unique(np.append(np.round(ends, 10) % 1, [0, 1]))
    if len(cuts) - 1 > MOST_STATES:
        raise TooManyStatesError(f"blocks for {len(targets):,} objects")
    distribution: Distribution = defaultdict(float)
    for left, right in itertools.pairwise(cuts.tolist()):
        if right - left > 1e-9:
            crossed = np.searchsorted(ends, (left + right) / 2 + np.arange(slots))
            distribution[frozenset(crossed.tolist())] += right - left
    return dict(distribution)


def least_norm(targets: Floats) -> Distribution:
    """Equation (5), with the shortest v that keeps η non-negative."""
    slots = whole_slots(targets)
    # By (2a) and (2b), only objects with a target strictly between 0 and 1 vary.
    always = frozenset(np.flatnonzero(targets == 1).tolist())
    varying = np.flatnonzero((targets > 0) & (targets < 1))
    if not len(varying):
        return {always: 1.0}
    states = all_states(len(varying), slots - len(always))
    matrix = np.zeros((len(varying), len(states)))
    for column, state in enumerate(states):
        matrix[list(state), column] = 1
    shares = _shortest_solution(matrix, targets[varying])
    return {
        always | frozenset(varying[list(state)].tolist()): share
        for state, share in zip(states, shares.tolist(), strict=True)
        if share > _NOTHING
    }


def product_form(weights: Floats, slots: int) -> Distribution:
    """η ∝ Π w_k, which the swap rule converges to."""
    logs = np.log(weights)
    states = all_states(len(weights), slots)
    sums = np.array([logs[list(state)].sum() for state in states])
    shares = np.exp(sums - sums.max())
    return {
        state: share for state, share in zip(states, (shares / shares.sum()).tolist(), strict=True) if share
    }


def top_states(popularity: Floats, slots: int, count: int) -> Distribution:
    """The cut of §4.3: the states with the best hit ratios, and η in proportion to those, as in Example 4."""
    if not 1 <= slots <= len(popularity) or count < 1:
        raise ValueError(f"cannot take {count} states of {slots} slots from {len(popularity)} objects")
    if count > MOST_STATES:
        raise TooManyStatesError(f"the top {count:,}")
    best = dict(itertools.islice(_by_hit_ratio(popularity, slots), count))
    total = sum(best.values())
    return {state: hit_ratio / total for state, hit_ratio in best.items()}


def _by_hit_ratio(popularity: Floats, slots: int) -> Iterator[tuple[State, float]]:
    """Every state is a better one with one object moved down one rank, so a heap finds them in order."""
    order = np.argsort(-popularity, kind="stable")
    ranked = popularity[order].tolist()
    first = frozenset(range(slots))
    heap, seen = [(-sum(ranked[:slots]), 0, first)], {first}
    while heap:
        negated, _, ranks = heapq.heappop(heap)
        yield frozenset(order[list(ranks)].tolist()), -negated
        for rank in sorted(ranks):
            if rank + 1 < len(ranked) and rank + 1 not in ranks:
                lower = ranks - {rank} | {rank + 1}
                if lower not in seen:
                    seen.add(lower)
                    heapq.heappush(heap, (negated + ranked[rank] - ranked[rank + 1], len(seen), lower))


def _shortest_solution(matrix: Floats, wanted: Floats) -> Floats:
    """The least η ≥ 0 with Sη = p. It is max(0, Sᵀy) for some y, which Newton's method finds."""
    prices = np.linalg.lstsq(matrix @ matrix.T, wanted)[0]
    for _ in range(500):
        shares: Floats = np.maximum(prices @ matrix, 0)
        excess = matrix @ shares - wanted
        if np.abs(excess).max() < 1e-13:
            return shares
        active = matrix[:, shares > 0]
        step = np.linalg.solve(active @ active.T + 1e-6 * np.eye(len(wanted)), excess)
        # Halve a step that passes the minimum along its line.
        while step @ (matrix @ np.maximum((prices - step) @ matrix, 0) - wanted) < -1e-28:
            step /= 2
        prices = prices - step
    raise ArithmeticError("equation (5) did not converge")
