"""The figure of each traffic class's availability against its target."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core.wording import NAMES
from qkdjax.report import charts, labels, scales, style

MOST_CLASSES = 24
_AVAILABILITY_COLUMNS = ["target", "availability", "ci_low", "ci_high", "worst_availability"]


def availability_by_class(sla: pd.DataFrame, *, every_site: bool = False) -> Figure:
    """Draw `sla.csv`, with a row for each class and a marker in it for each architecture.

    Unless the SLAs bind `every_site`, the worst site is drawn beside the mean that is judged.
    """
    shows_worst_site = "worst_availability" in sla and not every_site
    classes = sla.drop_duplicates("class").head(MOST_CLASSES)
    shown = sla[sla["class"].isin(classes["class"])]

    figure, axes = style.figure(height=charts.rows_height(len(classes), row_inches=0.27))
    rows = np.arange(len(classes))
    charts.stripe_rows(axes, len(classes))
    axes.vlines(classes["target"], rows - 0.46, rows + 0.46, style.INK, linewidth=1.2)
    for architecture in NAMES:
        points = shown[shown["architecture"] == architecture]
        heights = pd.Index(classes["class"]).get_indexer(points["class"]) + 0.25 * style.STEPS[architecture]
        charts.interval_points(axes, heights, points, architecture, "availability")
        if shows_worst_site:
            axes.plot(
                points["worst_availability"],
                heights,
                style.MARKERS[architecture],
                mfc="white",
                mec=style.COLOURS[architecture],
                mew=0.8,
                zorder=1.9,  # just below the mean's marker
            )

    scales.nines(axes.xaxis, shown.filter(_AVAILABILITY_COLUMNS))
    scope = "at the worst site" if every_site else "as a mean over sites"
    axes.set_xlabel(f"Availability {scope} (scale of nines)")
    charts.name_rows(axes, _class_names(classes))

    keys = [Line2D([], [], ls="", marker="|", ms=9, mew=1.2, color=style.INK, label="SLA target")]
    if shows_worst_site:
        keys.append(
            Line2D([], [], ls="", marker="o", mfc="white", mec=style.MUTED, label="Worst site (hollow)")
        )
    style.architecture_legend(figure, extra=keys)
    return figure


def _class_names(classes: pd.DataFrame) -> list[str]:
    names = []
    for name, is_critical in zip(classes["class"], classes["critical"], strict=True):
        label = labels.traffic_class(name)
        names.append(f"{label} (critical)" if is_critical else label)
    return names
