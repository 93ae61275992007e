"""The results of `edged replay`, as text and JSON."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from edged.lab.logs import Log
from edged.lab.replay import belady
from edged.lab.replay.advice import BASELINE, ReplayAdvice
from edged.lab.replay.comparison import Comparison, Run
from edged.lab.replay.simulator import ReplayResult
from edged.lab.report.text import WIDTH, columns
from edged.units import format_size

_SPANS = (("days", 86400), ("hours", 3600), ("minutes", 60))


def as_json(log: Log, comparison: Comparison, runs: Sequence[Run]) -> dict[str, Any]:
    results = []
    for policy, capacity, result in runs:
        figures = {
            "policy": policy,
            "capacity_bytes": capacity,
            "hit_ratio": result.hit_ratio,
            "byte_hit_ratio": result.byte_hit_ratio,
            "origin_requests": result.origin_requests,
            "origin_bytes": result.origin_bytes,
            "evictions": result.evictions,
            "prefetches": result.prefetches,
            "peer_fetches": result.peer_fetches,
        }
        if comparison.disk_capacity:
            figures["disk_capacity_bytes"] = comparison.disk_capacity
        if log.trace.fetch_seconds:
            figures["time_hit_ratio"] = result.time_hit_ratio
        if log.trace.versions:
            figures |= {"cost": comparison.cost(result), "mean_age": comparison.mean_age(result)}
        results.append(figures)
    return {"requests": len(log.trace), "skipped": log.skipped, "results": results}


def as_text(log: Log, advice: ReplayAdvice) -> str:
    rows = [["capacity", *table_head(advice)]]
    for capacity in advice.capacities:
        for n, policy in enumerate(advice.comparison.policies):
            rows.append(["" if n else capacity_label(advice, capacity), *table_row(advice, policy, capacity)])
    lines = [textwrap.fill(overview(log, advice), WIDTH), "", *columns(rows, labels=2), ""]
    for answer in advice.answers():
        text = textwrap.fill(answer.text, WIDTH, initial_indent="  ", subsequent_indent="  ")
        lines += [f"{answer.question}: {answer.headline}", text]
    return "\n".join([*lines, "", textwrap.fill(" ".join(caveats(advice)), WIDTH)])


def overview(log: Log, advice: ReplayAdvice) -> str:
    comparison, fleet = advice.comparison, advice.comparison.fleet
    unit, seconds = time_unit(comparison.duration)
    text = (
        f"{len(log.trace):,} requests over {comparison.duration / seconds:,.1f} {unit}, for "
        f"{len(set(log.trace.keys)):,} objects of {format_size(advice.unique_bytes)} in all."
    )
    if log.skipped:
        text += f" Lines skipped: {log.skipped:,}."
    if fleet.nodes > 1:
        text += f" {fleet.nodes} nodes share the clients, and capacity is per node."
    if comparison.disk_capacity:
        text += (
            f" Beside each capacity, a disk of {format_size(comparison.disk_capacity)} has the large bodies."
        )
    if fleet.overhear:
        text += " They overhear each other" + (f", with {100 * fleet.loss:g}% loss." if fleet.loss else ".")
    if fleet.peer_fetch:
        text += " They fetch from their peers."
    return text


def caveats(advice: ReplayAdvice) -> list[str]:
    lifetimes = "Responses expire, and an expired one is fetched whole."
    if not advice.comparison.trace.lifetimes:
        lifetimes = "Replay takes every response to be cacheable, and never to expire; see --lifetime."
    lines = [f"Caches start empty. {lifetimes}"]
    if belady.NAME in advice.comparison.policies:
        lines.append(
            "belady knows the future: no cache that is filled only by its own misses can beat it."
            if _is_optimum(advice.comparison)
            else "belady knows the future, but with unequal sizes, lifetimes or overhearing it can be beaten."
        )
    return lines


def time_unit(duration: float) -> tuple[str, int]:
    """The name and length of a unit that the duration holds a few of."""
    return next(((name, length) for name, length in _SPANS if duration >= 3 * length), ("seconds", 1))


def capacity_label(advice: ReplayAdvice, capacity: int) -> str:
    share = 100 * capacity / max(1, advice.unique_bytes)
    return (
        f"{advice.amount(capacity)} ({share:.2g}%)"
        if share < 10
        else f"{advice.amount(capacity)} ({share:,.0f}%)"
    )


def policy_label(comparison: Comparison, policy: str) -> str:
    if policy != belady.NAME:
        return policy
    return f"{policy} ({'optimum' if _is_optimum(comparison) else 'reference'})"


def table_head(advice: ReplayAdvice) -> list[str]:
    return [name.strip() for name in _cells(advice)]


def table_row(advice: ReplayAdvice, policy: str, capacity: int) -> list[str]:
    run = Run(policy, capacity, advice.results[policy, capacity])
    return [cell(run) for cell in _cells(advice).values()]


def _is_optimum(comparison: Comparison) -> bool:
    return comparison.equal_sizes and not comparison.fleet.overhear and not comparison.trace.lifetimes


def _cells(advice: ReplayAdvice) -> dict[str, Callable[[Run], str]]:
    """The table's columns. Those that would say nothing are left out."""
    comparison = advice.comparison
    compared = BASELINE in comparison.policies and len(comparison.policies) > 1

    def add_ratio(name: str, against: str, ratio: Callable[[ReplayResult], float]) -> None:
        def gain(run: Run) -> str:
            lead = ratio(run.result) - ratio(advice.results[BASELINE, run.capacity])
            return "" if run.policy == BASELINE else f"{100 * lead:+z.1f}"

        cells[name] = lambda run: f"{ratio(run.result):.1%}"
        if compared:
            cells[against] = gain

    def cost(run: Run) -> str:
        value = comparison.cost(run.result)
        return "" if value is None else f"{value:,.4f}"

    cells: dict[str, Callable[[Run], str]] = {"policy": lambda run: policy_label(comparison, run.policy)}
    # The spaces keep the columns' names apart.
    add_ratio("hit ratio", "pts vs lru", lambda result: result.hit_ratio)
    add_ratio("byte hit ratio", " pts vs lru", lambda result: result.byte_hit_ratio)
    if comparison.objective == "time":
        add_ratio("time saved", "  pts vs lru", lambda result: result.time_hit_ratio)
    cells["origin requests"] = lambda run: f"{run.result.origin_requests:,}"
    cells["origin bytes"] = lambda run: format_size(run.result.origin_bytes)
    cells["evictions"] = lambda run: f"{run.result.evictions:,}"
    if any(result.prefetches for result in advice.results.values()):
        cells["prefetches"] = lambda run: f"{run.result.prefetches:,}"
    if comparison.fleet.peer_fetch:
        cells["peer fetches"] = lambda run: f"{run.result.peer_fetches:,}"
    if comparison.trace.versions:
        cells["cost/s"] = cost
        cells["mean age"] = lambda run: f"{comparison.mean_age(run.result):,.2f}"
    return cells
