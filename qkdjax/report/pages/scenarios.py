"""The page of the scenarios: LCoSec in each, its distribution, and the chance of meeting the SLAs."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES, percent
from qkdjax.estimation import phrases
from qkdjax.report import charts, labels, scales, settings, style
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_MOST_ROWS = 30
_OFFSETS = {"pqc": -0.22, "qkd": 0.0, "hybrid": 0.22}


def sections(result: Result) -> Iterator[PageSection]:
    tables, level = result.tables, result.facts["level"]
    cases, values, chance = tables["scenario_set"], tables["scenarios"], tables["chance"]
    shown = cases.loc[cases["probability"].nlargest(_MOST_ROWS).index.sort_values()]
    costs = values[values["metric"] == "lcosec"]
    summary = tables["summary"].assign(statistic=tables["summary"]["statistic"].map(_statistic))
    summary = summary.drop(columns="unit")
    is_cost = summary["metric"] == "lcosec"
    caption = "LCoSec and availability in each scenario. Lines are 95% intervals."
    if len(shown) < len(cases):
        caption += f" The {len(shown)} likeliest of {len(cases)} are drawn."
    yield PageSection(
        "Each scenario",
        "Every scenario replays the same random failures, so the differences between them are not chance.",
        [Plot("scenarios", caption, _by_scenario(shown, values, settings.critical_targets(result.config)))],
        [PageTable("The scenarios", _described(cases), "scenario_set")],
    )
    caption = "The chance that LCoSec is at most a given value, over the scenarios. All share one scale."
    yield PageSection(
        "Expected cost and tail risk",
        f"VaR is the figure that is not exceeded with a chance of {100 * level:g}%. CVaR is the mean of the "
        f"worst {100 * (1 - level):.6g}%. For secure output and net benefit, the worst are the lowest.",
        [Plot("cost_distribution", caption, _distribution(costs, tables["summary"][is_cost], level))],
        [
            PageTable(labels.metric("lcosec"), summary[is_cost].drop(columns="metric"), "summary", 60),
            PageTable("Other figures", summary[~is_cost], "summary", rows=100, folded=True),
        ],
    )
    sla, headers = tables["scenario_sla"], {"probability_low": "At least", "probability_high": "At most"}
    failing = sla[sla["verdict"] != "met"].drop(columns=["probability", "critical"])
    failing["scenario"] = failing["scenario"].map(cases.set_index("scenario")["label"])
    overall = chance["class"] == "all"
    yield PageSection(
        "The chance of meeting the SLAs",
        "“At least” counts the scenarios whose intervals show the SLAs to be met. “At most” adds those that "
        "the seeds leave undecided.",
        tables=[
            PageTable("Every SLA at once", chance[overall].drop(columns="class"), "chance", headers=headers),
            PageTable("By class", chance[~overall], "chance", 60, headers, folded=True),
            *PageTable("SLAs missed or undecided", failing, "scenario_sla", 60, folded=True).if_any(),
        ],
    )


def _described(cases: pd.DataFrame) -> pd.DataFrame:
    """Each scenario by its label, with the keys that it changes named by their meaning."""
    changes = [
        re.sub(r"[\w.]+(?= [×=] )", lambda key: phrases.keyed(key[0]).removeprefix("the "), text)
        for text in cases["changes"]
    ]
    return cases[["label", "probability"]].rename(columns={"label": "scenario"}).assign(changes=changes)


def _statistic(name: str) -> str:
    kind, _, level = name.partition("_")
    word = {"mean": "Expected value", "quantile": "quantile", "var": "VaR", "cvar": "CVaR"}[kind]
    return f"{100 * float(level):.10g}% {word}" if level else word


def _by_scenario(cases: pd.DataFrame, values: pd.DataFrame, slas: list[float]) -> Figure:
    figure, panels = style.figure(1, 2, height=charts.rows_height(len(cases), 0.38), sharey=True)
    rows = dict(zip(cases["scenario"], range(len(cases)), strict=True))
    titles = [
        f"{labels.literal(case.label)}\nprobability {percent(case.probability)}"
        for case in cases.itertuples()
    ]
    targets = sla_lines(panels[1].xaxis, slas)
    for axes, metric, levels in zip(panels, ("lcosec", "min_availability"), ([], slas), strict=True):
        shown = values[(values["metric"] == metric) & values["scenario"].isin(rows)]
        for architecture, part in shown.groupby("architecture"):
            heights = part["scenario"].map(rows) + _OFFSETS[architecture]
            charts.interval_points(axes, heights, part, architecture)
        for row in range(0, len(cases), 2):
            axes.axhspan(row - 0.5, row + 0.5, color=style.FAINT, alpha=0.35, linewidth=0, zorder=0)
        scales.metric_axis(axes.xaxis, metric, shown["value"], levels, most=7 if metric == "lcosec" else 5)
        charts.name_rows(axes, titles)
    style.architecture_legend(figure, extra=targets)
    return figure


def _distribution(costs: pd.DataFrame, summary: pd.DataFrame, level: float) -> Figure:
    figure, panels = style.figure(1, 3, height=2.5, sharex=True, sharey=True)
    possible = costs[costs["probability"] > 0]
    marks = {"mean": "-", f"var_{level:.12g}": "--", f"cvar_{level:.12g}": ":"}
    for axes, (architecture, name) in zip(panels, NAMES.items(), strict=True):
        rows = possible[possible["architecture"] == architecture].sort_values("value")
        axes.set_title(name)
        if rows.empty:
            axes.text(0.5, 0.5, "Serves nothing", transform=axes.transAxes, ha="center", color=style.MUTED)
            continue
        value, reached = rows["value"].to_numpy(), rows["probability"].cumsum().to_numpy()
        colour = style.COLOURS[architecture]
        axes.step(np.r_[value[0], value], np.r_[0, reached], where="post", color=colour)
        axes.plot(value, reached, style.MARKERS[architecture], color=colour)
        marked = summary[(summary["architecture"] == architecture) & summary["statistic"].isin(marks)]
        for row in marked.itertuples():
            axes.axvline(row.value, color=style.INK, linestyle=marks[row.statistic], linewidth=0.8, zorder=1)
    for axes in panels:
        scales.metric_axis(axes.xaxis, "lcosec", possible["value"], most=5)
    panels[0].set(ylabel="Cumulative probability", ylim=(0, 1.04))
    keys = [
        Line2D([], [], color=style.INK, ls=line, lw=0.8, label=_statistic(name))
        for name, line in marks.items()
    ]
    style.architecture_legend(figure, (), keys)
    return figure
