"""One origin fetch for the fleet: a node claims a key before it fetches, and the others wait for it.

Each key has an arbiter, chosen by rendezvous hashing, which grants the first claim and points later ones at
that node. A waiter asks that node directly until its fetch ends, and so notices if it dies. Nothing here is
needed for a right answer: whatever is lost or disagreed on costs a bounded wait and one more fetch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from edged.mesh import wire
from edged.mesh.fetches import ASK_GAP, ASKS, AVOID
from edged.mesh.link import MeshLink
from edged.mesh.members import Members, Peer
from policies.recent import Recent

MAX_QUESTIONS = 1024
AFTERMATH = 1.0
"""For this long, a fetch that has ended still answers those who come for it."""
UNSHARED_SECONDS = 120.0
_POLL = 0.1
_REMEMBERED = 1 << 14
_ODD, _WORD = 0x9E3779B97F4A7C15, (1 << 64) - 1


class Turn(NamedTuple):
    """What a node that has missed should do. With nothing set, it goes to the origin."""

    claim: int = 0
    """If set, this node fetches from the origin, and then releases the claim."""
    holder: Peer | None = None
    key: int = 0
    """If there is a holder, the key to ask it for."""
    spent: int = 0
    """Another node's claim that has ended. If no holder helps, claim again and name this one as replaced."""


class _Grant(NamedTuple):
    node: int
    """0 for a key whose responses cannot be shared."""
    claim: int
    until: float


@dataclass(slots=True)
class _OwnFetch:
    key: int
    began: float
    thought_unshared: bool = False
    ended: float | None = None
    state: wire.FetchState = "pending"
    result: int = 0
    waiters: dict[int, Peer] = field(default_factory=dict)


@dataclass(slots=True)
class _Inquiry:
    peer: Peer
    message: wire.FetchClaim | wire.Await
    done: Callable[[Turn], None]
    until: float
    due: float = 0.0
    asks: int = 0
    waited: bool = False


class Claims:
    """This node's three roles: the arbiter of some keys, a node that fetches, and one that waits."""

    def __init__(self, link: MeshLink, members: Members) -> None:
        self.questions: dict[int, _Inquiry] = {}
        self._link = link
        self._members = members
        self._wait = link.settings.fetch_wait
        self._tickets = count(1 + link.random.getrandbits(62))
        self._grants: Recent[_Grant] = Recent(_REMEMBERED)
        self._own: Recent[_OwnFetch] = Recent(_REMEMBERED)

    def begin(self, key: int, spent: int, until: float, done: Callable[[Turn], None], now: float) -> None:
        peers = self._partners(now)
        if not peers or len(self.questions) >= MAX_QUESTIONS:
            return done(Turn())
        claim = wire.FetchClaim(next(self._tickets), key, spent)
        self._own.set(claim.ticket, _OwnFetch(key, now))
        if (arbiter := self._arbiter(key, peers)) is None:
            return self._follow(self._rule(self._link.id, claim, now), until, done, now)
        return self._ask(_Inquiry(arbiter, claim, done, until), now)

    def release(self, claim: int, result: int, unshared: bool, now: float) -> None:
        """The fetch has ended. `result` is its response's key, or 0."""
        if (own := self._own.get(claim)) is None:
            return
        own.ended, own.result = now, result
        own.state = "futile" if unshared else "ready" if result else "gone"
        for ticket, peer in own.waiters.items():
            self._link.send_control(wire.FetchNews(ticket, own.state, result), peer.address)
        own.waiters.clear()
        if unshared != own.thought_unshared:
            news = wire.Unshared(own.key, unshared)
            if (arbiter := self._arbiter(own.key, self._partners(now))) is None:
                self._note_unshared(news, now)
            else:
                self._link.send_control(news, arbiter.address)

    def on_message(self, peer: Peer, message: wire.ClaimControl, now: float) -> None:
        if isinstance(message, wire.FetchClaim):
            self._link.send_control(self._rule(peer.id, message, now), peer.address)
        elif isinstance(message, wire.Await):
            self._link.send_control(self._news(peer, message, now), peer.address)
        elif isinstance(message, wire.Unshared):
            self._note_unshared(message, now)
        elif (question := self.questions.get(message.ticket)) is None:
            return
        elif isinstance(message, wire.Ruling):
            del self.questions[message.ticket]
            self._follow(message, question.until, question.done, now)
        elif message.state == "pending":
            question.waited, question.asks, question.due = True, 0, now + _POLL
        elif isinstance(question.message, wire.Await):
            del self.questions[message.ticket]
            spent = 0 if question.waited or message.state == "futile" else question.message.claim
            question.done(Turn(0, peer if message.state == "ready" else None, message.key, spent))

    def tick(self, now: float) -> None:
        for ticket, question in list(self.questions.items()):
            if now >= question.until:
                self.give_up(ticket)
            elif now < question.due:
                continue
            elif question.asks < ASKS:
                self._ask(question, now)
            else:
                question.peer.avoid_until = now + AVOID
                self.give_up(ticket, spent=getattr(question.message, "claim", 0))

    def give_up(self, ticket: int, spent: int = 0) -> None:
        question = self.questions.pop(ticket)
        self._link.counters.waits_abandoned += 1
        # The claim may have been granted, and only the ruling lost.
        question.done(Turn(ticket) if isinstance(question.message, wire.FetchClaim) else Turn(spent=spent))

    def _partners(self, now: float) -> list[Peer]:
        if not self._link.settings.shares_fetches:
            return []
        return [
            peer for peer in self._members.responsive(now) if peer.profile and peer.profile.shares_fetches
        ]

    def _arbiter(self, key: int, peers: list[Peer]) -> Peer | None:
        """None for this node."""
        best, least = None, (self._link.id ^ key) * _ODD & _WORD
        for peer in peers:
            if (rank := (peer.id ^ key) * _ODD & _WORD) < least:
                best, least = peer, rank
        return best

    def _ask(self, question: _Inquiry, now: float) -> None:
        self.questions[question.message.ticket] = question
        question.asks, question.due = question.asks + 1, now + ASK_GAP
        self._link.send_control(question.message, question.peer.address)

    def _follow(self, ruling: wire.Ruling, until: float, done: Callable[[Turn], None], now: float) -> None:
        if ruling.node in (0, self._link.id):
            if own := self._own.get(ruling.ticket):
                own.thought_unshared = not ruling.node
            return done(Turn(ruling.ticket))
        fetching = next((peer for peer in self._partners(now) if peer.id == ruling.node), None)
        if fetching is None:
            return done(Turn(spent=ruling.claim))
        self._link.counters.waits += 1
        return self._ask(_Inquiry(fetching, wire.Await(next(self._tickets), ruling.claim), done, until), now)

    def _rule(self, node: int, claim: wire.FetchClaim, now: float) -> wire.Ruling:
        grant = self._grants.get(claim.key)
        if grant is None or now >= grant.until or grant.node == node or (grant.claim == claim.spent != 0):
            grant = _Grant(node, claim.ticket, now + self._wait + AFTERMATH)
            self._grants.set(claim.key, grant)
        return wire.Ruling(claim.ticket, grant.node, grant.claim)

    def _note_unshared(self, news: wire.Unshared, now: float) -> None:
        self._grants.set(news.key, _Grant(0, 0, now + UNSHARED_SECONDS * news.unshared))

    def _news(self, peer: Peer, asked: wire.Await, now: float) -> wire.FetchNews:
        own = self._own.get(asked.claim)
        if own is None or (own.ended is not None and now - own.ended > AFTERMATH):
            return wire.FetchNews(asked.ticket, "gone", 0)
        if own.ended is None:
            if now - own.began > self._wait:
                return wire.FetchNews(asked.ticket, "futile", 0)
            own.waiters[asked.ticket] = peer
        return wire.FetchNews(asked.ticket, own.state, own.result)
