"""What a live node tells its policy of clients and responses, and what its JSON log tells replay."""

import os
import time
from pathlib import Path

import pytest

from edged.lab.logs import read_logs
from tests.support import reply, wait_until

WITNESS = """
from policies.classic.lru import Lru

class Witness(Lru):
    def __init__(self, host):
        super().__init__(host)
        self.clients = []

    def on_miss(self, key, now):
        self.clients.append(self.host.client)

    def on_hit(self, item, now):
        self.clients.append(self.host.client)

    def explain(self, key, now):
        item = self.host.get(key)
        clients = " ".join(map(str, self.clients))
        return {"clients": clients, "type": item.content_type, "worth": self.host.worth(item)}
"""


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_clients_types_times_and_lifetimes(start, origin, path, tmp_path, workers):
    info, log = tmp_path / "witness-1.0.dist-info", tmp_path / "access.log"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: witness\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[edged.policies]\nwitness = witness:Witness\n")
    (tmp_path / "witness.py").write_text(WITNESS)
    node = start(
        *("--policy", "witness", "--objective", "time", "--workers", workers, "--access-log", log),
        settings='access_log_format = "json"\ntrusted_proxies = ["127.0.0.1"]',
        env={"PYTHONPATH": os.pathsep.join(map(str, (tmp_path, Path(__file__).parents[2])))},
    )

    def slowly(request):
        time.sleep(0.05)
        return reply(headers={"content-TYPE": "Image/PNG; q=1"})

    origin.on(path, slowly)
    origin.on(path + "/mine", reply(cache="private"))
    for client in [1, 2] * 6:
        node.get(path, {"X-Forwarded-For": f"192.0.2.{client}"})
    node.get(path + "/mine")

    node.status()
    told = node.explain(path)["estimates"]
    clients = told["clients"].split()
    assert sorted(map(clients.count, set(clients))) == [6, 6] and "0" not in clients
    assert told["type"] == "image/png" and told["worth"] >= 0.05

    wait_until(lambda: log.read_text().count("\n") == 13, "the log")
    trace = read_logs([str(log)]).trace
    assert list(trace.lifetimes) == [pytest.approx(600, abs=2), 0]
    assert trace.content_types[0] == "image/png" and trace.fetch_seconds[0] >= 0.05
