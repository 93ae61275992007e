"""The purge journal against a plain model, through restarts, steps of the clock and damage."""

import resource
import signal
from random import Random

import msgspec
import pytest

from edged import clock
from edged.cache import frames
from edged.cache.purge import journal
from edged.cache.purge.journal import PurgeJournal
from edged.cache.record import Record
from edged.http.freshness import Freshness
from edged.http.purges import Purge
from tests.cache.fuzzing import damaged, with_a_strange_value

MAGIC = b"edged purges 2\n"
HOUR = 3600


@pytest.fixture
def now(monkeypatch):
    """Holds the time, for the test to set."""
    held = [1.8e9]
    monkeypatch.setattr(clock, "now", lambda: held[0])
    return held


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    return tmp_path / "purges"


def stored(purges, url=b"http://a/1", tags=()):
    return Record(url, b"", 200, b"", Freshness(60), 0, 0, 0, tags=tags, generation=purges.next_generation())


def any_record(purges, random):
    url = b"http://%c/%d" % (random.choice(b"ab"), random.randrange(30))
    return stored(purges, url, (b"t%d" % random.randrange(9),))


def any_purge(random):
    path = random.choice((b"", b"//a", b"//b")) + b"/%d" % random.randrange(30)
    choices = [("url", path), ("prefix", path), ("tag", b"t%d" % random.randrange(9)), ("all", b"")]
    return Purge(*random.choices(choices, (20, 5, 5, 1))[0], soft=random.random() < 0.3)


def strength(purge):
    return 0 if purge is None else 1 if purge.soft else 2


def found(purges, record):
    purges.saw_generation(record.generation)
    return strength(purges.verdict(record, purges.next_generation()))


def history(purges, random, fates):
    """Adds some records and purges. `fates` pairs each record with the strongest purge since."""
    for _ in range(random.randrange(1, 12)):
        if random.random() < 0.6:
            fates.append([any_record(purges, random), 0])
            continue
        purges.add(purge := any_purge(random))
        for fate in fates:
            if purge.matches(fate[0].url, fate[0].tags):
                fate[1] = max(fate[1], strength(purge))


@pytest.mark.parametrize("seed", range(10))
def test_a_purge_covers_exactly_what_came_before_it(file, now, seed):
    random, fates = Random(seed), []
    for _ in range(20):
        history(PurgeJournal(file), random, fates)
        now[0] += random.choice((0, 0.5, 100, HOUR))
    purges = PurgeJournal(file)
    assert [found(purges, record) for record, _ in fates] == [fate for _, fate in fates]


@pytest.mark.parametrize("most_purges", [8, 50_000])
@pytest.mark.parametrize("seed", range(10))
def test_no_purge_is_lost_to_the_clock_or_to_overflow(file, now, monkeypatch, seed, most_purges):
    monkeypatch.setattr(journal, "_MOST_PURGES", most_purges)
    random, fates = Random(seed), []
    for _ in range(20):
        purges = PurgeJournal(file)
        for _ in range(3):
            history(purges, random, fates)
            now[0] += random.choice((0, 0.5, 100))
        now[0] += random.choice((-HOUR, -1, 0, HOUR))
    purges = PurgeJournal(file)
    assert all(found(purges, record) >= fate for record, fate in fates)


def frame_ends(data):
    ends = [len(MAGIC)]
    for packed in frames.read(MAGIC, data):
        ends.append(ends[-1] + len(frames.frame(msgspec.Raw(packed))))
    return ends


@pytest.mark.parametrize("seed", range(3))
def test_damage_loses_no_purge(file, now, seed):
    random = Random(seed)
    for _ in range(60):
        file.unlink(missing_ok=True)
        purges, fates = PurgeJournal(file), []
        history(purges, random, fates)
        data = file.read_bytes()
        # A cut between frames is what a crash leaves of purges that were not yet acknowledged.
        if (changed := damaged(data, random)) in [data[:end] for end in frame_ends(data)]:
            continue
        file.write_bytes(changed)
        now[0] += random.choice((-HOUR, 0, HOUR))
        for _ in range(2):
            purges = PurgeJournal(file)
            assert all(found(purges, record) >= fate for record, fate in fates)


@pytest.mark.parametrize("seed", range(3))
def test_strange_frames_with_right_checksums_leave_a_journal_that_works(file, now, seed):
    random = Random(seed)
    for _ in range(200):
        entry = random.choice(
            [[msgspec.to_builtins(any_purge(random), builtin_types=[bytes]), 5], [1.8e9, 5]]
        )
        packed = random.choice(
            (
                damaged(msgspec.msgpack.encode(entry), random),
                msgspec.msgpack.encode(with_a_strange_value(entry, random)),
            )
        )
        file.write_bytes(MAGIC + frames.frame(msgspec.Raw(packed)))
        purges = PurgeJournal(file)
        record = stored(purges)
        assert purges.verdict(record, purges.next_generation()) is None
        purges.add(Purge("url", b"/1"))
        assert found(PurgeJournal(file), record) == 2


def test_a_purge_made_with_the_clock_set_back_covers_a_record_that_was_out_of_sight(file, now):
    record = stored(PurgeJournal(file))
    now[0] -= HOUR
    PurgeJournal(file).add(Purge("url", b"/1"))
    now[0] += 2 * HOUR
    assert found(PurgeJournal(file), record) == 2


def test_setting_the_clock_back_makes_everything_stale(file, now):
    purges = PurgeJournal(file)
    record = stored(purges)
    now[0] += 2 * HOUR
    purges.mark()
    now[0] -= HOUR
    purges = PurgeJournal(file)
    assert (found(purges, record), found(purges, stored(purges))) == (1, 0)


def test_a_purge_that_met_a_full_disk_is_saved_with_the_next(file, now):
    purges = PurgeJournal(file)
    first, second, kept = (stored(purges, b"http://a/%d" % number) for number in (1, 2, 3))
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (file.stat().st_size + 5, limits[1]))
    try:
        for cause in ("only in part", "too large", "a moment ago"):
            with pytest.raises(OSError, match=cause):
                purges.add(Purge("url", b"/1"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    now[0] += 2
    purges.add(Purge("url", b"/2"))
    assert [found(PurgeJournal(file), record) for record in (first, second, kept)] == [2, 2, 0]
