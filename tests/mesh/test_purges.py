import asyncio

import pytest

from edged.errors import UserError
from edged.http.purges import Purge
from edged.mesh.journal import MeshJournal
from edged.mesh.purge_log import PurgeLog
from tests.mesh.harness import Network, response

MATCHING = [
    Purge("url", b"//site/1/page"),
    Purge("url", b"/1/page", soft=True),
    Purge("prefix", b"/1/"),
    Purge("tag", b"news"),
    Purge("all"),
]


def numbered(count):
    return [Purge("url", b"/other/%d" % number) for number in range(count)]


def test_a_flood_of_purges_arrives_in_order_despite_loss():
    network = Network()
    a, b = network.mesh("ab")
    network.loss = 0.1
    purges = [*numbered(3000), Purge("url", b"/" * 9000), Purge("tag", b"last")]
    for start in range(0, len(purges), 10):
        for purge in purges[start : start + 10]:
            a.purge(purge)
        network.step()
    network.until(lambda: b.cache.purges == purges, seconds=3)


def test_a_slow_node_that_catches_up_is_not_sent_the_log_many_times_over():
    def datagrams_to_catch_up(reads_per_step):
        network = Network()
        a, b = network.mesh("ab")
        network.isolated = {b}
        for purge in (purges := numbered(12_000)):
            a.purge(purge)
        network.until(lambda: not a.sync.busy)
        network.isolated, b.reads_per_step, before = set(), reads_per_step, a.counters.datagrams_sent
        network.until(lambda: len(b.cache.purges) == len(purges))
        return a.counters.datagrams_sent - before

    assert datagrams_to_catch_up(1) < 1.25 * datagrams_to_catch_up(1000)


def test_the_search_of_a_long_log_is_bounded_and_errs_towards_purged(monkeypatch):
    log, looked, matches = PurgeLog(), [], Purge.matches
    for number in range(1, 20_001):
        log.append(1, number, Purge("prefix", b"/other/"), done=True)
    monkeypatch.setattr(Purge, "matches", lambda *args: looked.append(1) or matches(*args))
    announcement = response(1)[0]
    assert log.outdates(announcement, 0, {}) and len(looked) < 1000
    assert not log.outdates(announcement, log.end - 100, {})
    reach = log.covered_by(log.progress, 0)
    assert 0 < reach < log.covered_by(log.progress, reach) == log.end


def test_any_node_relays_for_an_author_that_left_during_a_partition():
    network = Network()
    a, b, c = network.mesh("abc")
    network.isolated = {c}
    a.purge(MATCHING[0])
    c.purge(MATCHING[1])
    network.run(20)
    network.nodes.remove(a)
    network.isolated = set()
    network.run(2)
    assert b.cache.purges == MATCHING[:2] == c.cache.purges[::-1]


@pytest.mark.parametrize(("missed", "flushed"), [(10, False), (11, True)])
def test_a_node_is_flushed_only_if_it_fell_behind_the_log(missed, flushed):
    network = Network()
    a, b = (network.join(name, log=PurgeLog(10)) for name in "ab")
    network.isolated = {b}
    for purge in numbered(missed):
        a.purge(purge)
    network.run(1)
    network.isolated = set()
    network.run(2)
    assert b.cache.purges == ([Purge("all")] if flushed else numbered(missed))
    assert b.log.progress == a.log.progress and b.counters.purge_gaps == flushed
    b.publish(1)
    network.step()
    assert 1 in a.cache.objects


@pytest.mark.parametrize("purge", MATCHING)
def test_a_sender_that_missed_a_purge_cannot_bring_the_object_back(purge):
    network = Network()
    a, b = network.mesh("ab")
    b.purge(purge)
    a.publish(1, tags=(b"news",))
    a.publish(2)
    network.run(0.02)
    assert list(b.cache.objects) == ([] if purge.kind == "all" else [2])
    a.publish(1, tags=(b"news",))
    network.step()
    assert 1 in b.cache.objects


@pytest.mark.parametrize("purge", MATCHING)
def test_a_fetch_that_began_before_a_purge_is_not_sent(purge):
    (a,) = Network().mesh("a")
    stamp = a.log.applied
    a.purge(purge)
    a.broadcast(*response(1, tags=(b"news",)), stamp)
    assert (a.counters.objects_sent, a.counters.objects_unsent["purged"]) == (0, 1)


def test_a_purge_stops_an_object_in_reassembly():
    network = Network()
    a, b = network.mesh("ab", send_rate=200_000)
    a.publish(1, 200_000)
    network.until(lambda: b.cache.offered)
    b.purge(MATCHING[0])
    network.run(2)
    assert not b.cache.objects and b.counters.objects_abandoned["purged"] == 1


def test_hundreds_of_past_authors_cost_no_more_datagrams():
    network = Network()
    a, b = network.join("a"), network.join("b")
    for author in range(1, 400):
        a.log.append(2**62 + author, 1, Purge("prefix", b"/"), done=True)
    network.until(lambda: b.log.progress == a.log.progress, seconds=1)
    network.run(20)
    before = len(network.tape)
    b.publish(1, 1300)
    assert len(network.tape) == before + 1
    network.step()
    assert 1 in a.cache.objects


def saved(directory, limit=10):
    log = PurgeLog(limit)
    journal = MeshJournal(directory, log, limit)
    log.record = journal.record
    return log, journal


def test_the_journal_keeps_a_full_log_in_bounded_space(tmp_path):
    purges = numbered(95)
    for start in range(0, 95, 19):
        log, journal = saved(tmp_path)
        for number in range(start, start + 19):
            log.append(1 if number < 3 else 7, number + 1 if number < 3 else number - 2, purges[number], True)
        asyncio.run(journal.sync())
        journal.close()
    log, journal = saved(tmp_path)
    journal.close()
    assert log.progress == {1: 3, 7: 92} and list(log.after(7, 82)) == purges[-10:]
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 800


def test_a_purge_not_yet_applied_is_not_saved(tmp_path):
    log, journal = saved(tmp_path)
    log.append(1, 1, MATCHING[0])
    log.append(2, 1, MATCHING[1], done=True)
    journal.close()
    log, journal = saved(tmp_path)
    journal.close()
    assert log.known == {2: 1}


def test_a_journal_cut_anywhere_keeps_its_whole_records(tmp_path):
    log, journal = saved(tmp_path)
    for number, purge in enumerate(MATCHING, start=1):
        log.append(1, number, purge, done=True)
    journal.close()
    content, counts = (tmp_path / "purges.log").read_bytes(), []
    for size in range(len(content) + 1):
        (tmp_path / "purges.log").write_bytes(content[:size] + bytes(20))
        log, journal = saved(tmp_path)
        log.append(2, 1, Purge("all"), done=True)
        journal.close()
        log, journal = saved(tmp_path)
        journal.close()
        counts.append(log.known.get(1, 0))
        assert log.known[2] == 1 and list(log.after(1, 0)) == MATCHING[: counts[-1]]
    assert counts == sorted(counts) and set(counts) == set(range(6))


def test_two_nodes_cannot_share_a_journal(tmp_path):
    _, journal = saved(tmp_path)
    with pytest.raises(UserError, match="another node"):
        saved(tmp_path)
    journal.close()
