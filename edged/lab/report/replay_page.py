"""The results of `edged replay`, as a page."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from edged.lab.csv.text import printable
from edged.lab.logs import Log
from edged.lab.replay import belady
from edged.lab.replay.advice import ReplayAdvice
from edged.lab.replay.findings import Plot, Series
from edged.lab.replay.simulator import ReplayResult, RunningTotals
from edged.lab.replay.trace import Trace
from edged.lab.report import replays
from edged.lab.report.charts import Chart, Scale, draw, render

_PERCENT = Scale(lambda value: f"{100 * value:.4g}%")
_LEAST_WINDOW = 300
_MOST_WINDOWS = 25
_MOST_TICKS = 9
_TOP = 10
_YEARS_1990_TO_2100 = (631_152_000, 4_102_444_800)


class _Object(NamedTuple):
    name: str
    requests: int
    size: int


def as_page(log: Log, advice: ReplayAdvice, files: Sequence[str]) -> str:
    return render(
        "replay.html",
        advice=advice,
        replays=replays,
        overview=replays.overview(log, advice),
        files=["standard input" if name == "-" else printable(name) for name in files],
        notes=log.notes,
        by_capacity=_by_capacity(advice),
        over_time=_over_time(advice),
        top=_top_objects(log.trace),
    )


def _series(advice: ReplayAdvice, policy: str, x: Sequence[float], y: Sequence[float]) -> Series:
    label = replays.policy_label(advice.comparison, policy)
    return Series(label, x, y, "dashed" if policy == belady.NAME else "line")


def _by_capacity(advice: ReplayAdvice) -> list[Chart]:
    comparison, sizes = advice.comparison, advice.capacities
    log_x = sizes[-1] > sizes[0] > 0
    ticks = _spaced(sizes, math.log if log_x else float)
    x = Scale(lambda size: advice.amount(size).replace(" ", "\n"), ticks)

    def chart(name: str, figure: Callable[[ReplayResult], float], ratio: bool) -> Chart:
        series = [
            _series(advice, policy, sizes, [figure(advice.results[policy, size]) for size in sizes])
            for policy in comparison.policies
        ]
        if ratio:
            series.append(Series("unlimited memory", sizes, [figure(advice.unlimited)] * len(sizes), "limit"))
        plot = Plot(f"{name.capitalize()} against capacity", "capacity per node", name, series, log_x=log_x)
        return draw(plot, x, _PERCENT if ratio else Scale())

    charts = [
        chart("hit ratio", lambda result: result.hit_ratio, True),
        chart("byte hit ratio", lambda result: result.byte_hit_ratio, True),
    ]
    if comparison.trace.versions:
        charts.append(chart("cost per second", lambda result: comparison.cost(result) or float("nan"), False))
        charts.append(chart("mean age in versions", comparison.mean_age, False))
    return charts


def _spaced(sizes: Sequence[int], place: Callable[[int], float]) -> list[int]:
    """The sizes that lie far enough apart for each to have a label."""
    gap = (place(sizes[-1]) - place(sizes[0])) / _MOST_TICKS
    kept = [sizes[0]]
    for size in sizes[1:]:
        if place(size) - place(kept[-1]) >= gap:
            kept.append(size)
    return kept


def _over_time(advice: ReplayAdvice) -> list[Chart]:
    start = advice.comparison.trace.times[0]
    unit, seconds = replays.time_unit(advice.comparison.duration)
    is_date = _YEARS_1990_TO_2100[0] < start < _YEARS_1990_TO_2100[1]
    since = f"{datetime.fromtimestamp(start, UTC):%Y-%m-%d %H:%M} UTC" if is_date else "the first request"

    def chart(name: str, ratio: Callable[[RunningTotals, RunningTotals], float]) -> Chart:
        series = []
        for policy in advice.comparison.policies:
            windows = _windows(advice.results[policy, advice.focus])
            times = [(end.time - start) / seconds for _, end in windows]
            series.append(_series(advice, policy, times, list(itertools.starmap(ratio, windows))))
        title = f"{name.capitalize()} over time, at {advice.amount(advice.focus)}"
        return draw(Plot(title, f"{unit} since {since}", name, series), y=_PERCENT)

    return [
        chart("hit ratio", lambda old, new: (new.hits - old.hits) / (new.requests - old.requests)),
        chart(
            "byte hit ratio", lambda old, new: (new.hit_bytes - old.hit_bytes) / max(1, new.bytes - old.bytes)
        ),
    ]


def _windows(result: ReplayResult) -> list[tuple[RunningTotals, RunningTotals]]:
    """The run in stretches of about equal numbers of requests, long enough to smooth out chance."""
    samples = [RunningTotals(0.0, 0, 0, 0, 0), *result.timeline]
    count = min(max(result.requests // _LEAST_WINDOW, 5), _MOST_WINDOWS, len(result.timeline))
    return list(itertools.pairwise(samples[n * len(result.timeline) // count] for n in range(count + 1)))


def _top_objects(trace: Trace) -> dict[str, list[_Object]]:
    counts = Counter(trace.keys)
    orders: dict[str, Callable[[int], int]] = {"Most requested": counts.__getitem__}
    if min(trace.sizes) < max(trace.sizes):
        orders["Most bytes served"] = lambda key: counts[key] * trace.sizes[key]
    return {
        title: [
            _Object(printable(trace.names[key]) if trace.names else str(key), counts[key], trace.sizes[key])
            for key in heapq.nlargest(_TOP, counts, key=order)
        ]
        for title, order in orders.items()
    }
