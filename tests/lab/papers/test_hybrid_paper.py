import pytest

from edged.errors import UserError
from edged.lab.papers import PaperOptions, rerun
from edged.lab.papers.hybrid.learned import figures_8_and_9
from edged.lab.replay import workloads

pytestmark = pytest.mark.slow


def test_every_figure_sets_claims_beside_results():
    findings = list(rerun("hybrid", PaperOptions(quick=True)))
    assert [finding.name.split(":")[0] for finding in findings] == [
        f"Figure {n}" for n in (2, 3, 4, 5, 7, 8, 9)
    ]
    assert all(finding.plots and finding.claims for finding in findings)
    verdicts = {claim.paper: claim.holds for finding in findings for claim in finding.claims}
    assert verdicts["With shot noise, P-Hybrid beats LRU."] is True
    assert [claim.holds for claim in findings[3].claims] == [False, False, True, False]


@pytest.mark.parametrize("keys", [[0] * 1000, range(1000)])
def test_a_trace_with_nothing_to_learn_fails_the_claims(keys):
    trace = workloads.from_columns(range(1000), keys, 1000)
    figure_8, figure_9 = figures_8_and_9(PaperOptions(quick=True, trace=trace))
    assert "the given trace" in figure_9.method
    assert not all(claim.holds for claim in figure_8.claims)


def test_a_short_trace_is_refused():
    with pytest.raises(UserError, match="at least 1,000"):
        list(rerun("hybrid", PaperOptions(trace=workloads.zipf(50, 10))))
