"""Figure 8: one cache, and a base station that broadcasts at Poisson rates."""

from collections.abc import Sequence

from edged.lab.papers import PaperOptions
from edged.lab.papers.overhearing import bench
from edged.lab.papers.overhearing.bench import ITEMS, NOISE, Curves
from edged.lab.replay.findings import Claim, Finding, Plot
from edged.lab.replay.simulator import Fleet
from policies.classic.lru import Lru
from policies.overhearing import model
from policies.overhearing.policy import OverhearTime

THEORY, SIMULATED = "π^T, theory", "π^T, simulated"
LISTENING, CACHING = "Overhearing-only, theory", "Caching-only, theory"
KNOWN, ESTIMATED = "overhear-time, known", "overhear-time, estimated"


def figure_8a(options: PaperOptions) -> Finding:
    rates = (0.1, 5) if options.quick else (0.1, 0.5, 1, 2, 5, 20)
    curves = _sweep(options, rates, [(rate, bench.CAPACITY) for rate in rates])
    behind = curves.leads(THEORY, LISTENING)
    return Finding(
        "Figure 8a: time-driven overhearing, by broadcast rate",
        _method(options, "The cache holds 50."),
        [Plot("One cache of 50", "Total broadcast rate γ", "Hit ratio", curves.series(), log_x=True)],
        [
            *_claims(curves),
            Claim(
                "Overhearing alone is nearly optimal with frequent broadcasts, and poor with rare ones.",
                f"It trails π^T by {behind[-1]:.3f} at γ = {rates[-1]}, "
                f"and by {behind[0]:.3f} at γ = {rates[0]}.",
                behind[-1] < 0.005 and behind[0] > 0.1,
            ),
            Claim(
                "LFU comes close to the best caching-only policy, and LRU is far behind.",
                f"LFU {curves['LFU'][0]:.3f}, caching-only {curves[CACHING][0]:.3f}, "
                f"LRU {curves['LRU'][0]:.3f}.",
                curves.distance("LFU", CACHING) < 0.05 and min(curves.leads(CACHING, "LRU")) > 0.1,
            ),
        ],
    )


def figure_8b(options: PaperOptions) -> Finding:
    sizes = (50, 1000) if options.quick else (10, 50, 100, 200, 500, 750, 1000)
    curves = _sweep(options, sizes, [(1, size) for size in sizes])
    listening, caching = curves[LISTENING][-1], curves[CACHING][-1]
    return Finding(
        "Figure 8b: time-driven overhearing, by cache size",
        _method(options, "γ = 1."),
        [Plot("One cache, γ = 1", "Cache size b", "Hit ratio", curves.series())],
        [
            *_claims(curves),
            Claim(
                "Overhearing alone levels off below 1, however large the cache.",
                f"{listening:.3f} with room for every item, where caching-only has {caching:.3f}.",
                listening < 0.95 < caching,
            ),
        ],
    )


def _duration(options: PaperOptions) -> int:
    return 9000 if options.quick else 60_000


def _method(options: PaperOptions, fixed: str) -> str:
    return (
        f"1,000 items, β by Zipf's law with skew 0.8, s = 1/β, λ = γβ. {fixed} Runs last "
        f"{_duration(options):,} time units, of which the first third is not counted. π^T fills the "
        "cache on average. overhear-time has a hard limit, and is told s, β and λ or estimates them."
    )


def _sweep(options: PaperOptions, x: Sequence[float], cases: Sequence[tuple[float, int]]) -> Curves:
    seed, duration = options.seed, _duration(options)
    trace, curves = bench.requests(duration, 1, seed), Curves(x)
    for total_rate, capacity in cases:
        rates, station = total_rate * ITEMS.request_rate, bench.station(duration, total_rate, seed)
        optimum, fleet = model.time_driven(ITEMS, rates, capacity), Fleet(station=station)
        told = OverhearTime.knowing(bench.truth(total_rate))
        curves.point(
            {
                THEORY: optimum.hit_ratio,
                LISTENING: model.time_driven(ITEMS, rates, capacity, keep=False).hit_ratio,
                CACHING: bench.caching_only(ITEMS, capacity).hit_ratio,
                SIMULATED: bench.follow(trace, optimum.rules, broadcasts=station, seed=seed).hit_ratio,
                KNOWN: bench.replay(trace, told, capacity, seed, fleet),
                ESTIMATED: bench.replay(trace, OverhearTime, capacity, seed, fleet),
                "LFU": bench.replay(trace, bench.Frequency, capacity, seed),
                "LRU": bench.replay(trace, Lru, capacity, seed),
            }
        )
    return curves


def _claims(curves: Curves) -> list[Claim]:
    leads = curves.leads(THEORY, LISTENING, CACHING, "LFU", "LRU")
    error = curves.distance(SIMULATED, THEORY)
    known, estimated = (max(curves.leads(THEORY, label)) for label in (KNOWN, ESTIMATED))
    return [
        Claim(
            "No benchmark beats π^T.",
            f"It leads them by {min(leads):.3f} to {max(leads):.3f}.",
            min(leads) > -1e-6,
        ),
        Claim(
            "Theorems 1 and 2 give the hit ratio.",
            f"Simulation is within {error:.3f} of them.",
            error < NOISE,
        ),
        Claim(
            "A hard limit on the cache costs little, and the parameters can be estimated.",
            f"overhear-time trails π^T by at most {known:.3f} when told them, and {estimated:.3f} when not.",
            max(known, estimated) < 2 * NOISE,
        ),
    ]
