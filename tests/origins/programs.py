"""Real servers that each serve the same site: the files in `public`, and the pages under /app."""

import os
import random
import shutil
import sys
from pathlib import Path

from tests.support.servers import Server, free_port

SITES = Path(__file__).parent / "sites"
PAGE = b"<!doctype html><title>A page</title>" + b"<p>Some text that compresses well.</p>\n" * 200
# More than two of edged's slices.
LARGE = random.Random(0).randbytes(2_500_000)
_PYTHON_SITES = {"PYTHONPATH": str(SITES)}


def publish(home):
    """Writes the site's files. They are old, so a cache may guess a lifetime from `Last-Modified`."""
    (home / "public/dir").mkdir(parents=True)
    for name, content in {"page.html": PAGE, "dir/index.html": PAGE, "large.bin": LARGE}.items():
        (home / "public" / name).write_bytes(content)
        os.utime(home / "public" / name, (1_600_000_000, 1_600_000_000))


def gunicorn(home, unix_socket=None):
    port = unix_socket or free_port()
    command = [
        "gunicorn",
        "--bind",
        f"unix:{port}" if unix_socket else f"127.0.0.1:{port}",
        "django_site:wsgi",
    ]
    # Its control socket goes in one of these directories.
    own = {"HOME": str(home), "XDG_RUNTIME_DIR": str(home)}
    return Server(port, command, home / "gunicorn.log", _PYTHON_SITES | own)


def uvicorn(home):
    port = free_port()
    command = ["uvicorn", "--host", "127.0.0.1", "--port", port, "django_site:asgi"]
    return Server(port, command, home / "uvicorn.log", _PYTHON_SITES)


def http_server(home):
    port = free_port()
    return Server(port, [sys.executable, SITES / "http_server_site.py", port], home / "http.server.log")


def node(home):
    port = free_port()
    return Server(port, ["node", SITES / "node_site.js", port], home / "node.log")


def php(home):
    port = free_port()
    command = ["php", "-S", f"127.0.0.1:{port}", "-t", "public", SITES / "php_site.php"]
    return Server(port, command, home / "php.log")


def nginx(home, directives):
    """`directives` are those of its one `server` block."""
    port = free_port()
    temporary = "".join(
        f"{kind}_temp_path {home}/nginx-{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (home / "nginx.conf").write_text(f"""
        daemon off;
        master_process off;
        pid {home}/nginx.pid;
        events {{}}
        http {{
            access_log off;
            {temporary}
            server {{ listen 127.0.0.1:{port}; {directives} }}
        }}
    """)
    return Server(port, ["nginx", "-e", "stderr", "-c", home / "nginx.conf"], home / "nginx.log")


def nginx_site(home, application):
    """nginx runs no programs, so /app is another server's."""
    directives = f"root {home}/public; gzip on; gzip_vary on; gzip_proxied any; client_max_body_size 0;"
    return nginx(home, directives + f"location /app/ {{ proxy_pass {application.url}; }}")


def apache(home):
    """Started by root, Apache serves as nobody, who must be able to read `home`."""
    port = free_port()
    shutil.copy(SITES / "cgi_site.sh", home)
    modules = "\n".join(
        f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so"
        for name in ("mpm_prefork", "authz_core", "alias", "cgi", "dir", "deflate")
    )
    (home / "apache.conf").write_text(f"""
        {modules}
        ServerName 127.0.0.1
        Listen 127.0.0.1:{port}
        User #65534
        Group #65534
        PidFile apache.pid
        ErrorLog apache.log
        DocumentRoot public
        ScriptAlias /app {home}/cgi_site.sh
        <Files page.html>
            SetOutputFilter DEFLATE
        </Files>
    """)
    return Server(port, ["apache2", "-d", home, "-f", "apache.conf", "-DFOREGROUND"], home / "apache.log")


def varnish(home, origin_port, **parameters):
    port = free_port()
    command = ["varnishd", "-F", "-j", "none", "-T", "none", "-n", home / "varnish", "-s", "malloc,64m"]
    command += ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{origin_port}"]
    command += [f"-p{name}={value}" for name, value in parameters.items()]
    return Server(port, command, home / "varnish.log")
