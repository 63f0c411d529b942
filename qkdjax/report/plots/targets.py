"""Lines at the levels of a study's SLAs."""

from collections.abc import Sequence
from typing import Any

from matplotlib.lines import Line2D

from qkdjax.core import wording
from qkdjax.report import style

_MOST_NAMED = 3


def sla_lines(axis: Any, levels: Sequence[float], colour: str = style.INK) -> list[Line2D]:
    """Mark `levels` along `axis`, such as `axes.yaxis`. Returns their one entry for a legend, if any."""
    draw = axis.axes.axvline if axis.axis_name == "x" else axis.axes.axhline
    look: dict[str, Any] = {"color": colour, "linestyle": "--", "linewidth": 0.7}
    lines = [draw(level, **look) for level in levels]
    if lines:
        lines[0].set_label(f"SLA {', '.join(map(wording.nines, levels[:_MOST_NAMED]))}")
    return lines[:1]
