"""Index, byte accounting and timers around one policy. The daemon and replay both run this class.

Invariant: `used` is the sum of the cached items' sizes, and never passes `capacity`, whatever the policy
answers. Methods return what they evicted; the caller deletes the content.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from random import Random
from typing import Any, NamedTuple

from edged_compiled import Int
from policies.policy import Action, Host, Item, Objective, Policy, Removal
from policies.shards import MASK
from policies.table import ItemTable
from policies.worth import DEFAULT_OBJECTIVE, Worth

_CAPACITY = Removal.CAPACITY

PolicyFactory = Callable[[Host], Policy]


class Due(NamedTuple):
    """What the timers asked for."""

    evicted: list[Item]
    fetch: list[int]


class Hooks:
    """Passes the most frequent calls on to a policy. A compiled one can take them in a subclass, in C."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def on_hit(self, item: Item, now: float) -> None:
        self.policy.on_hit(item, now)

    def on_miss(self, key: Int, now: float) -> None:
        self.policy.on_miss(key, now)

    def on_insert(self, item: Item, now: float) -> None:
        self.policy.on_insert(item, now)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        self.policy.on_remove(item, reason, now)

    def admit(self, item: Item, now: float) -> bool:
        return bool(self.policy.admit(item, now))

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        return self.policy.victims(newcomer, now)


class Cache:
    """The `Host` of one policy."""

    def __init__(
        self,
        capacity: int,
        policy: PolicyFactory,
        *,
        objective: str = DEFAULT_OBJECTIVE,
        random: Random | None = None,
        node: str = "node",
        salt: int = 0,
    ) -> None:
        self.capacity: Int = min(capacity, 2**62)
        self.used: Int = 0
        self.objective = Objective.BYTES if objective == "bytes" else Objective.REQUESTS
        self.prices: Worth = Worth(objective, self.capacity)
        self.client: Int = 0
        """The caller sets it before each request."""
        self.random = random or Random(0)
        self.node = node
        self.peers: tuple[str, ...] = ()
        self.reliability = 1.0
        self.outbox: list[Any] = []
        """Messages for the peers, which the caller takes."""
        self.plan_due = math.inf
        self.wake_at = math.inf
        """Before this time, there is no timer to fire, plan to make or message to send."""
        self.items: ItemTable = ItemTable(salt)
        self._missed: Int = -1
        """The latest key that was requested and not cached. Its size comes with `offer`."""
        self._timers: dict[int, float] = {}
        self._heap: list[tuple[float, int]] = []
        self.hooks: Hooks | None = None
        """They are used only while their policy is `policy`, which a caller may wrap or replace."""
        self.policy = policy(self)
        self._holds_items: bool = self.policy.holds_items

    def __len__(self) -> int:
        return self.items.count

    def __iter__(self) -> Iterator[Item]:
        listed: Item
        for shard in range(MASK + 1):
            for listed in self.items.in_shard(shard):
                if (item := self.items.get(listed.key)) is not None:
                    yield item

    def get(self, key: Int) -> Item | None:
        return self.items.get(key)

    def request(self, key: Int, now: float) -> Item | None:
        """Tell the policy of a request. The item, if cached, may be served while `now < fresh_until`."""
        item: Item | None = self.items.get(key)
        if item is None:
            self._missed = key
            self._hooks().on_miss(key, now)
        else:
            if self.prices.balanced:
                self.prices.requested(item)
            self._hooks().on_hit(item, now)
        return item

    def overhear(self, item: Item, now: float) -> bool:
        """Tell the policy of a broadcast. If this returns true, `offer` the body with `admitted` set."""
        self.policy.on_overheard(item, now)
        if self.items.get(item.key) is not None:
            return True
        return item.size <= self.capacity and self.policy.admit(item, now)

    def offer(self, item: Item, now: float, admitted: bool = False) -> list[Item] | None:
        """Store an object if the policy agrees. Returns the other items evicted, or None if refused.

        A cached copy of the same size is renewed in place; one of another size is removed first.
        """
        if self.prices.by_time:
            self.prices.fetched(item.fetch_seconds)
        elif self.prices.balanced and item.key == self._missed:
            self._missed = -1
            self.prices.requested(item)
        size: Int = item.size
        held: Item | None = self.items.get(item.key)
        if held is not None:
            elapsed = max(0.0, item.fetched_at - held.fetched_at)
            self.policy.on_version(item.key, item.version != held.version, elapsed, now)
            if held.size == item.size:
                self._renew(held, item, now)
                return []
            self._drop(held, Removal.REPLACED, now)
        if size > self.capacity or not (admitted or self._hooks().admit(item, now)):
            return None
        evicted = self._make_room(item, now) if self.used + size > self.capacity else []
        if evicted is not None:
            self.items.put(item)
            self.used += size
            item.fresh_until = item.expires
            self._hooks().on_insert(item, now)
        return evicted

    def remove(self, key: Int, reason: Removal, now: float) -> Item | None:
        item = self.get(key)
        if item is not None:
            self._drop(item, reason, now)
        return item

    def set_peers(self, peers: tuple[str, ...], now: float) -> None:
        self.peers = tuple(sorted(peers))
        self.policy.on_peers(now)

    def advance(self, now: float, most: float = math.inf) -> Due:
        """Fire up to `most` due timers. The caller then empties `outbox` and calls `take_plan`."""
        due = Due([], [])
        while self._heap and self._heap[0][0] <= now and most > 0:
            most -= 1
            when, key = heapq.heappop(self._heap)
            if self._timers.get(key) != when:
                continue
            del self._timers[key]
            action = self.policy.on_timer(key, now)
            item = self.get(key)
            if action is Action.EVICT and item is not None:
                self._drop(item, Removal.TIMER, now)
                due.evicted.append(item)
            elif action is (Action.PREFETCH if item is None else Action.REFRESH):
                due.fetch.append(key)
        self.wake_at = min(self.plan_due, self._heap[0][0] if self._heap else math.inf)
        return due

    def take_plan(self, now: float) -> bool:
        """Whether the policy wants a plan now. A true answer uses up its request."""
        if now < self.plan_due:
            return False
        self.plan_due = math.inf
        return True

    # The rest of `Host`.

    def worth(self, item: Item) -> float:
        return self.prices.of(item)

    def set_timer(self, key: int, when: float) -> None:
        self._timers[key] = when
        if len(self._heap) > 2 * len(self._timers) + 64:
            self._heap = [(time, timed) for timed, time in self._timers.items()]
            heapq.heapify(self._heap)
        else:
            heapq.heappush(self._heap, (when, key))
        if when < self.wake_at:
            self.wake_at = when

    def cancel_timer(self, key: int) -> None:
        self._timers.pop(key, None)

    def serve_until(self, item: Item, when: float) -> None:
        item.shortened = item.shortened or when < item.fresh_until
        item.fresh_until = min(when, item.limit)

    def plan_at(self, when: float) -> None:
        self.plan_due = when
        if when < self.wake_at:
            self.wake_at = when

    def send(self, message: Any) -> None:
        if self.peers:
            self.outbox.append(message)
            self.wake_at = -math.inf

    def _hooks(self) -> Hooks:
        hooks: Hooks | None = self.hooks
        if hooks is None or hooks.policy is not self.policy:
            self.hooks = hooks = Hooks(self.policy)
        return hooks

    def _make_room(self, newcomer: Item, now: float) -> list[Item] | None:
        needed: Int = self.used + newcomer.size - self.capacity
        chosen: dict[int, Item] | None = None
        victim: Item
        for victim in self._hooks().victims(newcomer, now):
            if self.items.get(victim.key) is not victim or (chosen is not None and victim.key in chosen):
                continue
            needed -= victim.size
            if needed <= 0:
                evicted = [victim] if chosen is None else [*chosen.values(), victim]
                break
            if chosen is None:
                chosen = {}
            chosen[victim.key] = victim
        else:
            return None
        for victim in evicted:
            self._drop(victim, _CAPACITY, now)
        return evicted

    def _renew(self, held: Item, copy: Item, now: float) -> None:
        if not self._holds_items:
            copy.state, copy.row = held.state, held.row
            copy.content_type, copy.fetch_seconds = (
                held.content_type,
                max(held.fetch_seconds, copy.fetch_seconds),
            )
            self.items.put(copy)
            held = copy
        held.fetched_at = copy.fetched_at
        held.fresh_until = held.expires = copy.expires
        held.limit = copy.limit
        held.revalidatable = copy.revalidatable
        held.version = copy.version
        held.value = copy.value
        held.fetch_seconds = max(held.fetch_seconds, copy.fetch_seconds)
        self.policy.on_renew(held, now)

    def _drop(self, item: Item, reason: Removal, now: float) -> None:
        self.items.pop(item.key)
        self.used -= item.size
        if self._timers:
            self._timers.pop(item.key, None)
        self._hooks().on_remove(item, reason, now)
