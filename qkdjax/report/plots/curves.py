"""Figures against one parameter, for every architecture."""

import pandas as pd
from matplotlib.axes import Axes

from qkdjax.core.wording import NAMES
from qkdjax.report import scales, style

_MARKERS = 25  # at most, on one curve


def architecture_curves(axes: Axes, rows: pd.DataFrame, key: str, scale: str, column: str = "value") -> None:
    """`column` against `key`, in a band from `ci_low` to `ci_high`."""
    for name in NAMES:
        line = rows[rows["architecture"] == name].sort_values(key)
        colour, every = style.COLOURS[name], len(line) // _MARKERS + 1
        axes.plot(line[key], line[column], color=colour, marker=style.MARKERS[name], ms=3, markevery=every)
        axes.fill_between(line[key], line["ci_low"], line["ci_high"], color=colour, alpha=0.2, linewidth=0)
    scales.plain(axes.xaxis, scale)
    axes.grid()
