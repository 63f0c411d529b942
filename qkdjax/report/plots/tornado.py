"""The levers of one architecture, ranked by elasticity."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qkdjax.core.wording import NAMES, number
from qkdjax.estimation.levers import ROUNDING, leading, ranked, ranked_figures
from qkdjax.report import charts, labels, style

_BARS = 12
_LEAST_RANKED = 1e-3  # as a share of the longest bar
_TOO_SHORT_TO_READ = 0.03  # likewise
_ASSUMED = "#C4C4C4"


def _visible(ranking: pd.DataFrame) -> pd.DataFrame:
    longest = ranking["elasticity"].abs().max()
    if ranking.empty or longest < ROUNDING:
        return ranking.head(0)
    return leading(ranking, _BARS, _LEAST_RANKED * longest)


def _write_short_bars(axes: Axes, elasticities: pd.Series) -> None:
    """Write the number beside a bar that can hardly be seen, on the side of 0 that has more room."""
    left, right = axes.get_xlim()
    side = 1 if right > -left else -1
    for row, elasticity in enumerate(elasticities):
        if abs(elasticity) < _TOO_SHORT_TO_READ * elasticities.abs().max():
            axes.annotate(
                "0" if abs(elasticity) < ROUNDING else number(elasticity, 2, keep_nines=False),
                (0, row),
                xytext=(7 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=7.5,
            )


def tornado(levers: pd.DataFrame, scope: str, architecture: str = "hybrid") -> Figure:
    figures = ranked_figures(levers, scope)
    tops = {metric: _visible(ranked(levers, architecture, metric)) for metric in figures}
    rows = max(len(top) for top in tops.values())
    figure, panels = style.figure(1, 2, height=0.4 + charts.rows_height(rows))
    colour = style.COLOURS[architecture]
    for axes, (metric, top) in zip(panels, tops.items(), strict=True):
        axes.set_title(f"{NAMES[architecture]}'s {figures[metric]}".replace(" (", "\n("))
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
        _write_short_bars(axes, top["elasticity"])
        axes.set_ylim(rows - 0.4, -0.6)
        axes.set_xlabel("Elasticity (% for a 1% rise)")
    kinds = [
        Patch(color=colour, label="Can be chosen or negotiated"),
        Patch(color=_ASSUMED, label="Must be assumed"),
    ]
    style.architecture_legend(figure, (), kinds)
    return figure
