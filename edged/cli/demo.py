"""`edged demo`."""

import click
import uvloop
from rich.console import Console

from edged.cli import _running
from edged.errors import UserError
from edged.lab.demo import Demo, NodeFailed

_LONGEST = 3600


@click.command("demo")
@click.option("--duration", default="45s", show_default=True, metavar="TIME", help="How long, up to 1h.")
def command(duration: str) -> None:
    """Watch three nodes learn their traffic.

    Starts an origin, a mesh of three nodes and traffic for them, all on loopback, and shows their hit ratio
    beside plain LRU's. Nothing is kept afterwards.
    """
    seconds = _running.duration(duration)
    if seconds > _LONGEST:
        raise UserError(f"--duration is at most 1h, not {duration}")
    demo = Demo(seconds, Console(markup=False, highlight=False, soft_wrap=True))
    try:
        uvloop.run(_running.until_stopped(demo.run()))
    except NodeFailed as error:
        raise click.ClickException(str(error)) from None
