"""What the owner and a worker tell each other."""

from array import array
from typing import Any, NamedTuple

from edged.cache.record import Record
from edged.settings import Settings

HANDOFF_FIELD = b"x-forwarded-worker"
"""`NUMBER ADDRESS`. Like every X-Forwarded field, it cannot come from a client or reach the origin."""


class Configure(NamedTuple):
    settings: Settings
    node: str
    clock_offset: float
    owner_socket: str


class Keep(NamedTuple):
    key: int
    record: Record
    body: bytes
    fresh_until: float


class Drop(NamedTuple):
    key: int


class Barrier(NamedTuple):
    """The worker sends it back, which shows that it has acted on everything before."""

    number: int


class Drain(NamedTuple):
    timeout: float


class Report(NamedTuple):
    hits: "array[int]"
    counts: dict[str, dict[Any, float]]
    connections: int
