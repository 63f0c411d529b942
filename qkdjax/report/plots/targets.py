"""Dashed lines at the values of a metric at which a study's SLAs are just met."""

from collections.abc import Sequence
from typing import Any

from matplotlib.lines import Line2D

from qkdjax.core import wording
from qkdjax.report import style

_MOST_NAMED = 3  # levels in the legend


def sla_lines(axis: Any, levels: Sequence[float], colour: str = style.INK) -> list[Line2D]:
    """Mark `levels` along `axis`, such as `axes.yaxis`. Return their one entry for a legend, if any."""
    draw_line = axis.axes.axvline if axis.axis_name == "x" else axis.axes.axhline
    lines = [draw_line(level, color=colour, linestyle="--", linewidth=0.7) for level in levels]
    if not lines:
        return []
    named = [wording.nines(level) for level in levels[:_MOST_NAMED]]
    if len(levels) > _MOST_NAMED:
        named.append("…")
    legend_entry = lines[0]
    legend_entry.set_label(f"SLA {', '.join(named)}")
    return [legend_entry]
