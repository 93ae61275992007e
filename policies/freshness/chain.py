"""Shares for a fixed number of nodes, in the nested form of Proposition 2.

Each node holds what the node before it holds and more, and the last holds nothing that changes. Nodes whose
estimates differ slightly then still place an item almost alike, which no other form allows.
"""

import heapq
from collections.abc import Sequence

import numpy as np

from policies.freshness.model import CostModel, Floats

_GROUPS = 192


def divide(shares: Sequence[float], nodes: int) -> list[int]:
    """Among how many of the nodes to divide each share, so that the busiest node has the least to do."""
    parts = [1] * len(shares)
    largest = [(-share, index) for index, share in enumerate(shares)]
    heapq.heapify(largest)
    for _ in range(nodes - len(shares)):
        index = largest[0][1]
        parts[index] += 1
        heapq.heapreplace(largest, (-shares[index] / parts[index], index))
    return parts


def best_levels(model: CostModel, most: int) -> Floats:
    """The cheapest choice of at most `most` miss shares below 1, ascending.

    Sorted by best miss share, the items fall into runs that share a level: a shortest-path problem.
    """
    items = model.merged(_GROUPS)
    if most >= len(items):
        return items.best_miss_shares()
    # Element [i, j] is the run of items i to j − 1.
    fetching_sums = np.concatenate(([0.0], np.cumsum(items.fetching)))
    ageing_sums = np.concatenate(([0.0], np.cumsum(items.ageing)))
    fetching = np.maximum(fetching_sums - fetching_sums[:, None], 0)
    ageing = np.maximum(ageing_sums - ageing_sums[:, None], 0)
    run_cost = 2 * np.sqrt(fetching) * np.sqrt(ageing) - ageing
    run_cost[np.tril_indices(len(run_cost), -1)] = np.inf
    cost = np.full(len(run_cost), np.inf)
    cost[0] = 0
    starts = []
    for _ in range(most):
        extended = cost[:, None] + run_cost
        starts.append(extended.argmin(axis=0))
        cost = extended.min(axis=0)
    end = int(np.argmin(cost + fetching[:, -1]))
    levels = []
    for start in reversed(starts):
        if fetching[start[end], end] > 0:
            levels.append(np.sqrt(ageing[start[end], end] / fetching[start[end], end]))
        end = start[end]
    return np.unique(levels)


def best_shares(model: CostModel, nodes: int, least: float = 0.0) -> list[float]:
    """The best nested shares. Levels closer than `least` are merged, and spare nodes share the load."""
    kept = [0.0]
    for level in best_levels(model[model.ageing > 0], nodes - 1).tolist():
        level = max(level, least)
        if level > kept[-1] and level - kept[-1] >= least and 1 - level > least:
            kept.append(level)
    steps = np.diff(kept, append=1.0)
    parts = divide(steps.tolist(), nodes)
    empty, *others = np.repeat(steps / parts, parts).tolist()
    return [*others, empty]
