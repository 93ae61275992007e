"""`edged demo`, from its first line to what it leaves behind."""

import contextlib
import json
import re
import signal
import subprocess

import pytest

from tests.support import Client, wait_until
from tests.support.daemon import EDGED, environment
from tests.support.servers import PATIENCE, alive

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

ROW = re.compile(r"\s*[\d.]+ s\s+([\d,]+)\s+([\d.]+)%\s+[\d.]+%\s+([\d.]+)%")


@contextlib.contextmanager
def demo(tmp_path, *flags):
    """Yields its process and the ids of all that it started. The user's own settings must not matter."""
    env = environment({"TMPDIR": str(tmp_path), "EDGED_REDIS": "not a URL"})
    with subprocess.Popen([*EDGED, "demo", *flags], env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            pids = []
            while len(pids) < 9:
                line = process.stdout.readline()
                assert line, "the demo ended early"
                if page := re.search(r"status page http://127.0.0.1:(\d+)/", line):
                    with Client(int(page[1])) as client:
                        status = json.loads(client.request("/api/status", host="127.0.0.1").body)
                    pids += [status["processes"][role] for role in ("owner", "planner", "redis")]
            assert all(map(alive, pids))
            yield process
            wait_until(lambda: not any(map(alive, pids)), "every process to end")
        finally:
            process.kill()


def test_it_shows_a_gain_over_lru_and_cleans_up_after_ctrl_c(tmp_path):
    with demo(tmp_path, "--duration", "8m") as process:
        rows = filter(None, map(ROW.match, process.stdout))
        assert any(int(row[1].replace(",", "")) > 800 and float(row[2]) > float(row[3]) + 5 for row in rows)
        process.send_signal(signal.SIGINT)
        assert "plain LRU would have hit" in process.stdout.read()
        assert process.wait(PATIENCE) == 0
    assert not list(tmp_path.iterdir())


def test_it_ends_by_itself(tmp_path):
    with demo(tmp_path, "--duration", "2s") as process:
        assert process.wait(2 * PATIENCE) == 0


def test_no_process_outlives_a_kill(tmp_path):
    with demo(tmp_path, "--duration", "8m") as process:
        process.kill()
