"""The optimized design: what it saves, what each site gets, and what more availability would cost."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core.result import Result
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.section import PageSection, PageTable, Plot

_DESIGNS = {"optimized": "Optimized", "uniform": "Best uniform", "study": "The study's own"}
_MARKS = {
    "optimized": ("*", style.INK, 9),
    "uniform": ("D", style.SERIES[0], 4),
    "study": ("X", style.SERIES[1], 6),
}
_NAMED_SITES = 24  # more are drawn by rank, without names


def sections(result: Result) -> Iterator[PageSection]:
    if len(result.tables["blame"]):
        yield _out_of_reach(result)
    yield _trade_off(result)
    yield _design(result)


def _out_of_reach(result: Result) -> PageSection:
    blame = result.tables["blame"].sort_values("unavailability", ascending=False, kind="stable")
    return PageSection(
        "What keeps the targets out of reach",
        "These sites exceed a missed class's limit on their own. The cause is the largest part of a site's "
        "unavailability: late messages, time in fallback, or demand left without key.",
        [Plot("blame", "The sites most to blame, for the class that is furthest off.", _blame(result))],
        [PageTable("Sites to blame, each with its worst class", blame.drop_duplicates("node"), "blame")],
    )


def _trade_off(result: Result) -> PageSection:
    tables, sla = result.tables, _named(result.tables["sla"], "design")
    caption = "The designs, with 95% intervals. The front is from the event solver, on the optimized network."
    return PageSection(
        "Cost against availability",
        f"The search used {result.facts['search_seeds']:,} seeds of its own. Every figure here comes from "
        f"{result.facts['seeds']:,} others, the same for each design, so the savings are known better than "
        "the costs. To run another experiment on the design, add design=design.yaml.",
        [Plot("pareto", caption, _pareto(result))],
        [
            PageTable("What the optimized design saves", _named(tables["gains"], "against"), "gains"),
            PageTable("Cost and availability", _side_by_side(tables["designs"]), "designs"),
            PageTable("Each class against its target", sla, "sla", 27, folded=True),
            *PageTable("The Pareto front", tables["pareto"], "pareto", folded=True).if_any(),
        ],
    )


def _design(result: Result) -> PageSection:
    tables, headers = result.tables, {"b_min": "b_min (bit)", "b_max": "b_max (bit)", "phi": "φ"}
    sites = tables["sites"].sort_values("b_max", ascending=False, kind="stable")
    noun = "link" if result.config.get("keys", {}).get("name") == "pairwise" else "site"
    variables = tables["variables"].drop(columns="slope_at_upper")
    return PageSection(
        "The design",
        "Key age is the time that mean demand takes to turn a full buffer over.",
        [
            Plot(
                "design",
                f"Each {noun}'s buffer, the largest first.",
                _sites(sites, result.facts["options"], noun),
            )
        ],
        [
            *PageTable("Where each variable ended", variables, "variables").if_any(),
            PageTable(f"{noun.capitalize()}s", sites.drop(columns="weakness"), "sites", 12, headers),
            *PageTable("Trusted nodes on each link", tables["trusted"], "trusted").if_any(),
            *PageTable("Networks tried", tables["trusted_trials"], "trusted_trials", folded=True).if_any(),
        ],
    )


def _named(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table.assign(**{column: table[column].map(_DESIGNS)})


def _side_by_side(designs: pd.DataFrame) -> pd.DataFrame:
    wide = designs.pivot_table("value", "metric", "design", sort=False).rename(columns=_DESIGNS)
    return wide.rename(index=labels.metric).rename_axis(index="figure", columns=None).reset_index()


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
    classes = [keys for keys in result.config["traffic"]["classes"].values() if keys]
    critical = [keys for keys in classes if keys["critical"]]
    target = max(keys["availability_target"] for keys in critical or classes)
    axes.axvline(target, color=style.ALERT, linestyle="--", linewidth=0.9, label="Strictest critical target")
    scales.metric_axis(axes.xaxis, "min_availability", target, *seen)
    scales.metric_axis(axes.yaxis, objective, axes.get_ylim())
    axes.grid()
    figure.legend(loc="outside upper center", ncols=5, columnspacing=1.4)
    return figure


def _sites(sites: pd.DataFrame, options: dict[str, Any], noun: str) -> Figure:
    architecture, rank = options["architecture"], np.arange(1, len(sites) + 1)
    falls_back = architecture == "hybrid"
    ratios = [3, 1.3, 1.3] if falls_back else [3, 1.3]
    height = 1.2 + 0.55 * sum(ratios)
    figure, panels = style.figure(len(ratios), height=height, sharex=True, height_ratios=ratios)
    buffers, ages = panels[:2]
    size, colour = 4 if len(sites) <= _NAMED_SITES else 2, style.COLOURS[architecture]
    b_min, b_max = sites["b_min"] / 1e6, sites["b_max"] / 1e6
    buffers.vlines(rank, b_min, b_max, style.FAINT, linewidth=1)
    buffers.plot(rank, b_max, "o", color=colour, markersize=size, label="Capacity b_max")
    buffers.plot(rank, b_min, "v", color=style.SERIES[0], markersize=size, label="Reserve b_min")
    buffers.set_ylabel("Buffer (Mbit)")
    scales.plain(buffers.yaxis, scales.suited(b_min, b_max))
    ages.plot(rank, sites["key_age_h"], "o", color=colour, markersize=size)
    limit = options["max_key_age_hours"]
    if limit is not None and sites["key_age_h"].max() > limit / 2:
        ages.axhline(limit, color=style.ALERT, linestyle="--", linewidth=0.9, label="Key-age limit")
    ages.set(ylabel="Key age (h)", ylim=(0, 1.12 * ages.get_ylim()[1]))
    if falls_back:
        panels[2].plot(rank, sites["phi"], "o", color=colour, markersize=size)
        panels[2].set(ylabel="Share φ", ylim=(-0.06, 1.06))
    if len(sites) <= _NAMED_SITES:
        names = [labels.literal(name, 14) for name in sites["node"]]
        panels[-1].set_xticks(rank, names, rotation=90 if sum(map(len, names)) > 60 else 0)
    panels[-1].set_xlabel(
        noun.capitalize() if len(sites) <= _NAMED_SITES else f"Rank of the {noun} by capacity"
    )
    for axes in panels:
        axes.grid(axis="y")
    figure.align_ylabels()
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _blame(result: Result) -> Figure:
    sla, blame = result.tables["sla"], result.tables["blame"]
    sla = sla[(sla["design"] == "optimized") & sla["class"].isin(blame["class"])]
    name = sla["class"].iloc[((1 - sla["availability"]) / (1 - sla["target"]).clip(lower=1e-15)).argmax()]
    rows = blame[blame["class"] == name].head(15)
    figure, axes = style.figure(height=charts.rows_height(len(rows)))
    names = [f"{labels.literal(row.node)} ({row.cause})" for row in rows.itertuples()]
    charts.interval_bars(axes, names, rows["unavailability"])
    axes.set_xlabel(f"{labels.metric('unavailability', name)}, at the site")
    return figure
