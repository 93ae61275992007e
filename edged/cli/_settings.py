"""The flags that `serve` and `check` share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from edged.cli._options import policy_options
from edged.daemon import configuration
from edged.route_settings import PRESETS
from edged.settings import Settings
from policies import registry

F = TypeVar("F", bound=Callable[..., Any])

_FLAGS = [
    ("--preset", "NAME", f"Rules for a kind of site: {', '.join(PRESETS)}."),
    (
        "--purge-from",
        "NETWORKS",
        "Who may send PURGE and BAN to the site's port, as in 127.0.0.1,10.0.0.0/8.",
    ),
    ("--listen", "HOST:PORT", "Where clients connect.  [default: 127.0.0.1:8080]"),
    ("--admin", "HOST:PORT", "Metrics, API and status page.  [default: 127.0.0.1:9180]"),
    ("--capacity", "SIZE", "The cache's size.  [default: 256MiB]"),
    ("--disk-capacity", "SIZE", "Keep bodies over 256 KiB on disk, up to this much.  [default: off]"),
    ("--disk-dir", "DIR", "Where those go.  [default: in the data directory]"),
    ("--hot-tier", "SIZE", "How much of it to keep in the process too.  [default: 64MiB]"),
    ("--policy", "NAME", f"What decides admission and eviction.  [default: {registry.DEFAULT}]"),
    (
        "--objective",
        "NAME",
        "What to spare the origin: requests, bytes, time, or balanced.  [default: balanced]",
    ),
    ("--redis", "URL", "A Redis to use in place of the embedded one."),
    ("--data-dir", "DIR", "Where this node keeps its files.  [default: ~/.cache/edged/PORT]"),
    ("--node", "NAME", "This node's name, in Redis keys and on the mesh."),
    ("--workers", "N|auto", "Processes that serve; auto is one for each CPU.  [default: 1]"),
    (
        "--mesh",
        "URL",
        "udp://GROUP:PORT?interface=ADDRESS, udp://ADDRESS:PORT?peers=LIST or redis://...; "
        "the key is EDGED_MESH_KEY.",
    ),
    ("--access-log", "FILE", "Log each request there; - is standard output."),
]


def settings_flags(command: F) -> F:
    options = [
        click.option(
            "--origin", metavar="URL", multiple=True, help="The site to front. Repeat for more servers."
        ),
        click.option(
            "--config", "file", type=Path, metavar="FILE", envvar="EDGED_CONFIG", help="A TOML file."
        ),
        click.option(
            "--preserve-host",
            is_flag=True,
            default=None,
            help="Send the origin the client's Host, as applications with forms need.",
        ),
        click.option("--compress", is_flag=True, default=None, help="Send text in zstd, br or gzip."),
        *(click.option(name, metavar=metavar, help=text) for name, metavar, text in _FLAGS),
        click.option(
            "--option", "options", metavar="KEY=VALUE", multiple=True, help="An option of the policy."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def load(flags: dict[str, Any]) -> Settings:
    given = flags | {"origin": flags["origin"] or None, "options": policy_options(flags["options"]) or None}
    del given["file"]
    settings = configuration.load(flags["file"], given)
    if settings.policy == "markov" and isinstance(settings.options.get("targets"), str):
        from edged.cli import _targets

        return _targets.for_node(settings)
    return settings
