"""Keeps a policy's exceptions away from requests and from the cache's accounting."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from edged import failures
from policies import Action, Item, Policy, Removal

_T = TypeVar("_T")

_BOOKKEEPING = frozenset({"on_insert", "on_renew", "on_remove", "on_peers", "on_timer", "victims"})
"""A policy that fails in one of these no longer knows what is cached, or has lost a timer."""
_OTHERS = (
    *("on_hit", "on_miss", "on_overheard", "on_version", "on_message"),
    *("admit", "load_share", "explain", "summary", "save", "restore"),
)


class PolicyGuard(Policy):
    """Stands between the cache and its policy. A hook that raises is reported, and gets a default answer.

    Planning, saving and restoring pass straight through: their callers must know that they failed.
    """

    def __init__(self, policy: Policy, on_damage: Callable[[], None]) -> None:
        super().__init__(policy.host)
        self.policy = policy
        self.damaged = False
        """The policy should be replaced by a new one."""
        self.replaced = False
        """The policy now only sees its objects leave, so its failures do no harm."""
        self._on_damage = on_damage
        for name in ("prefetches", "state_version", "metrics"):
            setattr(self, name, getattr(policy, name))
        for hook in (*sorted(_BOOKKEEPING), *_OTHERS):
            failures.declare(f"policy.{hook}")

    # The hooks that every hit or miss pays for are spelled out.

    def on_hit(self, item: Item, now: float) -> None:
        try:
            self.policy.on_hit(item, now)
        except Exception as error:
            self.failed("on_hit", error)

    def on_miss(self, key: int, now: float) -> None:
        try:
            self.policy.on_miss(key, now)
        except Exception as error:
            self.failed("on_miss", error)

    def on_overheard(self, item: Item, now: float) -> None:
        self._call("on_overheard", None, item, now)

    def on_version(self, key: int, changed: bool, elapsed: float, now: float) -> None:
        self._call("on_version", None, key, changed, elapsed, now)

    def on_insert(self, item: Item, now: float) -> None:
        try:
            self.policy.on_insert(item, now)
        except Exception as error:
            self.failed("on_insert", error)

    def on_renew(self, item: Item, now: float) -> None:
        self._call("on_renew", None, item, now)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        try:
            self.policy.on_remove(item, reason, now)
        except Exception as error:
            self.failed("on_remove", error)

    def on_peers(self, now: float) -> None:
        self._call("on_peers", None, now)

    def on_message(self, peer: str, message: Any, now: float) -> None:
        self._call("on_message", None, peer, message, now)

    def admit(self, item: Item, now: float) -> bool:
        try:
            return self.policy.admit(item, now)
        except Exception as error:
            self.failed("admit", error)
            return True

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        try:
            return _Victims(self, iter(self.policy.victims(newcomer, now)))
        except Exception as error:
            self.failed("victims", error)
            return iter(())

    def on_timer(self, key: int, now: float) -> Action | None:
        return self._call("on_timer", None, key, now)

    def load_share(self) -> float | None:
        return self._call("load_share", None)

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        return self._call("explain", {}, key, now)

    def summary(self) -> Mapping[str, float]:
        return self._call("summary", {})

    def snapshot(self, now: float) -> Iterable[Any]:
        return self.policy.snapshot(now)

    def adopt(self, part: Any, now: float) -> None:
        self.policy.adopt(part, now)

    def save(self) -> Iterable[Any]:
        return self.policy.save()

    def restore(self, part: Any, version: int, now: float) -> None:
        self.policy.restore(part, version, now)

    def _call(self, hook: str, default: _T, *arguments: object) -> _T:
        try:
            answer: _T = getattr(self.policy, hook)(*arguments)
        except Exception as error:
            self.failed(hook, error)
            return default
        return answer

    def failed(self, hook: str, error: Exception) -> None:
        if self.replaced:
            return
        failures.report(f"policy.{hook}", error, "the cache goes on without that call")
        if hook in _BOOKKEEPING:
            self.damaged = True
            self._on_damage()


class _Victims:
    """A policy's victims, which end where it raises."""

    def __init__(self, guard: PolicyGuard, victims: Iterator[Item]) -> None:
        self._guard = guard
        self._victims = victims

    def __iter__(self) -> Iterator[Item]:
        return self

    def __next__(self) -> Item:
        try:
            return next(self._victims)
        except StopIteration:
            raise
        except Exception as error:
            self._guard.failed("victims", error)
            raise StopIteration from None


def unguarded(policy: Policy) -> Policy:
    return policy.policy if isinstance(policy, PolicyGuard) else policy
