"""Untidy responses, sent through edged, nginx and Varnish: edged delivers what either of the others does."""

import contextlib
import os
import re
import socket
import time
import uuid

import h11
import pytest

from tests.origins import mutations, programs
from tests.support import Origin, needs, reply
from tests.support.servers import PATIENCE

pytestmark = needs("nginx", "varnishd")

SEED = os.environ.get("MUTATION_SEED", "0")
COMBINATIONS = int(os.environ.get("MUTATION_CASES", "600"))

# What nginx or Varnish delivers and edged refuses on purpose, and why.
NOT_A_NUMBER = "The length is not a number, so a body that was cut off could not be told from a whole one."
REFUSALS = {
    "length and a semicolon": NOT_A_NUMBER,
    "empty length": NOT_A_NUMBER,
    "negative length": NOT_A_NUMBER,
    "unreadable length": NOT_A_NUMBER,
    "length after a longer": "Two lengths differ, and nothing says which is true. The peers take the last.",
}

STRICT_HEAD = re.compile(
    rb"HTTP/1\.1 \d{3} [^\0\r\n]*\r\n(?:[-!#$%&'*+.^_`|~0-9A-Za-z]+:[^\0\r\n]*\r\n)*\r\n",
)


@pytest.fixture(scope="module")
def peers(tmp_path_factory, origin):
    """Their ports. Both have room for the largest heads."""
    home = tmp_path_factory.mktemp("peers")
    relay = f"""location / {{
        proxy_pass {origin.url}; proxy_http_version 1.1; proxy_buffer_size 512k; proxy_buffers 4 512k;
    }}"""
    room = {"http_resp_size": "512k", "http_resp_hdr_len": "256k", "http_max_hdr": 2100}
    room |= {"workspace_backend": "2m", "workspace_client": "2m", "thread_pool_min": 10}
    with programs.nginx(home, relay) as nginx, programs.varnish(home, origin.port, **room) as varnish:
        yield {"nginx": nginx.port, "Varnish": varnish.port}


def fetch(port, path):
    """All that the proxy sends."""
    received = []
    with socket.create_connection(("127.0.0.1", port), timeout=PATIENCE) as connection:
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: site.test\r\nConnection: close\r\n\r\n".encode())
        with contextlib.suppress(ConnectionResetError):
            while data := connection.recv(1 << 18):
                received.append(data)
    return b"".join(received)


def parse(data):
    """The status and body by h11, or None if the response is cut off. Any other fault raises."""
    parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 20)
    parser.send(h11.Request(method="GET", target="/", headers=[("Host", "site.test")]))
    parser.receive_data(data)
    status, body = None, b""
    while not isinstance(event := parser.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            return None
        if isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            body += event.data
    assert parser.trailing_data[0] == b"", "bytes follow the response"
    return status, body


def from_a_peer(data):
    """The peers pass on odd headers as they are, so only their status and framing are read."""
    head, _, body = data.partition(b"\r\n\r\n")
    status = re.match(rb"HTTP/1\.1 +([2-9]\d\d)", head)
    if status is None:
        return None
    if status[1] == b"204":
        return 204, b""
    framing = re.findall(rb"\r\n(?:content-length: \d+|transfer-encoding: chunked)(?=\r|$)", head.lower())
    try:
        if not framing:
            return int(status[1]), body
        return parse(b"HTTP/1.1 %s OK%s\r\n\r\n%s" % (status[1], framing[-1], body))
    except (h11.RemoteProtocolError, AssertionError):
        return None


def from_edged(data):
    rest, interim = data, True
    while interim and data:
        head = STRICT_HEAD.match(rest)
        assert head, f"edged sent an untidy head: {rest[:500]}"
        rest, interim = rest[head.end() :], head[0].startswith(b"HTTP/1.1 1")
        framing = re.findall(rb"\r\n(?:content-length|transfer-encoding):", head[0].lower())
        assert len(framing) <= 1, f"edged framed it twice: {head[0][:500]}"
    return parse(data)


def paced(pieces):
    for piece in pieces:
        yield piece
        # Only so that the pieces tend to be read apart. No result depends on it.
        time.sleep(0.001)
    yield Origin.CLOSE


class Trial:
    """One response, sent through every proxy."""

    def __init__(self, case, proxy, origin, peers):
        self.case, self.meant = case, (case.message.status, case.message.body)
        path = f"/{uuid.uuid4().hex}"
        origin.on(path, lambda request: paced(case.pieces))
        origin.on(f"{path}/next", reply(path, cache="no-store"))
        self.by_peer = {name: from_a_peer(fetch(port, path)) for name, port in peers.items()}
        self.delivering = [name for name, answer in self.by_peer.items() if answer == self.meant]
        # The second comes from the store, if the first was stored.
        self.sent = [fetch(proxy.port, path) for _ in range(2)]
        self.next_is_sound = from_edged(fetch(proxy.port, f"{path}/next")) == (200, path.encode())

    def faults(self, refusal=False):
        faults = [] if self.next_is_sound else ["the next exchange was spoiled"]
        for sent in self.sent:
            try:
                answer = from_edged(sent)
            except (h11.RemoteProtocolError, AssertionError) as error:
                faults.append(str(error))
                continue
            if answer == self.meant:
                faults += ["it is listed as refused, but was delivered"] if refusal else []
                faults += [] if b"\r\nX-Mark: kept\r\n" in sent else ["a tidy header was lost"]
            elif answer is not None and answer[0] != 502 and answer not in self.by_peer.values():
                faults.append(f"edged sent something else as if it were whole: {sent[:300]}")
            elif self.delivering and not refusal:
                faults.append(f"{' and '.join(self.delivering)} delivered it; edged sent {sent[:40]}")
        return [f"{self.case.names}: {fault}\n  from {self._shown()}" for fault in dict.fromkeys(faults)]

    def _shown(self):
        return [re.sub(rb"(?s)(?<=.{150}).{20,}(?=.{60})", b"...", p, count=1) for p in self.case.pieces]


@pytest.mark.parametrize("framing", mutations.FRAMINGS)
def test_all_three_deliver_a_tidy_response(proxy, origin, peers, framing):
    trial = Trial(mutations.tidy(framing), proxy, origin, peers)
    assert (trial.delivering, trial.faults()) == (["nginx", "Varnish"], [])


@pytest.mark.parametrize("name", mutations.MUTATIONS)
def test_one_mutation(proxy, origin, peers, name):
    trials = [Trial(case, proxy, origin, peers) for case in mutations.alone(name)]
    faults = [fault for trial in trials for fault in trial.faults(refusal=name in REFUSALS)]
    assert not faults, "\n".join(faults)


def test_mutations_combined(proxy, origin, peers):
    among = mutations.MUTATIONS.keys() - REFUSALS.keys()
    cases = (mutations.combined(f"{SEED}/{number}", among) for number in range(COMBINATIONS))
    trials = [Trial(case, proxy, origin, peers) for case in cases]
    faults = [fault for trial in trials for fault in trial.faults()]
    assert not faults, "\n".join(faults[:20])
    assert sum(bool(trial.delivering) for trial in trials) > COMBINATIONS / 3
