"""What each amount of capital protects: at best, and along a plan's stages."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.report import charts, scales, style

_MOST_NUMBERED = 12


def frontier(points: pd.DataFrame, stages: pd.DataFrame, shortfall: str, budget: float | None) -> Figure:
    """The last stage is the plan. A mark is hollow if some sites do what `shortfall` says."""
    figure, axes = style.figure(height=3.2)
    best, staged, keys = style.SERIES[0], style.COLOURS["hybrid"], []
    axes.plot(points["capital"], points["value_pv"], color=best, linewidth=0.8)
    axes.plot(stages["capital"], stages["value_pv"], color=staged, linewidth=0.8)
    for name, rows, marker, size, colour in (
        ("Most value for the capital", points, "o", 5.5, best),
        ("Stage of the plan", stages.iloc[:-1], "s", 5, staged),
        ("The plan", stages.iloc[-1:], "*", 12, staged),
    ):
        short = rows["sites_short"] > 0
        for chosen, face in ((rows[short], "white"), (rows[~short], colour)):
            axes.plot(chosen["capital"], chosen["value_pv"], marker, color=colour, mfc=face, ms=size)
        if len(rows):
            keys.append(Line2D([], [], ls="", marker=marker, color=colour, ms=min(size, 9), label=name))
    if (points["sites_short"] > 0).any() or (stages["sites_short"] > 0).any():
        hollow = f"Hollow: some sites {shortfall}"
        keys.append(Line2D([], [], ls="", marker="o", color=style.INK, mfc="white", ms=5.5, label=hollow))
    if 1 < len(stages) <= _MOST_NUMBERED:
        for stage, x, y in zip(stages["stage"], stages["capital"], stages["value_pv"], strict=True):
            number = axes.annotate(str(stage), (x, y), (6, -10), textcoords="offset points", color=staged)
            number.set_path_effects(list(charts.HALO))
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    if budget is not None and budget <= axes.get_xlim()[1]:
        keys.append(axes.axvline(budget, color=style.ALERT, linestyle="--", linewidth=0.9, label="Budget"))
    axes.set(xlabel="Capital for QKD in year 0 ($)", ylabel="Protected value ($, present value)")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=axes.dataLim.ymin)
    scales.plain(axes.xaxis)
    scales.plain(axes.yaxis)
    axes.grid()
    figure.legend(handles=keys, loc="outside upper center", ncols=5, columnspacing=1, handletextpad=0.3)
    return figure
