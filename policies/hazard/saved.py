"""What was learned, as parts of plain data. Numbers are packed in the machine's own byte order.

Version 1 had shorter records and another network. Its records and examples carry over, and the curve learns
from those examples as they are read.
"""

import math
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from random import Random
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from policies.cache import Cache
from policies.hazard import examples as table
from policies.hazard.appraiser import Appraiser
from policies.hazard.curve import BY_TYPE, MOST_TYPES, SQUARE, Curve
from policies.hazard.examples import Examples
from policies.hazard.history import EvictedHistory
from policies.hazard.record import FEATURES, describe, new_features
from policies.worth import Worth

VERSION = 2
_ROWS_PER_PART = 1024
_LARGEST = 1e6
"""No weight or feature comes near it."""
_RECORD = np.dtype([("updated_at", "f8"), ("values", "f4", 11)])
_FIRST_RECORD = np.dtype([("updated_at", "f8"), ("values", "f4", 9)])
_FIRST_EXAMPLE = np.dtype(
    [("key", "i8"), ("seen_at", "f8"), ("requested_at", "f8"), ("record", _FIRST_RECORD)]
)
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
    prices: tuple[_Count, _Bytes, Annotated[float, msgspec.Meta(ge=0, le=_LARGEST)]] | None = None


class _SavedExamples(msgspec.Struct, tag="examples"):
    rows: bytes
    keys: bytes = b""


class _SavedRecords(msgspec.Struct, tag="records"):
    keys: bytes
    records: bytes


def parts(
    host: Cache, history: EvictedHistory, curve: Curve, examples: Examples, appraiser: Appraiser
) -> Iterator[Any]:
    pace = appraiser.seconds, appraiser.requests, appraiser.turnover_seconds
    state, types, novelty = curve.state.tobytes(), list(appraiser.types), history.clients.usual_novelty
    prices = host.prices.save()
    yield _plain(
        _SavedModel(history.clock, history.turnover, curve.steps, state, pace, types, novelty, prices)
    )
    oldest_first = np.arange(examples.added - len(examples.keys), examples.added) % table.MOST
    rows = np.frombuffer(examples.rows).reshape(-1, table.WIDTH)[oldest_first]
    keys = np.array(examples.keys, np.int64)[oldest_first]
    for start in range(0, len(rows), _ROWS_PER_PART):
        part = slice(start, start + _ROWS_PER_PART)
        yield _plain(_SavedExamples(rows[part].tobytes(), keys[part].tobytes()))
    pairs = chain(history.records.items(), ((item.key, item.state.record) for item in host))
    while some := dict(islice(pairs, _ROWS_PER_PART)):
        yield _plain(_SavedRecords(array("q", some).tobytes(), b"".join(some.values())))


def restore(
    part: Any,
    version: int,
    history: EvictedHistory,
    curve: Curve,
    examples: Examples,
    appraiser: Appraiser,
    prices: Worth,
) -> None:
    """Raises ValueError for a part that cannot be used, and then changes nothing."""
    if version not in (1, VERSION):
        raise ValueError(f"the saved state of hazard has version {version}, not {VERSION}")
    try:
        saved = msgspec.convert(part, _SavedModel | _SavedExamples | _SavedRecords)
    except msgspec.ValidationError as error:
        raise ValueError(f"the saved state of hazard is damaged: {error}") from error
    if isinstance(saved, _SavedModel):
        _restore_model(saved, version, history, curve, appraiser)
        if saved.prices and saved.prices[0]:
            prices.restore(*saved.prices)
    elif isinstance(saved, _SavedRecords):
        keys = np.frombuffer(saved.keys, np.int64)
        records = _checked(np.frombuffer(saved.records, _FIRST_RECORD if version == 1 else _RECORD))
        _require(len(keys) == len(records))
        # Requests were served between the parts, so a record can be later than the saved clock.
        history.clock = float(records["updated_at"].max(initial=history.clock))
        # This passes the history's limit until the stored objects come back and take their records.
        for key, record in zip(keys.tolist(), _packed(records), strict=True):
            history.records[key] = record
    elif version == 1:
        _learn_from_first_examples(np.frombuffer(saved.rows, _FIRST_EXAMPLE), history, curve, examples)
    else:
        keys, rows = np.frombuffer(saved.keys, np.int64), np.frombuffer(saved.rows).reshape(-1, table.WIDTH)
        types, seen_at, ends = rows[:, [table.CONTENT_TYPE, table.SEEN_AT, table.REQUESTED_AT]].T
        _require(len(keys) == len(rows) and (abs(rows[:, :FEATURES]) < _LARGEST).all())
        _require(((types >= 0) & (types < MOST_TYPES) & (abs(seen_at) <= 2**53) & (seen_at <= ends)).all())
        for key, row in zip(keys.tolist(), rows.tolist(), strict=True):
            content_type = int(row[table.CONTENT_TYPE])
            examples.add(key, array("d", row), content_type, row[table.SEEN_AT], row[table.REQUESTED_AT])


def _restore_model(
    saved: _SavedModel, version: int, history: EvictedHistory, curve: Curve, appraiser: Appraiser
) -> None:
    if version == 1:
        _require(len(saved.state) == _FIRST_STATE_BYTES)
    else:
        state = np.frombuffer(saved.state)
        _require(len(state) == len(curve.state) and (abs(state) < _LARGEST**2).all())
        _require((state[SQUARE:BY_TYPE] >= 0).all())
        curve.state, curve.steps = array("d", saved.state), int(saved.steps)
        appraiser.types = {name: number for number, name in enumerate(saved.types)}
    history.clock = max(history.clock, saved.clock)
    history.clients.usual_novelty = saved.novelty
    history.rescale(saved.turnover, saved.turnover)
    if saved.pace:
        appraiser.seconds, appraiser.requests = saved.pace[:2]
        appraiser.turnover_seconds = max(1e-9, saved.pace[2])


def _learn_from_first_examples(
    rows: NDArray[np.void], history: EvictedHistory, curve: Curve, examples: Examples
) -> None:
    records, seen_at = _checked(rows["record"]), rows["seen_at"]
    _require(((records["updated_at"] <= seen_at) & (seen_at <= rows["requested_at"]) & (seen_at >= 0)).all())
    _require(np.isfinite(seen_at).all())
    features, random = new_features(), Random(examples.added)
    sizes = rows["record"]["values"][:, 7].tolist()
    for (key, seen, ended, _), record, size in zip(rows.tolist(), _packed(records), sizes, strict=True):
        describe(
            record, math.log(size + 1e-6), seen, history.turnover, history.clients.usual_novelty, features
        )
        examples.add(key, features, 0, seen, ended)
    for _ in range(2 * len(rows)):
        examples.teach(curve, random.random(), history.clock, history.turnover)


def _checked(records: NDArray[np.void]) -> NDArray[np.void]:
    """In the present layout."""
    values = records["values"]
    _require((abs(records["updated_at"]) <= 2**53).all() and np.isfinite(values).all())
    if records.dtype == _RECORD:
        _require((values[:, :-1] >= 0).all() and (abs(values[:, -1]) <= 1).all())
        return records
    _require((values >= 0).all())
    longer = np.zeros(len(records), _RECORD)
    longer["updated_at"], longer["values"][:, :8] = records["updated_at"], values[:, [0, 1, 2, 3, 4, 5, 6, 5]]
    return longer


def _packed(records: NDArray[np.void]) -> list[bytes]:
    packed: list[bytes] = records.view(f"V{_RECORD.itemsize}").tolist()
    return packed


def _plain(part: msgspec.Struct) -> Any:
    return msgspec.to_builtins(part, builtin_types=(bytes,))


def _require(sound: bool | np.bool_) -> None:
    if not sound:
        raise ValueError("the saved state of hazard is damaged: it holds impossible numbers")
