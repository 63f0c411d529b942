"""The page of a grid: curves for one axis, a heatmap for two, and small multiples for more."""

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
from qkdjax.report.plots.curves import architecture_curves
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_PANELS, _GRADIENTS = 12, 6  # at most, in one figure
_FIGURES = ["value", "ci_low", "ci_high"]


class _Axis(NamedTuple):
    key: str
    unit: str
    scale: str

    @property
    def label(self) -> str:
        return labels.parameter(self.key, self.unit)

    def at(self, value: float) -> str:
        return f"{labels.parameter(self.key)} = {wording.short_quantity(value, self.unit)}"


def sections(result: Result) -> Iterator[PageSection]:
    table, options = result.tables["grid"], result.facts["options"]
    slas = result.facts.get("sla_levels", {})
    axes = [_Axis(axis["key"], axis["unit"], axis["scale"]) for axis in result.facts["axes"]]
    varied = [axis for axis in axes if table[axis.key].nunique() > 1]
    metric, of_class = options["metric"], options["traffic_class"]
    held = "; ".join(axis.at(table[axis.key].iloc[0]) for axis in axes if axis not in varied)

    # Service is drawn beside its cost, and anything else beside service.
    second = "lcosec" if labels.is_availability(metric) else "min_availability"
    plots = [_plot("grid", _select(table, metric, of_class), varied, options, slas)]
    if len(rows := _select(table, second, "all")):
        plots.append(_plot(f"grid_{second}", rows, varied, options, slas))
    rows = _select(table, metric, of_class)
    if len(varied) > 1:
        rows = rows[rows["architecture"] == options["architecture"]]
    keys = [axis.key for axis in axes]
    headers = {axis.key: axis.label for axis in axes} | {"value": labels.metric(metric, of_class)}
    listed = rows.sort_values(keys, kind="stable")[[*keys, "architecture", *_FIGURES]]
    yield PageSection(
        labels.metric(metric, of_class, unit=False),
        [
            "All points share their seeds, so differences between them are surer than their intervals.",
            f"Held fixed: {held}." if held else "",
        ],
        [plot for plot in plots if plot],
        [PageTable("The points", listed, "grid", 63, headers, folded=len(listed) > 24, metric=metric)],
    )
    if "grid_gradients" in result.tables:
        yield _gradients(_select(result.tables["grid_gradients"], metric, of_class), varied, options)


def _select(table: pd.DataFrame, metric: str, of_class: str) -> pd.DataFrame:
    if metric == "fallback":  # PQC-only has no buffer to fall below b_min
        table = table[table["architecture"] != "pqc"]
    return table[(table["metric"] == metric) & (table["class"].map(str) == of_class)]


def _plot(
    name: str, rows: pd.DataFrame, axes: list[_Axis], options: dict[str, Any], slas: dict[str, list[float]]
) -> Plot | None:
    if len(axes) > 1:
        rows = rows[rows["architecture"] == options["architecture"]]
    if rows.empty:
        return None
    metric, of_class = rows["metric"].iloc[0], rows["class"].iloc[0]
    levels, sides = slas.get(metric, []), ("is at least", "is at most")
    if labels.is_availability(metric):
        levels = levels if options["contours"] is None else options["contours"]
        sides = "reaches", "falls short of"
    words = labels.metric(metric, of_class, unit=False)
    if not axes:
        return Plot(name, f"{words}, with 95% intervals.", _point(rows, metric, of_class, levels))
    if len(axes) == 1:
        return Plot(name, f"{words}, with 95% bands.", _curves(rows, axes[0], metric, of_class, levels))
    figure, cut = _heatmaps(rows, axes, metric, of_class, levels)
    crossed = [level for level in levels if rows["value"].min() < level < rows["value"].max()]
    lines = f" Lines mark SLA levels: {', '.join(map(wording.nines, crossed))}." if crossed else ""
    for level in levels:
        if level not in crossed:
            side = sides[0] if rows["value"].min() >= level else sides[1]
            lines += f" Every point's estimate {side} {wording.nines(level)}."
    return Plot(name, f"{words} of {NAMES[options['architecture']]}.{lines}{cut}", figure)


def _point(rows: pd.DataFrame, metric: str, of_class: str, levels: Sequence[float]) -> Figure:
    rows = rows.drop_duplicates("architecture")
    figure, axes = style.figure(height=charts.rows_height(len(rows)))
    for i, name in enumerate(rows["architecture"]):
        charts.interval_points(axes, [i], rows.iloc[[i]], name)
    charts.name_rows(axes, [NAMES[name] for name in rows["architecture"]])
    style.architecture_legend(figure, (), sla_lines(axes.xaxis, levels))
    scales.metric_axis(axes.xaxis, metric, rows[_FIGURES], levels, of_class=of_class)
    return figure


def _curves(rows: pd.DataFrame, axis: _Axis, metric: str, of_class: str, levels: Sequence[float]) -> Figure:
    figure, axes = style.figure(width=5.4)
    architecture_curves(axes, rows, axis.key, axis.scale)
    targets = sla_lines(axes.yaxis, levels)
    scales.metric_axis(axes.yaxis, metric, rows[_FIGURES], levels, of_class=of_class)
    axes.set_xlabel(axis.label)
    style.architecture_legend(figure, rows["architecture"].unique(), targets)
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    width, height = (5.0, 3.5) if count == 1 else (style.PAGE, 0.5 + rows * (2.4 if columns == 2 else 1.9))
    figure, grid = style.figure(rows, columns, width=width, height=height, squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def _label(figure: Figure, panels: list[Axes], x: str, y: str) -> None:
    if len(panels) == 1:
        panels[0].set(xlabel=x, ylabel=y)
    else:
        figure.supxlabel(x)
        figure.supylabel(y)


def _heatmap(
    panel: Axes, rows: pd.DataFrame, whole: pd.DataFrame, axes: list[_Axis], column: str, **options: Any
) -> Any:
    """`rows` on the first two axes of the `whole` grid; an undefined point has no row."""
    x, y = (np.unique(whole[axis.key]) for axis in axes[:2])
    cells = rows.groupby([axes[1].key, axes[0].key])[column].first().unstack().reindex(index=y, columns=x)
    log = (axes[0].scale == "log", axes[1].scale == "log")
    return charts.heatmap(panel, x, y, cells, log=log, **options)


def _heatmaps(
    rows: pd.DataFrame, axes: list[_Axis], metric: str, of_class: str, levels: Sequence[float]
) -> tuple[Figure, str]:
    """The figure, and a remark if it leaves out some slices of the grid."""
    slices = list(rows.groupby([axis.key for axis in axes[2:]])) if axes[2:] else [((), rows)]
    chosen = np.unique(np.linspace(0, len(slices) - 1, _PANELS).round().astype(int))
    figure, panels = _panels(len(chosen))
    nines = labels.is_availability(metric)
    for panel, index in zip(panels, chosen, strict=True):
        values, cells = slices[index]
        mesh = _heatmap(
            panel, cells, rows, axes, "value", label=None, nines=nines, contours=levels, among=rows["value"]
        )
        title = "\n".join(
            axis.at(value).replace(" = ", " =\n" if len(axis.at(value)) > 32 else " = ")
            for axis, value in zip(axes[2:], values, strict=True)
        )
        panel.set_title(title, fontsize=7)
    charts.colour_bar(mesh, panels, labels.metric(metric, of_class), rows["value"], nines=nines)
    _label(figure, panels, axes[0].label, axes[1].label)
    cut = f" {len(chosen)} of the {len(slices):,} slices are shown." if len(chosen) < len(slices) else ""
    return figure, cut


def _gradients(rows: pd.DataFrame, axes: list[_Axis], options: dict[str, Any]) -> PageSection:
    metric, architecture = options["metric"], options["architecture"]
    words = "unavailability" if labels.is_availability(metric) else labels.metric(metric, unit=False)
    text = f"An elasticity is the percentage by which {words} changes when a parameter rises by 1%."
    if len(axes) > 1:
        rows = rows[rows["architecture"] == architecture]
    headers = {axis.key: axis.label for axis in axes}
    columns = [*headers, "architecture", "parameter", "gradient", "ci_low", "ci_high", "elasticity"]
    if at_kink(rows).any():
        columns.append("kink")
        text += " In a row marked as a kink, it holds neither for a rise nor for a fall."
    table = PageTable("The gradients", rows[columns], "grid_gradients", 30, headers, folded=bool(axes))
    if not axes or rows.empty:
        return PageSection("Gradients", text, tables=[table])

    caption = f"Elasticity of {words}"
    caption += ", with 95% bands." if len(axes) == 1 else f" for {NAMES[architecture]}."
    for axis in axes[2:]:
        middle = rows[axis.key].quantile(0.5, interpolation="lower")
        rows = rows[rows[axis.key] == middle]
        caption += f" {axis.at(middle)}."
    keys = rows["parameter"].unique()
    if len(keys) > _GRADIENTS:
        caption += f" The first {_GRADIENTS} of {len(keys)} parameters."
    figure, panels = _panels(min(len(keys), _GRADIENTS))
    among = rows["elasticity"][rows["parameter"].isin(keys[:_GRADIENTS])]
    for panel, key in zip(panels, keys, strict=False):
        part = rows[rows["parameter"] == key]
        panel.set_title(labels.parameter(key))
        if len(axes) == 1:
            factor = (part["elasticity"] / part["gradient"]).fillna(0)
            bands = part.assign(ci_low=part["ci_low"] * factor, ci_high=part["ci_high"] * factor)
            architecture_curves(panel, bands, axes[0].key, axes[0].scale, "elasticity")
            scales.plain(panel.yaxis)
        else:
            mesh = _heatmap(panel, part, rows, axes, "elasticity", label=None, among=among)
    _label(figure, panels, axes[0].label, "Elasticity (% for a 1% rise)" if len(axes) == 1 else axes[1].label)
    if len(axes) == 1:
        limits = [panel.get_ylim() for panel in panels]
        for panel in panels:
            panel.set_ylim(np.min(limits), np.max(limits))
        style.architecture_legend(figure)
    else:
        charts.colour_bar(mesh, panels, "Elasticity (% for a 1% rise)", among)
    return PageSection("Gradients", text, [Plot("grid_gradients", caption, figure)], [table])
