"""Theorems 4 and 5 of the overhearing paper, on cases small enough to work by hand."""

import numpy as np
import pytest

from edged.lab.papers.overhearing import bench, bounds
from edged.lab.replay import workloads
from policies.overhearing.model import Catalogue, Rules

ITEMS = Catalogue(off_period=np.array([0.25, 0.5, 3.0, 16.0]), request_rate=np.array([4.0, 2.0, 1.0, 0.5]))
"""βs + 1 is 2, 2, 4 and 9, so a cache of 1 has K = 2."""


def test_the_bounds():
    assert bounds.popular_count(ITEMS, 1) == 2
    assert bounds.theorem_4(ITEMS, 1, 16) == pytest.approx(2 * np.sqrt(4 / 16))
    # Item 2 has the least demand: it is one user's second, whose mean gap is 1.
    tastes = np.array([[0, 1, 2, 3], [1, 2, 0, 3]])
    assert bounds.theorem_5(ITEMS, 1, tastes) == pytest.approx(1 + 2 * np.sqrt(4 / 1))


def test_with_one_taste_the_short_simulation_agrees_with_the_general_one():
    trace = workloads.on_off(300, clients=5, request_rates=ITEMS.request_rate, off_periods=ITEMS.off_period)
    nothing = np.zeros(4)
    general = bench.follow(trace, Rules(nothing, np.array([0.25, 0.5, np.inf, np.inf]), nothing, nothing))
    assert (
        0.1
        < general.hit_ratio
        == pytest.approx(bounds.overhearing_only(trace, ITEMS, 2, np.tile(range(4), (5, 1))))
    )
