"""Fit the weights that hazard's curve starts with, and write them to policies/hazard/prior.py.

    python -m scripts.fit_prior TRACE...

Give it only the traces that defaults are chosen on. Each round replays short stretches of them from the
present weights, and takes the mean of the weights that the replays end with (Nichol et al., "On First-Order
Meta-Learning Algorithms", 2018). So the result is a start from which any of the sites is quickly learned.
"""

import argparse
import dataclasses
import textwrap
from array import array
from pathlib import Path
from random import Random
from statistics import fmean

from edged.lab.logs import read_logs
from edged.lab.replay.simulator import Simulation
from edged.lab.replay.trace import Trace
from policies import registry
from policies.hazard import prior
from policies.hazard.curve import SPANS, UNITS
from policies.hazard.record import FEATURES

ROUNDS = 100
STRETCH = 7000
SHARES = (0.01, 0.1)
FREQUENT_AND_RECENT = (-1.5, -0.45, 0.0, 0.0, 0.15, 0.3, 0.45, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.5)
"""Each feature's weight before the first round. Logs have no broadcasts, so the last one stays."""


def stretch_of(trace: Trace, random: Random) -> Trace:
    start = random.randrange(max(1, len(trace) - STRETCH))
    part = slice(start, start + STRETCH)
    return dataclasses.replace(
        trace, times=trace.times[part], keys=trace.keys[part], clients=trace.clients[part], versions=None
    )


def learned_on(trace: Trace, share: float) -> list[float]:
    simulation = Simulation(trace, registry.factory("hazard"), max(1, int(share * trace.unique_bytes)))
    simulation.run()
    model = next(iter(simulation.caches[0].policy.save()))
    count = len(prior.WEIGHTS)
    return array("d", model["state"])[count : 2 * count].tolist()


def fit(traces: list[Trace], rounds: int) -> None:
    """Leaves the result in `prior.WEIGHTS`."""
    random = Random(0)
    units = [random.gauss(0, 0.3) for _ in range(UNITS * FEATURES)]
    prior.WEIGHTS[:] = units + [*FREQUENT_AND_RECENT, *[0.0] * UNITS] * SPANS
    for _ in range(rounds):
        ends = [learned_on(stretch_of(trace, random), share) for trace in traces for share in SHARES]
        prior.WEIGHTS[:] = map(fmean, zip(*ends, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit the weights that hazard starts with.")
    parser.add_argument("traces", nargs="+", metavar="TRACE")
    fit([read_logs([path]).trace for path in parser.parse_args().traces], ROUNDS)
    numbers = " ".join(f"{weight:z.2f}," for weight in prior.WEIGHTS)
    lines = textwrap.fill(numbers, 110, initial_indent="    ", subsequent_indent="    ")
    Path(prior.__file__).write_text(f'"""{prior.__doc__}"""\n\nWEIGHTS = [\n{lines}\n]  # fmt: skip\n')


if __name__ == "__main__":
    main()
