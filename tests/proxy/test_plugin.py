"""The operator's Python file."""

import pytest

from tests.support import Edged, reply
from tests.support.daemon import run

PLUGIN = """
def on_request(request):
    if "old" in request.query:
        return 301, {"Location": f"https://{request.host}/new"}, ""
    if "raise" in request.query:
        request.headers["X-Half-Done"] = "1"
        raise KeyError("on purpose")
    if "split" in request.query:
        request.headers["X-A"] = "1\\r\\nX-B: 2"
    request.bypass = "pass" in request.query
    device = "phone" if "Mobile" in request.headers.get("user-agent", "") else "desk"
    request.key = request.headers["X-Device"] = device

def on_response(request, response):
    if "X-Fail" in response.headers:
        raise ValueError("on purpose")
    response.headers.pop("Set-Cookie", None)
    response.headers.pop("Cache-Control", None)
    response.headers["X-Seen"] = str(response.status)
    response.ttl = 120
"""


@pytest.fixture(scope="module", params=[1, pytest.param(3, marks=pytest.mark.slow)])
def edge(request, tmp_path_factory, origin):
    home = tmp_path_factory.mktemp("plugin")
    (home / "site.py").write_text(PLUGIN)
    node = Edged(home, origin.url, "--workers", request.param, settings="plugin = 'site.py'")
    yield node
    node.stop()


def test_it_changes_headers_the_key_and_the_lifetime(edge, origin, path):
    origin.on(path, lambda request: reply(request["x-device"], {"Set-Cookie": "a=1"}, cache=None))
    responses = [edge.get(path, {"User-Agent": agent}) for agent in ("Mobile A", "B", "Mobile C", "D")]
    assert [response.body for response in responses] == [b"phone", b"desk"] * 2
    assert 100 < int(responses[3].cache_status["ttl"]) <= 121 and responses[3]["set-cookie"] is None
    assert edge.purge(url=path) == 2


def test_it_sees_a_revalidated_response_whole(edge, origin, path):
    origin.on(path, reply(headers={"ETag": '"1"'}), reply(status=304, headers={"ETag": '"1"'}))
    edge.get(path)
    assert edge.get(path, {"Cache-Control": "no-cache"}).cache_status["fwd-status"] == "304"
    renewed = edge.get(path)
    assert renewed["x-seen"] == "200" and 100 < int(renewed.cache_status["ttl"]) <= 121


def test_it_passes_and_answers(edge, origin, path):
    origin.on(path, reply())
    assert [edge.get(f"{path}?pass").cache_status["detail"] for _ in range(2)] == ["plugin"] * 2
    answer = edge.get(f"{path}?old")
    assert (answer.status, answer["location"], origin.count(path)) == (301, "https://site.test/new", 2)


def test_it_cannot_share_a_private_response(edge, origin, path):
    origin.on(path, reply("own", cache="private"), reply("other"))
    assert [edge.get(path).body for _ in range(2)] == [b"own", b"other"]


@pytest.mark.parametrize(("query", "headers"), [("?raise", {}), ("?split", {}), ("", {"X-Fail": "1"})])
def test_an_exception_is_logged_and_counted_and_nothing_is_cached(edge, origin, path, query, headers):
    origin.on(path, reply(headers=headers))
    before = edge.metric("edged_task_failures_total", task="plugin")
    for _ in range(2):
        response = edge.get(path + query)
        assert (response.body, response.cache_status["detail"]) == (b"body", "plugin-error")
    assert origin.last(path)["x-half-done"] is None and origin.last(path)["x-b"] is None
    assert edge.metric("edged_task_failures_total", task="plugin") == before + 2
    assert "plugin failed" in edge.log


def test_a_reload_reads_the_file_again_and_a_broken_one_is_refused(edge, origin, path):
    origin.on(path, reply())
    file, settings = edge.config.with_name("site.py"), edge.config.read_text()
    edge.get(path)
    file.write_text("def on_request(:")
    assert not edge.reload(settings) and edge.get(path).hit
    file.write_text(PLUGIN + "\n# changed")
    assert edge.reload(settings) and not edge.get(path).hit


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("x = 1\nimport nowhere", "line 2: ModuleNotFoundError"),
        ("def onrequest(request): pass", "neither on_request nor on_response"),
        ("async def on_request(request): pass", "plain `def on_request(request)`"),
        ("def on_response(response): pass", "plain `def on_response(request, response)`"),
    ],
)
def test_check_names_the_fault_in_one_line(tmp_path, source, said):
    (tmp_path / "site.py").write_text(source)
    (tmp_path / "edged.toml").write_text("origin = 'http://a.test'\nplugin = 'site.py'")
    done = run("check", tmp_path / "edged.toml")
    assert done.returncode and said in done.stderr and done.stderr.count("\n") == 1
