"""`edged plan`: size a fleet before running it."""

from collections.abc import Sequence

import click
import msgspec
import numpy as np
from rich.console import Console
from rich.table import Column, Table

from edged.cli._traces import Number, note
from edged.errors import UserError
from edged.lab.plans import placement
from edged.lab.plans.items import read_items
from edged.lab.plans.placement import Placement
from policies.freshness.model import CostModel, Floats, Prices

_MOST_NODES = 1000
_MOST_LISTED = 50_000_000
_MOST_SHOWN = 64


@click.group()
def command() -> None:
    """Plan a fleet from known rates."""


@command.command(context_settings={"show_default": True})
@click.argument("files", nargs=-1, required=True, metavar="ITEMS.csv...")
@click.option("--fetch-cost", type=Number(1e-9, 1e9), default=1.0, metavar="X", help="Price of a fetch.")
@click.option(
    "--age-cost",
    type=Number(0, 1e9),
    default=0.01,
    metavar="X",
    help="Price of serving a copy that is one version behind.",
)
@click.option(
    "--reliability", type=Number(1e-6, 1), default=1.0, metavar="X", help="Chance that a broadcast arrives."
)
@click.option(
    "--nodes",
    type=click.IntRange(1, _MOST_NODES),
    metavar="K",
    help="Plan for K nodes, not for the best number.",
)
@click.option(
    "--shares", metavar="equal|A,B,...", help="Keep this split of the load: equal, or a weight per node."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with the nodes that hold each item.")
def split(
    files: tuple[str, ...],
    fetch_cost: float,
    age_cost: float,
    reliability: float,
    nodes: int | None,
    shares: str | None,
    as_json: bool,
) -> None:
    """Split load and place changing content at the least cost.

    ITEMS.csv has the columns key, request_rate and update_rate, with both rates in the same unit of time;
    "-" is standard input. Rows with the same key, in one file or several, are user groups and add up.
    """
    weights = None if shares in (None, "equal") else _weights(shares or "", nodes)
    items = read_items(files)
    for line in items.notes:
        note(line)
    model = CostModel.of(items.request_rates, items.update_rates, Prices(fetch_cost, age_cost, reliability))
    optimum = placement.optimal(model)
    if weights is not None:
        plan = placement.given(model, weights)
    else:
        plan = _choose(model, optimum, nodes, equal=shares == "equal")
    fleet = len(plan.shares)
    others = {
        "optimum": optimum,
        "nested": placement.nested(model, fleet),
        "equal_shares": placement.equal(model, fleet),
        "most_popular": placement.most_popular(model, fleet, plan.copies),
    }
    if as_json:
        _print_json(plan, others, model, items.keys)
    else:
        _print_tables(plan, others, model)


def _weights(text: str, nodes: int | None) -> Floats:
    try:
        weights = np.array([float(part.strip().removesuffix("%")) for part in text.split(",")])
    except ValueError:
        raise UserError(f"--shares takes 'equal' or numbers such as 0.5,0.3,0.2, not {text!r}") from None
    if not (((weights >= 0) & (weights < 1e100)).all() and weights.any()):
        raise UserError(f"--shares must be finite, not negative and not all 0: {text!r}")
    if len(weights) > _MOST_NODES:
        raise UserError(f"--shares lists {len(weights)} nodes; the most is {_MOST_NODES}")
    if nodes not in (None, len(weights)):
        raise UserError(f"--shares lists {len(weights)} nodes, but --nodes is {nodes}")
    weights /= weights.sum()
    return weights


def _choose(model: CostModel, optimum: Placement, nodes: int | None, *, equal: bool) -> Placement:
    needed = len(optimum.shares)
    if equal:
        if nodes is None and needed > _MOST_NODES:
            raise UserError(f"the optimum has {needed:,} nodes; give --nodes with --shares equal")
        return placement.equal(model, nodes or needed)
    if nodes is not None:
        return placement.for_nodes(model, nodes)
    if needed <= _MOST_NODES:
        return optimum
    plan = placement.for_nodes(model, placement.ENOUGH_NODES)
    excess = plan.cost / optimum.cost - 1 if optimum.cost else 0.0
    note(f"the optimum has {needed:,} nodes; this plan has {len(plan.shares)} and costs {excess:.3%} more")
    return plan


def _print_json(plan: Placement, others: dict[str, Placement], model: CostModel, keys: Sequence[str]) -> None:
    if plan.copies > _MOST_LISTED:
        raise UserError(
            f"the plan has {plan.copies:,} copies, too many to list; lower --nodes or drop --json"
        )
    compared: dict[str, dict[str, object]] = {
        name: {"cost": other.cost, "nodes": len(other.shares), "copies": other.copies}
        for name, other in others.items()
    }
    compared["nested"]["shares"] = others["nested"].shares.tolist()
    compared["timer"] = {"cost": model.timer_cost(), "nodes": 1, "copies": _requested(model)}
    result = {
        "cost": plan.cost,
        "fetch_cost": plan.fetch_cost,
        "age_cost": plan.age_cost,
        "shares": plan.shares.tolist(),
        "occupancy": plan.occupancy().tolist(),
        "compared": compared,
        "placement": plan.placement(keys),
    }
    click.echo(msgspec.json.encode(result))


def _requested(model: CostModel) -> int:
    return int(np.count_nonzero(model.fetching))


def _table(first: str, *numbers: str) -> Table:
    return Table(first, *(Column(name, justify="right") for name in numbers), box=None, pad_edge=False)


def _print_tables(plan: Placement, others: dict[str, Placement], model: CostModel) -> None:
    costs = _table("", "nodes", "cost", "fetching", "ageing", "copies")
    for name, each in {"this plan": plan, **others}.items():
        parts = (f"{cost:.6g}" for cost in (each.cost, each.fetch_cost, each.age_cost))
        costs.add_row(name.replace("_", " "), f"{len(each.shares):,}", *parts, f"{each.copies:,}")
    costs.add_row("timer", "1", f"{model.timer_cost():.6g}", "", "", f"{_requested(model):,}")
    nodes = _table("node", "share", "items", "nested share")
    rows = zip(plan.shares[:_MOST_SHOWN], plan.occupancy(), others["nested"].shares, strict=False)
    for node, (share, held, nested) in enumerate(rows):
        nodes.add_row(str(node), f"{100 * share:#.4g}%", f"{held:,}", f"{100 * nested:#.4g}%")
    console = Console(highlight=False)
    console.print(costs, "", nodes, "", sep="\n")
    more = f"all {len(plan.shares)} nodes, and " if len(plan.shares) > _MOST_SHOWN else ""
    console.print("The policy fresh-split runs the nested plan, and fresh-timer the timer.")
    console.print(f"--json lists {more}the nodes that hold each item.")
