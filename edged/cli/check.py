"""`edged check`."""

import logging
import os
import textwrap
from pathlib import Path
from typing import Any

import click

from edged.cli._settings import load, settings_flags
from edged.errors import UserError
from edged.route_settings import preset_text
from edged.units import format_size


@click.command("check")
@click.argument("named_file", metavar="[FILE]", type=Path, required=False)
@settings_flags
def command(named_file: Path | None, **flags: Any) -> None:
    """Validate settings, without opening a port or a connection."""
    from edged.cache.policy.handover import new_cache
    from edged.cache.redis.topology import Topology
    from edged.daemon.node import mesh_settings
    from edged.daemon.renewal import date, read_certificates
    from edged.daemon.serving import PreparedSettings
    from edged.stats import Stats

    logging.basicConfig(format="Warning: %(message)s")
    settings = load(flags | {"file": named_file or flags["file"]})
    node, log = settings.node or "node", settings.access_log
    mesh_settings(settings, node, None)
    new_cache(settings, node)
    certificates = [each.certificate for each in read_certificates(settings)]
    parts = PreparedSettings(settings.model_copy(update={"access_log": None}), node, Stats())
    if (
        log
        and str(log) != "-"
        and (log.is_dir() or not os.access(log if log.exists() else log.parent, os.W_OK))
    ):
        raise UserError(f"access_log: cannot write {log}")
    if settings.data_path().exists() and not settings.data_path().is_dir():
        raise UserError(f"data_dir: {settings.data_path()} is not a directory")
    store = Topology(settings.redis.get_secret_value()).name if settings.redis else "an embedded Redis"
    if disk := settings.disk_path(node):
        nearest = next(each for each in disk.parents if each.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise UserError(f"disk_dir: cannot write in {nearest}")
        store += f" and {format_size(settings.disk_capacity)} in {disk.parent}"
    click.echo(
        f"The settings are valid: {format_size(settings.capacity)} in {store}, under {settings.policy}."
    )
    routes = [route.settings for route in parts.upstreams.router.routes]
    for route in routes:
        notes = [
            note for note in ("bypass" * route.bypass, route.preset and f"preset {route.preset}") if note
        ]
        servers = ", ".join(map(str, route.origin))
        click.echo(f"  {route.name()} -> {servers}" + (f" ({', '.join(notes)})" if notes else ""))
    for listener in settings.all_listeners() if settings.listeners else ():
        flags_set = [name for name in ("redirect_to_https", "proxy_protocol") if getattr(listener, name)]
        click.echo(f"  listens on {listener}" + (f" ({', '.join(flags_set)})" if flags_set else ""))
    for certificate in certificates:
        click.echo(f"  {certificate.file}: {', '.join(certificate.names)}, until {date(certificate.expires)}")
    for preset in dict.fromkeys(route.preset for route in routes if route.preset):
        click.echo(f"\nThe {preset} preset:\n\n{textwrap.indent(preset_text(preset), '    ')}", nl=False)
