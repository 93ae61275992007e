"""An HTTPS site with nothing in front, as curl, Chromium, HAProxy and certbot find it."""

import asyncio
import base64
import getpass
import hashlib
import json
import os
import re
import shlex
import socket
import ssl
import subprocess
from pathlib import Path

import pytest
from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.support import Client, Edged, free_port, needs, reply, wait_until
from tests.support.browser import chromium
from tests.support.certificates import AUTHORITY, install, listener, presented
from tests.support.servers import Server

GUIDE = (Path(__file__).parents[2] / "docs/https.md").read_text()
SITES = ("one.test", "two.test")
ASSETS = [f"/assets/{number}.js" for number in range(100)]
PAGE = '<link rel="icon" href="data:,">' + "".join(f'<script src="{each}"></script>' for each in ASSETS)


def script(site):
    return f"(window.loaded ??= []).push('{site}');" + "/* Text that compresses well. */" * 200


def output(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=60, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sites(tmp_path_factory, origin):
    home, ports = tmp_path_factory.mktemp("sites"), [free_port() for _ in range(4)]
    origin.on("/page", reply(PAGE, {"Content-Type": "text/html"}))
    for asset in ASSETS:
        origin.on(asset, lambda asked: reply(script(asked["host"][:8]), {"Content-Type": "text/javascript"}))
    settings = [
        'compress = true\npreserve_host = true\ntrusted_proxies = ["127.0.0.2"]\n',
        listener(ports[0], "redirect_to_https"),
        listener(ports[1], "tls"),
        listener(ports[2], "tls", "proxy_protocol"),
        *(install(home, site, site) for site in SITES),
        f'[[routes]]\nprefix = "/socket"\norigin = "http://127.0.0.1:{ports[3]}"\n',
    ]
    node = Edged(home, origin.url, "--workers", 2, settings="".join(settings))
    node.home, (node.plain, node.secure, node.proxied, node.socket_origin) = home, ports
    AUTHORITY.cert_pem.write_to_path(home / "ca.pem")
    yield node
    node.stop()
    assert "Traceback" not in node.log, node.log


def curl(sites, site, *arguments):
    places = ["--connect-to", f"{site}::127.0.0.1:", "--noproxy", "*", "--cacert", sites.home / "ca.pem"]
    return output("curl", "-sSf", *places, *arguments)


@needs("curl")
@pytest.mark.parametrize("site", SITES)
def test_curl_follows_the_redirect_and_loads_a_hundred_compressed_assets_on_one_connection(
    sites, site, tmp_path
):
    followed = curl(
        sites, site, "-L", "-w", " %{url_effective} %{http_version}", f"{site}:{sites.plain}/page"
    )
    assert followed == f"{PAGE} https://{site}:{sites.secure}/page 2"
    for _ in range(2):
        before = sites.metric("edged_http2_connections_total")
        each = ["-w", "%{http_version} %header{content-encoding}\n", "-o", tmp_path / "#1"]
        assets = f"https://{site}:{sites.secure}/assets/[0-99].js"
        report = curl(sites, site, "--parallel", "--compressed", *each, assets).splitlines()
        assert sites.metric("edged_http2_connections_total") - before == 1
        assert [file.read_text() for file in tmp_path.iterdir()] == [script(site)] * 100
        assert set(report) <= {"2 br", "2 zstd"}
        assert len(report) == 100


def key_digest(file):
    key = x509.load_pem_x509_certificate(file.read_bytes()).public_key()
    encoded = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return base64.b64encode(hashlib.sha256(encoded).digest()).decode()


def browse(sites):
    accepted = ",".join(key_digest(sites.home / f"{site}.pem") for site in SITES)
    names = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND"
    with chromium(names, f"--ignore-certificate-errors-spki-list={accepted}") as browser:
        for site in SITES:
            before = sites.metric("edged_http2_connections_total")
            browser.get(f"http://{site}:{sites.plain}/page")
            assert browser.current_url == f"https://{site}:{sites.secure}/page"
            assert browser.execute_script("return loaded") == [site] * 100
            timings = browser.execute_script("return performance.getEntriesByType('resource')")
            assert [each["nextHopProtocol"] for each in timings] == ["h2"] * 100
            assert all(0 < each["encodedBodySize"] < each["decodedBodySize"] / 10 for each in timings)
            assert sites.metric("edged_http2_connections_total") - before == 1
        talk = """const socket = new WebSocket(`wss://${location.host}/socket`);
            socket.onopen = () => socket.send("hello");
            socket.onmessage = socket.onerror = event => arguments[0](event.data);"""
        assert browser.execute_async_script(talk) == "HELLO"


@needs("chromium", "chromedriver")
async def test_chromium_loads_both_sites_each_on_one_connection_and_opens_a_websocket(sites):
    async def shout(request):
        await (connection := web.WebSocketResponse()).prepare(request)
        await connection.send_str((await connection.receive_str()).upper())
        return connection

    app = web.Application()
    app.router.add_get("/socket", shout)
    await (runner := web.AppRunner(app)).setup()
    await web.SockSite(runner, socket.create_server(("127.0.0.1", sites.socket_origin))).start()
    try:
        await asyncio.to_thread(browse, sites)
    finally:
        await runner.cleanup()


@needs("haproxy", "curl")
@pytest.mark.parametrize("version", ["send-proxy", "send-proxy-v2"])
def test_haproxy_passes_the_clients_address(sites, origin, path, tmp_path, version):
    port = free_port()
    (tmp_path / "haproxy.cfg").write_text(
        f"listen front\n mode tcp\n bind 127.0.0.1:{port}\n"
        f" server edged 127.0.0.1:{sites.proxied} source 127.0.0.2 {version}\n"
    )
    origin.on(path, lambda asked: reply(asked["x-forwarded-for"]))
    with Server(port, ["haproxy", "-db", "-f", tmp_path / "haproxy.cfg"], tmp_path / "log"):
        asked = ["--interface", "127.0.0.9", "-w", " %{http_version}", f"https://two.test:{port}{path}"]
        assert curl(sites, "two.test", *asked) == "127.0.0.9 2"


@needs("pebble", "pebble-challtestsrv", "certbot")
def test_the_guide_to_certbot_gets_a_certificate_and_renews_it(start, tmp_path):
    plain, secure, standalone, acme, management, dns, dns_control = (free_port() for _ in range(7))
    section = GUIDE.partition("## Certificates from certbot")[2].partition("\n## ")[0]
    for theirs, ours in [
        ("[::]:80", plain),
        ("[::]:443", secure),
        ("8402", standalone),
        ("/etc/edged", tmp_path),
        ("-o edged", f"-o {getpass.getuser()}"),
        ("example.com", "site.test"),
    ]:
        section = section.replace(theirs, str(ours))
    first, command, then = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)

    install(tmp_path, "pebble", "127.0.0.1")
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    pebble = {"listenAddress": f"127.0.0.1:{acme}", "managementListenAddress": f"127.0.0.1:{management}"}
    pebble |= {"certificate": "pebble.pem", "privateKey": "pebble.key", "httpPort": plain, "tlsPort": secure}
    (tmp_path / "pebble.json").write_text(json.dumps({"pebble": pebble}))
    resolver = ["pebble-challtestsrv", f"-dns01=127.0.0.1:{dns}", f"-management=127.0.0.1:{dns_control}"]
    resolver += ["-defaultIPv4=127.0.0.1", "-defaultIPv6=", "-http01=", "-https01=", "-tlsalpn01="]
    authority = ["pebble", "-config", "pebble.json", "-dnsserver", f"127.0.0.1:{dns}"]
    hurried = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0", "PEBBLE_AUTHZREUSE": "0"}

    def certbot(*arguments):
        places = [f"--{kind}-dir={tmp_path / kind}" for kind in ("config", "work", "logs")]
        own = ["-n", f"--server=https://127.0.0.1:{acme}/dir", "--no-random-sleep-on-renew", *places]
        variables = {"REQUESTS_CA_BUNDLE": str(tmp_path / "ca.pem"), "PATH": os.defpath}
        output(*arguments, *own, env=variables)

    with (
        Server(dns_control, resolver, tmp_path / "dns.log"),
        Server(acme, authority, tmp_path / "log", hurried),
    ):
        node = start(settings=first)
        certbot(*shlex.split(command.replace("\\\n", "")), "--agree-tos", "--register-unsafely-without-email")
        node.config.write_text(first + then)
        node.restart()
        with Client(
            management, ssl.create_default_context(cafile=tmp_path / "ca.pem"), "127.0.0.1"
        ) as client:
            trust = ssl.create_default_context(cadata=client.request("/roots/0").body.decode())

        def serial():
            with Client(secure, trust, "site.test") as client:
                return presented(client).serial_number

        old = serial()
        certbot("certbot", "renew", "--force-renewal")
        wait_until(lambda: serial() != old, "the renewed certificate")
    assert "ERROR" not in node.log
