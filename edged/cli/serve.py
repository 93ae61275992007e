"""`edged serve`."""

import contextlib
from typing import Any

import click

from edged.cli._settings import load, settings_flags
from edged.errors import UserError


async def _serve(flags: dict[str, Any], sample: bool) -> None:
    from edged.daemon import main, sample_origin

    async with contextlib.AsyncExitStack() as stack:
        if sample:
            flags["origin"] = [await stack.enter_async_context(sample_origin.running())]
        await main.serve(lambda: load(flags))


@click.command("serve")
@settings_flags
@click.option("--sample-origin", is_flag=True, help="Front a small built-in site, in place of --origin.")
def command(sample_origin: bool, **flags: Any) -> None:
    """Run the proxy.

    Flags override EDGED_* variables, which override the file. SIGHUP reloads; SIGTERM drains.
    """
    import uvloop

    from edged.daemon import runtime

    if sample_origin and flags["origin"]:
        raise UserError("give --origin or --sample-origin, not both")
    runtime.prepare()
    uvloop.run(_serve(flags, sample_origin))
