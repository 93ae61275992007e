"""`edged replay`."""

import contextlib
import math
import re
from array import array
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from fractions import Fraction
from pathlib import Path

import click

from edged.cli import _traces
from edged.cli._options import policy_options
from edged.errors import UserError
from edged.lab.replay import belady
from edged.lab.replay.advice import BASELINE, ReplayAdvice
from edged.lab.replay.comparison import Comparison, Run
from edged.lab.replay.simulator import Fleet
from edged.lab.report import replays
from edged.units import parse_duration, parse_size
from policies import registry
from policies.cache import PolicyFactory
from policies.worth import DEFAULT_OBJECTIVE, OBJECTIVES

_POLICIES = list(dict.fromkeys([BASELINE, "s3fifo", "gdsf", "hazard", registry.DEFAULT]))
_CAPACITIES = ["0.3%", "1%", "3%", "10%", "25%", "50%"]
_PRICES = ("fetch_cost", "age_cost")
_PERCENT = re.compile(r"([0-9]{0,20}\.?[0-9]{1,20})\s*%")


@click.command("replay", epilog=f"Policies: {', '.join([*registry.names(), belady.NAME])}.")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--policy", multiple=True, metavar="A,B", help=f"[default: {','.join(_POLICIES)}]")
@click.option(
    "--capacity",
    multiple=True,
    metavar="A,B",
    help=f"Per node: sizes like 64MiB, or shares of the unique bytes.  [default: {','.join(_CAPACITIES)}]",
)
@click.option(
    "--disk-capacity", metavar="SIZE", help="Per node: a disk tier, which then has every body over 256 KiB."
)
@click.option(
    "--objective",
    type=click.Choice(OBJECTIVES),
    default=DEFAULT_OBJECTIVE,
    show_default=True,
    help="What the policies try to spare the origin. balanced is both requests and bytes.",
)
@click.option(
    "--lifetime", metavar="DURATION", help="Such as 10m: for responses whose lifetime is not in the log."
)
@click.option("--option", multiple=True, metavar="KEY=VALUE", help="An option for the policies that take it.")
@click.option(
    "--nodes", type=click.IntRange(1, 1000), metavar="M", help="Deal the clients to M caches in turn."
)
@click.option("--overhear", is_flag=True, help="Nodes hear each other's fetches from the origin.")
@click.option("--peer-fetch", is_flag=True, help="A node fetches from a peer that holds the object.")
@click.option("--loss", type=_traces.Number(0, 1), metavar="P", help="The chance of missing a broadcast.")
@_traces.log_format_option
@_traces.date_order_option
@_traces.seed_option
@_traces.json_option
@_traces.report_option
def command(
    files: tuple[str, ...],
    policy: tuple[str, ...],
    capacity: tuple[str, ...],
    disk_capacity: str | None,
    objective: str,
    lifetime: str | None,
    option: tuple[str, ...],
    nodes: int | None,
    overhear: bool,
    peer_fetch: bool,
    loss: float | None,
    log_format: str | None,
    date_order: _traces.DateOrder,
    seed: int,
    as_json: bool,
    report: Path | None,
) -> None:
    """Show what each policy would do on your access log.

    Says what you would gain over LRU, and how much memory is worth having. The log's format is detected.
    Files may be compressed or rotated, and - is standard input.
    """
    if nodes is None and (overhear or peer_fetch):
        raise UserError(f"--{'overhear' if overhear else 'peer-fetch'} needs --nodes")
    if loss and not overhear:
        raise UserError("--loss needs --overhear: only broadcasts are lost")
    fleet = Fleet(nodes or 1, overhear, peer_fetch, loss or 0.0)
    policies = _listed(policy, "--policy") or _POLICIES
    options = {key.replace("-", "_"): value for key, value in policy_options(option).items()}
    prices = {name: _price(name, options[name]) for name in _PRICES if name in options}
    factories = _factories(policies, options)
    sizes = [_capacity(text) for text in _listed(capacity, "--capacity") or _CAPACITIES]
    disk = None if disk_capacity is None else _capacity(disk_capacity, "--disk-capacity")
    if disk and belady.NAME in policies:
        raise UserError(f"--disk-capacity cannot be used with {belady.NAME}, which plans for one cache")
    _traces.check_report(report, files)
    seconds = None if lifetime is None else _lifetime(lifetime)

    log = _traces.read(files, date_order, log_format)
    if "markov" in policies and "targets" in options:
        from edged.cli import _targets

        factories = _factories(policies, _targets.for_trace(options, log.trace.names))
    if seconds is not None:
        logged = log.trace.lifetimes or [math.inf] * len(log.trace.sizes)
        log.trace.lifetimes = array("d", [seconds if each == math.inf else each for each in logged])
    if objective == "time" and not log.trace.fetch_seconds:
        raise UserError(
            "--objective time needs the origin's times, and no field gives them; "
            "log $upstream_response_time, and name it in --log-format"
        )
    if (clients := max(log.trace.clients) + 1) < fleet.nodes:
        _traces.note(f"the log has fewer clients ({clients}) than there are nodes, so some nodes get none")
    unique_bytes = log.trace.unique_bytes
    capacities = list(dict.fromkeys(size(unique_bytes) for size in sizes))
    if not capacity:
        capacities = [size for size in capacities if size] or [unique_bytes]
    comparison = Comparison(
        log.trace,
        policies,
        factories,
        capacities,
        objective,
        fleet,
        seed,
        **prices,
        disk_capacity=max(1, disk(unique_bytes)) if disk else 0,
    )
    runs = _run(comparison)

    advice = ReplayAdvice(comparison, runs)
    try:
        if as_json:
            _traces.print_json(replays.as_json(log, comparison, runs))
        else:
            click.echo(replays.as_text(log, advice))
    finally:
        # The page is still written when stdout is a pipe that was closed.
        if report:
            # Loading matplotlib takes a second, which the other outputs do not need.
            from edged.lab.report.replay_page import as_page

            _traces.write_report(report, as_page(log, advice, files))


def _run(comparison: Comparison) -> list[Run]:
    try:
        with comparison.start() as collect, _traces.progress_bar() as bar:
            task = bar.add_task("Replaying", total=len(comparison.trace) * len(comparison.cases))
            return collect(lambda requests: bar.advance(task, requests))
    except BrokenExecutor as error:
        raise click.ClickException("a replay process was killed, perhaps for lack of memory") from error


def _listed(values: Sequence[str], flag: str) -> list[str]:
    """The values of a flag that may be repeated and takes commas, each once."""
    parts = [part.strip() for value in values for part in value.split(",")]
    if "" in parts:
        raise UserError(f"{flag} has an empty value in {','.join(values)!r}")
    return list(dict.fromkeys(parts))


def _capacity(text: str, flag: str = "--capacity") -> Callable[[int], int]:
    """Bytes, as a function of the trace's unique bytes."""
    if (match := _PERCENT.fullmatch(text)) and (share := Fraction(match[1]) / 100):
        return lambda unique_bytes: math.floor(share * unique_bytes)
    with contextlib.suppress(ValueError):
        if 0 < (size := parse_size(text)) < 2**63:
            return lambda _: size
    raise UserError(f"{flag} takes sizes above zero, like 64MiB or 10%, not {text!r}")


def _lifetime(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (seconds := parse_duration(text)) < math.inf:
            return seconds
    raise UserError(f"--lifetime takes a duration above zero, like 90s, 10m or 1h, not {text!r}")


def _price(name: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= (price := float(text)) < math.inf:
            return price
    raise UserError(f"option {name} takes a number from 0 up, not {text!r}")


def _factories(policies: Sequence[str], options: dict[str, str]) -> dict[str, PolicyFactory]:
    """Replay reads the prices itself, so they are welcome even if no policy takes them."""
    known = [*registry.names(), belady.NAME]
    if unknown := [name for name in policies if name not in known]:
        raise UserError(f"unknown policy {unknown[0]!r}; choose from {', '.join(known)}")
    names = [name for name in policies if name != belady.NAME]
    taken = {option for name in names for option in registry.option_types(registry.load(name))}
    options = {key: value for key, value in options.items() if key in taken or key not in _PRICES}
    if options and not names:
        raise UserError(f"unknown option {next(iter(options))!r}: {belady.NAME} takes none")
    return registry.factories(names, options)
