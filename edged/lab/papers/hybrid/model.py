"""Figures 2 to 5: the model with known parameters, at Table 2's values unless stated."""

import itertools
from collections.abc import Iterable

import numpy as np

from edged.lab.papers import PaperOptions
from edged.lab.papers.hybrid.optimum import Radio, TrafficMix, allocate, closed_form, heuristic, optimum
from edged.lab.replay import workloads
from edged.lab.replay.findings import Claim, Finding, Plot, Series
from policies.hybrid.placement import Floats

_SLOTS = (50, 100, 200, 300, 400, 500)
_CACHE, _FRACTION, _OFFLOADING = "cache size (objects)", "reactive fraction η*", "offloading ratio"


def figure_2(options: PaperOptions) -> Finding:
    traffic, radio = TrafficMix(), Radio()
    trials, days = (2, 10) if options.quick else (30, 20)
    sizes = _SLOTS[:2] if options.quick else _SLOTS
    lru = _simulated_lru(traffic, max(sizes), trials, days, options.seed)

    def simulated(slots: int, fraction: float) -> float:
        probabilities = allocate(traffic, radio, slots, fraction).probabilities
        proactive = traffic.popularity @ radio.success(probabilities)
        reactive = radio.local_success * lru[round(fraction * slots)]
        return float(traffic.new_share * reactive + (1 - traffic.new_share) * proactive)

    solved = [optimum(traffic, radio, slots) for slots in sizes]
    fractions, ratios = [each.reactive_fraction for each in solved], [each.offloading for each in solved]
    searched = [max((simulated(slots, step / 50), step / 50) for step in range(51)) for slots in sizes]
    best_ratios, best_fractions = zip(*searched, strict=True)
    fraction_gaps = np.abs(np.subtract(fractions, best_fractions))
    ratio_gap = np.abs(np.divide(ratios, best_ratios) - 1).max()
    loss = max(
        1 - simulated(n, each) / best for n, each, best in zip(sizes, fractions, best_ratios, strict=True)
    )
    return Finding(
        "Figure 2: the approximations in P1",
        f"P1 against a search over η in steps of 0.02, with LRU simulated on {trials} draws of {days} days "
        "of shot noise. The steady part needs no simulation: (5) is exact.",
        [
            Plot(
                title, _CACHE, title, [Series("P1", sizes, ours), Series("simulated", sizes, found, "points")]
            )
            for title, ours, found in (
                (_FRACTION, fractions, best_fractions),
                (_OFFLOADING, ratios, best_ratios),
            )
        ],
        [
            Claim(
                "P1's η* is close to the simulated best, especially for a small cache (taken as within 0.1).",
                f"They differ by {fraction_gaps[0]:.3f} at {sizes[0]} objects, "
                f"and {fraction_gaps.max():.3f} at most.",
                bool(fraction_gaps.max() <= 0.1),
            ),
            Claim(
                "The computed and simulated offloading ratios overlap (taken as within 5%).",
                f"They differ by up to {ratio_gap:.1%}.",
                bool(ratio_gap <= 0.05),
            ),
            Claim(
                "The approximations cost the policy next to nothing (taken as under 1%).",
                f"In simulation, P1's η* loses at most {max(loss, 0):.2%} to the best.",
                loss < 0.01,
            ),
        ],
    )


def figure_3() -> Finding:
    traffic = TrafficMix(birth_rate=1e-9)
    series, gaps = [], {}
    for threshold in (-10, -5, 0, 5):
        radio = Radio(threshold)
        drawn = [allocate(traffic, radio, slots, 0).offloading for slots in _SLOTS]
        top = [radio.local_success * float(traffic.popularity[:slots].sum()) for slots in _SLOTS]
        series += [
            Series(f"probabilistic, {threshold} dB", _SLOTS, drawn),
            Series(f"most popular, {threshold} dB", _SLOTS, top, "dashed"),
        ]
        gaps[threshold] = _largest_loss(top, drawn)
    return Finding(
        "Figure 3: probabilistic against deterministic placement",
        "The steady catalogue alone, by (5).",
        [Plot("Steady content", _CACHE, "offloading probability", series)],
        [
            Claim(
                "Caching the most popular is as good at 0 and 5 dB (within 1%), "
                "and close at -5 dB (within 5%).",
                "It loses at most " + ", ".join(f"{gap:.2%} at {db} dB" for db, gap in gaps.items()) + ".",
                max(gaps[0], gaps[5]) < 0.01 and gaps[-5] < 0.05,
            )
        ],
    )


def figure_4() -> Finding:
    rates, radio = (250, 500, 1000, 2000, 4000), Radio(0)
    plots, claims = [], []
    for shape in (1.5, 2.5):
        series, errors, rising = [], {}, True
        for slots in (100, 500):
            cases = [TrafficMix(birth_rate=rate, shape=shape) for rate in rates]
            solved = [optimum(traffic, radio, slots).reactive_fraction for traffic in cases]
            approximate = [closed_form(traffic, slots) for traffic in cases]
            series += [
                Series(f"P1, {slots} objects", rates, solved),
                Series(f"closed form, {slots} objects", rates, approximate, "dashed"),
            ]
            errors[slots] = np.abs(np.subtract(solved, approximate))
            rising &= _never_falls(solved) and _never_falls(approximate)
        plots.append(Plot(f"β = {shape}", "new objects a day (λ)", _FRACTION, series, log_x=True))
        claims += [
            Claim(
                f"At β = {shape}, the closed form's error grows with N_c/(λT).",
                "; ".join(
                    f"{error[-1]:.3f} at λ = {rates[-1]} "
                    f"and {error[0]:.3f} at λ = {rates[0]} for {slots} objects"
                    for slots, error in errors.items()
                )
                + ".",
                all(error[0] > error[-1] for error in errors.values()),
            ),
            Claim(
                f"At β = {shape}, both move the same way with λ.",
                "Neither falls as λ grows." if rising else "One of them falls as λ grows.",
                rising,
            ),
        ]
    return Finding("Figure 4: the closed form", "Proposition 2 against P1, at γ_0 = 0 dB.", plots, claims)


def figure_5() -> Finding:
    series, losses = [], {}
    for objects, shape in itertools.product((1000, 5000), (1.5, 2.5)):
        traffic, label = (
            TrafficMix(steady_objects=objects, shape=shape),
            f"{objects} steady objects, β = {shape}",
        )
        best = [optimum(traffic, Radio(), slots).offloading for slots in _SLOTS]
        simple = [heuristic(traffic, Radio(), slots).offloading for slots in _SLOTS]
        series += [
            Series(f"η*, {label}", _SLOTS, best),
            Series(f"η = w^S, {label}", _SLOTS, simple, "dashed"),
        ]
        losses[label] = _largest_loss(simple, best)
    return Finding(
        "Figure 5: the heuristic η = w^S",
        "Both by (10). The text does not give the figure's values of β; these are Figure 4's.",
        [Plot("Optimal and heuristic split", _CACHE, _OFFLOADING, series)],
        [
            Claim(
                f"With {label}, the heuristic's loss is negligible (taken as under 5%).",
                f"It loses up to {loss:.1%}.",
                loss < 0.05,
            )
            for label, loss in losses.items()
        ],
    )


def _simulated_lru(traffic: TrafficMix, most: int, trials: int, days: int, seed: int) -> Floats:
    """LRU's hit ratio on new content at every size up to `most`, from each request's depth in the stack."""
    random = np.random.default_rng(seed)
    rate = traffic.birth_rate * traffic.mean_volume
    alive = round(traffic.birth_rate * traffic.lifespan)
    hits, requests = np.zeros(most + 1), round(rate * days)
    for _ in range(trials):
        trace = workloads.shot_noise(
            requests, alive, 1 / traffic.shape, lifespan=traffic.lifespan, rate=rate, seed=random
        )
        stack: list[int] = []
        held: set[int] = set()
        for key in trace.keys:
            if key in held:
                depth = stack.index(key)
                hits[depth + 1] += 1
                del stack[depth]
            elif len(stack) == most:
                held.remove(stack.pop())
            held.add(key)
            stack.insert(0, key)
    return np.cumsum(hits) / (trials * requests)


def _largest_loss(values: Iterable[float], best: Iterable[float]) -> float:
    return max(0, *(1 - value / top for value, top in zip(values, best, strict=True)))


def _never_falls(values: Iterable[float]) -> bool:
    return all(later >= earlier - 1e-4 for earlier, later in itertools.pairwise(values))
