"""A scaled-down rerun of the paper's figures."""

import pytest

from edged.lab.papers import PaperOptions, rerun

pytestmark = pytest.mark.slow


def test_every_claim_holds():
    findings = list(rerun("overhearing", PaperOptions(quick=True)))
    assert [finding.name.split(":")[0] for finding in findings] == [
        f"Figure {number}" for number in ("2", "8a", "8b", "9a", "9b")
    ] + ["Theorems 4 and 5"]
    assert [claim for finding in findings for claim in finding.claims if not claim.holds] == []
    assert all(len(series.x) == len(series.y) > 0 for each in findings for series in each.plots[0].series)
