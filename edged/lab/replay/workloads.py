"""Seeded traces for the papers' traffic models.

Rates are per second, and objects have size 1 until `with_sizes`. In a fixed catalogue, key 0 is the most
popular. A key may go unrequested. `seed` is an integer, or a numpy generator to draw from.
"""

from __future__ import annotations

import dataclasses
from array import array
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edged.lab.replay.trace import Trace

Seed = int | np.random.Generator


def popularity(items: int, skew: float) -> NDArray[np.float64]:
    """Zipf's law: the chance of each rank, proportional to rank ** -skew."""
    weights = np.arange(1, items + 1, dtype=np.float64) ** -skew
    return np.asarray(weights / weights.sum())


def from_columns(times: ArrayLike, keys: ArrayLike, items: int, clients: ArrayLike = 0) -> Trace:
    """A trace of requests given in any order, for `items` objects of size 1."""
    order = np.argsort(times, kind="stable")
    return Trace(
        times=_column("d", np.asarray(times)[order]),
        keys=_column("I", np.asarray(keys)[order]),
        clients=_column("I", np.broadcast_to(clients, order.shape)[order]),
        sizes=array("q", [1]) * items,
    )


def zipf(
    requests: int, items: int, skew: float = 0.8, *, rate: float = 1.0, clients: int = 1, seed: Seed = 0
) -> Trace:
    """The independent reference model: Poisson arrivals, each for an item drawn by Zipf's law."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.exponential(1 / rate, requests))
    keys = random.choice(items, requests, p=popularity(items, skew))
    return from_columns(times, keys, items, random.integers(clients, size=requests))


def shot_noise(
    requests: int,
    items: int,
    skew: float = 0.8,
    *,
    lifespan: float,
    decay: bool = False,
    rate: float = 1.0,
    clients: int = 1,
    seed: Seed = 0,
) -> Trace:
    """The shot noise model: items are born at random, are requested for `lifespan` (T), and die.

    `items` are alive at a time, on average (λT). Their volumes are Pareto with shape 1/skew, so that their
    ranking follows Zipf's law. An item's request rate is flat, or with `decay` falls exponentially, with
    the same lifespan 1/∫Λ². The trace lasts requests/rate and starts in the steady state.
    """
    random = np.random.default_rng(seed)
    duration = requests / rate
    lead_in = 5 * lifespan if decay else lifespan
    born = max(1, int(random.poisson(items * (duration + lead_in) / lifespan)))
    births = np.sort(random.uniform(-lead_in, duration, born))
    births[0] = min(births[0], 0.0)
    volumes = (1 - random.random(born)) ** -skew
    starts = np.maximum(births, 0.0)
    if decay:
        scale = lifespan / 2
        reach = -np.expm1((starts - duration) / scale)
        weights = volumes * np.exp((births - starts) / scale) * reach
    else:
        reach = np.minimum(births + lifespan, duration) - starts
        weights = volumes * reach
    keys = random.choice(born, requests, p=weights / weights.sum())
    offsets = random.random(requests) * reach[keys]
    times = starts[keys] + (-scale * np.log1p(-offsets) if decay else offsets)
    return from_columns(times, keys, born, random.integers(clients, size=requests))


def mixture(
    requests: int,
    items: int,
    skew: float = 0.8,
    *,
    lifespan: float,
    new_share: float = 0.5,
    new_items: int | None = None,
    new_skew: float | None = None,
    rate: float = 1.0,
    clients: int = 1,
    seed: Seed = 0,
) -> Trace:
    """Shot noise for `new_share` (w^S) of the requests, and Zipf for the rest.

    Keys below `items` are the fixed catalogue. `new_items` and `new_skew` default to the catalogue's.
    """
    random = np.random.default_rng(seed)
    new = round(requests * new_share)
    parts = []
    if new < requests:
        share = 1 - new / requests
        parts.append(zipf(requests - new, items, skew, rate=rate * share, clients=clients, seed=random))
    else:
        parts.append(Trace(sizes=array("q", [1]) * items))
    if new:
        parts.append(
            shot_noise(
                new,
                items if new_items is None else new_items,
                skew if new_skew is None else new_skew,
                lifespan=lifespan,
                rate=rate * new / requests,
                clients=clients,
                seed=random,
            )
        )
    return from_columns(
        np.concatenate([part.times for part in parts]),
        np.concatenate([np.asarray(part.keys) + n * items for n, part in enumerate(parts)]),
        sum(len(part.sizes) for part in parts),
        np.concatenate([part.clients for part in parts]),
    )


def on_off(
    duration: float,
    items: int = 1000,
    skew: float = 0.8,
    *,
    clients: int = 1,
    request_rates: ArrayLike | None = None,
    off_periods: ArrayLike | None = None,
    seed: Seed = 0,
) -> Trace:
    """Users who, after requesting an item, ignore it for its off period (s) and then want it at rate β.

    `request_rates` and `off_periods` have one value per item, or one row per client. By default they are the
    overhearing paper's: β follows Zipf's law and sums to 1, and s = 1/β. Users start in the steady state.
    """
    random = np.random.default_rng(seed)
    given = popularity(items, skew) if request_rates is None else np.asarray(request_rates, dtype=float)
    items = given.shape[-1]
    with np.errstate(divide="ignore"):
        waits = 1 / np.broadcast_to(given, (clients, items)).ravel()
    offs = waits if off_periods is None else np.broadcast_to(off_periods, (clients, items)).ravel()
    pairs = np.flatnonzero(np.isfinite(waits))
    # In the steady state, a user is at a uniform point of the off period with chance s/(s + 1/β).
    phase = random.random(len(pairs)) * (offs[pairs] + waits[pairs])
    next_at = np.maximum(offs[pairs] - phase, 0) + random.exponential(waits[pairs])
    times, requesters = [np.empty(0)], [pairs[:0]]
    while (alive := next_at < duration).any():
        pairs, next_at = pairs[alive], next_at[alive]
        # The last few pairs are the busiest, so they advance by many requests at once.
        gaps = random.exponential(waits[pairs], (1 + 4096 // len(pairs), len(pairs))) + offs[pairs]
        later = next_at + np.cumsum(gaps, axis=0)
        block, next_at = np.vstack([next_at, later[:-1]]), later[-1]
        times.append(block[block < duration])
        requesters.append(np.broadcast_to(pairs, block.shape)[block < duration])
    users, keys = np.divmod(np.concatenate(requesters), items)
    return from_columns(np.concatenate(times), keys, items, users)


def updating(
    requests: int,
    items: int,
    skew: float = 0.8,
    *,
    update_rate: ArrayLike,
    rate: float = 1.0,
    clients: int = 1,
    seed: Seed = 0,
) -> Trace:
    """Zipf requests for content that changes at `update_rate` (λ): one for all items, or one each."""
    random = np.random.default_rng(seed)
    trace = zipf(requests, items, skew, rate=rate, clients=clients, seed=random)
    return with_updates(trace, update_rate, seed=random)


def with_updates(trace: Trace, update_rate: ArrayLike, *, seed: Seed = 0) -> Trace:
    """The same requests, for objects that change as Poisson processes from the first request on."""
    order = np.argsort(trace.keys, kind="stable")
    keys, times = np.asarray(trace.keys)[order], np.asarray(trace.times)[order]
    first = np.diff(keys.astype(np.int64), prepend=-1) != 0
    gaps = np.where(first, times - min(trace.times, default=0.0), np.diff(times, prepend=0.0))
    changes = np.random.default_rng(seed).poisson(gaps * np.broadcast_to(update_rate, len(trace.sizes))[keys])
    totals = np.cumsum(changes)
    versions = np.empty_like(totals)
    versions[order] = totals - np.maximum.accumulate(np.where(first, totals - changes, 0))
    return dataclasses.replace(trace, versions=_column("q", versions))


def with_sizes(trace: Trace, median: int, spread: float = 0.0, *, seed: Seed = 0) -> Trace:
    """The same requests, for objects of log-normal sizes. `spread` is the deviation of the logarithm."""
    sizes = median * np.random.default_rng(seed).lognormal(0.0, spread, len(trace.sizes))
    return dataclasses.replace(trace, sizes=_column("q", np.clip(np.rint(sizes), 1, 2**50)))


def _column(code: str, values: NDArray[Any]) -> array[Any]:
    return array(code, values.astype(code).tobytes())
