"""Puts parcels back together within a fixed budget, and asks their senders for what is missing.

A sender numbers its broadcasts, so a gap in the numbers reveals even one that was lost whole. Each number is
reassembled at most once. No body is kept until the policy has accepted the head.

Every node hears every repair, so a node that cannot keep up must ask for few. It asks for up to 512 parts,
and asks again only once its own request has come back from the group. Each time that is slow, it asks for a
quarter as many, down to 8.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from edged.mesh import wire
from edged.mesh.api import Discard
from edged.mesh.link import Echo, MeshLink
from edged.mesh.members import Peer
from edged.mesh.settings import LARGEST_OBJECT

MAX_ASSEMBLIES = 1024
MAX_BYTES = 32 << 20
_LONGEST_GAP = 256
_REPAIR_WAIT = 0.02
_MAX_TRIES = 16
_LONGEST_SILENCE = 3.0
_REQUESTS_PER_TICK = 32
_SMALLEST_ROUND, _ROUND_STEP, _LARGEST_ROUND = 8, 16, 512
"""In parts."""
_MEMORY = 500
"""Roughly how many broadcasts the reliability estimate spans."""

Accept = Callable[[Peer, int, wire.Head, int], bool]
"""Given the sender, the parcel's number, its head and the size of its body."""
Deliver = Callable[[Peer, int, wire.Head, bytes, float], None]
"""Given the sender, the number, the head, the body, and the seconds since the parcel was first noticed."""


@dataclass(slots=True)
class Assembly:
    began: float
    heard: float
    due: float
    shape: tuple[int, int, int] | None = None
    """The sizes of the head, the body and a full part."""
    needed: int = 1
    parts: dict[int, bytes] = field(default_factory=dict)
    head: wire.Head | None = None
    reserved: int = 0
    tries: int = 0
    overdue: bool = False
    """Set a tick before asking: after a stall here, the parts may be waiting in the socket."""


class Inbox:
    """Receives the parts of parcels, and delivers each parcel that becomes whole."""

    def __init__(self, link: MeshLink, accept: Accept, deliver: Deliver) -> None:
        self.assemblies: dict[tuple[Peer, int], Assembly] = {}
        self.reserved = 0
        self.reliability = 1.0
        self._samples = 1
        self._echo = Echo(link)
        self._round = _LARGEST_ROUND
        self._link = link
        self._accept = accept
        self._deliver = deliver

    def observe(self, heard: bool, count: int = 1) -> None:
        for _ in range(min(count, _MEMORY)):
            self._samples = min(self._samples + 1, _MEMORY)
            self.reliability += (heard - self.reliability) / self._samples

    def expect(self, peer: Peer, number: int, now: float) -> Assembly | None:
        if len(self.assemblies) >= MAX_ASSEMBLIES:
            return None
        assembly = self.assemblies[peer, number] = Assembly(now, now, now + _REPAIR_WAIT)
        return assembly

    def catch_up(self, peer: Peer, parcels: int, now: float) -> None:
        """The peer has begun this many broadcasts."""
        if parcels > peer.parcels:
            # Those that were missed must leave room for those that are arriving.
            room = max(0, min(_LONGEST_GAP, MAX_ASSEMBLIES * 3 // 4 - len(self.assemblies)))
            before = max(peer.parcels, parcels - room)
            for number in range(before + 1, parcels + 1):
                self.expect(peer, number, now)
            self._overflow(before - peer.parcels)
            peer.parcels = parcels

    def _overflow(self, lost: int) -> None:
        self._link.counters.objects_abandoned["overflow"] += lost
        self.observe(False, lost)

    def on_part(self, peer: Peer, plaintext: bytes, now: float) -> bool:
        """False if the part is malformed."""
        if len(plaintext) <= wire.PART_HEADER.size:
            return False
        _, number, head_size, body_size, stride, index = wire.PART_HEADER.unpack_from(plaintext)
        data, total = plaintext[wire.PART_HEADER.size :], head_size + body_size
        if (
            len(data) != min(stride, total - index * stride)
            or not 0 < head_size <= wire.MAX_HEAD
            or body_size > LARGEST_OBJECT
            or total > stride * wire.MAX_PARTS
        ):
            return False
        if peer.parcels < number < wire.TICKET:
            self.catch_up(peer, number - 1, now)
            peer.parcels = number
            if total <= stride:
                head = wire.decode_head(data[:head_size])
                if head and self._accept(peer, number, head, body_size):
                    self._deliver(peer, number, head, data[head_size:], 0.0)
                return head is not None
            if not self.expect(peer, number, now):
                self._overflow(1)
        assembly = self.assemblies.get((peer, number))
        if assembly is None:
            return True
        if assembly.shape is None:
            assembly.shape = head_size, body_size, stride
            if not self._reserve(peer, number, assembly, head_size, stride):
                return True
        elif assembly.shape != (head_size, body_size, stride):
            return False
        if index >= assembly.needed or index in assembly.parts:
            return True
        assembly.parts[index], assembly.heard = data, now
        assembly.due, assembly.tries, assembly.overdue = now + _REPAIR_WAIT, 0, False
        if len(assembly.parts) < assembly.needed:
            return True
        if assembly.head is None:
            head = wire.decode_head(self._join(assembly)[:head_size])
            self.cancel(peer, number)
            if head is None or not self._accept(peer, number, head, body_size):
                return head is not None
            assembly.head, assembly.reserved = head, 0
            self.assemblies[peer, number] = assembly
            if not self._reserve(peer, number, assembly, total, stride):
                return True
        if len(assembly.parts) == assembly.needed:
            self.cancel(peer, number)
            self._deliver(peer, number, assembly.head, self._join(assembly)[head_size:], now - assembly.began)
        return True

    @staticmethod
    def _join(assembly: Assembly) -> bytes:
        return b"".join(map(assembly.parts.__getitem__, range(assembly.needed)))

    def _reserve(self, peer: Peer, number: int, assembly: Assembly, size: int, stride: int) -> bool:
        assembly.needed = -(-size // stride)
        if self.reserved + assembly.needed * stride > MAX_BYTES:
            self._abandon(peer, number, "overflow")
            return False
        assembly.reserved = assembly.needed * stride
        self.reserved += assembly.reserved
        return True

    def cancel(self, peer: Peer, number: int) -> None:
        if assembly := self.assemblies.pop((peer, number), None):
            self.reserved -= assembly.reserved

    def _abandon(self, peer: Peer, number: int, reason: Discard) -> None:
        if number < wire.TICKET:
            self._link.counters.objects_abandoned[reason] += 1
            if self.assemblies[peer, number].head is None:
                self.observe(False)
        self.cancel(peer, number)

    def tick(self, now: float) -> None:
        size = allowance = self._next_round(now)
        requests = 0
        for (peer, number), assembly in [item for item in self.assemblies.items() if item[1].due <= now]:
            if not assembly.overdue:
                assembly.overdue = True
            elif assembly.tries >= _MAX_TRIES or now - assembly.heard > _LONGEST_SILENCE:
                self._abandon(peer, number, "incomplete")
            elif requests < _REQUESTS_PER_TICK:
                # A client waits for a fetch, which has its own deadline and is repaired for this node alone.
                if number >= wire.TICKET:
                    requests += 1
                    self._ask(peer, number, _LARGEST_ROUND, now)
                elif allowance:
                    requests += 1
                    allowance -= self._ask(peer, number, allowance, now)
        if allowance < size:
            self._round = size
            self._echo.expect(now)

    def _next_round(self, now: float) -> int:
        if self._echo.awaited(now):
            return 0
        if self._echo.slow:
            return max(self._round // 4, _SMALLEST_ROUND)
        return min(self._round + _ROUND_STEP, _LARGEST_ROUND)

    def _ask(self, peer: Peer, number: int, most: int, now: float) -> int:
        link, assembly = self._link, self.assemblies[peer, number]
        missing = (index for index in range(assembly.needed) if index not in assembly.parts)
        parts = list(islice(missing, min(most, (link.max_payload - 32) // 3)))
        link.send_for(peer.address, wire.Repair(peer.id, number, parts))
        link.counters.repairs_requested += 1
        assembly.tries += 1
        assembly.due = now + _REPAIR_WAIT * assembly.tries
        return len(parts)
