"""The page of `scenarios`: LCoSec in each scenario, its distribution, and the chance of meeting the SLAs."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES, percent
from qkdjax.estimation import phrases
from qkdjax.report import charts, labels, scales, settings, style
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_MOST_DRAWN = 30  # scenarios
_OFFSETS = {"pqc": -0.22, "qkd": 0.0, "hybrid": 0.22}  # of each architecture's point, in rows
_STATISTICS = {"mean": "Expected value", "quantile": "quantile", "var": "VaR", "cvar": "CVaR"}
_CHANGED_KEY = re.compile(r"[\w.]+(?= [×=] )")  # the key in "fiber.alpha = 0.3" or "prices.qkd_link × 2"


def sections(result: Result) -> Iterator[PageSection]:
    yield _each_scenario(result)
    yield _tail_risk(result)
    yield _chance(result)


def _each_scenario(result: Result) -> PageSection:
    """Return the section that lists the scenarios, and draws the likeliest in their given order."""
    scenarios = result.tables["scenario_set"]
    likeliest = scenarios["probability"].nlargest(_MOST_DRAWN).index
    drawn = scenarios.loc[likeliest.sort_values()]
    caption = "LCoSec and availability in each scenario. Lines are 95% intervals."
    if len(drawn) < len(scenarios):
        caption += f" The {len(drawn)} likeliest of {len(scenarios)} are drawn."
    figure = _by_scenario(drawn, result.tables["scenarios"], settings.critical_targets(result.config))
    return PageSection(
        "Each scenario",
        "Every scenario replays the same random failures, so the differences between them are not chance.",
        [Plot("scenarios", caption, figure)],
        [PageTable("The scenarios", _described(scenarios), "scenario_set")],
    )


def _described(scenarios: pd.DataFrame) -> pd.DataFrame:
    """Return each scenario by its label, with the keys that it changes named by their meaning."""
    changes = [_CHANGED_KEY.sub(_named_key, text) for text in scenarios["changes"]]
    return scenarios[["label", "probability"]].rename(columns={"label": "scenario"}).assign(changes=changes)


def _named_key(key: re.Match[str]) -> str:
    return phrases.keyed(key.group()).removeprefix("the ")


def _by_scenario(scenarios: pd.DataFrame, values: pd.DataFrame, slas: list[float]) -> Figure:
    """Draw a row for each scenario, with LCoSec on the left and availability on the right."""
    height = charts.rows_height(len(scenarios), 0.38)
    figure, (cost_axes, availability_axes) = style.figure(1, 2, height=height, sharey=True)
    targets = sla_lines(availability_axes.xaxis, slas)
    _draw_metric(cost_axes, scenarios, values, "lcosec", slas=[], most_ticks=7)
    _draw_metric(availability_axes, scenarios, values, "min_availability", slas=slas, most_ticks=5)
    style.architecture_legend(figure, extra=targets)
    return figure


def _draw_metric(
    axes: Axes,
    scenarios: pd.DataFrame,
    values: pd.DataFrame,
    metric: str,
    *,
    slas: list[float],
    most_ticks: int,
) -> None:
    """Draw one metric of each architecture in each scenario's row."""
    row_of = {name: row for row, name in enumerate(scenarios["scenario"])}
    shown = values[(values["metric"] == metric) & values["scenario"].isin(row_of)]
    for architecture, points in shown.groupby("architecture"):
        heights = points["scenario"].map(row_of) + _OFFSETS[architecture]
        charts.interval_points(axes, heights, points, architecture)
    for row in range(0, len(scenarios), 2):
        axes.axhspan(row - 0.5, row + 0.5, color=style.FAINT, alpha=0.35, linewidth=0, zorder=0)
    scales.metric_axis(axes.xaxis, metric, shown["value"], slas, most=most_ticks)
    titles = [
        f"{labels.literal(scenario.label)}\nprobability {percent(scenario.probability)}"
        for scenario in scenarios.itertuples()
    ]
    charts.name_rows(axes, titles)


def _tail_risk(result: Result) -> PageSection:
    """Return the section on each figure's mean and tail over the scenarios, led by LCoSec."""
    level = result.facts["level"]
    values = result.tables["scenarios"]
    summary = result.tables["summary"]
    is_cost = summary["metric"] == "lcosec"
    figure = _distributions(values[values["metric"] == "lcosec"], summary[is_cost], level)
    caption = "The chance that LCoSec is at most a given value, over the scenarios. All share one scale."

    listed = summary.assign(statistic=summary["statistic"].map(_statistic)).drop(columns="unit")
    return PageSection(
        "Expected cost and tail risk",
        f"VaR is the figure that is not exceeded with a chance of {100 * level:g}%. CVaR is the mean of the "
        f"worst {100 * (1 - level):.6g}%. For secure output and net benefit, the worst are the lowest.",
        [Plot("cost_distribution", caption, figure)],
        [
            PageTable(labels.metric("lcosec"), listed[is_cost].drop(columns="metric"), "summary", rows=60),
            PageTable("Other figures", listed[~is_cost], "summary", rows=100, folded=True),
        ],
    )


def _statistic(name: str) -> str:
    """Word a statistic of `summary.csv`, such as `cvar_0.95` as "95% CVaR"."""
    kind, _, level = name.partition("_")
    if not level:
        return _STATISTICS[kind]
    return f"{100 * float(level):.10g}% {_STATISTICS[kind]}"


def _distributions(costs: pd.DataFrame, summary: pd.DataFrame, level: float) -> Figure:
    """Draw each architecture's cumulative distribution of LCoSec, with its mean, VaR and CVaR."""
    figure, panels = style.figure(1, len(NAMES), height=2.5, sharex=True, sharey=True)
    possible = costs[costs["probability"] > 0]
    line_styles = {"mean": "-", f"var_{level:.12g}": "--", f"cvar_{level:.12g}": ":"}
    for axes, (architecture, name) in zip(panels, NAMES.items(), strict=True):
        axes.set_title(name)
        outcomes = possible[possible["architecture"] == architecture]
        if outcomes.empty:  # LCoSec is undefined without secure output
            axes.text(0.5, 0.5, "Serves nothing", transform=axes.transAxes, ha="center", color=style.MUTED)
            continue
        _draw_steps(axes, outcomes, architecture)
        marked = summary[(summary["architecture"] == architecture) & summary["statistic"].isin(line_styles)]
        for row in marked.itertuples():
            line_style = line_styles[row.statistic]
            axes.axvline(row.value, color=style.INK, linestyle=line_style, linewidth=0.8, zorder=1)

    for axes in panels:
        scales.metric_axis(axes.xaxis, "lcosec", possible["value"], most=5)
    panels[0].set(ylabel="Cumulative probability", ylim=(0, 1.04))
    legend = [
        Line2D([], [], color=style.INK, ls=line_style, linewidth=0.8, label=_statistic(statistic))
        for statistic, line_style in line_styles.items()
    ]
    style.architecture_legend(figure, (), legend)
    return figure


def _draw_steps(axes: Axes, outcomes: pd.DataFrame, architecture: str) -> None:
    """Draw the chance of each value or less, as steps that rise from 0 at the lowest value."""
    outcomes = outcomes.sort_values("value")
    values = outcomes["value"].to_numpy()
    chances = outcomes["probability"].cumsum().to_numpy()
    colour = style.COLOURS[architecture]
    axes.step(np.insert(values, 0, values[0]), np.insert(chances, 0, 0), where="post", color=colour)
    axes.plot(values, chances, style.MARKERS[architecture], color=colour)


def _chance(result: Result) -> PageSection:
    """Return the section on how likely the SLAs are to be met, with the scenarios in which they are not."""
    chance = result.tables["chance"]
    is_overall = chance["class"] == "all"
    overall = chance[is_overall].drop(columns="class")
    headers = {"probability_low": "At least", "probability_high": "At most"}

    sla = result.tables["scenario_sla"]
    label_of = result.tables["scenario_set"].set_index("scenario")["label"]
    not_met = sla[sla["verdict"] != "met"].drop(columns=["probability", "critical"])
    not_met["scenario"] = not_met["scenario"].map(label_of)
    return PageSection(
        "The chance of meeting the SLAs",
        "“At least” counts the scenarios whose intervals show the SLAs to be met. “At most” adds those that "
        "the seeds leave undecided.",
        tables=[
            PageTable("Every SLA at once", overall, "chance", headers=headers),
            PageTable("By class", chance[~is_overall], "chance", rows=60, headers=headers, folded=True),
            *PageTable("SLAs missed or undecided", not_met, "scenario_sla", rows=60, folded=True).if_any(),
        ],
    )
