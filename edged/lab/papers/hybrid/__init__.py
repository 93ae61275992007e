"""Figures 2 to 5 and 7 to 9 of Qi, Han and Yang."""

from collections.abc import Iterator

from edged.errors import UserError
from edged.lab.papers import PaperOptions
from edged.lab.papers.hybrid import learned, model
from edged.lab.replay.findings import Finding

_FEWEST_REQUESTS = 1000


def run(options: PaperOptions) -> Iterator[Finding]:
    if options.trace is not None and len(options.trace) < _FEWEST_REQUESTS:
        raise UserError(
            f"the trace has {len(options.trace):,} requests; "
            f"Figures 8 and 9 need at least {_FEWEST_REQUESTS:,} to train on"
        )
    yield model.figure_2(options)
    yield model.figure_3()
    yield model.figure_4()
    yield model.figure_5()
    yield learned.figure_7(options)
    yield from learned.figures_8_and_9(options)
