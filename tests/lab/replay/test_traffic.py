"""The player and its origin, over real sockets, around a small scripted cache."""

import asyncio
import contextlib
import json
import socket
import sys
from asyncio.subprocess import PIPE

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from edged.lab.replay import workloads
from edged.lab.replay.simulator import Fleet, Simulation
from edged.lab.traffic import HOST, TraceOrigin, object_path, play
from edged.lab.traffic.origin import VERSION_HEADER
from policies.classic.lru import Lru


@contextlib.asynccontextmanager
async def keeps_everything(origin_url, hit='"node, 1"; hit; ttl=5', spoil=lambda body: body):
    held = {}

    async def handle(request):
        assert request.host == HOST
        status = hit if request.path in held else "upstream; hit, edged; fwd=uri-miss; detail=hit"
        if request.path not in held:
            async with session.get(origin_url + request.path, headers=request.headers) as response:
                held[request.path] = spoil(await response.read()), response.headers[VERSION_HEADER]
        body, version = held[request.path]
        return web.Response(body=body, headers={"Cache-Status": status, VERSION_HEADER: version})

    async with aiohttp.ClientSession() as session, RawTestServer(handle) as server:
        yield str(server.make_url("/"))


@pytest.fixture
async def origin():
    async with TraceOrigin() as origin:
        yield origin


@pytest.fixture
def closed_port():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]


@pytest.mark.parametrize("size", [0, 1, 4096, 700_001])
async def test_the_origin_serves_exact_sizes_and_revalidates(origin, size):
    url = origin.url + object_path(3, size)
    async with aiohttp.ClientSession() as session:
        async with session.get(url) as response:
            assert await response.read() == (b"3 v0\n" * size)[:size]
            assert "max-age=31536000" in response.headers["Cache-Control"]
        condition = {"If-None-Match": response.headers["ETag"]}
        async with session.get(url, headers=condition) as response:
            assert response.status == 304
        origin.update(3, 2)
        async with session.get(url, headers=condition | {VERSION_HEADER: "1"}) as response:
            assert (response.status, response.headers[VERSION_HEADER]) == (200, "2")
    assert (origin.requests, origin.bytes) == (3, 2 * size)


@pytest.mark.parametrize("in_process", [True, False])
async def test_play_deals_clients_and_counts_as_replay_does(origin, in_process):
    trace = workloads.with_sizes(workloads.updating(150, 20, update_rate=0.1, clients=5), 10_000, 1.5)
    expected = Simulation(trace, Lru, 2**40, fleet=Fleet(2)).run()
    async with keeps_everything(origin.url) as first, keeps_everything(origin.url, "edged; hit") as second:
        tally = await play(trace, [first, second], scale=3, origin=origin if in_process else None)
    assert (tally.requests, tally.errors, tally.unmarked) == (150, 0, 0)
    assert (tally.hits, tally.hit_bytes) == (expected.hits, 3 * expected.hit_bytes)
    assert tally.versions_behind == expected.versions_behind > 0
    assert (origin.requests, origin.bytes) == (expected.origin_requests, 3 * expected.origin_bytes)


async def test_a_speed_keeps_the_timing_and_a_limit_ends_the_play(origin):
    trace = workloads.from_columns([1000, 1010, 1020, 10**6], [0] * 4, 1)
    tally = await play(trace, [origin.url], speed=100, limit=3)
    assert (tally.requests, tally.hits, tally.unmarked) == (3, 0, 3)
    assert tally.seconds > 0.19


@pytest.mark.parametrize(
    ("spoil", "cause"), [(bytes.upper, "not the sample origin's"), (lambda body: body[:4], "4 of 10 bytes")]
)
async def test_a_wrong_body_is_an_error_and_no_hit(origin, spoil, cause):
    async with keeps_everything(origin.url, spoil=spoil) as proxy:
        tally = await play(workloads.zipf(3, 1), [proxy], scale=10)
    assert (tally.errors, tally.hits) == (3, 0)
    assert cause in tally.first_error


async def test_play_gives_up_on_a_proxy_that_is_gone(closed_port):
    tally = await play(workloads.zipf(5000, 10), [f"http://127.0.0.1:{closed_port}"])
    assert tally.requests == tally.errors == 100


async def test_the_command_runs_the_origin_alone_and_plays_from_stdin():
    def load(*flags):
        command = [sys.executable, "-m", "edged", "load", *flags]
        return asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=PIPE)

    alone = await load("--origin-only", "--listen", "127.0.0.1:0")
    try:
        async with keeps_everything((await alone.stderr.readline()).split()[-1].decode()) as proxy:
            player = await load("-", "--no-origin", "--proxy", proxy, "--json")
            out, _ = await player.communicate(b"time,key,size\n0,a,10\n1,b,30\n2,a,10\n3,a,10\n")
    finally:
        alone.terminate()
        await alone.communicate()
    assert (alone.returncode, player.returncode) == (0, 0)
    assert json.loads(out).items() >= {"requests": 4, "hit_ratio": 0.5, "byte_hit_ratio": 1 / 3}.items()


def test_bad_usage_is_one_line(edged, closed_port):
    edged("workload zipf --requests 5 -o trace.csv")
    assert edged("load").refused("give a log or trace")
    assert edged("load trace.csv --proxy ftp://127.0.0.1").refused("--proxy takes an address")
    assert edged("load trace.csv --proxy 127.0.0.1:99999").refused("--proxy takes an address")
    assert edged("load trace.csv --listen 127.0.0.1").refused("--listen takes HOST:PORT")
    unreachable = edged(f"load trace.csv --proxy 127.0.0.1:{closed_port}")
    fields, error = unreachable.err.split("\n", 1)
    assert fields.startswith("edged: read trace.csv as a table")
    assert unreachable._replace(err=error).refused("cannot connect to the proxy")
    assert edged(f"load --origin-only --listen 127.0.0.1:{closed_port}").refused("already in use")
