"""How `edged reproduce` shows findings. Each paper's experiments have their own tests."""

from pathlib import Path

import numpy as np
import pytest

from edged.cli import reproduce
from edged.lab.papers import PAPERS
from edged.lab.replay.findings import Claim, Finding, Plot, Series

FINDING = Finding(
    "Figure 1",
    "Two caches.",
    [
        Plot(
            "Curves",
            "a < $b$",
            "ratio",
            [Series("theory", np.array([1, 10]), np.array([0.25, np.nan]))],
            True,
        ),
        Plot("Bars", "item", "chance", [Series(name, [1, 2], [0.5, 0.75], "bars") for name in ("<u>", "_v")]),
    ],
    [Claim("It rises.", "It rose.", np.True_), Claim("It is <fast>.", "It was slow.", False)],
)


@pytest.fixture
def asked(monkeypatch):
    asked = {}

    def rerun(paper, settings):
        asked[paper] = settings
        yield FINDING

    monkeypatch.setattr(reproduce, "rerun", rerun)
    return asked


def test_the_text_has_each_claim_with_its_verdict(edged, asked):
    out = " ".join(edged("reproduce").out.split())
    assert list(asked) == list(PAPERS)
    assert "Paper: It is <fast>. Measured: It was slow. Verdict: DOES NOT HOLD" in out
    assert "item 1 2 <u> 0.5 0.75" in out
    assert out.endswith("4 of 8 claims hold.")


def test_the_json_and_the_page(edged, asked):
    Path("trace.csv").write_text("time,key\n0,a\n1,b\n")
    [finding] = edged("reproduce hybrid --json --quick --seed 3 --trace trace.csv --report r.html").json[
        "findings"
    ]
    assert (asked["hybrid"].seed, asked["hybrid"].quick, len(asked["hybrid"].trace)) == (3, True, 2)
    assert [claim["holds"] for claim in finding["claims"]] == [True, False]
    assert finding["plots"][0]["series"] == [{"label": "theory", "x": [1, 10], "y": [0.25, None]}]
    page = Path("r.html").read_text()
    assert page.count("<svg") == 2 and "1 of 2 claims hold" in page
    assert all(text in page for text in ("It is &lt;fast&gt;.", "a &lt; $b$", "&lt;u&gt;", "_v"))


def test_bad_usage_is_refused_before_any_experiment(edged, asked):
    assert edged("reproduce alchemy").refused("overhearing")
    assert edged("reproduce --report missing/r.html").refused("no directory")
    assert not asked
