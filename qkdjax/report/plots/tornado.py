"""The levers of one architecture, ranked by elasticity."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qkdjax.core.wording import NAMES
from qkdjax.estimation.phrases import ranked_figures
from qkdjax.report import charts, labels, style

_BARS = 12
_ASSUMED = "#C4C4C4"


def ranked(levers: pd.DataFrame, architecture: str, metric: str) -> pd.DataFrame:
    rows = levers[(levers["architecture"] == architecture) & (levers["metric"] == metric)]
    if metric == "lcosec":  # these define the unit of SecVal, and would crowd out the real levers
        rows = rows.loc[[not key.endswith((".weight", ".quantity")) for key in rows["parameter"]]]
    return rows.iloc[np.argsort(-np.abs(rows["elasticity"].to_numpy(float)).round(9), kind="stable")]


def _visible(levers: pd.DataFrame) -> pd.DataFrame:
    size = levers["elasticity"].abs()
    return levers[size >= 1e-3 * size.max()].head(_BARS)


def tornado(levers: pd.DataFrame, architecture: str = "hybrid") -> Figure:
    figures = ranked_figures(levers)
    tops = {metric: _visible(ranked(levers, architecture, metric)) for metric in figures}
    rows = max(len(top) for top in tops.values())
    figure, panels = style.figure(1, 2, height=0.25 + charts.rows_height(rows))
    colour = style.COLOURS[architecture]
    for axes, (metric, top) in zip(panels, tops.items(), strict=True):
        axes.set_title(f"{NAMES[architecture]}'s {figures[metric]}")
        if top.empty:
            charts.note(axes, "No parameter moves it")
            continue
        charts.interval_bars(
            axes,
            [labels.parameter(key) for key in top["parameter"]],
            top["elasticity"],
            top["elasticity_low"],
            top["elasticity_high"],
            colour=[colour if design else _ASSUMED for design in top["design"]],
        )
        axes.set_ylim(rows - 0.4, -0.6)
        axes.set_xlabel("Elasticity (% for a 1% rise)")
    kinds = [
        Patch(color=colour, label="Can be chosen or negotiated"),
        Patch(color=_ASSUMED, label="Must be assumed"),
    ]
    style.architecture_legend(figure, (), kinds)
    return figure
