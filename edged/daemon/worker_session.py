"""The owner's side of one worker: answers its questions, and takes its reports."""

from __future__ import annotations

import asyncio
import os
import pickle
from collections import deque
from collections.abc import Callable
from typing import Any

from edged import clock
from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry, item_of
from edged.cache.purge.purger import Purger
from edged.cache.record import key_of
from edged.cache.stored import StoredResponse
from edged.daemon import worker_messages as messages
from edged.daemon.worker_messages import (
    TO_OWNER,
    Answer,
    Commit,
    EntryState,
    Progress,
    WorkerChannel,
    state_of,
)
from edged.http.outcomes import Reason
from edged.http.purges import Purge
from edged.proxy.peers import Peers
from edged.tasks import Tasks
from edged_compiled import Int, RowInts
from policies import Removal


class WorkerSession:
    """Lasts as long as the worker's process."""

    def __init__(
        self, number: Int, engine: Engine, purger: Purger, peers: Peers | None, tasks: Tasks
    ) -> None:
        self.bit: int = 1 << number % 16
        """In `IndexEntry.known_to`."""
        self.pid = 0
        self.channel = WorkerChannel(TO_OWNER, self._receive)
        self.counters: messages.Counters | None = None
        """The latest. There are none until the worker serves."""
        self.silent_checks = 0
        self.writing: set[int] = set()
        """The keys that it has yet to write to Redis."""
        self.barriers: dict[int, asyncio.Future[None]] = {}
        self.releases: dict[int, Callable[[], None]] = {}
        """By chunks that it may be reading: what to call once it is not."""
        self._engine = engine
        self._purger = purger
        self._peers = peers
        self._tasks = tasks
        self._unseen: deque[Purge] = deque()
        """The purges that it was sent and has not confirmed."""
        self._purges_seen: Int = 0

    def tell_purge(self, purge: Purge, asked: bool) -> None:
        self._unseen.append(purge)
        self.channel.send(messages.Purged(purge, asked))

    def tell(self, entry: IndexEntry) -> EntryState:
        """From now on, the worker hears of the entry's changes."""
        entry.known_to |= self.bit
        item_of(entry).shortened = False
        state = state_of(entry)
        if not entry.writer and entry.key in self._engine.store.writer.unwritten:
            state.writer = os.getpid()
        return state

    def end(self) -> None:
        """What it had not written is lost with it."""
        for key in list(self.writing):
            self._engine.remove(key, Removal.LOST)
        for released in self.releases.values():
            released()
        for answered in self.barriers.values():
            answered.set_result(None)

    def _receive(self, message: Any) -> None:
        engine: Engine = self._engine
        if isinstance(message, Progress):
            self._take_progress(message)
        elif isinstance(message, Commit):
            self.channel.send(self._commit(message))
        elif isinstance(message, messages.Find):
            found = engine.slices(message.resource) if message.slices else engine.find(message.resource)
            self.channel.send(Answer(message.number, [self.tell(entry) for entry in found]))
        elif isinstance(message, messages.Visited):
            misses, has_copy = engine.visit(message.key, message.record, message.charge, message.visit)
            self.channel.send(Answer(message.number, count=misses, lru_has_copy=has_copy))
        elif isinstance(message, messages.Counters):
            self.counters, self.silent_checks = message, 0
            engine.stats.add(pickle.loads(message.counts))
            engine.stats.observations.extend(message.observations)
        elif isinstance(message, messages.Barrier):
            self.barriers.pop(message.number).set_result(None)
        elif isinstance(message, messages.Gone):
            self._remove(message)
        elif isinstance(message, messages.Released):
            self.releases.pop(message.chunks)()
        elif isinstance(message, messages.SawSite):
            engine.saw_site(message.site)
        elif isinstance(message, messages.Invalidate):
            self._tasks.spawn(self._invalidate(message))
        elif isinstance(message, messages.AskPurge):
            self._tasks.spawn(self._purge(message))
        elif isinstance(message, messages.AskPeers):
            self._tasks.spawn(self._ask_peers(message))
        elif self._peers is None:
            return
        elif isinstance(message, messages.ReleaseClaim):
            self._peers.release(message.claim, message.key, message.unshared)
        elif isinstance(message, messages.StreamFailed):
            self._peers.stream_failed(message.peer, message.cause, message.unreachable)
        else:
            self._peers.announce(
                StoredResponse(message.record, message.body, len(message.body)), message.stamp
            )

    def _take_progress(self, progress: Progress) -> None:
        engine: Engine = self._engine
        reported = memoryview(progress.hits).cast("q")
        hits: RowInts = reported
        written: list[int] = progress.written
        now: float = clock.now()
        place: Int
        entry: IndexEntry | None
        for place in range(0, len(reported), 3):
            entry = engine.objects.entry(hits[place])
            if entry is None:
                engine.stats.shadowed(hits[place + 1], 0)
                continue
            engine.hit(entry, hits[place + 1], now, hits[place + 2])
            if item_of(entry).shortened:
                engine.changed(entry)
        for place in range(0, len(written), 2):
            entry = engine.objects.entry(written[place])
            if entry is None:  # It was removed meanwhile, perhaps before it was written.
                engine.store.writer.delete(written[place])
            elif entry.generation == written[place + 1]:
                entry.writer = 0
                self.writing.discard(entry.key)
        self._confirm(progress.purges_seen)
        if progress.out_of_memory:
            engine.out_of_memory()

    def _confirm(self, purges_seen: Int) -> None:
        while self._purges_seen < purges_seen:
            self._unseen.popleft()
            self._purges_seen += 1

    def _commit(self, commit: Commit) -> Answer:
        """A purge that the worker had not heard of when it sent this is checked here."""
        engine: Engine = self._engine
        record = commit.record
        misses = (
            engine.requested(key_of(record), record, commit.charge, commit.client) if commit.requested else 0
        )
        self._confirm(commit.purges_seen)
        if commit.purged or [purge for purge in self._unseen if purge.matches(record.url, record.tags)]:
            return Answer(commit.number, [], Reason.PURGED, misses)
        result = engine.admit(record, commit.charge, commit.source, False, commit.in_memory, commit.holdable)
        if not isinstance(result, IndexEntry):
            return Answer(commit.number, [], result, misses)
        entry: IndexEntry = result
        entry.writer = self.pid
        self.writing.add(entry.key)
        engine.store.writer.cancel(entry.key)
        return Answer(commit.number, [self.tell(entry)], None, misses)

    def _remove(self, gone: messages.Gone) -> None:
        entry = self._engine.objects.entry(gone.key)
        # Asked to write again what it no longer knows of, a worker cannot name the generation.
        if entry is not None and (
            entry.generation == gone.generation or (not gone.generation and entry.writer == self.pid)
        ):
            self._engine.remove(gone.key, Removal.REPLACED if gone.outdated else Removal.LOST)

    async def _invalidate(self, message: messages.Invalidate) -> None:
        try:
            await self._purger.invalidate(message.url)
        finally:
            self.channel.send(Answer(message.number))

    async def _purge(self, message: messages.AskPurge) -> None:
        answer = Answer(message.number, failure="edged failed; its log has the cause")
        try:
            count = await self._purger.purge_for_application(message.purges, message.flushes_magento)
            answer = Answer(message.number, count=count)
        except OSError as error:
            answer.failure = str(error)
        finally:
            self.channel.send(answer)

    async def _ask_peers(self, message: messages.AskPeers) -> None:
        answer = Answer(message.number)
        try:
            assert self._peers is not None
            answer.from_peers = await self._peers.ask(message.query)
        finally:
            self.channel.send(answer)
