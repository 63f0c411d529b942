"""Each output's Sobol indices, and its spread over the uncertain parameters."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core.result import Result
from qkdjax.core.wording import percent
from qkdjax.estimation import phrases
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.cells import Cell
from qkdjax.report.plots.targets import sla_lines
from qkdjax.report.section import PageSection, PageTable, Plot

_MOST_ROWS, _MOST_DOTS = 16, 2048
_EXPLAINED = (
    "The first-order index is the share of an output's variance that a parameter causes alone. The total "
    "index adds its interactions, so those can sum to more than 100%. "
    "The derivative bound comes from the exact gradients, and caps the total "
    "index. The intervals cover the sampling of parameters; every sample replays the same disturbances."
)


def sections(result: Result) -> Iterator[PageSection]:
    tables = result.tables
    units = tables["distributions"].set_index("parameter")["unit"].astype(str).replace({"1": "", "1.0": ""})
    quantiles = {"p05": "5%", "p95": "95%", "kept": "Probability kept"}
    spread = tables["spread"].drop(columns=["architecture", "class", "scale", "constant", "unit", "sd"])
    for column in ("mean", "p05", "median", "p95"):
        figures = zip(spread["metric"], spread[column], strict=True)
        spread[column] = [Cell(phrases.exact(metric, value), "number") for metric, value in figures]
    stated = tables["distributions"].assign(unit=units.to_numpy())
    inputs = PageTable("The parameters", stated, "distributions", headers=quantiles)
    outputs = PageTable("The outputs", spread, "spread", headers=quantiles)
    yield PageSection("What is uncertain", _EXPLAINED, tables=[inputs, outputs])
    for output in tables["spread"].to_dict("records"):
        metric, name = output["metric"], labels.metric(output["metric"], output["class"], unit=False)
        if output["constant"]:
            yield PageSection(name, "None of these parameters moves it, so all its indices are 0.")
            continue
        indices = tables["sobol"][tables["sobol"]["metric"] == metric]
        leader = indices["parameter"].iloc[0]
        of = "the logarithm" if output["scale"] == "log10" else "the output"
        slas = result.facts.get("sla_levels", {}).get(metric, [])
        label = labels.parameter(leader, units[leader])
        figure = _figure(indices.head(_MOST_ROWS), tables["samples"], label, slas)
        shown = indices[["parameter", "first_order", "total", "total_low", "total_high", "total_bound"]]
        shown = shown.rename(columns={"total_low": "ci_low", "total_high": "ci_high"})
        for column in ("first_order", "total_bound"):
            shown[column] = [Cell(percent(round(index, 4), 2), "number") for index in shown[column]]
        headers = {"first_order": "First-order", "total_bound": "Derivative bound"}
        caption = (
            f"Left: indices of {of}, with 95% intervals. Right: the samples against the leading parameter."
        )
        table = PageTable("Indices", shown, "sobol", headers=headers, folded=True)
        yield PageSection(name, figures=[Plot(f"sobol_{metric}", caption, figure)], tables=[table])


def _figure(indices: pd.DataFrame, samples: pd.DataFrame, leader_label: str, slas: list[float]) -> Figure:
    height = max(charts.rows_height(len(indices), 0.25), 2.4)
    figure, (bars, dots) = style.figure(1, 2, height=height, width_ratios=[1.2, 1])
    rows = np.arange(len(indices))
    for measure, label, shift, colour in (
        ("total", "Total", -0.19, style.BAR),
        ("first_order", "First-order", 0.19, style.SERIES[2]),
    ):
        bars.barh(rows + shift, indices[measure], 0.36, color=colour, label=label)
        low, high = indices[f"{measure}_low"], indices[f"{measure}_high"]
        bars.hlines(rows + shift, low, high, style.INK, linewidth=0.8)
    right = 1.05 * max(1, indices["total_high"].max(), indices["first_order_high"].max())
    bound, within = indices["total_bound"].to_numpy(), indices["total_bound"].to_numpy() <= right
    bars.plot(bound[within], rows[within] - 0.19, "d", color=style.ALERT, ms=3, label="Derivative bound")
    if not within.all():
        edge = np.full((~within).sum(), right)
        bars.plot(edge, rows[~within] - 0.19, ">", color=style.ALERT, markersize=3, clip_on=False)
    bars.set(xlim=(min(indices["first_order_low"].min(), 0) - 0.02, right), xlabel="Share of variance")
    charts.name_rows(bars, [labels.parameter(key) for key in indices["parameter"]])

    first = indices.iloc[0]
    x, y = (samples[name].head(_MOST_DOTS) for name in (first["parameter"], first["metric"]))
    dots.scatter(x, y, 3, style.COLOURS[first["architecture"]], alpha=0.5, linewidths=0, rasterized=True)
    scales.plain(dots.xaxis, scales.suited(x))
    if dots.get_xscale() == "linear":
        dots.locator_params(axis="x", nbins=5)
    dots.set_xlabel(leader_label)
    sla_lines(dots.yaxis, slas)
    scales.metric_axis(dots.yaxis, first["metric"], y, slas, of_class=first["class"])
    figure.legend(loc="outside upper center", ncols=4)
    return figure
