"""What was learned, as parts of plain data. Numbers are packed in the machine's own byte order.

Version 1 had shorter records and another network. Its records and examples carry over, and the curve learns
from those examples as they are read.
"""

import math
import struct
from array import array
from collections.abc import Iterator
from random import Random
from typing import Annotated, Any

import msgspec

from policies.cache import Cache
from policies.hazard import examples as table
from policies.hazard import saved_records
from policies.hazard.appraiser import Appraiser
from policies.hazard.curve import BY_TYPE, MOST_TYPES, SQUARE, Curve
from policies.hazard.examples import Examples
from policies.hazard.history import EvictedHistory
from policies.hazard.record import FEATURES, describe, new_features
from policies.hazard.rows import RECORD, Rows

VERSION = 2
_ROWS_PER_PART = 1024
_LARGEST = 1e6
"""No weight or feature comes near it."""
_FIRST_RECORD = struct.Struct("=d9f")
_FIRST_EXAMPLE = struct.Struct(f"=qdd{_FIRST_RECORD.size}s")
_EXAMPLE = struct.Struct(f"{table.WIDTH}d")
_DAMAGED = "the saved state of hazard is damaged"
_FIRST_STATE_BYTES = 4 * 240 * 4
_Count = Annotated[float, msgspec.Meta(ge=0, le=2**53)]
_Bytes = Annotated[float, msgspec.Meta(ge=0, le=1e30)]


class _SavedModel(msgspec.Struct, tag="model"):
    clock: _Count
    turnover: _Count
    steps: _Count
    state: bytes
    pace: tuple[_Count, _Count, _Count] | None = None
    """How fast requests came. Earlier releases did not save it."""
    types: Annotated[list[str], msgspec.Meta(max_length=MOST_TYPES)] = []
    novelty: Annotated[float, msgspec.Meta(ge=0.001, le=1)] = 0.1
    sizes: tuple[_Count, _Bytes] | None = None


class _SavedExamples(msgspec.Struct, tag="examples"):
    rows: bytes
    keys: bytes = b""


class _SavedRecords(msgspec.Struct, tag="records"):
    keys: bytes
    records: bytes


def parts(
    host: Cache, rows: Rows, history: EvictedHistory, curve: Curve, examples: Examples, appraiser: Appraiser
) -> Iterator[Any]:
    pace = appraiser.seconds, appraiser.requests, appraiser.turnover_seconds
    state, types, novelty = curve.state.tobytes(), list(appraiser.types), history.clients.usual_novelty
    sizes = host.prices.save()
    yield _plain(
        _SavedModel(history.clock, history.turnover, curve.steps, state, pace, types, novelty, sizes)
    )
    oldest = (examples.added - len(examples)) % table.MOST
    keys = examples.keys[oldest : len(examples)] + examples.keys[:oldest]
    ring = (
        examples.rows[oldest * table.WIDTH : len(keys) * table.WIDTH] + examples.rows[: oldest * table.WIDTH]
    )
    for start in range(0, len(keys), _ROWS_PER_PART):
        stop = start + _ROWS_PER_PART
        yield _plain(
            _SavedExamples(
                ring[start * table.WIDTH : stop * table.WIDTH].tobytes(), keys[start:stop].tobytes()
            )
        )
    for some in saved_records.packed(host, rows, history):
        yield _plain(_SavedRecords(*some))


def restore(
    part: Any,
    version: int,
    host: Cache,
    rows: Rows,
    history: EvictedHistory,
    curve: Curve,
    examples: Examples,
    appraiser: Appraiser,
) -> None:
    """Raises ValueError for a part that cannot be used, and then changes nothing."""
    if version not in (1, VERSION):
        raise ValueError(f"the saved state of hazard has version {version}, not {VERSION}")
    try:
        saved = msgspec.convert(part, _SavedModel | _SavedExamples | _SavedRecords)
    except msgspec.ValidationError as error:
        raise ValueError(f"{_DAMAGED}: {error}") from error
    if isinstance(saved, _SavedModel):
        _restore_model(saved, version, history, curve, appraiser)
        if saved.sizes and saved.sizes[0]:
            host.prices.restore(*saved.sizes)
    elif isinstance(saved, _SavedRecords):
        keys = array("q", saved.keys).tolist()
        records = _lengthened(saved.records) if version == 1 else saved.records
        _require(len(keys) * RECORD.size == len(records))
        # Requests were served between the parts, so a record can be later than the saved clock.
        history.clock = max(history.clock, _latest(records))
        saved_records.restore(keys, records, host, rows, history)
    elif version == 1:
        _learn_from_first_examples(_unpacked(_FIRST_EXAMPLE, saved.rows), history, curve, examples)
    else:
        _restore_examples(array("q", saved.keys).tolist(), _unpacked(_EXAMPLE, saved.rows), examples)


def _restore_examples(keys: list[int], rows: list[tuple[float, ...]], examples: Examples) -> None:
    _require(len(keys) == len(rows))
    for row in rows:
        _require(sum(map(abs, row[:FEATURES])) < _LARGEST and 0 <= row[table.CONTENT_TYPE] < MOST_TYPES)
        _require(abs(row[table.SEEN_AT]) <= 2**53 and row[table.SEEN_AT] <= row[table.REQUESTED_AT])
    for key, row in zip(keys, rows, strict=True):
        content_type = int(row[table.CONTENT_TYPE])
        examples.add(key, array("d", row), content_type, row[table.SEEN_AT], row[table.REQUESTED_AT])


def _restore_model(
    saved: _SavedModel, version: int, history: EvictedHistory, curve: Curve, appraiser: Appraiser
) -> None:
    if version == 1:
        _require(len(saved.state) == _FIRST_STATE_BYTES)
    else:
        state = array("d", saved.state)
        _require(len(state) == len(curve.state) and all(abs(each) < _LARGEST**2 for each in state))
        _require(min(state[SQUARE:BY_TYPE]) >= 0)
        curve.state, curve.steps = state, int(saved.steps)
        appraiser.types = {name: number for number, name in enumerate(saved.types)}
    history.clock = max(history.clock, saved.clock)
    history.clients.usual_novelty = saved.novelty
    history.rescale(saved.turnover, saved.turnover)
    if saved.pace:
        appraiser.seconds, appraiser.requests = saved.pace[:2]
        appraiser.turnover_seconds = max(1e-9, saved.pace[2])


def _learn_from_first_examples(
    rows: list[tuple[Any, ...]], history: EvictedHistory, curve: Curve, examples: Examples
) -> None:
    for _, seen, ended, record in rows:
        _require(_latest(_lengthened(record)) <= seen <= ended and math.isfinite(seen))
    features, random, scratch = new_features(), Random(examples.added), Rows()
    for key, seen, ended, record in rows:
        scratch.set_record(0, _lengthened(record))
        log_size = math.log(_FIRST_RECORD.unpack(record)[8] + 1e-6)
        describe(scratch, 0, log_size, seen, history.turnover, history.clients.usual_novelty, features)
        examples.add(key, features, 0, seen, ended)
    for _ in range(2 * len(rows)):
        examples.teach(curve, random.random(), history.clock, history.turnover)


def _lengthened(first_records: bytes) -> bytes:
    """In the present layout."""
    records = _unpacked(_FIRST_RECORD, first_records)
    _require(all(0 <= value < math.inf for record in records for value in record[1:]))
    return b"".join([RECORD.pack(*record[:8], record[6], 0, 0, 0) for record in records])


def _latest(records: bytes) -> float:
    last = saved_records.latest(records)
    _require(last >= 0)
    return last


def _unpacked(layout: struct.Struct, data: bytes) -> list[tuple[Any, ...]]:
    _require(len(data) % layout.size == 0)
    return list(layout.iter_unpack(data))


def _plain(part: msgspec.Struct) -> Any:
    return msgspec.to_builtins(part, builtin_types=(bytes,))


def _require(sound: bool) -> None:
    if not sound:
        raise ValueError(f"{_DAMAGED}: it holds impossible numbers")
