"""Figures 2, 8 and 9, and Theorems 4 and 5, of Quan, Eryilmaz and Shroff (2024)."""

from collections.abc import Iterator

from edged.lab.papers import PaperOptions
from edged.lab.papers.overhearing.bounds import theorems_4_and_5
from edged.lab.papers.overhearing.event_driven import figure_2, figure_9a, figure_9b
from edged.lab.papers.overhearing.time_driven import figure_8a, figure_8b
from edged.lab.replay.findings import Finding


def run(options: PaperOptions) -> Iterator[Finding]:
    for figure in (figure_2, figure_8a, figure_8b, figure_9a, figure_9b, theorems_4_and_5):
        yield figure(options)
