"""The keys' records to and from bytes, at the speed that a million of them need."""

import struct
from array import array
from collections.abc import Iterator
from typing import Final

from edged_compiled import Int, RowInt32s, RowSingles
from policies.cache import Cache
from policies.hazard.history import EvictedHistory
from policies.hazard.rows import CLIENT_NOVELTY, IDLE, RECORD_INTS, STATE, WATCHED, Rows
from policies.item import Item
from policies.shards import MASK

_IN_A_PART: Final = 1024
_BYTES: Final = 4 * RECORD_INTS
_LARGEST_SINGLE: Final = 3.5e38
_updated_at = struct.Struct("d").unpack_from


def packed(host: Cache, rows: Rows, history: EvictedHistory) -> Iterator[tuple[bytes, bytes]]:
    """Some keys, and their records. Anything may change between steps."""
    keys = array("q")
    records: list[bytes] = []
    item: Item | None
    for shard in range(MASK + 1):
        listed = [rows.key(each) for each in history.rows_in(shard)]
        for key in listed + [each.key for each in host.items.in_shard(shard)]:
            item = host.get(key)
            row: Int = history.find(key) if item is None else item.row
            if row:
                keys.append(key)
                records.append(rows.record(row))
            if len(records) == _IN_A_PART:
                yield keys.tobytes(), b"".join(records)
                keys, records = array("q"), []
    if records:
        yield keys.tobytes(), b"".join(records)


def latest(records: bytes) -> float:
    """When the last of them was updated. -1 if any holds impossible numbers."""
    if not records:
        return 0.0
    view = memoryview(records).cast("f")
    singles: RowSingles = view
    last = 0.0
    number: Int
    place: Int
    for number in range(len(records) // _BYTES):
        updated_at: float = _updated_at(records, number * _BYTES)[0]
        if not (abs(updated_at) <= 2.0**53 and abs(singles[number * RECORD_INTS + CLIENT_NOVELTY]) <= 1):
            return -1.0
        for place in range(number * RECORD_INTS + IDLE, number * RECORD_INTS + CLIENT_NOVELTY):
            if not 0 <= singles[place] < _LARGEST_SINGLE:
                return -1.0
        last = max(last, updated_at)
    return last


def restore(keys: list[int], records: bytes, host: Cache, rows: Rows, history: EvictedHistory) -> None:
    """This passes the history's limit until the stored objects come back and take their records."""
    number: Int
    for number in range(len(keys)):
        key: Int = keys[number]
        if host.get(key) is None:
            row: Int = history.take(key)
            rows.set_record(row, records[number * _BYTES : (number + 1) * _BYTES])
            ints: RowInt32s = rows.ints
            ints[2 * row + STATE] |= WATCHED
            history.link(row)
