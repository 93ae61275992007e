"""The policies of "Optimal Edge Caching for Individualized Demand Dynamics" (Quan, Eryilmaz, Shroff, 2024).

`base.Overhearing` says where they depart from the paper.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from policies.overhearing import model, planning
from policies.overhearing.base import Overhearing
from policies.overhearing.history import KeyStats


class OverhearTime(Overhearing):
    """π^T (§III): broadcasts come at their own rates, as from a base station."""

    @staticmethod
    def solve(snapshot: Sequence[Any]) -> Iterable[Any]:
        return planning.solve(
            snapshot, lambda sample: model.time_driven(sample.items, sample.broadcast_rate, sample.capacity)
        )

    def _early_worth(self, record: KeyStats, early: float) -> float:
        return model.early_worth(record.request_rate, record.broadcast_rate, early)

    def _deaf_period(self, record: KeyStats, price: float) -> float:
        early = model.head_start(record.request_rate, record.broadcast_rate, price)
        return max(0.0, record.off_period - early)


class OverhearEvent(Overhearing):
    """π^E (§IV): broadcasts are the misses of peers whose users are like this node's."""

    @staticmethod
    def solve(snapshot: Sequence[Any]) -> Iterable[Any]:
        return planning.solve(
            snapshot, lambda sample: model.event_driven(sample.items, sample.catch_rate, sample.capacity)
        )

    def _early_worth(self, record: KeyStats, early: float) -> float:
        missed = 1 - record.catch_rate
        return missed / (early + missed / record.request_rate)

    def _deaf_period(self, record: KeyStats, price: float) -> float:
        return 0.0 if self._early_worth(record, record.off_period) >= price else record.off_period


class OverhearHetero(OverhearEvent):
    """π^E-O (§V-B): each node overhears what its own users want most, whatever its peers' users want.

    The paper never keeps an item. This does, where the item earns its space and broadcasts come in time
    for under half of its requests.
    """

    trusts_peers = False

    @staticmethod
    def solve(snapshot: Sequence[Any]) -> Iterable[Any]:
        return planning.solve(snapshot, lambda sample: model.upper_bound(sample.items, sample.capacity))

    def _deaf_period(self, record: KeyStats, price: float) -> float:
        return super()._deaf_period(record, price) if record.catch_rate < 0.5 else record.off_period
