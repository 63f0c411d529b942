"""The page of `tipping`: the crossing, the boundary, what moves the tipping point, and how it was checked.

`answer` is always the one row of `tipping.csv`. A `key` describes the searched key, `facts["parameter"]`,
or the key that a boundary runs along, `facts["along"]`: it holds the dotted `key`, its `unit`, the
`bounds` of the search, whether that is on a `log` scale, and the study's `own` value.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import phrases
from qkdjax.estimation.levers import at_kink
from qkdjax.report import cells, charts, labels, scales, style
from qkdjax.report.cells import ESTIMATE_COLUMNS
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.studies.tipping.findings import is_close, written_root

_MOST_MOVERS = 12  # parameters that move the tipping point
_MARKER_ROOM = 0.03  # of a key's range, beyond each end
_ZONE_ROOM = 0.25  # of the range that a boundary covers, on each side of it


def sections(result: Result) -> Iterator[PageSection]:
    answer = result.tables["tipping"].iloc[0]
    if "boundary" in result.tables:
        yield _boundary(result, answer)
    yield _crossing(result, answer)
    if "root_sensitivity" in result.tables:
        yield _movers(result.tables["root_sensitivity"], answer)
    yield _checks(result, answer)


def _subject(answer: pd.Series) -> str:
    """Name the figure whose crossing of the target was searched for."""
    return phrases.subject(answer["architecture"], answer["metric"], answer["class"], answer["versus"])


def _is_difference(answer: pd.Series) -> bool:
    """Tell whether that figure is one architecture's metric less another's."""
    return answer["versus"] in NAMES


def _label(key: dict[str, Any]) -> str:
    return labels.parameter(key["key"], key["unit"])


def _holds_own_value(key: dict[str, Any]) -> bool:
    """Tell whether the study's own value lies within the searched range."""
    low, high = key["bounds"]
    return low <= key["own"] <= high


def _written_roots(table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Return the table with each tipping point and its interval as the findings write them."""
    if "value" not in table:
        return table
    values = []
    intervals = []
    for value, low, high in table[ESTIMATE_COLUMNS].to_numpy(float, na_value=np.nan):
        written = written_root(value, low, high, unit)
        values.append(cells.number(wording.MISSING if np.isnan(value) else written.value))
        intervals.append(cells.interval(written, low, high))
    return table.assign(value=values, ci_low=intervals).drop(columns="ci_high")


def _span(axis: Any, key: dict[str, Any]) -> None:
    """Make a Matplotlib axis show a key's whole range, with room for markers at its ends."""
    bounds = np.array(key["bounds"])
    ends = np.exp(_widened(np.log(bounds))) if key["log"] else _widened(bounds)
    if axis.axis_name == "x":
        axis.axes.set_xlim(*ends)
    else:
        axis.axes.set_ylim(*ends)
    scales.plain(axis, "log" if key["log"] else "linear")
    axis.set_label_text(_label(key))


def _widened(ends: np.ndarray) -> np.ndarray:
    room = _MARKER_ROOM * np.ptp(ends)
    return ends + np.array([-room, room])


def _boundary(result: Result, answer: pd.Series) -> PageSection:
    """Return the section on how the tipping point moves along a second key."""
    key = result.facts["parameter"]
    along = result.facts["along"]
    points = result.tables["boundary"].drop(columns=["along", "parameter"])
    caption = (
        f"Where {_subject(answer)} equals {answer['target']:.12g}. "
        "Lines through the points are 95% intervals."
    )
    headers = {"along_value": _label(along), "value": labels.parameter(answer["parameter"])}
    listed = _written_roots(points, key["unit"])
    return PageSection(
        "The boundary",
        f"How the tipping point moves with {phrases.keyed(along['key'])}.",
        [Plot("boundary", caption, _boundary_figure(points, answer["architecture"], key, along))],
        [PageTable("Points on the boundary", listed, "boundary", headers=headers)],
    )


def _boundary_figure(
    points: pd.DataFrame, architecture: str, key: dict[str, Any], along: dict[str, Any]
) -> Figure:
    """Draw the tipping point in `key` against the key `along`, and shade where the target is met."""
    figure, axes = style.figure(width=5.2, height=3.5)
    colour = style.COLOURS[architecture]
    positions = points["along_value"]
    bottom, top = _zone_that_meets_target(points, key)
    axes.fill_between(positions, bottom, top, color=colour, alpha=0.16, linewidth=0, label="Target met")
    roots = points["value"].to_numpy(float)
    label = f"Boundary, {NAMES[architecture]}"
    axes.plot(positions, roots, marker=style.MARKERS[architecture], color=colour, label=label)

    is_found = points["status"] == "found"
    found = points[is_found]
    axes.vlines(found["along_value"], found["ci_low"], found["ci_high"], colour)
    if not is_found.all():
        without_root = positions[~is_found]
        lower_bound = np.full(len(without_root), key["bounds"][0])
        axes.plot(without_root, lower_bound, "x", color=style.ALERT, label="No single point")
    if _holds_own_value(key) and _holds_own_value(along):
        axes.plot(along["own"], key["own"], "*", color=style.INK, markersize=8, label="This study")

    _span(axes.xaxis, along)
    if is_found.all():
        _span(axes.yaxis, key | {"bounds": _range_around(found, key)})
    else:
        _span(axes.yaxis, key)
    figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
    return figure


def _zone_that_meets_target(points: pd.DataFrame, key: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest value of `key` that meet the target at each boundary point."""
    low, high = key["bounds"]
    side = points["favourable"].to_numpy()
    # Where no value meets the target, the zone shrinks to nothing at the bound that it lies against.
    vanishing_edge = high if "higher" in side else low
    edge = np.where(side == "nowhere", vanishing_edge, points["value"].to_numpy(float))
    bottom = np.where(np.isin(side, ["lower", "everywhere"]), low, edge)
    top = np.where(np.isin(side, ["higher", "everywhere"]), high, edge)
    return bottom, top


def _range_around(found: pd.DataFrame, key: dict[str, Any]) -> list[float]:
    """Return the part of the key's range that holds the boundary and the study, and shows both zones."""
    low, high = key["bounds"]
    shown = np.clip([found["ci_low"].min(), found["ci_high"].max(), key["own"]], low, high)
    room = _ZONE_ROOM * np.ptp(shown)
    if not room:
        return [low, high]
    return [max(shown.min() - room, low), min(shown.max() + room, high)]


def _crossing(result: Result, answer: pd.Series) -> PageSection:
    """Return the section on the search itself, and on the tipping point or whatever was found instead."""
    main = result.tables["tipping"][["parameter", *ESTIMATE_COLUMNS, "status"]]
    tables = [PageTable("The answer", _written_roots(main, result.facts["parameter"]["unit"]), "tipping")]
    if "brackets" in result.tables:
        tables.append(PageTable("What was found instead of one point", result.tables["brackets"], "brackets"))
    if "root_sla" in result.tables:
        slas = result.tables["root_sla"].drop(columns="critical")
        tables.append(PageTable("The SLAs at the tipping point", slas, "root_sla", rows=60, folded=True))
    caption = (
        f"{_subject(answer)} at each point of the search, with 95% intervals. Straight lines join the points."
    )
    return PageSection(
        "The crossing" if answer["status"] == "found" else "The search",
        "Every point replays the same random failures, so the curve through them is not blurred by chance.",
        [Plot("tipping", caption, _crossing_figure(result, answer))],
        tables,
    )


def _crossing_figure(result: Result, answer: pd.Series) -> Figure:
    """Draw the figure at each point of the search, with the target and the place where they cross."""
    figure, axes = style.figure(width=5.2, height=3.2)
    evaluations = result.tables["evaluations"]
    points = evaluations[evaluations["stage"] == "search"].sort_values("parameter_value")
    if points.empty:
        charts.note(axes, "The metric is undefined at every point")
        return figure

    architecture = answer["architecture"]
    colour = style.COLOURS[architecture]
    marker = style.MARKERS[architecture]
    tried = points["parameter_value"]
    axes.plot(tried, points["value"], marker=marker, color=colour, linewidth=0.9, label=NAMES[architecture])
    axes.vlines(tried, points["ci_low"], points["ci_high"], colour)

    target = answer["target"]
    slas = [] if _is_difference(answer) else result.facts.get("sla_levels", [])
    label = "Target: the SLA" if target in slas else "Target"
    axes.axhline(target, color=style.INK, linestyle="--", linewidth=0.8, label=label)
    sla_lines(axes.yaxis, [level for level in slas if level != target], style.MUTED)
    _mark_places(axes, result, answer)

    _span(axes.xaxis, result.facts["parameter"])
    if _is_difference(answer):
        scales.plain(axes.yaxis)
        label = labels.metric(answer["metric"], answer["class"])
        axes.set_ylabel(f"{label}\nless that of {NAMES[answer['versus']]}")
    else:
        scales.metric_axis(
            axes.yaxis, answer["metric"], points["value"], target, slas, of_class=answer["class"]
        )
    axes.grid(axis="y")

    # More than three entries take two lines.
    _, entries = axes.get_legend_handles_labels()
    columns = len(entries) if len(entries) <= 3 else (len(entries) + 1) // 2
    figure.legend(loc="outside upper center", ncols=columns, columnspacing=1.2)
    return figure


def _mark_places(axes: Axes, result: Result, answer: pd.Series) -> None:
    """Mark on the searched key the tipping point, any ranges found instead, and the study's own value."""
    key = result.facts["parameter"]
    if answer["status"] == "found":
        axes.axvspan(answer["ci_low"], answer["ci_high"], color=style.ALERT, alpha=0.18, linewidth=0)
        root = written_root(answer["value"], answer["ci_low"], answer["ci_high"], key["unit"]).value
        axes.axvline(answer["value"], color=style.ALERT, linewidth=1, label=f"Tips at {root}")
    if "brackets" in result.tables:
        for index, bracket in enumerate(result.tables["brackets"].itertuples()):
            name = bracket.status.replace("_", " ").capitalize()
            label = name if index == 0 else None  # one entry in the legend stands for all
            axes.axvspan(bracket.low, bracket.high, color=style.ALERT, alpha=0.25, label=label)
    if _holds_own_value(key):
        axes.axvline(key["own"], color=style.MUTED, linestyle=":", linewidth=1, label="This study")


def _movers(sensitivities: pd.DataFrame, answer: pd.Series) -> PageSection:
    """Return the section on the other parameters that move the tipping point."""
    moving = sensitivities[sensitivities["derivative"] != 0]
    drawn = moving[(moving["elasticity"] != 0) & ~at_kink(moving)].head(_MOST_MOVERS)
    plots = []
    if len(drawn):
        caption = "The parameters that move the tipping point most, with 95% intervals."
        plots.append(Plot("root_sensitivity", caption, _mover_bars(drawn, answer["architecture"])))
    return PageSection(
        "What moves the tipping point",
        "The elasticity is the percentage by which the tipping point moves when another parameter rises "
        "by 1%, and the derivative how far it moves for one unit more. Both hold for small changes.",
        plots,
        [PageTable("The parameters that move it", moving, "root_sensitivity", rows=_MOST_MOVERS)],
    )


def _mover_bars(movers: pd.DataFrame, architecture: str) -> Figure:
    """Draw the tipping point's elasticity in each parameter."""
    figure, axes = style.figure(width=5.2, height=charts.rows_height(len(movers)))
    # The table's interval is that of the derivative. A negative factor swaps its ends.
    factor = movers["elasticity"] / movers["derivative"]
    ends = movers[["ci_low", "ci_high"]].mul(factor, axis=0).to_numpy()
    titles = [labels.parameter(key) for key in movers["parameter"]]
    colour = style.COLOURS[architecture]
    charts.interval_bars(
        axes, titles, movers["elasticity"], ends.min(axis=1), ends.max(axis=1), colour=colour
    )
    axes.set_xlabel("Change in the tipping point for a 1% rise (%)")
    return figure


def _checks(result: Result, answer: pd.Series) -> PageSection:
    """Return the section on the confirmation with fresh seeds, and on the work that the search did."""
    tables = []
    if "confirmation" in result.tables:
        tables.append(_confirmation(result, answer))
    tables.append(PageTable("Work done", result.tables["effort"], "effort"))

    headers = {"parameter_value": _label(result.facts["parameter"]), "value": _subject(answer)}
    if result.facts["along"]:
        headers["along_value"] = _label(result.facts["along"])
    evaluations = PageTable(
        "Every evaluation",
        result.tables["evaluations"],
        "evaluations",
        rows=80,
        headers=headers,
        folded=True,
        # A difference of two availabilities must not be written like an availability.
        metric=None if _is_difference(answer) else answer["metric"],
    )
    text = "An evaluation is one parameter point. Points that differ only in money share a simulation."
    return PageSection("Checks and effort", text, tables=[*tables, evaluations])


def _confirmation(result: Result, answer: pd.Series) -> PageTable:
    """List the tipping point on fresh seeds. If it differs only slightly, the verdict says by how much."""
    fresh = result.tables["confirmation"].filter(["seed", *ESTIMATE_COLUMNS, "verdict"])
    found = fresh.iloc[0]
    if found["verdict"] == "differs" and is_close(answer["value"], found):
        gap = abs(found["value"] / answer["value"] - 1)
        fresh["verdict"] = f"within {wording.percent(gap, 1)}"
    listed = _written_roots(fresh, result.facts["parameter"]["unit"])
    return PageTable("The tipping point on fresh seeds", listed, "confirmation")
