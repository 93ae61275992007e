"""The owner, as a worker sees it: each question is a message, and each entry is a replica.

The owner remembers which workers it has told of an entry, and tells them when it changes or leaves. So a
replica is as good as the entry for as long as the worker holds it.
"""

from __future__ import annotations

import os
import weakref
from array import array
from collections import deque
from typing import Any, Final

import msgspec

from edged.cache.engine import RECENT_SITES, charge
from edged.cache.entry import IndexEntry, Replica, Traits
from edged.cache.owner import Owner
from edged.cache.policy.shadow import Visit
from edged.cache.policy.signals import type_line
from edged.cache.purge.watch import PurgeWatch, PurgeWatches
from edged.cache.record import WHOLE, Record
from edged.cache.redis.link import RedisLink
from edged.cache.redis.writer import StoreWatcher
from edged.cache.shared_tables import SLICED, SharedTables
from edged.cache.store import Store
from edged.cache.stored import BodyError, StoredResponse
from edged.daemon import worker_messages as messages
from edged.daemon.worker_messages import Answer, EntryState, WorkerChannel
from edged.fibers import Fiber, Signal
from edged.http.outcomes import Reason
from edged.http.purges import Purge
from edged.proxy.peers import PeerQuery, PeerReply
from edged.settings import Settings
from edged.stats import Stats
from edged_compiled import Int, Ints
from policies import Source

_MOST_HITS_HELD: Final = 4096
_MOST_DEFERRED: Final = 16
_MOST_UNANSWERED: Final = 256
"""Past that, clients wait for the owner again, so that its backlog is bounded."""
_BUSY_GAP: Final = 0.005
_IDLE_GAP: Final = 0.1
"""Between misses, in seconds. A mean under the first is reached from idle by about fifty in a burst."""
_MOST_BACKLOG: Final = 32 << 20
"""While the owner reads nothing, hits and broadcasts past this are not reported."""


class _Question:
    def __init__(self, response: StoredResponse | None) -> None:
        self.response = response
        """What is being committed."""
        self.answer: Any = None
        self.entries: list[IndexEntry] = []
        self.answered = Signal()


class _Writes(StoreWatcher):
    """Tells the owner what becomes of this worker's writes and reads."""

    def __init__(self, channel: WorkerChannel) -> None:
        self.owed: dict[int, IndexEntry] = {}
        """The entries that the owner expects this worker to write."""
        self.done: list[int] = []
        self.refused = False
        self._channel = channel

    def written(self, key: int, generation: int) -> None:
        self.owed.pop(key, None)
        self.done += (key, generation)

    def lost(self, key: int, generation: int) -> None:
        self._channel.send(messages.Gone(key, generation, False))

    def out_of_memory(self) -> None:
        self.refused = True


class RemoteOwner(Owner):
    """Also the worker's `Peers`, since the owner has the mesh."""

    def __init__(
        self,
        channel: WorkerChannel,
        settings: Settings,
        node: str,
        link: RedisLink,
        tables: SharedTables,
        stats: Stats,
    ) -> None:
        Owner.__init__(self, tables, PurgeWatches())
        self._writes: _Writes = _Writes(channel)
        self.store: Store = Store(
            link, node, settings.hot_tier, settings.disk_path(node), stats, self._writes
        )
        self._channel = channel
        self._pid = os.getpid()
        self._largest_broadcast = settings.mesh_max_object_size
        self._replicas: dict[int, weakref.ref[IndexEntry]] = {}
        self._most_replicas: Int = 1024
        self._questions: dict[int, _Question] = {}
        self._asked: Int = 0
        self._deferred: Int = 0
        """How many commits wait for the next message."""
        self._missed_at = 0.0
        self._mean_gap: float = _IDLE_GAP
        self._hits = array("q", [0] * 3 * _MOST_HITS_HELD)
        self._hits_end: Int = 0
        self._purges_seen = self._purges_reported = 0
        self._sites: deque[bytes] = deque(maxlen=RECENT_SITES)

    # For the request path.

    def may_have(self, resource: int) -> bool:
        return self.tables.may_be_stored(resource)

    async def find(self, resource: int) -> list[IndexEntry]:
        question: _Question = self._ask(messages.Find(self._asked, resource, False))
        await question.answered
        return question.entries

    def may_have_slices(self, whole: int) -> bool:
        return self.tables.may_be_stored(whole ^ SLICED)

    async def slices(self, whole: int) -> list[IndexEntry]:
        question: _Question = self._ask(messages.Find(self._asked, whole, True))
        await question.answered
        return question.entries

    def hit(self, entry: IndexEntry, sent: Int, now: float, client: Int) -> None:
        hits: Ints = self._hits
        end: Int = self._hits_end
        hits[end], hits[end + 1], hits[end + 2] = entry.key, sent, client
        self._hits_end += 3
        if self._hits_end == 3 * _MOST_HITS_HELD:
            self.report()

    async def visit(self, key: int, record: Record, size: Int, visit: Visit) -> tuple[int, bool]:
        message = messages.Visited(self._asked, key, _headless(record), charge(record, size), visit)
        question: _Question = self._ask(message)
        await question.answered
        return question.answer.count, question.answer.lru_has_copy

    async def commit(
        self,
        response: StoredResponse,
        source: Source,
        requested: bool,
        client: int,
        watch: PurgeWatch,
        deferred: bool,
    ) -> tuple[Reason | None, int]:
        record = response.record
        message = messages.Commit(
            self._asked,
            _headless(record),
            charge(record, record.size),
            source,
            requested,
            client,
            response.in_memory(),
            self.store.can_hold(response),
            not watch.valid(record.tags),
            self._purges_seen,
        )
        question: _Question = self._queue(message, response)
        self._deferred += 1
        if not deferred or self._deferred == _MOST_DEFERRED:
            self._flush_soon()
        await question.answered
        return question.answer.reason, question.answer.count

    def defers_commit(self, now: float) -> bool:
        """While misses are frequent and overlap. Waking the owner for each would cost more than its work."""
        self._mean_gap += (min(_IDLE_GAP, now - self._missed_at) - self._mean_gap) / 16
        self._missed_at = now
        return (
            self._mean_gap < _BUSY_GAP
            and len(self.watches.open) > 1
            and len(self._questions) < _MOST_UNANSWERED
        )

    async def room_to_write(self) -> None:
        await self.store.writer.room()

    def discard(self, entry: IndexEntry) -> None:
        self._drop(entry.key, False)
        self._channel.send(messages.Gone(entry.key, entry.generation, True))

    async def invalidate(self, url: bytes) -> None:
        await self._ask(messages.Invalidate(self._asked, url)).answered

    async def purge(self, purges: list[Purge], flushes_magento: bool) -> int:
        question: _Question = self._ask(messages.AskPurge(self._asked, purges, flushes_magento))
        await question.answered
        if question.answer.failure is not None:
            raise OSError(question.answer.failure)
        return int(question.answer.count)

    def saw_site(self, site: bytes) -> None:
        if site not in self._sites:
            self._sites.append(site)
            self._channel.send_later(messages.SawSite(site))

    async def ask(self, query: PeerQuery) -> PeerReply:
        question: _Question = self._ask(messages.AskPeers(self._asked, query))
        await question.answered
        return question.answer.from_peers or PeerReply()

    def release(self, claim: int, key: int, unshared: bool) -> None:
        # Behind the fiber that announces the response.
        Fiber(self._send(messages.ReleaseClaim(claim, key, unshared))).start()

    def stream_failed(self, peer: str, cause: str, unreachable: bool) -> None:
        self._channel.send(messages.StreamFailed(peer, cause, unreachable))

    def announce(self, response: StoredResponse, stamp: int) -> None:
        if response.record.part == WHOLE and response.length <= self._largest_broadcast:
            Fiber(self._announce(response, stamp)).start()

    # For the worker.

    def receive(self, message: Any) -> bool:
        """False if the message is not about the cache."""
        if isinstance(message, Answer):
            self._take(message)
        elif isinstance(message, messages.Drop):
            self._drop(message.key, message.replaced)
        elif isinstance(message, EntryState):
            if self._held(message.key) is not None and self._replica(message).outranked:
                self.store.hot.drop(message.key)
        elif isinstance(message, messages.Purged):
            self._purges_seen += 1
            self.watches.notice(message.purge, message.asked)
        elif isinstance(message, messages.Release):
            self._release(message.chunks)
        elif isinstance(message, messages.WriteAgain):
            self._write_again(message.key)
        else:
            return False
        return True

    def report(self) -> None:
        """Send the hits, writes and deferred commits so far."""
        self._deferred = 0
        self._queue_progress()
        self._channel.flush()

    def retry_writes(self) -> None:
        """Those that an outage or a backlog dropped."""
        for key in list(self._writes.owed) if self.store.link.up else ():
            self._write_again(key)

    def _queue_progress(self) -> None:
        writes: _Writes = self._writes
        if self._hits_end or writes.done or writes.refused or self._purges_seen != self._purges_reported:
            hits = self._hits[: self._hits_end].tobytes() if self._channel.backlog() < _MOST_BACKLOG else b""
            self._channel.send_later(messages.Progress(hits, writes.done, self._purges_seen, writes.refused))
            self._hits_end, self._purges_reported, writes.done, writes.refused = (
                0,
                self._purges_seen,
                [],
                False,
            )

    def _ask(self, message: messages.WorkerMessage) -> _Question:
        question: _Question = self._queue(message, None)
        self._flush_soon()
        return question

    def _flush_soon(self) -> None:
        self._deferred = 0
        self._channel.flush_soon()

    def _queue(self, message: messages.WorkerMessage, response: StoredResponse | None) -> _Question:
        """The policy hears of this worker's earlier hits first."""
        question: _Question = _Question(response)
        self._questions[self._asked] = question
        self._asked += 1
        self._queue_progress()
        self._channel.send_later(message)
        return question

    def _take(self, answer: Answer) -> None:
        question: _Question = self._questions.pop(answer.number)
        question.answer = answer
        question.entries = [self._replica(state) for state in answer.entries]
        if question.response is not None and question.entries:
            entry = self._writes.owed[question.entries[0].key] = question.entries[0]
            self.store.keep(entry, question.response)
        question.answered.notify()

    def _held(self, key: int) -> IndexEntry | None:
        reference = self._replicas.get(key)
        return None if reference is None else reference()

    def _replica(self, state: EntryState) -> IndexEntry:
        """There is at most one for a key. Its item is not the policy's."""
        entry = self._held(state.key)
        if entry is None or entry.generation != state.generation:
            traits: Traits = Traits(b"", 0.0)
            traits.variant, traits.piece, traits.chunks = state.variant, state.piece, state.chunks
            entry = Replica(state.key, state.size, state.url, state.size, state.generation, traits)
            entry.on_disk = state.on_disk
            self._replicas[state.key] = weakref.ref(entry)
            if len(self._replicas) > self._most_replicas:
                self._forget_unused()
        entry.expires, entry.fresh_until = state.expires, state.fresh_until
        entry.outranked, entry.writer = state.outranked, 0 if state.writer == self._pid else state.writer
        return entry

    def _forget_unused(self) -> None:
        self._replicas = {key: held for key, held in self._replicas.items() if held() is not None}
        self._most_replicas = 2 * len(self._replicas) + 1024

    def _drop(self, key: int, replaced: bool) -> None:
        entry = self._held(key)
        if entry is not None:
            entry.removed = True
            del self._replicas[key]
        self.store.hot.drop(key)
        if self._writes.owed.pop(key, None) is None:
            return
        if replaced:
            self.store.writer.cancel(key)
        else:
            self.store.writer.withdraw(key)

    def _release(self, chunks: int) -> None:
        self.store.when_unread(chunks, lambda: self._channel.send(messages.Released(chunks)))

    def _write_again(self, key: int) -> None:
        entry = self._held(key)
        if entry is not None and self.store.write_again(entry):
            self._writes.owed[key] = entry
        else:
            self._writes.owed.pop(key, None)
            self._channel.send(messages.Gone(key, 0 if entry is None else entry.generation, False))

    async def _send(self, message: messages.WorkerMessage) -> None:
        self._channel.send(message)

    async def _announce(self, response: StoredResponse, stamp: int) -> None:
        try:
            body = await response.whole()
        except BodyError:
            return
        if self._channel.backlog() < _MOST_BACKLOG:
            self._channel.send(messages.Announce(response.record, body, stamp))


def _headless(record: Record) -> Record:
    return msgspec.structs.replace(record, head=type_line(record.head))
