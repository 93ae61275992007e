"""Live traffic from a trace: a player that sends its requests, and an origin that serves its objects."""

from edged.lab.traffic.origin import TraceOrigin, object_path
from edged.lab.traffic.player import HOST, Tally, play

__all__ = ["HOST", "Tally", "TraceOrigin", "object_path", "play"]
