"""`edged broadcast`."""

import asyncio
import contextlib
import logging
from pathlib import Path

import click
import uvloop

from edged import failures
from edged.cli import _running
from edged.cli._listing import NAME, read_listing
from edged.daemon import configuration, hangup, runtime
from edged.daemon.node import mesh_settings
from edged.errors import UserError
from edged.mesh.broadcaster import Broadcaster, ListedUrl
from edged.net.upstream import Upstreams
from edged.settings import Settings
from edged.stats import Stats
from edged.tasks import Tasks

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
    from the origin when it is first due, and again once it is stale or purged. SIGHUP reads the list and the
    settings again.
    """
    seconds = None if duration is None else _running.duration(duration)
    stats = Stats()

    def load() -> tuple[Settings, Upstreams, list[ListedUrl]]:
        settings = configuration.load(file, {"origin": origin or None, "mesh": mesh})
        if settings.mesh is None:
            raise UserError("no mesh: pass --mesh URL, or set mesh in the settings file")
        routes = Upstreams(settings, stats)
        return settings, routes, read_listing(listing, routes)

    settings, routes, listed = load()
    on_mesh = mesh_settings(settings, NAME, None)
    assert on_mesh is not None
    broadcaster = Broadcaster(on_mesh, listed, settings.capacity)

    async def reload_when(asked: asyncio.Event) -> tuple[Settings, Upstreams, list[ListedUrl]]:
        while True:
            await asked.wait()
            asked.clear()
            try:
                return load()
            except Exception as error:
                log.error("the settings were not reloaded: %s", error)

    async def broadcast(asked: asyncio.Event) -> None:
        nonlocal routes, listed
        while True:
            rate, nodes = sum(each.rate for each in listed), len(broadcaster.mesh.peers)
            log.info("broadcasting: URLs %d, rate %g a second, nodes heard %d", len(listed), rate, nodes)
            async with contextlib.AsyncExitStack() as stack:
                routes.start()
                stack.push_async_callback(routes.close)
                tasks = Tasks()
                stack.push_async_callback(tasks.close)
                tasks.supervise("broadcast", broadcaster.run)
                new, routes, listed = await reload_when(asked)
            if mesh_settings(new, NAME, None) != on_mesh:
                log.warning("a change of the mesh's settings needs a restart")
            broadcaster.reconfigure(listed, new.capacity)
            log.info("reloaded the settings")

    async def run() -> None:
        asked = asyncio.Event()
        hangup.deliver_to(asked.set)
        failures.report_callbacks()
        await broadcaster.mesh.start()
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(broadcast(asked), seconds)
        finally:
            await broadcaster.mesh.close()

    runtime.prepare()
    uvloop.run(_running.until_stopped(run(), reloads=True))
    counters = broadcaster.mesh.counters
    sent, skipped = counters.objects_sent, broadcaster.skipped + sum(counters.objects_unsent.values())
    click.echo(
        f"Broadcasts sent: {sent:,}; skipped: {skipped:,}; origin requests: {stats.origin['requests']:,}."
    )
    if skipped and not sent:
        raise click.ClickException("nothing could be broadcast")
