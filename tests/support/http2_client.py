"""`Client`'s conversation in HTTP/2, by h2, which shares nothing with nghttp2."""

import socket
from collections import defaultdict, deque

import h2.config
import h2.connection
import h2.events
from h2.settings import SettingCodes

from tests.support.client import Client, CutOff, Response

_FOR_STREAMS = (
    h2.events.InformationalResponseReceived,
    h2.events.ResponseReceived,
    h2.events.DataReceived,
    h2.events.TrailersReceived,
    h2.events.StreamEnded,
    h2.events.StreamReset,
)


class _Codec(h2.connection.H2Connection):
    def _receive_goaway_frame(self, frame):
        """h2 would refuse the responses that may still follow a GOAWAY."""
        event = h2.events.ConnectionTerminated()
        event.error_code, event.last_stream_id = frame.error_code, frame.last_stream_id
        return [], [event]


class Http2Client(Client):
    """Responses are read in the order of their requests, unless a stream is named."""

    def __init__(self, port, tls=None, name="localhost", window=1 << 22, connected=None):
        super().__init__(port, tls, name, connected)
        if self.socket.family != socket.AF_UNIX:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        exact = {"validate_outbound_headers": False, "normalize_outbound_headers": False}
        self.codec = _Codec(h2.config.H2Configuration(**exact))
        self.codec.initiate_connection()
        self.codec.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: window})
        self.codec.decoder.max_header_list_size = 1 << 24
        self.codec.increment_flow_control_window(1 << 30)
        self.goaways = []
        self._scheme = "http" if tls is None else "https"
        self._asked, self._events, self._reading = deque(), defaultdict(deque), None
        self._reset = set()
        self.flush()

    def flush(self):
        self.send(self.codec.data_to_send())

    def ask(self, target, headers=None, method="GET", body=None, host="site.test", more=False):
        """Returns the stream. With `more`, `upload` sends its body."""
        pairs = headers.items() if isinstance(headers, dict) else headers or ()
        fields = [(":method", method), (":scheme", self._scheme), (":authority", host), (":path", target)]
        fields += [(name.lower(), str(value)) for name, value in pairs]
        fields += [] if body is None else [("content-length", str(len(body)))]
        self._asked.append(stream := self.codec.get_next_available_stream_id())
        encoded = [(name.encode(), value.encode("latin-1")) for name, value in fields]
        self.codec.send_headers(stream, encoded, end_stream=not (body or more))
        self.flush()
        if body:
            self.upload(stream, body)
        return stream

    def upload(self, stream, data, end=True):
        data = memoryview(data)
        while data and stream not in self._reset:
            if room := min(self.codec.local_flow_control_window(stream), 16384):
                self.codec.send_data(stream, bytes(data[:room]))
                data = data[room:]
                self.flush()
            else:
                self.receive()
        if end and stream not in self._reset:
            self.codec.end_stream(stream)
            self.flush()

    def response(self, method="GET", stream=None):
        response = self.head(method, stream)
        response.body = b"".join(iter(self.piece, b""))
        response.trailers = self.trailers
        return response

    def head(self, method="GET", stream=None):
        self._reading, self.trailers, interim = stream or self._asked[0], [], []
        self._asked.remove(self._reading)
        while True:
            (_, status), *lines = self._next().headers
            if int(status) >= 200:
                return Response(int(status), lines, interim=interim)
            interim.append(Response(int(status), lines))

    def piece(self):
        while not isinstance(event := self._next(), h2.events.StreamEnded):
            if isinstance(event, h2.events.TrailersReceived):
                self.trailers = list(event.headers)
            elif event.data:
                self.codec.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                self._flush_if_open()
                return event.data
        return b""

    def closed(self):
        try:
            while True:
                self.receive()
        except CutOff:
            return True

    def receive(self):
        try:
            data = self.socket.recv(1 << 18)
        except ConnectionError:
            data = b""
        if not data:
            raise CutOff("the connection was closed")
        for event in self.codec.receive_data(data):
            if isinstance(event, h2.events.ConnectionTerminated):
                self.goaways.append(event)
            elif isinstance(event, _FOR_STREAMS):
                self._events[event.stream_id].append(event)
                if isinstance(event, h2.events.StreamReset):
                    self._reset.add(event.stream_id)
        self._flush_if_open()

    def _flush_if_open(self):
        try:
            self.flush()
        except ConnectionError:
            self.codec.clear_outbound_data_buffer()

    def _next(self):
        while not self._events[self._reading]:
            self.receive()
        event = self._events[self._reading].popleft()
        if isinstance(event, h2.events.StreamReset):
            raise CutOff(event.error_code.name)
        return event
