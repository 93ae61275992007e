"""`edged advise`."""

import json
import textwrap
from typing import Any

import click

from edged.cli._admin import admin_option, ask


def _traffic(share: dict[str, float]) -> str:
    if not share["requests"]:
        return f"{share['bytes']:.0%} of origin bytes"
    return f"{share['requests']:.0%} of origin requests, {share['bytes']:.0%} of bytes"


def _show(number: int, advice: dict[str, Any]) -> None:
    click.secho(f"\n{number}. {advice['headline']} ({advice['cause']})", bold=True)
    rows = [("Costs", _traffic(advice["share"])), ("Evidence", advice["evidence"])]
    rows += [("" if place else "Examples", url) for place, url in enumerate(advice["examples"])]
    rows += [("At origin", advice["at_origin"]), ("Risk", advice["risk"])]
    rows.append(
        ("Or paste" if advice["at_origin"] else "Paste", f"this, to spare {_traffic(advice['gain'])}:")
    )
    for label, text in rows:
        if text:
            wrapped = textwrap.wrap(text, 96, break_long_words=False, break_on_hyphens=False)
            click.echo(f"   {label:<11}" + ("\n" + " " * 14).join(wrapped))
    click.echo("\n" + textwrap.indent(advice["lines"], " " * 6), nl=False)


@click.command("advise")
@click.option("--json", "as_json", is_flag=True, help="Print what /api/advice gives.")
@click.option("--lines", is_flag=True, help="Print only the lines to paste, for all the advice together.")
@admin_option
def command(as_json: bool, lines: bool, admin: str) -> None:
    """Rank the causes of a running node's origin traffic, each with settings to paste. It changes nothing."""
    report = ask(admin, "/api/advice", "advice")
    if as_json or lines:
        click.echo(json.dumps(report, indent=2) if as_json else report["lines"])
        return
    window = f"{report['origin_requests']} origin requests in {report['seconds']:.0f} s"
    click.echo(f"From {window}:" if report["advice"] else f"No advice, from {window}.")
    for number, advice in enumerate(report["advice"], start=1):
        _show(number, advice)
    if len(report["advice"]) > 1:
        click.echo(
            f"\nTogether they spare {_traffic(report['gain'])}. `edged advise --lines` prints them all."
        )
