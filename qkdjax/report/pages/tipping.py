"""The page of a tipping point: the crossing, the boundary, what moves it, and how it was checked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import phrases
from qkdjax.estimation.levers import at_kink
from qkdjax.report import cells, charts, labels, scales, style
from qkdjax.report.cells import Cell
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.studies.tipping.findings import is_close, written_root

_MOST_BARS = 12


def sections(result: Result) -> Iterator[PageSection]:
    tables, facts = result.tables, result.facts
    answer, points = tables["tipping"].iloc[0], tables["evaluations"]
    unit = facts["parameter"]["unit"]
    if "boundary" in tables:
        boundary = tables["boundary"].drop(columns=["along", "parameter"])
        headers = {"along_value": _label(facts["along"]), "value": labels.parameter(answer["parameter"])}
        where = f"Where {_subject(answer)} equals {answer['target']:.12g}."
        caption = f"{where} Lines through the points are 95% intervals."
        yield PageSection(
            "The boundary",
            f"How the tipping point moves with {phrases.keyed(facts['along']['key'])}.",
            [Plot("boundary", caption, _boundary(boundary, answer, facts))],
            [PageTable("Points on the boundary", _roots(boundary, unit), "boundary", headers=headers)],
        )
    main = tables["tipping"][["parameter", "value", "ci_low", "ci_high", "status"]]
    answers = [PageTable("The answer", _roots(main, unit), "tipping")]
    if "brackets" in tables:
        answers.append(PageTable("What was found instead of one point", tables["brackets"], "brackets"))
    if "root_sla" in tables:
        slas = tables["root_sla"].drop(columns="critical")
        answers.append(PageTable("The SLAs at the tipping point", slas, "root_sla", 60, folded=True))
    searched = points[points["stage"] == "search"]
    figure = _crossing(searched, answer, facts, tables.get("brackets"))
    caption = "at each point of the search, with 95% intervals. Straight lines join the points."
    yield PageSection(
        "The crossing" if answer["status"] == "found" else "The search",
        "Every point replays the same random failures, so the curve through them is not blurred by chance.",
        [Plot("tipping", f"{_subject(answer)} {caption}", figure)],
        answers,
    )
    if "root_sensitivity" in tables:
        moving = tables["root_sensitivity"][tables["root_sensitivity"]["derivative"] != 0]
        ranked = moving[(moving["elasticity"] != 0) & ~at_kink(moving)].head(_MOST_BARS)
        caption = "The parameters that move the tipping point most, with 95% intervals."
        yield PageSection(
            "What moves the tipping point",
            "The elasticity is the percentage by which the tipping point moves when another parameter rises "
            "by 1%, and the derivative how far it moves for one unit more. Both hold for small changes.",
            [Plot("root_sensitivity", caption, _movers(ranked, answer))] if len(ranked) else [],
            [PageTable("The parameters that move it", moving, "root_sensitivity", rows=_MOST_BARS)],
        )
    metric = None if answer["versus"] in NAMES else answer["metric"]
    columns = {"parameter_value": _label(facts["parameter"]), "value": _subject(answer)}
    if facts["along"]:
        columns["along_value"] = _label(facts["along"])
    checks = [
        PageTable("Work done", tables["effort"], "effort"),
        PageTable("Every evaluation", points, "evaluations", 80, columns, folded=True, metric=metric),
    ]
    if "confirmation" in tables:
        fresh = tables["confirmation"].filter(["seed", "value", "ci_low", "ci_high", "verdict"])
        if fresh["verdict"].iloc[0] == "differs" and is_close(answer["value"], fresh.iloc[0]):
            fresh["verdict"] = (
                f"within {wording.percent(abs(fresh['value'].iloc[0] / answer['value'] - 1), 1)}"
            )
        checks.insert(0, PageTable("The tipping point on fresh seeds", _roots(fresh, unit), "confirmation"))
    text = "An evaluation is one parameter point. Points that differ only in money share a simulation."
    yield PageSection("Checks and effort", text, tables=checks)


def _roots(table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Each tipping point and its interval, as the findings write them."""
    if "value" not in table:
        return table
    values, intervals = [], []
    for value, low, high in table[["value", "ci_low", "ci_high"]].to_numpy(float, na_value=np.nan):
        written = written_root(value, low, high, unit)
        values.append(Cell(wording.MISSING if np.isnan(value) else written.value, "number"))
        intervals.append(cells.interval(written, low, high))
    return table.assign(value=values, ci_low=intervals).drop(columns="ci_high")


def _label(key: dict[str, Any]) -> str:
    return labels.parameter(key["key"], key["unit"])


def _subject(answer: pd.Series) -> str:
    return phrases.subject(answer["architecture"], answer["metric"], answer["class"], answer["versus"])


def _span(axis: Any, key: dict[str, Any]) -> None:
    """Show a key's whole range, with room for markers at its ends."""
    ends = np.log(key["bounds"]) if key["log"] else np.array(key["bounds"])
    ends = ends + 0.03 * np.ptp(ends) * np.array([-1, 1])
    getattr(axis.axes, f"set_{axis.axis_name}lim")(*(np.exp(ends) if key["log"] else ends))
    scales.plain(axis, "log" if key["log"] else "linear")
    axis.set_label_text(_label(key))


def _crossing(
    points: pd.DataFrame, answer: pd.Series, facts: dict[str, Any], brackets: pd.DataFrame | None
) -> Figure:
    figure, axes = style.figure(width=5.2, height=3.2)
    if points.empty:
        charts.note(axes, "The metric is undefined at every point")
        return figure
    points = points.sort_values("parameter_value")
    key, architecture, target = facts["parameter"], answer["architecture"], answer["target"]
    slas = [] if answer["versus"] in NAMES else facts.get("sla_levels", [])
    colour, marker, at = style.COLOURS[architecture], style.MARKERS[architecture], points["parameter_value"]
    axes.plot(at, points["value"], marker=marker, color=colour, linewidth=0.9, label=NAMES[architecture])
    axes.vlines(at, points["ci_low"], points["ci_high"], colour)
    label = "Target: the SLA" if target in slas else "Target"
    axes.axhline(target, color=style.INK, linestyle="--", linewidth=0.8, label=label)
    sla_lines(axes.yaxis, [level for level in slas if level != target], style.MUTED)
    if answer["status"] == "found":
        axes.axvspan(answer["ci_low"], answer["ci_high"], color=style.ALERT, alpha=0.18, linewidth=0)
        root = written_root(answer["value"], answer["ci_low"], answer["ci_high"], key["unit"]).value
        axes.axvline(answer["value"], color=style.ALERT, linewidth=1, label=f"Tips at {root}")
    for i, row in enumerate([] if brackets is None else brackets.itertuples()):
        name = row.status.replace("_", " ").capitalize()
        axes.axvspan(row.low, row.high, color=style.ALERT, alpha=0.25, label=None if i else name)
    if key["bounds"][0] <= key["own"] <= key["bounds"][1]:
        axes.axvline(key["own"], color=style.MUTED, linestyle=":", linewidth=1, label="This study")
    _span(axes.xaxis, key)
    if answer["versus"] in NAMES:
        scales.plain(axes.yaxis)
        label = labels.metric(answer["metric"], answer["class"])
        axes.set_ylabel(f"{label}\nless that of {NAMES[answer['versus']]}")
    else:
        scales.metric_axis(
            axes.yaxis, answer["metric"], points["value"], target, slas, of_class=answer["class"]
        )
    axes.grid(axis="y")
    entries = len(axes.get_legend_handles_labels()[1])
    figure.legend(
        loc="outside upper center", ncols=entries if entries <= 3 else (entries + 1) // 2, columnspacing=1.2
    )
    return figure


def _boundary(table: pd.DataFrame, answer: pd.Series, facts: dict[str, Any]) -> Figure:
    figure, axes = style.figure(width=5.2, height=3.5)
    key, along, architecture = facts["parameter"], facts["along"], answer["architecture"]
    colour, (low, high), at = style.COLOURS[architecture], key["bounds"], table["along_value"]
    side, value = table["favourable"].to_numpy(), table["value"].to_numpy(float)
    edge = np.where(side == "nowhere", high if "higher" in side else low, value)
    bottom = np.where(np.isin(side, ["lower", "everywhere"]), low, edge)
    top = np.where(np.isin(side, ["higher", "everywhere"]), high, edge)
    axes.fill_between(at, bottom, top, color=colour, alpha=0.16, linewidth=0, label="Target met")
    label = f"Boundary, {NAMES[architecture]}"
    axes.plot(at, value, marker=style.MARKERS[architecture], color=colour, label=label)
    rooted = table[table["status"] == "found"]
    axes.vlines(rooted["along_value"], rooted["ci_low"], rooted["ci_high"], colour)
    if len(rest := at[table["status"] != "found"]):
        axes.plot(rest, np.full(len(rest), low), "x", color=style.ALERT, label="No single point")
    if low <= key["own"] <= high and along["bounds"][0] <= along["own"] <= along["bounds"][1]:
        axes.plot(along["own"], key["own"], "*", color=style.INK, markersize=8, label="This study")
    _span(axes.xaxis, along)
    _span(axes.yaxis, key | {"bounds": _around(rooted, key)} if len(rooted) == len(table) else key)
    figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
    return figure


def _around(rooted: pd.DataFrame, key: dict[str, Any]) -> list[float]:
    """The part of the range that holds the boundary and the study, with a margin to show the zones."""
    low, high = key["bounds"]
    shown = np.clip([rooted["ci_low"].min(), rooted["ci_high"].max(), key["own"]], low, high)
    room = 0.25 * np.ptp(shown)
    return [max(shown.min() - room, low), min(shown.max() + room, high)] if room else [low, high]


def _movers(ranked: pd.DataFrame, answer: pd.Series) -> Figure:
    figure, axes = style.figure(width=5.2, height=charts.rows_height(len(ranked)))
    ends = ranked[["ci_low", "ci_high"]].mul(ranked["elasticity"] / ranked["derivative"], axis=0).to_numpy()
    titles = [labels.parameter(key) for key in ranked["parameter"]]
    colour = style.COLOURS[answer["architecture"]]
    charts.interval_bars(
        axes, titles, ranked["elasticity"], ends.min(axis=1), ends.max(axis=1), colour=colour
    )
    axes.set_xlabel("Change in the tipping point for a 1% rise (%)")
    return figure
