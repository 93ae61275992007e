"""Starts edged from a process that has already imported its libraries, which is most of a start's CPU time.

The new process imports edged itself, so its variables, signals and exit are as under `python -m edged`.
"""

import contextlib
import gc
import importlib
import itertools
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading

LIBRARIES = """
    aiohttp.web brotli click cryptography.hazmat.primitives.ciphers.aead cryptography.x509 http_sf msgspec
    prometheus_client pydantic_settings redis.asyncio uvloop
"""
_READ_AT_START = ("PYTHON", "LD_", "ASAN_", "MALLOC_", "SSL_", "LANG", "LC_", "TZ", "TMPDIR")
"""Prefixes of the variables that Python or a library has read by the time of the fork."""
_ENV = dict(os.environ)
_servers, _turns, _lock = [], itertools.cycle(range(2)), threading.Lock()


def can_start(env):
    return not any(name.startswith(_READ_AT_START) for name, _ in env.items() ^ _ENV.items())


def _next_server():
    """Two take turns, so that a restarted node or a peer has another seed for `hash`."""
    with _lock:
        if (turn := next(_turns)) == len(_servers):
            ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            with theirs:
                command = [sys.executable, "-P", __file__, str(theirs.fileno())]
                quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
                process = subprocess.Popen(command, env=_ENV, pass_fds=[theirs.fileno()], **quiet)
            _servers.append((ours, process))
        return _servers[turn][0]


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, env, stdout, stderr):
        self.args, self.returncode = arguments, None
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            order = json.dumps([arguments, env, os.getcwd()]).encode()
            socket.send_fds(_next_server(), [order], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
        self.pid = int(self._news.recv(32))

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            ended = select.poll()
            ended.register(self._news, select.POLLIN)
            if not ended.poll(timeout and 1000 * timeout):
                raise subprocess.TimeoutExpired(self.args, timeout)
            # Left unread, for any other thread that waits.
            self.returncode = int(self._news.recv(32, socket.MSG_PEEK))
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self):
        self._news.close()


def _serve(orders):
    """Returns only in a new process. That one's parent reports its id, and then its status."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        order, descriptors, *_ = socket.recv_fds(orders, 1 << 20, 3)
        if not order:
            os._exit(0)
        if not os.fork():
            break
        for each in descriptors:
            os.close(each)
    orders.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    news, stdout, stderr = descriptors
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    if pid := os.fork():
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
        os.write(news, b"%d" % pid)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        with contextlib.suppress(OSError):
            os.write(news, b"%d" % status)
        os._exit(0)
    for each in descriptors:
        os.close(each)
    return json.loads(order)


if __name__ == "__main__":
    for library in LIBRARIES.split():
        importlib.import_module(library)
    gc.collect()
    gc.freeze()
    sys.argv[1:], variables, directory = _serve(socket.socket(fileno=int(sys.argv[1])))
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(directory)
    sys.path.insert(0, directory)
    runpy.run_module("edged", run_name="__main__", alter_sys=True)
