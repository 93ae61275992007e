"""What the owner and a worker tell each other, in batches. No client's request or body is among it.

Only a mesh's small bodies are: the owner has the mesh, so what is broadcast or fetched from a peer passes it.
A message with a `number` is answered by an `Answer` with the same one. Each side reads in the order written.
"""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Callable
from typing import Any

import msgspec

from edged import failures
from edged.cache.entry import IndexEntry, StoredSlice, Traits, item_of, url_of
from edged.cache.policy.shadow import Visit
from edged.cache.record import Record
from edged.http.outcomes import Reason
from edged.http.purges import Purge
from edged.http.vary import Variant
from edged.proxy.peers import PeerQuery, PeerReply
from edged_compiled import Int
from policies import Item, Source

_LENGTH = struct.Struct(">I")


class WorkerMessage(msgspec.Struct, array_like=True, tag=True, gc=False):
    """The base of every message."""


class EntryState(WorkerMessage):
    """What a worker knows of an `IndexEntry`. By itself, it says that these have changed."""

    key: int
    generation: int
    url: bytes
    variant: Variant | None
    piece: StoredSlice | None
    size: int
    chunks: int
    expires: float
    fresh_until: float
    outranked: bool
    writer: int
    on_disk: bool


def state_of(entry: IndexEntry) -> EntryState:
    item: Item = item_of(entry)
    traits: Traits = entry.traits
    return EntryState(
        entry.key, entry.generation, url_of(entry), traits.variant, traits.piece, entry.size - entry.padding,
        traits.chunks, item.expires, item.fresh_until, entry.outranked, entry.writer, entry.on_disk,
    )  # fmt: skip


# From a worker.


class Find(WorkerMessage):
    number: int
    resource: int
    slices: bool


class Visited(WorkerMessage):
    """Of its head, `record` has only the content type; for the rest `charge` accounts."""

    number: int
    key: int
    record: Record
    charge: int
    visit: Visit


class Commit(WorkerMessage):
    """The worker has the body, and has applied `purges_seen` purges to its fetch."""

    number: int
    record: Record
    charge: int
    source: Source
    requested: bool
    client: int
    in_memory: bool
    holdable: bool
    purged: bool
    purges_seen: int


class Invalidate(WorkerMessage):
    number: int
    url: bytes


class AskPurge(WorkerMessage):
    number: int
    purges: list[Purge]
    flushes_magento: bool


class AskPeers(WorkerMessage):
    number: int
    query: PeerQuery


class ReleaseClaim(WorkerMessage):
    claim: int
    key: int
    unshared: bool


class StreamFailed(WorkerMessage):
    peer: str
    cause: str
    unreachable: bool


class Announce(WorkerMessage):
    record: Record
    body: bytes
    stamp: int


class Gone(WorkerMessage):
    """Redis lost it; or, if `outdated`, the origin has something else."""

    key: int
    generation: int
    outdated: bool


class Released(WorkerMessage):
    """The worker reads these chunks no more."""

    chunks: int


class SawSite(WorkerMessage):
    site: bytes


class Progress(WorkerMessage):
    """`hits` run key, bytes sent, client, as native 64-bit numbers; and `written` run key, generation."""

    hits: bytes
    written: list[int]
    purges_seen: int
    out_of_memory: bool


class Counters(WorkerMessage):
    """`counts` is `Stats.take`, pickled."""

    counts: bytes
    connections: int
    hot_bytes: int
    hot_objects: int
    observations: list[bytes]
    origins_down: list[str]


# From the owner.


class Configure(WorkerMessage):
    """`settings` are pickled."""

    settings: bytes


class Answer(WorkerMessage):
    number: int
    entries: list[EntryState] = []
    reason: Reason | None = None
    count: int = 0
    """The shadow LRU's misses, or the objects purged."""
    lru_has_copy: bool = False
    from_peers: PeerReply | None = None
    failure: str | None = None


class Drop(WorkerMessage):
    """The entry has left the index. Unless it was `replaced`, what the worker wrote of it goes too."""

    key: int
    replaced: bool


class Release(WorkerMessage):
    """Answer with `Released`."""

    chunks: int


class WriteAgain(WorkerMessage):
    key: int


class Purged(WorkerMessage):
    purge: Purge
    asked: bool


class Drain(WorkerMessage):
    timeout: float


# Both ways.


class Barrier(WorkerMessage):
    """The worker sends it back, which shows that it has acted on everything before."""

    number: int
    with_counters: bool


_ToOwner = (
    Find
    | Visited
    | Commit
    | Invalidate
    | AskPurge
    | AskPeers
    | ReleaseClaim
    | StreamFailed
    | Announce
    | Gone
    | Released
    | SawSite
    | Progress
    | Counters
    | Barrier
)
_ToWorker = Configure | Answer | EntryState | Drop | Release | WriteAgain | Purged | Drain | Barrier
TO_OWNER = msgspec.msgpack.Decoder(list[_ToOwner]).decode
TO_WORKER = msgspec.msgpack.Decoder(list[_ToWorker]).decode
_encode = msgspec.msgpack.Encoder().encode


class WorkerChannel(asyncio.Protocol):
    """One end of the socket between the owner and a worker. A turn's messages leave in one write."""

    def __init__(self, decode: Callable[[Any], list[Any]], receive: Callable[[Any], None]) -> None:
        loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = loop.create_future()
        self._call_soon = loop.call_soon
        self._decode = decode
        self._receive = receive
        self._transport: Any = None
        self._incoming = bytearray()
        self._outgoing: list[WorkerMessage] = []
        self._flush_due = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        self.flush()

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.closed.done():
            self.closed.set_result(None)

    def data_received(self, data: bytes) -> None:
        incoming, self._flush_due = self._incoming, True
        incoming += data
        while len(incoming) >= 4:
            end: Int = 4 + _LENGTH.unpack_from(incoming)[0]
            if len(incoming) < end:
                break
            messages: list[Any] = self._decode(incoming[4:end])
            del incoming[:end]
            for message in messages:
                try:
                    self._receive(message)
                except Exception as error:
                    failures.report("worker", error, "its channel is closed, so that it starts afresh")
                    self._transport.abort()
                    return
        self.flush()

    def send(self, message: WorkerMessage) -> None:
        self._outgoing.append(message)
        self.flush_soon()

    def flush_soon(self) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._call_soon(self.flush)

    def send_later(self, message: WorkerMessage) -> None:
        """With the next message, or the next `flush`."""
        self._outgoing.append(message)

    def flush(self) -> None:
        self._flush_due = False
        if self._outgoing and self._transport is not None:
            packed, self._outgoing = _encode(self._outgoing), []
            if not self._transport.is_closing():
                self._transport.write(_LENGTH.pack(len(packed)) + packed)

    def backlog(self) -> Int:
        return 0 if self._transport is None else int(self._transport.get_write_buffer_size())

    def close(self) -> None:
        self.flush()
        if self._transport is not None:
            self._transport.close()
