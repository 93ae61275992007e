"""HTML pages, and their plots as inline SVG. Every value is escaped, and a page loads nothing else."""

import io
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from edged.lab.replay.findings import Plot, Series, Style
from edged.units import format_size

# The first six stay apart for colour-blind readers (Okabe and Ito).
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#333333", "#7b3fbf", "#8c564b", "#9a9a00", "#c2185b", "#00838f", "#888888", "#3f51b5", "#66bb6a"),
)
_GREY = "#6b7280"
_MOST_MARKERS = 16
_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa3ad",
    "axes.labelcolor": "#4b5563",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8ebef",
    "xtick.color": "#4b5563",
    "ytick.color": "#4b5563",
}


@dataclass(frozen=True)
class Scale:
    """How an axis is labelled."""

    label: Callable[[float], str] = lambda value: f"{value:,.10g}" if 1e3 <= value < 1e6 else f"{value:g}"
    ticks: Sequence[float] | None = None


@dataclass(frozen=True)
class Key:
    """One entry of a legend."""

    label: str
    colour: str
    style: Style


@dataclass(frozen=True)
class Chart:
    title: str
    svg: Markup
    legend: list[Key]


def draw(plot: Plot, x: Scale = Scale(), y: Scale = Scale()) -> Chart:
    palette = itertools.cycle(_COLOURS)
    colours = [_GREY if series.style == "limit" else next(palette) for series in plot.series]
    # The salt makes the SVG's ids repeatable; they are hashes of what they name, so plots can share a page.
    with matplotlib.rc_context(_STYLE | {"svg.hashsalt": plot.title}):
        figure = Figure(figsize=(5.6, 3.5), layout="constrained")
        axes = figure.subplots()
        bars = [series for series in plot.series if series.style == "bars"]
        for series, colour in zip(plot.series, colours, strict=True):
            if series.style == "bars":
                _draw_bars(axes, series, colour, bars)
            else:
                _draw_line(axes, series, colour)
        axes.set(xlabel=plot.x_label, xscale="log" if plot.log_x else "linear")
        axes.set(ylabel=plot.y_label, yscale="log" if plot.log_y else "linear")
        if not plot.log_x and all(float(value).is_integer() for series in plot.series for value in series.x):
            axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        _label(axes.xaxis, x, plot.log_x)
        _label(axes.yaxis, y, plot.log_y)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    legend = [Key(s.label, colour, s.style) for s, colour in zip(plot.series, colours, strict=True)]
    return Chart(plot.title, Markup(svg), legend)


def _draw_line(axes: Axes, series: Series, colour: str) -> None:
    marked = series.style == "points" or len(series.x) == 1
    axes.plot(
        series.x,
        series.y,
        color=colour,
        linestyle={"line": "-", "dashed": "--", "points": "", "limit": ":"}[series.style],
        linewidth=1.6,
        marker="o" if marked or (series.style == "line" and len(series.x) <= _MOST_MARKERS) else "",
        markersize=4.5 if marked and len(series.x) <= 4 * _MOST_MARKERS else 2.8,
    )


def _draw_bars(axes: Axes, series: Series, colour: str, group: list[Series]) -> None:
    steps = np.diff(np.unique(np.concatenate([each.x for each in group])))
    width = 0.8 * (steps.min() if len(steps) else 1) / len(group)
    place = [each is series for each in group].index(True) - (len(group) - 1) / 2
    axes.bar(np.asarray(series.x) + place * width, series.y, width, color=colour)


def _label(axis: Axis, scale: Scale, logarithmic: bool) -> None:
    if scale.ticks is not None:
        axis.set_major_locator(ticker.FixedLocator(scale.ticks))
        axis.set_minor_locator(ticker.NullLocator())
    elif logarithmic:
        low, high = axis.get_view_interval()
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: scale.label(value)))
    axis.set_minor_formatter(ticker.NullFormatter())


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("edged.lab.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["size"] = format_size
    environment.filters["thousands"] = "{:,}".format
    environment.filters["percent"] = "{:.1%}".format
    return environment.get_template(template).render(values)
