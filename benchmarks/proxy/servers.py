"""The servers under test and their origin, each a tree of processes on loopback."""

import contextlib
import http.client
import json
import os
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import trustme

TINY, SMALL, LARGE, HUGE = 500, 4096, 1 << 20, 16 << 20
SMALL_CACHE_MIB = 32
"""Holds about 8,000 small objects, as does the smallest index that nginx is given."""

_NGINX = """
daemon off; user {user}; worker_processes 1; worker_rlimit_nofile 20000;
pid {home}/pid; error_log stderr crit;
events {{ worker_connections 16384; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000000; keepalive_timeout 300;
    open_file_cache max=10000 inactive=300s; open_file_cache_valid 300s;
    client_body_temp_path {home}/t; proxy_temp_path {home}/t; fastcgi_temp_path {home}/t;
    uwsgi_temp_path {home}/t; scgi_temp_path {home}/t;
    {rest}
}}
"""
_ORIGIN = """
    server {{
        listen 127.0.0.1:{port} backlog=4096; root {home};
        location = /status {{ stub_status; }}
        location /tiny/ {{ try_files /tiny.bin =404; add_header Cache-Control max-age=86400; }}
        location /tagged/ {{
            try_files /tiny.bin =404; add_header Cache-Control max-age=86400;
            add_header Vary Accept-Encoding; add_header Surrogate-Key "site $request_uri";
        }}
        location /small/ {{ try_files /small.bin =404; add_header Cache-Control max-age=86400; }}
        location /text/ {{
            default_type text/css; try_files /text =404; add_header Cache-Control max-age=86400;
        }}
        location /large/ {{ try_files /large.bin =404; add_header Cache-Control max-age=86400; }}
        location /huge/ {{ try_files /huge.bin =404; add_header Cache-Control max-age=86400; }}
        location /files/ {{ add_header Cache-Control max-age=86400; }}
        location /pass/ {{ try_files /small.bin =404; add_header Cache-Control no-store; }}
    }}
"""
_CACHE = """
    proxy_cache_path {home}/cache levels=1 {size} use_temp_path=off;
    upstream site {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 1000000000; }}
    server {{
        listen 127.0.0.1:{http2_port} backlog=4096 http2 {ssl}; listen 127.0.0.1:{port} backlog=4096 {tls};
        location / {{
            proxy_pass http://site; proxy_cache zone; proxy_http_version 1.1; proxy_set_header Connection "";
        }}
    }}
"""
# Varnish would pass every request that has a cookie.
_VCL = """
vcl 4.1;
backend site {{ .host = "127.0.0.1"; .port = "{origin}"; }}
sub vcl_recv {{ return (hash); }}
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
    tls: bool = False
    http2_port: int = 0
    """Without TLS, nginx cannot speak both versions on one port."""

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{self.port}"

    @property
    def http2_url(self) -> str:
        return self.url.replace(f":{self.port}", f":{self.http2_port or self.port}")

    def cpu_seconds(self) -> dict[int, float]:
        """Of each process in the tree, in user and kernel mode, to the nanosecond."""
        spent = {}
        for pid in _family(self.process.pid):
            with contextlib.suppress(OSError):
                # The clock that clock_getcpuclockid(3) gives. It counts threads that have ended too.
                spent[pid] = time.clock_gettime(~pid << 3 | 2)
        return spent

    def memory(self) -> int:
        return sum(proc_value(pid, "smaps_rollup", "Pss") for pid in _family(self.process.pid))

    def connect(self, port: int | None = None) -> contextlib.closing[http.client.HTTPConnection]:
        if port or not self.tls:
            return contextlib.closing(http.client.HTTPConnection("127.0.0.1", port or self.port, timeout=60))
        trusting = ssl.create_default_context()
        trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
        return contextlib.closing(
            http.client.HTTPSConnection("127.0.0.1", self.port, timeout=60, context=trusting)
        )

    def fetch(self, targets: Sequence[str], port: int | None = None) -> bytes:
        """Returns the last body."""
        body = b""
        with self.connect(port) as client:
            for target in targets:
                client.request("GET", target)
                response = client.getresponse()
                body = response.read()
                if response.status != 200:
                    raise RuntimeError(f"{target} answered {response.status}")
        return body

    def metrics(self) -> dict[str, float]:
        """By name and labels, as they are written."""
        lines = self.fetch(["/metrics"], self.admin_port).decode().splitlines()
        pairs = (line.rsplit(" ", 1) for line in lines if line and not line.startswith("#"))
        return {name: float(value) for name, value in pairs}

    def metric(self, name: str) -> float:
        return self.metrics()[name]

    def status(self) -> dict[str, Any]:
        return dict(json.loads(self.fetch(["/api/status"], self.admin_port)))


@contextlib.contextmanager
def _running(
    command: Sequence[object],
    port: int,
    cpus: str,
    admin_port: int = 0,
    tls: bool = False,
    variables: Mapping[str, str] = {},
) -> Iterator[Server]:
    log = tempfile.TemporaryFile()  # noqa: SIM115
    pinned = ["taskset", "-c", cpus, *map(str, command)]
    process = subprocess.Popen(pinned, stdout=log, stderr=log, env={**os.environ, **variables})
    try:
        server, deadline = Server(process, port, admin_port, tls), time.monotonic() + 60
        while True:
            with contextlib.suppress(OSError):
                server.fetch(["/small/0"])
                break
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start")
            time.sleep(0.05)
        yield server
    except Exception:
        log.seek(0)
        sys.stderr.write(log.read()[-2000:].decode(errors="replace"))
        raise
    finally:
        process.terminate()
        process.wait()
        log.close()


def _certificate(home: Path) -> Path:
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(home / "site.pem")
    return home / "site.pem"


def _nginx(
    home: Path, rest: str, port: int, cpus: str, tls: bool = False
) -> contextlib.AbstractContextManager[Server]:
    (home / "nginx.conf").write_text(_NGINX.format(user=home.owner(), home=home, rest=rest))
    return _running(["nginx", "-e", "stderr", "-c", home / "nginx.conf"], port, cpus, tls=tls)


def origin(home: Path, cpus: str) -> contextlib.AbstractContextManager[Server]:
    for name, size in (("tiny", TINY), ("small", SMALL), ("large", LARGE), ("huge", HUGE)):
        (home / f"{name}.bin").write_bytes(os.urandom(size))
    (home / "text").write_text(os.urandom(SMALL).hex())  # It compresses to about SMALL.
    port = _free_port()
    return _nginx(home, _ORIGIN.format(port=port, home=home), port, cpus)


@contextlib.contextmanager
def nginx(home: Path, site: Server, cpus: str, *, small: bool = False, tls: bool = False) -> Iterator[Server]:
    """A small cache is bounded by its index: nginx then evicts as it stores, and not every ten seconds."""
    port, pem = _free_port(), _certificate(home) if tls else None
    size = "keys_zone=zone:1m" if small else "keys_zone=zone:64m max_size=256m"
    secure = f"ssl; ssl_protocols TLSv1.3; ssl_certificate {pem}; ssl_certificate_key {pem}" if tls else ""
    http2 = {"http2_port": (http2_port := _free_port()), "ssl": "ssl" * tls}
    rest = _CACHE.format(port=port, home=home, origin=site.port, size=size, tls=secure, **http2)
    with _nginx(home, rest, port, cpus, tls) as server:
        server.http2_port = http2_port
        yield server


def varnish(
    home: Path, site: Server, cpus: str, *, small: bool = False
) -> contextlib.AbstractContextManager[Server]:
    port = _free_port()
    (home / "site.vcl").write_text(_VCL.format(origin=site.port))
    storage = f"malloc,{SMALL_CACHE_MIB if small else 256}m"
    command = ["varnishd", "-F", "-j", "none", "-n", home / "work", "-s", storage, "-T", "none"]
    command += ["-a", f"127.0.0.1:{port}", "-f", home / "site.vcl", "-p", "timeout_idle=300"]
    command += ["-p", "feature=+http2"]
    return _running(command, port, cpus)


def edged(
    home: Path,
    site: Server,
    cpus: str,
    *flags: str,
    pauses: Path | None = None,
    tls: bool = False,
    compiled: bool = True,
    source: Path | None = None,
) -> contextlib.AbstractContextManager[Server]:
    """`pauses` is the file for `watched.py`, and `source` is another checkout to run."""
    port, admin_port = _free_port(), _free_port()
    program = ["-m", "edged"] if pauses is None else ["-P", Path(__file__).with_name("watched.py"), pauses]
    command = [sys.executable, *program, "serve", "--origin", f"http://127.0.0.1:{site.port}"]
    command += ["--listen", str(port), "--admin", str(admin_port), "--data-dir", str(home), *flags]
    variables = {} if compiled else {"EDGED_UNCOMPILED": "1"}
    if source is not None:
        command.insert(1, "-P")
        variables["PYTHONPATH"] = str(source)
    if tls:
        variables |= dict.fromkeys(("EDGED_TLS_CERT", "EDGED_TLS_KEY"), str(_certificate(home.parent)))
    return _running(command, port, cpus, admin_port, tls, variables)
