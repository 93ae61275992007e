"""Figures 2, 8 and 9 of Quan, Eryilmaz and Shroff (2024)."""

from collections.abc import Iterator

from edged.replay.findings import Finding
from edged.replay.papers import Settings
from edged.replay.papers.overhearing.event_driven import figure_9a, figure_9b
from edged.replay.papers.overhearing.few_users import figure_2
from edged.replay.papers.overhearing.time_driven import figure_8a, figure_8b


def run(settings: Settings) -> Iterator[Finding]:
    for figure in (figure_2, figure_8a, figure_8b, figure_9a, figure_9b):
        yield figure(settings)
