"""The daemon under soak, and the ways to tell that it has recovered."""

import contextlib
import os
import sys
from pathlib import Path
from random import Random
from typing import NamedTuple

import redis

from tests.soak.traffic import Traffic
from tests.soak.website import Website
from tests.support import Edged, wait_until
from tests.support.servers import PATIENCE

# The site is half as large again as the capacity, and its largest bodies do not fit the hot tier.
SETTINGS = """
capacity = "24MiB"
hot_tier = "4MiB"
policy = "hybrid"
options = { epoch = 200 }
redis_timeout = 0.5
"""


class Level(NamedTuple):
    """Of the owner and its worker together, at rest."""

    memory: int
    sockets: int
    other_descriptors: int


class Rig:
    def __init__(self, directory, seed, *flags):
        self.random = Random(seed)
        self.website = Website(seed)
        self._shift = directory / "clock"
        self.set_clock(0)
        launcher = [sys.executable, "-P", Path(__file__).with_name("shifted_clock.py"), self._shift]
        self.node = Edged(
            directory, self.website.origin.url, "--workers", "2", *flags, settings=SETTINGS, command=launcher
        )
        self.traffic = Traffic(self.website, self.node, seed)
        self.redis = redis.Redis(
            unix_socket_path=f"/proc/self/fd/{self._open_data_dir()}/redis.sock",
            protocol=2,
            socket_timeout=PATIENCE,
        )

    def _open_data_dir(self):
        """The directory's own path may be too long for a socket's."""
        self._data_dir = os.open(self.node.data_dir, os.O_RDONLY)
        return self._data_dir

    def close(self):
        self.node.kill()
        self.redis.close()
        self.website.origin.close()
        os.close(self._data_dir)

    def set_clock(self, seconds_ahead):
        draft = self._shift.with_suffix(".new")
        draft.write_text(str(seconds_ahead))
        draft.replace(self._shift)

    def processes(self):
        return self.node.status()["processes"]

    def key_names(self):
        return sorted(set(self.redis.scan_iter("edged:*", 1000)))

    def files(self):
        """The disk tier's, whole or not."""
        return sorted(
            Path(folder, name)
            for folder, _, names in os.walk(self.node.data_dir / "disk")
            for name in names
            if "-" in name
        )

    def writes(self):
        return self.redis.info("commandstats").get("cmdstat_set", {}).get("calls", 0)

    def await_recovery(self):
        """Every process is there, Redis agrees with the index, and responses are being stored and hit."""

        def whole():
            status = self.node.status()
            processes = status["processes"]
            return status["redis"]["in_step"] and len(processes["workers"]) == 2 and processes["planner"]

        wait_until(whole, f"recovery from {self.traffic.during}")
        written = self.writes()
        self.traffic.advance(visits=150, hit=30, edits=5)
        wait_until(lambda: self.writes() > written, "writes to Redis")

    def level(self):
        """Call it with no traffic. Redis must then hold nothing that the index does not know of."""
        wait_until(lambda: self.node.status()["connections"] == 0, "the connections to close")
        self.node.wait_until_stored()
        for key in self.key_names():
            assert self.redis.ttl(key) != -1, f"{key} never expires"
            with contextlib.suppress(redis.ResponseError):
                assert b"X-Private" not in self.redis.getrange(key, 0, 2000), "a private response was stored"

        def emptied():
            # The policy may prefetch a little after the traffic ends.
            self.node.purge(all=True)
            return not self.key_names() and self.node.status()["occupancy_bytes"] == 0

        wait_until(emptied, "Redis's keys to go")
        wait_until(lambda: not self._spools(), "the spool files to close")
        wait_until(lambda: not self.files(), "the disk's files to go")
        targets = self._descriptors()
        sockets = sum(target.startswith("socket:") for target in targets)
        return Level(sum(map(_resident_bytes, self._servers())), sockets, len(targets) - sockets)

    def _servers(self):
        processes = self.processes()
        return [processes["owner"], *processes["workers"]]

    def _descriptors(self):
        return [target for pid in self._servers() for target in descriptors(pid)]

    def _spools(self):
        return [target for target in self._descriptors() if "/spool-" in target]


def descriptors(pid):
    """What each of a process's descriptors is open on."""
    targets = []
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            targets.append(os.readlink(link))
    return targets


def _resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
