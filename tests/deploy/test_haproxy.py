"""The shipped HAProxy files, and the manual's lines for hashing, in real HAProxy."""

import contextlib
import re
import socket
import subprocess

import pytest

from tests.deploy.monitoring import DEPLOY
from tests.support import Client, Origin, free_port, needs, reply, wait_until

pytestmark = [needs("haproxy"), pytest.mark.slow]

FORGED = {
    "X-Forwarded-Host": "forged.test",
    "x-forwarded-PROTO": "https",
    "X-Forwarded-For": "192.0.2.1",
    "X-Forwarded-Port": "192",
    "Forwarded": "for=192.0.2.2;host=forged.test;proto=https",
    "X-Real-IP": "192.0.2.3",
    "X-Client-IP": "192.0.2.4",
    "True-Client-IP": "192.0.2.5",
}


@contextlib.contextmanager
def haproxy(directory, text, ports, bind_options=""):
    """Runs a shipped file with its addresses replaced and its health checks left out. Yields its port."""
    port = free_port()
    text = text.partition("frontend stats")[0]
    text = re.sub(r"(?m)^(resolvers .*| +(parse-resolv-conf|default-server .*|server .*))\n", "", text)
    text, binds = re.subn(r"bind \S+", f"bind 127.0.0.1:{port} {bind_options}", text)
    assert binds == 1
    text += "".join(f"    server s{number} 127.0.0.1:{each}\n" for number, each in enumerate(ports))
    file = directory / f"haproxy-{port}.cfg"
    file.write_text(text)

    def listening():
        assert process.poll() is None, "HAProxy refused the file"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(["haproxy", "-db", "-f", file]) as process:
        try:
            wait_until(listening, "HAProxy to start")
            yield port
        finally:
            process.kill()


@pytest.mark.parametrize("file", ["haproxy.cfg", "testbed/haproxy.cfg"])
def test_a_client_cannot_choose_its_site_scheme_or_address(start, origin, path, tmp_path, file):
    node = start(settings='trusted_proxies = ["127.0.0.1"]')
    origin.on(path, reply(cache="no-store"))
    with haproxy(tmp_path, (DEPLOY / file).read_text(), [node.port]) as port, Client(port) as client:
        client.request(path)
        honest = origin.last(path).lines
        underscored = {name.replace("-", "_"): value for name, value in FORGED.items()}
        for headers in (*({name: value} for name, value in FORGED.items()), FORGED, underscored):
            assert client.request(path, headers).status == 200
            assert origin.last(path).lines == honest, headers
    assert origin.last(path)["x-forwarded-for"].startswith("127.0.0.1")
    # With no HAProxy in between, the same headers are believed.
    node.get(path, FORGED)
    assert origin.last(path)["x-forwarded-proto"] == "https"


@needs("curl", "openssl")
def test_hashing_ignores_the_protocol_and_heeds_the_query(tmp_path):
    (advice,) = re.findall(r"```haproxy\n(.*?)```", (DEPLOY.parent / "docs/fleet.md").read_text(), re.DOTALL)
    text = (DEPLOY / "haproxy.cfg").read_text().replace("balance roundrobin\n", advice)
    targets = [f"/item?id={number}" for number in range(40)] + [f"/page/{number}" for number in range(40)]
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(contextlib.closing(Origin())) for _ in range(3)]
        for number, server in enumerate(servers):
            for target in targets:
                server.on(target.partition("?")[0], reply(f"{number} "))
        ports = [server.url.rpartition(":")[2] for server in servers]
        key, pem = tmp_path / "site.pem.key", tmp_path / "site.pem"
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=site.test"]
        subprocess.run([*request, "-keyout", key, "-out", pem], check=True, capture_output=True)
        port = stack.enter_context(haproxy(tmp_path, text, ports, f"ssl crt {pem} alpn h2,http/1.1"))

        def chosen(version):
            command = ["curl", "-sf", "--noproxy", "*", "--cacert", pem, f"--http{version}"]
            command += ["--resolve", f"site.test:{port}:127.0.0.1", "-w", "%{http_version}\n"]
            urls = [f"https://site.test:{port}{target}" for target in targets]
            lines = subprocess.run([*command, *urls], check=True, capture_output=True, text=True).stdout
            nodes, versions = zip(*map(str.split, lines.splitlines()), strict=True)
            assert versions == (version,) * len(targets)
            return nodes

        nodes = chosen("1.1")
        assert chosen("2") == nodes
        assert set(nodes[:40]) == set(nodes[40:]) == {"0", "1", "2"}
        assert servers[int(nodes[0])].last("/item")["x-forwarded-proto"] == "https"
