"""`hybrid` (P-Hybrid, §IV-C), and its baselines `proactive` (MLP) and `e-hybrid` (§V-C).

Departures from the paper: an epoch is a number of requests that follows the cache's turnover; the
observation window is a set of fading counts; objects have sizes; and the LRU part may use whatever
space the placed objects have not filled.
"""

from array import array
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar

import msgspec

from policies.hybrid import history, planner
from policies.hybrid.epochs import Epochs, EventLog
from policies.hybrid.forecast import Forecast, Fraction
from policies.hybrid.planner import Kind, Outline, Setup
from policies.hybrid.prefetch import TICK, Hours, PrefetchQueue
from policies.policy import Action, Host, Item, Objective, Policy, Removal, Source
from policies.recency import Recency
from policies.shards import MASK, Sharded

Epoch = Annotated[int, msgspec.Meta(ge=16, le=4_000_000)]
Rate = Annotated[float, msgspec.Meta(ge=0, le=1e6)]

_PINNED = 0
"""An item's `state` in the proactive part. In the reactive part it is the item's slot in the order."""
_PAGE = 16_384


class Hybrid(Policy):
    """A share η of the cache is LRU. The rest holds what is predicted to be popular in the next epoch."""

    prefetches = plans_with_peers = True
    metrics: ClassVar[Mapping[str, str]] = {
        "reactive_fraction": "Share of the capacity that the plan leaves to LRU.",
        "prediction_error": "Poisson deviance per request of the network's counts, on held-out epochs.",
        "moving_average_error": "The same error for a moving average. The lower of the two is used.",
        "prefetches_used_total": "Prefetched objects that were then requested.",
        "prefetches_wasted_total": "Prefetched objects that were refused, or left before any request.",
    }

    def __init__(
        self,
        host: Host,
        epoch: Epoch | None = None,
        prefetch_rate: Rate = 50,
        off_peak: Hours | None = None,
        reactive_fraction: Fraction | None = None,
    ) -> None:
        super().__init__(host)
        self._fixed_fraction = reactive_fraction
        self._prefetcher = PrefetchQueue(host, prefetch_rate, off_peak)
        self._order = Recency()
        self._placed: Sharded[bool] = Sharded()
        self._pinned_bytes = 0
        self._unused: Sharded[bool] = Sharded()
        """Prefetched objects that await their first request."""
        self._used = self._wasted = 0
        self._requests, self._sizes = EventLog(1), EventLog(2)
        self._page = self._requests.page
        self._epochs = Epochs(host, epoch)
        self._page_limit = min(self._epochs.left, _PAGE)
        self._outline = Outline()
        self._rows: list[bytes] = []
        self._forecast: bytes | None = None
        self._arriving: list[bytes] = []

    def on_hit(self, item: Item, now: float) -> None:
        if item.state:
            self._order.touch(item.state)
        if item.source is Source.PREFETCHED and self._unused.pop(item.key):
            self._used += 1
        self._page.append(item.key)
        if len(self._page) >= self._page_limit:
            self._turn_page(now)

    def on_miss(self, key: int, now: float) -> None:
        self._page.append(key)
        if (early := self._epochs.missed()) or len(self._page) >= self._page_limit:
            self._turn_page(now, early=early)

    def admit(self, item: Item, now: float) -> bool:
        if item.source is not Source.OVERHEARD:
            self._note_size(item)
        if self._is_placed(item.key):
            return True
        if item.source is Source.PREFETCHED:
            self._wasted += 1
            return False
        if item.source is Source.OVERHEARD:
            return self.host.used + item.size <= self.host.capacity
        return True

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        if newcomer.size <= self.host.capacity - self._pinned_bytes:
            yield from filter(None, map(self.host.get, self._order))
        elif newcomer.source is Source.PREFETCHED:
            self._wasted += 1
        elif self._epochs.refused(newcomer.key):
            self._turn_page(now, early=True)

    def on_insert(self, item: Item, now: float) -> None:
        item.state = self._order.push(item.key)
        if self._is_placed(item.key):
            self._hold(item)
        if item.source is Source.PREFETCHED:
            self._unused[item.key] = True
        elif item.source in (Source.OVERHEARD, Source.RESTORED):
            self._note_size(item)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        if item.state:
            self._order.remove(item.state)
        else:
            self._pinned_bytes -= item.size
        if item.source is Source.PREFETCHED and self._unused.pop(item.key):
            self._wasted += 1

    def on_timer(self, key: int, now: float) -> Action | None:
        if key == TICK:
            self._prefetcher.tick(now)
        return Action.PREFETCH if key != TICK and self._is_placed(key) else None

    def snapshot(self, now: float) -> Iterator[tuple[Kind, Any]]:
        host = self.host
        # The next epoch starts here, however late the planner is.
        self._epochs.begin()
        self._page_limit = min(self._epochs.left, _PAGE)
        requests, sizes = self._requests.offer(), self._sizes.offer()
        yield (
            Kind.SETUP,
            Setup(
                capacity=host.capacity,
                objects=len(host),
                by_bytes=host.objective is Objective.BYTES,
                epoch=self._epochs.length,
                reactive_fraction=self._fixed_fraction,
                rank=sum(peer < host.node for peer in host.peers),
                nodes=1 + len(host.peers),
                # A fetch from a peer is worth half a hit.
                reach=1 + len(host.peers) / 2,
            ),
        )
        yield from ((Kind.REQUESTS, page) for page in requests)
        yield from ((Kind.SIZES, page) for page in sizes)
        yield from self._learned()

    solve = staticmethod(planner.solve)

    def adopt(self, part: tuple[Kind, Any], now: float) -> None:
        kind, content = part
        match kind:
            case Kind.OUTLINE:
                self._outline, self._arriving = content, []
                self._prefetcher.clear()
            case Kind.DROP:
                self._drop(content)
            case Kind.PLACE:
                self._place(content)
            case Kind.PREFETCH:
                self._prefetcher.extend(content, now)
            case Kind.ROWS:
                self._arriving.append(content)
            case Kind.FORECAST:
                # The last part. Had the plan been cut short, the old history and journal would still agree.
                self._rows, self._forecast = self._arriving, content
                self._requests.settle()
                self._sizes.settle()

    def save(self) -> Iterator[Any]:
        requests, sizes = self._requests.pages(), self._sizes.pages()
        yield [Kind.SETUP.value, self._epochs.length]
        yield from ([kind.value, content] for kind, content in self._learned())
        yield from ([Kind.PREFETCH.value, keys] for keys in self._prefetcher.waiting())
        yield from ([Kind.REQUESTS.value, page] for page in requests)
        yield from ([Kind.SIZES.value, page] for page in sizes)

    def restore(self, part: Any, version: int, now: float) -> None:
        if version != self.state_version:
            return
        kind, content = msgspec.convert(part, tuple[Kind, int | bytes])
        if isinstance(content, int):
            self._epochs.resize(content)
        elif kind is Kind.ROWS:
            self._rows.append(history.checked(content, after=self._rows))
        elif kind is Kind.FORECAST:
            # Here the table is complete. The planner ignores a table that has no forecast.
            self._outline = planner.outline(Forecast.decode(content), self._fixed_fraction)
            self._forecast = content
        elif kind is Kind.PLACED:
            self._place(array("q", content))
        elif kind is Kind.PREFETCH:
            self._prefetcher.extend(array("q", content), now)
        elif kind is Kind.REQUESTS:
            self._requests.restore(content)
        elif kind is Kind.SIZES:
            self._sizes.restore(content)

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        item = self.host.get(key)
        facts: dict[str, float | int | str | bool] = {"placed": self._is_placed(key)}
        if item is not None:
            facts["part"] = "reactive" if item.state else "proactive"
        if (row := history.look_up(self._rows, key)) is not None:
            facts["predicted_requests"] = float(row["predicted"])
            facts["epoch_requests"] = self._epochs.length
            facts["predictor"] = "network" if self._outline.network_in_use else "moving average"
            facts["caching_probability"] = float(row["probability"])
        return facts

    def summary(self) -> Mapping[str, float]:
        return {
            "reactive_fraction": self._outline.reactive_fraction,
            "prediction_error": self._outline.prediction_error,
            "moving_average_error": self._outline.moving_average_error,
            "prefetches_used_total": self._used,
            "prefetches_wasted_total": self._wasted,
        }

    def _learned(self) -> Iterator[tuple[Kind, bytes]]:
        rows, forecast = self._rows, self._forecast
        yield from ((Kind.ROWS, part) for part in rows)
        if forecast is not None:
            yield Kind.FORECAST, forecast
        keys = array("q")
        for shard in self._placed.shards:
            keys.extend(shard)
            if len(keys) >= 2048:
                yield Kind.PLACED, keys.tobytes()
                del keys[:]
        yield Kind.PLACED, keys.tobytes()

    def _turn_page(self, now: float, *, early: bool = False) -> None:
        if self._epochs.passed(len(self._page), early=early):
            self.host.plan_at(now)
        self._requests.turn()
        self._page_limit = min(self._epochs.left, _PAGE)

    def _note_size(self, item: Item) -> None:
        self._sizes.page.extend((item.key, item.size))
        if len(self._sizes.page) >= 2 * _PAGE:
            self._sizes.turn()

    def _is_placed(self, key: int) -> bool:
        return key in self._placed.shards[key & MASK]

    def _place(self, keys: Iterable[int]) -> None:
        for key in keys:
            self._placed[key] = True
            item = self.host.get(key)
            if item is not None and item.state:
                self._hold(item)

    def _hold(self, item: Item) -> None:
        """Move a placed object out of LRU's reach, unless it has outgrown the plan."""
        if self._pinned_bytes + item.size <= (1 - self._outline.reactive_fraction) * self.host.capacity:
            self._order.remove(item.state)
            item.state = _PINNED
            self._pinned_bytes += item.size

    def _drop(self, keys: Iterable[int]) -> None:
        for key in keys:
            self._placed.pop(key)
            item = self.host.get(key)
            if item is not None and not item.state:
                item.state = self._order.push(key, oldest=True)
                self._pinned_bytes -= item.size


class Proactive(Hybrid):
    """The whole cache is placed each epoch, and nothing else is let in."""

    def __init__(
        self, host: Host, epoch: Epoch | None = None, prefetch_rate: Rate = 50, off_peak: Hours | None = None
    ) -> None:
        super().__init__(host, epoch, prefetch_rate, off_peak, reactive_fraction=0)

    def admit(self, item: Item, now: float) -> bool:
        fits = self.host.used + item.size <= self.host.capacity
        return super().admit(item, now) and (self._forecast is None or fits or self._is_placed(item.key))


class EHybrid(Hybrid):
    """The whole cache is placed each epoch, and LRU then has all of it."""

    def __init__(
        self, host: Host, epoch: Epoch | None = None, prefetch_rate: Rate = 50, off_peak: Hours | None = None
    ) -> None:
        super().__init__(host, epoch, prefetch_rate, off_peak, reactive_fraction=0)

    def summary(self) -> Mapping[str, float]:
        return {**super().summary(), "reactive_fraction": 1.0}

    def _hold(self, item: Item) -> None:
        self._order.touch(item.state)
