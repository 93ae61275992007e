"""A live daemon with many objects: what planning adds to latency, and memory and pauses at a million.

    python -m benchmarks.proxy.at_scale planning|memory [--objects N]

Needs Linux, nginx (the origin) and wrk. Nothing is pinned.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

from benchmarks.proxy import clients, servers
from benchmarks.proxy.servers import Server

_CPUS = ",".join(map(str, os.sched_getaffinity(0)))
_RATE = 1000
_SECONDS = 30
_STEP_SECONDS = 10
_MOST_STEPS = 200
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
                clients.wrk(node, home, 2 * _STEP_SECONDS, "/tiny/", objects)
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


def memory(home: Path, site: Server, objects: int) -> None:
    """Fills the cache with misses under the default policy, and goes on while it evicts and saves."""
    flags = ("--capacity", str(objects * servers.TINY), "--hot-tier", "0")
    with servers.edged(home / "node", site, _CPUS, *flags) as node:
        empty, slowest, full_steps = _resident(node), [], 0
        while full_steps < 6 and len(slowest) < _MOST_STEPS:
            slowest.append(
                clients.wrk(node, home, _STEP_SECONDS, "/tiny/", clients.ENDLESS, connections=4).slowest
            )
            full_steps += node.metric("edged_objects") >= 0.99 * objects
        held, (own, redis) = node.metric("edged_objects"), _resident(node)
        print(f"{held:,.0f} objects: edged {own / _MIB:,.0f} MiB ({empty[0] / _MIB:,.0f} when empty)")
        overhead = (redis - empty[1]) / held - servers.TINY
        print(f"Redis {redis / _MIB:,.0f} MiB, or {overhead:,.0f} bytes an object beyond its body")
        print(
            "slowest request in each step, ms:",
            " ".join(f"{seconds * 1000:.0f}" for seconds in slowest),
            flush=True,
        )
    started = time.monotonic()
    with servers.edged(home / "node", site, _CPUS, *flags) as node:
        for _ in range(_MOST_STEPS * _STEP_SECONDS):
            if json.loads(node.fetch(["/api/status"], node.admin_port))["redis"]["in_step"]:
                break
            time.sleep(1)
        took = time.monotonic() - started
        print(f"a restart loaded {node.metric('edged_objects'):,.0f} objects in {took:.0f} s")


def _resident(node: Server) -> tuple[int, int]:
    """The peaks of the daemon and of its Redis."""
    processes = json.loads(node.fetch(["/api/status"], node.admin_port))["processes"]
    own, redis = (servers.proc_value(processes[name], "status", "VmHWM") for name in ("owner", "redis"))
    return own, redis


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=["planning", "memory"])
    parser.add_argument("--objects", type=int)
    arguments = parser.parse_args()
    case, objects = (planning, 100_000) if arguments.case == "planning" else (memory, 1_000_000)
    with tempfile.TemporaryDirectory() as home, servers.origin(Path(home), _CPUS) as site:
        case(Path(home), site, arguments.objects or objects)


if __name__ == "__main__":
    main()
