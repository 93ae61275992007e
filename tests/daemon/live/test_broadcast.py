"""`edged broadcast`, heard by a real node."""

import re
import signal
import subprocess

import pytest

from edged.cli._listing import read_listing
from edged.errors import UserError
from edged.net.upstream import Upstreams
from edged.settings import Settings
from edged.stats import Stats
from tests.daemon.live.fleet import ONLY_CACHED, holds, wait_until_held
from tests.support import reply, wait_until
from tests.support.daemon import EDGED, environment, run
from tests.support.servers import PATIENCE

pytestmark = pytest.mark.slow

BROWSER = {"Accept-Encoding": "gzip, deflate, br, zstd"}


def test_the_station_fills_a_node_and_keeps_it_current(fleet, origin, path, tmp_path):
    (node,) = fleet.start("")
    rates = {"often": 80, "seldom": 20, "brief": 20, "private": 20, "large": 20, "never": 0}
    often, seldom, brief, private, large, never = (f"{path}/{name}" for name in rates)
    origin.on(often, reply("first", {"Age": "30", "Vary": "Accept-Encoding"}), reply("second"))
    origin.on(seldom, reply("seldom"))
    origin.on(
        brief, reply("brief", {"ETag": '"b"'}, cache="max-age=1"), reply(status=304, cache="max-age=600")
    )
    origin.on(private, reply(cache="private"))
    origin.on(large, reply(b"x" * (2 << 20)))
    listing = tmp_path / "urls.csv"
    listing.write_text("url,rate\n" + "".join(f"http://site.test{path}/{n},{r}\n" for n, r in rates.items()))
    command = [*EDGED, "broadcast", listing, "--origin", origin.url, "--mesh", fleet.url]
    with subprocess.Popen(
        command, env=environment(fleet.env), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as station:
        try:
            wait_until(lambda: holds(node, often), "the first broadcast", 2 * PATIENCE)
            response = node.get(often, BROWSER)
            assert (response.hit, response.body) == (True, b"first") and int(response["age"]) >= 30

            wait_until(lambda: origin.count(brief) == 2, "the stale copy to be revalidated")
            assert origin.last(brief)["if-none-match"] == '"b"'
            wait_until(lambda: node.get(brief, ONLY_CACHED).body == b"brief")

            wait_until_held(seldom, node)
            assert origin.count(often) == 1
            node.purge(url=often)
            assert wait_until(lambda: (got := node.get(often, ONLY_CACHED)).hit and got.body) == b"second"
            wait_until(lambda: node.metric("edged_mesh_objects_heard_total") > 200)
            station.send_signal(signal.SIGINT)
            out, errors = station.communicate(timeout=PATIENCE)
        finally:
            station.kill()

    assert station.returncode == 0 and "Traceback" not in errors
    assert int(re.match(r"Broadcasts sent: (\d+)", out.replace(",", ""))[1]) > 200
    assert [origin.count(each) for each in (often, seldom, brief, never)] == [2, 1, 2, 0]
    assert not holds(node, private) and not holds(node, large)
    assert errors.count(f"{private} is not broadcast. The origin sent private.") == 1
    assert f"{large} is not broadcast. The body is larger than mesh_max_object_size." in errors
    assert (node.metric("edged_origin_requests_total"), node.status()["peers"]) == (0, [])
    # Repeats of a copy that the node holds are not stored again.
    assert node.metric("edged_mesh_objects_completed_total") < 50


def test_a_station_that_can_send_nothing_fails(fleet, origin, path, tmp_path):
    origin.on(path, reply(status=503))
    (tmp_path / "urls.csv").write_text(f"url,rate\nhttp://site.test{path},1000\n")
    flags = ["--origin", origin.url, "--mesh", fleet.url, "--duration", "500ms"]
    done = run("broadcast", tmp_path / "urls.csv", *flags, env=fleet.env)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "edged: nothing could be broadcast")
    assert origin.count(path) <= 2


def listed(tmp_path, content):
    settings = Settings(
        origin="http://127.0.0.1:1", sort_query=True, routes=[{"prefix": "/api", "bypass": True}]
    )
    (tmp_path / "urls.csv").write_bytes(content)
    found = read_listing(str(tmp_path / "urls.csv"), Upstreams(settings, Stats()))
    return {each.request.url: each.rate for each in found}


def test_urls_are_spelled_as_a_node_keys_them(tmp_path):
    rows = "Rate;URL\r\n0,5;HTTP://Site.test:80/a?y=1&x=2#top\r\n1,5;http://site.test/a?x=2&y=1\r\n"
    rows += "3;https://site.test/é b\r\n"
    assert listed(tmp_path, rows.encode("utf-16")) == {
        b"http://site.test/a?x=2&y=1": 2.0,
        b"https://site.test/%C3%A9%20b": 3.0,
    }


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (b"/page,1", "line 2: '/page' is not a URL as clients ask for it"),
        (b"http://site.test/,-1", "line 2: rate must be from 0 to 1000000, not -1"),
        (b"http://site.test/,", "line 2: rate is empty"),
        (b"http://site.test/api/x,1", "line 2: no route caches http://site.test/api/x"),
        (b"http://site.test/,0", "every rate is 0"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, message):
    with pytest.raises(UserError, match=re.escape(message)):
        listed(tmp_path, b"url,rate\n" + row + b"\n")
