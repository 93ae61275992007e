"""The file of `markov`'s targets, in a node and in a replay."""

import json

import pytest

from edged.cli import _targets
from edged.errors import UserError
from edged.settings import Settings
from tests.support import reply
from tests.support.daemon import run as edged


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("http://a/x,1.5", "line 2: probability must be from 0 to 1"),
        ("http://a/x,half", "line 2"),
        ("/x,1", "line 2: '/x' is not a URL"),
        ("http://a/x,1\nhttp://A/x#top,0", "line 3: this URL has a target already, on line 2"),
        ("", "no rows"),
    ],
)
def test_a_bad_file_names_its_line(tmp_path, rows, cause):
    (file := tmp_path / "targets.csv").write_text(f"url,probability\n{rows}\n")
    with pytest.raises(UserError, match=cause):
        _targets.for_node(Settings(origin="http://127.0.0.1:1", options={"targets": str(file)}))


@pytest.mark.slow
def test_a_replay_keeps_what_the_file_says_though_it_is_the_less_popular(tmp_path):
    rows = "".join(f"{time},{'/rare' if time % 4 == 0 else '/hot'},100\n" for time in range(400))
    (log := tmp_path / "log.csv").write_text(f"time,url,size\n{rows}")
    (file := tmp_path / "targets.csv").write_text("url,probability\n/rare,1\n/absent,0\n")
    flags = "--policy", "markov", "--capacity", "100", "--json", "--option", f"targets={file}"
    (run,) = [
        each
        for each in json.loads(edged("replay", log, *flags).stdout)["results"]
        if each["policy"] == "markov"
    ]
    assert run["hit_ratio"] == pytest.approx(99 / 400)
    file.write_text("url,probability\nhttp://a/rare,1\n")
    assert "no url is spelled as in the log, which has /rare" in edged("replay", log, *flags).stderr


@pytest.mark.slow
def test_a_node_follows_the_file_and_reads_it_again_on_a_reload(start, origin, path, tmp_path):
    def held_after_traffic():
        for name in ("wanted", "other") * 3:
            node.get(f"{path}?{name}", {"Accept-Encoding": "gzip, deflate, br, zstd"})
        return [node.explain(f"{path}?{name}")["cached"] for name in ("wanted", "other")]

    (file := tmp_path / "targets.csv").write_text(f"url,probability\nhttp://site.test{path}?wanted,1\n")
    origin.on(path, reply(bytes(1000), {"Vary": "Accept-Encoding"}))
    settings = 'policy = "markov"\ncapacity = 1500\noptions = {targets = "../targets.csv"}'
    node = start(settings=settings)
    assert held_after_traffic() == [True, False]
    file.write_text(f"url,probability\nhttp://site.test{path}?other,1\n")
    assert node.reload(settings)
    assert held_after_traffic() == [False, True]
