"""A scripted origin, the real daemon and a scripted client, for tests that read as conversations."""

from tests.support.client import Client, CutOff, Response
from tests.support.daemon import Edged
from tests.support.origin import Gate, Origin, ranged, reply
from tests.support.servers import RedisServer, free_port, needs, wait_until

__all__ = [
    "Client",
    "CutOff",
    "Edged",
    "Gate",
    "Origin",
    "RedisServer",
    "Response",
    "free_port",
    "needs",
    "ranged",
    "reply",
    "wait_until",
]
