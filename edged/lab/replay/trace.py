"""A sequence of requests, held in columns so that a request costs a few bytes."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field


@dataclass
class Trace:
    """Requests in time order. Keys and clients are numbered densely from 0."""

    # One value per request.
    times: array[float] = field(default_factory=lambda: array("d"))
    keys: array[int] = field(default_factory=lambda: array("I"))
    clients: array[int] = field(default_factory=lambda: array("I"))
    versions: array[int] | None = None
    """How many times the object had changed at the origin by then, if that is known."""

    # One value per key.
    sizes: array[int] = field(default_factory=lambda: array("q"))
    names: list[str] = field(default_factory=list)
    """The URL or key as the log spelled it. Empty for a generated trace."""
    content_types: list[str] = field(default_factory=list)
    lifetimes: array[float] | None = None
    """In seconds. An object with 0 is never stored."""
    fetch_seconds: array[float] | None = None
    """How long the origin takes to send it, or 0 if that is not known."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def unique_bytes(self) -> int:
        return sum(self.sizes[key] for key in set(self.keys))
