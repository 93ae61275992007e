"""What a visitor does on the test site. Each conversation checks what it can know of the answers itself."""

import gzip
import hashlib
from dataclasses import dataclass

from tests.origins.programs import LARGE, PAGE
from tests.support import Client, Response
from tests.support.client import header_block

UPLOAD = LARGE[:200_000]


@dataclass
class Exchange:
    request: str
    response: Response


class Visitor:
    """Keeps its connection as a browser does. `query` gives it URLs of its own, which no cache holds yet."""

    def __init__(self, port, host, query, chunks=True, kind=Client):
        self.port, self.host, self.query, self.chunks = port, host, query, chunks
        self.exchanges, self._client, self._kind = [], None, kind

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._hang_up()

    def ask(self, path, headers=None, method="GET", body=None):
        """A body that is a list is sent in chunks."""
        self._client = client = self._client or self._kind(self.port)
        target = f"{path}?{self.query}"
        if isinstance(body, list) and self._kind is not Client:
            client.upload(client.ask(target, headers, method, None, self.host, more=True), b"".join(body))
        elif isinstance(body, list) and self.chunks:
            head = header_block({"Host": self.host, "Transfer-Encoding": "chunked"} | (headers or {}))
            chunks = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in [*body, b""])
            client.send(f"{method} {target} HTTP/1.1\r\n".encode() + head + b"\r\n" + chunks)
        else:
            client.ask(target, headers, method, b"".join(body) if isinstance(body, list) else body, self.host)
        response = client.response(method)
        # Only an HTTP/1.0 server says nothing before it closes, and that is also the one without chunks.
        if response["connection"] == "close" or not self.chunks:
            self._hang_up()
        self.exchanges.append(Exchange(f"{method} {path} {headers or ''}", response))
        return response

    def _hang_up(self):
        if self._client is not None:
            self._client.socket.close()
            self._client = None


def digest(body):
    return hashlib.sha256(body).hexdigest().encode()


def cacheable_pages(visitor):
    for _ in range(2):
        assert visitor.ask("/app/page").body == b"x" * 12345
        assert visitor.ask("/page.html").body == PAGE


def compressed_pages(visitor):
    for coding in ("gzip", "identity", "gzip"):
        response = visitor.ask("/page.html", {"Accept-Encoding": coding})
        assert (gzip.decompress(response.body) if response["content-encoding"] else response.body) == PAGE


def personal_pages(visitor):
    for cookie in ("user=ada", "user=bob"):
        assert visitor.ask("/app/whoami", {"Cookie": cookie}).body == f"cookie: {cookie}".encode()


def heads(visitor):
    for path, method in [("/page.html", "HEAD"), ("/page.html", "GET"), ("/page.html", "HEAD")]:
        assert visitor.ask(path, method=method).status == 200
    assert visitor.ask("/app/whoami", method="HEAD").status == 200


def conditionals(visitor):
    assert visitor.ask("/app/page", {"If-None-Match": '"other"'}).status == 200
    assert visitor.ask("/app/page", {"If-None-Match": '"one"'}).status in (200, 304)
    since = {"If-Modified-Since": "Sun, 13 Sep 2020 12:26:40 GMT"}
    assert visitor.ask("/page.html", since).status in (200, 304)
    assert visitor.ask("/page.html").body == PAGE
    assert visitor.ask("/page.html", {"Cache-Control": "max-age=0"}).body == PAGE
    assert visitor.ask("/page.html", since).status in (200, 304)


def forms(visitor):
    kind = {"Content-Type": "application/x-www-form-urlencoded"}
    for form in (b"name=Ada+Lovelace&city=Z%C3%BCrich", b""):
        assert visitor.ask("/app/digest", kind, "POST", form).body == digest(form)


def cookies(visitor):
    login = visitor.ask("/app/login", method="POST", body=b"")
    cookie = "; ".join(line.partition(";")[0] for line in login.all("set-cookie"))
    assert visitor.ask(login["location"], {"Cookie": cookie}).body == b"cookie: session=abc; theme=dark"
    assert visitor.ask(login["location"]).body == b"cookie: "


def uploads(visitor):
    kind = {"Content-Type": "application/octet-stream"}
    assert visitor.ask("/app/digest", kind, "PUT", UPLOAD).body == digest(UPLOAD)
    # edged gives a short one a length, and streams one of over 1 MiB.
    for pieces in ([UPLOAD[:1], UPLOAD[1:5000]], [UPLOAD] * 6):
        assert visitor.ask("/app/digest", kind, "POST", pieces).body == digest(b"".join(pieces))


def streams(visitor):
    assert visitor.ask("/app/stream").body == b"".join(b"line %d\n" % number for number in range(20))


def ranges(visitor):
    for path, whole, asked, part in [
        ("/page.html", PAGE, "10-19", slice(10, 20)),
        ("/page.html", PAGE, "-100", slice(-100, None)),
        ("/large.bin", LARGE, "2000000-", slice(2_000_000, None)),
    ]:
        response = visitor.ask(path, {"Range": f"bytes={asked}"})
        assert digest(response.body) == digest({200: whole, 206: whole[part]}[response.status])


def downloads(visitor):
    assert digest(visitor.ask("/large.bin").body) == digest(LARGE)


def redirects(visitor):
    response = visitor.ask("/dir")
    assert response.status == 301
    assert response["location"].removeprefix(f"http://{visitor.host}").startswith("/dir/")


def errors(visitor):
    statuses = [visitor.ask(path).status for path in ("/missing.html", "/app/error", "/app/empty")]
    assert statuses == [404, 500, 204]


CONVERSATIONS = [
    cacheable_pages,
    compressed_pages,
    personal_pages,
    heads,
    conditionals,
    forms,
    cookies,
    uploads,
    streams,
    ranges,
    downloads,
    redirects,
    errors,
]
