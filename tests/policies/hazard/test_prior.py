"""The weights that the curve starts with, and the script that fits them."""

from edged.lab.replay import workloads
from policies import Item
from policies.cache import Cache
from policies.hazard import prior
from policies.hazard.policy import Hazard
from scripts import fit_prior


def chances_before_any_learning():
    """Of keys that were requested four times, twice and once."""
    cache = Cache(100, Hazard)
    for key in [1, 2, 3, 1, 2, 1, 1, 4]:
        if cache.request(key, 0.0) is None:
            cache.offer(Item(key, 1), 0.0)
    assert cache.policy.summary()["learning_steps_total"] == 0
    return [cache.policy.explain(key, 0.0)["request_chance"] for key in (1, 2, 3)]


def test_a_key_that_was_requested_more_often_starts_as_likelier():
    often, twice, once = chances_before_any_learning()
    assert often > twice > once


def test_fitting_carries_over_whether_new_keys_return(monkeypatch):
    def chance_after_fitting(trace):
        fit_prior.fit([trace], rounds=2)
        return chances_before_any_learning()[2]

    monkeypatch.setattr(prior, "WEIGHTS", [])
    seldom, soon = workloads.zipf(1000, 20_000, 0.5), workloads.shot_noise(1000, 20, lifespan=100)
    assert chance_after_fitting(soon) > 1.25 * chance_after_fitting(seldom)
