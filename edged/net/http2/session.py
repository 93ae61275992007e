"""The codec of one connection, as its streams use it."""

from __future__ import annotations

import contextlib
from typing import Any

from ngh2 import ConnectionStateError

from edged.net.clients import ClientConnection
from edged.net.http2.limits import Allowance, new_codec


class Http2Session:
    """What the exchanges of one connection share."""

    def __init__(self, connection: ClientConnection) -> None:
        self.connection: ClientConnection | None = connection
        """None once nothing more can be sent."""
        self.codec: Any = new_codec(connection.clients.max_head_size, connection.clients.max_header_count)
        self.allowance = Allowance(connection.since)
        self.backlog: dict[Any, None] = {}
        """The exchanges with something to do once the codec has sent what it has of theirs."""
        self.due = False
        """The connection is about to be served."""

    def wake(self) -> None:
        if not self.due and self.connection is not None:
            self.due = True
            self.connection.clients.serve_soon(self.connection)

    def acknowledge(self, stream: int, size: int) -> None:
        """Let the client send that much more."""
        if size and self.connection is not None:
            with contextlib.suppress(ConnectionStateError):  # Its next event says that it has closed.
                self.codec.acknowledge_received_data(size, stream)
            self.wake()
