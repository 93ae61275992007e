"""The estimator of off periods."""

from random import Random

import pytest

from policies.overhearing.history import Gaps


def feed(gaps, count, off_period, wait, random, retries=0.0):
    for _ in range(count):
        while random.random() < retries:
            gaps.add(random.uniform(0, 0.5))
        gaps.add(off_period + random.expovariate(1 / wait))
    return gaps


def test_few_gaps_follow_the_formula():
    gaps = Gaps()
    for gap in (10, 12, 17):
        gaps.add(gap)
    wait = 3 * (13 - 10) / 2
    assert gaps.off_share() * gaps.mean == pytest.approx(10 - wait / 3)


@pytest.mark.parametrize("retries", [0, 0.15])
def test_estimates_are_unbiased_even_with_retries(retries):
    random = Random(0)
    fitted = [feed(Gaps(), 200, 60, 40, random, retries) for _ in range(100)]
    off_periods = sorted(gaps.off_share() * gaps.mean for gaps in fitted)
    assert 55 < off_periods[5] < off_periods[-1] < 65
    assert sum(gaps.mean for gaps in fitted) / 100 == pytest.approx(100, rel=0.02)


def test_a_first_gap_that_is_a_retry_is_found_out():
    gaps = Gaps()
    gaps.add(0.2)
    assert feed(gaps, 20, 60, 40, Random(0)).off_share() * gaps.mean == pytest.approx(60, rel=0.1)


def test_poisson_traffic_has_no_off_period():
    random = Random(0)
    assert sum(feed(Gaps(), 30, 0, 100, random).off_share(0.0) > 0 for _ in range(500)) < 15


def test_bursts_are_not_mistaken_for_retries():
    assert feed(Gaps(), 100, 60, 40, Random(0), retries=0.6).off_share() == 0


def test_thin_evidence_leans_on_similar_items():
    thin, thick = Gaps(), feed(Gaps(), 60, 80, 20, Random(0))
    thin.add(95)
    thin.add(105)
    assert thin.off_share(0.0) == 0
    assert thin.off_share(0.5) == pytest.approx(0.55, abs=0.01)
    assert thick.off_share(0.0) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("scale", [0.001, 0.3, 5])
def test_old_traffic_is_forgotten(scale):
    random = Random(0)
    gaps = feed(feed(Gaps(), 300, 60, 40, random), 300, 60 * scale, 40 * scale, random)
    assert gaps.off_share() * gaps.mean == pytest.approx(60 * scale, rel=0.1)
    assert gaps.mean == pytest.approx(100 * scale, rel=0.15)
