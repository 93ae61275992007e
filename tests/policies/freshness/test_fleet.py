"""Nodes behind a load balancer that join, leave and lose messages."""

import math
from random import Random

import msgspec
import pytest

from policies.cache import Cache
from policies.freshness.policy import FreshSplit
from policies.policy import Item, Source

RATE = 300
AGE_COST = 0.1
# Eight objects, equally popular. Their best miss shares are 0.1 and 0.4, so the shares are 0.3, 0.6 and 0.1.
UPDATE_RATES = [3.75] * 4 + [60.0] * 4


class Fleet:
    def __init__(self, split="optimal", loss=0.0, seed=0):
        self.random, self.split, self.loss = Random(seed), split, loss
        self.now = 1.8e9
        self.versions = [0] * len(UPDATE_RATES)
        self.changes_at = [self.now] * len(UPDATE_RATES)
        self.nodes = {}
        self.weights = None
        """Set to overrule the published shares."""
        self.oldest = 0.0
        for name in "abc":
            self.join(name)

    def join(self, name):
        self.nodes[name] = Cache(100, lambda host: FreshSplit(host, 1, AGE_COST, self.split), node=name)
        self.introduce()

    def introduce(self):
        for name, cache in self.nodes.items():
            cache.set_peers(tuple(self.nodes.keys() - {name}), self.now)
        self.settle()

    def shares(self):
        return [cache.policy.load_share() for cache in self.nodes.values()]

    def hearers(self, sender):
        return [
            each for each in self.nodes.values() if each is not sender and self.random.random() >= self.loss
        ]

    def settle(self):
        while due := [cache for cache in self.nodes.values() if cache.wake_at <= self.now]:
            for cache in due:
                cache.advance(self.now)
                if cache.take_plan(self.now):
                    for part in FreshSplit.solve(list(cache.policy.snapshot(self.now))):
                        cache.policy.adopt(part, self.now)
                messages, cache.outbox = cache.outbox, []
                for message in map(msgspec.msgpack.encode, messages):
                    for peer in self.hearers(cache):
                        peer.policy.on_message(cache.node, msgspec.msgpack.decode(message), self.now)

    def run(self, seconds):
        """Returns the true cost per second."""
        end, cost = self.now + seconds, 0.0
        while self.now < end:
            self.now += self.random.expovariate(RATE)
            key = self.random.randrange(len(UPDATE_RATES))
            while self.changes_at[key] < self.now:
                self.changes_at[key] += self.random.expovariate(UPDATE_RATES[key])
                self.versions[key] += 1
            weights = self.weights or [share or 1 for share in self.shares()]
            cost += self.request(self.random.choices(list(self.nodes.values()), weights)[0], key)
            self.settle()
        return cost / seconds

    def request(self, cache, key):
        now, version = self.now, self.versions[key]
        item = cache.request(key, now)
        if item is not None and now < item.fresh_until:
            self.oldest = max(self.oldest, now - item.fetched_at)
            return AGE_COST * (version - item.version)
        cache.offer(Item(key, 1, fetched_at=now, version=version), now)
        for peer in self.hearers(cache):
            copy = Item(key, 1, Source.OVERHEARD, now, version=version)
            if peer.overhear(copy, now):
                peer.offer(copy, now, admitted=True)
        return 1


@pytest.mark.parametrize("seed", range(3))
def test_three_nodes_find_the_plan_in_seconds_and_beat_the_baseline(seed):
    fleet, baseline = Fleet(seed=seed), Fleet("popular", seed=seed)
    fleet.run(8)
    assert fleet.shares() == pytest.approx([0.3, 0.6, 0.1], abs=0.08)
    assert fleet.run(15) == pytest.approx(124.5, rel=0.1)
    assert [len(cache) for cache in fleet.nodes.values()] == [4, 8, 0]
    assert baseline.run(15) == pytest.approx(212.75, rel=0.05)
    assert sorted(item.key for cache in baseline.nodes.values() for item in cache) == list(range(8))


def test_rates_and_shares_agree_when_a_third_of_all_messages_are_lost():
    fleet = Fleet(loss=1 / 3)
    fleet.run(20)
    assert fleet.shares() == pytest.approx([0.3, 0.6, 0.1], abs=0.08)
    for cache in fleet.nodes.values():
        rates = [cache.policy.explain(key, fleet.now)["request_rate"] for key in range(8)]
        assert sum(rates) == pytest.approx(RATE, rel=0.2)


@pytest.mark.parametrize("leaver", "abc")
def test_the_others_replan_as_soon_as_a_node_leaves(leaver):
    fleet = Fleet()
    fleet.run(10)
    del fleet.nodes[leaver]
    fleet.introduce()
    miss_share = math.sqrt(AGE_COST * sum(UPDATE_RATES) / RATE)
    assert fleet.shares() == pytest.approx([1 - miss_share, miss_share], abs=0.06)
    assert sum(fleet.shares()) == pytest.approx(1)
    fleet.run(2)
    assert [len(cache) for cache in fleet.nodes.values()][-1] == 0


def test_a_new_node_that_becomes_the_planner_is_soon_up_to_date():
    fleet = Fleet()
    del fleet.nodes["a"]
    fleet.introduce()
    fleet.run(10)
    fleet.join("a")
    fleet.run(8)
    assert fleet.shares() == pytest.approx([0.6, 0.1, 0.3], abs=0.08)


def test_holders_fetch_for_themselves_when_the_empty_node_dies_unnoticed():
    fleet = Fleet()
    fleet.run(10)
    fleet.weights = [0.3, 0.6, 0]
    assert fleet.run(10) < 200
    assert fleet.oldest < 3


def test_a_planner_that_gets_no_requests_still_plans():
    fleet = Fleet()
    fleet.weights = [0, 0.8, 0.2]
    fleet.run(15)
    assert fleet.shares() == pytest.approx([0.3, 0.6, 0.1], abs=0.1)


@pytest.mark.parametrize(
    "message",
    [
        None,
        [1, 2],
        {"total": 1, "counts": [[-1, 1]]},
        {"total": 1, "counts": [[1, math.nan]]},
        {"total": 1, "counts": [], "nodes": ["a", "b", "c"], "shares": [1]},
        {"total": 1, "counts": [], "nodes": ["a", "b", "c"], "shares": [0.9, 0.9, 0.9]},
        {"total": 1, "counts": [], "nodes": ["a", "b", "c"], "shares": [math.nan, 0.5, 0.5]},
        {"total": 1, "counts": [], "nodes": ["a", "b", "d"], "shares": [0.1, 0.1, 0.8]},
    ],
)
def test_a_malformed_or_foreign_plan_is_not_followed(message):
    fleet = Fleet()
    fleet.nodes["b"].policy.on_message("a", message, fleet.now)
    assert fleet.shares()[1] == pytest.approx(1 / 3)


def test_a_repeated_report_counts_once():
    policy = Fleet().nodes["b"].policy
    for _ in range(3):
        policy.on_message("c", {"total": 5, "counts": [[7, 5]]}, 1.8e9)
    assert policy.traffic.history.get(7).requests == 5


def test_the_plan_follows_a_rush_after_a_quiet_day():
    fleet = Fleet()
    fleet.run(20)
    fleet.now += 86400
    fleet.changes_at = [fleet.now] * len(UPDATE_RATES)
    fleet.run(10)
    assert fleet.run(10) < 150
