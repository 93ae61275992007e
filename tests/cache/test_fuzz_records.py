"""Whatever Redis returns, it is either what was stored or it is refused."""

import contextlib
import math
import struct
from random import Random

import msgspec
import pytest
from xxhash import xxh3_64_intdigest as checksum

from edged.cache import record as records
from edged.cache.record import Corrupt, Record
from edged.cache.recovery import _soft_purged_at
from edged.cache.redis.layout import KeyLayout, KeyName
from edged.http.freshness import Freshness
from edged.http.vary import Variant
from tests.cache.fuzzing import damaged, with_a_strange_value
from tests.support import reply


def any_record(random):
    body = random.randbytes(random.choice((0, 1, 200)))
    record = Record(
        b"http://site.test/" + random.randbytes(4).hex().encode(),
        b"http://origin.test",
        200,
        b"HTTP/1.1 200 OK\r\nETag: x\r\n",
        Freshness(random.uniform(0, 600), random.randrange(9), random.choice((None, 5))),
        *sorted(random.uniform(1e9, 2e9) for _ in range(3)),
        variant=random.choice((None, Variant((b"accept-language",), (random.choice((None, b"de")),)))),
        tags=(b"news",) * random.randrange(2),
        size=len(body),
        digest=checksum(body),
        generation=random.getrandbits(51),
    )
    return record, body


def sealed(packed, body=b""):
    """With a right checksum, so that the parser behind it is reached."""
    return struct.pack(">BQI", records.FORMAT, checksum(packed), len(packed)) + packed + body


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_value_is_refused(seed):
    random = Random(seed)
    for _ in range(3000):
        record, body = any_record(random)
        value = records.encode(record, body)
        assert records.decode(value) == (record, body)
        with contextlib.suppress(Corrupt):
            assert records.decode(damaged(value, random)) == (record, body)


@pytest.mark.parametrize("seed", range(3))
def test_a_record_with_a_right_checksum_is_parsed_or_refused(seed):
    random, parsed = Random(seed), 0
    for _ in range(3000):
        value = sealed(damaged(records.pack(any_record(random)[0]), random))
        with contextlib.suppress(Corrupt):
            record, end = records.decode_record(value)
            assert end == records.record_length(value) == len(value)
            assert 0 <= record.key < 2**63
            parsed += 1
    assert 0 < parsed < 3000


def test_a_damaged_or_misplaced_chunk_is_refused():
    random = Random(0)
    for _ in range(3000):
        place, data = (
            (random.getrandbits(51), random.randrange(1, 5000)),
            random.randbytes(random.randint(1, 99)),
        )
        value = records.encode_chunk(*place, data)
        assert records.decode_chunk(*place, value) == data
        with pytest.raises(Corrupt):
            records.decode_chunk(*place, damaged(value, random))
        # Generations can be consecutive, so the next body's earlier chunk is among these.
        step = random.choice([(1, 0), (0, 1), (1, -1), (-1, 1)])
        with pytest.raises(Corrupt):
            records.decode_chunk(place[0] + step[0], place[1] + step[1], value)


def test_only_a_nodes_own_key_names_are_understood():
    random, layout, neighbour = Random(0), KeyLayout("a"), KeyLayout("a.b")
    for _ in range(3000):
        key, chunks = random.getrandbits(63), random.getrandbits(51) + 1
        name, meaning = random.choice(
            [
                (layout.record(key), KeyName(key, False, 0)),
                (layout.soft(key), KeyName(key, True, 0)),
                (layout.chunk(key, chunks, random.randrange(99)), KeyName(key, False, chunks)),
            ]
        )
        assert (layout.parse(name), neighbour.parse(name)) == (meaning, None)
        if (other := layout.parse(changed := damaged(name, random))) is not None:
            assert changed.startswith(layout.record(other.key))


STRANGE_RECORDS = [
    {"generation": 2**64 - 1},
    {"generation": -1},
    {"born": math.nan},
    {"keep_until": math.inf},
    {"freshness": Freshness(math.nan)},
    {"size": -1},
    {"chunks": 1, "size": 2**62},
    {"tags": (b"twice", b"twice")},
]


def test_no_value_in_redis_keeps_a_node_from_starting(start, start_redis, origin, path):
    random, redis, paths = Random(0), start_redis(), [f"{path}/{number}" for number in range(150)]
    node = start("--redis", redis.url, "--policy", "lru")
    with node.connect() as client:
        for each in paths:
            origin.on(each, reply(each))
            client.request(each)
    node.wait_until_stored()
    assert node.stop() == 0

    values = sorted(
        ((records.decode(redis.client.get(key)), key) for key in redis.stored()), key=lambda v: v[0][0].url
    )
    strange, untouched, wrong_type = list(STRANGE_RECORDS), values.pop()[0][1].decode(), values.pop()[1]
    redis.client.delete(wrong_type)
    redis.client.rpush(wrong_type, "a list")
    for (record, body), key in values:
        if strange:
            redis.client.set(key, records.encode(msgspec.structs.replace(record, **strange.pop()), body))
        elif random.random() < 0.3:
            redis.client.set(key, damaged(records.encode(record, body), random))
        elif random.random() < 0.2:
            redis.client.set(key + b":soft", damaged(b"%d %f" % (record.generation, record.born), random))
        else:
            fields = with_a_strange_value(msgspec.msgpack.decode(records.pack(record)), random)
            redis.client.set(key, sealed(msgspec.msgpack.encode(fields), body))

    node.start()
    node.wait_until_stored()
    assert node.get(untouched).hit
    node.purge(all=True)
    with node.connect() as client:
        assert [client.request(each).body.decode() for each in paths] == paths
    node.purge(all=True)
    node.wait_until_stored()
    assert redis.stored() == []


@pytest.mark.parametrize("mark", [b"", b"1 nan", b"1 inf", b"rubbish"])
def test_a_damaged_soft_purge_still_holds(mark):
    record = msgspec.structs.replace(any_record(Random(0))[0], generation=1)
    assert _soft_purged_at(mark, record, 3e9) == 3e9
