"""The figure of one architecture's levers, ranked by elasticity."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qkdjax.core.wording import NAMES, number
from qkdjax.estimation.levers import ROUNDING, leading, ranked, ranked_figures
from qkdjax.report import charts, labels, style

_MOST_BARS = 12  # besides the levers that are always shown
# These two are shares of the longest bar.
_LEAST_RANKED = 1e-3
_TOO_SHORT_TO_READ = 0.03
_ASSUMED_COLOUR = "#C4C4C4"


def tornado(levers: pd.DataFrame, scope: str, architecture: str = "hybrid") -> Figure:
    """Draw `levers.csv` in two panels, for downtime and for LCoSec. `scope` is the study's `sla.scope`."""
    metric_names = ranked_figures(levers, scope)
    shown = {metric: _shown(ranked(levers, architecture, metric)) for metric in metric_names}
    row_count = max(len(rows) for rows in shown.values())
    figure, panels = style.figure(1, 2, height=0.4 + charts.rows_height(row_count))
    colour = style.COLOURS[architecture]

    for axes, (metric, rows) in zip(panels, shown.items(), strict=True):
        title = f"{NAMES[architecture]}'s {metric_names[metric]}"
        axes.set_title(title.replace(" (", "\n("))
        if rows.empty:
            charts.note(axes, "No parameter moves it")
        else:
            _draw_levers(axes, rows, colour)
            charts.show_rows(axes, row_count)  # so that the bars of both panels are equally thick

    keys = [
        Patch(color=colour, label="Can be chosen or negotiated"),
        Patch(color=_ASSUMED_COLOUR, label="Must be assumed"),
    ]
    style.architecture_legend(figure, architectures=(), extra=keys)
    return figure


def _shown(ranking: pd.DataFrame) -> pd.DataFrame:
    """Return the levers that get a bar. None does if even the first moves the metric only by rounding."""
    longest = ranking["elasticity"].abs().max()
    if ranking.empty or longest < ROUNDING:
        return ranking.head(0)
    return leading(ranking, _MOST_BARS, _LEAST_RANKED * longest)


def _draw_levers(axes: Axes, rows: pd.DataFrame, colour: str) -> None:
    """Draw a bar for each lever: in `colour` if a planner can choose it, and otherwise in grey."""
    charts.interval_bars(
        axes,
        [labels.parameter(key) for key in rows["parameter"]],
        rows["elasticity"],
        rows["elasticity_low"],
        rows["elasticity_high"],
        colour=[colour if is_choice else _ASSUMED_COLOUR for is_choice in rows["design"]],
    )
    _write_short_bars(axes, rows["elasticity"])
    axes.set_xlabel("Elasticity (% for a 1% rise)")


def _write_short_bars(axes: Axes, elasticities: pd.Series) -> None:
    """Write the number beside a bar that can hardly be seen, on the side of 0 that has more room."""
    left, right = axes.get_xlim()
    longest = elasticities.abs().max()
    for row, elasticity in enumerate(elasticities):
        if abs(elasticity) < _TOO_SHORT_TO_READ * longest:
            text = "0" if abs(elasticity) < ROUNDING else number(elasticity, 2, keep_nines=False)
            charts.write_beside_zero(axes, row, text, on_right=right > -left, gap_points=7)
