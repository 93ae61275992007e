"""The hooks between a cache and its policy.

Times are seconds: since the Unix epoch in the daemon, the trace's own in replay. They never go back.
Keys are integers in [0, 2**63), and name the same object on every node and after a restart.
Hooks run on the serving thread, so each must be O(1) amortised; anything heavier belongs in `solve`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from random import Random
from typing import Any, ClassVar, Protocol

from policies.item import Item as Item
from policies.item import Source as Source


class Objective(StrEnum):
    """Whether a policy that does not ask `Host.worth` should count requests, or bytes."""

    REQUESTS = "requests"
    BYTES = "bytes"


class Removal(StrEnum):
    """Why an object left the cache."""

    CAPACITY = "capacity"
    TIMER = "timer"
    REPLACED = "replaced"
    PURGED = "purged"
    EXPIRED = "expired"
    LOST = "lost"


class Action(StrEnum):
    """What a policy wants done with a key when its timer fires."""

    EVICT = "evict"
    PREFETCH = "prefetch"
    REFRESH = "refresh"


class Host(Protocol):
    """What a policy may know of its cache, and ask of it."""

    capacity: int
    used: int
    objective: Objective
    random: Random
    node: str
    peers: tuple[str, ...]
    """The other live nodes of the mesh, sorted."""
    reliability: float
    """The estimated chance that a peer's broadcast arrives here."""
    client: int
    """A keyed hash of who made the latest request, or 0 if that is not known. It changes at a restart."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Item]:
        """The cached items. The cache may change between steps."""

    def get(self, key: int) -> Item | None: ...

    def worth(self, item: Item) -> float:
        """What one hit on the item is worth under the operator's objective. Only ratios have meaning."""

    def set_timer(self, key: int, when: float) -> None:
        """Call `on_timer` at `when`. A key has one timer, cancelled when the key leaves the cache.

        Negative keys name no object, so a policy can use them for its own periodic work.
        """

    def cancel_timer(self, key: int) -> None: ...

    def serve_until(self, item: Item, when: float) -> None:
        """Choose when a cached item next needs the origin. `item.limit` caps the choice."""

    def plan_at(self, when: float) -> None:
        """Run `snapshot`, `solve` and `adopt` once, at `when` or as soon as the planner is free."""

    def send(self, message: Any) -> None:
        """Send plain data, at most 256 KiB as MessagePack, to every peer's `on_message`. It may be lost."""


class Policy:
    """Decides what to admit, evict, overhear and refresh. Only `victims` has no default.

    Keyword arguments of a subclass's constructor are its options (`--option KEY=VALUE`), converted and
    checked by their annotations.
    """

    prefetches: ClassVar[bool] = False
    """Whether the host must remember how to fetch keys that are not cached."""
    plans_with_peers: ClassVar[bool] = False
    """Whether `host.peers` should list only the nodes that run this policy."""
    holds_items: ClassVar[bool] = True
    """If not, a newer copy may take a cached item's place, with its `state` and `row`, which saves memory."""
    state_version: ClassVar[int] = 1
    """Stored beside what `save` yields, and handed back to `restore`."""
    metrics: ClassVar[Mapping[str, str]] = {}
    """Help text for each name in `summary`. A name that ends in `_total` is a counter."""

    def __init__(self, host: Host) -> None:
        self.host = host

    # What a policy is told.

    def on_hit(self, item: Item, now: float) -> None:
        """A cached object was requested. If it is stale, a fetch and `on_version` follow."""

    def on_miss(self, key: int, now: float) -> None:
        """A storable object that is not cached was requested. `admit` usually follows."""

    def on_overheard(self, item: Item, now: float) -> None:
        """Another node announced a fetch, of an object that may or may not be cached here."""

    def on_version(self, key: int, changed: bool, elapsed: float, now: float) -> None:
        """A cached object was fetched again, here or by a peer, `elapsed` after the cached copy."""

    def on_insert(self, item: Item, now: float) -> None:
        """The item entered the cache."""

    def on_renew(self, item: Item, now: float) -> None:
        """A cached item took a newer copy's times and version. A copy of another size replaces it instead."""

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        """The item left the cache."""

    def on_peers(self, now: float) -> None:
        """`host.peers` changed."""

    def on_message(self, peer: str, message: Any, now: float) -> None:
        """A peer with the same policy called `host.send`. Tuples arrive as lists."""

    # What a policy is asked.

    def admit(self, item: Item, now: float) -> bool:
        """Whether to store an object that is not cached. An overheard body is collected only on a yes."""
        return True

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        """Yield cached items, worst first, when the newcomer does not fit.

        The cache draws until there is room, skipping repeats, and only then removes them. To refuse the
        newcomer, end early: nothing is evicted.
        """
        raise NotImplementedError

    def on_timer(self, key: int, now: float) -> Action | None:
        """The key's timer fired."""
        return None

    def load_share(self) -> float | None:
        """The fraction of the fleet's requests that this node should get, if the policy splits load."""
        return None

    # Planning. Work comes in parts, and the daemon serves requests between them: keep each near 1 ms.

    def snapshot(self, now: float) -> Iterable[Any]:
        """Yield the picklable input of `solve`. Other hooks may run between parts."""
        return ()

    @staticmethod
    def solve(snapshot: Sequence[Any]) -> Iterable[Any]:
        """A pure function from a snapshot to the parts of a plan. The daemon runs it in a child process."""
        return ()

    def adopt(self, part: Any, now: float) -> None:
        """Take in the next part of a plan."""

    # Restarts and reporting.

    def save(self) -> Iterable[Any]:
        """Yield what was learned, as parts of plain data (numbers, text, bytes, lists, dicts)."""
        return ()

    def restore(self, part: Any, version: int, now: float) -> None:
        """Take back the next saved part. Stored objects follow, with the source `RESTORED`."""

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        """The estimates and decisions for one key, for people to read."""
        return {}

    def summary(self) -> Mapping[str, float]:
        """Current values for the names in `metrics`, exported as `edged_policy_<name>`."""
        return {}
