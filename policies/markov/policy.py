"""`markov`: replacement as a Markov chain that converges to target caching probabilities.

The paper is given the popularity φ and the targets p*, and lists every state. Here φ is estimated, p* is
given or is popularity sharpened by an exponent, and no state is listed (see `swap`). The paper's limits ω
hold replacements down: a limit that is the same in both directions leaves the targets as they are.
"""

from collections.abc import Iterator, Mapping
from math import log
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np

from policies.markov.popularity import Calibration, Popularity
from policies.markov.swap import swap_chances, target_probability
from policies.markov.targets import Target, Targets
from policies.policy import Host, Item, Objective, Policy, Removal, Source

_HIGHEST_PRICE = 1.0
"""A swap that is expected to win this many hits is made, whatever the budget."""
_RARELY = 0.005
"""ω for a swap that is not worth its price. It is above 0 so that every state stays reachable."""
_FULL_CONTESTS = 16
_EXPLAIN_SAMPLE = 512
_WATCHED_PER_ROUND = 1024
"""Contests at most, which bounds the memory of the calibration."""
_LEAST_RESERVE = 300
"""The unused evictions at which the price reaches 0, in a small cache."""


class Markov(Policy):
    """On a miss, swap the newcomer for one of a few random cached objects, or keep things as they are."""

    state_version = 2
    """Version 1 is the same without the calibration."""
    metrics: ClassVar[Mapping[str, str]] = {
        "swaps_total": "Times that a newcomer replaced cached objects.",
        "swaps_declined_total": "Times that a full cache kept what it had.",
        "swap_price": "Expected hits that a swap must win, to keep evictions within the budget.",
    }

    def __init__(
        self,
        host: Host,
        sharpness: Annotated[float, msgspec.Meta(ge=0, le=100)] = 12,
        candidates: Annotated[int, msgspec.Meta(ge=1, le=256)] = 16,
        eviction_budget: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.23,
        targets: str | list[Target] | None = None,
    ) -> None:
        """The host puts a file's `targets` in place of its name."""
        super().__init__(host)
        if isinstance(targets, str):
            raise ValueError(f"the file of targets, {targets}, has not been read")
        self._targets = Targets(targets) if targets else None
        self._sharpness = sharpness
        self._candidates = candidates
        self._budget = 1 if targets else eviction_budget
        self._by_bytes = host.objective is Objective.BYTES
        self._popularity = Popularity()
        self._calibration = Calibration(self._popularity)
        self._expected = self._calibration.expected
        self._credit = 0.0
        """Evictions that the budget allows and that have not been made."""
        self._price = 0.0
        self._contests = self._swaps = 0

    def on_hit(self, item: Item, now: float) -> None:
        self._popularity.count(item.state)
        if self._targets:
            self._targets.count(item.key)

    def on_miss(self, key: int, now: float) -> None:
        self._popularity.count(self._popularity.slot(key))
        if self._targets:
            self._targets.count(key)

    def admit(self, item: Item, now: float) -> bool:
        # The chain moves on this node's requests only, so what is overheard may just fill free space.
        return item.source is not Source.OVERHEARD or self.host.used + item.size <= self.host.capacity

    def on_insert(self, item: Item, now: float) -> None:
        item.state = self._slot(item)
        self._popularity.enter(item.state)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        self._popularity.leave(item.state)

    def victims(self, newcomer: Item, now: float) -> list[Item]:
        self._contests += 1
        self._set_price()
        slot, cached, random = self._slot(newcomer), self._popularity.cached, self.host.random.random
        if random() * len(cached) < _WATCHED_PER_ROUND:
            self._calibration.watch(slot)
            self._calibration.watch(cached[int(random() * len(cached))])
        leaving = self._contest(slot, self.host.used + newcomer.size - self.host.capacity)
        self._credit -= len(leaving)
        self._swaps += bool(leaving)
        return [item for each in leaving if (item := self.host.get(self._popularity.keys[each]))]

    def log_pressure(self, slot: int) -> float:
        """log(φ/w), where w = φ (φ/size)^sharpness. Size drops out when the objective is bytes."""
        if self._targets:
            return self._targets.log_pressure(self._popularity.keys[slot])
        size = 1 if self._by_bytes else self._popularity.sizes[slot]
        return self._sharpness * log(size / self._expected(slot))

    def save(self) -> Iterator[Any]:
        yield from self._popularity.save()
        yield self._calibration.save()

    def restore(self, part: Any, version: int, now: float) -> None:
        if version in (1, 2):
            (self._calibration if isinstance(part, dict) else self._popularity).restore(part)

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        table = self._popularity
        slot = table.find(key)
        if slot is None:
            return {}
        facts = {"request_probability": min(self._expected(slot) / table.horizon_requests, 1.0)}
        if self._targets:
            return facts | {"target_probability": self._targets.probability(key)}
        stride = len(table.keys) // _EXPLAIN_SAMPLE + 1
        sample = [each for each in range(0, len(table.keys), stride) if table.sizes[each]]
        if sample and table.sizes[slot]:
            own, *others = (log(self._expected(each)) - self.log_pressure(each) for each in (slot, *sample))
            sizes = np.array([table.sizes[each] * stride for each in sample])
            facts["target_probability"] = target_probability(own, np.array(others), sizes, self.host.capacity)
        return facts

    def summary(self) -> Mapping[str, float]:
        return {
            "swaps_total": self._swaps,
            "swaps_declined_total": self._contests - self._swaps,
            "swap_price": self._price,
        }

    def _slot(self, item: Item) -> int:
        slot = self._popularity.slot(item.key)
        self._popularity.sizes[slot] = max(item.size, 1)
        return slot

    def _set_price(self) -> None:
        """The price falls as unused credit builds up. A budget of 1 is no limit."""
        if self._budget < 1:
            reserve = max(len(self._popularity.cached) / 4, _LEAST_RESERVE)
            self._credit = min(max(self._credit, 0) + self._budget, reserve)
            self._price = _HIGHEST_PRICE * (1 - self._credit / reserve) ** 3

    def _contest(self, newcomer: int, needed: float) -> list[int]:
        """The slots that make way for the newcomer, or none."""
        table = self._popularity
        size, won = table.sizes[newcomer], self._expected(newcomer)
        leaving = []
        freed = lost = 0.0
        for victim in self._beaten(self.log_pressure(newcomer)):
            leaving.append(victim)
            freed += table.sizes[victim]
            lost += self._expected(victim) * (table.sizes[victim] / size if self._by_bytes else 1)
            # Space freed beyond the newcomer's size will hold something else, and is no loss.
            gain = won - lost * min(1, size / freed)
            evictions = min(len(leaving), max(1, freed / size)) if self._by_bytes else len(leaving)
            if abs(gain) < self._price * evictions and self.host.random.random() >= _RARELY:
                break
            if freed >= needed:
                return leaving
        return []

    def _beaten(self, newcomer: float) -> Iterator[int]:
        """The slots that a newcomer of this pressure wins against in turn, until it loses."""
        cached, random = self._popularity.cached, self.host.random.random
        beaten: set[int] = set()
        pressures: dict[int, float] = {}
        while len(beaten) < min(len(cached), _FULL_CONTESTS):
            for _ in range(2 if pressures else self._candidates):
                slot = cached[int(random() * len(cached))]
                if slot not in beaten and slot not in pressures:
                    pressures[slot] = self.log_pressure(slot)
            if pressures:
                victim = _pick(pressures, newcomer, random())
                if victim is None:
                    return
                del pressures[victim]
                beaten.add(victim)
                yield victim
        # A very large newcomer takes whatever is weaker from here on, for as long as that is easy to find.
        start, wins = int(random() * len(cached)), len(beaten)
        for probes in range(len(cached)):
            slot = cached[start - probes]
            if slot not in beaten and self.log_pressure(slot) > newcomer:
                wins += 1
                yield slot
            elif probes > 4 * wins:
                return


def _pick(pressures: dict[int, float], newcomer: float, draw: float) -> int | None:
    for slot, chance in zip(pressures, swap_chances(newcomer, list(pressures.values())), strict=True):
        draw -= chance
        if draw < 0:
            return slot
    return None
