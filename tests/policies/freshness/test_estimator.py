import math
from random import Random
from statistics import geometric_mean

import pytest

from policies.freshness.estimator import Changes, ObjectStats


class Watched:
    """An object that changes as a Poisson process, and is looked at after random intervals."""

    def __init__(self, seed=0):
        self.random, self.changes, self.record = Random(seed), Changes(), ObjectStats(since=0)
        self.now = self.version = 0

    def watch(self, fetches, mean_interval, update_rate):
        for _ in range(fetches):
            interval = self.random.expovariate(1 / mean_interval)
            self.now += interval
            self.version += self.random.random() > math.exp(-update_rate * interval)
            self.changes.observe(self.record, self.version, self.now)
        return self.changes.update_rate(self.record, guess=1)


@pytest.mark.parametrize("update_rate", [1e-5, 1, 500])
@pytest.mark.parametrize("changes_per_fetch", [0.05, 1, 8])
def test_the_update_rate_is_found_although_changes_hide_each_other(update_rate, changes_per_fetch):
    estimates = [Watched(seed).watch(600, changes_per_fetch / update_rate, update_rate) for seed in range(10)]
    assert geometric_mean(estimates) == pytest.approx(update_rate, rel=0.15)


def test_an_object_that_wakes_up_after_a_quiet_month_is_noticed():
    watched = Watched()
    assert watched.watch(30, 86400, 0) < 1e-6
    assert 0.3 < watched.watch(60, 1, 1) < 3


def test_an_object_that_stops_changing_is_noticed():
    watched = Watched()
    watched.watch(500, 1, 1)
    assert watched.watch(20, 100, 0) < 0.05


def test_a_fetch_heard_twice_or_late_is_no_evidence():
    watched = Watched()
    before = watched.watch(100, 1, 1)
    watched.changes.observe(watched.record, -1, watched.now)
    watched.changes.observe(watched.record, -2, watched.now - 1)
    assert watched.watch(0, 1, 1) == before


def test_a_new_object_is_expected_to_behave_like_the_others():
    watched = Watched()
    watched.watch(500, 0.2, 5)
    assert watched.changes.update_rate(ObjectStats(since=0), guess=1e-9) == pytest.approx(5, rel=0.5)
    for _ in range(1000):
        static = ObjectStats(since=0)
        watched.changes.observe(static, 0, 0)
        watched.changes.observe(static, 0, 100)
    assert watched.changes.update_rate(ObjectStats(since=0), guess=1e-9) < 0.02
