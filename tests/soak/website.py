"""The soak's origin. A body follows from its URL, variant and version, so any response can be checked."""

import functools
import hashlib
import socket
import struct
import threading
import time
from dataclasses import dataclass
from email.utils import formatdate
from random import Random

from tests.support import Gate, Origin, ranged, reply

KIB, MIB = 1024, 1024 * 1024
LASTING = "max-age=86400"
LANGUAGES = ("en", "de", "ja")
USERS = ("ada", "bo", "cy")


@dataclass(frozen=True)
class Kind:
    name: str
    count: int
    sizes: tuple[int, int]
    weight: float
    """Its share of the requests."""
    cache: str = LASTING
    vary: str | None = None
    framing: str = "length"
    private: bool = False
    """Each response is for the one request that caused it."""


KINDS = (
    Kind("page", 400, (0, 24 * KIB), 48),
    Kind("translated", 30, (100, 8 * KIB), 10, vary="Accept-Language"),
    Kind("greeting", 10, (100, KIB), 4, vary="Cookie"),
    Kind("news", 10, (100, 8 * KIB), 6, "max-age=1"),
    Kind("feed", 5, (100, 8 * KIB), 3, "max-age=1, stale-while-revalidate=5"),
    Kind("report", 3, (300 * KIB, 900 * KIB), 1, "no-cache"),
    Kind("image", 16, (250 * KIB, 500 * KIB), 3),
    Kind("download", 6, (600 * KIB, 2 * MIB), 2),
    Kind("export", 10, (KIB, 700 * KIB), 2, framing="chunked"),
    Kind("legacy", 5, (KIB, 400 * KIB), 1, framing="close"),
    Kind("video", 2, (3 * MIB, 4 * MIB), 3),
    Kind("account", 2, (100, 4 * KIB), 3, "private, max-age=86400", private=True),
    Kind("login", 2, (100, 4 * KIB), 2, private=True),
    Kind("api", 2, (100, 300 * KIB), 2, private=True),
    Kind("basket", 2, (100, 4 * KIB), 1, "no-store", private=True),
)


@dataclass(eq=False)
class Document:
    kind: Kind
    path: str
    size: int
    tag: str
    version: int = 1
    purged_below: int = 0
    """Older versions were purged, and the purge was acknowledged."""
    stale_below: int = 0
    """Likewise, for soft purges."""

    def body(self, version, variant):
        return _body(f"{self.path} {version} {variant}", self.size)

    def etag(self, version, variant):
        return f'"{version}-{variant}"'

    def variant(self, fields):
        """`fields` are a request's."""
        if self.kind.private:
            return fields["X-Request"]
        return fields[self.kind.vary] if self.kind.vary else "any"


@functools.lru_cache(maxsize=64)
def _body(label, size):
    return hashlib.shake_128(label.encode()).digest(size)


class Website:
    def __init__(self, seed):
        random = Random(seed)
        self.by_kind = {
            kind: [
                Document(kind, f"/{kind.name}/{n}", random.randint(*kind.sizes), f"t{random.randrange(20)}")
                for n in range(kind.count)
            ]
            for kind in KINDS
        }
        self.documents = {document.path: document for group in self.by_kind.values() for document in group}
        self.resetting = False
        self.stall = None
        """A `Gate` at which half of the responses wait."""
        self.spoiled = 0
        self._random, self._lock = random, threading.Lock()
        self.origin = Origin()
        self.origin.fallback = self._answer

    def pick(self, random):
        (kind,) = random.choices(KINDS, [kind.weight for kind in KINDS])
        return self.by_kind[kind][int(kind.count * random.random() ** 3)]

    def change(self, document):
        with self._lock:
            document.version += 1
            return document.version

    def _answer(self, request):
        self.origin.requests.clear()
        document = self.documents[request.target]
        if request.method == "POST":
            request.read()
            yield reply("", {"X-Version": self.change(document)}, 204, cache=None)
            return
        response, random = self._response(document, request), self._random
        # The version is chosen already, so a purge can overtake the response.
        time.sleep(random.choice((0, 0, 0.002, 0.03)))
        stall, cut = self.stall, random.choice((0, random.randrange(len(response))))
        if (stall or self.resetting) and request.method == "GET" and random.random() < 0.5:
            self.spoiled += 1
            request.socket.sendall(response[:cut])
            # Where closing ends the body, only a reset can show that it was cut.
            if document.kind.framing == "close" or random.random() < 0.5:
                request.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            yield [stall, Origin.CLOSE] if isinstance(stall, Gate) else Origin.CLOSE
        yield response
        if document.kind.framing == "close":
            yield Origin.CLOSE

    def _response(self, document, request):
        kind, variant = document.kind, document.variant(request)
        sent, version = time.monotonic(), document.version
        fields = {
            "Date": formatdate(usegmt=True),
            "ETag": document.etag(version, variant),
            "Surrogate-Key": document.tag,
            "X-Version": version,
            "X-Sent": sent,
        }
        fields |= {"Vary": kind.vary} if kind.vary else {}
        fields |= {"X-Private": variant} if kind.private else {}
        fields |= {"Set-Cookie": f"session={variant}"} if kind.name == "login" else {}
        fields |= {"Connection": "close"} if kind.framing == "close" else {}
        if request["If-None-Match"] == fields["ETag"]:
            return reply("", fields, 304, kind.cache)
        body = document.body(version, variant)
        if kind.framing == "length":
            return ranged(body, fields, kind.cache)(request)
        if kind.framing == "chunked":
            pieces = [body[at : at + 50_000] for at in range(0, len(body), 50_000)]
            body = b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in [*pieces, b""])
            fields["Transfer-Encoding"] = "chunked"
        return reply(body, fields, cache=kind.cache, length=False)
