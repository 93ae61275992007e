"""The servers under test and their origin, each a tree of processes on loopback."""

import contextlib
import http.client
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

TINY, SMALL, LARGE = 500, 4096, 1 << 20

_NGINX = """
daemon off; user {user}; worker_processes 1; worker_rlimit_nofile 20000;
pid {home}/pid; error_log stderr crit;
events {{ worker_connections 16384; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000000; keepalive_timeout 300;
    client_body_temp_path {home}/t; proxy_temp_path {home}/t; fastcgi_temp_path {home}/t;
    uwsgi_temp_path {home}/t; scgi_temp_path {home}/t;
    {rest}
}}
"""
_ORIGIN = """
    server {{
        listen 127.0.0.1:{port}; root {home};
        location /tiny/ {{ try_files /tiny.bin =404; add_header Cache-Control max-age=86400; }}
        location /tagged/ {{
            try_files /tiny.bin =404; add_header Cache-Control max-age=86400;
            add_header Vary Accept-Encoding; add_header Surrogate-Key "site $request_uri";
        }}
        location /small/ {{ try_files /small.bin =404; add_header Cache-Control max-age=86400; }}
        location /large/ {{ try_files /large.bin =404; add_header Cache-Control max-age=86400; }}
        location /pass/ {{ try_files /small.bin =404; add_header Cache-Control no-store; }}
    }}
"""
_CACHE = """
    proxy_cache_path {home}/cache keys_zone=zone:64m max_size=256m use_temp_path=off;
    upstream site {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 1000000000; }}
    server {{
        listen 127.0.0.1:{port} backlog=4096;
        location / {{
            proxy_pass http://site; proxy_cache zone; proxy_http_version 1.1; proxy_set_header Connection "";
        }}
    }}
"""


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _family(pid: int) -> list[int]:
    found = [pid]
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            found += [member for child in children.read_text().split() for member in _family(int(child))]
    return found


def proc_value(pid: int, file: str, name: str) -> int:
    """Bytes, from a line like `Pss: 12 kB`."""
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(f"{name}:"))


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int
    admin_port: int = 0

    def cpu_seconds(self) -> float:
        """Of every process in the tree, in user and kernel mode."""
        stats = [
            Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
            for pid in _family(self.process.pid)
        ]
        return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")

    def memory(self) -> int:
        return sum(proc_value(pid, "smaps_rollup", "Pss") for pid in _family(self.process.pid))

    def fetch(self, targets: Sequence[str], port: int | None = None) -> bytes:
        """Returns the last body."""
        with contextlib.closing(
            http.client.HTTPConnection("127.0.0.1", port or self.port, timeout=60)
        ) as client:
            for target in targets:
                client.request("GET", target)
                response = client.getresponse()
                body = response.read()
                if response.status != 200:
                    raise RuntimeError(f"{target} answered {response.status}")
        return body

    def metric(self, name: str) -> float:
        lines = self.fetch(["/metrics"], self.admin_port).decode().splitlines()
        return next(float(line.split()[-1]) for line in lines if line.startswith(name + " "))


@contextlib.contextmanager
def _running(command: Sequence[object], port: int, cpus: str, admin_port: int = 0) -> Iterator[Server]:
    process = subprocess.Popen(["taskset", "-c", cpus, *map(str, command)], stderr=subprocess.DEVNULL)
    try:
        server, deadline = Server(process, port, admin_port), time.monotonic() + 60
        while True:
            with contextlib.suppress(OSError):
                server.fetch(["/small/0"])
                break
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start")
            time.sleep(0.05)
        yield server
    finally:
        process.terminate()
        process.wait()


def _nginx(home: Path, rest: str, port: int, cpus: str) -> contextlib.AbstractContextManager[Server]:
    (home / "nginx.conf").write_text(_NGINX.format(user=home.owner(), home=home, rest=rest))
    return _running(["nginx", "-e", "stderr", "-c", home / "nginx.conf"], port, cpus)


def origin(home: Path, cpus: str) -> contextlib.AbstractContextManager[Server]:
    for name, size in (("tiny", TINY), ("small", SMALL), ("large", LARGE)):
        (home / f"{name}.bin").write_bytes(os.urandom(size))
    port = _free_port()
    return _nginx(home, _ORIGIN.format(port=port, home=home), port, cpus)


def nginx(home: Path, site: Server, cpus: str) -> contextlib.AbstractContextManager[Server]:
    port = _free_port()
    return _nginx(home, _CACHE.format(port=port, home=home, origin=site.port), port, cpus)


def varnish(home: Path, site: Server, cpus: str) -> contextlib.AbstractContextManager[Server]:
    port = _free_port()
    command = ["varnishd", "-F", "-j", "none", "-n", home, "-s", "malloc,256m", "-T", "none"]
    command += ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{site.port}", "-p", "timeout_idle=300"]
    return _running(command, port, cpus)


def edged(
    home: Path, site: Server, cpus: str, *flags: str, pauses: Path | None = None
) -> contextlib.AbstractContextManager[Server]:
    """`pauses` is the file for `watched.py`."""
    port, admin_port = _free_port(), _free_port()
    program = ["-m", "edged"] if pauses is None else ["-P", Path(__file__).with_name("watched.py"), pauses]
    command = [sys.executable, *program, "serve", "--origin", f"http://127.0.0.1:{site.port}"]
    command += ["--listen", str(port), "--admin", str(admin_port), "--data-dir", str(home), *flags]
    return _running(command, port, cpus, admin_port)
