"""Waiting, ports, system programs and real Redis servers."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import time

import pytest
import redis

from edged.store.embedded import server_binary

PATIENCE = 30

# Below the kernel's range for outgoing connections, and apart for each test process.
_ports = itertools.cycle(range(10000 + os.getpid() % 100 * 200, 10200 + os.getpid() % 100 * 200))


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


def free_port():
    for port in itertools.islice(_ports, 200):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise AssertionError("no free port")


def needs(*programs):
    """Skips a test, naming the program, where one is not installed."""
    missing = [program for program in programs if shutil.which(program) is None]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def alive(pid):
    """False also for a process that has ended and that nobody has reaped."""
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class RedisServer:
    def __init__(self, directory, *flags):
        directory.mkdir(parents=True, exist_ok=True)
        self.directory, self.flags, self.port = directory, flags, free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis(
            port=self.port, host="127.0.0.1", protocol=2, retry=None, socket_timeout=PATIENCE
        )
        self.start()

    def start(self):
        command = [
            server_binary(),
            "--bind",
            "127.0.0.1",
            "--port",
            str(self.port),
            "--save",
            "",
            *self.flags,
        ]
        self.process = subprocess.Popen(command, cwd=self.directory, stdout=subprocess.DEVNULL)
        wait_until(self._answers, "Redis to start")

    def _answers(self):
        assert self.process.poll() is None, "Redis ended at start"
        try:
            return self.client.ping()
        except redis.AuthenticationError:
            return True
        except redis.RedisError:
            return False

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.client.close()

    def stored(self):
        return sorted(self.client.scan_iter("edged:*"))
