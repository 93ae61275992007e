"""Keep the objects most likely to be requested soon, for the room they take."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec

from policies.policy import Host, Item, Objective, Policy, Removal

_SAMPLE = 16
_HISTORY = 100_000


class _Record(msgspec.Struct, gc=False):
    last: int
    count: int = 0
    row: int = 0


class Hazard(Policy):
    """Evict the sampled object with the lowest hazard, given its request count and age."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._clock = 0
        self._items: list[Item] = []
        self._history: dict[int, _Record] = {}

    def on_hit(self, item: Item, now: float) -> None:
        record = item.state
        record.last = self._clock = self._clock + 1
        record.count += 1

    def on_miss(self, key: int, now: float) -> None:
        if len(self._history) >= _HISTORY:
            self._history.clear()
        record = self._history.setdefault(key, _Record(0))
        record.last = self._clock = self._clock + 1
        record.count += 1

    def on_insert(self, item: Item, now: float) -> None:
        item.state = self._history.pop(item.key, None) or _Record(self._clock)
        item.state.row = len(self._items)
        self._items.append(item)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        moved = self._items.pop()
        if moved is not item:
            self._items[item.state.row] = moved
            moved.state.row = item.state.row
        self._history[item.key] = item.state

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        return self._worst_first()

    def _worst_first(self) -> Iterator[Item]:
        for _ in range(4):
            yield min(self.host.random.choices(self._items, k=_SAMPLE), key=self._value)
        yield from self._items

    def _value(self, item: Item) -> float:
        hazard: float = (item.state.count + 0.1) / (self._clock - item.state.last + len(self._items))
        return hazard / max(1, item.size) if self.host.objective is Objective.REQUESTS else hazard

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        item = self.host.get(key)
        return {"value": self._value(item)} if item else {}
