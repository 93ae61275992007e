"""Figures 3 to 8 and Proposition 6 of the freshness paper, and its model against the live policies."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edged.lab.papers import PaperOptions
from edged.lab.plans import placement
from edged.lab.replay import workloads
from edged.lab.replay.findings import Claim, Finding, Plot, Series
from edged.lab.replay.simulator import Fleet, Simulation
from edged.lab.replay.trace import Trace
from policies.freshness.model import CostModel, Floats, Prices
from policies.freshness.policy import FreshSplit
from policies.freshness.timer import FreshTimer
from policies.policy import Host

TOTAL_RATE = 5.0
PRICES = Prices(fetch_cost=1.0, age_cost=0.01, reliability=0.9)

_UPDATE_RATES = (0.1, 1.0, 5.0)
_GROUPS = 5
_SHUFFLED = 20
_SKEW = "Zipf parameter z"
_RELIABILITY = "Channel reliability α"


class _Point(NamedTuple):
    """The paper's three measures, in percent, with K = K* and B = B*."""

    gain_over_equal: float
    cache_loss: float
    gain_over_popular: float


def zipf_catalogue(items: int, skew: float, update_rate: float, prices: Prices = PRICES) -> CostModel:
    return CostModel.of(TOTAL_RATE * workloads.popularity(items, skew), np.full(items, update_rate), prices)


def _point(items: int, skew: float, update_rate: float, reliability: float) -> _Point:
    catalogue = zipf_catalogue(items, skew, update_rate, PRICES._replace(reliability=reliability))
    best = placement.optimal(catalogue)
    equal = placement.equal(catalogue, len(best.shares))
    popular = placement.most_popular(catalogue, len(best.shares), best.copies)
    return _Point(
        100 * (equal.cost - best.cost) / best.cost,
        100 * (best.copies - equal.copies) / max(best.copies, 1),
        100 * (popular.cost - best.cost) / popular.cost,
    )


class _Sweep:
    """The measures along one axis, with one curve for each update rate."""

    def __init__(self, label: str, axis: Sequence[float], point: Callable[[float, float], _Point]) -> None:
        self.label, self.axis = label, axis
        self._points = {(x, rate): point(x, rate) for x in axis for rate in _UPDATE_RATES}

    def at(self, measure: str, x: float) -> list[float]:
        return [getattr(self._points[x, rate], measure) for rate in _UPDATE_RATES]

    def plot(self, measure: str, title: str, y_label: str) -> list[Plot]:
        curves = zip(*(self.at(measure, x) for x in self.axis), strict=True)
        series = [
            Series(f"λ = {rate:g}", self.axis, y) for rate, y in zip(_UPDATE_RATES, curves, strict=True)
        ]
        return [Plot(title, self.label, y_label, series)]


def _percents(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.3g}%" if abs(value) < 100 else f"{value:.0f}%" for value in values)


def _rises(low: Sequence[float], high: Sequence[float]) -> bool:
    return all(before < after for before, after in zip(low, high, strict=True))


def _figure_3(sweep: _Sweep, method: str) -> Finding:
    gain = functools.partial(sweep.at, "gain_over_equal")
    flat = max(max(gain(skew)) for skew in sweep.axis if skew <= 1.2)
    claims = [
        Claim(
            "For small z, equal shares cost almost the optimum.",
            f"At most {flat:.2g}% more for z ≤ 1.2",
            flat < 1,
        ),
        Claim(
            "The gain dips at z = 2.",
            f"{_percents(gain(1.8))} at z = 1.8; {_percents(gain(2))} at 2; {_percents(gain(2.2))} at 2.2",
            _rises(gain(2), gain(1.8)) and _rises(gain(2), gain(2.2)),
        ),
        Claim(
            "For large z the gain is substantial, and larger for slower updates.",
            f"{_percents(gain(4))} at z = 4",
            min(gain(4)) > 10 and _rises(gain(4)[1:], gain(4)[:-1]),
        ),
    ]
    plots = sweep.plot("gain_over_equal", "Optimal against equal shares", "Cost gain (%)")
    return Finding("Figure 3: cost against equal shares", method, plots, claims)


def _figure_4(sweep: _Sweep, method: str) -> Finding:
    loss = functools.partial(sweep.at, "cache_loss")
    claims = [
        Claim(
            "For z < 2, equal shares need less space.",
            f"{_percents(loss(1.2))} at z = 1.2",
            min(loss(1.2)) > 0,
        ),
        Claim("At z = 2 both need about the same.", _percents(loss(2)), max(map(abs, loss(2))) < 15),
        Claim("For z > 2, the optimum needs less.", f"{_percents(loss(3))} at z = 3", max(loss(3)) < 0),
    ]
    plots = sweep.plot("cache_loss", "Space that equal shares save", "Cache loss (%)")
    return Finding("Figure 4: occupancy against equal shares", method, plots, claims)


def _by_reliability(name: str, sweep: _Sweep, measure: str, title: str, method: str) -> Finding:
    worst, best = sweep.axis[0], sweep.axis[-1]
    lossy, reliable = sweep.at(measure, worst), sweep.at(measure, best)
    measured = f"{_percents(reliable)} at α = {best:g}; {_percents(lossy)} at α = {worst:g}"
    claim = Claim("The gain grows as the channel gets less reliable.", measured, _rises(reliable, lossy))
    return Finding(name, method, sweep.plot(measure, title, "Cost gain (%)"), [claim])


def _figure_6(items: int, skews: Sequence[float], seed: int) -> Finding:
    random = np.random.default_rng(seed)
    tastes = [random.permutation(_SHUFFLED) for _ in range(_GROUPS)]

    def cost(request_rates: Floats) -> float:
        catalogue = CostModel.of(request_rates, np.ones(items), PRICES)
        return sum(catalogue.costs(catalogue.best_miss_shares()))

    apart, alike, differing = [], [], []
    for skew in skews:
        group = TOTAL_RATE / _GROUPS * workloads.popularity(items, skew)
        summed = _GROUPS * group
        apart.append(_GROUPS * cost(group))
        alike.append(cost(summed))
        summed[:_SHUFFLED] = sum(group[taste] for taste in tastes)
        differing.append(cost(summed))
    series = [
        Series("Each group planned alone", skews, apart),
        Series("Together, different favourites", skews, differing),
        Series("Together, the same favourites", skews, alike),
    ]
    claims = [
        Claim(
            "With uniform popularity, both plans cost the same.",
            f"{apart[0]:.4g} and {differing[0]:.4g}",
            bool(np.isclose(apart[0], differing[0])),
        ),
        Claim(
            "Otherwise one plan for all groups is cheaper.",
            f"{differing[-1]:.3g} against {apart[-1]:.3g} at z = {skews[-1]:g}",
            differing[-1] < apart[-1] and all(np.array(differing) <= np.array(apart) + 1e-9),
        ),
    ]
    method = (
        f"{_GROUPS} groups of rate {TOTAL_RATE / _GROUPS:g}, λ = 1. The paper leaves their tastes open: "
        f"here each ranks the top {_SHUFFLED} items in its own random order, or all agree."
    )
    return Finding("Figure 6: user groups", method, [Plot("Five user groups", _SKEW, "Cost", series)], claims)


def _figure_7(sweep: _Sweep, method: str) -> Finding:
    gain = functools.partial(sweep.at, "gain_over_popular")
    steep = [value for skew in sweep.axis if skew > 1.5 for value in gain(skew)]
    claims = [
        Claim(
            "For small z the gain is negligible.", f"{_percents(gain(0.6))} at z = 0.6", max(gain(0.6)) < 2
        ),
        Claim(
            "It shrinks as updates get faster.",
            f"{_percents(gain(1.2))} at z = 1.2",
            _rises(gain(1.2)[1:], gain(1.2)[:-1]),
        ),
        Claim(
            "For z > 1.5 it is almost 100%.", f"From {min(steep):.0f}% to {max(steep):.0f}%", min(steep) > 90
        ),
        Claim(
            "At z = 2 the optimum costs half as much, or less.",
            f"Gains of {_percents(gain(2))}",
            min(gain(2)) >= 50,
        ),
    ]
    plots = sweep.plot("gain_over_popular", "Optimum against cache-the-most-popular", "Cost gain (%)")
    return Finding("Figure 7: cost against cache-the-most-popular", method, plots, claims)


def simulated_cost(
    trace: Trace, policy: type[FreshTimer], nodes: int, known: CostModel | None = None
) -> float:
    """The true cost per second from a cold start, on the paper's channel.

    There a lost transmission is repeated, which comes to a lossless channel whose fetches cost c_f/α.
    """

    def make(host: Host) -> FreshTimer:
        made = policy(host, PRICES.per_fetch, PRICES.age_cost)
        if known is not None:
            request_rates, update_rates = known.fetching / PRICES.per_fetch, known.ageing / PRICES.age_cost
            made.assume(
                {key: (float(request_rates[key]), float(update_rates[key])) for key in set(trace.keys)}
            )
        return made

    result = Simulation(trace, make, len(trace.sizes), fleet=Fleet(nodes, overhear=True)).run()
    spent = PRICES.per_fetch * result.origin_requests + PRICES.age_cost * result.versions_behind
    return spent / trace.times[-1]


def _live(items: int, requests: int, seed: int) -> Finding:
    catalogue = zipf_catalogue(items, 2, 1)
    best, timer = placement.optimal(catalogue), catalogue.timer_cost()
    nodes = len(best.shares)
    trace = workloads.updating(requests, items, 2, update_rate=1, rate=TOTAL_RATE, seed=seed)
    split_costs = [
        best.cost,
        *(simulated_cost(trace, FreshSplit, nodes, known) for known in (catalogue, None)),
    ]
    timer_costs = [timer, *(simulated_cost(trace, FreshTimer, 1, known) for known in (catalogue, None))]

    def claim(statement: str, cost: float, formula: float, low: float, high: float) -> Claim:
        return Claim(
            statement, f"{cost:.4g}, or {cost / formula:.3f} of {formula:.4g}", low <= cost / formula <= high
        )

    claims = [
        claim("Given the rates, fresh-split costs what (12) says.", split_costs[1], best.cost, 0.97, 1.03),
        claim("Past the paper: learning the rates adds under 10%.", split_costs[2], best.cost, 0, 1.1),
        claim(
            "Past the paper: given the rates, fresh-timer costs Σ c_a λRτ.", timer_costs[1], timer, 0.97, 1.03
        ),
        claim(
            "Past the paper: a learning timer costs at most 0.8 of (12).", timer_costs[2], best.cost, 0, 0.8
        ),
    ]
    series = [
        Series(f"fresh-split, {nodes} nodes", [1, 2, 3], split_costs, "bars"),
        Series("fresh-timer, 1 node", [1, 2, 3], timer_costs, "bars"),
    ]
    plot = Plot("Cost at z = 2, λ = 1", "1 formula, 2 rates given, 3 rates learned", "Cost", series)
    method = (
        f"{requests:,} requests replayed from a cold start, with the true versions counted. z = 2, λ = 1."
    )
    return Finding("The policies in replay", method, [plot], claims)


def equal_shares_bound(catalogue: CostModel, nodes: int) -> float:
    """(27): the most that `nodes` equal shares cost above the optimum."""
    cached = catalogue[catalogue.best_miss_shares() < 1]
    return 2 * float(np.sum(cached.fetching / cached.best_miss_shares())) / nodes**2


def _proposition_6(items: int) -> Finding:
    catalogue, fleets = zipf_catalogue(items, 2, 1), [2, 5, 10, 19, 50, 100, 200, 1000]
    best, equal = placement.optimal(catalogue), [placement.equal(catalogue, nodes) for nodes in fleets]
    excess = [each.cost - best.cost for each in equal]
    bounds = [equal_shares_bound(catalogue, nodes) for nodes in fleets]
    cached = int(np.sum(catalogue.best_miss_shares() < 1))
    more = [each.copies - best.copies for each in equal]
    least = [each.copies - cached * (cached + 1) // 2 for each in equal]
    cost = [Series("Bound (27)", fleets, bounds, "limit"), Series("Equal shares", fleets, excess, "points")]
    space = [Series("Bound (28)", fleets, least, "limit"), Series("Equal shares", fleets, more, "points")]
    return Finding(
        "Proposition 6: equal shares on more nodes",
        f"The paper's formulas for {items:,} items, z = 2, λ = 1 and α = {PRICES.reliability:g}. The optimum "
        f"costs {best.cost:.4g}, with {best.copies} copies of Q = {cached} items.",
        [
            Plot("Cost above the optimum", "Nodes K", "Cost", cost, log_x=True, log_y=True),
            Plot("Copies above the optimum", "Nodes K", "Copies", space, log_x=True),
        ],
        [
            Claim(
                "The cost of equal shares approaches the optimum as 1/K², within (27).",
                "; ".join(
                    f"{excess[at]:.2g} against {bounds[at]:.2g} at K = {fleets[at]}" for at in (1, 3, 5, 7)
                ),
                all(0 <= over <= bound for over, bound in zip(excess, bounds, strict=True)),
            ),
            Claim(
                "They pay for it in copies, by at least (28).",
                "; ".join(f"{more[at]:+,} against {least[at]:+,} at K = {fleets[at]}" for at in (3, 5, 7)),
                all(over >= bound for over, bound in zip(more, least, strict=True)) and more[-1] > 0,
            ),
        ],
    )


def run(options: PaperOptions) -> Iterator[Finding]:
    items = 10**4 if options.quick else 10**6
    skews = [step / 5 for step in range(21)]
    reliabilities = [step / 10 for step in range(1, 11)]
    method = (
        f"The paper's formulas for {items:,} items, total rate {TOTAL_RATE:g}, c_f = {PRICES.fetch_cost:g}, "
        f"c_a = {PRICES.age_cost:g}, at K = K*. Its text gives no update rates; each list of figures is for "
        f"λ = {', '.join(f'{rate:g}' for rate in _UPDATE_RATES)}."
    )

    def at_skew(skew: float) -> _Sweep:
        return _Sweep(
            _RELIABILITY, reliabilities, lambda reliability, rate: _point(items, skew, rate, reliability)
        )

    by_skew = _Sweep(_SKEW, skews, lambda skew, rate: _point(items, skew, rate, PRICES.reliability))
    at_reliability = f"{method} α = {PRICES.reliability:g}."
    yield _figure_3(by_skew, at_reliability)
    yield _figure_4(by_skew, at_reliability)
    yield _by_reliability(
        "Figure 5: equal shares on a lossy channel",
        at_skew(4),
        "gain_over_equal",
        "Optimal against equal shares, z = 4",
        method,
    )
    yield _figure_6(items, skews, options.seed)
    yield _figure_7(by_skew, at_reliability)
    yield _by_reliability(
        "Figure 8: cache-the-most-popular on a lossy channel",
        at_skew(2),
        "gain_over_popular",
        "Optimum against cache-the-most-popular, z = 2",
        method,
    )
    yield _proposition_6(items)
    yield _live(items, 10_000 if options.quick else 200_000, options.seed)
