"""Each class's availability against its target."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core.wording import NAMES
from qkdjax.report import charts, labels, scales, style

MOST_CLASSES = 24


def availability_by_class(sla: pd.DataFrame, *, every_site: bool = False) -> Figure:
    """Unless the SLAs bind `every_site`, the worst site is drawn beside the mean that is judged."""
    beside = "worst_availability" in sla and not every_site
    classes = sla.drop_duplicates("class").head(MOST_CLASSES)
    shown = sla[sla["class"].isin(classes["class"])]
    figure, axes = style.figure(height=charts.rows_height(len(classes), 0.27))
    rows = np.arange(len(classes))
    charts.stripe_rows(axes, len(classes))
    axes.vlines(classes["target"], rows - 0.46, rows + 0.46, style.INK, linewidth=1.2)
    for shift, name in zip((-0.25, 0, 0.25), NAMES, strict=True):
        points = shown[shown["architecture"] == name]
        heights = pd.Index(classes["class"]).get_indexer(points["class"]) + shift
        charts.interval_points(axes, heights, points, name, "availability")
        if beside:
            look = {"mfc": "white", "mec": style.COLOURS[name], "mew": 0.8, "zorder": 1.9}
            axes.plot(points["worst_availability"], heights, style.MARKERS[name], **look)
    scales.nines(
        axes.xaxis, shown.filter(["target", "availability", "ci_low", "ci_high", "worst_availability"])
    )
    axes.set_xlabel(
        f"Availability {'at the worst site' if every_site else 'as a mean over sites'} (scale of nines)"
    )
    names = [
        labels.traffic_class(name) + (" (critical)" if critical else "")
        for name, critical in zip(classes["class"], classes["critical"], strict=True)
    ]
    charts.name_rows(axes, names)
    target = Line2D([], [], ls="", marker="|", ms=9, mew=1.2, color=style.INK, label="SLA target")
    worst = Line2D([], [], ls="", marker="o", mfc="white", mec=style.MUTED, label="Worst site (hollow)")
    style.architecture_legend(figure, extra=[target, worst] if beside else [target])
    return figure
