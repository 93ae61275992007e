"""Keep the objects most likely to be requested soon, for the room they take.

Lemma 3 of Quan, Eryilmaz and Shroff (2024) ranks objects by their chance of a request right now. This
policy learns that chance, the hazard, and assumes no traffic model. It learns in small steps paced by
misses, so it needs no planner, and a hit only updates one record.
"""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, cast

from policies.cache import Cache
from policies.hazard import saved
from policies.hazard.decisions import Decisions
from policies.policy import Host, Item, Policy, Removal


class Hazard(Policy):
    """Learns each object's chance of a request, and keeps those worth most for their room."""

    holds_items = False
    state_version = saved.VERSION
    metrics: ClassVar[Mapping[str, str]] = {
        "history_keys": "Keys that are remembered but not cached.",
        "learning_steps_total": "Updates of the hazard curve, counted across restarts.",
        "refused_total": "Objects turned down as worth less than what they would displace.",
    }

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        cache = cast(Cache, host)
        self._decisions = Decisions(self, cache)
        if type(self) is Hazard:  # A subclass may have hooks of its own.
            cache.hooks = self._decisions

    def on_hit(self, item: Item, now: float) -> None:
        decisions: Decisions = self._decisions  # Typed, so that the call is made in C.
        decisions.on_hit(item, now)

    def on_miss(self, key: int, now: float) -> None:
        decisions: Decisions = self._decisions
        decisions.on_miss(key, now)

    def on_overheard(self, item: Item, now: float) -> None:
        self._decisions.on_overheard(item)

    def on_insert(self, item: Item, now: float) -> None:
        decisions: Decisions = self._decisions
        decisions.on_insert(item, now)

    def on_renew(self, item: Item, now: float) -> None:
        self._decisions.on_renew(item, now)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        decisions: Decisions = self._decisions
        decisions.on_remove(item, reason, now)

    def admit(self, item: Item, now: float) -> bool:
        decisions: Decisions = self._decisions
        return decisions.admit(item, now)

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        decisions: Decisions = self._decisions
        return decisions.victims(newcomer, now)

    def save(self) -> Iterable[Any]:
        return self._decisions.save()

    def restore(self, part: Any, version: int, now: float) -> None:
        self._decisions.restore(part, version)

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        return self._decisions.explain(key, now)

    def summary(self) -> Mapping[str, float]:
        return self._decisions.summary()
