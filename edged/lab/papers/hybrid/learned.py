"""Figures 7 to 9: the learned policy against its baselines."""

from collections.abc import Iterator, Sequence

import numpy as np

from edged.lab.papers import PaperOptions
from edged.lab.papers.hybrid.optimum import TrafficMix
from edged.lab.papers.hybrid.region import DAYS, SCHEMES, Keys, Region, Scheme
from edged.lab.replay import workloads
from edged.lab.replay.findings import Claim, Finding, Plot, Series
from edged.lab.replay.trace import Trace

_STATIONS = (1, 8)
_OFFLOADING = "offloading ratio"
_MOST_REQUESTS = 500_000
_TRAFFIC = TrafficMix()

Curves = dict[tuple[Scheme, int], list[float]]
"""Offloading ratios by scheme and number of stations."""


def figure_7(options: PaperOptions) -> Finding:
    scale = 0.1 if options.quick else 1
    requests, objects = round(_TRAFFIC.steady_rate * DAYS * scale), round(_TRAFFIC.steady_objects * scale)
    steady = workloads.zipf(requests, objects, 1 / _TRAFFIC.shape, seed=options.seed)
    steady_plot, irm = _sweep("Steady popularity (IRM)", np.array(steady.keys), 500 * scale, options)
    fading_plot, snm = _sweep("Shot noise (SNM)", _fading(scale, options.seed), 1000 * scale, options)
    gap = max(np.abs(np.divide(irm["P-Hybrid", n], irm["MLP", n]) - 1).max() for n in _STATIONS)
    changes = {scheme: np.mean(snm[scheme, 8]) / np.mean(snm[scheme, 1]) - 1 for scheme in SCHEMES}
    return Finding(
        "Figure 7: synthetic traffic",
        "80 days of Table 2's traffic, the last 10 counted. New objects live 1 to 20 days and fade "
        "exponentially. The networks have 16 hidden units and a Poisson loss, "
        "where the paper's have 50 and a squared loss.",
        [steady_plot, fading_plot],
        [
            Claim(
                "With steady popularity, P-Hybrid does as well as MLP (taken as within 2%).",
                f"They differ by up to {gap:.1%}.",
                bool(gap <= 0.02),
            ),
            *_beats("With steady popularity", irm, ("E-Hybrid", "LRU")),
            *_beats("With shot noise", snm, SCHEMES[1:]),
            Claim(
                "More stations lower LRU and both hybrids, and leave MLP as it is.",
                "From 1 station to 8: "
                + ", ".join(f"{name} {change:+.1%}" for name, change in changes.items()),
                all(abs(change) < 1e-9 if name == "MLP" else change < 0 for name, change in changes.items()),
            ),
        ],
    )


def figures_8_and_9(options: PaperOptions) -> Iterator[Finding]:
    if options.trace is None:
        trace = _mixture(_TRAFFIC.lifespan, options)
        source = "Table 2's mixture stands in for them; --trace takes a real log"
    else:
        trace, source = options.trace, "the given trace stands in for them, with every size taken as 1"
    keys = np.array(trace.keys[-_MOST_REQUESTS:], np.int64)
    method = (
        f"The paper's Youku and iQiYi logs are not public, so {source}. "
        f"A day is one of {DAYS} equal parts of the last {len(keys):,} requests."
    )
    regions = {"on this traffic": (region := Region(keys, 1, options.seed))}
    largest = region.objects_an_epoch / 10
    plot, curves = _sweep("Hybrid against its baselines", keys, largest, options)
    if options.trace is None:
        brief = np.array(_mixture(1, options).keys, np.int64)
        regions["where new objects live one day"] = Region(brief, 1, options.seed)
    by_fraction, claims = _by_fraction(regions, max(1, round(largest)))
    claims = [*_beats("On this traffic", curves, SCHEMES[1:]), *claims]
    yield Finding("Figure 8: a region's log", method, [plot, by_fraction], claims)
    yield _figure_9(keys, max(1, round(largest)), method, options)


def _mixture(lifespan: float, options: PaperOptions) -> Trace:
    scale = 0.1 if options.quick else 1
    rate = _TRAFFIC.steady_rate / (1 - _TRAFFIC.new_share) * scale
    return workloads.mixture(
        round(rate * DAYS),
        round(_TRAFFIC.steady_objects * scale),
        1 / _TRAFFIC.shape,
        lifespan=lifespan,
        new_share=_TRAFFIC.new_share,
        rate=rate,
        seed=options.seed,
    )


def _by_fraction(regions: dict[str, Region], slots: int) -> tuple[Plot, list[Claim]]:
    """Shows whether a loss to MLP comes from a poor η, or from LRU having nothing to add."""
    fractions, series, claims = (0, 0.05, 0.1, 0.2, 0.4, 0.7, 1), [], []
    for name, region in regions.items():
        values = [region.offloading("P-Hybrid", slots, 1, fraction) for fraction in fractions]
        series.append(Series(name, fractions, values))
        best = 1 + int(np.argmax(values[1:]))
        measured = (
            f"MLP has {values[0]:.4f}. The best share, {fractions[best]:g}, has {values[best]:.4f}, and the "
            f"predicted one {region.offloading('P-Hybrid', slots, 1):.4f}."
        )
        claims.append(
            Claim(
                f"Past the paper: {name}, some share for LRU beats MLP.", measured, values[best] > values[0]
            )
        )
    return Plot(f"A fixed share for LRU, of {slots} objects", "η", _OFFLOADING, series), claims


def _figure_9(keys: Keys, slots: int, method: str, options: PaperOptions) -> Finding:
    hours = (12, 24) if options.quick else (4, 6, 8, 12, 24)
    regions = [Region(keys, 24 // each, options.seed) for each in hours]
    curves = {scheme: [region.offloading(scheme, slots, 8) for region in regions] for scheme in SCHEMES}
    leads = np.subtract(curves["MLP"], curves["LRU"])
    improving: tuple[Scheme, ...] = ("P-Hybrid", "MLP")
    return Finding(
        "Figure 9: the update duration",
        f"{method} There are 8 stations of {slots} objects, and the window is always five days.",
        [
            Plot(
                "Update duration",
                "hours between updates",
                _OFFLOADING,
                [Series(scheme, hours, values) for scheme, values in curves.items()],
            )
        ],
        [
            *(
                Claim(
                    f"{scheme} improves as updates come more often.",
                    f"{curves[scheme][-1]:.4f} at 24 hours, {curves[scheme][0]:.4f} at {hours[0]}.",
                    curves[scheme][0] > curves[scheme][-1],
                )
                for scheme in improving
            ),
            Claim(
                "MLP leads LRU by more when updates are frequent.",
                f"The lead is {leads[-1]:+.4f} at 24 hours, {leads[0]:+.4f} at {hours[0]}.",
                bool(leads[0] > max(leads[-1], 0)),
            ),
        ],
    )


def _fading(scale: float, seed: int) -> Keys:
    """§V-A's shot noise, in which each object has its own lifespan."""
    random = np.random.default_rng(seed)
    lead_in, shape = 30, _TRAFFIC.shape
    born = random.poisson(_TRAFFIC.birth_rate * scale * (DAYS + lead_in))
    volumes = (random.pareto(shape, born) + 1) * _TRAFFIC.mean_volume * (shape - 1) / shape
    keys = np.repeat(np.arange(born), random.poisson(volumes))
    times = random.uniform(-lead_in, DAYS, born)[keys] + random.exponential(
        random.uniform(1, 20, born)[keys] / 2
    )
    inside = np.flatnonzero((times >= 0) & (times < DAYS))
    return np.asarray(keys[inside[np.argsort(times[inside])]], np.int64)


def _sweep(title: str, keys: Keys, largest: float, options: PaperOptions) -> tuple[Plot, Curves]:
    region = Region(keys.astype(np.int64), 1, options.seed)
    steps = 2 if options.quick else 5
    sizes = sorted({max(1, round(largest * step / steps)) for step in range(1, steps + 1)})
    curves = {
        (scheme, stations): [region.offloading(scheme, slots, stations) for slots in sizes]
        for stations in _STATIONS
        for scheme in SCHEMES
    }
    series = [
        Series(f"{scheme}, λ_b = {stations}", sizes, values, "line" if stations == 1 else "dashed")
        for (scheme, stations), values in curves.items()
    ]
    return Plot(title, "cache size (objects)", _OFFLOADING, series), curves


def _beats(setting: str, curves: Curves, rivals: Sequence[Scheme]) -> Iterator[Claim]:
    ours = np.array([curves["P-Hybrid", stations] for stations in _STATIONS])
    for rival in rivals:
        theirs = np.array([curves[rival, stations] for stations in _STATIONS])
        yield Claim(
            f"{setting}, P-Hybrid beats {rival}.",
            f"It does in {(ours > theirs).sum()} of {ours.size} cases; on average {ours.mean():.4f} "
            f"against {theirs.mean():.4f}.",
            bool((ours > theirs).all()),
        )
