"""Figures 7 and 8: attenuation against reserve, and refresh rate against burst factor."""

import pandas as pd
from matplotlib.figure import Figure

from qkdjax.report import charts, labels, scales, style
from qkdjax.report.pages.paper import shapes
from qkdjax.report.pages.paper.reliability import rounded
from qkdjax.report.plots.targets import sla_lines
from qkdjax.studies.paper.plan import CONTOURS

_TITLES = {"exhaustion": "Outage: running dry", "threshold": "Outage: B < b_min, as printed"}


def reserve_map(table: pd.DataFrame, slas: list[float]) -> Figure:
    figure, panels = style.figure(1, 2, height=3.2, sharey=True)
    among, levels = table["min_availability"], [*CONTOURS, *slas]
    for axes, (outage, title) in zip(panels, _TITLES.items(), strict=True):
        rows = table[table["outage"] == outage]
        cells = rows.pivot(index="b_min", columns="alpha", values="min_availability")
        x, y = cells.columns, cells.index / 1e6
        mesh = charts.heatmap(axes, x, y, cells, label=None, nines=True, contours=levels, among=among)
        axes.set(title=title, xlabel=labels.parameter("fiber.alpha", "dB/km"))
    panels[0].set_ylabel(labels.parameter("buffer.b_min", "Mbit"))
    charts.colour_bar(mesh, panels, "Hybrid's lowest critical availability", among, nines=True)
    return figure


def policy(runs: pd.DataFrame, sla: float) -> Figure:
    by_burst = runs.assign(value=rounded(runs["availability_pmu"])).groupby("burst_factor")
    figure, panels = style.figure(1, len(by_burst), height=3.2, sharey=True)
    scales.metric_axis(
        panels[0].yaxis, "availability", rounded(runs["availability_pmu"]), sla, of_class="pmu"
    )
    for axes, (beta, rows) in zip(panels, by_burst, strict=True):
        by_rate = rows.groupby("refresh_hz")["value"]
        for i, (_, values) in enumerate(by_rate):
            shapes.violin(axes, i, values, "hybrid", 0.85)
        shapes.groups(axes, [f"{rate:g}" for rate, _ in by_rate])
        axes.set_title(f"Burst factor β = {beta:g}")
        target = sla_lines(axes.yaxis, [sla])
    style.architecture_legend(figure, (), target)
    figure.supxlabel("PMU key refresh rate f (1/s)")
    return figure
