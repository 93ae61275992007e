import numpy as np
import pytest
from scipy import optimize

from edged.lab.papers.hybrid.optimum import (
    Radio,
    TrafficMix,
    allocate,
    closed_form,
    heuristic,
    optimum,
    rounded,
)
from policies.hybrid.placement import caching_probabilities, draw, most_popular


def test_table_2_constants():
    radio = Radio()
    assert radio.total_interference == pytest.approx(1.712025, abs=1e-6)
    assert radio.near_interference == pytest.approx(1.315737, abs=1e-6)
    assert radio.local_success == pytest.approx(0.897546, abs=1e-6)


@pytest.mark.parametrize(
    ("slots", "fraction", "ratios"),
    [
        (50, 0.543, [0.0845, 0.0837, 0.0592, 0.0567]),
        (100, 0.578, [0.1163, 0.1158, 0.0826, 0.0752]),
        (200, 0.610, [0.1588, 0.1585, 0.1145, 0.0985]),
        (500, 0.640, [0.2368, 0.2367, 0.1738, 0.1390]),
    ],
)
def test_offloading_at_the_optimum_the_heuristic_and_both_extremes(slots, fraction, ratios):
    case = TrafficMix(), Radio(), slots
    found = [optimum(*case), heuristic(*case), allocate(*case, 1), allocate(*case, 0)]
    assert found[0].reactive_fraction == pytest.approx(fraction, abs=1e-3)
    assert [each.offloading for each in found] == pytest.approx(ratios, abs=6e-5)


def test_a_general_solver_finds_the_same_optimum():
    traffic, radio, slots = (
        TrafficMix(steady_objects=20, birth_rate=50, lifespan=1, steady_rate=150),
        Radio(),
        6,
    )
    scale = 0.1 ** (2 / 3.7)

    def loss(x):
        found = x[1:] / (x[1:] + scale * (radio.total_interference - x[1:] * radio.near_interference))
        return -(radio.local_success * traffic.lru_hit_ratio(x[0] * slots) + traffic.popularity @ found) / 2

    general = optimize.minimize(
        loss,
        np.full(21, 0.2),
        method="SLSQP",
        bounds=[(0, 1)] * 21,
        constraints={"type": "ineq", "fun": lambda x: slots * (1 - x[0]) - x[1:].sum()},
        tol=1e-12,
    )
    best = optimum(traffic, radio, slots)
    assert best.offloading == pytest.approx(-general.fun, abs=1e-7)
    assert [best.reactive_fraction, *best.probabilities] == pytest.approx(general.x, abs=2e-3)


def test_rounding_picks_the_best_whole_split():
    case = TrafficMix(), Radio(), 15
    best = rounded(*case)
    assert best.offloading == pytest.approx(max(allocate(*case, n / 15).offloading for n in range(16)))
    assert best.reactive_fraction * 15 == pytest.approx(round(best.reactive_fraction * 15))
    assert best.reactive_fraction * 15 + best.probabilities.sum() == pytest.approx(15)


@pytest.mark.parametrize(
    "traffic",
    [
        TrafficMix(steady_objects=200_000, birth_rate=20_000, steady_rate=30_000),
        TrafficMix(steady_objects=200_000, birth_rate=400_000, steady_rate=6000, shape=2.5),
    ],
)
def test_the_closed_form_matches_p1_for_a_small_cache_and_a_high_threshold(traffic):
    solved = optimum(traffic, Radio(20), 400).reactive_fraction
    assert 0.1 < solved < 0.999
    assert closed_form(traffic, 400) == pytest.approx(solved, abs=0.03)


def test_the_closed_form_refuses_the_shape_between_its_cases():
    with pytest.raises(ValueError, match="exactly 2"):
        closed_form(TrafficMix(shape=2), 100)


def test_a_lone_node_passes_over_what_does_not_fit():
    chosen = most_popular(np.array([5.0, 4, 3, 2, 0]), np.array([99.0, 6, 6, 3, 1]), 10)
    assert chosen.tolist() == [0, 1, 0, 1, 0]


def test_probabilities_fill_the_budget_in_bytes():
    random = np.random.default_rng(0)
    density, sizes = random.pareto(1, 500), random.integers(1, 1000, 500).astype(float)
    probabilities = caching_probabilities(density, sizes, 20_000, reach=4)
    assert probabilities @ sizes == pytest.approx(20_000)
    assert (np.diff(probabilities[np.argsort(density)]) >= 0).all()


def test_nodes_share_out_the_objects_by_their_probabilities():
    keys, probabilities = np.arange(4000), np.full(4000, 0.25)
    held = np.array([draw(keys, probabilities, rank, 4) for rank in range(4)])
    assert (held.sum(axis=0) == 1).all()
    assert held.mean(axis=1) == pytest.approx(0.25, abs=0.01)
