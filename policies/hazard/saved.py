"""What was learned, as parts of plain data. Numbers are packed in the machine's own byte order."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from policies.hazard.appraiser import Appraiser
from policies.hazard.curve import Curve
from policies.hazard.examples import ROW, Examples
from policies.hazard.history import EvictedHistory
from policies.hazard.record import COLUMNS
from policies.policy import Host

VERSION = 1
_ROWS_PER_PART = 1024
_KEY = np.dtype("i8")
_Count = Annotated[float, msgspec.Meta(ge=0, le=2**53)]


class _SavedModel(msgspec.Struct, tag="model"):
    clock: _Count
    turnover: _Count
    steps: _Count
    state: bytes
    pace: tuple[_Count, _Count, _Count] | None = None
    """How fast requests came. Earlier releases did not save it."""


class _SavedExamples(msgspec.Struct, tag="examples"):
    rows: bytes


class _SavedRecords(msgspec.Struct, tag="records"):
    keys: bytes
    records: bytes


def parts(
    host: Host, history: EvictedHistory, curve: Curve, examples: Examples, appraiser: Appraiser
) -> Iterator[Any]:
    yield _plain(
        _SavedModel(
            history.clock, history.turnover, curve.steps, curve.state.tobytes(), appraiser.save_pace()
        )
    )
    rows = examples.oldest_first()
    for start in range(0, len(rows), _ROWS_PER_PART):
        yield _plain(_SavedExamples(rows[start : start + _ROWS_PER_PART].tobytes()))
    pairs = chain(history.records.items(), ((item.key, item.state) for item in host))
    while some := dict(islice(pairs, _ROWS_PER_PART)):
        yield _plain(_SavedRecords(np.array(list(some), _KEY).tobytes(), b"".join(some.values())))


def restore(
    part: Any, version: int, history: EvictedHistory, curve: Curve, examples: Examples, appraiser: Appraiser
) -> None:
    """Raises ValueError for a part that cannot be used, and then changes nothing."""
    if version != VERSION:
        raise ValueError(f"the saved state of hazard has version {version}, not {VERSION}")
    try:
        saved = msgspec.convert(part, _SavedModel | _SavedExamples | _SavedRecords)
    except msgspec.ValidationError as error:
        raise ValueError(f"the saved state of hazard is damaged: {error}") from error
    if isinstance(saved, _SavedModel):
        state = np.frombuffer(saved.state, np.float32).reshape(curve.state.shape)
        _require(np.isfinite(state).all() and (state[-1] >= 0).all())
        curve.state[:], curve.steps = state, int(saved.steps)
        history.clock = max(history.clock, saved.clock)
        history.rescale(saved.turnover)
        if saved.pace:
            appraiser.restore_pace(*saved.pace)
    elif isinstance(saved, _SavedExamples):
        rows = np.frombuffer(saved.rows, ROW)
        _check(rows["record"])
        seen_at = rows["seen_at"]
        _require(((rows["record"]["updated_at"] <= seen_at) & (seen_at <= rows["requested_at"])).all())
        for row in rows:
            examples.add(int(row["key"]), row["seen_at"], row["requested_at"], row["record"].tobytes())
    else:
        keys, records = np.frombuffer(saved.keys, _KEY), np.frombuffer(saved.records, COLUMNS)
        _check(records)
        _require(len(keys) == len(records))
        # Requests were served between the parts, so a record can be later than the saved clock.
        history.clock = float(records["updated_at"].max(initial=history.clock))
        # This passes the history's limit until the stored objects come back and take their records.
        for key, record in zip(keys.tolist(), records.view(f"V{COLUMNS.itemsize}").tolist(), strict=True):
            history.records[key] = record


def _plain(part: msgspec.Struct) -> Any:
    return msgspec.to_builtins(part, builtin_types=(bytes,))


def _check(records: NDArray[np.void]) -> None:
    values = records["values"]
    _require(np.isfinite(records["updated_at"]).all() and (np.isfinite(values) & (values >= 0)).all())


def _require(sound: bool | np.bool_) -> None:
    if not sound:
        raise ValueError("the saved state of hazard is damaged: it holds impossible numbers")
