"""The access log, in Combined format or as JSON lines. A slow disk or pipe never holds up a request."""

import asyncio
import contextlib
import functools
import ipaddress
import os
import queue
import re
import sys
import threading
from datetime import UTC, datetime

import msgspec

from edged import clock
from edged.errors import UserError
from edged.http.exchange import Exchange
from edged.http.outcomes import Outcome
from edged.settings import Settings
from edged.stats import Stats

_UNSAFE = re.compile(rb'[^\x20-\x7e]|["\\]')
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_FLUSH_SECONDS = 0.05
_MOST_BATCHES = 200


def _quoted(value: bytes | None) -> bytes:
    return _UNSAFE.sub(lambda match: b"\\x%02X" % match[0][0], value) if value else b"-"


@functools.lru_cache(maxsize=2)
def _combined_time(second: int) -> bytes:
    return datetime.fromtimestamp(second, UTC).strftime("%d/%b/%Y:%H:%M:%S +0000").encode()


def _of_response(exchange: Exchange, outcome: Outcome) -> dict[str, object]:
    """What replay needs. The lifetime is what was left of it when the response was fetched."""
    if exchange.stored is None:
        return {"lifetime": 0 if outcome is Outcome.PASS else None, "content_type": None}
    record, content_type = exchange.stored.record, exchange.stored.headers().get(b"content-type")
    return {
        "lifetime": max(0, round(record.expires - record.fetched_at, 3)) if record.freshness.lifetime else 0,
        "content_type": content_type and content_type.decode(errors="replace"),
    }


class AccessLog:
    """Gathers lines, which a thread of its own writes."""

    def __init__(self, settings: Settings, node: str, stats: Stats) -> None:
        path = settings.access_log
        assert path is not None
        try:
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            self._file = os.dup(sys.stdout.fileno()) if str(path) == "-" else os.open(path, flags, 0o640)
        except OSError as error:
            raise UserError(f"access_log: cannot open {path}: {error.strerror}") from None
        self._json = settings.access_log_format == "json"
        self._trusted = settings.trusted_proxies
        self._node = node
        self._stats = stats
        self._lines: list[bytes] = []
        self._batches: queue.SimpleQueue[list[bytes] | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="access-log", daemon=True)
        self._writer.start()

    def add(self, exchange: Exchange, status: int, seconds: float, outcome: Outcome) -> None:
        request, size = exchange.request, exchange.sent
        method, target, chain = request.method, request.target, request.forwarded_for()
        url = request.site + target if target.startswith(b"/") else target
        referer, agent = request.headers.get(b"referer"), request.headers.get(b"user-agent")
        client = self._client(request.peer, chain) if chain else request.peer
        if self._json:
            entry = {
                "time": datetime.fromtimestamp(clock.wall(), UTC).isoformat(timespec="milliseconds"),
                "client": client.decode(),
                "method": method.decode(),
                "url": _NOT_ASCII.sub(lambda match: b"%%%02X" % match[0][0], url).decode(),
                "status": status,
                "bytes": size,
                "duration": round(seconds, 6),
                "outcome": outcome,
                "referer": referer and referer.decode(errors="replace"),
                "user_agent": agent and agent.decode(errors="replace"),
                "node": self._node,
                **_of_response(exchange, outcome),
            }
            line = msgspec.json.encode(entry) + b"\n"
        else:
            when = _combined_time(int(clock.wall()))
            line = b'%b - - [%b] "%b %b HTTP/%b" ' % (client, when, method, _quoted(url), request.version)
            line += b'%d %d "%b" "%b" %b\n' % (
                status,
                size,
                _quoted(referer),
                _quoted(agent),
                outcome.encode(),
            )
        if not self._lines:
            asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self._flush)
        self._lines.append(line)

    async def close(self) -> None:
        self._flush()
        self._batches.put(None)
        await asyncio.to_thread(self._writer.join, 2)

    def _client(self, peer: bytes, chain: bytes) -> bytes:
        """The nearest address that is not a trusted proxy's. Those before it are hearsay."""
        with contextlib.suppress(ValueError):
            for named in reversed(chain.split(b",")):
                address = ipaddress.ip_address(named.strip().partition(b"%")[0].decode())
                peer = str(address).encode()
                if not any(address in network for network in self._trusted):
                    break
        return peer

    def _flush(self) -> None:
        lines, self._lines = self._lines, []
        if self._batches.qsize() < _MOST_BATCHES:
            self._batches.put(lines)
        else:
            self._stats.events["access_log_dropped"] += len(lines)

    def _write(self) -> None:
        while (lines := self._batches.get()) is not None:
            data = b"".join(lines)
            try:
                while data:
                    data = data[os.write(self._file, data) :]
            except OSError:
                self._stats.events["access_log_dropped"] += data.count(b"\n")
        os.close(self._file)
