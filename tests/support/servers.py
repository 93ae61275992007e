"""Waiting, ports, system programs and real Redis servers."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sysconfig
import time

import pytest
import redis

from edged.cache.redis.embedded import server_binary

PATIENCE = 30


def _claim_ports():
    """200 below the kernel's range for outgoing connections. Holding the first keeps other test runs out."""
    for first in range(10000, 30000, 200):
        with contextlib.suppress(OSError):
            return socket.create_server(("127.0.0.1", first)), itertools.cycle(range(first + 1, first + 200))
    raise AssertionError("no free ports")


_claim, _ports = _claim_ports()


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
    """Marks a test as slow, and skips it, naming the program, where one is not installed."""
    return pytest.mark.needs(*programs)


def find_program(name):
    """Also looks among this Python's scripts, and where Debian puts servers."""
    places = [sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath), "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(places))


def alive(pid):
    """False also for a process that has ended and that nobody has reaped."""
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Server:
    """A program that listens on a loopback port or a Unix socket. It ends with the block, children too."""

    def __init__(self, port, command, log, env=None):
        self.port, self._log = port, log
        self.url = f"http://127.0.0.1:{port}" if isinstance(port, int) else f"unix:{port}"
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                [find_program(command[0]), *map(str, command[1:])],
                cwd=log.parent,
                env=os.environ | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def __enter__(self):
        try:
            wait_until(self._listens, f"{self.process.args[0]} to listen", 2 * PATIENCE)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def _listens(self):
        assert self.process.poll() is None, f"it ended at start:\n{self._log.read_text()}"
        tcp = isinstance(self.port, int)
        with socket.socket(socket.AF_INET if tcp else socket.AF_UNIX) as probe:
            return probe.connect_ex(("127.0.0.1", self.port) if tcp else str(self.port)) == 0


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
