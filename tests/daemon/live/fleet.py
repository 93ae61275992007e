"""Several real daemons on one loopback mesh, and traces played against them."""

import contextlib
import dataclasses
import itertools
import secrets
import signal
import time
from array import array
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from edged.lab.traffic import play
from tests.support import Edged, free_port, wait_until

ONLY_CACHED = {"Cache-Control": "only-if-cached"}


class Fleet:
    """Nodes are named a, b, c and so on, in the order in which they are added."""

    def __init__(self, directory, origin):
        group = f"239.255.{secrets.randbelow(200)}.{1 + secrets.randbelow(200)}"
        self.url = f"udp://{group}:{free_port()}?interface=127.0.0.1"
        self.env = {"EDGED_MESH_KEY": secrets.token_hex(32)}
        self.origin = origin
        self.nodes = []
        self._directory = directory
        self._names = map(chr, itertools.count(ord("a")))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for node in self.nodes:
            node.kill()
        for node in self.nodes:
            assert "Traceback" not in node.log, node.log

    def add(self, policy="lru", settings="", env=None, name=None, **options):
        name = name or next(self._names)
        flags = ["--mesh", self.url, "--node", name, "--policy", policy]
        env = self.env | (env or {})
        node = Edged(self._directory / name, self.origin, *flags, settings=settings, env=env, **options)
        self.nodes.append(node)
        return node

    def start(self, *settings, policy="lru", **options):
        """One node for each text of settings. Returns them once they all know each other."""
        names = list(itertools.islice(self._names, len(settings)))
        with ThreadPoolExecutor(len(settings)) as pool:
            started = pool.map(
                lambda text, name: self.add(policy, text, name=name, **options), settings, names
            )
            nodes = list(started)
        meet(*nodes)
        return nodes


def meet(*nodes):
    names = {node.status()["node"] for node in nodes}

    def knows_all(node):
        status = node.status()
        return names <= {status["node"], *(peer["name"] for peer in status["peers"])}

    wait_until(lambda: all(map(knows_all, nodes)), "the nodes to meet")


def holds(node, path):
    """Unlike a request, this teaches the policy nothing."""
    return node.explain(path)["cached"]


def wait_until_held(path, *nodes, held=True):
    wait_until(lambda: all(holds(node, path) == held for node in nodes), f"{path} to be held: {held}")


def fetch_from_peer(origin, holder, asker, path, answer, headers=None):
    """Returns the path and the response. On a starved machine a peer may be too slow, so this tries anew."""
    for attempt in range(20):
        origin.on(target := f"{path}-{attempt}", answer)
        holder.get(target, headers)
        pass_time_for_directory(holder, asker)
        if (response := asker.get(target, headers)).cache_status.get("detail") == "peer":
            return target, response
    raise AssertionError("no response came from a peer")


def pass_time_for_directory(holder, asker):
    """What a node holds is announced within milliseconds, so surely before its next heartbeat but one."""
    start, name = time.monotonic(), holder.status()["node"]

    def heard_since():
        asked = time.monotonic()
        peers = asker.status()["peers"]
        return any(
            peer["name"] == name and asked - peer["silent_seconds"] > start + 0.03 and not peer["avoided"]
            for peer in peers
        )

    wait_until(heard_since, "a heartbeat")


@contextlib.contextmanager
def frozen(node):
    node.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        node.process.send_signal(signal.SIGCONT)


def _wait_until_asleep(pids):
    def asleep(pid):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "S"

    wait_until(lambda: all(map(asleep, pids)), "the planners", timeout=200)


async def play_timed(trace, nodes, origin):
    """Plays a trace in order. Returns the tally, and the trace with its requests' real times.

    Replay's plans take no time, so no request is sent while a planner works or waits for a CPU.
    """
    times, planners = array("d"), [pid for node in nodes if (pid := node.status()["processes"]["planner"])]

    def answered(tally):
        times.append(tally.seconds)
        _wait_until_asleep(planners)

    _wait_until_asleep(planners)
    tally = await play(trace, [node.url for node in nodes], origin=origin, progress=answered)
    assert (tally.requests, tally.errors, tally.unmarked) == (len(trace), 0, 0), tally.first_error
    return tally, dataclasses.replace(trace, times=times)
