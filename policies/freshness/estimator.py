"""How often an object is requested, and how often it changes.

Two fetches show only whether the object changed in between, not how many times: interval-censored data, as
in Cho and Garcia-Molina, "Estimating Frequency of Change". Their estimator needs every interval. Here the
belief about λ is a gamma distribution, refitted to the exact posterior's mean and variance at each fetch.
"""

import math

import msgspec

_REQUESTS_KEPT = 128
_REQUESTS_PER_REVIEW = 24
_SURGE = 2.5
"""Recent requests at this many times the estimated rate make the earlier ones irrelevant."""
_QUIET_SHAPE = 0.5
"""The shape of the belief about an object that was never seen to change."""
_MOST_SHAPE = 64.0
_FETCHES_KEPT = 512
_SURPRISE_LIMIT = 14.0
"""A run of changes less likely than e to the minus this means that the update rate has changed."""


class ObjectStats(msgspec.Struct, gc=False, eq=False):
    """What is known of one object, cached or not."""

    since: float
    requests: float = 0.0
    """In the whole mesh, from `since` on."""

    seen_at: float | None = None
    version: int = 0
    shape: float = 0.0
    """0 until a change is seen."""
    exposure: float = 0.0
    """The gamma distribution's rate parameter: a time."""
    compared: float = 0.0
    unchanged: float = 0.0
    """Of the recent fetches that were `compared` with the one before, how many found no change."""
    surprise: float = 0.0
    reviewed_at: float = -math.inf
    reviewed_requests: float = 0.0

    # The cache's bookkeeping.
    slot: int = 0
    hits: int = 0
    """Since the copy was renewed."""
    plan: int = 0
    update_rate: float = 0.0
    """The estimate behind the copy's deadline."""
    awaited: bool = False
    """A request found the copy stale, so its next renewal is this node's own fetch."""

    def request_rate(self, now: float, least_span: float) -> float:
        """R."""
        return self.requests / max(now - self.since, least_span)

    def forget_requests(self, now: float, least_span: float, lag: float) -> None:
        """Let the estimate follow the traffic. A request is counted up to `lag` after it was made."""
        recent = self.requests - self.reviewed_requests
        if recent < _REQUESTS_PER_REVIEW or now - self.reviewed_at <= lag:
            return
        span, recent_span = now - self.since, now - self.reviewed_at + lag
        if recent * span > _SURGE * self.requests * recent_span:
            self.requests, self.since = recent, now - recent_span
        elif self.requests > _REQUESTS_KEPT and span > least_span:
            kept = max(_REQUESTS_KEPT / self.requests, least_span / span)
            self.requests, self.since = self.requests * kept, now - span * kept
        self.reviewed_at, self.reviewed_requests = now, self.requests

    def needs_probe(self) -> bool:
        """Whether to fetch early. Only a fetch that finds no change bounds λ from above."""
        return self.shape > 0 and self.unchanged < 1.5 + math.sqrt(self.compared) / 6

    def note_unchanged(self, elapsed: float) -> None:
        self.exposure += elapsed
        self.unchanged += 1
        self.surprise = 0.0

    def note_changed(self, elapsed: float, typical_rate: float) -> None:
        if self.shape == 0:
            self.shape, self.exposure = 1.0, self.exposure + 1 / typical_rate
        elif self.surprise > _SURPRISE_LIMIT:
            self.shape, self.exposure = 1.0, elapsed
            self.compared = self.unchanged = self.surprise = 0.0
        shape, exposure = self.shape, self.exposure
        # The posterior is ∝ gamma(λ)·(1 − e^(−λt)). Its k-th moment has the factor 1 − (b/(b + t))^(a + k).
        log_ratio = -max(math.log1p(elapsed / exposure), 1e-12)
        chance, first, second = (-math.expm1((shape + k) * log_ratio) for k in range(3))
        mean = shape / exposure * first / chance
        shape = 1 / ((1 + 1 / shape) * second * chance / (first * first) - 1)
        # Changes alone would narrow the belief around the prior's upper tail, which no data supports.
        self.shape = min(shape, 1.5 + 4 * self.unchanged, _MOST_SHAPE)
        self.exposure = max(self.shape / mean, 1e-9)
        self.surprise -= math.log(chance)


class Changes:
    """Learns update rates, and from all objects together the prior for those with little evidence."""

    def __init__(self) -> None:
        self.typical_rate = 0.0
        """A running mean of λ over the objects that change. 0 until one does."""
        self.samples = 0.0
        self.objects = 1.0
        self.changing = 0.5
        """Of the `objects` lately fetched twice, how many were seen to change."""

    def update_rate(self, record: ObjectStats, guess: float) -> float:
        """λ. `guess` stands for the typical rate until a change has been seen."""
        if record.shape:
            own = record.shape / record.exposure
            # Until a fetch finds no change, a low estimate may be only the prior of an earlier day.
            return own if record.unchanged >= 1 else max(own, self.typical_rate)
        prior = (self.typical_rate or guess) * min(1.0, self.changing / self.objects)
        return _QUIET_SHAPE * prior / (record.exposure * prior + _QUIET_SHAPE)

    def observe(self, record: ObjectStats, version: int, fetched_at: float) -> None:
        """Take in a fetch, by any node. Repeats and late arrivals are ignored."""
        before = record.seen_at
        if before is not None and fetched_at <= before:
            return
        changed = version != record.version
        record.seen_at, record.version = fetched_at, version
        if before is None:
            return
        elapsed = max(fetched_at - before, 1e-6)
        self._count(record, changed)
        if record.shape:
            record.exposure = record.shape / self.update_rate(record, guess=0)
        if changed:
            self.typical_rate = self.typical_rate or 1 / elapsed
            record.note_changed(elapsed, self.typical_rate)
            if record.unchanged >= 1:
                self.samples = min(self.samples + 1, 32)
                self.typical_rate += (record.shape / record.exposure - self.typical_rate) / self.samples
        else:
            record.note_unchanged(elapsed)
        record.compared += 1
        if record.compared > _FETCHES_KEPT:
            record.compared *= 0.875
            record.unchanged *= 0.875

    def _count(self, record: ObjectStats, changed: bool) -> None:
        self.objects += record.exposure == 0
        self.changing += changed and record.shape == 0
        if self.objects > 65536:
            self.objects /= 2
            self.changing = max(self.changing / 2, 0.5)
