"""Every release opens version 2 of both purge journals, and the first reserve.

journals2.msgpack.xz was made by running this module. Released data is never remade.
"""

import lzma
import tempfile
import time
from pathlib import Path

import msgspec

from edged.cache.purge.journal import PurgeJournal
from edged.cache.purge.reserve import Reserve
from edged.cache.purge.url_filter import UrlFilter
from edged.cache.record import Record
from edged.http.freshness import Freshness
from edged.http.purges import Purge
from edged.mesh.journal import MeshJournal
from edged.mesh.purge_log import PurgeLog
from tests.formats.contents import MESH_AUTHOR, MESH_PURGES

FIXTURE = Path(__file__).with_name("journals2.msgpack.xz")
SHORT, LONG, IN_RESERVE, KEPT = b"//a/short", b"//a/" + b"long" * 100, b"//a/reserve", b"//a/kept"


def old_record(url):
    return Record(b"http:" + url, b"", 200, b"", Freshness(60), 0, 0, 0, generation=1)


def test_the_stores_journal(stored, caplog):
    journal, urls = PurgeJournal(stored / "purges"), (SHORT, LONG, IN_RESERVE, KEPT)
    assert [url for url in urls if journal.verdict(old_record(url), 1) is None] == [KEPT]
    assert [url for url in urls if not journal.disowns(old_record(url))] == [KEPT]
    assert caplog.messages == []


def test_the_meshs_journal(stored, caplog):
    MeshJournal(stored, log := PurgeLog()).close()
    assert (list(log.after(MESH_AUTHOR, 0)), caplog.messages) == (MESH_PURGES, [])


def make(directory):
    journal, urls = PurgeJournal(directory / "purges"), UrlFilter()
    urls.add(KEPT)
    journal.keep_only(urls, journal.next_generation())
    for url in (SHORT, LONG):
        journal.add(Purge("url", url))
    Reserve(directory / "purges.reserve").add((Purge("url", IN_RESERVE), journal.next_generation()))
    mesh = MeshJournal(directory, PurgeLog())
    for number, purge in enumerate(MESH_PURGES, start=1):
        mesh.record(MESH_AUTHOR, number, purge)
    mesh.close()
    files = {name: (directory / name).read_bytes() for name in ("purges", "purges.reserve", "purges.log")}
    FIXTURE.write_bytes(lzma.compress(msgspec.msgpack.encode({"files": files, "made_at": time.time()})))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch))
