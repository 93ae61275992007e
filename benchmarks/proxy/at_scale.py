"""A live daemon with many objects: what planning adds to latency, and memory and pauses at a million.

    python -m benchmarks.proxy.at_scale planning|memory|tagged|loading|disk [--objects N]

`tagged` is `memory` with responses that have Vary, a tag of their own and a tag in common.
`loading` times the start of this checkout and of an earlier commit, `--against`, on one filled Redis.
`disk` passes N GiB, in files of 1 MiB to 3 GiB, through a disk tier under TMPDIR.
Needs Linux, nginx (the origin) and wrk. Nothing is pinned.
"""

import argparse
import contextlib
import functools
import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

from redis import Redis

from benchmarks.proxy import clients, servers
from benchmarks.proxy.servers import Server
from edged.cache.record import decode, encode
from edged.cache.redis.embedded import server_binary
from edged.cache.redis.layout import KeyLayout

_CPUS = ",".join(map(str, os.sched_getaffinity(0)))
_RATE = 1000
_SECONDS = 30
_STEP_SECONDS = 5
_MOST_STEPS = 400
_POLL_SECONDS = 0.1
_WRITTEN_AT_ONCE = 1000
_MIB = 1 << 20


def planning(home: Path, site: Server, objects: int) -> None:
    """The same hits under `hybrid`, with an epoch so short that it replans all the time, and with none."""
    p99 = {}
    for label, epoch in (("no planning", 4_000_000), ("replanning", 2 * _RATE)):
        flags = ("--policy", "hybrid", "--option", f"epoch={epoch}", "--hot-tier", "1GiB")
        with servers.edged(home / str(epoch), site, _CPUS, *flags) as node:
            for _ in range(_MOST_STEPS):
                if node.metric("edged_objects") >= objects:
                    break
                clients.browsers(node, 4 * _STEP_SECONDS, [clients.Requests("/tiny/", objects)])
            before = [node.metric(f"edged_{name}_total") for name in ("plans", "plan_seconds")]
            latencies = clients.paced(node, _RATE, _SECONDS, lambda n: f"/tiny/{n * 7919 % objects}")
            plans, busy = (
                node.metric(f"edged_{n}_total") - was
                for n, was in zip(("plans", "plan_seconds"), before, strict=True)
            )
            p99[label] = clients.percentile(latencies, 0.99) * 1000
            print(
                f"{label}: {node.metric('edged_objects'):,.0f} objects, {plans:.0f} plans taking "
                f"{busy:.1f} s of {_SECONDS}; p99 {p99[label]:.2f} ms, slowest {latencies[-1] * 1000:.1f} ms"
            )
    print(f"planning adds {p99['replanning'] - p99['no planning']:.2f} ms to the p99")


def memory(home: Path, site: Server, objects: int, prefix: str = "/tiny/") -> None:
    """Fills the cache under the default policy, goes on while it evicts, restarts, reloads and purges."""
    pauses, settings = home / "pauses", home / "settings.toml"
    settings.write_text(f"capacity = {objects * servers.TINY}")
    flags = ("--config", str(settings), "--hot-tier", "0")
    with servers.edged(home / "node", site, _CPUS, *flags, pauses=pauses) as node:
        empty, sent = _resident(node), 0
        for phase in ("filling", "evicting"):
            started, slowest = time.monotonic(), 0.0
            enough = sent + objects
            for _ in range(_MOST_STEPS):
                run = clients.fill(node, _STEP_SECONDS, prefix, sent)
                sent, slowest = sent + run.requests, max(slowest, run.slowest)
                if node.metric("edged_objects") >= 0.99 * objects if phase == "filling" else sent >= enough:
                    break
            print(f"{_pauses(phase, pauses, started)}; slowest request {slowest * 1000:.1f} ms")
            print(f"edged's peak after {phase}: {_resident(node)[0] / _MIB:,.0f} MiB", flush=True)
        held, (own, redis) = node.metric("edged_objects"), _resident(node)
        print(f"{held:,.0f} objects: edged {own / _MIB:,.0f} MiB ({empty[0] / _MIB:,.0f} when empty)")
        overhead = (redis - empty[1]) / held - servers.TINY
        print(
            f"Redis {redis / _MIB:,.0f} MiB, or {overhead:,.0f} bytes an object beyond its body", flush=True
        )
    started = time.monotonic()
    with servers.edged(home / "node", site, _CPUS, *flags, pauses=pauses) as node:
        _wait_for_redis(node)
        print(f"{_pauses('restarting', pauses, started)}; {node.metric('edged_objects'):,.0f} objects loaded")
        print(f"edged {_resident(node)[0] / _MIB:,.0f} MiB after the restart", flush=True)
        settings.write_text(f"capacity = {objects * servers.TINY + 1}")
        started = time.monotonic()
        node.process.send_signal(signal.SIGHUP)
        _wait(lambda: node.metric("edged_reloads_total") > 0, "the reload")
        print(
            f"{_pauses('reloading', pauses, started)}; edged {_resident(node)[0] / _MIB:,.0f} MiB", flush=True
        )
        started, what = time.monotonic(), ["--tag", "site"] if prefix == "/tagged/" else ["--prefix", prefix]
        purge = [sys.executable, "-m", "edged", "purge", "--admin", f"127.0.0.1:{node.admin_port}", *what]
        subprocess.run(purge, check=True, stdout=subprocess.DEVNULL)
        _wait_for_redis(node)
        print(_pauses("purging", pauses, started))


def loading(home: Path, site: Server, objects: int, against: str) -> None:
    """From the command until the index is whole: with nothing learned, and then with saved estimates."""
    (earlier := home / "earlier").mkdir()
    archive = subprocess.check_output(["git", "-C", Path(__file__).parents[2], "archive", against])
    subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
    with _redis(home) as (url, client):
        flags = (
            "--redis",
            url,
            "--node",
            "one",
            "--capacity",
            str(objects * servers.TINY + 8 * servers.SMALL),
        )
        with servers.edged(home / "first", site, _CPUS, *flags) as node:
            node.fetch(["/tiny/0"])
            _wait_for_redis(node)
        _multiply(client, objects)
        for start in ("first start", "with estimates"):
            seconds = {}
            for label, source in ((against, earlier), ("this", None)):
                started = time.monotonic()
                with servers.edged(home / label, site, _CPUS, *flags, source=source) as node:
                    _wait(functools.partial(_is_ready, node), "the index")
                    seconds[label], used = time.monotonic() - started, node.cpu_seconds()[node.process.pid]
                    peak = servers.proc_value(node.process.pid, "status", "VmHWM") / _MIB
                    if (held := node.metric("edged_objects")) < objects:
                        raise RuntimeError(f"{label} loaded only {held:,.0f} objects")
                    print(f"{start}, {label}: {seconds[label]:.1f} s, or {used:.1f} of CPU; {peak:,.0f} MiB")
            print(f"{start}: {seconds[against] / seconds['this']:.1f} times as fast", flush=True)


@contextlib.contextmanager
def _redis(home: Path) -> Iterator[tuple[str, Redis]]:
    path = home / "redis.sock"
    command = [server_binary(), "--port", "0", "--unixsocket", str(path), "--save", ""]
    with subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL) as server:
        try:
            _wait(path.exists, "Redis")
            with Redis(unix_socket_path=str(path)) as client:
                yield f"unix://{path}", client
        finally:
            server.terminate()


def _multiply(client: Redis, objects: int) -> None:
    """Stores the one tiny response under other URLs, which is much quicker than fetching them."""
    layout, values = KeyLayout("one"), cast(list[bytes], client.mget(client.scan_iter("edged:*}")))
    ((record, body),) = (pair for pair in map(decode, values) if pair[0].url.endswith(b"/tiny/0"))
    prefix = record.url.removesuffix(b"0")
    for start in range(1, objects, _WRITTEN_AT_ONCE):
        pairs = {}
        for number in range(start, min(objects, start + _WRITTEN_AT_ONCE)):
            record.url = b"%b%d" % (prefix, number)
            pairs[layout.record(record.key)] = encode(record, body)
        client.mset(pairs)


def _is_ready(node: Server) -> bool:
    with contextlib.suppress(RuntimeError):
        return bool(node.fetch(["/readyz"], node.admin_port))
    return False


def disk(home: Path, site: Server, gibibytes: int) -> None:
    """Fetches each file, and then checks that each hits, before and after a restart."""
    sizes, left = [], gibibytes * 1024
    for size in itertools.cycle([3072, 1024, 256, 256, *[64] * 4, *[16] * 8, *[4] * 16, *[1] * 64]):
        if not left:
            break
        if size <= left:
            sizes.append(size)
            left -= size
    (home / "files").mkdir()
    for number, size in enumerate(sizes):
        with (home / "files" / str(number)).open("wb") as sparse:
            sparse.truncate(size * _MIB)
    flags = ("--capacity", "256MiB", "--disk-capacity", f"{gibibytes + 1}GiB")
    for phases in (("filling", "again"), ("after a restart",)):
        with servers.edged(home / "node", site, _CPUS, *flags) as node:
            for phase in phases:
                _wait_for_redis(node)
                started, fetched = time.monotonic(), node.metric("edged_origin_bytes_total")
                hits = sum(_download(node, f"/files/{n}", size * _MIB) for n, size in enumerate(sizes))
                fetched = node.metric("edged_origin_bytes_total") - fetched
                print(
                    f"{phase}, {time.monotonic() - started:.0f} s: {hits} of {len(sizes)} files hit; "
                    f"{fetched / _MIB:,.0f} MiB from the origin; "
                    f"edged's peak {_resident(node)[0] / _MIB:,.0f} MiB",
                    flush=True,
                )


def _download(node: Server, target: str, size: int) -> bool:
    with node.connect() as client:
        client.request("GET", target, headers={"Host": "files.test"})  # The port changes at a restart.
        response, buffer = client.getresponse(), bytearray(_MIB)
        if sum(iter(lambda: response.readinto(buffer), 0)) != size:
            raise RuntimeError(f"{target} did not arrive whole")
        return "; hit" in response.headers["Cache-Status"]


def _wait_for_redis(node: Server) -> None:
    _wait(lambda: json.loads(node.fetch(["/api/status"], node.admin_port))["redis"]["in_step"], "Redis")


def _wait(condition: Callable[[], bool], what: str) -> None:
    for _ in range(int(_MOST_STEPS * _STEP_SECONDS / _POLL_SECONDS)):
        if condition():
            return
        time.sleep(_POLL_SECONDS)
    raise RuntimeError(f"gave up waiting for {what}")


def _pauses(phase: str, file: Path, since: float) -> str:
    noted = [[float(field) for field in line.split()] for line in file.read_text().splitlines()]
    turns = [(passed * 1000, used * 1000) for start, passed, used in noted if start >= since]
    if not turns:
        return f"{phase}, {time.monotonic() - since:.0f} s: no pause over 5 ms"
    passed, used = zip(*turns, strict=True)
    return (
        f"{phase}, {time.monotonic() - since:.0f} s: longest pause {max(passed):.1f} ms, or "
        f"{max(used):.1f} of CPU; {sum(each > 20 for each in passed)} over 20 ms and {len(turns)} over 5"
    )


def _resident(node: Server) -> tuple[int, int]:
    """The peaks of the daemon and of its Redis."""
    processes = json.loads(node.fetch(["/api/status"], node.admin_port))["processes"]
    own, redis = (servers.proc_value(processes[name], "status", "VmHWM") for name in ("owner", "redis"))
    return own, redis


def main() -> None:
    cases: dict[str, tuple[Callable[..., None], int]] = {
        "planning": (planning, 100_000),
        "memory": (memory, 1_000_000),
        "tagged": (functools.partial(memory, prefix="/tagged/"), 1_000_000),
        "loading": (loading, 1_000_000),
        "disk": (disk, 20),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=list(cases))
    parser.add_argument("--objects", "--gibibytes", type=int)
    parser.add_argument("--against", default="dcc9e33", metavar="COMMIT")
    arguments = parser.parse_args()
    case, objects = cases[arguments.case]
    if case is loading:
        case = functools.partial(loading, against=arguments.against)
    with tempfile.TemporaryDirectory() as home, servers.origin(Path(home), _CPUS) as site:
        case(Path(home), site, arguments.objects or objects)


if __name__ == "__main__":
    main()
