"""The best shares for a fixed number of nodes.

K nodes offer an item 2^K miss shares, where the paper's nested form uses K of them. Using them all makes
the cost a function with many local minima, so it is minimised from many starts.
"""

import itertools

import numpy as np

from edged.lab.plans import placement
from edged.lab.plans.placement import Placement
from policies.freshness import chain
from policies.freshness.model import CostModel, Floats

ENOUGH_NODES = 10
"""With this many nodes the cost is all but optimal. Any others only share the load."""
_GROUPS = 512
_DRAWS = 3000
_STARTS = 24


def for_nodes(model: CostModel, nodes: int) -> Placement:
    optimum = placement.optimal(model)
    if len(optimum.shares) == nodes:
        return optimum
    if len(optimum.shares) < nodes:
        return _spread(optimum, nodes)
    items = model.merged(_GROUPS)
    found = _search(items, min(nodes, ENOUGH_NODES))
    plans = [placement.equal(model, nodes), _spread(placement.given(model, found), nodes)]
    if nodes > ENOUGH_NODES:
        plans.append(placement.given(model, np.array(chain.best_shares(model, nodes))))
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
