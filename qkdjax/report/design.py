"""The sections that the pages of `optimize` and `plan` share: causes, savings and buffers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core.result import Result
from qkdjax.model.traffic import sla_ratio
from qkdjax.report import charts, labels, scales, settings, style
from qkdjax.report.cells import estimates
from qkdjax.report.keynetwork import is_pairwise
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.studies.optimize.findings import CAUSES

_DESIGNS = {"optimized": "Optimized", "uniform": "Best uniform", "study": "The study's own"}
_PLANS = {"optimized": "Plan", "study": "As given"}
_MARKS = {
    "optimized": ("*", style.INK, 9),
    "uniform": ("D", style.SERIES[0], 4),
    "study": ("X", style.SERIES[1], 6),
}
_VARIABLES = {
    "lower": "Lower bound",
    "upper": "Upper bound",
    "count": "Values",
    "at_lower": "On the lower bound",
    "at_upper": "On the upper bound",
}
_NAMED_SITES = 24  # of more, these many are drawn by name, and all beside them without


def out_of_reach(result: Result) -> Iterator[PageSection]:
    blame = result.tables["blame"].sort_values("unavailability", ascending=False, kind="stable")
    if blame.empty:
        return
    causes = " ".join(f"Where it is “{cause}”, {CAUSES[cause]}." for cause in blame["cause"].unique())
    yield PageSection(
        "What keeps the targets out of reach",
        "These sites exceed a missed class's limit on their own. The cause is the largest part of a site's "
        f"unavailability. {causes}",
        [Plot("blame", "The sites most to blame, for the class that is furthest off.", _blame(result))],
        [PageTable("Sites to blame, each with its worst class", blame.drop_duplicates("node"), "blame")],
    )


def trade_off(result: Result) -> PageSection:
    tables, planned = result.tables, "plan_links" in result.tables
    names = _PLANS if planned else _DESIGNS
    sla, gains = _named(tables["sla"], "design", names), _named(tables["gains"], "against", names)
    caption = "The designs, with 95% intervals. The front is what more availability would cost."
    gains = gains.drop(columns="unit")
    text = (
        "All designs met the same random failures, which the search had not seen, so the savings are known "
        "better than the costs. A negative saving is an added cost."
    )
    return PageSection(
        "Cost against availability",
        text,
        [Plot("pareto", caption, _pareto(result))] if len(tables["pareto"]) or not planned else [],
        [
            *PageTable(
                f"What the {'plan' if planned else 'optimized design'} saves",
                gains,
                "gains",
                headers={"gain": "Saving"},
            ).if_any(),
            PageTable("Cost and availability", _side_by_side(tables["designs"], names), "designs"),
            PageTable("Each class against its target", sla, "sla", 27, folded=True),
            *PageTable("The Pareto front", _front(result), "pareto", folded=True).if_any(),
        ],
    )


def buffers(result: Result) -> PageSection:
    tables = result.tables
    sites = tables["sites"].sort_values("b_max", ascending=False, kind="stable")
    noun = "link" if is_pairwise(result) else "site"
    variables = tables["variables"].drop(columns="slope_at_upper")
    listed = sites.drop(columns="weakness")
    trusted = [
        *PageTable("Trusted nodes on each link", tables["trusted"], "trusted").if_any(),
        *PageTable("Networks tried", tables["trusted_trials"], "trusted_trials", folded=True).if_any(),
    ]
    planned = "plan_links" in tables  # then trusted nodes are listed with the links
    return PageSection(
        "The buffers" if planned else "The design",
        "Key age is the time that mean demand takes to turn a full buffer over.",
        [
            Plot(
                "design",
                f"Each {noun}'s buffer, the largest first.",
                _sites(sites, result.facts["options"], noun),
            )
        ],
        [
            *PageTable("Where each variable ended", variables, "variables", 20, _VARIABLES, planned).if_any(),
            PageTable(f"{noun.capitalize()}s", listed, "sites", 12, {"node": noun.capitalize()}),
            *([] if planned else trusted),
        ],
    )


def _named(table: pd.DataFrame, column: str, names: dict[str, str]) -> pd.DataFrame:
    return table.assign(**{column: table[column].map(names)})


def _side_by_side(designs: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    rows = [
        {"figure": labels.metric(str(metric))}
        | dict(zip(part["design"].map(names), estimates(part, str(metric)), strict=True))
        for metric, part in designs.groupby("metric", sort=False)
    ]
    return pd.DataFrame(rows)


def _front(result: Result) -> pd.DataFrame:
    front, objective = result.tables["pareto"], result.facts["options"]["objective"]
    columns = {
        "max_unavailability": ["max_unavailability", "unavailability_low", "unavailability_high"],
        objective: ["objective", "objective_low", "objective_high"],
    }
    if front.empty:
        return front
    cells = {
        metric: estimates(front[own].set_axis(["value", "ci_low", "ci_high"], axis=1), metric)
        for metric, own in columns.items()
    }
    return pd.DataFrame(cells).assign(storage_bits=front["storage_bits"].to_numpy())


def _pareto(result: Result) -> Figure:
    options, front = result.facts["options"], result.tables["pareto"]
    objective, designs = options["objective"], result.tables["designs"].set_index(["design", "metric"])
    figure, axes = style.figure(height=3.3)
    colour, seen = style.COLOURS[options["architecture"]], []
    if len(front):
        middle = 1 - front["max_unavailability"]
        low, high = 1 - front["unavailability_high"], 1 - front["unavailability_low"]
        axes.hlines(front["objective"], low, high, colour, linewidth=0.8)
        axes.vlines(middle, front["objective_low"], front["objective_high"], colour, linewidth=0.8)
        marker = style.MARKERS[options["architecture"]]
        axes.plot(middle, front["objective"], marker=marker, color=colour, label="Pareto front")
        seen += [middle, low]
    for name, (marker, ink, size) in _MARKS.items():
        if (name, objective) in designs.index:
            x, y = (designs.loc[name, metric] for metric in ("min_availability", objective))
            axes.hlines(y["value"], x["ci_low"], x["ci_high"], ink, linewidth=0.8)
            axes.vlines(x["value"], y["ci_low"], y["ci_high"], ink, linewidth=0.8)
            axes.plot(x["value"], y["value"], marker, color=ink, markersize=size, label=_DESIGNS[name])
            seen += [x["value"], x["ci_low"]]
    if not seen:
        charts.note(axes, "No design has any secure output.")
        return figure
    target = settings.critical_targets(result.config)[-1]
    axes.axvline(target, color=style.ALERT, linestyle="--", linewidth=0.9, label="Strictest SLA")
    scales.metric_axis(axes.xaxis, "min_availability", target, *seen)
    scales.metric_axis(axes.yaxis, objective, axes.get_ylim())
    axes.grid()
    figure.legend(loc="outside upper center", ncols=5, columnspacing=1.4)
    return figure


def _sites(sites: pd.DataFrame, options: dict[str, Any], noun: str) -> Figure:
    ratios = [3, 1.3, 1.3] if options["architecture"] == "hybrid" else [3, 1.3]
    largest = sites.head(_NAMED_SITES)
    shown = [largest] if len(sites) == len(largest) else [largest, sites]
    figure, grid = style.figure(
        len(ratios),
        len(shown),
        height=1.4 + 0.55 * sum(ratios),
        sharex="col",
        sharey="row",
        squeeze=False,
        height_ratios=ratios,
        width_ratios=[2, 1][: len(shown)],
    )
    for panels, rows in zip(grid.T, shown, strict=True):
        _buffer_panels(panels, rows, options)
    scales.plain(grid[0, 0].yaxis, scales.suited(sites["b_min"], sites["b_max"]))
    grid[1, 0].set_ylim(0, 1.12 * grid[1, 0].get_ylim()[1])
    for axes, label in zip(grid[:, 0], ("Buffer (Mbit)", "Key age (h)", "Share φ"), strict=False):
        axes.set_ylabel(label)
    names = [labels.literal(name, 18) for name in largest["node"]]
    crowded = len(names) * max(map(len, names)) > 80 / len(shown)
    grid[-1, 0].set_xticks(range(len(names)), names, rotation=90 if crowded else 0)
    grid[-1, 0].set_xlabel(noun.capitalize() if len(shown) == 1 else f"The {noun}s with the largest buffers")
    for axes in grid[-1, 1:]:
        axes.set(xticks=[], xlabel=f"All {len(sites):,}, the largest first")
    figure.align_ylabels()
    keys = {line.get_label(): line for axes in grid.flat for line in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(keys.values()), loc="outside upper center", ncols=3)
    return figure


def _buffer_panels(panels: np.ndarray, sites: pd.DataFrame, options: dict[str, Any]) -> None:
    (sizes, ages, *shares), order = panels, np.arange(len(sites))
    size, colour = 4 if len(sites) <= _NAMED_SITES else 2, style.COLOURS[options["architecture"]]
    b_min, b_max = sites["b_min"] / 1e6, sites["b_max"] / 1e6
    sizes.vlines(order, b_min, b_max, style.FAINT, linewidth=1)
    sizes.plot(order, b_max, "o", color=colour, markersize=size, label="Capacity b_max")
    sizes.plot(order, b_min, "v", color=style.SERIES[0], markersize=size, label="Reserve b_min")
    ages.plot(order, sites["key_age_h"], "o", color=colour, markersize=size)
    limit = options["max_key_age_hours"]
    if limit is not None and sites["key_age_h"].max() > limit / 2:
        ages.axhline(limit, color=style.ALERT, linestyle="--", linewidth=0.9, label="Key-age limit")
    for axes in shares:
        axes.plot(order, sites["phi"], "o", color=colour, markersize=size)
        axes.set_ylim(-0.06, 1.06)
    for axes in panels:
        axes.grid(axis="y")


def _blame(result: Result) -> Figure:
    sla, blame = result.tables["sla"], result.tables["blame"]
    sla = sla[(sla["design"] == "optimized") & sla["class"].isin(blame["class"])]
    name = sla["class"].iloc[sla_ratio(1 - sla["availability"], sla["target"]).argmax()]
    rows = blame[blame["class"] == name].head(15)
    figure, axes = style.figure(height=charts.rows_height(len(rows)))
    names = [f"{labels.literal(row.node)} ({row.cause})" for row in rows.itertuples()]
    charts.interval_bars(axes, names, rows["unavailability"])
    allowed = round(1 - sla["target"][sla["class"] == name].iloc[0], 12)
    style.architecture_legend(figure, (), sla_lines(axes.xaxis, [allowed]))
    axes.set_xlabel(f"{labels.metric('unavailability', name)}, at the site")
    return figure
