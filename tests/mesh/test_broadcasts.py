import pytest

from edged.mesh import inbox, outbox
from tests.mesh.harness import Network, response


@pytest.mark.parametrize("mtu", [576, 1500, 9000])
def test_objects_of_any_shape_arrive_whole(mtu):
    network = Network()
    a, b = network.mesh("ab", mtu=mtu)
    shapes = [(0, 10), (1, 10), (0, 65536), (50_000, 65536), (1 << 20, 400)]
    shapes += [(size, 10) for size in range(mtu - 160, mtu - 100)]
    for key, (size, record) in enumerate(shapes):
        assert a.publish(key, size, b"r" * record)
    network.run(1)
    for key, (size, record) in enumerate(shapes):
        announcement, body = b.cache.objects[key]
        assert (announcement.record, body) == (b"r" * record, response(key, size, b"r" * record)[1])
    assert b.counters.repairs_requested == 0


def test_a_small_object_is_one_datagram_and_is_repaired_when_lost():
    network = Network()
    a, b = network.mesh("ab")
    network.loss, before = 1, len(network.tape)
    a.publish(1, 900, b"r" * 400)
    assert len(network.tape) == before + 1
    network.loss = 0
    network.until(lambda: 1 in b.cache.objects, seconds=0.2)


def test_200_kb_objects_survive_a_tenth_of_datagrams_lost():
    network = Network()
    a, b, c = network.mesh("abc", datagram_loss=0.1)
    for key in range(100):
        a.publish(key, 200_000)
        network.run(0.02)
    network.run(3)
    for node in (b, c):
        assert sorted(offer.key for offer in node.cache.offered) == list(range(100))
        assert all(node.cache.objects[key][1] == response(key, 200_000)[1] for key in range(100))
    # Two receivers lose a fifth between them, and let go what overtakes a lost first part.
    assert 0.2 < a.counters.repairs_sent / (100 * 143) < 0.45


def test_a_node_that_cannot_keep_up_asks_for_few_repairs_until_it_can():
    network = Network()
    a, b = network.mesh("ab")
    b.reads_per_step = 8
    for key in range(500):
        a.publish(key, 20_000)
        network.step()
    assert b.counters.objects_completed < 400
    assert b.counters.repairs_requested < 100 and a.counters.repairs_sent < 0.03 * a.counters.datagrams_sent
    b.reads_per_step = 1000
    network.run(4)
    network.loss = 0.1
    for key in range(500, 550):
        a.publish(key, 20_000)
    network.until(lambda: b.cache.objects.keys() >= set(range(500, 550)), seconds=2)


def test_missed_broadcasts_leave_room_for_those_that_arrive(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_ASSEMBLIES", 32)
    network = Network()
    a, b = network.mesh("ab")
    network.loss = 1
    for key in range(40):
        a.publish(key)
    network.loss = 0
    a.publish(40, 5000)
    network.step()
    assert 40 in b.cache.objects


def test_an_unwanted_body_takes_no_memory_and_no_repairs():
    network = Network()
    a, b = network.mesh("ab")
    b.cache.wanting = False
    a.publish(1, 1 << 20)
    network.loss = 0.3
    for _ in range(50):
        network.step()
        assert b.inbox.reserved == 0
    assert (len(b.cache.offered), b.cache.objects, b.counters.repairs_requested) == (1, {}, 0)


def test_sending_is_paced_and_the_wait_is_reported():
    network = Network()
    a, b = network.mesh("ab", send_rate=100_000)
    before = a.counters.bytes_sent
    for key in range(100):
        a.publish(key, 10_000)
    network.run(1)
    assert 95_000 < a.counters.bytes_sent - before < 110_000
    assert 0.7 < b.cache.objects[8][0].delay < 1
    network.run(2)
    assert a.counters.objects_unsent["overflow"] + len(b.cache.objects) == 100
    assert not a.outbox.busy and a.counters.repairs_sent == 0
    a.publish(100, 1_000_000)
    network.until(lambda: 100 in b.cache.objects, seconds=12)


def test_the_queue_and_the_object_size_are_bounded():
    network = Network()
    a, b = network.join("a"), network.join("b", max_object_size=1000)
    network.run(0.1)
    assert not a.publish(1, (1 << 20) + 1)
    assert not a.publish(1, record=bytes(200_000))
    assert a.publish(1, 1001)
    big = response(2, 1 << 20)
    assert not all(a.broadcast(*big, 0) for _ in range(40))
    assert a.outbox.queued_bytes <= outbox.MAX_BYTES
    network.run(0.05)
    assert a.counters.objects_unsent == {"too_large": 2, "overflow": 1, "purged": 0}
    assert b.counters.objects_abandoned["too_large"] and not b.cache.objects


def test_reassembly_is_bounded_and_gives_up_on_a_dead_sender(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_BYTES", 100_000)
    network = Network()
    a, b = network.mesh("ab")
    network.loss = 0.2
    for key in range(6):
        a.publish(key, 30_000)
    network.step()
    network.nodes.remove(a)
    assert 60_000 < b.inbox.reserved <= 100_000 and b.counters.objects_abandoned["overflow"]
    network.run(6)
    assert (b.inbox.reserved, b.inbox.assemblies) == (0, {})
    assert b.counters.objects_abandoned["incomplete"]


def test_reliability_follows_object_loss_and_gaps():
    network = Network()
    a, b = network.mesh("ab", object_loss=0.3)
    for key in range(2000):
        a.publish(key)
    network.run(1)
    assert len(b.cache.offered) / 2000 == pytest.approx(0.7, abs=0.04)
    assert b.inbox.reliability == pytest.approx(0.7, abs=0.06)
    network.isolated = {b}
    for key in range(2000):
        a.publish(key)
    network.run(6)
    network.isolated = set()
    network.run(5)
    assert b.inbox.reliability < 0.2


def test_policy_messages():
    network = Network()
    a, b = network.mesh("ab", object_loss=1, datagram_loss=0.1)
    payload = response(1, 256 << 10)[1]
    a.send(payload)
    a.send(b"")
    network.run(2)
    assert sorted(b.cache.messages) == [("a", b""), ("a", payload)]
    with pytest.raises(ValueError, match="at most"):
        a.send(payload + b"!")
