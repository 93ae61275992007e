"""What the mesh and the cache around it exchange."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Literal, get_args

import msgspec

from edged.http.purges import Purge

Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]

Drop = Literal["forged", "replayed", "unverified", "malformed", "version", "simulated", "overflow"]
"""Why a datagram was dropped."""

Discard = Literal["purged", "too_large", "overflow", "incomplete", "simulated"]
"""Why an object was not sent, or not delivered."""

HidingCause = Literal[
    "transport-down",
    "wrong-key",
    "other-version",
    "one-way",
    "lost-peers",
    "no-answer",
    "no-peers",
    "fewer-peers",
]
"""Problems that may hide a node from this one, so that purges do not reach it."""

Cause = Literal[HidingCause, "no-streams", "name-clash", "mixed-policy", "other-origins"]
"""What is wrong with a node's place in the fleet."""


class Profile(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What a node says of itself, with each heartbeat. The first release says nothing."""

    policy: str = ""
    origins: Count = 0
    """A digest of what its routes add to cache keys."""
    splits_load: bool = False
    version: str = ""
    uptime: Count = 0
    requests: Count = 0
    hit_ratio: float = 0.0
    objects: Count = 0
    occupancy_bytes: Count = 0
    capacity_bytes: Count = 0
    peers: Count = 0
    problem: str = ""
    """The cause of its worst problem. The mesh fills in `peers` and the fields after it."""
    shares_fetches: bool = False


class Announcement(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A response as peers are told of it: everything but the body."""

    key: Count
    url: bytes
    tags: tuple[bytes, ...]
    size: Count
    record: bytes
    """Status, headers, age, validators and Vary values. The mesh does not read it."""
    delay: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 0.0
    """Seconds spent in the sender's queue and in reassembly. The mesh sets it; add it to the age."""
    streamed: bool = False
    """In place of the body comes a ticket to fetch it with. Only a peer that asked for that gets one."""


class MeshHost:
    """The cache that a mesh serves. This one holds and wants nothing. Every call is on the event loop."""

    def wants(self, announcement: Announcement) -> bool:
        """Asked once for each broadcast heard, before its body is kept. The body may never complete."""
        return False

    def received(self, announcement: Announcement, body: bytes) -> None:
        """A wanted body is whole. Broadcasts overtake each other, so keep a newer copy if one is held."""

    async def lookup(self, key: int, largest: int) -> tuple[Announcement, bytes] | None:
        """A stored response for a peer, which takes streams of up to `largest` bytes.

        It must not be one that a purge covered, even a soft purge.
        """
        return None

    def held_keys(self) -> Iterator[int]:
        """Every stored key. The cache changes between steps."""
        return iter(())

    async def apply_purge(self, purge: Purge) -> None:
        """Carry out a peer's purge. If this raises, it is called again."""

    def profile(self) -> Profile:
        """Asked once a heartbeat."""
        return Profile()

    def peers_changed(self, names: tuple[str, ...]) -> None:
        """The sorted names of the other caching nodes."""

    def message(self, peer: str, payload: bytes) -> None:
        """A peer called `send`."""


@dataclass(frozen=True)
class PeerStatus:
    name: str
    address: str
    silent_seconds: float
    purges_behind: int
    """Purges applied here that the peer has not yet confirmed."""
    avoided: bool
    """A fetch from it failed a moment ago."""
    profile: Profile | None


@dataclass(frozen=True)
class Problem:
    cause: Cause
    text: str


@dataclass(frozen=True)
class Confirmation:
    """Who has carried out this node's purges."""

    confirmed: list[str] = field(default_factory=list)
    unconfirmed: list[str] = field(default_factory=list)
    """A node whose name is not known is listed by its address."""
    problems: list[Problem] = field(default_factory=list)
    """Reasons to think that there are nodes which the purges do not reach."""


@dataclass(slots=True)
class MeshCounters:
    """What the mesh has done so far. The admin port publishes these as metrics."""

    datagrams_sent: int = 0
    datagrams_received: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    datagrams_dropped: dict[Drop, int] = field(default_factory=lambda: dict.fromkeys(get_args(Drop), 0))
    repairs_requested: int = 0
    repairs_sent: int = 0
    objects_sent: int = 0
    objects_heard: int = 0
    objects_completed: int = 0
    objects_unsent: dict[Discard, int] = field(
        default_factory=lambda: {"purged": 0, "too_large": 0, "overflow": 0}
    )
    objects_abandoned: dict[Discard, int] = field(default_factory=lambda: dict.fromkeys(get_args(Discard), 0))
    fetches_completed: int = 0
    fetches_missed: int = 0
    """The peer answered, but had no usable copy."""
    fetches_failed: int = 0
    fetches_served: int = 0
    waits: int = 0
    waits_abandoned: int = 0
    streams_served: int = 0
    streams_failed: int = 0
    purges_issued: int = 0
    purges_applied: int = 0
    purge_gaps: int = 0
    """Times that missed purges had left the log, so that everything was purged."""
    errors: int = 0
    """Failures of the transport, the state directory or the host."""
