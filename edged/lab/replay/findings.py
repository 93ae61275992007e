"""What a rerun of a paper's experiment produces."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Style = Literal["line", "dashed", "points", "bars", "limit"]
"""A limit is a dotted grey line."""


@dataclass(frozen=True)
class Series:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: Style = "line"


@dataclass(frozen=True)
class Plot:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, in our words, beside what the rerun measured."""

    paper: str
    measured: str
    holds: bool


@dataclass(frozen=True)
class Finding:
    """One figure or example of a paper."""

    name: str
    method: str
    plots: Sequence[Plot] = ()
    claims: Sequence[Claim] = ()
