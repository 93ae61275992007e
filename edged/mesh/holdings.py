"""Which peer holds what: a bitmap for each peer, indexed by the low bits of the key.

It is a hint. A wrong bit costs one round trip, after which it is cleared, or one fetch from the origin.
"""

from collections.abc import Callable, Iterator
from itertools import islice

from edged.mesh import wire
from edged.mesh.link import Link
from edged.mesh.members import Members, Peer

SLOTS = 1 << 24
_SWEEP_HEARTBEATS = 300
_SEND_GAP = 0.01


class Holdings:
    """Announces the keys that this node holds, and remembers those that peers announce."""

    def __init__(self, link: Link, members: Members, held_keys: Callable[[], Iterator[int]]) -> None:
        self._enabled = link.settings.peer_fetch and not link.settings.send_only
        self._link = link
        self._members = members
        self._held_keys = held_keys
        self._batch = min((link.max_payload - 16) // 5, 512)
        self._changes: dict[int, bool] = {}
        self._sweep: Iterator[int] | None = None
        self._next_sweep = float("inf")
        self._sent = float("-inf")

    @property
    def busy(self) -> bool:
        return bool(self._changes) or self._sweep is not None

    def change(self, key: int, held: bool) -> None:
        if self._enabled:
            self._changes[key % SLOTS] = held
            if len(self._changes) >= self._batch:
                self._flush()

    def repeat_all(self) -> None:
        if self._enabled:
            self._next_sweep = float("-inf")

    def _flush(self) -> None:
        changes, self._changes = self._changes.items(), {}
        added = [slot for slot, held in changes if held]
        self._link.send_control(wire.HoldingsUpdate(added, [slot for slot, held in changes if not held]))

    def tick(self, now: float) -> None:
        if now - self._sent < _SEND_GAP:
            return
        self._sent = now
        if self._changes:
            self._flush()
        if self._sweep is None and now >= self._next_sweep:
            self._next_sweep = now + _SWEEP_HEARTBEATS * self._link.settings.heartbeat
            self._sweep = self._held_keys()
        if self._sweep is not None:
            if slots := [key % SLOTS for key in islice(self._sweep, self._batch)]:
                self._link.send_control(wire.HoldingsUpdate(slots, []))
            else:
                self._sweep = None

    def on_message(self, peer: Peer, message: wire.HoldingsUpdate) -> None:
        if not self._enabled:
            return
        bits = peer.holdings = peer.holdings or bytearray(SLOTS // 8)
        for key in message.added:
            bits[key % SLOTS >> 3] |= 1 << (key & 7)
        for key in message.removed:
            bits[key % SLOTS >> 3] &= ~(1 << (key & 7))

    def holders(self, key: int, now: float) -> list[Peer]:
        byte, bit = key % SLOTS >> 3, 1 << (key & 7)
        recently = now - max(3 * self._link.settings.heartbeat, 1.0)
        return [
            peer
            for peer in self._members.peers.values()
            if peer.holdings
            and peer.holdings[byte] & bit
            and peer.avoid_until <= now
            and peer.heard > recently
        ]
