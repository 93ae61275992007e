"""The formulas and planners, against independent values and brute force."""

import itertools
import math

import numpy as np
import pytest

from edged.lab.papers.freshness import PRICES, zipf_catalogue
from edged.lab.plans import placement
from policies.freshness import chain
from policies.freshness.model import CostModel, Prices, refresh_period


def random_catalogue(seed, items):
    random = np.random.default_rng(seed)
    return CostModel.of(random.lognormal(-1, 2, items), random.lognormal(0, 1, items), PRICES)


def item_cost(fetching, ageing, covered):
    """Equation (1) for one item."""
    if covered > 1 - 1e-13:
        return math.inf if ageing else 0.0
    return fetching * (1 - covered) + ageing * covered / (1 - covered)


def brute_force(catalogue, shares):
    sums = [sum(subset) for n in range(len(shares) + 1) for subset in itertools.combinations(shares, n)]
    pairs = zip(catalogue.fetching, catalogue.ageing, strict=True)
    return sum(min(item_cost(*pair, covered) for covered in sums) for pair in pairs)


def check_consistent(catalogue, plan):
    """The cost and occupancy that a plan states are those of the holders that it lists."""
    holders = plan.placement(range(len(catalogue)))
    covered = [plan.shares[holders.get(n, [])].sum() for n in range(len(catalogue))]
    assert plan.shares.sum() == pytest.approx(1)
    assert plan.cost == pytest.approx(sum(map(item_cost, catalogue.fetching, catalogue.ageing, covered)))
    assert plan.copies == sum(map(len, holders.values())) == plan.occupancy().sum()


@pytest.mark.parametrize(
    ("skew", "update_rate", "nodes", "cost", "copies", "equal_cost", "equal_copies", "popular", "timer"),
    [
        (0.8, 1, 13, 5.50133, 78, 5.50158, 42, 5.57755, 5.4277),
        (1.2, 1, 49, 3.63309, 1176, 3.63353, 867, 5.70652, 3.1412),
        (2, 1, 19, 1.28715, 171, 1.28784, 167, 5.35919, 0.9420),
        (3, 1, 8, 0.78030, 28, 1.00845, 33, 4.90147, 0.5529),
        (4, 1, 5, 0.62340, 10, 1.24798, 12, 4.46974, 0.4390),
        (2, 0.1, 59, 0.53976, 1711, 0.53982, 1685, 5.49093, 0.3914),
    ],
)
def test_a_million_zipf_items(
    skew, update_rate, nodes, cost, copies, equal_cost, equal_copies, popular, timer
):
    catalogue = zipf_catalogue(10**6, skew, update_rate)
    best, equal = placement.optimal(catalogue), placement.equal(catalogue, nodes)
    assert (len(best.shares), best.copies, equal.copies) == (nodes, copies, equal_copies)
    assert (round(best.cost, 5), round(equal.cost, 5)) == (cost, equal_cost)
    assert round(placement.most_popular(catalogue, nodes, copies).cost, 5) == popular
    cached = catalogue.best_miss_shares() < 1
    assert round(catalogue[cached].timer_cost() + catalogue.fetching[~cached].sum(), 4) == timer


@pytest.mark.parametrize("seed", range(5))
def test_the_optimum_is_equation_12_and_no_covered_share_beats_it(seed):
    catalogue = random_catalogue(seed, 12)
    plan = placement.optimal(catalogue)
    savings = np.maximum(np.sqrt(catalogue.fetching) - np.sqrt(catalogue.ageing), 0) ** 2
    assert plan.cost == pytest.approx(catalogue.fetching.sum() - savings.sum())
    pairs = zip(catalogue.fetching, catalogue.ageing, strict=True)
    on_grid = sum(min(item_cost(*pair, 1 - miss) for miss in np.geomspace(1e-4, 1, 2000)) for pair in pairs)
    assert plan.cost <= on_grid < plan.cost * 1.0001
    check_consistent(catalogue, plan)


def test_items_with_one_ratio_of_rates_need_two_nodes():
    plan = placement.optimal(
        CostModel.of(np.array([0.1, 0.7, 11]), np.array([0.1, 0.7, 11]), Prices(1, 0.01))
    )
    assert plan.shares.tolist() == pytest.approx([0.9, 0.1])
    assert plan.occupancy().tolist() == [3, 0]


@pytest.mark.parametrize("seed", range(12))
def test_given_and_equal_shares_match_brute_force(seed):
    catalogue, nodes = random_catalogue(seed, 15), 1 + seed % 6
    shares = np.random.default_rng(seed).dirichlet(np.ones(nodes))
    for plan in placement.given(catalogue, shares), placement.equal(catalogue, nodes):
        assert plan.cost == pytest.approx(brute_force(catalogue, plan.shares))
        check_consistent(catalogue, plan)


def test_given_shares_beat_the_local_test_of_proposition_1():
    # q = 0.58. The knapsack takes node 0, and no node can be added; node 1 alone is better.
    plan = placement.given(CostModel(np.array([1.0]), np.array([0.42**2])), np.array([0.4, 0.6]))
    assert plan.placement(["a"]) == {"a": [1]}


def test_many_given_shares_come_close_to_the_optimum():
    catalogue = random_catalogue(0, 40)
    plan = placement.given(catalogue, np.random.default_rng(0).dirichlet(np.ones(60)))
    assert plan.cost == pytest.approx(placement.optimal(catalogue).cost, rel=1e-4)
    check_consistent(catalogue, plan)


@pytest.mark.parametrize(("seed", "nodes"), [(0, 2), (1, 2), (2, 3), (3, 3), (4, 3)])
def test_no_shares_on_a_grid_beat_those_found(seed, nodes):
    catalogue = random_catalogue(seed, 8)
    plan = placement.for_nodes(catalogue, nodes)
    cuts = itertools.combinations(np.linspace(0, 1, 61), nodes - 1)
    assert plan.cost <= min(brute_force(catalogue, np.diff([0, *cut, 1]).tolist()) for cut in cuts) + 1e-9
    check_consistent(catalogue, plan)


@pytest.mark.parametrize("seed", range(6))
def test_nested_shares_match_every_partition_of_the_items(seed):
    catalogue, nodes = random_catalogue(seed, 6), 2 + seed % 2

    def best_cost(chosen):
        fetching, ageing = catalogue.fetching[chosen].sum(), catalogue.ageing[chosen].sum()
        return fetching if ageing >= fetching else 2 * math.sqrt(fetching * ageing) - ageing

    partitions = map(np.array, itertools.product(range(nodes), repeat=len(catalogue)))
    best = min(
        catalogue.fetching[labels == 0].sum() + sum(best_cost(labels == level) for level in range(1, nodes))
        for labels in partitions
    )
    plan = placement.nested(catalogue, nodes)
    assert plan.cost == pytest.approx(best)
    assert plan.occupancy()[-1] == 0
    check_consistent(catalogue, plan)


def test_spare_nodes_share_the_load_at_the_same_cost():
    catalogue = zipf_catalogue(100, 4, 1)
    best = placement.optimal(catalogue)
    for plan in placement.for_nodes(catalogue, 12), placement.nested(catalogue, 12):
        assert len(plan.shares) == 12
        assert plan.shares.max() < best.shares.max() / 2
        assert plan.cost <= best.cost * (1 + 1e-9)
        check_consistent(catalogue, plan)


@pytest.mark.parametrize("nodes", [1, 2, 3, 12])
def test_static_items_are_everywhere_and_unrequested_items_nowhere(nodes):
    catalogue = CostModel.of(np.array([3.0, 0, 0, 5, 1]), np.array([0.0, 0, 1, 1, 1]), PRICES)
    for plan in (
        placement.optimal(catalogue),
        placement.equal(catalogue, nodes),
        placement.nested(catalogue, nodes),
        placement.given(catalogue, np.full(nodes, 1 / nodes)),
        placement.for_nodes(catalogue, nodes),
    ):
        holders = plan.placement("abcde")
        assert plan.shares[holders["a"]].sum() == pytest.approx(1)
        assert not {"b", "c"} & holders.keys()
        check_consistent(catalogue, plan)


def test_nested_shares_respect_the_least_share():
    catalogue = CostModel(np.ones(3), np.array([0.001, 0.002, 0.5]) ** 2)
    assert min(chain.best_shares(catalogue, 4, least=0.01)) == pytest.approx(0.01)


@pytest.mark.parametrize("request_rate", [0.001, 1, 300])
def test_no_period_beats_the_timers(request_rate):
    def cost(period):
        return (PRICES.per_fetch + 0.01 * 2 * request_rate * period**2 / 2) / (period + 1 / request_rate)

    period = refresh_period(request_rate, 2, PRICES)
    assert cost(period) <= min(map(cost, np.geomspace(1e-3, 1e4, 2000)))
    assert cost(period) == pytest.approx(
        CostModel.of(np.array([request_rate]), np.array([2]), PRICES).timer_cost()
    )
