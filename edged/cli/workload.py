"""`edged workload`."""

import gzip
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import click
import numpy as np

from edged.cli import _traces
from edged.errors import UserError
from edged.lab.replay import workloads
from edged.lab.replay.trace import Trace
from edged.units import parse_duration, parse_size

_MOST = 10**9
_MODELS: dict[str, tuple[Callable[..., Trace], tuple[str, ...]]] = {
    "zipf": (workloads.zipf, ()),
    "shot-noise": (workloads.shot_noise, ("lifespan",)),
    "mixture": (workloads.mixture, ("lifespan", "new_share")),
    "on-off": (workloads.on_off, ()),
    "updating": (workloads.updating, ("update_rate",)),
}


def _count(flag: str, default: int, text: str) -> Callable[[Any], Any]:
    return click.option(flag, type=click.IntRange(1, _MOST), default=default, metavar="N", help=text)


@click.command("workload", context_settings={"show_default": True})
@click.argument("model", type=click.Choice(list(_MODELS)))
@_count("--requests", 100_000, "How many requests to write.")
@_count("--items", 1000, "Objects in the catalogue; for shot noise, alive at a time.")
@_count("--clients", 1, "How many clients send the requests.")
@click.option("--skew", type=_traces.Number(0, 10), default=0.8, metavar="Z", help="Zipf's exponent.")
@click.option(
    "--rate",
    type=_traces.Number(1e-6, 1e9),
    default=1.0,
    metavar="R",
    help="Requests per second. For on-off, one client's rates after their off periods, summed.",
)
@click.option(
    "--lifespan",
    type=parse_duration,
    metavar="TIME",
    help="shot-noise, mixture: how long an object is requested for.  [default: a tenth of the trace]",
)
@click.option(
    "--new-share",
    type=_traces.Number(0, 1),
    default=0.5,
    metavar="W",
    help="mixture: the shot noise's share.",
)
@click.option(
    "--update-rate",
    type=_traces.Number(0, 1e9),
    default=0.01,
    metavar="L",
    help="updating: changes per second to each object.",
)
@click.option("--size", type=parse_size, default="1", metavar="SIZE", help="The median object's size.")
@click.option(
    "--size-spread",
    type=_traces.Number(0, 10),
    default=0.0,
    metavar="S",
    help="The standard deviation of the sizes' logarithm. Web sites have about 1.5.",
)
@_traces.seed_option
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write here, not to stdout. A name that ends in .gz is compressed.",
)
def command(model: str, size: int, size_spread: float, seed: int, output: Path | None, **shape: Any) -> None:
    """Write a seeded trace for one of the papers' traffic models.

    \b
    zipf        steady popularity
    shot-noise  objects are born, are popular for a while, and die
    mixture     both of those
    on-off      a client ignores an object for a while after requesting it
    updating    steady popularity, and objects change at the origin
    """
    output = None if str(output) == "-" else output
    _traces.check_output(output)
    if not 0 < size <= 2**50:
        raise UserError("--size must be from 1 byte to 1024TiB")
    random = np.random.default_rng(seed)
    try:
        trace = workloads.with_sizes(_generate(model, shape, random), size, size_spread, seed=random)
    except MemoryError:
        raise UserError(
            "the trace does not fit in memory; ask for fewer requests, items or clients"
        ) from None
    if output is None:
        _write(trace, sys.stdout.buffer)
        return
    try:
        with output.open("wb") as file:
            if output.suffix != ".gz":
                _write(trace, file)
            else:
                # With no name or time in the header, the same seed gives the same file.
                with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                    _write(trace, packed)
    except OSError as error:
        raise UserError(f"cannot write {output}: {error.strerror}") from error


def _generate(model: str, shape: dict[str, Any], random: np.random.Generator) -> Trace:
    generate, own = _MODELS[model]
    for name in {name for _, names in _MODELS.values() for name in names} - set(own):
        if click.get_current_context().get_parameter_source(name) is not click.core.ParameterSource.DEFAULT:
            raise UserError(f"--{name.replace('_', '-')} does not apply to {model}")
        del shape[name]
    duration = shape["requests"] / shape["rate"]
    if "lifespan" in shape:
        if shape["lifespan"] is None:
            shape["lifespan"] = duration / 10
        if shape["items"] * duration >= _MOST / 10 * shape["lifespan"]:
            raise UserError("--lifespan is too short: over 100 million objects would be born")
    if shape.get("update_rate", 0) * duration > _MOST:
        raise UserError("--update-rate is too high: an object would change over a billion times")
    if model != "on-off":
        return generate(**shape, seed=random)
    rates = shape["rate"] * workloads.popularity(shape["items"], shape["skew"])
    # A client is off for half of the time.
    duration *= 2 / shape["clients"]
    while True:
        duration *= 1.1
        trace = generate(duration, clients=shape["clients"], request_rates=rates, seed=random)
        if len(trace) >= shape["requests"]:
            for column in (trace.times, trace.keys, trace.clients):
                del column[shape["requests"] :]
            return trace


def _write(trace: Trace, file: IO[bytes] | gzip.GzipFile) -> None:
    columns = [trace.times, trace.keys, map(trace.sizes.__getitem__, trace.keys), trace.clients]
    header, line = b"time,key,size,client\n", b"%.6f,%d,%d,%d\n"
    if trace.versions is not None:
        columns.append(trace.versions)
        header, line = b"time,key,size,client,version\n", b"%.6f,%d,%d,%d,%d\n"
    file.write(header)
    rows = zip(*columns, strict=True)
    while lines := [line % row for row in itertools.islice(rows, 10_000)]:
        file.write(b"".join(lines))
    file.flush()
