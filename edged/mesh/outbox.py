"""Cuts parcels into datagrams at a steady rate, and keeps them a while for repairs."""

from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from edged.mesh import wire
from edged.mesh.api import Announcement
from edged.mesh.link import Address, MeshLink

MAX_WAIT = 2.0
_KEEP = 5.0
MAX_BYTES = 32 << 20
"""The bound on queued parcels, and again on those kept."""
_BOOKKEEPING = 1024
_BURST = 128 << 10
_MAX_REPAIRS = 1 << 14
_IN_FLIGHT = 0.015
"""A request for a part sent this recently has crossed it on the way."""

MakeOffer = Callable[[Announcement, int], wire.Offer | None]


@dataclass(slots=True)
class Parcel:
    content: Announcement | wire.Head
    body: bytes
    stamp: int = 0
    number: int = 0
    address: Address | None = None
    time: float = 0.0
    weight: int = 0
    head: bytes = b""
    parts: int = 0
    sent: list[float] = field(default_factory=list)
    """When each part last went out."""


class Outbox:
    """Queues parcels and sends them within `mesh_rate`. A response that waits too long is dropped."""

    def __init__(self, link: MeshLink, make_offer: MakeOffer) -> None:
        self.parcels = 0
        self.queued_bytes = self.kept_bytes = 0
        self.last_repair = float("-inf")
        self._link = link
        self._make_offer = make_offer
        self._stride = link.max_payload - wire.PART_HEADER.size
        self._broadcasts: deque[Parcel] = deque()
        self._replies: deque[Parcel] = deque()
        self._repairs: OrderedDict[tuple[int, int, Address | None], None] = OrderedDict()
        self._kept: OrderedDict[int, Parcel] = OrderedDict()
        self._burst = min(_BURST, link.settings.send_rate / 20)
        self._tokens = self._burst
        self._filled = link.clock()

    @property
    def busy(self) -> bool:
        return bool(self._broadcasts or self._replies or self._repairs)

    def put(self, parcel: Parcel, now: float) -> bool:
        content = parcel.content
        parcel.time, parcel.weight = now, len(parcel.body) + _BOOKKEEPING
        if isinstance(content, Announcement):
            head = len(content.record) + len(content.url) + sum(len(tag) + 5 for tag in content.tags)
            large = len(parcel.body) > self._link.settings.max_object_size and not content.streamed
            if large or head > wire.MAX_HEAD - 512:
                self._link.counters.objects_unsent["too_large"] += 1
                return False
            parcel.weight += head
        elif isinstance(content, wire.Purges):
            parcel.weight += len(content.purges[0].value)
        if self.queued_bytes + parcel.weight > MAX_BYTES:
            self._link.counters.objects_unsent["overflow"] += 1
            return False
        self.queued_bytes += parcel.weight
        (self._replies if parcel.address else self._broadcasts).append(parcel)
        self.pump(now)
        return True

    def repair(self, request: wire.Repair, asker: Address, now: float) -> None:
        """Through a group, one repair serves every node that lacks the part."""
        if (parcel := self._kept.get(request.parcel)) and len(self._repairs) < _MAX_REPAIRS:
            self.last_repair = now
            for index in request.parts:
                if index < len(parcel.sent) and now - parcel.sent[index] > _IN_FLIGHT:
                    self._repairs[parcel.number, index, asker if self._link.unicast else None] = None

    def pump(self, now: float) -> None:
        """Replies, repairs and broadcasts take turns, so that none can starve another."""
        rate = self._link.settings.send_rate
        self._tokens = min(self._burst, self._tokens + (now - self._filled) * rate)
        self._filled = now
        while self._tokens > 0 and self.busy:
            if self._replies:
                self._advance(self._replies, now)
            if self._repairs:
                (number, index, asker), _ = self._repairs.popitem(last=False)
                if parcel := self._kept.get(number):
                    self._send(parcel, index, asker or parcel.address)
                    if asker is None:
                        parcel.sent[index] = now
                    self._link.counters.repairs_sent += 1
            if self._broadcasts:
                self._advance(self._broadcasts, now)
        while self._kept:
            oldest = next(iter(self._kept.values()))
            if self.kept_bytes <= MAX_BYTES and now - oldest.time < _KEEP:
                break
            self.kept_bytes -= self._kept.pop(oldest.number).weight

    def _advance(self, queue: deque[Parcel], now: float) -> None:
        parcel = queue[0]
        if parcel.parts or self._begin(parcel, now):
            self._send(parcel, len(parcel.sent), parcel.address)
            parcel.sent.append(now)
            parcel.time = now
        if len(parcel.sent) == parcel.parts:
            self.queued_bytes -= queue.popleft().weight

    def _begin(self, parcel: Parcel, now: float) -> bool:
        content, counters = parcel.content, self._link.counters
        if isinstance(content, Announcement):
            if now - parcel.time > MAX_WAIT:
                counters.objects_unsent["overflow"] += 1
                return False
            offer = self._make_offer(
                replace(content, size=len(parcel.body), delay=now - parcel.time), parcel.stamp
            )
            if offer is None:
                counters.objects_unsent["purged"] += 1
                return False
            content = offer
            counters.objects_sent += not parcel.address
        if not parcel.address:
            parcel.number = self.parcels = self.parcels + 1
        elif parcel.number in self._kept:
            return False
        parcel.head = wire.encode(content)
        parcel.parts = -(-(len(parcel.head) + len(parcel.body)) // self._stride)
        self._kept[parcel.number] = parcel
        self.kept_bytes += parcel.weight
        return True

    def _send(self, parcel: Parcel, index: int, address: Address | None) -> None:
        head, body, stride = parcel.head, parcel.body, self._stride
        start, end = index * stride, (index + 1) * stride
        plaintext = (
            wire.PART_HEADER.pack(wire.PART, parcel.number, len(head), len(body), stride, index)
            + head[start:end]
            + body[max(0, start - len(head)) : max(0, end - len(head))]
        )
        self._tokens -= self._link.send(plaintext, address)
