"""The real `edged serve`, as a process."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from urllib.parse import quote

from prometheus_client.parser import text_string_to_metric_families

from tests.support import fork_server
from tests.support.client import Client
from tests.support.servers import PATIENCE, free_port, wait_until

EDGED = [sys.executable, "-m", "edged"]


def patched(code):
    """The command that runs edged after these lines."""
    return [sys.executable, "-c", f"{code}\nfrom edged.cli import main\nmain()"]


def environment(extra=None):
    """Without the user's settings, but with the choice of build."""
    build = ("EDGED_UNCOMPILED", "EDGED_EXTENSIONS")
    kept = {k: v for k, v in os.environ.items() if k in build or not k.startswith("EDGED_")}
    return kept | (extra or {})


def _launch(command, env, stdout, stderr):
    command, env = list(map(str, command)), environment(env)
    if command[: len(EDGED)] == EDGED and fork_server.can_start(env):
        return fork_server.Forked(command[len(EDGED) :], env, stdout, stderr)
    return subprocess.Popen(command, env=env, stdout=stdout, stderr=stderr)


def run(*arguments, env=None):
    """A command that ends by itself."""
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = _launch([*EDGED, *arguments], env, stdout, stderr)
        try:
            status = process.wait(4 * PATIENCE)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())


class Edged:
    """`settings` is the text of its TOML file. Tests may be starved of CPU, so Redis gets a long timeout."""

    def __init__(self, directory, origin, *flags, settings="", env=None, command=EDGED, admin_tls=None):
        directory.mkdir(parents=True, exist_ok=True)
        self.port, self.admin_port = free_port(), free_port()
        self.data_dir, self.config, self._log = (
            directory / "data",
            directory / "edged.toml",
            directory / "log",
        )
        self.config.write_text(settings)
        self._admin_tls = admin_tls
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = ({} if "redis_timeout" in settings else {"EDGED_REDIS_TIMEOUT": "10"}) | (env or {})
        self.command = [*command, "serve", "--config", self.config, "--data-dir", self.data_dir]
        self.command += ["--listen", f"127.0.0.1:{self.port}", "--admin", f"127.0.0.1:{self.admin_port}"]
        self.command += ["--origin", origin, *flags] if origin else flags
        self.start()

    def start(self):
        starts = self.log.count("status on http")
        with self._log.open("ab") as log:
            self.process = _launch(self.command, self.env, log, log)

        def started():
            assert self.process.poll() is None, f"edged ended at start:\n{self.log}"
            return self.log.count("status on http") > starts

        try:
            wait_until(started, "edged to start", 2 * PATIENCE)
        except BaseException:
            self.kill()
            raise

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(2 * PATIENCE)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        assert self.stop() == 0
        self.start()

    def reload(self, settings):
        """Returns whether the settings were taken."""
        before = self.log.count("reloaded the settings"), self.log.count("were not reloaded")
        self.config.write_text(settings)
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self.log.count("reloaded") > sum(before), "the reload")
        return self.log.count("reloaded the settings") > before[0]

    @property
    def log(self):
        return self._log.read_text(errors="replace") if self._log.exists() else ""

    def warnings(self):
        """All but the one of a machine with no C compiler."""
        return [
            line for line in self.log.splitlines() if "WARNING" in line and "running uncompiled" not in line
        ]

    def connect(self, tls=None):
        return Client(self.port, tls)

    def get(self, target, headers=None, method="GET", body=None, host="site.test"):
        with self.connect() as client:
            return client.request(target, headers, method, body, host)

    def admin(self, target, headers=None, method="GET", body=None, host="127.0.0.1"):
        with Client(self.admin_port, self._admin_tls) as client:
            return client.request(target, self._token() if headers is None else headers, method, body, host)

    def _token(self):
        token = self.env.get("EDGED_ADMIN_TOKEN")
        return {"Authorization": f"Bearer {token}"} if token else {}

    def status(self):
        return json.loads(self.admin("/api/status").body)

    def explain(self, url):
        return json.loads(self.admin("/api/explain?url=" + quote(url, safe="")).body)

    def purge(self, **asked):
        """Returns how many objects were purged."""
        response = self.admin(
            "/api/purge",
            self._token() | {"Content-Type": "application/json"},
            "POST",
            json.dumps(asked).encode(),
        )
        assert response.status == 200, response.body
        return json.loads(response.body)["purged"]

    def samples(self):
        families = text_string_to_metric_families(self.admin("/metrics").body.decode())
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        found = [s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items()]
        assert found, f"no metric {name} {labels}"
        return sum(found)

    def wait_until_stored(self):
        wait_until(lambda: self.status()["redis"]["in_step"], "Redis to catch up")

    def peak_memory(self):
        with open(f"/proc/{self.process.pid}/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
