"""Several listeners, a certificate for each name, the redirect and the PROXY protocol."""

import contextlib
import json
import os
import signal
import socket
import ssl
import struct
from pathlib import Path

import pytest
from cryptography import x509
from hypothesis import given
from hypothesis import strategies as st

from edged.daemon import configuration
from edged.errors import UserError
from edged.net import proxy_protocol
from tests.support import Client, Edged, free_port, reply, wait_until
from tests.support.certificates import AUTHORITY, install, issue, listener, presented, trust
from tests.support.daemon import run
from tests.support.http2_client import Http2Client
from tests.support.servers import PATIENCE

V2 = b"\r\n\r\n\0\r\nQUIT\n"


@pytest.fixture(scope="module", params=[pytest.param(1, marks=pytest.mark.slow), 2])
def node(request, tmp_path_factory, origin):
    home = tmp_path_factory.mktemp("door")
    ports = {name: free_port() for name in ("redirect", "tls", "proxied", "proxied_tls")}
    settings = [
        'trusted_proxies = ["127.0.0.2"]\npurge_from = ["127.0.0.1"]\nadmin_tls = true\nhead_timeout = 1\n',
        listener(ports["redirect"], "redirect_to_https"),
        listener(ports["tls"], "tls"),
        listener(f"[::1]:{ports['tls']}", "tls"),
        listener(f"unix:{home}/plain"),
        listener(f"unix:{home}/tls", "tls"),
        listener(ports["proxied"], "proxy_protocol"),
        listener(ports["proxied_tls"], "proxy_protocol", "tls"),
        install(home, "first", "first.test", "localhost", "127.0.0.1"),
        install(home, "wild", "*.wild.test"),
        install(home, "exact", "exact.wild.test"),
        install(home, "renewed", "renewed.test"),
    ]
    node = Edged(home, origin.url, "--workers", request.param, settings="".join(settings), admin_tls=trust())
    node.ports, node.home = ports, home
    yield node
    assert node.stop() == 0
    assert "Traceback" not in node.log, node.log
    assert not (home / "plain").exists()


def connected(family, address, source=None):
    connection = socket.socket(family)
    connection.settimeout(PATIENCE)
    if source:
        connection.bind((source, 0))
    connection.connect(address)
    return connection


def each_worker(node):
    """While the loop's body runs, only one worker can accept."""
    pids = node.status()["processes"]["workers"]
    for pid in pids or [None]:
        others = set(pids) - {pid}
        try:
            for other in others:
                os.kill(other, signal.SIGSTOP)
                wait_until(lambda other=other: "stopped" in Path(f"/proc/{other}/status").read_text())
            yield pid
        finally:
            for other in others:
                os.kill(other, signal.SIGCONT)


def names_given(node, name):
    context = trust()
    context.check_hostname = False
    with Client(node.ports["tls"], context, name) as client:
        names = presented(client).extensions.get_extension_for_class(x509.SubjectAlternativeName)
        return names.value.get_values_for_type(x509.DNSName)


@pytest.mark.parametrize("kind", [Client, Http2Client])
def test_every_worker_serves_every_kind_of_listener(node, origin, path, kind):
    origin.on(path, reply("here", cache="no-store"))
    places = [
        (socket.AF_INET, ("127.0.0.1", node.port), "http", "127.0.0.1"),
        (socket.AF_INET, ("127.0.0.1", node.ports["tls"]), "https", "127.0.0.1"),
        (socket.AF_INET6, ("::1", node.ports["tls"]), "https", "::1"),
        (socket.AF_UNIX, f"{node.home}/plain", "http", "127.0.0.1"),
        (socket.AF_UNIX, f"{node.home}/tls", "https", "127.0.0.1"),
    ]
    protocol = "h2" if kind is Http2Client else "http/1.1"
    with contextlib.closing(each_worker(node)) as workers:
        for _ in workers:
            for family, address, scheme, peer in places:
                tls = trust(protocol) if scheme == "https" else None
                with kind(None, tls, connected=connected(family, address)) as client:
                    assert client.request(path).body == b"here"
                    assert tls is None or client.socket.selected_alpn_protocol() == protocol
                seen = origin.last(path)
                assert (seen["x-forwarded-proto"], seen["x-forwarded-for"]) == (scheme, peer)


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("a.wild.test", "*.wild.test"),
        ("A.Wild.TEST", "*.wild.test"),
        ("exact.wild.test", "exact.wild.test"),
        ("a.b.wild.test", "first.test"),
        ("wild.test", "first.test"),
        (None, "first.test"),
    ],
)
def test_the_name_chooses_the_certificate(node, name, chosen):
    assert names_given(node, name)[0] == chosen


def test_a_connection_is_shared_only_among_its_certificates_names(node, origin, path):
    origin.on(path, reply())
    with Http2Client(node.ports["tls"], trust("h2"), "a.wild.test") as client:
        hosts = ("a.wild.test", "first.test", "b.wild.test:8443", "exact.wild.test", "first.test")
        assert [client.request(path, host=host).status for host in hosts] == [200, 421, 200, 200, 421]


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_session_resumes_in_any_worker_and_after_a_reload(node, version):
    context = trust()
    context.maximum_version = version

    def visit(session=None):
        plain = connected(socket.AF_INET, ("127.0.0.1", node.ports["tls"]))
        secure = context.wrap_socket(plain, server_hostname="a.wild.test", session=session)
        with Client(None, connected=secure) as client:
            client.request("/", method="POST", host="no host")
            return secure.session, secure.session_reused

    session, reused = visit()
    assert not reused
    assert node.reload(node.config.read_text())
    assert {visit(session)[1] for _ in each_worker(node)} == {True}


def test_a_renewal_is_taken_without_a_signal_and_a_bad_one_is_not(node):
    file, key_file = node.home / "renewed.pem", node.home / "renewed.key"

    def serials():
        found = set()
        for _ in each_worker(node):
            with Client(node.ports["tls"], trust(), "renewed.test") as client:
                found.add(presented(client).serial_number)
        return found

    old, (chain, key) = serials(), issue("renewed.test")
    file.write_bytes(chain)
    wait_until(lambda: f"{key_file} is not the key of {file}; the old certificate stays" in node.log)
    assert node.metric("edged_certificate_refused", file=str(file)) == 1
    for pid in node.status()["processes"]["workers"][:1]:
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda pid=pid: len(set(node.status()["processes"]["workers"]) - {pid}) == 2)
    assert serials() == old

    key_file.write_bytes(key)
    new = x509.load_pem_x509_certificate(chain)
    wait_until(lambda: node.metric("edged_certificate_renewals_total") == 1)
    wait_until(lambda: serials() == {new.serial_number})
    assert node.metric("edged_certificate_refused") == 0
    expiry = node.metric("edged_certificate_expiry_timestamp_seconds", file=str(file))
    assert expiry == new.not_valid_after_utc.timestamp()


@pytest.mark.parametrize("kind", [Client, Http2Client])
def test_plain_http_is_redirected_except_for_acme(node, origin, path, kind):
    challenge = f"/.well-known/acme-challenge{path}"
    origin.on(challenge, reply("proof"))
    with kind(node.ports["redirect"]) as client:
        response = client.request(f"{path}?a=%20b", host="First.test")
        assert (response.status, response["location"]) == (301, f"https://first.test{path}?a=%20b")
        response = client.request("//other.test/", host=f"[::1]:{node.ports['redirect']}")
        assert response["location"] == f"https://[::1]:{node.ports['tls']}//other.test/"
        assert client.request(challenge).body == b"proof"
        assert client.request(f"/.well-known/acme-challenge/%2e%2e/..{path}").status == 301
        assert client.request(path, {"X-Forwarded-Proto": "https"}).status == 301
        assert client.request(path, method="PURGE").status == 200
        assert client.request(path, method="POST", body=b"form").status == 308
    assert origin.count(path) == 0
    behind = connected(socket.AF_INET, ("127.0.0.1", node.ports["redirect"]), "127.0.0.2")
    with kind(None, connected=behind) as client:
        assert client.request(path, {"X-Forwarded-Proto": "https"}).body == b"not scripted"


def v2(command, family, rest):
    return V2 + struct.pack("!BBH", command, family, len(rest)) + rest


V2_IPV4 = bytes([192, 0, 2, 7]) + bytes(8)
HEADERS = [
    (b"PROXY TCP4 192.0.2.7 192.0.2.1 50000 443\r\n", "192.0.2.7"),
    (b"PROXY TCP6 2001:DB8::7 ::1 50000 443\r\n", "2001:db8::7"),
    (b"PROXY UNKNOWN\r\n", "127.0.0.2"),
    (v2(0x21, 0x11, V2_IPV4 + b"\x04\x00\x03abc"), "192.0.2.7"),
    (v2(0x21, 0x21, socket.inet_pton(socket.AF_INET6, "::ffff:192.0.2.7") + bytes(20)), "192.0.2.7"),
    (v2(0x20, 0x11, V2_IPV4), "127.0.0.2"),
]


def proxied(node, header, port="proxied", source="127.0.0.2"):
    connection = connected(socket.AF_INET, ("127.0.0.1", node.ports[port]), source)
    connection.sendall(header)
    return connection


@pytest.mark.parametrize(("header", "address"), HEADERS)
def test_a_trusted_proxy_names_the_client(node, origin, path, header, address):
    assert [proxy_protocol.parse(header[:end]) for end in range(len(header))] == [None] * len(header)
    for kind in (Client, Http2Client):
        for port, tls in (("proxied", None), ("proxied_tls", trust())):
            with kind(None, tls, connected=proxied(node, header, port)) as client:
                client.request(path)
            assert origin.last(path)["x-forwarded-for"] == address
    assert origin.count(path) == 4


def test_the_client_behind_a_proxy_is_not_trusted_but_the_proxys_word_on_tls_is(node, origin, path):
    claims = {"X-Forwarded-For": "203.0.113.1", "X-Forwarded-Proto": "https"}
    for extra, scheme in ((b"", "http"), (b"\x20\x00\x05\x01" + bytes(4), "https")):
        with Client(None, connected=proxied(node, v2(0x21, 0x11, V2_IPV4 + extra))) as client:
            client.request(path, claims)
        seen = origin.last(path)
        assert (seen["x-forwarded-for"], seen["x-forwarded-proto"]) == ("192.0.2.7", scheme)


def test_a_stranger_and_a_bad_header_are_refused(node, origin):
    request = b"GET /unproxied HTTP/1.1\r\nHost: a\r\n\r\n"
    before = node.metric("edged_proxy_protocol_errors_total")
    attempts = [(HEADERS[0][0] + request, "127.0.0.1"), (b"PROXY TCP4", "127.0.0.2")]
    bad = [
        b"",
        b"PROXY TCP4 ::1 ::1 1 1\r\n",
        b"PROXY " + bytes(200),
        v2(0x21, 0x11, b"ab"),
        v2(0x11, 0, b""),
    ]
    for sent, source in attempts + [(header + request, "127.0.0.2") for header in bad]:
        with (
            contextlib.suppress(ConnectionError),
            Client(None, connected=proxied(node, sent, source=source)) as c,
        ):
            assert c.closed()
    assert node.metric("edged_proxy_protocol_errors_total") - before == 7
    assert "refused 127.0.0.1 on a listener with proxy_protocol: it is not in trusted_proxies" in node.log
    assert origin.count("/unproxied") == 0


@given(st.sampled_from([header for header, _ in HEADERS]), st.integers(0, 60), st.binary(max_size=4))
def test_a_damaged_header_is_read_within_its_bounds_or_refused(header, place, noise):
    data = header[:place] + noise + header[place + len(noise) :]
    with contextlib.suppress(ValueError):
        found = proxy_protocol.parse(data)
        assert found is None or 0 < found.length <= len(data)


def test_the_admin_port_has_tls_and_the_purge_command_checks_it(node, origin, path, tmp_path):
    origin.on(path, reply())
    node.get(path)
    with Client(node.admin_port, trust("h2", "http/1.1"), "a.wild.test") as client:
        assert json.loads(client.request("/api/status", host="localhost").body)["objects"]
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    command = ["purge", path, "--admin", f"https://127.0.0.1:{node.admin_port}"]
    assert "certificate verify failed" in run(*command).stderr
    assert run(*command, env={"SSL_CERT_FILE": str(tmp_path / "ca.pem")}).stdout == "Purged 1 object.\n"


def load(tmp_path, text):
    (tmp_path / "edged.toml").write_text('origin = "http://127.0.0.1:1"\n' + text)
    return configuration.load(tmp_path / "edged.toml", {})


def test_listen_names_the_node_and_is_a_listener_only_if_it_is_set(tmp_path):
    def places(text):
        return list(map(str, load(tmp_path, text).all_listeners()))

    assert places("") == ["http://127.0.0.1:8080"]
    assert places(listener("[::]:443", "tls")) == ["https://[::]:443"]
    assert places("listen = 81\n" + listener("unix:/a")) == ["http://127.0.0.1:81", "unix:/a"]
    assert places("listen = 81\n" + listener(81, "tls")) == ["https://127.0.0.1:81"]
    assert load(tmp_path, "listen = 81\n" + listener(82)).data_path().name == "81"
    assert load(tmp_path, '[[certificates]]\ncert = "a"\nkey = "b"').certificates[0].key == tmp_path / "b"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (listener("unix:relative"), "address of listener 1 .* absolute path"),
        (listener(80) + listener("::1:80"), r"address of listener 2 .*\[IPV6\]:PORT"),
        (listener(80) + listener(80), "an address of their own"),
        (listener(80, "tls", "redirect_to_https"), "listener 1 .* without tls"),
        (listener(80, "proxy_protocol"), "trusted_proxies"),
        (listener(80, "redirect_https"), "did you mean redirect_to_https"),
        (listener(80) + "workers = 2", r"before any \[\[listeners\]\]"),
        ('[[certificates]]\ncert = "a"', "key of certificate 1 .* is required"),
        ('[listeners]\naddress = "80"', r"begin each with \[\[listeners\]\]"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        load(tmp_path, text)
