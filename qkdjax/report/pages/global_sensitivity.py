"""The page of `global_sensitivity`: each output's spread over the uncertain parameters, and its indices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdjax.core.result import Result
from qkdjax.core.wording import percent
from qkdjax.estimation import phrases
from qkdjax.report import cells, charts, labels, scales, style
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_MOST_BARS = 16  # parameters in a figure
_MOST_DOTS = 2048  # samples in a figure
_BAR_OFFSET = 0.19  # rows: a total index is drawn this far above its row's middle, a first-order one below
_EXPLAINED = (
    "The first-order index is the share of an output's variance that a parameter causes alone. The total "
    "index adds its interactions, so those can sum to more than 100%. "
    "The derivative bound comes from the exact gradients, and caps the total "
    "index. The intervals cover the sampling of parameters; every sample replays the same disturbances."
)


def sections(result: Result) -> Iterator[PageSection]:
    """Yield a section on what is uncertain, and then one for each output."""
    yield _uncertainty(result)
    for output in result.tables["spread"].to_dict("records"):
        yield _output(result, output)


def _units(result: Result) -> pd.Series:
    """Return each uncertain parameter's unit by its key. The unit 1, of a pure number, is left out."""
    units = result.tables["distributions"].set_index("parameter")["unit"]
    return units.astype(str).replace({"1": "", "1.0": ""})


def _uncertainty(result: Result) -> PageSection:
    """Return the section that lists the parameters' distributions and the outputs' spread."""
    parameters = result.tables["distributions"].assign(unit=_units(result).to_numpy())
    not_shown = ["architecture", "class", "scale", "constant", "unit", "sd"]
    outputs = result.tables["spread"].drop(columns=not_shown)
    for column in ("mean", "p05", "median", "p95"):
        figures = zip(outputs["metric"], outputs[column], strict=True)
        outputs[column] = [cells.number(phrases.exact(metric, value)) for metric, value in figures]
    headers = {"p05": "5%", "p95": "95%", "kept": "Probability kept"}
    tables = [
        PageTable("The parameters", parameters, "distributions", headers=headers),
        PageTable("The outputs", outputs, "spread", headers=headers),
    ]
    return PageSection("What is uncertain", _EXPLAINED, tables=tables)


def _output(result: Result, output: dict[str, Any]) -> PageSection:
    """Return the section on the Sobol indices of one row of `spread.csv`."""
    metric = output["metric"]
    title = labels.metric(metric, output["class"], unit=False)
    if output["constant"]:
        return PageSection(title, "None of these parameters moves it, so all its indices are 0.")

    sobol = result.tables["sobol"]
    indices = sobol[sobol["metric"] == metric]
    analysed = "the logarithm" if output["scale"] == "log10" else "the output"
    caption = (
        f"Left: indices of {analysed}, with 95% intervals. Right: the samples against the leading parameter."
    )
    plot = Plot(f"sobol_{metric}", caption, _figure(result, indices.head(_MOST_BARS)))
    return PageSection(title, figures=[plot], tables=[_index_table(indices)])


def _index_table(indices: pd.DataFrame) -> PageTable:
    frame = indices[["parameter", "first_order", "total", "total_low", "total_high", "total_bound"]]
    frame = frame.rename(columns={"total_low": "ci_low", "total_high": "ci_high"})
    for column in ("first_order", "total_bound"):
        frame[column] = [cells.number(percent(round(index, 4), 2)) for index in frame[column]]
    headers = {"first_order": "First-order", "total_bound": "Derivative bound"}
    return PageTable("Indices", frame, "sobol", headers=headers, folded=True)


def _figure(result: Result, indices: pd.DataFrame) -> Figure:
    """Draw one output's indices, which are sorted from the leading parameter, beside its samples."""
    height = max(charts.rows_height(len(indices), 0.25), 2.4)
    figure, (bar_axes, dot_axes) = style.figure(1, 2, height=height, width_ratios=[1.2, 1])
    _draw_indices(bar_axes, indices)
    _draw_samples(dot_axes, result, indices.iloc[0])
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _draw_indices(axes: Axes, indices: pd.DataFrame) -> None:
    """Draw each parameter's total and first-order index as bars, and its derivative bound as a mark."""
    rows = np.arange(len(indices))
    total_rows = rows - _BAR_OFFSET
    _draw_bars(axes, total_rows, indices, "total", label="Total", colour=style.BAR)
    _draw_bars(axes, rows + _BAR_OFFSET, indices, "first_order", label="First-order", colour=style.SERIES[2])

    # An estimated index can lie below 0 or above 1.
    left = min(indices["first_order_low"].min(), 0) - 0.02
    right = 1.05 * max(1, indices["total_high"].max(), indices["first_order_high"].max())

    # A bound can be far larger than any index. One that is off the scale becomes an arrow at the edge.
    bounds = indices["total_bound"].to_numpy()
    fits = bounds <= right
    axes.plot(bounds[fits], total_rows[fits], "d", color=style.ALERT, markersize=3, label="Derivative bound")
    if not fits.all():
        beyond = total_rows[~fits]
        axes.plot(np.full(len(beyond), right), beyond, ">", color=style.ALERT, markersize=3, clip_on=False)
    axes.set(xlim=(left, right), xlabel="Share of variance")
    charts.name_rows(axes, [labels.parameter(key) for key in indices["parameter"]])


def _draw_bars(
    axes: Axes, rows: np.ndarray, indices: pd.DataFrame, column: str, *, label: str, colour: str
) -> None:
    axes.barh(rows, indices[column], height=0.36, color=colour, label=label)
    axes.hlines(rows, indices[f"{column}_low"], indices[f"{column}_high"], style.INK, linewidth=0.8)


def _draw_samples(axes: Axes, result: Result, leader: pd.Series) -> None:
    """Draw the output against the leading parameter. `leader` is that parameter's row of `sobol.csv`."""
    key = leader["parameter"]
    metric = leader["metric"]
    samples = result.tables["samples"].head(_MOST_DOTS)
    colour = style.COLOURS[leader["architecture"]]
    axes.scatter(samples[key], samples[metric], s=3, c=colour, alpha=0.5, linewidths=0, rasterized=True)

    scales.plain(axes.xaxis, scales.suited(samples[key]))
    if axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(labels.parameter(key, _units(result)[key]))
    slas = result.facts.get("sla_levels", {}).get(metric, [])
    sla_lines(axes.yaxis, slas)
    scales.metric_axis(axes.yaxis, metric, samples[metric], slas, of_class=leader["class"])
