"""Figure 2: LRU in front of a few users. Figure 9: many caches, which overhear each other's misses."""

import numpy as np

from edged.lab.papers import PaperOptions
from edged.lab.papers.overhearing import bench
from edged.lab.papers.overhearing.bench import CAPACITY, ITEMS, NOISE, Curves
from edged.lab.replay import workloads
from edged.lab.replay.findings import Claim, Finding, Plot
from edged.lab.replay.simulator import Fleet
from edged.lab.replay.trace import Trace
from policies.classic.lru import Lru
from policies.overhearing import model
from policies.overhearing.policy import OverhearEvent

BOUND, CACHING, LISTENING = "Upper bound, theory", "Caching-only, theory", "Overhearing-only, theory"
THEORY, SIMULATED, REFUSING = "π^E, theory", "π^E, simulated", "π^E refusing when full, simulated"
KNOWN, ESTIMATED = "overhear-event, known", "overhear-event, estimated"

_METHOD = (
    "1,000 items, β by Zipf's law with skew 0.8, s = 1/β, one user per cache. The first third of each run is "
    'not counted. Theory rests on the hit ratios of "overhear after s", measured in a separate run. '
    "Overhearing-only never listens before s."
)


def figure_2(options: PaperOptions) -> Finding:
    items = model.Catalogue(np.full(1000, 5000.0), workloads.popularity(1000, 1.4))
    users, total = ((1, 300), 6000) if options.quick else ((1, 2, 5, 10, 30, 100, 300, 1000), 45_000)
    curves = bench.Curves(users)
    for count in users:
        trace = bench.requests(total / count / float(np.sum(1 / items.mean_gap)), count, options.seed, items)
        curves.point(
            {
                "Caching-only, theory": bench.caching_only(items, bench.CAPACITY).hit_ratio,
                "LRU": bench.replay(trace, Lru, bench.CAPACITY, options.seed),
                "overhear-event": bench.replay(trace, OverhearEvent, bench.CAPACITY, options.seed),
            }
        )
    lru, ours = curves["LRU"], curves["overhear-event"]
    return Finding(
        "Figure 2: LRU with few users",
        f"One cache of 50 serves all users. 1,000 items, β by Zipf's law with skew 1.4, s = 5,000; {total:,} "
        "requests, of which the first third is not counted. Nothing is broadcast.",
        [Plot("One cache, shared by a group", "Users", "Hit ratio", curves.series(), log_x=True)],
        [
            Claim(
                "LRU works for many users, and its hit ratio falls to zero for one.",
                f"{lru[-1]:.3f} for {users[-1]:,} users and {lru[0]:.3f} for one, where overhear-event has "
                f"{ours[0]:.3f}.",
                lru[0] < 0.005 and lru[-1] > 0.05,
            )
        ],
    )


def figure_9a(options: PaperOptions) -> Finding:
    fleets, most_replayed = ((2, 20), 2) if options.quick else ((1, 2, 5, 10, 20, 50, 200), 20)
    seed, curves = options.seed, Curves(fleets)
    for nodes in fleets:
        duration = _duration(options, nodes)
        trace = bench.requests(duration, nodes, seed)
        catch_rates = bench.catch_rates(bench.requests(duration, nodes, seed + 1))
        curves.point(_compare(options, trace, catch_rates, CAPACITY))
        if nodes <= most_replayed:
            fleet = Fleet(nodes, overhear=True)
            for label, policy in ((KNOWN, OverhearEvent.knowing(bench.truth())), (ESTIMATED, OverhearEvent)):
                curves[label].append(bench.replay(trace, policy, CAPACITY, seed, fleet))
    short, listening = curves.leads(BOUND, SIMULATED), curves.leads(LISTENING, CACHING)
    refusing = max(curves.leads(SIMULATED, REFUSING))
    known, estimated = (max(curves.leads(SIMULATED, label)) for label in (KNOWN, ESTIMATED))
    return Finding(
        "Figure 9a: event-driven overhearing, by number of caches",
        f"{_METHOD} overhear-event has a hard limit, is told s and β or estimates them, and runs on up "
        f"to {most_replayed} caches.",
        [Plot("Caches of 50", "Caches M", "Hit ratio", curves.series(), log_x=True)],
        [
            *_claims(curves),
            Claim(
                "π^E approaches the upper bound as caches are added.",
                f"It falls short by {short[0]:.3f} at M = {fleets[0]}, "
                f"and by {short[-1]:.3f} at M = {fleets[-1]}.",
                0 < short[-1] < short[0] - NOISE,
            ),
            Claim(
                "Overhearing alone loses to caching alone with few caches, and wins with many.",
                f"The difference is {listening[0]:+.3f} at M = {fleets[0]}, and {listening[-1]:+.3f} at "
                f"M = {fleets[-1]}.",
                listening[0] < 0 < listening[-1],
            ),
            Claim(
                "A hard limit on the cache costs little, and the parameters can be estimated.",
                f"Refusing when full costs up to {refusing:.3f}. overhear-event, which displaces, trails "
                f"π^E by at most {known:.3f} when told them, and {estimated:.3f} when not.",
                max(refusing, known, estimated) < 2 * NOISE,
            ),
        ],
    )


def figure_9b(options: PaperOptions) -> Finding:
    nodes, sizes = (20, (10, 1000)) if options.quick else (50, (10, 50, 100, 200, 400, 600, 1000))
    duration, curves = _duration(options, nodes), Curves(sizes)
    trace = bench.requests(duration, nodes, options.seed)
    catch_rates = bench.catch_rates(bench.requests(duration, nodes, options.seed + 1))
    for capacity in sizes:
        curves.point(_compare(options, trace, catch_rates, capacity))
    listening = curves.leads(LISTENING, CACHING)
    return Finding(
        "Figure 9b: event-driven overhearing, by cache size",
        _METHOD,
        [Plot(f"{nodes} caches", "Cache size b", "Hit ratio", curves.series())],
        [
            *_claims(curves),
            Claim(
                "Overhearing alone beats caching alone in small caches, and cannot fill large ones.",
                f"The difference is {listening[0]:+.3f} at b = {sizes[0]}, and {listening[-1]:+.3f} at "
                f"b = {sizes[-1]:,}.",
                listening[-1] < 0 < listening[0],
            ),
        ],
    )


def _duration(options: PaperOptions, nodes: int) -> float:
    return 6000 if options.quick else max(120_000 / nodes, 24_000 if nodes <= 50 else 9000)


def _compare(
    options: PaperOptions, trace: Trace, catch_rates: model.Floats, capacity: int
) -> dict[str, float]:
    optimum, seed = model.event_driven(ITEMS, catch_rates, capacity), options.seed
    alone = bench.requests(_duration(options, 2), 1, seed)
    return {
        BOUND: model.upper_bound(ITEMS, capacity).hit_ratio,
        THEORY: optimum.hit_ratio,
        LISTENING: model.event_driven(ITEMS, catch_rates, capacity, keep=False).hit_ratio,
        CACHING: bench.caching_only(ITEMS, capacity).hit_ratio,
        SIMULATED: bench.follow(trace, optimum.rules, seed=seed).hit_ratio,
        REFUSING: bench.follow(trace, optimum.rules, capacity=capacity, seed=seed).hit_ratio,
        "LFU": bench.replay(alone, bench.Frequency, capacity, seed),
        "LRU": bench.replay(alone, Lru, capacity, seed),
    }


def _claims(curves: Curves) -> list[Claim]:
    leads = curves.leads(SIMULATED, LISTENING, CACHING, "LFU", "LRU")
    error = curves.distance(SIMULATED, THEORY)
    return [
        Claim(
            "No benchmark beats π^E.",
            f"In simulation it leads them by {min(leads):.3f} to {max(leads):.3f}.",
            min(leads) > -NOISE,
        ),
        Claim("Lemma 2 gives the hit ratio.", f"Simulation is within {error:.3f} of it.", error < NOISE),
    ]
