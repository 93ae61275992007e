"""`edged reproduce`."""

from pathlib import Path

import click

from edged.cli import _traces
from edged.lab.papers import PAPERS, PaperOptions, rerun
from edged.lab.replay.findings import Finding
from edged.lab.report import papers


@click.command("reproduce")
@click.argument("paper", type=click.Choice(list(PAPERS)), required=False)
@_traces.json_option
@_traces.report_option
@click.option("--trace", metavar="FILE", help="A log or trace for the experiments that need real traffic.")
@_traces.date_order_option
@click.option("--quick", is_flag=True, help="Scale the experiments down, from minutes to seconds.")
@_traces.seed_option
def command(
    paper: str | None,
    as_json: bool,
    report: Path | None,
    trace: str | None,
    date_order: _traces.DateOrder,
    quick: bool,
    seed: int,
) -> None:
    """Rerun one paper's experiments, or all four papers'.

    Each claim is printed beside what was measured, and marked where it does not hold.
    """
    _traces.check_report(report, [trace] if trace else [])
    options = PaperOptions(seed, quick, _traces.read([trace], date_order).trace if trace else None)
    findings: dict[str, list[Finding]] = {name: [] for name in ([paper] if paper else PAPERS)}
    for name, found in findings.items():
        if not as_json:
            click.echo(f"{PAPERS[name]}\n{'=' * len(PAPERS[name])}\n")
        experiments = rerun(name, options)
        while True:
            with _traces.progress_bar() as bar:
                bar.add_task(f"{name}, experiment {len(found) + 1}", total=None)
                finding = next(experiments, None)
            if finding is None:
                break
            found.append(finding)
            if not as_json:
                click.echo(papers.as_text(finding) + "\n")
    if as_json:
        _traces.print_json(papers.as_json(findings))
    else:
        verdicts = [claim.holds for found in findings.values() for each in found for claim in each.claims]
        click.echo(f"{sum(verdicts)} of {len(verdicts)} claims hold.")
    if report:
        _traces.write_report(report, papers.as_page(findings, options))
