"""Examples 1 and 2 have steady popularity. In 3 and 4 it changes, and only its average is known."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edged.lab.papers import PaperOptions
from edged.lab.papers.markov.chain import Chain, hits, refined, walk
from edged.lab.papers.markov.states import Distribution, State, product_form, top_states
from edged.lab.replay import workloads
from edged.lab.replay.findings import Claim, Finding, Plot, Series
from edged.lab.replay.simulator import Simulation
from edged.lab.replay.trace import Trace
from policies.classic.lru import Lru
from policies.markov.swap import Floats

_SKEW = 0.8
_CLOSE = 1e-3
_WORKLOAD = (
    f"Popularity is Zipf with exponent {_SKEW}, and η* is the product form with w = φ². "
    "The targets are sharper than popularity, since LRU lands near w = φ by itself."
)
_MINUTES = 100
_TOP_STATES = 30


def example_1(options: PaperOptions) -> Finding:
    popularity, target = _case(5, 2)
    tests = 200 if options.quick else 10_000
    starts = np.random.default_rng(options.seed).dirichlet(np.ones(len(target)), tests).T
    chains = {"Algorithm 2": Chain(target, popularity), "Algorithm 3": refined(target, popularity)}
    series, times, converged = [], [], 0
    for name, chain in chains.items():
        matrix, current = chain.matrix().toarray(), starts
        steps, curve = np.zeros(tests), list[float]()
        while len(curve) < 20_000:
            distances = np.linalg.norm(current - chain.target[:, None], axis=0)
            curve.append(float(distances.mean()))
            if distances.max() < _CLOSE:
                break
            steps += distances >= _CLOSE
            current = matrix @ current
        converged += int((distances < _CLOSE).sum())
        times.append(steps)
        stride = len(curve) // 200 + 1
        series.append(Series(name, list(range(0, len(curve), stride)), curve[::stride]))
    closeness = np.corrcoef(np.linalg.norm(starts - chain.target[:, None], axis=0), times[1])[0, 1]
    basic, fast = (float(steps.mean()) for steps in times)
    return Finding(
        "Example 1: mixing time",
        f"5 objects in 2 slots, from {tests:,} random distributions, until within {_CLOSE} of η*. "
        + _WORKLOAD,
        [Plot("Convergence", "requests", "mean distance from η*", series, log_y=True)],
        [
            Claim(
                "Both chains reach η* from every start.",
                f"{converged:,} of {2 * tests:,} runs did.",
                converged == 2 * tests,
            ),
            Claim(
                "A start nearer to η* converges sooner.",
                f"After refinement, distance and time correlate by {closeness:.2f}.",
                bool(closeness > 0),
            ),
            Claim(
                "Refinement mixes about 10 times faster (taken as 7 or more).",
                f"{basic / fast:.1f} times: {basic:.0f} requests against {fast:.0f}.",
                basic / fast >= 7,
            ),
        ],
    )


def example_2(options: PaperOptions) -> Finding:
    objects, slots, count = (8, 3, 30_000) if options.quick else (15, 8, 1_000_000)
    popularity, target = _case(objects, slots)
    random = np.random.default_rng(options.seed)
    requests = random.choice(objects, count, p=popularity).tolist()
    marks = np.geomspace(100, count, 25).round().astype(int).tolist()
    distances = {
        "proposed": _distances(walk(refined(target, popularity), requests, random), target, marks),
        "LRU": _distances(_classic(requests, objects, slots, by_count=False), target, marks),
        "LFU": _distances(_classic(requests, objects, slots, by_count=True), target, marks),
    }
    earlier = int(np.searchsorted(marks, count / 30))

    def claim(name: str, words: str, converges: bool) -> Claim:
        curve = distances[name]
        return Claim(
            f"{words} (taken as a fivefold fall over the last stretch).",
            f"{curve[earlier]:.1e} after {marks[earlier]:,} requests, {curve[-1]:.1e} after {count:,}.",
            (curve[-1] < curve[earlier] / 5) == converges,
        )

    return Finding(
        "Example 2: convergence beside LRU and LFU",
        f"{objects} objects in {slots} slots, which make {len(target):,} states. η is the share of "
        f"requests so far that found each state. {_WORKLOAD}",
        [
            Plot(
                "Distance from the target",
                "requests",
                "squared distance from η*",
                [Series(name, marks, curve) for name, curve in distances.items()],
                log_x=True,
                log_y=True,
            )
        ],
        [
            claim("proposed", "The proposed policy converges to η*", True),
            claim("LRU", "LRU does not converge", False),
            claim("LFU", "LFU does not converge", False),
        ],
    )


def _case(objects: int, slots: int) -> tuple[Floats, Distribution]:
    popularity = workloads.popularity(objects, _SKEW)
    return popularity, product_form(popularity**2, slots)


def _classic(requests: Sequence[int], objects: int, slots: int, *, by_count: bool) -> list[State]:
    """The state that each request finds under LRU, or LFU."""
    rank = [0] * objects
    state = frozenset(range(objects - slots, objects))
    known: dict[State, State] = {}
    found = []
    for number, key in enumerate(requests, 1):
        found.append(state)
        rank[key] = rank[key] + 1 if by_count else number
        if key not in state:
            state = state - {min(state, key=rank.__getitem__)} | {key}
            state = known.setdefault(state, state)
    return found


def _distances(found: Sequence[State], target: Distribution, marks: Sequence[int]) -> list[float]:
    visits: Counter[State] = Counter()
    distances = []
    for start, end in zip([0, *marks], marks, strict=False):
        visits.update(found[start:end])
        distances.append(
            sum((visits[state] / end - target.get(state, 0)) ** 2 for state in {*visits, *target})
        )
    return distances


def example_3(options: PaperOptions) -> Finding:
    objects, slots, sessions = 23, 2, 50
    each = 1000 if options.quick else 40_000
    random = np.random.default_rng(options.seed)
    phases = np.add.outer(np.arange(sessions) / sessions, np.arange(objects) / objects)
    cases = [
        ("random fluctuation", 0.22, _equal_overall(random.random((sessions, objects)))),
        ("smooth change", 0.25, _equal_overall(1 + np.sin(2 * np.pi * phases))),
    ]
    chain = refined(product_form(np.ones(objects), slots), np.full(objects, 1 / objects))
    static, numbers = slots / objects, list(range(1, sessions + 1))
    series, claims = [Series("static", numbers, [static] * sessions, "dashed")], []
    for name, promised, popularity in cases:
        requests = np.concatenate([random.choice(objects, each, p=row) for row in popularity]).tolist()
        ratios = np.reshape(hits(walk(chain, requests, random), requests), (sessions, each)).mean(axis=1)
        gain = float(ratios.mean() / static - 1)
        series.append(Series(name, numbers, ratios.tolist()))
        claims.append(
            Claim(
                f"Under {name}, replacement gains {promised:.0%} over static caching (or more).",
                f"{gain:.0%}: {ratios.mean():.4f} against {static:.4f}.",
                gain >= promised,
            )
        )
    return Finding(
        "Example 3: the gain from replacement",
        f"{objects} objects, equally popular overall, in {slots} slots, for {sessions} sessions of {each:,} "
        "requests. In a session, an object's weight is uniform at random, or 1 plus a sine with its own "
        "phase. The gain grows with the spread of those weights, which the paper does not give.",
        [Plot("Hit ratio by session", "session", "hit ratio", series)],
        claims,
    )


class _HitRatios(NamedTuple):
    """Hit ratios, and then replacements."""

    proposed: float
    static: float
    lru: float
    proposed_swaps: float
    lru_swaps: float


def example_4(options: PaperOptions) -> Finding:
    requests, runs, stride = (4000, 1, 5) if options.quick else (50_000, 6, 1)
    random = np.random.default_rng(options.seed)

    def measure(skew: float = 0.8, slots: int = 30, lifetime: float = 32.7) -> _HitRatios:
        popularity = workloads.popularity(10_000, skew)
        chain = refined(top_states(popularity, slots, _TOP_STATES), popularity)
        outcomes = []
        for _ in range(runs):
            trace = _shot_noise(popularity, requests, lifetime, random)
            found, lru = walk(chain, trace.keys, random), Simulation(trace, Lru, slots).run()
            swaps = sum(before is not after for before, after in itertools.pairwise(found))
            static = np.mean(np.array(trace.keys) < slots)
            outcomes.append((np.mean(hits(found, trace.keys)), static, lru.hit_ratio, swaps, lru.evictions))
        return _HitRatios(*np.array(outcomes).mean(axis=0).tolist())

    skews = [0.6, 0.7, 0.8, 0.9, 1.0, 1.1][::stride]
    sizes = [10, 20, 40, 60, 80, 100][::stride]
    lifetimes = [10, 20, 30, 40, 50, 60][::stride]
    by_skew = [measure(skew=skew) for skew in skews]
    by_size = [measure(slots=slots) for slots in sizes]
    by_lifetime = [measure(lifetime=lifetime) for lifetime in lifetimes]
    everything = by_skew + by_size + by_lifetime
    small = [outcome for slots, outcome in zip(sizes, by_size, strict=True) if slots <= 60]
    fewest, most = (each.proposed_swaps / each.lru_swaps for each in (by_skew[0], by_skew[-1]))
    return Finding(
        "Example 4: shot noise, cut to the top states",
        f"10,000 objects with Zipf volumes share {requests:,} requests in {_MINUTES} minutes. Each is born "
        "at random and fades exponentially, at one rate that gives the top 100 the stated time from first "
        f"to last request. The chain keeps {_TOP_STATES} states. Unless varied, s = 0.8, the cache holds "
        f"30 objects and the lifetime is 32.7 minutes. Runs averaged for a point: {runs}.",
        [
            *_plots("skew s", skews, by_skew),
            *_plots("cache size (objects)", sizes, by_size),
            *_plots("lifetime (minutes)", lifetimes, by_lifetime),
        ],
        [
            _wins("The chain beats the best static placement throughout.", everything, "static"),
            _wins("It beats LRU at skews up to 0.8.", by_skew[: sum(skew <= 0.8 for skew in skews)], "lru"),
            _wins("It beats LRU in caches of up to 60 objects.", small, "lru"),
            Claim(
                "It makes under 1/40 of LRU's replacements at s = 0.6, and under 1/8 at s = 1.1.",
                f"{fewest:.2%} and {most:.2%} of them.",
                fewest < 1 / 40 and most < 1 / 8,
            ),
            Claim(
                "LRU's hit ratio falls as lifetimes grow.",
                f"From {by_lifetime[0].lru:.3f} at {lifetimes[0]} minutes to {by_lifetime[-1].lru:.3f} "
                f"at {lifetimes[-1]}.",
                by_lifetime[-1].lru < by_lifetime[0].lru,
            ),
        ],
    )


def _equal_overall(weights: Floats) -> Floats:
    """Scale rows and columns in turn, until each row is a distribution and the columns have equal sums."""
    for _ in range(100):
        weights = weights / weights.sum(axis=0)
        weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _shot_noise(popularity: Floats, requests: int, lifetime: float, random: np.random.Generator) -> Trace:
    keys = random.choice(len(popularity), requests, p=popularity)
    delays = random.exponential(size=requests)
    spans = [np.ptp(delays[keys == key]) for key in np.unique(keys[keys < 100])]
    births = random.uniform(0, _MINUTES - lifetime, len(popularity))
    return workloads.from_columns(births[keys] + delays * lifetime / np.mean(spans), keys, len(popularity))


def _plots(label: str, values: Sequence[float], outcomes: Sequence[_HitRatios]) -> list[Plot]:
    names = ("proposed", "static", "LRU", "proposed", "LRU")
    series = [
        Series(name, values, column) for name, column in zip(names, zip(*outcomes, strict=True), strict=True)
    ]
    return [
        Plot(f"Hit ratio by {label}", label, "hit ratio", series[:3]),
        Plot(f"Replacements by {label}", label, "replacements", series[3:]),
    ]


def _wins(claim: str, outcomes: Sequence[_HitRatios], rival: str) -> Claim:
    leads = [each.proposed - getattr(each, rival) for each in outcomes]
    return Claim(
        claim,
        f"It does at {sum(lead > 0 for lead in leads)} of {len(leads)} points; its hit ratio leads by "
        f"{min(leads):+.4f} to {max(leads):+.4f}.",
        min(leads) > 0,
    )
