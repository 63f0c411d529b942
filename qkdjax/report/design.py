"""The sections that the pages of `optimize` and `plan` share: causes, savings and buffers.

Their tables tell up to three designs apart: `optimized`, the best `uniform` one, and the `study` as it
was given. The table `sites` has a row for each pool, so with pairwise keys its rows are links.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdjax.core.result import Result
from qkdjax.model.traffic import sla_ratio
from qkdjax.report import charts, keykinds, labels, scales, settings, style
from qkdjax.report.cells import ESTIMATE_COLUMNS, estimates
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.studies.optimize.findings import CAUSES


class _Mark(NamedTuple):
    marker: str
    colour: str
    size: int


_DESIGN_NAMES = {"optimized": "Optimized", "uniform": "Best uniform", "study": "The study's own"}
_PLAN_NAMES = {"optimized": "Plan", "study": "As given"}
_MARKS = {
    "optimized": _Mark("*", style.INK, 9),
    "uniform": _Mark("D", style.SERIES[0], 4),
    "study": _Mark("X", style.SERIES[1], 6),
}
_VARIABLE_HEADERS = {
    "lower": "Lower bound",
    "upper": "Upper bound",
    "count": "Values",
    "at_lower": "On the lower bound",
    "at_upper": "On the upper bound",
}
_MOST_BLAMED = 15  # sites in the figure
_MOST_NAMED_POOLS = 24  # if there are more, a second column of panels shows them all, without names
_LETTERS_ACROSS = 80  # as many fit side by side under a figure


def is_plan(result: Result) -> bool:
    """Tell whether the search also chose which links get QKD."""
    return "plan_links" in result.tables


def out_of_reach(result: Result) -> Iterator[PageSection]:
    """Yield the section on the sites that keep an SLA from being met, if there are any."""
    blame = result.tables["blame"].sort_values("unavailability", ascending=False, kind="stable")
    if blame.empty:
        return
    causes = " ".join(f"Where it is “{cause}”, {CAUSES[cause]}." for cause in blame["cause"].unique())
    yield PageSection(
        "What keeps the targets out of reach",
        "These sites exceed a missed class's limit on their own. The cause is the largest part of a site's "
        f"unavailability. {causes}",
        [Plot("blame", "The sites most to blame, for the class that is furthest off.", _blame_bars(result))],
        [PageTable("Sites to blame, each with its worst class", blame.drop_duplicates("node"), "blame")],
    )


def _blame_bars(result: Result) -> Figure:
    """Draw the sites' unavailability in the class that exceeds its allowance by the largest factor."""
    blame = result.tables["blame"]
    sla = result.tables["sla"]
    sla = sla[(sla["design"] == "optimized") & sla["class"].isin(blame["class"])]
    furthest_off = sla.iloc[sla_ratio(1 - sla["availability"], sla["target"]).argmax()]
    sites = blame[blame["class"] == furthest_off["class"]].head(_MOST_BLAMED)

    figure, axes = style.figure(height=charts.rows_height(len(sites)))
    names = [f"{labels.literal(site.node)} ({site.cause})" for site in sites.itertuples()]
    charts.interval_bars(axes, names, sites["unavailability"])
    allowed = round(1 - furthest_off["target"], 12)  # without the subtraction's rounding error
    style.architecture_legend(figure, (), sla_lines(axes.xaxis, [allowed]))
    axes.set_xlabel(f"{labels.metric('unavailability', furthest_off['class'])}, at the site")
    return figure


def trade_off(result: Result) -> PageSection:
    """Return the section that compares the designs in cost and availability."""
    if is_plan(result):
        names = _PLAN_NAMES
        savings_title = "What the plan saves"
    else:
        names = _DESIGN_NAMES
        savings_title = "What the optimized design saves"

    plots = []
    if len(result.tables["pareto"]) or not is_plan(result):
        caption = "The designs, with 95% intervals. The front is what more availability would cost."
        plots.append(Plot("pareto", caption, _pareto(result)))

    gains = result.tables["gains"]
    gains = gains.assign(against=gains["against"].map(names)).drop(columns="unit")
    sla = result.tables["sla"]
    sla = sla.assign(design=sla["design"].map(names))
    tables = [
        *PageTable(savings_title, gains, "gains", headers={"gain": "Saving"}).if_any(),
        PageTable("Cost and availability", _side_by_side(result.tables["designs"], names), "designs"),
        PageTable("Each class against its target", sla, "sla", rows=27, folded=True),
        *PageTable("The Pareto front", _front(result), "pareto", folded=True).if_any(),
    ]
    text = (
        "All designs met the same random failures, which the search had not seen, so the savings are known "
        "better than the costs. A negative saving is an added cost."
    )
    return PageSection("Cost against availability", text, plots, tables)


def _side_by_side(designs: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """Return a row for each metric, and a column for each design."""
    rows = []
    for metric, figures in designs.groupby("metric", sort=False):
        by_design = dict(zip(figures["design"].map(names), estimates(figures, str(metric)), strict=True))
        rows.append({"figure": labels.metric(str(metric)), **by_design})
    return pd.DataFrame(rows)


def _front(result: Result) -> pd.DataFrame:
    """Return the points of the Pareto front, with each estimate and its interval in one cell."""
    front = result.tables["pareto"]
    if front.empty:
        return front
    columns_of_metric = {
        "max_unavailability": ["max_unavailability", "unavailability_low", "unavailability_high"],
        result.facts["options"]["objective"]: ["objective", "objective_low", "objective_high"],
    }
    frame = pd.DataFrame()
    for metric, columns in columns_of_metric.items():
        frame[metric] = estimates(front[columns].set_axis(ESTIMATE_COLUMNS, axis=1), metric)
    return frame.assign(storage_bits=front["storage_bits"].to_numpy())


def _pareto(result: Result) -> Figure:
    """Draw the objective against the lowest availability, for the front and for each design."""
    options = result.facts["options"]
    objective = options["objective"]
    figure, axes = style.figure(height=3.3)
    availabilities = _draw_front(axes, result.tables["pareto"], options["architecture"])
    availabilities += _draw_designs(axes, result.tables["designs"], objective)
    if not availabilities:
        charts.note(axes, "No design has any secure output.")
        return figure

    strictest = max(settings.critical_targets(result.config))
    axes.axvline(strictest, color=style.ALERT, linestyle="--", linewidth=0.9, label="Strictest SLA")
    scales.metric_axis(axes.xaxis, "min_availability", strictest, *availabilities)
    scales.metric_axis(axes.yaxis, objective, axes.get_ylim())
    axes.grid()
    figure.legend(loc="outside upper center", ncols=5, columnspacing=1.4)
    return figure


def _draw_front(axes: Axes, front: pd.DataFrame, architecture: str) -> list[Any]:
    """Draw the Pareto front with its intervals, and return the availabilities that the axis must span."""
    if front.empty:
        return []
    colour = style.COLOURS[architecture]
    middle = 1 - front["max_unavailability"]
    low = 1 - front["unavailability_high"]
    high = 1 - front["unavailability_low"]
    axes.hlines(front["objective"], low, high, colour, linewidth=0.8)
    axes.vlines(middle, front["objective_low"], front["objective_high"], colour, linewidth=0.8)
    marker = style.MARKERS[architecture]
    axes.plot(middle, front["objective"], marker=marker, color=colour, label="Pareto front")
    return [middle, low]


def _draw_designs(axes: Axes, designs: pd.DataFrame, objective: str) -> list[Any]:
    """Mark each design whose objective is defined, and return the availabilities that the axis must span."""
    designs = designs.set_index(["design", "metric"])
    availabilities = []
    for name, mark in _MARKS.items():
        if (name, objective) not in designs.index:
            continue
        x = designs.loc[name, "min_availability"]
        y = designs.loc[name, objective]
        axes.hlines(y["value"], x["ci_low"], x["ci_high"], mark.colour, linewidth=0.8)
        axes.vlines(x["value"], y["ci_low"], y["ci_high"], mark.colour, linewidth=0.8)
        label = _DESIGN_NAMES[name]
        axes.plot(x["value"], y["value"], mark.marker, color=mark.colour, markersize=mark.size, label=label)
        availabilities += [x["value"], x["ci_low"]]
    return availabilities


def buffers(result: Result) -> PageSection:
    """Return the section on what the search chose for each pool."""
    noun = keykinds.of(result).noun
    planned = is_plan(result)
    pools = result.tables["sites"].sort_values("b_max", ascending=False, kind="stable")
    figure = _buffer_figure(pools, result.facts["options"], noun)

    variables = result.tables["variables"].drop(columns="slope_at_upper")
    tables = PageTable(
        "Where each variable ended", variables, "variables", headers=_VARIABLE_HEADERS, folded=planned
    ).if_any()
    heading = noun.capitalize()
    listed = pools.drop(columns="weakness")
    tables.append(PageTable(f"{heading}s", listed, "sites", rows=12, headers={"node": heading}))
    if not planned:  # a plan lists its trusted nodes with its links
        tables += PageTable("Trusted nodes on each link", result.tables["trusted"], "trusted").if_any()
        trials = result.tables["trusted_trials"]
        tables += PageTable("Networks tried", trials, "trusted_trials", folded=True).if_any()
    return PageSection(
        "The buffers" if planned else "The design",
        "Key age is the time that mean demand takes to turn a full buffer over.",
        [Plot("design", f"Each {noun}'s buffer, the largest first.", figure)],
        tables,
    )


def _buffer_figure(pools: pd.DataFrame, options: dict[str, Any], noun: str) -> Figure:
    """Draw a row of panels each for the pools' buffers, their key ages and, under Hybrid, their φ."""
    heights = {"Buffer (Mbit)": 3, "Key age (h)": 1.3}  # by the row's label
    if options["architecture"] == "hybrid":
        heights["Share φ"] = 1.3
    columns = [pools.head(_MOST_NAMED_POOLS)]
    widths = [2]
    if len(pools) > _MOST_NAMED_POOLS:
        columns.append(pools)
        widths.append(1)
    figure, grid = style.figure(
        len(heights),
        len(columns),
        height=1.4 + 0.55 * sum(heights.values()),
        sharex="col",
        sharey="row",
        squeeze=False,
        height_ratios=list(heights.values()),
        width_ratios=widths,
    )
    for panels, shown in zip(grid.T, columns, strict=True):
        _draw_buffers(panels, shown, options)

    size_axes = grid[0, 0]
    age_axes = grid[1, 0]
    scales.plain(size_axes.yaxis, scales.suited(pools["b_min"], pools["b_max"]))
    _, oldest = age_axes.get_ylim()
    age_axes.set_ylim(0, 1.12 * oldest)
    for axes, label in zip(grid[:, 0], heights, strict=True):
        axes.set_ylabel(label)
    _name_pools(grid[-1], pools, noun)
    figure.align_ylabels()

    legend: dict[str, Artist] = {}  # by label, since both columns draw the same marks
    for axes in grid.flat:
        handles, names = axes.get_legend_handles_labels()
        legend.update(zip(names, handles, strict=True))
    figure.legend(handles=list(legend.values()), loc="outside upper center", ncols=3)
    return figure


def _name_pools(bottom_row: np.ndarray, pools: pd.DataFrame, noun: str) -> None:
    """Name the pools under the first column of panels, and say what the second shows if there is one."""
    names = [labels.literal(name, 18) for name in pools["node"].head(_MOST_NAMED_POOLS)]
    longest = max(len(name) for name in names)
    is_crowded = len(names) * longest > _LETTERS_ACROSS / len(bottom_row)
    bottom_row[0].set_xticks(range(len(names)), names, rotation=90 if is_crowded else 0)
    if len(bottom_row) == 1:
        bottom_row[0].set_xlabel(noun.capitalize())
    else:
        bottom_row[0].set_xlabel(f"The {noun}s with the largest buffers")
        bottom_row[1].set(xticks=[], xlabel=f"All {len(pools):,}, the largest first")


def _draw_buffers(panels: np.ndarray, pools: pd.DataFrame, options: dict[str, Any]) -> None:
    """Fill one column of panels: the pools' sizes, their key ages and, if it has a third panel, φ."""
    size_axes = panels[0]
    age_axes = panels[1]
    places = np.arange(len(pools))
    dot = 4 if len(pools) <= _MOST_NAMED_POOLS else 2
    colour = style.COLOURS[options["architecture"]]

    b_min = pools["b_min"] / 1e6
    b_max = pools["b_max"] / 1e6
    size_axes.vlines(places, b_min, b_max, style.FAINT, linewidth=1)
    size_axes.plot(places, b_max, "o", color=colour, markersize=dot, label="Capacity b_max")
    size_axes.plot(places, b_min, "v", color=style.SERIES[0], markersize=dot, label="Reserve b_min")

    age_axes.plot(places, pools["key_age_h"], "o", color=colour, markersize=dot)
    allowed_age = options["max_key_age_hours"]
    # A line far above the ages would squeeze them against the axis.
    if allowed_age is not None and pools["key_age_h"].max() > allowed_age / 2:
        age_axes.axhline(allowed_age, color=style.ALERT, linestyle="--", linewidth=0.9, label="Key-age limit")

    if len(panels) > 2:
        share_axes = panels[2]
        share_axes.plot(places, pools["phi"], "o", color=colour, markersize=dot)
        share_axes.set_ylim(-0.06, 1.06)
    for axes in panels:
        axes.grid(axis="y")
