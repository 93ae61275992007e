"""An origin that answers from a script, and records what it was asked."""

import contextlib
import re
import socket
import socketserver
import threading
from collections import defaultdict
from dataclasses import dataclass

import h11

from tests.support.client import Headers, header_block
from tests.support.servers import PATIENCE


def reply(body=b"body", headers=None, status=200, cache="max-age=600", length=True):
    """A response's bytes. `length` may be a number to state, or False for none."""
    body = body.encode() if isinstance(body, str) else body
    head = b"HTTP/1.1 %d Scripted\r\n" % status + header_block({"Cache-Control": cache} if cache else None)
    if status in (204, 304):
        body = b""
    elif length is not False:
        head += b"Content-Length: %d\r\n" % (len(body) if length is True else length)
    return head + header_block(headers) + b"\r\n" + body


def ranged(body, headers=None, cache="max-age=600"):
    """A step that serves `body` as a file server would."""

    def answer(request):
        asked = re.fullmatch(r"bytes=(\d*)-(\d*)", request["range"] or "")
        if asked is None or request["if-range"] not in (None, (headers or {}).get("ETag")):
            return reply(body, headers, cache=cache)
        first = int(asked[1]) if asked[1] else max(0, len(body) - int(asked[2]))
        last = min(int(asked[2]), len(body) - 1) if asked[1] and asked[2] else len(body) - 1
        if first >= len(body):
            return reply("", {"Content-Range": f"bytes */{len(body)}"}, 416, cache=None)
        span = {"Content-Range": f"bytes {first}-{last}/{len(body)}"}
        return reply(body[first : last + 1], (headers or {}) | span, 206, cache)

    return answer


class Gate(threading.Event):
    """In a list of steps: the origin waits here until the test calls `set`."""


@dataclass
class Request(Headers):
    method: str
    target: str
    lines: list
    socket: socket.socket
    parser: h11.Connection
    received: bytes = b""

    def pieces(self):
        while not isinstance(event := _next(self.parser, self.socket), h11.EndOfMessage):
            yield bytes(event.data)

    def read(self):
        if self.parser.their_state is h11.SEND_BODY:
            self.received = b"".join(self.pieces())
        return self.received


def _next(parser, connection):
    while (event := parser.next_event()) is h11.NEED_DATA:
        parser.receive_data(connection.recv(1 << 18))
    return event


class Origin:
    """`on(path, *answers)` gives one answer per request, the last one for ever.

    An answer is bytes to send, a `Gate`, `Origin.CLOSE`, a function of the request that returns an answer,
    or a list or generator of these. A function reads the request's body itself, if it wants it early.
    """

    CLOSE = object()

    def __init__(self, port=0, tls=None):
        self.requests = defaultdict(list)
        self.fallback = reply("not scripted", status=404, cache=None)
        self._scripts, self._lock, self._tls, self._open = {}, threading.Lock(), tls, set()
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", port), self._serve, False)
        self._server.allow_reuse_address = self._server.daemon_threads = True
        self._server.request_queue_size = 512
        self._server.server_bind()
        self._server.server_activate()
        self.port = self._server.server_address[1]
        self.url = f"https://localhost:{self.port}" if tls else f"http://127.0.0.1:{self.port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def on(self, path, *answers):
        self._scripts[path] = list(answers)

    def count(self, path):
        return len(self.requests[path])

    def last(self, path):
        return self.requests[path][-1]

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        for connection in list(self._open):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _serve(self, connection, *_):
        with contextlib.suppress(OSError, h11.RemoteProtocolError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls is not None:
                connection = self._tls.wrap_socket(connection, server_side=True)
            self._open.add(connection)
            try:
                unread = b""
                while unread is not None:
                    unread = self._converse(connection, unread)
            finally:
                self._open.discard(connection)
                connection.close()

    def _converse(self, connection, unread):
        """Returns what was read of the next request, or None once the connection is done with."""
        parser = h11.Connection(h11.SERVER, max_incomplete_event_size=1 << 20)
        if unread:
            parser.receive_data(unread)
        event = _next(parser, connection)
        if not isinstance(event, h11.Request):
            return None
        target = event.target.decode("latin-1")
        request = Request(event.method.decode(), target, event.headers.raw_items(), connection, parser)
        path = target.partition("?")[0]
        with self._lock:
            script = self._scripts.get(path, [self.fallback])
            answer = script.pop(0) if len(script) > 1 else script[0]
        if not callable(answer):
            request.read()
        self.requests[path].append(request)
        if not self._play(answer, request):
            return None
        request.read()
        return parser.trailing_data[0]

    def _play(self, answer, request):
        if answer is Origin.CLOSE:
            return False
        if isinstance(answer, Gate):
            return answer.wait(PATIENCE)
        if isinstance(answer, bytes):
            whole_response = request.method == "HEAD" and answer.startswith(b"HTTP/")
            request.socket.sendall(answer[: answer.index(b"\r\n\r\n") + 4] if whole_response else answer)
            return True
        if callable(answer):
            return self._play(answer(request), request)
        return all(self._play(step, request) for step in answer)
