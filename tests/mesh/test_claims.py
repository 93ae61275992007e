"""Who fetches a key that several nodes miss, on a simulated network."""

import pytest

from edged.mesh.claims import UNSHARED_SECONDS, Turn
from tests.mesh.harness import Network

KEYS = range(1 << 40, (1 << 40) + 30)


def claim(network, node, key, spent=0):
    """A list that will hold the node's turn."""
    turns = []
    node.claims.begin(key, spent, network.now + node.settings.fetch_wait, turns.append, network.now)
    return turns


def turn(network, node, key, spent=0, within=0.05):
    turns = claim(network, node, key, spent)
    network.until(lambda: turns, within)
    return turns[0]


@pytest.mark.parametrize("loss", [0, 0.1])
def test_one_node_fetches_each_key_and_the_others_are_sent_to_it(loss):
    network = Network()
    nodes = network.mesh("abcd")
    network.loss = loss
    asked = {key: {node: claim(network, node, key) for node in nodes} for key in KEYS}
    network.run(1)
    fetching = {}
    for key, turns in asked.items():
        (fetching[key],) = [node for node in nodes if turns[node]]
        fetching[key].claims.release(turns[fetching[key]][0].claim, key + 1, False, network.now)
    network.run(0.4)
    for key, turns in asked.items():
        told = [(each.holder.name, each.key) for (each,) in turns.values() if not each.claim]
        assert told == [(fetching[key].settings.node, key + 1)] * 3
    assert len(set(fetching.values())) > 1


def test_a_slow_fetch_is_waited_for_no_longer_than_the_limit():
    network = Network()
    a, b, c = network.mesh("abc")
    assert turn(network, a, 1).claim
    began = network.now
    assert turn(network, b, 1, within=2.05) == Turn()
    assert network.now - began >= 2
    assert turn(network, c, 1) == Turn()


@pytest.mark.parametrize("key", KEYS[:6])
def test_when_the_fetching_node_dies_one_waiter_soon_takes_its_place(key):
    network = Network()
    a, *others = network.mesh("abc")
    assert turn(network, a, key).claim
    waiting = [claim(network, node, key) for node in others]
    network.run(0.5)
    network.nodes.remove(a)
    network.until(lambda: all(waiting), 0.4)
    again = [claim(network, node, key, turns[0].spent) for node, turns in zip(others, waiting, strict=True)]
    network.run(0.5)
    assert [bool(turns[0].claim) for turns in again if turns] == [True]


def test_once_a_response_proves_unshareable_nobody_waits_until_one_is_shared():
    network = Network()
    nodes = a, b, c = network.mesh("abc")
    for key in KEYS[:6]:
        first, waiting = turn(network, a, key), claim(network, b, key)
        network.run(0.1)
        a.claims.release(first.claim, 0, True, network.now)
        network.step()
        assert waiting == [Turn()]
    network.run(10)
    for key in KEYS[:6]:
        turns = [turn(network, node, key) for node in nodes]
        assert all(each.claim for each in turns)
    c.claims.release(turns[2].claim, key, False, network.now)
    network.step()
    assert turn(network, a, key).claim
    waiting = claim(network, b, key)
    network.run(0.5)
    assert not waiting and network.now < UNSHARED_SECONDS


def test_a_claim_that_has_run_its_course_is_replaced_once():
    network = Network()
    a, b, c = network.mesh("abc")
    a.claims.release(turn(network, a, 1).claim, 1, False, network.now)
    late = turn(network, b, 1)
    assert (late.holder.name, late.key, late.spent) == ("a", 1, turn(network, c, 1).spent)
    assert turn(network, b, 1, late.spent).claim
    waiting = claim(network, c, 1, late.spent)
    network.run(0.5)
    assert not waiting


@pytest.mark.parametrize("off", [{"fetch_wait": 0}, {"peer_fetch": False}, {"send_only": True}], ids=str)
def test_a_node_that_shares_no_fetches_is_asked_nothing(off):
    network = Network()
    network.join("off", **off)
    (a,) = network.mesh("a")
    assert [claim(network, node, key) for node in network.nodes for key in KEYS] == [[Turn()]] * 60
    assert not a.claims.questions
