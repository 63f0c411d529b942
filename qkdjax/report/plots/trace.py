"""One pool's key rates and buffers through an event."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.wording import NAMES
from qkdjax.report import scales, style


def buffer_trace(trace: pd.DataFrame, where: Mapping[str, Any]) -> Figure:
    figure, (rates, levels) = style.figure(2, height=3.4, sharex=True, height_ratios=(2, 3))
    hours = trace["time_h"] - trace["time_h"].iloc[0]
    time, unit = (hours, "h") if hours.iloc[-1] > 2 else (hours * 60, "min")

    # A row's rates hold over the time that leads up to it.
    supply, demand = trace["supply_bps"] / 1e3, trace["demand_bps"] / 1e3
    rates.step(time, supply, color=style.SERIES[0], label="Supply")
    rates.step(time, demand, color=style.ALERT, linestyle="--", label="Demand")
    rates.set_ylabel("Key rate (kbit/s)")
    top = max(supply.max(), demand.max()) or 1
    rates.set_ylim(min(supply.min(), 0) - 0.05 * top, 1.08 * top)  # detours can take more than a link makes

    for name, dashes in (("qkd", "-"), ("hybrid", (0, (4, 1.2)))):
        level = trace[f"{name}_bits"] / 1e6
        levels.plot(time, level, color=style.COLOURS[name], linestyle=dashes, label=NAMES[name])
    reserve = f"b_min, {wording.number(where['b_min'] / 1e6)} Mbit"
    levels.axhline(where["b_min"] / 1e6, color=style.MUTED, linestyle=":", linewidth=0.9, label=reserve)
    levels.set_ylim(np.array([-0.04, 1.05]) * (where["b_max"] / 1e6 or 1))
    levels.set_ylabel("Key in the buffer (Mbit)")
    levels.set_xlabel(f"Time from hour {trace['time_h'].iloc[0]:,.1f} of the run ({unit})")
    for axes in (rates, levels):
        axes.margins(x=0)
        axes.grid(axis="y")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        scales.plain(axes.yaxis)
    figure.align_ylabels()
    return figure
