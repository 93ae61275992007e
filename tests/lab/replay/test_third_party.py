"""The example in docs/writing-a-policy.md, installed as its own distribution."""

import re
import tomllib
from pathlib import Path

import pytest

import policies

PAGE = (Path(__file__).parents[3] / "docs" / "writing-a-policy.md").read_text()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """The files that pip would write, on the import path."""
    project = tomllib.loads(block("toml"))["project"]
    info = tmp_path / "site" / "second_chance-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: 1.0\n")
    [(group, points)] = project["entry-points"].items()
    [(name, target)] = points.items()
    (info / "entry_points.txt").write_text(f"[{group}]\n{name} = {target}\n")
    (info.parent / "second_chance.py").write_text(block("python"))
    monkeypatch.syspath_prepend(info.parent)


def test_the_example_runs_with_its_option(edged, installed):
    assert len(block("python").splitlines()) <= 30
    Path("access.log").write_text("key,size\n" + "".join(f"{key},400000\n" for key in "aabcadaae"))
    [line] = re.findall(r"^edged (replay .*)", block("sh"), re.MULTILINE)
    lru, example = edged(line, "--capacity", 800_000, "--json").json["results"]
    assert (lru["hit_ratio"], example["hit_ratio"], example["policy"]) == (3 / 9, 4 / 9, "second-chance")
    assert (
        edged(line, "--option", "largest=1", "--capacity", 800_000, "--json").json["results"][1]["hit_ratio"]
        == 0
    )


def test_the_page_covers_the_public_interface():
    members = [name for each in (policies.Policy, policies.Host) for name in vars(each) if name[0] != "_"]
    assert [name for name in [*policies.__all__, *members] if f"`{name}" not in PAGE] == []
