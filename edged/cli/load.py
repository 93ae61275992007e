"""`edged load`."""

import asyncio
import contextlib
from collections.abc import Sequence
from urllib.parse import SplitResult, urlsplit

import click
import uvloop

from edged.cli import _running, _traces
from edged.errors import UserError
from edged.lab.report.text import columns
from edged.lab.traffic import Tally, TraceOrigin, play


@click.command("load")
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option(
    "--proxy",
    "proxies",
    multiple=True,
    default=["127.0.0.1:8080"],
    show_default=True,
    metavar="URL",
    help="A running proxy. Give several, and clients are dealt to them in turn.",
)
@click.option(
    "--listen",
    default="127.0.0.1:9000",
    show_default=True,
    metavar="HOST:PORT",
    help="Where the sample origin listens. Point the proxies' --origin here.",
)
@click.option("--origin-only", is_flag=True, help="Play nothing; run the sample origin until stopped.")
@click.option("--no-origin", is_flag=True, help="Only play; the sample origin runs elsewhere.")
@click.option(
    "--speed",
    type=_traces.Number(0, min_open=True),
    metavar="X",
    help="Keep the trace's timing, X times faster.  [default: as fast as possible]",
)
@click.option(
    "--connections",
    type=click.IntRange(1, 1000),
    metavar="N",
    help="Most requests in flight.  [default: 1, which keeps the order; 64 with --speed]",
)
@click.option("--scale", type=click.IntRange(1, 2**30), default=1, metavar="N", help="Multiply every size.")
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Play only the first N requests.")
@_traces.log_format_option
@_traces.date_order_option
@_traces.json_option
def command(
    files: tuple[str, ...],
    proxies: tuple[str, ...],
    listen: str,
    origin_only: bool,
    no_origin: bool,
    speed: float | None,
    connections: int | None,
    scale: int,
    limit: int | None,
    log_format: str | None,
    date_order: _traces.DateOrder,
    as_json: bool,
) -> None:
    """Play a log or trace against running proxies.

    The proxies must have this command's sample origin as theirs: it serves the trace's objects at their
    sizes. Prints the hit ratio that Cache-Status shows, and exits 1 if any answer was wrong.
    """
    address = _address(listen, "--listen")
    if address.port is None:
        raise UserError(f"--listen takes HOST:PORT, not {listen!r}")
    origin = TraceOrigin(str(address.hostname), address.port)
    if origin_only:
        if files or no_origin:
            raise UserError("--origin-only takes no FILE and no --no-origin: it serves any trace's objects")
        uvloop.run(_running.until_stopped(_serve(origin), reloads=True))  # Leave SIGHUP to nohup.
        return
    if not files:
        raise UserError("give a log or trace to play, or --origin-only")
    targets = [_address(proxy, "--proxy") for each in proxies for proxy in each.split(",")]
    trace = _traces.read(files, date_order, log_format).trace
    total = len(range(len(trace))[:limit])

    async def run() -> Tally:
        await _check_reachable(targets)
        async with contextlib.nullcontext() if no_origin else origin as local:
            with _traces.progress_bar() as bar:
                task = bar.add_task("Playing", total=total)
                return await play(
                    trace,
                    [target.geturl() for target in targets],
                    speed=speed,
                    connections=connections,
                    scale=scale,
                    limit=limit,
                    origin=local,
                    progress=lambda tally: bar.update(task, completed=tally.requests),
                )

    tally = uvloop.run(run())
    _show(tally, None if no_origin else origin, bool(trace.versions), as_json)
    if tally.unmarked:
        _traces.note(f"{tally.unmarked:,} responses had no Cache-Status, and count as misses")
    if tally.errors:
        stopped = ", so play stopped early" if tally.requests < total else ""
        hint = "" if no_origin or origin.requests else f"; is the proxy's origin {origin.url}?"
        raise click.ClickException(
            f"{tally.errors:,} requests failed{stopped}; the first: {tally.first_error}{hint}"
        )


def _address(text: str, flag: str) -> SplitResult:
    with contextlib.suppress(ValueError):
        url = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
        is_bare = not (url.path.strip("/") or url.query or url.fragment or url.username)
        # Both raise ValueError for what no socket would take.
        host, _ = (url.hostname or "").encode("idna"), url.port
        if url.scheme in ("http", "https") and host and is_bare:
            return url
    raise UserError(f"{flag} takes an address like 127.0.0.1:8080, not {text!r}")


async def _serve(origin: TraceOrigin) -> None:
    async with origin:
        _traces.note(f"the sample origin is at {origin.url}")
        await asyncio.Event().wait()


async def _check_reachable(targets: Sequence[SplitResult]) -> None:
    for target in targets:
        port = target.port or (443 if target.scheme == "https" else 80)
        try:
            _, writer = await asyncio.wait_for(asyncio.open_connection(target.hostname, port), 10)
        except OSError as error:
            cause = error.strerror or "no answer"
            raise UserError(f"cannot connect to the proxy at {target.netloc}: {cause}") from error
        writer.close()


def _show(tally: Tally, origin: TraceOrigin | None, has_versions: bool, as_json: bool) -> None:
    figures: dict[str, float] = {
        "requests": tally.requests,
        "errors": tally.errors,
        "hit_ratio": tally.hit_ratio,
        "byte_hit_ratio": tally.byte_hit_ratio,
    }
    if origin:
        figures |= {"origin_requests": origin.requests, "origin_bytes": origin.bytes}
    if has_versions:
        figures["mean_age"] = tally.versions_behind / tally.requests
    figures["seconds"] = tally.seconds
    if as_json:
        _traces.print_json(figures)
        return
    rows = [
        [
            name.replace("_", " "),
            format(value, ".1%" if "ratio" in name else "," if type(value) is int else ".2f"),
        ]
        for name, value in figures.items()
    ]
    click.echo("\n".join(columns(rows)))
