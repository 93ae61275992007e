"""A client that sends exact bytes, and parses with h11, which shares nothing with edged's parser."""

import socket
from dataclasses import dataclass, field

import h11

from tests.support.servers import PATIENCE


class CutOff(Exception):
    """The response did not end as HTTP requires."""


class Headers:
    lines: list[tuple[bytes, bytes]]

    def all(self, name):
        return [value.decode("latin-1") for key, value in self.lines if key.lower() == name.lower().encode()]

    def __getitem__(self, name):
        """The field's lines joined, or None."""
        return ", ".join(self.all(name)) if self.all(name) else None


@dataclass
class Response(Headers):
    status: int
    lines: list
    body: bytes = b""
    interim: list = field(default_factory=list)
    trailers: list = field(default_factory=list)

    @property
    def cache_status(self):
        """The parameters of edged's member."""
        parameters = self.all("cache-status")[-1].split("; ")[1:]
        return {name: value or True for name, _, value in (p.partition("=") for p in parameters)}

    @property
    def hit(self):
        return "hit" in self.cache_status


def header_block(headers):
    pairs = headers.items() if isinstance(headers, dict) else headers or ()
    return b"".join(f"{name}: {value}\r\n".encode("latin-1") for name, value in pairs)


class Client:
    def __init__(self, port, tls=None, name="localhost", connected=None):
        """`name` is for SNI. `connected` is a socket to use, in place of the port."""
        self.trailers = []
        self.socket = connected or socket.create_connection(("127.0.0.1", port), timeout=PATIENCE)
        if tls is not None:
            self.socket = tls.wrap_socket(self.socket, server_hostname=name)
        self._unread = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, data):
        self.socket.sendall(data)

    def ask(self, target, headers=None, method="GET", body=None, host="site.test"):
        head = f"{method} {target} HTTP/1.1\r\nHost: {host}\r\n".encode("latin-1") + header_block(headers)
        length = b"" if body is None else b"Content-Length: %d\r\n" % len(body)
        self.send(head + length + b"\r\n" + (body or b""))

    def request(self, target, headers=None, method="GET", body=None, host="site.test"):
        self.ask(target, headers, method, body, host)
        return self.response(method)

    def response(self, method="GET"):
        response = self.head(method)
        response.body = b"".join(iter(self.piece, b""))
        response.trailers = self.trailers
        return response

    def head(self, method="GET"):
        self._parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 20)
        self._parser.send(h11.Request(method=method, target="/", headers=[("Host", "x"), ("Upgrade", "any")]))
        self._parser.send(h11.EndOfMessage())
        if self._unread:
            self._parser.receive_data(self._unread)
        interim = []
        while isinstance(event := self._next(), h11.InformationalResponse) and event.status_code != 101:
            interim.append(Response(event.status_code, event.headers.raw_items()))
        self._unread = self._parser.trailing_data[0]
        return Response(event.status_code, event.headers.raw_items(), interim=interim)

    def piece(self):
        """The next piece of the body, or nothing at its end."""
        event = self._next()
        if isinstance(event, h11.Data):
            return bytes(event.data)
        self.trailers = event.headers.raw_items()
        self._unread = self._parser.trailing_data[0]
        return b""

    def raw(self, count):
        """Bytes outside any response."""
        while len(self._unread) < count and (data := self.socket.recv(65536)):
            self._unread += data
        data, self._unread = self._unread[:count], self._unread[count:]
        return data

    def closed(self):
        try:
            return self.raw(1) == b""
        except ConnectionResetError:
            return True

    def _next(self):
        try:
            while (event := self._parser.next_event()) is h11.NEED_DATA:
                self._parser.receive_data(self.socket.recv(1 << 18))
        except (h11.RemoteProtocolError, ConnectionResetError) as error:
            raise CutOff(str(error)) from error
        return event
