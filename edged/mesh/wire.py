"""What a decrypted datagram holds: one control message, or one part of a parcel.

A control message is byte 1 and a MessagePack array of the tag and the fields. Extra fields are ignored, so a
new one goes at the end. A parcel is a head and a body that may need several datagrams. Each part is
`PART_HEADER` and a slice of the two. The head is an `Offer`, a `PolicyMessage`, or one long `Purges`.
"""

import struct
from typing import Annotated, Literal

import msgspec

from edged.http.purges import Purge
from edged.mesh.api import Announcement, Count, Profile

PART, CONTROL = b"\x00", b"\x01"
PART_HEADER = struct.Struct("!cQIIHH")
"""PART, the parcel's number, the sizes of its head and body, the size of a full part, this part's index."""
TICKET = 1 << 62
"""Parcels numbered from here up answer a fetch. Lower numbers count a sender's broadcasts."""
MAX_HEAD = 192 << 10
MAX_POLICY_MESSAGE = 256 << 10
MAX_PARTS = 1 << 16
MAX_PROFILE = 192

Progress = dict[Count, Count]
"""How many purges a node has applied, by the id of the node that issued them (their author)."""


class Message(msgspec.Struct, array_like=True, gc=False):
    pass


class Challenge(Message, tag=1):
    to: Count
    nonce: Count


class Proof(Message, tag=2):
    nonce: Count
    name: Annotated[str, msgspec.Meta(min_length=1, max_length=255)]
    send_only: bool
    parcels: Count
    profile: Profile | None = None


class Heartbeat(Message, tag=3):
    """How many broadcasts the sender has begun, its position in its own purge log, and its progress."""

    parcels: Count
    stamp: Count
    progress: Progress
    profile: Profile | None = None


class Goodbye(Message, tag=4):
    pass


class Repair(Message, tag=5):
    to: Count
    parcel: Count
    parts: list[Count]


class Purges(Message, tag=6):
    """An author's purges, numbered from `after + 1`."""

    author: Count
    after: Count
    purges: list[Purge]
    more_for: Count = 0
    """The id of a node that should ask for the next batch at once."""
    confirm: bool = False
    """The author waits for a heartbeat that counts these."""


class WantPurges(Message, tag=7):
    to: Count
    author: Count
    after: Count


class Forgotten(Message, tag=8):
    to: Count
    author: Count
    through: Count


class HoldingsUpdate(Message, tag=9):
    added: list[Count]
    removed: list[Count]


class FetchRequest(Message, tag=10):
    to: Count
    ticket: Count
    key: Count
    largest: Count = 0
    """The asker takes a stream of up to this size."""


class NotHeld(Message, tag=11):
    ticket: Count


class Offer(Message, tag=12):
    """The head of a response that is broadcast, or that answers a peer's fetch.

    The sender has checked the response against every purge that it knows. `stamp` and `progress` say which
    purges those were, as in a heartbeat, so the receiver checks only the others: see `PurgeSync.outdates`.
    """

    announcement: Announcement
    stamp: Count
    progress: Progress


class PolicyMessage(Message, tag=13):
    """The body is a policy's message."""


# These go to one node, and only to one with a profile: the first release would count them as malformed.


class Busy(Message, tag=14):
    """A fetch was asked for again, and is still being looked up."""

    ticket: Count


class FetchClaim(Message, tag=15):
    """To the key's arbiter. `spent` is an earlier claim that this one should replace."""

    ticket: Count
    key: Count
    spent: Count


class Ruling(Message, tag=16):
    """Who fetches, under which claim. Node 0 means that nobody should wait."""

    ticket: Count
    node: Count
    claim: Count


class Await(Message, tag=17):
    ticket: Count
    claim: Count


FetchState = Literal["pending", "ready", "gone", "futile"]
"""A fetch is futile to wait for if it is slow, or its response cannot be shared."""


class FetchNews(Message, tag=18):
    ticket: Count
    state: FetchState
    key: Count


class Unshared(Message, tag=19):
    """To the key's arbiter."""

    key: Count
    unshared: bool


ClaimControl = FetchClaim | Ruling | Await | FetchNews | Unshared
PurgeControl = Purges | WantPurges | Forgotten
Control = (
    Challenge
    | Proof
    | Heartbeat
    | Goodbye
    | Repair
    | HoldingsUpdate
    | FetchRequest
    | NotHeld
    | Busy
    | PurgeControl
    | ClaimControl
)
Head = Offer | PolicyMessage | Purges

encode = msgspec.msgpack.Encoder().encode
_controls: msgspec.msgpack.Decoder[Control] = msgspec.msgpack.Decoder(Control)
_heads: msgspec.msgpack.Decoder[Head] = msgspec.msgpack.Decoder(Head)
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def decode_control(plaintext: bytes) -> Control | None:
    try:
        return _controls.decode(plaintext[1:]) if plaintext[:1] == CONTROL else None
    except _UNREADABLE:
        return None


def decode_head(data: bytes) -> Head | None:
    try:
        return _heads.decode(data)
    except _UNREADABLE:
        return None
