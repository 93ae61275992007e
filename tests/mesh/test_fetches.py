from edged.http.purges import Purge
from edged.mesh import fetches
from tests.mesh.harness import Network, response


def holder(network, keys, size=100):
    a = network.join("a")
    a.cache.objects = {key: response(key, size) for key in keys}
    b = network.join("b")
    network.until(lambda: all(b.holdings.holders(key, network.now) for key in keys))
    return a, b


def test_a_newcomer_learns_what_is_held_and_follows_changes():
    network = Network()
    a, b = holder(network, range(2**62, 2**62 + 1000))
    a.holdings.change(2**62, False)
    a.holdings.change(5000, True)
    network.run(0.05)
    assert not b.holdings.holders(2**62, network.now) and b.holdings.holders(5000, network.now)
    assert network.fetch(b, 5000) is None
    assert not b.holdings.holders(5000, network.now)
    assert network.fetch(b, 2**62 + 1)[1] == response(2**62 + 1)[1]
    assert (b.counters.fetches_missed, b.counters.fetches_failed, a.counters.fetches_served) == (1, 0, 1)


def test_a_fetch_survives_loss_and_is_not_a_broadcast():
    network = Network()
    _, b = holder(network, range(20), 100_000)
    (c,) = network.mesh("c")
    network.loss = 0.1
    assert all(network.fetch(b, key)[1] == response(key, 100_000)[1] for key in range(20))
    assert not b.cache.offered and c.counters.bytes_received < 100_000


def test_a_silent_peer_fails_fast_and_is_avoided_for_a_while():
    network = Network()
    _, b = holder(network, [1])
    network.isolated, began = {b}, network.now
    assert network.fetch(b, 1) is None
    assert network.now - began < 0.3
    network.isolated = set()
    network.run(fetches.AVOID - 1)
    assert not b.holdings.holders(1, network.now)
    network.run(1.1)
    assert network.fetch(b, 1)


def test_a_peer_that_has_not_applied_a_purge_cannot_serve_the_object():
    network = Network()
    a, b = holder(network, [1, 2])
    a.stalled = True
    b.purge(Purge("prefix", b"/1/"))
    assert network.fetch(b, 1) is None
    assert network.fetch(b, 2)


def test_peer_fetch_can_be_turned_off():
    network = Network()
    a, b = network.join("a", peer_fetch=False), network.join("b")
    network.run(0.1)
    a.holdings.change(1, True)
    b.holdings.change(2, True)
    network.run(0.1)
    assert not a.holdings.holders(2, network.now) and not b.holdings.holders(1, network.now)
