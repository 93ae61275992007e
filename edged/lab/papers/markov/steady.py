"""Examples 1 and 2: convergence under steady popularity."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from edged.lab.papers import PaperOptions
from edged.lab.papers.markov.chain import Chain, refined, walk
from edged.lab.papers.markov.states import Distribution, State, product_form
from edged.lab.replay import workloads
from edged.lab.replay.findings import Claim, Finding, Plot, Series
from policies.markov.swap import Floats

_SKEW = 0.8
_CLOSE = 1e-3
_WORKLOAD = (
    f"Popularity is Zipf with exponent {_SKEW}, and η* is the product form with w = φ². "
    "The targets are sharper than popularity, since LRU lands near w = φ by itself."
)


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
