"""The page of `grid`: curves for one varied key, a heatmap for two, and several heatmaps for more.

An *axis* here is a key of the grid, and a *panel* is one of Matplotlib's `Axes`. Curves show every
architecture, while a heatmap shows only the one that `grid.architecture` names.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation.levers import at_kink
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.cells import ESTIMATE_COLUMNS
from qkdjax.report.plots.curves import architecture_curves
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_MOST_SLICES = 12  # heatmaps in one figure
_MOST_GRADIENTS = 6  # parameters in one figure
_MOST_POINT_ROWS = 63
_MOST_UNFOLDED_ROWS = 24
_LONGEST_TITLE_LINE = 32  # characters over a panel
_ELASTICITY = "Elasticity (% for a 1% rise)"


class _Axis(NamedTuple):
    """A key of the grid, as `facts["axes"]` describes it."""

    key: str
    unit: str
    scale: str  # "linear" or "log"

    @property
    def label(self) -> str:
        return labels.parameter(self.key, self.unit)

    def at(self, value: float) -> str:
        """Say that the key has this value."""
        return f"{labels.parameter(self.key)} = {wording.short_quantity(value, self.unit)}"


class _Subject(NamedTuple):
    """What a figure shows: a metric of one class or of `all`, and the SLA levels to mark."""

    metric: str
    of_class: str
    levels: Sequence[float]


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the section on the grid's metric, and one on its gradients if the run has them."""
    axes = [_Axis(axis["key"], axis["unit"], axis["scale"]) for axis in result.facts["axes"]]
    varied = [axis for axis in axes if result.tables["grid"][axis.key].nunique() > 1]
    yield _values(result, axes, varied)
    if "grid_gradients" in result.tables:
        yield _gradients(result, varied)


def _select(result: Result, table_name: str, metric: str, of_class: str, varied: list[_Axis]) -> pd.DataFrame:
    """Return the rows of one metric and class, for the architectures that the page shows."""
    table = result.tables[table_name]
    rows = table[(table["metric"] == metric) & (table["class"].map(str) == of_class)]
    if metric == "fallback":  # PQC-only has no buffer to fall below b_min
        rows = rows[rows["architecture"] != "pqc"]
    if len(varied) > 1:
        rows = rows[rows["architecture"] == result.facts["options"]["architecture"]]
    return rows


def _values(result: Result, axes: list[_Axis], varied: list[_Axis]) -> PageSection:
    """Return the section that draws and lists the grid's metric, and draws a second one beside it."""
    metric = result.facts["options"]["metric"]
    of_class = result.facts["options"]["traffic_class"]
    rows = _select(result, "grid", metric, of_class, varied)
    # Service is drawn beside its cost, and anything else beside service.
    second = "lcosec" if labels.is_availability(metric) else "min_availability"
    second_rows = _select(result, "grid", second, "all", varied)
    plots = []
    if len(rows):  # a metric that is undefined at every point has no rows
        plots.append(_plot(result, "grid", rows, varied))
    if len(second_rows):
        plots.append(_plot(result, f"grid_{second}", second_rows, varied))

    text = ["All points share their seeds, so differences between them are surer than their intervals."]
    held = [axis.at(result.tables["grid"][axis.key].iloc[0]) for axis in axes if axis not in varied]
    if held:
        text.append(f"Held fixed: {'; '.join(held)}.")

    keys = [axis.key for axis in axes]
    listed = rows.sort_values(keys, kind="stable")[[*keys, "architecture", *ESTIMATE_COLUMNS]]
    table = PageTable(
        "The points",
        listed,
        "grid",
        rows=_MOST_POINT_ROWS,
        headers={axis.key: axis.label for axis in axes} | {"value": labels.metric(metric, of_class)},
        folded=len(listed) > _MOST_UNFOLDED_ROWS,
        metric=metric,
    )
    return PageSection(labels.metric(metric, of_class, unit=False), text, plots, [table])


def _plot(result: Result, name: str, rows: pd.DataFrame, varied: list[_Axis]) -> Plot:
    """Draw the rows of one metric and class in the way that suits the number of varied keys."""
    options = result.facts["options"]
    metric = rows["metric"].iloc[0]
    levels = result.facts.get("sla_levels", {}).get(metric, [])
    if labels.is_availability(metric) and options["contours"] is not None:
        levels = options["contours"]
    subject = _Subject(metric, rows["class"].iloc[0], levels)

    words = labels.metric(metric, subject.of_class, unit=False)
    if not varied:
        return Plot(name, f"{words}, with 95% intervals.", _point(rows, subject))
    if len(varied) == 1:
        return Plot(name, f"{words}, with 95% bands.", _curves(rows, varied[0], subject))
    figure, omission = _heatmaps(rows, varied, subject)
    caption = f"{words} of {NAMES[options['architecture']]}.{_level_remarks(rows['value'], subject)}"
    return Plot(name, caption + omission, figure)


def _level_remarks(values: pd.Series, subject: _Subject) -> str:
    """Say which SLA levels a heatmap has lines for, and on which side of each other level all points lie."""
    crossed = [level for level in subject.levels if values.min() < level < values.max()]
    remarks = ""
    if crossed:
        remarks = f" Lines mark SLA levels: {', '.join(map(wording.nines, crossed))}."
    is_availability = labels.is_availability(subject.metric)
    for level in subject.levels:
        if level in crossed:
            continue
        if values.min() >= level:
            side = "reaches" if is_availability else "is at least"
        else:
            side = "falls short of" if is_availability else "is at most"
        remarks += f" Every point's estimate {side} {wording.nines(level)}."
    return remarks


def _point(rows: pd.DataFrame, subject: _Subject) -> Figure:
    """Draw a grid of a single point, with a row for each architecture."""
    rows = rows.drop_duplicates("architecture")
    figure, panel = style.figure(height=charts.rows_height(len(rows)))
    for position, architecture in enumerate(rows["architecture"]):
        charts.interval_points(panel, [position], rows.iloc[[position]], architecture)
    charts.name_rows(panel, [NAMES[architecture] for architecture in rows["architecture"]])
    style.architecture_legend(figure, (), sla_lines(panel.xaxis, subject.levels))
    values = rows[ESTIMATE_COLUMNS]
    scales.metric_axis(panel.xaxis, subject.metric, values, subject.levels, of_class=subject.of_class)
    return figure


def _curves(rows: pd.DataFrame, axis: _Axis, subject: _Subject) -> Figure:
    """Draw a curve for each architecture along the one varied key."""
    figure, panel = style.figure(width=5.4)
    architecture_curves(panel, rows, axis.key, axis.scale)
    targets = sla_lines(panel.yaxis, subject.levels)
    values = rows[ESTIMATE_COLUMNS]
    scales.metric_axis(panel.yaxis, subject.metric, values, subject.levels, of_class=subject.of_class)
    panel.set_xlabel(axis.label)
    style.architecture_legend(figure, rows["architecture"].unique(), targets)
    return figure


def _heatmaps(rows: pd.DataFrame, varied: list[_Axis], subject: _Subject) -> tuple[Figure, str]:
    """Draw a heatmap over the first two keys for each slice of the grid, in which the other keys are fixed.

    Return the figure, and a remark for its caption if it leaves slices out.
    """
    x_axis, y_axis, *other_axes = varied
    slices: list[tuple[tuple[float, ...], pd.DataFrame]] = [((), rows)]
    if other_axes:
        slices = list(rows.groupby([axis.key for axis in other_axes]))
    evenly_spaced = np.linspace(0, len(slices) - 1, _MOST_SLICES).round().astype(int)
    chosen = [slices[index] for index in np.unique(evenly_spaced)]

    figure, panels = _panels(len(chosen))
    nines = labels.is_availability(subject.metric)
    for panel, (fixed, part) in zip(panels, chosen, strict=True):
        mesh = _heatmap(
            panel, part, rows, varied, "value", nines=nines, contours=subject.levels, all_values=rows["value"]
        )
        panel.set_title(_slice_title(other_axes, fixed), fontsize=7)
    # All panels share one range of colours, so any mesh serves the colour bar.
    label = labels.metric(subject.metric, subject.of_class)
    charts.colour_bar(mesh, panels, label, rows["value"], nines=nines)
    _label(figure, panels, x_axis.label, y_axis.label)
    if len(chosen) < len(slices):
        return figure, f" {len(chosen)} of the {len(slices):,} slices are shown."
    return figure, ""


def _slice_title(other_axes: list[_Axis], values: tuple[float, ...]) -> str:
    lines = []
    for axis, value in zip(other_axes, values, strict=True):
        line = axis.at(value)
        if len(line) > _LONGEST_TITLE_LINE:
            line = line.replace(" = ", " =\n")
        lines.append(line)
    return "\n".join(lines)


def _heatmap(
    panel: Axes, part: pd.DataFrame, whole: pd.DataFrame, varied: list[_Axis], column: str, **options: Any
) -> Any:
    """Draw one column of `part` over the first two varied keys, and return the mesh.

    An undefined point has no row, so the keys' values come from the `whole` grid. `options` go to
    `charts.heatmap`.
    """
    x_axis = varied[0]
    y_axis = varied[1]
    x = np.unique(whole[x_axis.key])
    y = np.unique(whole[y_axis.key])
    values = part.groupby([y_axis.key, x_axis.key])[column].first().unstack().reindex(index=y, columns=x)
    log = (x_axis.scale == "log", y_axis.scale == "log")
    return charts.heatmap(panel, x, y, values, log=log, label=None, **options)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels, up to three across. Four panels make a square."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    if count == 1:
        width = 5.0
        height = 3.5
    else:
        row_height = 2.4 if columns == 2 else 1.9
        width = style.PAGE
        height = 0.5 + rows * row_height
    figure, grid = style.figure(rows, columns, width=width, height=height, squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def _label(figure: Figure, panels: list[Axes], x: str, y: str) -> None:
    """Label the horizontal and the vertical direction, once for all panels."""
    if len(panels) == 1:
        panels[0].set(xlabel=x, ylabel=y)
    else:
        figure.supxlabel(x)
        figure.supylabel(y)


def _gradients(result: Result, varied: list[_Axis]) -> PageSection:
    """Return the section on the metric's gradients. They are drawn only if some key varies."""
    options = result.facts["options"]
    metric = options["metric"]
    rows = _select(result, "grid_gradients", metric, options["traffic_class"], varied)
    # The elasticity of an availability A is that of 1 − A.
    words = "unavailability" if labels.is_availability(metric) else labels.metric(metric, unit=False)
    text = f"An elasticity is the percentage by which {words} changes when a parameter rises by 1%."

    headers = {axis.key: axis.label for axis in varied}
    columns = [*headers, "architecture", "parameter", "gradient", "ci_low", "ci_high", "elasticity"]
    if at_kink(rows).any():
        columns.append("kink")
        text += " In a row marked as a kink, it holds neither for a rise nor for a fall."
    table = PageTable(
        "The gradients", rows[columns], "grid_gradients", rows=30, headers=headers, folded=bool(varied)
    )
    plots = []
    if varied and len(rows):
        plots.append(_elasticity_plot(rows, varied, words, options["architecture"]))
    return PageSection("Gradients", text, plots, [table])


def _elasticity_plot(rows: pd.DataFrame, varied: list[_Axis], words: str, architecture: str) -> Plot:
    """Draw a panel for each parameter. Any key after the first two is held at its middle value."""
    if len(varied) == 1:
        caption = f"Elasticity of {words}, with 95% bands."
    else:
        caption = f"Elasticity of {words} for {NAMES[architecture]}."
    for axis in varied[2:]:
        middle = rows[axis.key].quantile(0.5, interpolation="lower")
        rows = rows[rows[axis.key] == middle]
        caption += f" {axis.at(middle)}."

    keys = list(rows["parameter"].unique())
    if len(keys) > _MOST_GRADIENTS:
        caption += f" The first {_MOST_GRADIENTS} of {len(keys)} parameters."
        keys = keys[:_MOST_GRADIENTS]
    if len(varied) == 1:
        return Plot("grid_gradients", caption, _elasticity_curves(rows, keys, varied[0]))
    return Plot("grid_gradients", caption, _elasticity_heatmaps(rows, keys, varied))


def _elasticity_curves(rows: pd.DataFrame, keys: list[str], axis: _Axis) -> Figure:
    """Draw the elasticity in each of `keys` along the one varied key, all on one scale."""
    figure, panels = _panels(len(keys))
    for panel, key in zip(panels, keys, strict=True):
        part = rows[rows["parameter"] == key]
        panel.set_title(labels.parameter(key))
        # The table's interval is that of the gradient, and scales as the gradient does.
        factor = (part["elasticity"] / part["gradient"]).fillna(0)
        bands = part.assign(ci_low=part["ci_low"] * factor, ci_high=part["ci_high"] * factor)
        architecture_curves(panel, bands, axis.key, axis.scale, "elasticity")
        scales.plain(panel.yaxis)
    _label(figure, panels, axis.label, _ELASTICITY)
    ranges = [panel.get_ylim() for panel in panels]
    for panel in panels:
        panel.set_ylim(np.min(ranges), np.max(ranges))
    style.architecture_legend(figure)
    return figure


def _elasticity_heatmaps(rows: pd.DataFrame, keys: list[str], varied: list[_Axis]) -> Figure:
    """Draw the elasticity in each of `keys` over the first two varied keys, all in one range of colours."""
    figure, panels = _panels(len(keys))
    drawn = rows["elasticity"][rows["parameter"].isin(keys)]
    for panel, key in zip(panels, keys, strict=True):
        panel.set_title(labels.parameter(key))
        mesh = _heatmap(panel, rows[rows["parameter"] == key], rows, varied, "elasticity", all_values=drawn)
    _label(figure, panels, varied[0].label, varied[1].label)
    charts.colour_bar(mesh, panels, _ELASTICITY, drawn)
    return figure
