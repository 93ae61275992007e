"""Closes, half-closes and early answers, with and without TLS; and how an origin is reached."""

import contextlib
import random
import socket
import ssl
import subprocess

import pytest
import trustme

from tests.support import Edged, Gate, Origin, needs, reply, wait_until
from tests.support.daemon import patched

MIB = 1 << 20
UPGRADE = {"Connection": "upgrade", "Upgrade": "echo"}
SWITCH = b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n"


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    authority = trustme.CA()
    authority.directory = directory = tmp_path_factory.mktemp("tls")
    authority.cert_pem.write_to_path(directory / "ca.pem")
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(directory / "site.pem")
    return authority


@pytest.fixture(scope="module", params=["plain", "tls"])
def pair(request, authority, tmp_path_factory):
    """An origin, edged, and a way to connect to it. With TLS, both legs have it."""
    serving = asking = None
    settings = ""
    if request.param == "tls":
        serving, files = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), authority.directory
        serving.load_cert_chain(files / "site.pem")
        asking = ssl.create_default_context(cafile=files / "ca.pem")
        settings = (
            f'origin_ca = "{files}/ca.pem"\ntls_cert = "{files}/site.pem"\ntls_key = "{files}/site.pem"'
        )
    origin = Origin(tls=serving)
    node = Edged(tmp_path_factory.mktemp("edges"), origin.url, settings=settings)
    yield origin, node, lambda: node.connect(asking)
    node.stop(), origin.close()
    assert "Traceback" not in node.log, node.log


def half_close(connection):
    """A FIN, which leaves a TLS session able to read."""
    socket.socket.shutdown(connection, socket.SHUT_WR)


@pytest.mark.parametrize("cache", ["no-store", "max-age=600"])
def test_a_slow_client_gets_every_byte_of_an_origin_that_closes_at_once(pair, path, cache):
    origin, _, connect = pair
    body = random.Random(1).randbytes(8_000_000)
    origin.on(path, [reply(body, cache=cache), Origin.CLOSE])
    for turn in range(3):
        with connect() as client:
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
            client.ask(f"{path}?{turn}")
            assert client.response().body == body


def test_a_body_that_ends_with_its_connection_is_stored_only_if_that_ends_in_order(pair, path):
    origin, node, connect = pair
    origin.on(path, [reply("all", length=False), Origin.CLOSE])
    with connect() as client:
        assert client.request(path).body == b"all"
    # The scripted origin sends no close_notify.
    assert node.explain(path)["reason"] == ("cut-off" if origin.url.startswith("https") else None)


@pytest.mark.parametrize("length", [True, False])
def test_an_answer_in_mid_upload_reaches_the_client(pair, path, length):
    origin, _, connect = pair
    origin.on(path, lambda _: [reply("too big", status=413, cache=None, length=length), Origin.CLOSE])
    for _ in range(10):
        with connect() as client:
            client.ask(path, method="POST", body=bytes(8 * MIB))
            response = client.response()
            assert (response.status, response.body) == (413, b"too big")


def test_answers_that_take_long_reach_clients_that_half_closed(pair, path):
    origin, _, connect = pair
    origin.on(path, [gate := Gate(), reply("late", cache="no-store")])

    def tunnelled(request):
        request.socket.sendall(SWITCH)
        asked = b"".join(iter(lambda: request.socket.recv(100), b""))
        gate.wait(6.5)  # The wait is the subject: it outlasts any guess that such a client has left.
        gate.set()
        return [asked.upper(), Origin.CLOSE]

    origin.on(path + "/tunnel", tunnelled)
    with connect() as plain, connect() as tunnel:
        plain.ask(path)
        half_close(plain.socket)
        tunnel.ask(path + "/tunnel", UPGRADE)
        assert tunnel.head().status == 101
        tunnel.send(b"question")
        half_close(tunnel.socket)
        assert tunnel.raw(100) == b"QUESTION"
        assert plain.response().body == b"late"


def test_a_tunnel_stays_open_upward_after_the_origin_half_closes(pair, path):
    origin, _, connect = pair
    heard = []

    def listens(request):
        request.socket.sendall(SWITCH + b"bye")
        half_close(request.socket)
        heard.append(request.socket.recv(100))
        return Origin.CLOSE

    origin.on(path, listens)
    with connect() as client:
        client.ask(path, UPGRADE)
        client.head()
        assert client.raw(100) == b"bye"
        client.send(b"last word")
        assert wait_until(lambda: heard) == [b"last word"]


@pytest.mark.parametrize("size", [5, 5 * MIB])
def test_an_http_1_0_origin_gets_a_chunked_upload_with_a_length(start, path, size):
    def old(request):
        body = request.read() if request["content-length"] else b""
        return [reply(body, cache=None).replace(b"HTTP/1.1", b"HTTP/1.0", 1), Origin.CLOSE]

    origin, body = Origin(), random.Random(2).randbytes(size)
    origin.on(path, old), origin.on("*", old)
    node = start(origin=origin.url)
    for _ in range(3):
        with node.connect() as client:
            client.ask(path, {"Transfer-Encoding": "chunked"}, "POST")
            client.send(b"%x\r\n%b\r\n0\r\n\r\n" % (size, body))
            assert client.response().body == body
    origin.close()


def test_chunks_that_an_origin_cannot_have_read_get_411(proxy, origin, path):
    origin.on(path, lambda _: [b"HTTP/1.0 200 OK\r\n\r\n", Origin.CLOSE])
    proxy.get("/unscripted")
    with proxy.connect() as client:
        client.ask(path, {"Transfer-Encoding": "chunked"}, "POST")
        assert client.response().status == 411


def test_an_origin_given_by_address_is_asked_for_by_name(start, authority):
    context, names = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), []
    authority.issue_cert("www.site.test").configure_cert(context)
    context.sni_callback = lambda _, name, __: names.append(name)
    origin = Origin(tls=context)
    settings = f'origin_ca = "{authority.directory}/ca.pem"\norigin_tls_name = "www.site.test"'
    node = start(origin=f"https://127.0.0.1:{origin.port}", settings=settings)
    assert node.get("/").status == 404
    assert (names, origin.last("/")["host"]) == (["www.site.test"], f"www.site.test:{origin.port}")
    origin.close()


STRICT_BY_DEFAULT = """
import ssl
def strict(*arguments, usual=ssl.create_default_context, **options):
    context = usual(*arguments, **options)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context
ssl.create_default_context = strict
"""


@needs("openssl")
def test_a_plain_private_authority_is_taken_under_the_defaults_of_python_3_13(start, tmp_path):
    new = "req -newkey rsa:2048 -nodes"
    for command in (
        f"{new} -x509 -subj /CN=ca -keyout ca.key -out ca.pem",
        f"{new} -subj /CN=localhost -addext subjectAltName=DNS:localhost -keyout site.key -out site.csr",
        "x509 -req -in site.csr -CA ca.pem -CAkey ca.key -copy_extensions copy -out site.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "site.pem", tmp_path / "site.key")
    origin = Origin(tls=context)
    node = start(origin=origin.url, settings='origin_ca = "../ca.pem"', command=patched(STRICT_BY_DEFAULT))
    assert node.get("/").status == 404
    origin.close()


NAME_SERVICE = """
import os, socket, threading
from edged.net import resolver
resolver._REFRESH_SECONDS = 0
asked = []
def look_up(host, *arguments, usual=socket.getaddrinfo, **options):
    if not str(host).endswith(".test"):
        return usual(host, *arguments, **options)
    asked.append(host)
    os.write(1, b"looking up %b\\n" % host.encode())
    if host == "slow.test":
        threading.Event().wait()
    if host == "once.test" and asked.count(host) > 1:
        raise socket.gaierror("the name service is down")
    addresses = ["127.0.0.2", "127.0.0.1"] if host == "two.test" else ["127.0.0.1"]
    return [info for address in addresses for info in usual(address, *arguments, **options)]
socket.getaddrinfo = look_up
"""


def test_a_silent_address_does_not_hide_a_live_one(start, origin, path):
    origin.on(path, [reply(headers={"Connection": "close"}, cache="no-store"), Origin.CLOSE])
    node = start(origin=f"http://two.test:{origin.port}", command=patched(NAME_SERVICE))
    # A listener whose queue is full drops each SYN without a word.
    with (
        socket.create_server(("127.0.0.2", origin.port), backlog=0) as silent,
        contextlib.ExitStack() as stack,
    ):
        stack.enter_context(socket.create_connection(silent.getsockname()))
        assert [node.get(path).status for _ in range(5)] == [200] * 5


def test_a_slow_or_failing_look_up_costs_no_other_route(start, origin, path):
    origin.on(path, [reply(headers={"Connection": "close"}, cache="no-store"), Origin.CLOSE])
    settings = f'[[routes]]\nprefix = "/slow"\norigin = "http://slow.test:{origin.port}"\nconnect_timeout = 1'
    node = start(origin=f"http://once.test:{origin.port}", settings=settings, command=patched(NAME_SERVICE))
    with contextlib.ExitStack() as stack:
        stalled = [stack.enter_context(node.connect()) for _ in range(40)]
        for number, client in enumerate(stalled):
            client.ask(f"/slow/{number}")
        assert [node.get(path).status for _ in range(5)] == [200] * 5
        assert {client.response().status for client in stalled} == {504}
    assert node.log.count("looking up slow.test") == 1
    assert node.metric("edged_origin_lookup_failures_total") >= 1
    assert "its last addresses stay in use" in node.log
