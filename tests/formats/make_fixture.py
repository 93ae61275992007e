"""Makes a whole data set: `python -m tests.formats.make_fixture FILE`, in a checkout of the release.

Such a file stands for data that users have, so it is never made again. A new format gets a file of its own.
"""

import asyncio
import lzma
import sys
import tempfile
import time
from pathlib import Path

import msgspec

from edged.cache.policy import estimates
from edged.cache.purge.journal import PurgeJournal
from edged.cache.record import decode
from edged.cache.redis.layout import KeyLayout
from edged.mesh import wire
from edged.mesh.bridge import announcement_of
from edged.mesh.journal import MeshJournal
from edged.mesh.purge_log import PurgeLog
from policies import registry
from tests.cache.fuzzing import exercise, new_cache
from tests.formats import contents
from tests.formats.test_second_formats import saved_recipes
from tests.support import Edged, Origin, RedisServer, ranged, reply

DAY = "max-age=86400"


def fill(node, origin):
    def store(target, asked, answer):
        origin.on(target.partition("?")[0], answer)
        assert not node.get(target, asked).hit

    for path, asked, status, fields, size in contents.KEPT:
        store(path, asked, reply(contents.body(path, size), fields, status, DAY))
    store("/revalidated", {"Cache-Control": "no-cache"}, reply("", {"ETag": '"2"'}, 304, DAY))
    video = ranged(contents.body("/sliced", contents.SLICED_SIZE), {"ETag": '"3"'}, DAY)
    store("/sliced", {"Range": f"bytes={contents.SLICE.start}-"}, video)
    for path in (*contents.PURGED, contents.SOFT_IN_JOURNAL, contents.SOFT_IN_REDIS):
        store(path, {}, reply(path, {"Surrogate-Key": path, "ETag": '"4"'}, cache=DAY))
    assert node.purge(url=contents.SOFT_IN_REDIS, soft=True) == 1
    node.wait_until_stored()


def stored_by_a_node(directory):
    """Redis's keys as they were before the last purges, and the journal as it was after them."""
    origin, redis = Origin(contents.ORIGIN_PORT), RedisServer(directory / "redis")
    try:
        node = Edged(directory, origin.url, "--redis", redis.url, *contents.FLAGS)
        try:
            fill(node, origin)
            values = {key: redis.client.get(key) for key in redis.stored()}
            for purge in (*contents.PURGED.values(), {"url": contents.SOFT_IN_JOURNAL, "soft": True}):
                assert node.purge(**purge) == 1
        finally:
            node.stop()
    finally:
        redis.kill()
        origin.close()
    # A node does this only after hours of running: it drops old purges, and leaves a witness in Redis.
    PurgeJournal(node.data_dir / "purges").settle(1)
    values[KeyLayout(contents.NODE).witness] = b"1"
    return values, (node.data_dir / "purges").read_bytes()


def saved_estimates(directory):
    for name in registry.names():
        exercise(cache := new_cache(name), 3000, time.time())
        asyncio.run(estimates.save(directory, name, cache.policy))
    return {file.name.removeprefix("estimates-"): file.read_bytes() for file in directory.glob("estimates-*")}


def mesh_purge_log(directory):
    journal = MeshJournal(directory, PurgeLog(), max_entries=3)
    for number, purge in enumerate(contents.MESH_PURGES, start=1):
        journal.record(contents.MESH_AUTHOR, number, purge)
    journal.close()
    return {file.name: file.read_bytes() for file in directory.glob("purges.*") if file.suffix != ".lock"}


def datagrams(values):
    """One for each control message, and then a broadcast of the first object."""
    sent = []
    link = contents.mesh_link(lambda datagram, address: sent.append(datagram))
    for message in contents.MESSAGES:
        link.tell(message)
    records = (decode(value) for key, value in values.items() if key.endswith(b"}"))
    record, body = next(pair for pair in records if pair[0].url.endswith(contents.KEPT[0][0].encode()))
    head = wire.encode(wire.Offer(announcement_of(record), 4, {7: 5}))
    link.send(wire.PART_HEADER.pack(wire.PART, 3, len(head), len(body), 1400, 0) + head + body)
    return sent


def main(file):
    if file.exists():
        sys.exit(f"{file} exists, and must stay as it is")
    with tempfile.TemporaryDirectory() as scratch:
        directory = Path(scratch)
        values, purges = stored_by_a_node(directory)
        fixture = {
            "redis": values,
            "purges": purges,
            "estimates": saved_estimates(directory),
            "recipes": saved_recipes(directory),
            "mesh_purges": mesh_purge_log(directory / "mesh"),
            "datagrams": datagrams(values),
            "made_at": time.time(),
        }
    file.write_bytes(lzma.compress(msgspec.msgpack.encode(fixture)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
