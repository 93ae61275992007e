"""The parts that every dashboard is made of."""

import itertools
import string
from collections.abc import Mapping, Sequence

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

Panel = stat.Panel | timeseries.Panel

NODE = "{{instance}}"
"""The legend of a query that has one series for each node."""

_SOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")
_GRID_WIDTH = 24
_WIDEST_ROW = {stat.Panel: 6, timeseries.Panel: 3}


def series(name: str, *matchers: str) -> str:
    """A metric of the selected nodes."""
    selected = ", ".join(['instance=~"$node"', *matchers])
    return f"edged_{name}{{{selected}}}"


def rate(counter: str, *matchers: str) -> str:
    return f"rate({series(f'{counter}_total', *matchers)}[$__rate_interval])"


def total(counter: str, *matchers: str, by: str = "") -> str:
    """A counter's rate, summed over the selected nodes."""
    return f"sum{f' by ({by}) ' if by else ''}({rate(counter, *matchers)})"


def quantiles(histogram: str, *matchers: str) -> dict[str, str]:
    buckets = f"sum by (le) (rate({series(f'{histogram}_bucket', *matchers)}[$__rate_interval]))"
    return {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 90, 99)}


def figure(title: str, description: str, unit: str, query: str) -> stat.Panel:
    """The latest value, over a small graph of it."""
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .height(4)
        .datasource(_SOURCE)
        .with_target(prometheus.Dataquery().ref_id("A").expr(query).range())
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue"))
        .color_mode(options.BigValueColorMode.NONE)
        .graph_mode(options.BigValueGraphMode.AREA)
    )


def graph(
    title: str, description: str, unit: str, queries: Mapping[str, str], *, stacked: bool = False
) -> timeseries.Panel:
    """`queries` are by legend."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST)
    tooltip = common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI)
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .height(8)
        .datasource(_SOURCE)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .axis_soft_min(0)
        .show_points(options.VisibilityMode.NEVER)
        .legend(legend.placement(options.LegendPlacement.BOTTOM))
        .tooltip(tooltip.sort(options.SortOrder.DESCENDING))
    )
    if stacked:
        panel.stacking(common.StackingConfig().mode(options.StackingMode.NORMAL)).fill_opacity(60)
    for letter, (name, query) in zip(string.ascii_uppercase, queries.items(), strict=False):
        panel.with_target(prometheus.Dataquery().ref_id(letter).expr(query).legend_format(name).range())
    return panel


def board(name: str, description: str, rows: Mapping[str, Sequence[Panel]]) -> model.Dashboard:
    """`rows` are by heading. A row's panels share its width, and wrap when they are too many."""
    everything = model.VariableOption(selected=True, text=["All"], value=["$__all"])
    links = dashboard.DashboardLink("edged").type(model.DashboardLinkType.DASHBOARDS).tags(["edged"])
    # The library's default hides the links in a menu.
    links.build().placement = None
    built = (
        dashboard.Dashboard(f"edged: {name}")
        .uid(f"edged-{name}")
        .description(description)
        .tags(["edged"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(links.include_vars(True).keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(
            dashboard.QueryVariable("node")
            .label("Node")
            .datasource(_SOURCE)
            .query("label_values(edged_info, instance)")
            .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
            .sort(model.VariableSort.ALPHABETICAL_ASC)
            .multi(True)
            .include_all(True)
            .all_value(".+")
            .current(everything)
        )
    )
    ids = itertools.count(1)
    for heading, panels in rows.items():
        built.with_row(dashboard.Row(heading).id(next(ids)))
        across = max(n for n in range(1, _WIDEST_ROW[type(panels[0])] + 1) if len(panels) % n == 0)
        for panel in panels:
            built.with_panel(panel.id(next(ids)).span(_GRID_WIDTH // across))
    return built.build()
