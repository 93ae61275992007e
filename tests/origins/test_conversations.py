"""Through edged, a client of HTTP/1.1 or HTTP/2 gets from real servers what it gets from them directly."""

import contextlib
import re
import tempfile
from pathlib import Path

import pytest

from tests.origins import programs
from tests.origins.conversations import CONVERSATIONS, Visitor, digest
from tests.support import Client, Edged, needs
from tests.support.http2_client import Http2Client

pytestmark = needs("gunicorn", "uvicorn", "nginx", "apache2", "node", "php")

SERVERS = ["gunicorn", "uvicorn", "nginx", "apache", "node", "php", "http-server"]
REPEATS = 25
# Every so many repeats the URLs are new, so that misses recur among the hits.
NEW_URLS_EVERY = 5

OF_ONE_HOP = {"connection", "keep-alive", "transfer-encoding", "content-length"}
OF_A_CACHE = {"date", "age", "via", "cache-status", "accept-ranges"}


@pytest.fixture(scope="module")
def servers():
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as running:
        home = Path(name)
        home.chmod(0o755)
        programs.publish(home)
        gunicorn = running.enter_context(programs.gunicorn(home))
        yield {
            "gunicorn": gunicorn,
            "uvicorn": running.enter_context(programs.uvicorn(home)),
            "nginx": running.enter_context(programs.nginx_site(home, gunicorn)),
            "apache": running.enter_context(programs.apache(home)),
            "node": running.enter_context(programs.node(home)),
            "php": running.enter_context(programs.php(home)),
            "http-server": running.enter_context(programs.http_server(home)),
        }


@pytest.fixture(scope="module", params=[1, 2], ids=["one-worker", "two-workers"])
def edge(request, tmp_path_factory, servers):
    """One daemon for all the servers, so that an exchange which spoils another route's shows too."""
    routes = "".join(
        f'[[routes]]\nhost = "{name}.test"\norigin = "{server.url}"\n' for name, server in servers.items()
    )
    node = Edged(tmp_path_factory.mktemp("edge"), None, "--workers", request.param, settings=routes)
    yield node
    node.stop()
    assert "Traceback" not in node.log, node.log


def fields(response, without=()):
    ignored = {*OF_ONE_HOP, *OF_A_CACHE, *without}
    names = {name.decode().lower() for name, _ in response.lines} - ignored
    return {name: response.all(name) for name in names}


def assert_same(got, direct, origin_url, site_url):
    """A cache may also answer a validator or a range that the origin ignores."""
    if got.status == 304:
        assert direct.status in (200, 304)
        assert fields(got).items() <= fields(direct).items() or direct.status == 304
        assert got["etag"] == direct["etag"]
    elif (got.status, direct.status) == (206, 200):
        first, last, length = map(
            int, re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", got["content-range"]).groups()
        )
        assert (digest(got.body), length) == (digest(direct.body[first : last + 1]), len(direct.body))
        assert fields(got, without=["content-range"]) == fields(direct)
    else:
        expected = fields(direct)
        if "location" in expected:
            expected["location"] = [direct["location"].replace(origin_url, site_url)]
        assert (got.status, fields(got)) == (direct.status, expected)
        assert digest(got.body) == digest(direct.body)
        if got["content-length"] and direct["content-length"]:
            assert got["content-length"] == direct["content-length"]


@pytest.mark.parametrize("conversation", CONVERSATIONS, ids=lambda conversation: conversation.__name__)
@pytest.mark.parametrize("name", SERVERS)
def test_the_client_gets_what_it_gets_directly(edge, servers, name, conversation):
    server, site = servers[name], f"{name}.test"
    for repeat in range(REPEATS):
        if repeat % NEW_URLS_EVERY == 0:
            query = f"{conversation.__name__}={repeat}"
            with Visitor(server.port, f"127.0.0.1:{server.port}", query, name != "http-server") as direct:
                conversation(direct)
        # In turns, so that each version both misses and hits.
        with Visitor(edge.port, site, query, kind=(Client, Http2Client)[repeat % 2]) as visitor:
            conversation(visitor)
        for got, expected in zip(visitor.exchanges, direct.exchanges, strict=True):
            try:
                assert_same(got.response, expected.response, server.url, f"http://{site}")
            except AssertionError as error:
                error.add_note(f"Repeat {repeat}, {got.request}: {got.response['cache-status']}")
                raise


@pytest.mark.parametrize("name", SERVERS)
def test_a_cacheable_page_is_cached(edge, name):
    answers = [edge.get("/app/page?cached", host=f"{name}.test") for _ in range(2)]
    assert [(answer.status, answer.hit) for answer in answers] == [(200, False), (200, True)]
