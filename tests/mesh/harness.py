"""A cache for a mesh to serve, and a network whose clock and faults the test controls."""

import asyncio
import heapq
import math
from collections import deque
from itertools import count
from random import Random

from edged.mesh import Announcement, MeshSettings, Profile
from edged.mesh.core import MeshProtocol
from edged.mesh.purge_log import PurgeLog

KEY = "a key for the tests alone"
GROUP = "udp://239.255.77.1:7777?interface=127.0.0.1"
UNICAST = "udp://0.0.0.0:7777?peers=nodes"
SOCKET_ROOM = 1000
"""In datagrams, at a node that reads only so many in a step."""


def url(key):
    return b"http://site/%d/page" % key


def response(key, size=100, record=b"record", tags=()):
    return Announcement(key, url(key), tags, size, record), Random(b"%d" % key + record).randbytes(size)


class Cache:
    def __init__(self):
        self.objects = {}
        self.offered = []
        self.purges = []
        self.messages = []
        self.peers = ()
        self.wanting = True

    def wants(self, announcement):
        self.offered.append(announcement)
        return self.wanting

    def received(self, announcement, body):
        self.objects[announcement.key] = announcement, body

    async def lookup(self, key, largest):
        return self.objects.get(key)

    def held_keys(self):
        return iter(list(self.objects))

    async def apply_purge(self, purge):
        self.remove(purge)

    def remove(self, purge):
        self.purges.append(purge)
        for key, (announcement, _) in list(self.objects.items()):
            if purge.matches(announcement.url, announcement.tags):
                del self.objects[key]

    def profile(self):
        return Profile()

    def peers_changed(self, names):
        self.peers = names

    def message(self, peer, payload):
        self.messages.append((peer, payload))


class Node(MeshProtocol):
    def __init__(self, network, name, cache, log, settings):
        self.cache, self.stalled = cache, False
        self.address = name, 7777 if network.unicast else 1 + next(network.serial)
        self.socket, self.reads_per_step = deque(), math.inf
        super().__init__(
            MeshSettings(
                **{"url": UNICAST if network.unicast else GROUP, "key": KEY, "node": name} | settings
            ),
            cache,
            log,
            lambda datagram, to: network.carry(self, datagram, to),
            lambda: network.now,
            Random(network.random.random()),
        )
        if network.unicast:
            self.link.own_address = self.address
            self.members.set_listed({("nodes", 7777): [node.address for node in (*network.nodes, self)]})

    def work(self):
        while not self.stalled and (work := self.log.next_to_apply()):
            self.cache.remove(work[0])
            self.log.mark_applied(work[1])
        while self.fetches.requests:
            request = self.fetches.requests.pop()
            self.answer(request, self.cache.objects.get(request.key))

    def arrive(self, datagram, source):
        if self.reads_per_step == math.inf and not self.socket:
            self.receive(datagram, source)
        elif len(self.socket) < SOCKET_ROOM:
            self.socket.append((datagram, source))

    def read(self):
        for _ in range(min(self.reads_per_step, len(self.socket))):
            self.receive(*self.socket.popleft())

    def purge(self, purge, confirm=False):
        self.cache.remove(purge)
        self.sync.issue(purge, confirm)

    def publish(self, *args, **options):
        return self.broadcast(*response(*args, **options), self.log.applied)


class Network:
    def __init__(self, seed=0, unicast=False):
        self.unicast = unicast
        self.random = Random(seed)
        self.now = self.loss = self.repeat = self.jitter = 0.0
        self.serial = count()
        self.nodes = []
        self.isolated = set()
        self.tape = []
        self._flying = []

    def join(self, name, cache=None, log=None, **settings):
        node = Node(self, name, cache or Cache(), PurgeLog() if log is None else log, settings)
        self.nodes.append(node)
        return node

    def mesh(self, names, **settings):
        nodes = [self.join(name, **settings) for name in names]
        self.until(lambda: all(len(node.members.peers) == len(self.nodes) - 1 for node in self.nodes))
        self.run(0.02)
        return nodes

    def carry(self, sender, datagram, to):
        assert len(datagram) <= sender.settings.mtu - 28
        self.tape.append(datagram)
        for node in self.nodes:
            if node is sender and to in (
                None,
                node.address,
            ):  # The kernel loops it back, whatever the network does.
                heapq.heappush(self._flying, (self.now, next(self.serial), node, datagram, sender.address))
            elif to in (None, node.address) and (node in self.isolated) == (sender in self.isolated):
                for _ in range(1 + (self.random.random() < self.repeat)):
                    if self.random.random() >= self.loss:
                        at = self.now + self.jitter * self.random.random() ** 3
                        heapq.heappush(self._flying, (at, next(self.serial), node, datagram, sender.address))

    def step(self):
        self.now += 0.01
        for node in self.nodes:
            node.read()
            node.work()
            node.tick()
        while self._flying and self._flying[0][0] <= self.now:
            *_, node, datagram, source = heapq.heappop(self._flying)
            if node in self.nodes:
                node.arrive(datagram, source)

    def run(self, seconds):
        for _ in range(round(seconds * 100)):
            self.step()

    def until(self, condition, seconds=30):
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline
            self.step()

    def fetch(self, node, key):
        results = []
        node.fetches.begin(node.holdings.holder(key, self.now), key, 0, results.append, self.now)
        self.until(lambda: results)
        return results[0]


async def eventually(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.002)
