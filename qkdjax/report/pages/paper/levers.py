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
    """Draw figure 7 from `map.csv`: a heatmap for each definition of an outage, with contours at `slas`."""
    figure, panels = style.figure(1, 2, height=3.2, sharey=True)
    all_values = table["min_availability"]
    for axes, (outage, title) in zip(panels, _TITLES.items(), strict=True):
        rows = table[table["outage"] == outage]
        cells = rows.pivot(index="b_min", columns="alpha", values="min_availability")
        mesh = charts.heatmap(
            axes,
            x=cells.columns,
            y=cells.index / 1e6,
            values=cells,
            label=None,
            nines=True,
            contours=[*CONTOURS, *slas],
            all_values=all_values,
        )
        axes.set(title=title, xlabel=labels.parameter("fiber.alpha", "dB/km"))
    panels[0].set_ylabel(labels.parameter("buffer.b_min", "Mbit"))
    # Both meshes have the same colours, so either serves for the key.
    charts.colour_bar(mesh, panels, "Hybrid's lowest critical availability", all_values, nines=True)
    return figure


def policy(runs: pd.DataFrame, sla: float) -> Figure:
    """Draw figure 8 from `policy.csv`: a panel for each burst factor, and a violin for each refresh rate."""
    runs = runs.assign(value=rounded(runs["availability_pmu"]))
    by_burst_factor = runs.groupby("burst_factor")
    figure, panels = style.figure(1, len(by_burst_factor), height=3.2, sharey=True)
    scales.metric_axis(panels[0].yaxis, "availability", runs["value"], sla, of_class="pmu")
    for axes, (beta, rows) in zip(panels, by_burst_factor, strict=True):
        rate_names = []
        for x, (rate, values) in enumerate(rows.groupby("refresh_hz")["value"]):
            shapes.violin(axes, x, values, "hybrid", width=0.85)
            rate_names.append(f"{rate:g}")
        shapes.name_groups(axes, rate_names)
        axes.set_title(f"Burst factor β = {beta:g}")
        sla_key = sla_lines(axes.yaxis, [sla])
    style.architecture_legend(figure, architectures=(), extra=sla_key)
    figure.supxlabel("PMU key refresh rate f (1/s)")
    return figure
