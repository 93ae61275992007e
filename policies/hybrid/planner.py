"""One round of planning: from the history and the latest requests to a new history and a placement.

A snapshot and a plan are both sequences of (kind, content).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import msgspec
import numpy as np

from policies.hybrid import history, placement, split
from policies.hybrid.forecast import Forecast
from policies.hybrid.history import Keys, Rows

_PART_KEYS = 200
_EPOCHS_AT_ONCE = 8
"""A longer backlog of requests is cut into this many longer epochs."""
_WORTH_PREFETCHING = 0.7
"""Predicted requests per epoch that make one more likely than not. A rarer object waits for a request."""
_SPLIT_MEMORY = 0.95
_PLACED_BONUS = 1.1
"""An object already placed counts this much more, so that noise does not cause origin traffic."""


class Kind(StrEnum):
    SETUP = "setup"
    REQUESTS = "requests"
    SIZES = "sizes"
    PLACED = "placed"
    ROWS = "rows"
    FORECAST = "forecast"
    OUTLINE = "outline"
    DROP = "drop"
    PLACE = "place"
    PREFETCH = "prefetch"


class Setup(NamedTuple):
    capacity: int
    objects: int
    """How many are cached now."""
    by_bytes: bool
    epoch: int
    reactive_fraction: float | None
    rank: int
    nodes: int
    reach: float


class Outline(NamedTuple):
    """A plan's figures. It comes first, and `FORECAST` comes last."""

    reactive_fraction: float = 1.0
    prediction_error: float = 0.0
    moving_average_error: float = 0.0
    network_in_use: bool = False


def outline(forecast: Forecast, fixed_fraction: float | None) -> Outline:
    """η is the predicted share of requests for new content (§III-D), unless another has done better."""
    fraction = fixed_fraction
    if fraction is None:
        fraction = split.checked(forecast.new_share(), forecast.split_hits)
    counts, scored = forecast.counts, max(forecast.counts.scored, 1)
    return Outline(fraction, counts.error / scored, counts.average_error / scored, counts.trusted)


def solve(snapshot: Sequence[tuple[Kind, Any]]) -> Iterator[tuple[Kind, Any]]:
    given = defaultdict(list)
    for kind, content in snapshot:
        given[kind].append(content)
    setup: Setup = given[Kind.SETUP][0]
    requests, sizes, placed = (
        np.frombuffer(b"".join(given[kind]), np.int64) for kind in (Kind.REQUESTS, Kind.SIZES, Kind.PLACED)
    )
    if not len(requests):
        return
    saved = given[Kind.FORECAST]
    forecast = Forecast.decode(saved[0]) if saved else Forecast()
    rows = history.unpack(given[Kind.ROWS] if saved else [])
    epochs = np.array_split(requests, min(max(1, len(requests) // setup.epoch), _EPOCHS_AT_ONCE))
    for number, epoch in enumerate(epochs, 1):
        rows = history.extended(rows, epoch)
        index, found = history.locate(rows, sizes[::2])
        rows["size"][index[found]] = sizes[1::2][found]
        index = np.searchsorted(rows["key"], epoch)
        if forecast.epochs:
            hits = split.hits_by_fraction(rows, index, setup.epoch, setup.capacity, setup.by_bytes)
            forecast.split_hits = (_SPLIT_MEMORY * np.array(forecast.split_hits) + hits).tolist()
        forecast.observe(rows, index, setup.epoch)
        if number == len(epochs):
            forecast.train()
        forecast.predict(rows, setup.epoch)

    figures = outline(forecast, setup.reactive_fraction)
    yield Kind.OUTLINE, figures
    chosen = rows.take(_choose(rows, placed, (1 - figures.reactive_fraction) * setup.capacity, setup))
    yield from _in_parts(Kind.DROP, np.setdiff1d(placed, chosen["key"]))
    yield from _in_parts(Kind.PLACE, chosen["key"][::-1])
    yield from _in_parts(Kind.PREFETCH, chosen["key"][chosen["predicted"] >= _WORTH_PREFETCHING])
    objects = max(setup.objects, len(chosen))
    for part in history.pack(history.trimmed(rows, objects + min(max(8 * objects, 4096), 1_000_000))):
        yield Kind.ROWS, part
    yield Kind.FORECAST, msgspec.msgpack.encode(forecast)


def _choose(rows: Rows, placed: Keys, budget: float, setup: Setup) -> Keys:
    """This node's rows, best first. Writes the caching probabilities into the table."""
    sizes = np.maximum(rows["size"], 1).astype(np.float64)
    density = split.density(rows, setup.by_bytes)
    index, found = history.locate(rows, placed)
    density[index[found]] *= _PLACED_BONUS
    rows["probability"] = placement.caching_probabilities(density, sizes, budget, setup.reach)
    probabilities = rows["probability"].astype(np.float64)
    drawn = np.flatnonzero(placement.draw(rows["key"], probabilities, setup.rank, setup.nodes))
    # A draw fits on average only.
    drawn = drawn[placement.most_popular(density[drawn], sizes[drawn], budget) > 0]
    return drawn[np.argsort(-density[drawn], kind="stable")]


def _in_parts(kind: Kind, keys: Keys) -> Iterator[tuple[Kind, list[int]]]:
    for start in range(0, len(keys), _PART_KEYS):
        yield kind, keys[start : start + _PART_KEYS].tolist()
