"""What the planner knows of each object: a table sorted by key, which travels and is saved as bytes."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from policies.hybrid.placement import Floats

SPANS = np.array([0.125, 0.5, 2, 8, 64])
"""The mean life of a request in each of an object's fading counts, in epochs."""
ROW = np.dtype(
    [
        ("key", "<i8"),
        ("size", "<i8"),  # 0 until a copy is seen
        ("counts", "<f4", len(SPANS)),
        ("age", "<f4"),  # epochs since its first request
        ("idle", "<f4"),  # epochs since its last
        ("predicted", "<f4"),  # requests in the next epoch
        ("corrected", "<f4"),  # the same by the network, trusted or not
        ("probability", "<f4"),  # c_f
    ]
)
FEATURES = len(SPANS) + 3
_PART_ROWS = 8192

Rows = NDArray[np.void]
Keys = NDArray[np.int64]


def unpack(parts: Sequence[bytes]) -> Rows:
    return np.frombuffer(bytearray().join(parts), ROW)


def pack(rows: Rows) -> Iterator[bytes]:
    for start in range(0, len(rows), _PART_ROWS):
        yield rows[start : start + _PART_ROWS].tobytes()


def checked(part: bytes, after: Sequence[bytes]) -> bytes:
    """Raises ValueError unless a saved part can follow these."""
    rows = np.frombuffer(part, ROW)
    previous = np.frombuffer(after[-1], ROW)["key"][-1] if after else -1
    numbers = np.column_stack([rows[name] for name in ROW.names or ()])
    if not (len(rows) and (np.diff(rows["key"], prepend=previous) > 0).all()):
        raise ValueError("the saved history is out of order")
    if not (np.isfinite(numbers).all() and numbers.min() >= 0):
        raise ValueError("a saved count is negative or not finite")
    return part


def locate(rows: Rows, keys: Keys) -> tuple[Keys, NDArray[np.bool_]]:
    """Where each key is or belongs, and whether it is there."""
    index = np.searchsorted(rows["key"], keys)
    found = index < len(rows)
    found[found] = rows["key"][index[found]] == keys[found]
    return index, found


def look_up(parts: Sequence[bytes], key: int) -> np.void | None:
    for part in parts:
        rows = np.frombuffer(part, ROW)
        if key <= rows["key"][-1]:
            index, found = locate(rows, np.array([key]))
            return rows[int(index[0])] if found[0] else None
    return None


def features(rows: Rows) -> Floats:
    columns = [rows["counts"] + 0.05, rows["age"] + 0.05, rows["idle"] + 0.05, rows["size"] + 1.0]
    logarithms: Floats = np.log(np.column_stack(columns))
    return logarithms


def extended(rows: Rows, requests: Keys) -> Rows:
    """The table with an empty row for each requested key that it lacks."""
    keys = np.unique(requests)
    index, found = locate(rows, keys)
    fresh = np.zeros(len(keys) - int(found.sum()), ROW)
    fresh["key"] = keys[~found]
    fresh["idle"] = np.inf
    # Plain bytes are copied several times faster than structured rows.
    plain = f"V{ROW.itemsize}"
    return np.insert(rows.view(plain), index[~found], fresh.view(plain)).view(ROW)


def record(rows: Rows, index: Keys, epochs: float) -> Floats:
    """Let `epochs` pass, in which these rows were requested in turn. Returns how much each count gained."""
    ago = np.linspace(epochs, 0, len(index), endpoint=False)
    weights = np.exp(-ago / SPANS[:, None])
    counts = rows["counts"] * np.exp(-epochs / SPANS)
    for span, weight in enumerate(weights):
        counts[:, span] += np.bincount(index, weight, len(rows))
    rows["counts"] = np.where(counts < 1e-9, 0, counts)
    rows["age"] += np.where(np.isfinite(rows["idle"]), epochs, 0)
    rows["idle"] += epochs
    np.maximum.at(rows["age"], index, ago.astype(np.float32))
    np.minimum.at(rows["idle"], index, ago.astype(np.float32))
    gained: Floats = weights.sum(axis=1)
    return gained


def trimmed(rows: Rows, most: int) -> Rows:
    """Forget the least requested objects, other than those being placed."""
    if len(rows) <= most:
        return rows
    worth = rows["counts"][:, -2:].sum(axis=1) + 1e9 * rows["probability"]
    return rows.take(np.sort(np.argpartition(-worth, most)[:most]))
