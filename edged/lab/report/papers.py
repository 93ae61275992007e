"""The findings of `edged reproduce`, as text, JSON and a page."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from edged.lab.papers import PAPERS, PaperOptions
from edged.lab.replay.findings import Finding, Plot
from edged.lab.report.text import WIDTH, columns

_MOST_COLUMNS = 10


def as_text(finding: Finding) -> str:
    lines = [finding.name, *_wrapped("", finding.method)]
    for plot in finding.plots:
        lines += _values(plot)
    for claim in finding.claims:
        lines += ["", *_wrapped("Paper:    ", claim.paper), *_wrapped("Measured: ", claim.measured)]
        lines.append("  Verdict:  " + ("holds" if claim.holds else "DOES NOT HOLD"))
    return "\n".join(lines)


def as_json(findings: Mapping[str, Sequence[Finding]]) -> dict[str, Any]:
    return {
        "findings": [
            {
                "paper": paper,
                "name": finding.name,
                "method": finding.method,
                "claims": [
                    {"claim": claim.paper, "measured": claim.measured, "holds": bool(claim.holds)}
                    for claim in finding.claims
                ],
                "plots": [_plot_as_json(plot) for plot in finding.plots],
            }
            for paper, found in findings.items()
            for finding in found
        ]
    }


def as_page(findings: Mapping[str, Sequence[Finding]], settings: PaperOptions) -> str:
    # Loading matplotlib takes a second, which the other outputs do not need.
    from edged.lab.report import charts

    claims = {paper: [c for finding in found for c in finding.claims] for paper, found in findings.items()}
    return charts.render(
        "papers.html", findings=findings, claims=claims, titles=PAPERS, settings=settings, draw=charts.draw
    )


def _plot_as_json(plot: Plot) -> dict[str, Any]:
    series = [
        {"label": each.label, "x": list(map(float, each.x)), "y": list(map(float, each.y))}
        for each in plot.series
    ]
    return {"title": plot.title, "x_label": plot.x_label, "y_label": plot.y_label, "series": series}


def _wrapped(label: str, text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent="  " + label, subsequent_indent=" " * (2 + len(label)))


def _values(plot: Plot) -> Iterator[str]:
    """A table of the plot's short series. Long curves are left to the page and the JSON."""
    short = [series for series in plot.series if 0 < len(series.x) <= _MOST_COLUMNS]
    places = sorted({float(x) for series in short for x in series.x})
    if not 0 < len(places) <= _MOST_COLUMNS:
        return
    rows = [[plot.x_label, *(f"{x:.6g}" for x in places)]]
    for series in plot.series:
        values = dict(zip(map(float, series.x), series.y, strict=True))
        if values.keys() & places:
            rows.append([series.label, *(f"{values[x]:.4g}" if x in values else "" for x in places)])
    yield from ["", *_wrapped("", f"{plot.title}: {plot.y_label}")]
    yield from ("    " + line for line in columns(rows))
