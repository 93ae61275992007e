"""What the commands that read traces and write reports share."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import click
import msgspec
from rich.console import Console
from rich.progress import Progress

from edged.errors import UserError
from edged.lab.csv.text import printable
from edged.lab.logs import Log, read_logs

DateOrder = Literal["dmy", "mdy"] | None

date_order_option = click.option(
    "--date-order",
    type=click.Choice(["dmy", "mdy"]),
    help="How to read dates like 01/02/2026, where the file does not show it.",
)
log_format_option = click.option(
    "--log-format",
    metavar="FORMAT",
    help="An nginx log_format or Apache LogFormat, if the log's is not detected.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="The same seed gives the same result."
)
report_option = click.option(
    "--report", type=click.Path(path_type=Path), metavar="FILE.html", help="Also write a page with plots."
)


class Number(click.FloatRange):
    """A range that, unlike click's, takes neither nan nor inf."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def note(text: str) -> None:
    click.echo(f"edged: {printable(text, len(text))}", err=True)


def progress_bar() -> Progress:
    """A bar on stderr that shows only on a terminal, and leaves nothing behind."""
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False)


def read(paths: Sequence[str], date_order: DateOrder, log_format: str | None = None) -> Log:
    """Read logs, and explain on stderr how, and what was skipped."""
    total = sum(map(os.path.getsize, paths)) if all(map(os.path.isfile, paths)) else None
    with progress_bar() as bar:
        task = bar.add_task("Reading", total=total)
        log = read_logs(paths, lambda count: bar.advance(task, count), date_order, log_format)
    for line in log.fields + log.notes:
        note(line)
    return log


def check_output(path: Path | None, inputs: Sequence[str] = ()) -> None:
    """Refuse, before any long work, a file that cannot be written or that holds an input."""
    if path is None:
        return
    if os.path.isdir(path):
        raise UserError(f"cannot write {path}: it is a directory")
    if not os.path.isdir(path.parent):
        raise UserError(f"cannot write {path}: there is no directory {path.parent}")
    exists = os.path.exists(path)
    if not os.access(path if exists else path.parent, os.W_OK):
        raise UserError(f"cannot write {path}: permission denied")
    if exists and any(os.path.exists(name) and path.samefile(name) for name in inputs):
        raise UserError(f"will not overwrite {path}: it is also an input")


def check_report(path: Path | None, inputs: Sequence[str]) -> None:
    """In `--report access.log.1 access.log` the page's name was forgotten, and a log would be lost."""
    check_output(path, inputs)
    if path and path.suffix.lower() not in (".html", ".htm") and path.is_file() and path.stat().st_size:
        raise UserError(f"will not overwrite {path} with a report: its name does not end in .html")


def write_report(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from error
    note(f"wrote {path}")


def print_json(value: Any) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(value)))
