"""Which nodes hold which items, for each way of splitting load in the freshness paper."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from policies.freshness import chain
from policies.freshness.model import CostModel, Floats, Integers

_MOST_SUMS = 2**16
_MOST_SUMS_OF_MANY = 2**12
_FEW_NODES = 32
ENOUGH_NODES = 10
"""With this many nodes the cost is all but optimal. Any others only share the load."""
_GROUPS = 512
_DRAWS = 3000
_STARTS = 24


@dataclass(frozen=True)
class Placement:
    """A plan for a fleet: each node's share of the load, the items that it holds, and the cost."""

    shares: Floats
    groups: Integers
    """One per item. Items with the same holders form a group. Nodes are numbered from 0."""
    holders: Callable[[int], Sequence[int]]
    """The nodes that hold a group's items."""
    fetch_cost: float
    age_cost: float
    copies: int
    """B, the occupancy of all nodes together."""

    @property
    def cost(self) -> float:
        return self.fetch_cost + self.age_cost

    def occupancy(self) -> Integers:
        """How many items each node holds."""
        held = np.zeros(len(self.shares), np.int64)
        for group, count in zip(*np.unique(self.groups, return_counts=True), strict=True):
            held[list(self.holders(int(group)))] += count
        return held

    def placement(self, keys: Iterable[str]) -> dict[str, list[int]]:
        """The holders of each item that has any."""
        nodes = {group: list(self.holders(group)) for group in np.unique(self.groups).tolist()}
        return {
            key: nodes[group] for key, group in zip(keys, self.groups.tolist(), strict=True) if nodes[group]
        }


def optimal(model: CostModel) -> Placement:
    """Proposition 2, without the nodes whose share would be 0."""
    best = model.best_miss_shares()
    levels, groups = np.unique(np.append(best, 1.0), return_inverse=True)
    # Equal ratios of rates can differ by rounding, which must not call for another node.
    last_of_run = np.append(np.diff(levels) > 1e-12 * levels[1:], True)
    levels, groups = levels[last_of_run], (np.cumsum(last_of_run) - last_of_run)[groups[:-1]]
    holding = len(levels) - 1
    # The last node holds nothing, and is not needed if the first level is for items that never change.
    shares = np.append(np.diff(levels), levels[0])
    shares = shares[shares > 0]
    copies = int((holding - groups).sum())
    return Placement(shares, groups, lambda group: range(group, holding), *model.costs(best), copies)


def nested(model: CostModel, nodes: int) -> Placement:
    """The best plan in the form of Proposition 2 for a fixed number of nodes, as `fresh-split` makes it."""
    shares = np.array(chain.best_shares(model, nodes))
    levels = np.concatenate(([0.0], np.cumsum(np.roll(shares, 1))))
    levels /= levels[-1]
    groups = model.nearest_levels(levels)
    costs = model.costs(levels[groups])

    def holders(group: int) -> range:
        return range(group - 1, nodes - 1) if group else range(nodes)

    return Placement(shares, groups, holders, *costs, int((nodes - groups).sum()))


def equal(model: CostModel, nodes: int) -> Placement:
    """Proposition 5."""
    replicas = model.equal_replicas(nodes)
    costs = model.costs(1 - replicas / nodes)
    return Placement(np.full(nodes, 1 / nodes), replicas, range, *costs, int(replicas.sum()))


def most_popular(model: CostModel, nodes: int, copies: int) -> Placement:
    """Definition 1, the baseline: equal shares, and one copy each of the most requested items."""
    chosen = np.argsort(-model.fetching, kind="stable")[:copies]
    homes = np.full(len(model), -1)
    homes[chosen] = np.arange(len(chosen)) % nodes
    costs = model.costs(1 - (homes >= 0) / nodes)
    return Placement(np.full(nodes, 1 / nodes), homes, lambda home: [home] * (home >= 0), *costs, len(chosen))


def given(model: CostModel, shares: Floats) -> Placement:
    """Proposition 1, made exact: each item gets the better of the subset sums on either side of its q.

    Past 16 nodes there may be too many sums to list. Those kept then lie within a fraction of a percent of
    each other, and the cost is flat around its minimum.
    """
    most = _MOST_SUMS if len(shares) <= _FEW_NODES else _MOST_SUMS_OF_MANY
    # Row i says which nodes hold nothing of an item, and levels[i] is the sum of their shares.
    levels = np.zeros(1)
    missing = np.zeros((1, -(-len(shares) // 8)), np.uint8)
    counts = np.zeros(1, np.int64)
    for node, share in enumerate(shares):
        without = missing.copy()
        without[:, node // 8] |= 128 >> node % 8
        levels = np.concatenate((levels, levels + share))
        counts = np.concatenate((counts, counts + 1))
        kept = _distinct(levels, counts, most)
        levels, counts, missing = levels[kept], counts[kept], np.concatenate((missing, without))[kept]
    levels /= levels[-1]
    groups = model.nearest_levels(levels)

    def holders(group: int) -> list[int]:
        nodes: list[int] = np.flatnonzero(np.unpackbits(~missing[group], count=len(shares))).tolist()
        return nodes

    return Placement(
        shares, groups, holders, *model.costs(levels[groups]), int((len(shares) - counts)[groups].sum())
    )


def _distinct(levels: Floats, counts: Integers, most: int) -> Integers:
    """Indices of about `most` of the sums, ascending. Of sums that are alike, the one of most nodes stays."""
    logs = np.log(levels, where=levels > 0, out=np.full(len(levels), -np.inf))
    cells = np.floor(logs / 1e-12)
    if len(levels) > most and len(np.unique(cells)) > most:
        cells = np.floor(logs / (np.ptp(logs[levels > 0]) / most))
    order = np.lexsort((-counts, cells))
    return order[np.unique(cells[order], return_index=True)[1]]


def for_nodes(model: CostModel, nodes: int) -> Placement:
    """The best shares for a fixed number of nodes.

    K nodes offer an item 2^K miss shares, where the paper's nested form uses K of them. Using them all makes
    the cost a function with many local minima, so it is minimised from many starts.
    """
    optimum = optimal(model)
    if len(optimum.shares) == nodes:
        return optimum
    if len(optimum.shares) < nodes:
        return _spread(optimum, nodes)
    items = model.merged(_GROUPS)
    found = _search(items, min(nodes, ENOUGH_NODES))
    plans = [equal(model, nodes), _spread(given(model, found), nodes)]
    if nodes > ENOUGH_NODES:
        plans.append(given(model, np.array(chain.best_shares(model, nodes))))
    return min(plans, key=lambda plan: plan.cost)


def _spread(plan: Placement, nodes: int) -> Placement:
    """The same cost on more nodes: the busiest are divided into several that hold the same items."""
    parts = np.array(chain.divide(plan.shares.tolist(), nodes))
    firsts = np.concatenate(([0], np.cumsum(parts))).tolist()

    def holders(group: int) -> list[int]:
        return [part for node in plan.holders(group) for part in range(firsts[node], firsts[node + 1])]

    shares = np.repeat(plan.shares / parts, parts)
    return Placement(
        shares, plan.groups, holders, plan.fetch_cost, plan.age_cost, int(plan.occupancy() @ parts)
    )


def _search(items: CostModel, nodes: int) -> Floats:
    from scipy.optimize import minimize

    subsets = np.array(list(itertools.product((0.0, 1.0), repeat=nodes)))
    scale = sum(items.costs(items.best_miss_shares())) or 1.0

    def shares_at(logits: Floats) -> Floats:
        weights: Floats = np.exp(np.maximum(logits - logits.max(), -40))
        return weights / float(weights.sum())

    def cost_and_slope(logits: Floats) -> tuple[float, Floats]:
        shares = shares_at(logits)
        sums = subsets @ shares
        order = np.argsort(sums)
        chosen = order[items.nearest_levels(sums[order])]
        levels = np.maximum(sums[chosen], 1e-100)
        slope = (items.fetching - items.ageing / levels**2) @ subsets[chosen]
        return sum(items.costs(levels)) / scale, shares * (slope - slope @ shares) / scale

    random = np.random.default_rng(0)
    draws = random.normal(size=(_DRAWS, nodes)) * random.uniform(0.2, 3, (_DRAWS, 1))
    starts = sorted(draws, key=lambda logits: cost_and_slope(logits)[0])[:_STARTS]
    starts += [np.log(chain.best_shares(items, nodes)), np.zeros(nodes), np.arange(nodes) * np.log(2)]
    limits = {"ftol": 1e-13, "gtol": 1e-9, "maxfun": 200}
    ends = [minimize(cost_and_slope, start, jac=True, method="L-BFGS-B", options=limits) for start in starts]
    return np.sort(shares_at(min(ends, key=lambda end: end.fun).x))[::-1]
