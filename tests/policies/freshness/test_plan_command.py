import json
import sys

import numpy as np
import pytest

from edged.cli import main

HEADER = "key,request_rate,update_rate\n"
ITEMS = HEADER + "/a,100,100\n/b,100,1600\n/cold,0.001,1\n"


@pytest.fixture
def plan(tmp_path, monkeypatch, capsys):
    """Runs the command on files with these contents. Returns its status, output and errors."""

    def run(*flags, files=(ITEMS,)):
        names = [f"items{n}.csv" for n in range(len(files))]
        for name, text in zip(names, files, strict=True):
            (tmp_path / name).write_text(text, encoding="utf-8")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["edged", "plan", "split", *names, *flags])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capsys.readouterr()

    return run


def test_the_optimum(plan):
    status, out, errors = plan("--fetch-cost", "0.5", "--age-cost", "0.01", "--reliability", "0.5", "--json")
    result = json.loads(out)
    assert (status, errors) == (0, "")
    assert result["cost"] == pytest.approx(19 + 64 + 0.001)
    assert result["shares"] == pytest.approx([0.3, 0.6, 0.1])
    assert result["placement"] == {"/a": [0, 1], "/b": [1]}
    assert result["occupancy"] == [1, 2, 0]
    assert result["compared"]["nested"]["shares"] == pytest.approx(result["shares"])
    assert result["compared"]["timer"]["cost"] < result["cost"] < result["compared"]["most_popular"]["cost"]


@pytest.mark.parametrize(
    ("flags", "shares", "held"),
    [
        (["--nodes", "1"], [1], {}),
        (["--nodes", "2"], [0.70845, 0.29155], {"/a": [0], "/b": [0]}),
        (["--shares", "equal"], [1 / 3] * 3, {"/a": [0, 1], "/b": [0, 1]}),
        (["--shares", "equal", "--nodes", "5"], [0.2] * 5, {"/a": [0, 1, 2, 3], "/b": [0, 1, 2]}),
        (["--shares", "10%, 0, 30%, 60%"], [0.1, 0, 0.3, 0.6], {"/a": [2, 3], "/b": [3]}),
    ],
)
def test_a_fixed_fleet(plan, flags, shares, held):
    result = json.loads(plan(*flags, "--json")[1])
    assert result["shares"] == pytest.approx(shares, abs=1e-4)
    assert result["placement"] == held


def test_the_tables(plan):
    rows = [line.split() for line in plan()[1].splitlines()]
    assert ["this", "plan", "3", "83.001", "50.001", "33", "3"] in rows
    assert ["2", "10.00%", "0", "10.00%"] in rows


@pytest.mark.parametrize(("encoding", "warned"), [("cp1252", True), ("utf-8", False), ("utf-16", False)])
def test_a_guessed_encoding_is_named(plan, tmp_path, encoding, warned):
    (tmp_path / "saved.csv").write_text(HEADER + "/café,100,100\n", encoding=encoding)
    status, out, errors = plan("saved.csv", "--json", files=())
    assert (status, list(json.loads(out)["placement"])) == (0, ["/café"])
    assert ("saved.csv is not UTF-8" in errors) == warned


def test_user_groups_add_up(plan):
    groups = [HEADER + "/a,60,100\n/b,100,1600\n/a,10,100\n", HEADER + "/cold,0.001,1\n/a,30,100\n"]
    _, out, errors = plan("--json", files=groups)
    assert out == plan("--json")[1]
    assert "5 rows name 3 items" in errors


@pytest.mark.parametrize("rows", ["/a,1,0\n", "/a,0,0\n", "/a,0,1\n/b,1e100,1e-300\n"])
@pytest.mark.parametrize("flags", [[], ["--nodes", "3"], ["--age-cost", "0"], ["--shares", "1,2"]])
def test_extreme_rates_give_a_finite_plan(plan, rows, flags):
    status, out, errors = plan("--json", *flags, files=[HEADER + rows])
    assert (status, errors) == (0, "")
    assert json.loads(out)["cost"] >= 0
    assert sum(json.loads(out)["shares"]) == pytest.approx(1)


def test_an_optimum_of_thousands_of_nodes_gives_way_to_a_near_one_of_ten(plan):
    rows = "".join(f"/{n},{rate},1\n" for n, rate in enumerate(np.geomspace(0.1, 100, 2000)))
    _, out, errors = plan("--json", files=[HEADER + rows])
    result = json.loads(out)
    assert "the optimum has 2,001 nodes" in errors
    assert len(result["shares"]) == 10
    assert result["cost"] == pytest.approx(result["compared"]["optimum"]["cost"], rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("/a,1,1\n/b,-2,1\n", "line 3: request_rate is negative (-2)"),
        ("/a,1,-0.5\n/b,-2,1\n", "line 2: update_rate is negative (-0.5)"),
        ("/a,1,1\n/b,,1\n", "line 3"),
        ("/a,1,1\n/b,1\n/c,1,1\n", "line 3"),
        ("/a,1,1\n/b,nan,1\n", "line 3"),
        ("/a,1e200,1\n", "line 2: request_rate is too large"),
        ("/a,1,1\n/b,1,1\n/a,1,2\n", "line 4: update_rate of '/a' is 2, but 1 at items0.csv, line 2"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(plan, rows, cause):
    status, out, errors = plan(files=[HEADER + rows])
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert cause in errors


@pytest.mark.parametrize(
    "flags",
    [
        ["--reliability", "0"],
        ["--reliability", "90"],
        ["--fetch-cost", "nan"],
        ["--age-cost", "-1"],
        ["--nodes", "0"],
        ["--shares", ""],
        ["--shares", "1,-1"],
        ["--shares", "0,0"],
        ["--shares", "1,nan"],
        ["--shares", "1,2", "--nodes", "3"],
    ],
)
def test_a_bad_flag_is_named(plan, flags):
    status, out, errors = plan(*flags)
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert flags[0] in errors
