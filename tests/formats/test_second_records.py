"""Every release opens version 2 of records, and version 1 of the disk's files.

records2.msgpack.xz was made by running this module. Released data is never remade.
"""

import gzip
import lzma
import tempfile
import time
from pathlib import Path

import msgspec
from xxhash import xxh3_64_intdigest as checksum

from edged.cache import record as records
from edged.cache.disk.files import BodyFile, DiskLayout, Draft
from edged.http.freshness import Freshness

FIXTURE = Path(__file__).with_name("records2.msgpack.xz")
TEXT, LARGE, KEY, GENERATION = b"text " * 100, b"0123456789" * 150_000, 0x1234, 1_700_000_000_000_000


def test_a_record_with_codings(stored):
    record, body = records.decode((stored / "coded").read_bytes())
    assert [name for name, _ in record.codings] == [b"identity", b"gzip"] and not record.on_disk
    plain = record.codings[0][1]
    assert body[:plain] == gzip.decompress(body[plain:]) == TEXT


def test_a_record_and_its_file(stored):
    record, _ = records.decode((stored / "on-disk").read_bytes())
    assert (
        record.on_disk
        and DiskLayout(stored).path(KEY, record.chunks) == stored / "34/0000000000001234-60a24181e4000"
    )
    file = BodyFile(stored / "file", record.chunks, record.size)
    assert file.block(0) + file.block(1) == LARGE
    file.close()


def make(directory):
    def record(**fields):
        return records.Record(
            b"http://a/", b"http://b", 200, b"HTTP/1.1 200 OK\r\n", Freshness(60), 0, 0, 0, **fields
        )

    body = TEXT + gzip.compress(TEXT)
    codings = ((b"identity", len(TEXT)), (b"gzip", len(body) - len(TEXT)))
    layout, draft = DiskLayout(directory), Draft(directory)
    draft.write(LARGE, 0)
    layout.keep(draft, KEY, GENERATION, len(LARGE))
    files = {
        "coded": records.encode(record(size=len(body), digest=checksum(body), codings=codings), body),
        "on-disk": records.encode(
            record(size=len(LARGE), generation=GENERATION, chunks=GENERATION, on_disk=True), b""
        ),
        "file": layout.path(KEY, GENERATION).read_bytes(),
    }
    FIXTURE.write_bytes(lzma.compress(msgspec.msgpack.encode({"files": files, "made_at": time.time()})))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch))
