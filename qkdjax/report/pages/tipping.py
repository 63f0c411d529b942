"""The page of a tipping point: the crossing, the boundary, what moves it, and how it was checked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.cells import Cell
from qkdjax.report.section import Plot, Section, Table

_MOST_BARS = 12


def sections(result: Result) -> Iterator[Section]:
    tables, facts = result.tables, result.facts
    answer, points = tables["tipping"].iloc[0], tables["evaluations"]
    if "boundary" in tables:
        yield Section(
            "The boundary",
            "Each point is a root. It was predicted from the tangent at its neighbour and then corrected.",
            [
                Plot(
                    "boundary",
                    f"Where {_subject(answer)} equals {answer['target']:.12g}. Lines through the points "
                    "are 95% intervals.",
                    _boundary(tables["boundary"], answer, facts),
                )
            ],
            [
                Table(
                    "Points on the boundary",
                    tables["boundary"].drop(columns=["along", "parameter"]),
                    "boundary",
                    headers={"along_value": _label(facts["along"]), "value": _label(facts["parameter"])},
                )
            ],
        )
    main = tables["tipping"][["parameter", "value", "ci_low", "ci_high", "unit", "status", "evaluations"]]
    yield Section(
        "The crossing" if answer["status"] == "found" else "The search",
        "Every point replays the same random scripts, so the curve through them is not blurred by chance.",
        [
            Plot(
                "tipping",
                f"{_subject(answer)} at each point of the search, with 95% intervals. Straight "
                "lines join the points.",
                _crossing(
                    points[points["stage"] == "search"], answer, facts["parameter"], tables.get("brackets")
                ),
            )
        ],
        [
            Table("The answer", _precise(main), "tipping"),
            *(
                [Table("What was found instead of one root", tables["brackets"], "brackets")]
                if "brackets" in tables
                else []
            ),
        ],
    )
    if "root_sensitivity" in tables:
        moving = tables["root_sensitivity"][tables["root_sensitivity"]["derivative"] != 0]
        ranked = moving[moving["elasticity"] != 0].head(_MOST_BARS)
        caption = "The parameters that move the tipping point most, with 95% intervals."
        yield Section(
            "What moves the tipping point",
            f"The derivative is the change in {answer['parameter']} that keeps the metric on its target when "
            "another parameter rises by one of its units. It holds for small changes.",
            [Plot("root_sensitivity", caption, _movers(ranked, answer))] if len(ranked) else [],
            [Table("Derivatives of the root", moving, "root_sensitivity", rows=_MOST_BARS)],
        )
    checks = [
        Table("Work done", tables["effort"], "effort"),
        Table("Every evaluation", points, "evaluations", 80, folded=True),
    ]
    if "confirmation" in tables:
        fresh = tables["confirmation"].filter(["seed", "value", "ci_low", "ci_high", "verdict"])
        checks.insert(0, Table("The root on fresh seeds", _precise(fresh), "confirmation"))
    yield Section(
        "Checks and effort",
        "An evaluation is one parameter point. Points that differ only in money share a simulation.",
        tables=checks,
    )


def _precise(table: pd.DataFrame) -> pd.DataFrame:
    """At the usual three digits, a root can appear to lie outside its own interval."""
    if "value" not in table:
        return table
    return table.assign(
        value=pd.Series([Cell(wording.number(each, 5), "number") for each in table["value"]], table.index)
    )


def _label(key: dict[str, Any]) -> str:
    return labels.parameter(key["key"], key["unit"])


def _subject(answer: pd.Series) -> str:
    less = f" less {NAMES[answer['versus']]}'s" if answer["versus"] in NAMES else ""
    of_class = f" of {answer['class']}" * (answer["class"] != "all")
    return f"{NAMES[answer['architecture']]}'s {answer['metric']}{of_class}{less}"


def _span(axis: Any, key: dict[str, Any]) -> None:
    """Show a key's whole range, with room for markers at its ends."""
    ends = np.log(key["bounds"]) if key["log"] else np.array(key["bounds"])
    ends = ends + 0.03 * np.ptp(ends) * np.array([-1, 1])
    getattr(axis.axes, f"set_{axis.axis_name}lim")(*(np.exp(ends) if key["log"] else ends))
    scales.plain(axis, "log" if key["log"] else "linear")
    axis.set_label_text(_label(key))


def _crossing(
    points: pd.DataFrame, answer: pd.Series, key: dict[str, Any], brackets: pd.DataFrame | None
) -> Figure:
    figure, axes = style.figure(width=5.2, height=3.2)
    if points.empty:
        charts.note(axes, "The metric is undefined at every point")
        return figure
    points, architecture, target = (
        points.sort_values("parameter_value"),
        answer["architecture"],
        answer["target"],
    )
    colour, at = style.COLOURS[architecture], points["parameter_value"]
    axes.plot(
        at,
        points["value"],
        marker=style.MARKERS[architecture],
        color=colour,
        linewidth=0.9,
        label=NAMES[architecture],
    )
    axes.vlines(at, points["ci_low"], points["ci_high"], colour)
    axes.axhline(target, color=style.INK, linestyle="--", linewidth=0.8, label="Target")
    if answer["status"] == "found":
        axes.axvspan(answer["ci_low"], answer["ci_high"], color=style.ALERT, alpha=0.18, linewidth=0)
        axes.axvline(
            answer["value"],
            color=style.ALERT,
            linewidth=1,
            label=f"Root: {wording.number(answer['value'], 4)}",
        )
    for i, row in enumerate([] if brackets is None else brackets.itertuples()):
        name = row.status.replace("_", " ").capitalize()
        axes.axvspan(row.low, row.high, color=style.ALERT, alpha=0.25, label=None if i else name)
    if key["bounds"][0] <= key["own"] <= key["bounds"][1]:
        axes.axvline(key["own"], color=style.MUTED, linestyle=":", linewidth=1, label="This study")
    _span(axes.xaxis, key)
    if answer["versus"] in NAMES:
        scales.plain(axes.yaxis)
        axes.set_ylabel(
            f"{labels.metric(answer['metric'], answer['class'])}\nless that of {NAMES[answer['versus']]}"
        )
    else:
        scales.metric_axis(axes.yaxis, answer["metric"], points["value"], target, of_class=answer["class"])
    axes.grid(axis="y")
    figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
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
    axes.plot(
        at, value, marker=style.MARKERS[architecture], color=colour, label=f"Boundary, {NAMES[architecture]}"
    )
    found = table[table["status"] == "found"]
    axes.vlines(found["along_value"], found["ci_low"], found["ci_high"], colour)
    if len(rest := at[table["status"] != "found"]):
        axes.plot(rest, np.full(len(rest), low), "x", color=style.ALERT, label="No single root")
    if low <= key["own"] <= high and along["bounds"][0] <= along["own"] <= along["bounds"][1]:
        axes.plot(along["own"], key["own"], "*", color=style.INK, markersize=8, label="This study")
    _span(axes.xaxis, along)
    _span(axes.yaxis, key | {"bounds": _around(found, key)} if len(found) == len(table) else key)
    figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
    return figure


def _around(found: pd.DataFrame, key: dict[str, Any]) -> list[float]:
    """The part of the range that holds the boundary and the study, with a margin to show the zones."""
    low, high = key["bounds"]
    shown = np.clip([found["ci_low"].min(), found["ci_high"].max(), key["own"]], low, high)
    room = 0.25 * np.ptp(shown)
    return [max(shown.min() - room, low), min(shown.max() + room, high)] if room else [low, high]


def _movers(ranked: pd.DataFrame, answer: pd.Series) -> Figure:
    figure, axes = style.figure(width=5.2, height=charts.rows_height(len(ranked)))
    ends = (
        ranked[["ci_low", "ci_high"]].to_numpy()
        * (ranked["elasticity"] / ranked["derivative"]).to_numpy()[:, None]
    )
    names = [labels.parameter(key) for key in ranked["parameter"]]
    colour = style.COLOURS[answer["architecture"]]
    charts.interval_bars(axes, names, ranked["elasticity"], ends.min(axis=1), ends.max(axis=1), colour=colour)
    axes.set_xlabel("Change in the tipping point for a 1% rise (%)")
    return figure
