"""The figure of what each amount of capital protects: at best, and along a plan's stages."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.report import charts, scales, style

_MOST_NUMBERED = 12  # stages
_BEST_COLOUR = style.SERIES[0]
_STAGE_COLOUR = style.COLOURS["hybrid"]


def frontier(points: pd.DataFrame, stages: pd.DataFrame, shortfall: str, budget: float | None) -> Figure:
    """Draw protected value against capital, for the rows of `frontier.csv` and of `stages.csv`.

    The last stage is the plan. A mark is hollow if its row has `sites_short`, and `shortfall` tells the
    legend what those sites do.
    """
    figure, axes = style.figure(height=3.2)
    axes.plot(points["capital"], points["value_pv"], color=_BEST_COLOUR, linewidth=0.8)
    axes.plot(stages["capital"], stages["value_pv"], color=_STAGE_COLOUR, linewidth=0.8)
    keys = _draw_marks(axes, points, "Most value for the capital", marker="o", size=5.5, colour=_BEST_COLOUR)
    keys += _draw_marks(axes, stages.iloc[:-1], "Stage of the plan", marker="s", size=5, colour=_STAGE_COLOUR)
    keys += _draw_marks(axes, stages.tail(1), "The plan", marker="*", size=12, colour=_STAGE_COLOUR)
    if (points["sites_short"] > 0).any() or (stages["sites_short"] > 0).any():
        hollow = f"Hollow: some sites {shortfall}"
        keys.append(Line2D([], [], ls="", marker="o", color=style.INK, mfc="white", ms=5.5, label=hollow))
    if 1 < len(stages) <= _MOST_NUMBERED:
        _number_stages(axes, stages)

    # The view takes in the origin, but is not stretched to a budget far beyond every point.
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    _, most_capital = axes.get_xlim()
    if budget is not None and budget <= most_capital:
        keys.append(axes.axvline(budget, color=style.ALERT, linestyle="--", linewidth=0.9, label="Budget"))

    axes.set(xlabel="Capital for QKD in year 0 ($)", ylabel="Protected value ($, present value)")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=axes.dataLim.ymin)
    scales.plain(axes.xaxis)
    scales.plain(axes.yaxis)
    axes.grid()
    figure.legend(handles=keys, loc="outside upper center", ncols=5, columnspacing=1, handletextpad=0.3)
    return figure


def _draw_marks(
    axes: Axes, rows: pd.DataFrame, label: str, *, marker: str, size: float, colour: str
) -> list[Line2D]:
    """Mark each row, and return the entry for the legend, or none if there are no rows."""
    is_short = rows["sites_short"] > 0
    hollow = rows[is_short]
    filled = rows[~is_short]
    axes.plot(hollow["capital"], hollow["value_pv"], marker, color=colour, mfc="white", ms=size)
    axes.plot(filled["capital"], filled["value_pv"], marker, color=colour, mfc=colour, ms=size)
    if rows.empty:
        return []
    return [Line2D([], [], ls="", marker=marker, color=colour, ms=min(size, 9), label=label)]


def _number_stages(axes: Axes, stages: pd.DataFrame) -> None:
    for stage, x, y in zip(stages["stage"], stages["capital"], stages["value_pv"], strict=True):
        number = axes.annotate(str(stage), (x, y), (6, -10), textcoords="offset points", color=_STAGE_COLOUR)
        number.set_path_effects(list(charts.HALO))
