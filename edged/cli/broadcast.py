"""`edged broadcast`."""

import asyncio
import contextlib
import logging
from pathlib import Path

import click
import uvloop

from edged import config
from edged.cli import _running
from edged.errors import UserError
from edged.node import mesh_settings
from edged.origin.routes import Routes
from edged.process import runtime
from edged.station.listing import NAME, read_listing
from edged.station.station import Station
from edged.stats import Stats

log = logging.getLogger("edged")


@click.command("broadcast")
@click.argument("listing", metavar="URLS.csv")
@click.option("--origin", metavar="URL", multiple=True, help="The origin, exactly as the nodes name it.")
@click.option("--mesh", metavar="URL", help="The nodes' mesh; the key is EDGED_MESH_KEY.")
@click.option(
    "--config", "file", type=Path, metavar="FILE", envvar="EDGED_CONFIG", help="The nodes' TOML file."
)
@click.option("--duration", metavar="TIME", help="Stop after this long, as in 90s or 2h.  [default: never]")
def command(
    listing: str, origin: tuple[str, ...], mesh: str | None, file: Path | None, duration: str | None
) -> None:
    """Send listed URLs to a mesh, at Poisson rates.

    URLS.csv has the columns url, as clients ask for it, and rate, in broadcasts a second. Each URL is fetched
    from the origin when it is first due, and again once it is stale or purged.
    """
    seconds = None if duration is None else _running.duration(duration)
    settings = config.load(file, {"origin": origin or None, "mesh": mesh})
    on_mesh = mesh_settings(settings, NAME, None)
    if on_mesh is None:
        raise UserError("no mesh: pass --mesh URL, or set mesh in the settings file")
    stats = Stats()
    routes = Routes(settings, stats)
    listed = read_listing(listing, routes)
    station = Station(on_mesh, listed, settings.capacity)

    async def run() -> None:
        async with contextlib.AsyncExitStack() as stack:
            routes.start()
            stack.push_async_callback(routes.close)
            await station.mesh.start()
            stack.push_async_callback(station.mesh.close)
            rate, nodes = sum(each.rate for each in listed), len(station.mesh.peers)
            log.info("broadcasting: URLs %d, rate %g a second, nodes heard %d", len(listed), rate, nodes)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(station.run(), seconds)

    runtime.prepare()
    uvloop.run(_running.until_stopped(run()))
    counters = station.mesh.counters
    sent, skipped = counters.objects_sent, station.skipped + sum(counters.objects_unsent.values())
    click.echo(
        f"Broadcasts sent: {sent:,}; skipped: {skipped:,}; origin requests: {stats.origin['requests']:,}."
    )
    if skipped and not sent:
        raise click.ClickException("nothing could be broadcast")
