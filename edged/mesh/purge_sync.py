"""Spreads the purge log: an author sends each purge once, and whoever lags asks any node that is ahead."""

from collections.abc import Callable
from itertools import islice

from edged.http.purges import Purge
from edged.mesh import wire
from edged.mesh.link import Echo, MeshLink
from edged.mesh.members import Members, Peer
from edged.mesh.purge_log import EVERYTHING, PurgeLog

_LONGEST_VALUE = 64 << 10
_ASK_GAP = 0.05
_BURST = 16
_ENVELOPE = 48
"""The most bytes of a message that are not its list or map."""


class PurgeSync:
    """Sends this node's purges, asks for those it lacks, and tracks which ones each peer has applied."""

    def __init__(
        self, link: MeshLink, members: Members, log: PurgeLog, send_large: Callable[[wire.Purges], None]
    ) -> None:
        self.lagging: dict[int, None] = {}
        """Authors of which a peer has more than is known here."""
        self._link = link
        self._members = members
        self._log = log
        self._send_large = send_large
        self._published = 0
        self._asked = float("-inf")
        self._echo = Echo(link)
        self._flowing: dict[int, float] = {}
        """By lagging author: when its purges last came."""
        self._rotation: list[int] = []
        self._page = min((link.max_payload - _ENVELOPE - wire.MAX_PROFILE) // 18, 256)
        self._confirm_through = 0
        self._owed: dict[Peer, int] = {}
        """The authors that wait to hear that their purges up to this number are applied here."""

    @property
    def busy(self) -> bool:
        return bool(self.lagging) or self._published < self.issued

    @property
    def issued(self) -> int:
        return self._log.known.get(self._link.id, 0)

    def issue(self, purge: Purge, confirm: bool = False) -> None:
        if len(purge.value) > _LONGEST_VALUE:
            wider = purge.value[:_LONGEST_VALUE]
            purge = Purge("prefix", wider, purge.soft) if purge.kind in ("url", "prefix") else EVERYTHING
        self._log.append(self._link.id, self.issued + 1, purge, done=True)
        self._link.counters.purges_issued += 1
        if confirm:
            self._confirm_through = self.issued

    def unconfirmed(self) -> set[str]:
        """The peers that have yet to report that they applied all of this node's purges."""
        author, issued = self._link.id, self.issued
        return {peer.name for peer in self._members.caches() if peer.progress.get(author, 0) < issued}

    def confirmations_due(self) -> list[Peer]:
        due = [peer for peer, number in self._owed.items() if self._log.progress.get(peer.id, 0) >= number]
        for peer in due:
            del self._owed[peer]
        return due

    def latest(self, count: int) -> wire.Progress:
        return dict(islice(reversed(self._log.progress.items()), count))

    def pages(self, everything: bool) -> list[wire.Progress]:
        """Progress to report, a datagram to a page: the latest authors, and the others in turn."""
        progress, half = self._log.progress, self._page // 2
        if everything or not self._rotation:
            self._rotation = list(progress)
        pages: list[wire.Progress] = []
        while not pages or (everything and self._rotation):
            pages.append(self.latest(half) | {author: progress[author] for author in self._rotation[-half:]})
            del self._rotation[-half:]
        return pages

    def on_heartbeat(self, peer: Peer, heartbeat: wire.Heartbeat) -> None:
        self._note_progress(peer)
        peer.reported, peer.stamp = True, max(peer.stamp, heartbeat.stamp)
        for author, number in heartbeat.progress.items():
            peer.progress[author] = max(number, peer.progress.get(author, 0))
            if number > self._log.known.get(author, 0):
                self.lagging[author] = None
        self._note_progress(peer)

    def _note_progress(self, peer: Peer) -> None:
        stamp, position = peer.covered[-1]
        if position < self._log.end and (reach := self._log.covered_by(peer.progress, position)) > position:
            if stamp == peer.stamp:
                peer.covered.pop()
            peer.covered.append((peer.stamp, reach))

    def outdates(self, peer: Peer, offer: wire.Offer) -> bool:
        """Whether a purge that the sender had not yet applied covers the offered response.

        The sender checked the purges in the offer's own progress, and those in its heartbeats up to the
        offer's stamp. A later heartbeat does not count: it may have overtaken the response.
        """
        self._note_progress(peer)
        for stamp, position in reversed(peer.covered):
            if stamp <= offer.stamp:
                return self._log.outdates(offer.announcement, position, offer.progress)
        return self._log.outdates(offer.announcement, 0, offer.progress)

    def behind(self, peer: Peer) -> int:
        return sum(
            max(0, number - peer.progress.get(author, 0)) for author, number in self._log.progress.items()
        )

    def on_message(self, peer: Peer, message: wire.PurgeControl) -> None:
        link, log, author = self._link, self._log, message.author
        known = log.known.get(author, 0)
        if isinstance(message, wire.Purges):
            if message.after <= known:
                for number, purge in enumerate(message.purges[known - message.after :], start=known + 1):
                    log.append(author, number, purge)
                if message.confirm and author == peer.id:
                    self._owed[peer] = log.known.get(author, 0)
                # Ask for more only if this batch was new. Otherwise each duplicate starts another stream.
                if log.known.get(author, 0) > known:
                    if author in self.lagging:
                        self._flowing[author] = link.clock()
                    if message.more_for == link.id:
                        self._ask(peer, author)
        elif message.to != link.id:
            return
        elif isinstance(message, wire.Forgotten):
            if message.through > known:
                log.append(author, message.through, EVERYTHING)
                log.floors[author] = message.through
                link.counters.purge_gaps += 1
                self._ask(peer, author)
        elif message.after < log.floors.get(author, 0):
            link.send_for(peer.address, wire.Forgotten(peer.id, author, log.floors[author]))
        else:
            self._publish(author, message.after, peer)

    def _ask(self, peer: Peer, author: int) -> None:
        self._link.send_for(peer.address, wire.WantPurges(peer.id, author, self._log.known.get(author, 0)))
        self._echo.expect(self._link.clock())

    def _publish(self, author: int, after: int, asker: Peer | None = None) -> int:
        """Send a burst of the author's purges, and return the number of the last."""
        room = self._link.max_payload - _ENVELOPE
        batches: list[wire.Purges] = []
        free, asker_id = 0, asker.id if asker else 0
        for purge in self._log.after(author, after):
            size = len(purge.value) + 16
            if size > free:
                if len(batches) == _BURST:
                    batches[-1].more_for = asker_id
                    break
                confirm = author == self._link.id and after < self._confirm_through
                batches.append(wire.Purges(author, after, [], confirm=confirm))
                free = room
            batches[-1].purges.append(purge)
            free -= size
            after += 1
            if free < 0:
                # A parcel is slower than a datagram, so what followed it now would arrive out of order.
                batches[-1].more_for = asker_id
                break
        for batch in batches:
            if free < 0 and batch is batches[-1]:
                self._send_large(batch)
            else:
                self._link.send_control(batch, asker.address if asker and self._link.unicast else None)
        return after

    def tick(self, now: float) -> None:
        link, log = self._link, self._log
        self._published = self._publish(link.id, max(self._published, log.floors.get(link.id, 0)))
        if not self.lagging or now - self._asked < _ASK_GAP or self._echo.awaited(now):
            return
        self._asked = now
        for author in list(islice(self.lagging, 4 * _BURST)):
            del self.lagging[author]
            known = log.known.get(author, 0)
            ahead = [peer for peer in self._members.peers.values() if peer.progress.get(author, 0) > known]
            came = self._flowing.pop(author, float("-inf"))
            if ahead and now - came < _ASK_GAP:
                self.lagging[author] = None
            elif ahead:
                # Prefer the author. A peer with a gap in its log would make this node purge everything.
                live = [p for p in ahead if p.id == author and now - p.heard < 2 * link.settings.heartbeat]
                self._ask(link.random.choice(live or ahead), author)
                self.lagging[author] = None
