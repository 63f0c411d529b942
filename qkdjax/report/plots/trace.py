"""The figure of one pool's key rates and buffer levels through an event."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.wording import NAMES
from qkdjax.report import scales, style

_LONGEST_IN_MINUTES_H = 2  # a longer trace is drawn in hours
# Hybrid's line is dashed, so that QKD-only's shows through it where the two levels are equal.
_LINE_STYLES = {"qkd": "-", "hybrid": (0, (4, 1.2))}


def buffer_trace(trace: pd.DataFrame, where: Mapping[str, Any]) -> Figure:
    """Draw `trace.csv`, with the rates above the levels. `where` gives the pool's `b_min` and `b_max`."""
    figure, (rates, levels) = style.figure(2, height=3.4, sharex=True, height_ratios=(2, 3))
    start_h = trace["time_h"].iloc[0]
    time = trace["time_h"] - start_h
    unit = "h"
    if time.iloc[-1] <= _LONGEST_IN_MINUTES_H:
        time = time * 60
        unit = "min"

    _draw_rates(rates, time, trace)
    _draw_levels(levels, time, trace, where["b_min"] / 1e6, where["b_max"] / 1e6)
    levels.set_xlabel(f"Time from hour {start_h:,.1f} of the run ({unit})")
    for axes in (rates, levels):
        axes.margins(x=0)
        axes.grid(axis="y")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        scales.plain(axes.yaxis)
    figure.align_ylabels()
    return figure


def _draw_rates(axes: Axes, time: pd.Series, trace: pd.DataFrame) -> None:
    supply = trace["supply_bps"] / 1e3
    demand = trace["demand_bps"] / 1e3
    # A row's rates hold over the time that leads up to it, which is how `step` draws them.
    axes.step(time, supply, color=style.SERIES[0], label="Supply")
    axes.step(time, demand, color=style.ALERT, linestyle="--", label="Demand")
    axes.set_ylabel("Key rate (kbit/s)")
    top = max(supply.max(), demand.max()) or 1
    bottom = min(supply.min(), 0)  # detours can take more than a link makes
    axes.set_ylim(bottom - 0.05 * top, 1.08 * top)


def _draw_levels(
    axes: Axes, time: pd.Series, trace: pd.DataFrame, b_min_mbit: float, b_max_mbit: float
) -> None:
    for architecture, line_style in _LINE_STYLES.items():
        level = trace[f"{architecture}_bits"] / 1e6
        axes.plot(
            time, level, color=style.COLOURS[architecture], linestyle=line_style, label=NAMES[architecture]
        )
    reserve = f"b_min, {wording.number(b_min_mbit)} Mbit"
    axes.axhline(b_min_mbit, color=style.MUTED, linestyle=":", linewidth=0.9, label=reserve)
    top = b_max_mbit or 1
    axes.set_ylim(-0.04 * top, 1.05 * top)
    axes.set_ylabel("Key in the buffer (Mbit)")
