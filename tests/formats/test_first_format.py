"""Every release opens what earlier ones stored. The clock is set to just after the data was made."""

import lzma
import sys
import time

import msgspec
import pytest

from edged import clock
from edged.cache.policy import estimates
from edged.cache.policy.recipes import Recipes
from edged.mesh import link, wire
from edged.mesh.bridge import SharedRecord
from edged.mesh.journal import MeshJournal
from edged.mesh.purge_log import PurgeLog
from tests.cache.fuzzing import exercise, new_cache
from tests.formats import contents
from tests.formats.test_second_formats import RECIPES, open_recipes
from tests.soak import shifted_clock

STORED = {
    file.name: msgspec.msgpack.decode(lzma.decompress(file.read_bytes())) for file in contents.DATA_SETS
}


@pytest.fixture(params=STORED)
def stored(request):
    return STORED[request.param]


def then(stored):
    return stored["made_at"] + 600


@pytest.fixture
def open_node(stored, start, start_redis, tmp_path):
    def open_node(purges):
        redis, shift, data_dir = start_redis(), tmp_path / "clock", tmp_path / "data"
        redis.client.mset(stored["redis"])
        data_dir.mkdir()
        if purges is not None:
            (data_dir / "purges").write_bytes(purges)
        shift.write_text(str(then(stored) - time.time()))
        return start(
            *("--redis", redis.url, "--data-dir", data_dir, *contents.FLAGS),
            origin=f"http://127.0.0.1:{contents.ORIGIN_PORT}",
            command=[sys.executable, "-P", shifted_clock.__file__, shift],
        )

    return open_node


def cached(node, path, fields=None, directives=""):
    """The origin is long gone, and this never asks it."""
    return node.get(path, (fields or {}) | {"Cache-Control": "only-if-cached" + directives})


def is_stale(node, path):
    return cached(node, path).status == 504 and cached(node, path, None, ", max-stale").body == path.encode()


def test_stored_responses_and_the_purge_journal(stored, open_node):
    node = open_node(stored["purges"])
    node.wait_until_stored()
    for path, asked, status, fields, size in contents.KEPT:
        response = cached(node, path, asked)
        assert (path, response.status, response.body) == (path, status, contents.body(path, size))
        assert {name: response[name] for name in fields} == fields
        assert 600 <= int(response["Age"]) < 1200
    assert cached(node, "/cookie", {"Cookie": "user=bo"}).status == 504
    assert cached(node, "/plain?a=1", {"If-None-Match": '"1"'}).status == 304
    piece = cached(node, "/sliced", {"Range": f"bytes={contents.SLICE.start}-"})
    assert piece.body == contents.body("/sliced", contents.SLICED_SIZE)[contents.SLICE.start :]

    assert {cached(node, path, None, ", max-stale").status for path in contents.PURGED} == {504}
    assert is_stale(node, contents.SOFT_IN_JOURNAL)
    assert node.status()["objects"] == len(contents.KEPT) + 3
    assert node.purge(tag="kept") == 1
    assert node.warnings() == []


def test_redis_alone(open_node):
    node = open_node(None)
    node.wait_until_stored()
    for path in (*contents.PURGED, contents.SOFT_IN_JOURNAL):
        assert cached(node, path).body == path.encode()
    assert is_stale(node, contents.SOFT_IN_REDIS)


@pytest.mark.parametrize("file", [file for file in STORED if "recipes" in STORED[file]])
def test_recipes_beside_their_journal(file, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(clock, "now", lambda: then(STORED[file]))
    for name in ("recipes", "purges"):
        (tmp_path / name).write_bytes(STORED[file][name])
    open_recipes(tmp_path, recipes := Recipes())
    assert (dict(recipes), caplog.messages) == (RECIPES, [])


@pytest.mark.parametrize(
    ("file", "name"), [(file, name) for file in STORED for name in STORED[file]["estimates"]]
)
def test_saved_estimates(file, name, tmp_path, monkeypatch, caplog):
    stored = STORED[file]
    monkeypatch.setattr(clock, "now", lambda: then(stored))
    (tmp_path / f"estimates-{name}").write_bytes(stored["estimates"][name])
    cache, untaught = new_cache(name), new_cache(name)
    estimates.restore(tmp_path, name, cache.policy)
    assert caplog.messages == []
    assert list(cache.policy.save()) != list(untaught.policy.save())
    exercise(cache, 300, then(stored) + 30)
    assert len(cache) > 0


def test_the_mesh_purge_log(stored, tmp_path):
    for name, data in stored["mesh_purges"].items():
        (tmp_path / name).write_bytes(data)
    MeshJournal(tmp_path, log := PurgeLog()).close()
    assert list(log.after(contents.MESH_AUTHOR, 0)) == contents.MESH_PURGES
    assert log.progress == {contents.MESH_AUTHOR: len(contents.MESH_PURGES)}


def opened(datagram):
    header = datagram[: link.HEADER_SIZE]
    assert header.startswith(link.PREFIX)
    cipher = contents.mesh_link(None).cipher_for(header[link.SESSION])
    return cipher.decrypt(header[link.NONCE], datagram[link.HEADER_SIZE :], header)


def test_mesh_datagrams(stored):
    *controls, part = map(opened, stored["datagrams"])
    assert list(map(wire.decode_control, controls)) == contents.MESSAGES

    kind, parcel, head_size, body_size, _, index = wire.PART_HEADER.unpack_from(part)
    payload, (path, *_, size) = part[wire.PART_HEADER.size :], contents.KEPT[0]
    assert (kind, parcel, body_size, index) == (wire.PART, 3, size, 0)
    assert payload[head_size:] == contents.body(path, size)
    offer = wire.decode_head(payload[:head_size])
    assert (offer.stamp, offer.progress) == (4, {7: 5})
    record = msgspec.msgpack.decode(offer.announcement.record, type=SharedRecord).record
    assert (record.key, record.url) == (offer.announcement.key, b"http://site.test" + path.encode())
