"""Curves of one metric against one parameter, for the pages of grids and sweeps."""

import pandas as pd
from matplotlib.axes import Axes

from qkdjax.core.wording import NAMES
from qkdjax.report import scales, style

_MOST_MARKERS = 25  # on one curve


def architecture_curves(axes: Axes, rows: pd.DataFrame, key: str, scale: str, column: str = "value") -> None:
    """Draw each architecture's `column` against the column `key`, in a band from `ci_low` to `ci_high`.

    `scale` is that of the x axis, `linear` or `log`.
    """
    for architecture in NAMES:
        line = rows[rows["architecture"] == architecture].sort_values(key)
        colour = style.COLOURS[architecture]
        marker = style.MARKERS[architecture]
        stride = len(line) // _MOST_MARKERS + 1
        axes.plot(line[key], line[column], color=colour, marker=marker, ms=3, markevery=stride)
        axes.fill_between(line[key], line["ci_low"], line["ci_high"], color=colour, alpha=0.2, linewidth=0)
    scales.plain(axes.xaxis, scale)
    axes.grid()
