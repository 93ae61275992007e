"""Each form of `--redis`, and what edged says when it cannot use one."""

import asyncio
import contextlib
import json
import select
import socket
import socketserver
import ssl
import subprocess
import sys
import tempfile
import threading

import pytest

from edged.cache.redis.link import RedisLink
from edged.cache.redis.topology import Topology
from edged.errors import UserError
from edged.stats import Stats
from tests.cache.redis.deployments import Certificates
from tests.cache.redis.shelf import FROM_REDIS, Shelf
from tests.support import free_port, needs, wait_until
from tests.support.daemon import run


@pytest.fixture
def shelf(origin, path):
    return Shelf(origin, path, count=3)


def refusal(url):
    """Why a node cannot start with this URL."""

    async def connect():
        link = RedisLink(Topology(url), 10, Stats())
        try:
            await link.start()
        finally:
            await link.close()

    with pytest.raises(UserError) as raised:
        asyncio.run(connect())
    return str(raised.value)


@contextlib.contextmanager
def tls_in_front_of(port, certificates):
    """The bundled server has no TLS of its own."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates.server)

    def relay(connection, *_):
        with (
            contextlib.suppress(OSError),
            context.wrap_socket(connection, server_side=True) as front,
            socket.create_connection(("127.0.0.1", port)) as back,
        ):
            while True:
                source = select.select([front, back], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                (back if source is front else front).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def test_tls_is_verified(start, start_redis, shelf, tmp_path):
    ours, another = Certificates.make(tmp_path / "ours"), Certificates.make(tmp_path / "another")
    with tls_in_front_of(start_redis().port, ours) as port:
        url = f"rediss://127.0.0.1:{port}?ssl_ca_certs="
        shelf.stock(start("--redis", url + ours.authority, *FROM_REDIS))
        assert "certificate verify failed" in refusal(url + another.authority)
        assert "certificate verify failed" in refusal(url.replace("127.0.0.1", "localhost") + ours.authority)
        assert "No such file" in refusal(url + str(tmp_path / "missing.pem"))


STRICT = """
import runpy, ssl
def strict(*arguments, create=ssl.create_default_context, **options):
    context = create(*arguments, **options)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context
ssl.create_default_context = strict
runpy.run_module("edged", run_name="__main__")
"""
OPENSSL = """
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca.key -out ca.pem
openssl req -newkey rsa:2048 -nodes -subj /CN=redis -keyout server.pem -out request.pem
echo subjectAltName=IP:127.0.0.1 > names
openssl x509 -req -in request.pem -CA ca.pem -CAkey ca.key -extfile names >> server.pem
"""


@needs("openssl")
def test_a_plain_private_ca_is_taken_with_the_defaults_of_python_3_13(start, start_redis, shelf, tmp_path):
    subprocess.run(["sh", "-ec", OPENSSL], cwd=tmp_path, check=True, capture_output=True)
    ours = Certificates(str(tmp_path / "ca.pem"), str(tmp_path / "server.pem"))
    with tls_in_front_of(start_redis().port, ours) as port:
        url, key = f"rediss://127.0.0.1:{port}?ssl_ca_certs={ours.authority}", {"EDGED_MESH_KEY": "k" * 16}
        node = start(
            "--redis", url, "--mesh", url, *FROM_REDIS, env=key, command=[sys.executable, "-c", STRICT]
        )
        shelf.stock(node)
        assert node.metric("edged_mesh_up") == 1


def test_a_unix_socket_with_a_user_and_a_database(start, start_redis, shelf):
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as directory:
        server = start_redis("--unixsocket", f"{directory}/r.sock")
        server.client.execute_command(
            "ACL SETUSER cache on >s3cret ~edged:* +@read +@write +ping +info +select"
        )
        node = start("--redis", f"unix://cache:s3cret@{directory}/r.sock?db=2", *FROM_REDIS)
        shelf.stock(node)
        assert list(server.client.info("keyspace")) == ["db2"]
        assert node.status()["redis"]["url"] == f"unix://{directory}/r.sock"


@pytest.mark.parametrize("form", ["redis://:s3cret@{}", "redis://{}?password=s3cret"])
def test_a_password_shows_nowhere(start, start_redis, shelf, origin, form):
    server = start_redis()
    server.client.config_set("requirepass", "s3cret")
    url = form.format(f"127.0.0.1:{server.port}")
    node = start(*FROM_REDIS, env={"EDGED_REDIS": url})
    shelf.stock(node)

    server.client.config_set("requirepass", "changed")
    server.client.client_kill_filter(_type="normal")
    wait_until(lambda: "password" in (node.status()["redis"]["error"] or ""), "the refusal to be reported")
    checked = run("check", "--origin", origin.url, "--redis", url)
    told = [node.log, json.dumps(node.status()), checked.stdout, checked.stderr, refusal(url)]
    told += [node.admin(page).body.decode() for page in ("/", "/metrics", "/readyz")]
    assert [text for text in told if "s3cret" in text] == []

    server.client.config_set("requirepass", "s3cret")
    shelf.stock(node)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://:s3cret/x@127.0.0.1", "%2F"),
        ("redis://:1234/s3cret@127.0.0.1", "%2F"),
        ("redis://:s3cret?x@127.0.0.1", "%3F"),
        ("redis://:s3cret#x@127.0.0.1", "%23"),
        ("redis+sentinel://:1234/s3cret@127.0.0.1/cache", "%2F"),
        ("unix://:s3cret/x@/run/redis.sock", "%2F"),
        ("redis://user:s3cret", "HOST:PORT"),
        ("redis://:s3cret@127.0.0.1:99999", "HOST:PORT"),
        ("redis://:s3cret@127.0.0.1/cache", "is a number"),
        ("redis://:s3cret@127.0.0.1?colour=red", "colour"),
        ("redis+sentinel://:s3cret@127.0.0.1", "service's name"),
        ("unix://redis.sock", "absolute"),
        (":s3cret@127.0.0.1", "must start with"),
    ],
)
def test_a_bad_url_is_explained_without_quoting_the_password(url, cause):
    with pytest.raises(UserError, match=cause) as raised:
        Topology(url)
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize("password", ["[s3cret]", "s3cret@x", "s3cret,x:y"])
def test_a_name_leaves_out_any_password(password):
    assert Topology(f"redis://:{password}@[::1]:1,[::1]:2/3").name == "redis://[::1]:1,[::1]:2/3"


def test_a_server_that_takes_no_writes_is_refused_at_start(start_redis):
    server = start_redis()
    server.client.execute_command("ACL SETUSER reader on >s3cret ~* +@all -@write")
    assert "no permissions" in refusal(f"redis://reader:s3cret@127.0.0.1:{server.port}")
    server.client.replicaof("127.0.0.1", free_port())
    assert "replica" in refusal(server.url)


def test_a_server_that_stops_taking_writes_is_one_outage(start, start_redis, shelf):
    server = start_redis()
    node = start("--redis", server.url, *FROM_REDIS)
    server.client.config_set("min-replicas-to-write", 1)

    def refused_often():
        shelf.hits(node)
        return server.client.info("errorstats").get("errorstat_NOREPLICAS", {"count": 0})["count"] > 6

    wait_until(refused_often, "edged to try again")
    assert "NOREPLICAS" in node.status()["redis"]["error"]
    assert node.metric("edged_redis_outages_total") == 1
    server.client.config_set("min-replicas-to-write", 0)
    shelf.stock(node)


def test_of_several_servers_the_first_that_answers_as_a_primary_is_used(start, start_redis, shelf):
    frozen, primary = start_redis(), start_redis()
    replica = start_redis("--replicaof", "127.0.0.1", str(primary.port))
    frozen.freeze()
    hosts = ",".join(f"127.0.0.1:{server.port}" for server in (frozen, replica, primary))
    shelf.stock(start("--redis", f"redis://{hosts}", *FROM_REDIS))
    assert primary.stored()


async def test_a_restart_that_fails_no_call_is_noticed(start_redis):
    server, changed = start_redis(), asyncio.Event()
    link = RedisLink(Topology(server.url), 10, Stats())
    link.on_change.append(changed.set)
    await link.start()
    # The loop is held up meanwhile, so no heartbeat falls in the gap.
    server.kill()
    server.start()
    try:
        await asyncio.wait_for(changed.wait(), 30)
    finally:
        await link.close()
