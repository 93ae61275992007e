"""Random traffic, crashes, stalls and partitions, over a network that drops, repeats and reorders."""

from collections import Counter

import pytest

from edged.http.purges import Purge
from edged.mesh import inbox, outbox
from edged.mesh.journal import MeshJournal
from edged.mesh.purge_log import PurgeLog
from tests.mesh.harness import Cache, Network, response, url

KEYS = 12
BUDGET = 60_000


def tags(key):
    return (b"tag %d" % (key % 4),)


class CheckedCache(Cache):
    """A record is the step at which its origin fetch began."""

    def __init__(self, world):
        super().__init__()
        self.world = world
        self.node = None

    def is_purged(self, announcement):
        known, key = self.node.log.known, announcement.key
        return any(
            step > int(announcement.record) and number <= known.get(author, 0)
            for step, author, number in self.world.purges[key]
        )

    def received(self, announcement, body):
        assert body == response(announcement.key, announcement.size, announcement.record)[1]
        assert not self.is_purged(announcement)
        self.world.delivered += 1
        super().received(announcement, body)
        self.node.holdings.change(announcement.key, True)


class World:
    def __init__(self, seed, directory):
        self.network, self.directory = Network(seed, unicast=seed % 3 == 2), directory
        self.random = self.network.random
        self.limit = self.random.choice([6, 40, 1000])
        self.purges = {key: [] for key in range(KEYS)}
        self.issued = {}
        self.in_flight = []
        self.delivered = self.steps = 0
        for name in "abcd":
            self.start(name, CheckedCache(self))

    def start(self, name, cache):
        log = PurgeLog(self.limit)
        journal = MeshJournal(self.directory / name, log, self.limit)
        log.record = journal.record
        cache.node = self.network.join(name, cache, log, heartbeat=0.2, send_rate=500_000)
        cache.node.journal = journal

    def purge(self, node, key):
        purge = self.random.choices(
            [
                Purge("url", url(key)[5:]),
                Purge("prefix", b"/%d" % key),
                Purge("tag", tags(key)[0]),
                Purge("all"),
            ],
            [20, 5, 5, 1],
        )[0]
        node.purge(purge)
        number = self.issued[node.link.id] = node.log.known[node.link.id]
        for other in range(KEYS):
            if purge.matches(url(other), tags(other)):
                self.purges[other].append((self.steps, node.link.id, number))

    def finish_origin_fetch(self):
        node, stamp, (announcement, body) = self.in_flight.pop(self.random.randrange(len(self.in_flight)))
        if node in self.network.nodes:
            node.broadcast(announcement, body, stamp)
            if not node.log.outdates(announcement, stamp, {}):
                node.cache.received(announcement, body)

    def act(self):
        self.steps += 1
        network, random = self.network, self.random
        node, key, draw = random.choice(network.nodes), random.randrange(KEYS), random.random()
        if draw < 0.3:
            made = response(key, random.choice([0, 200, 200, 3000, 20_000]), b"%d" % self.steps, tags(key))
            self.in_flight.append((node, node.log.applied, made))
        elif draw < 0.7 and self.in_flight:
            self.finish_origin_fetch()
        elif 0.7 < draw < 0.76:
            self.purge(node, key)
        elif 0.76 < draw < 0.85 and (holder := node.holdings.holder(key, network.now)):
            node.fetches.begin(
                holder, key, 0, lambda found: found and node.cache.received(*found), network.now
            )
        elif 0.85 < draw < 0.88:
            node.stalled = random.random() < 0.3
        elif 0.88 < draw < 0.885:
            network.isolated = set(random.sample(network.nodes, random.choice([0, 0, 1, 2])))
        elif 0.885 < draw < 0.888:
            network.nodes.remove(node)
            node.journal.close()
            self.start(node.settings.node, node.cache)
        elif draw > 0.95 and network.tape:
            node.receive(random.choice(network.tape), ("somewhere", 1))


@pytest.mark.parametrize("seed", range(12))
def test_no_wrong_body_no_lost_purge_and_bounded_memory(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_BYTES", BUDGET)
    monkeypatch.setattr(inbox, "MAX_ASSEMBLIES", 32)
    monkeypatch.setattr(outbox, "MAX_BYTES", 4 * BUDGET)
    world = World(seed, tmp_path)
    network = world.network
    network.loss, network.repeat = world.random.choice([0.02, 0.1, 0.3]), 0.1
    network.jitter = world.random.choice([0.02, 0.2, 0.6])
    for _ in range(1500):
        world.act()
        network.step()
        for node in network.nodes:
            assemblies = node.inbox.assemblies.values()
            held = sum(len(part) for assembly in assemblies for part in assembly.parts.values())
            assert held <= node.inbox.reserved <= BUDGET and len(assemblies) <= 32
            assert max(node.outbox.queued_bytes, node.outbox.kept_bytes) <= 4 * BUDGET
            assert len(node.log) <= world.limit

    network.isolated = set()
    for node in network.nodes:
        node.stalled = False
    network.until(lambda: all(node.log.progress == world.issued for node in network.nodes))
    network.run(8)
    assert world.delivered > 400
    for node in network.nodes:
        node.journal.close()
        assert not any(node.cache.is_purged(announcement) for announcement, _ in node.cache.objects.values())
        assert set(Counter(offer.record for offer in node.cache.offered).values()) == {1}
        assert (node.inbox.reserved, node.outbox.queued_bytes, node.outbox.kept_bytes) == (0, 0, 0)
        assert not node.fetches.pending
