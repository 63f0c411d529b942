"""The figure of how far each parameter is from the value that changes the verdict."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qkdjax.core.wording import NAMES, flip_values
from qkdjax.report import charts, labels, style

_NEAREST_OF_ALL = 10  # rows
_NEAREST_TO_EACH = 3  # rows, of the flips that lead to each architecture
# The axis reaches the largest change, but stays between these. A longer bar ends in an arrow.
_LEAST_REACH_PERCENT = 10
_MOST_REACH_PERCENT = 200.0

_VERDICTS = NAMES | {"none": "No architecture"}
_COLOURS = style.COLOURS | {"none": style.MUTED}


def flips(confirmed: pd.DataFrame, units: Mapping[str, str]) -> Figure:
    """Draw rows of `flips.csv`, of which there must be one. `units` are those of their parameters."""
    rows = _shown(confirmed)
    figure, axes = style.figure(height=0.35 + charts.rows_height(len(rows)))
    _draw_bars(axes, rows)

    verdict = _VERDICTS[rows["verdict_before"].iloc[0]]
    axes.set_xlabel(f"Change that overturns the verdict, which is now {verdict} (%)")
    charts.name_rows(axes, [labels.parameter(key) for key in rows["parameter"]])
    charts.stripe_rows(axes, len(rows))
    _write_values_on_the_right(axes, rows, units)

    keys = [
        Patch(color=_COLOURS[name], label=f"Then {NAMES.get(name, 'none meets every SLA')}")
        for name in rows["verdict_after"].unique()
    ]
    style.architecture_legend(figure, architectures=(), extra=keys)
    return figure


def _shown(confirmed: pd.DataFrame) -> pd.DataFrame:
    """Return the flips to draw, nearest first, with their relative `change`.

    Beyond the nearest of all, each architecture keeps its own nearest flips. It also keeps any flip from
    0, whose relative change is infinite however small the step.
    """
    rows = confirmed.assign(change=(confirmed["flips_at"] - confirmed["value"]) / confirmed["value"].abs())
    rows = rows.sort_values("change", key=abs, kind="stable", ignore_index=True)
    is_nearest = rows.index < _NEAREST_OF_ALL
    is_nearest_to_its_verdict = rows.groupby("verdict_after").cumcount() < _NEAREST_TO_EACH
    starts_at_zero = rows["value"] == 0
    leads_to_architecture = rows["verdict_after"] != "none"
    return rows[is_nearest | (leads_to_architecture & (is_nearest_to_its_verdict | starts_at_zero))]


def _draw_bars(axes: Axes, rows: pd.DataFrame) -> None:
    """Draw each change as a bar in the colour of the verdict that it leads to, with its size beside it."""
    percents = 100 * rows["change"].to_numpy()
    largest = np.abs(percents[np.isfinite(percents)]).max(initial=_LEAST_REACH_PERCENT)
    reach = min(largest, _MOST_REACH_PERCENT)
    lengths = np.clip(percents, -reach, reach)

    for y, row in enumerate(rows.itertuples()):
        percent = percents[y]
        colour = _COLOURS[row.verdict_after]
        axes.barh(y, lengths[y], height=0.62, facecolor=colour, edgecolor=colour)
        if lengths[y] != percent:
            arrow = ">" if percent > 0 else "<"
            axes.plot(1.02 * lengths[y], y, arrow, color=colour)
        size = "from 0" if row.value == 0 else _signed_percent(percent)
        charts.write_beside_zero(axes, y, size, on_right=percent <= 0, gap_points=4)  # opposite the bar
    axes.axvline(0, color=style.INK, linewidth=0.6)

    # Each side of 0 needs room for the text of the bars on the other side.
    text_room = 0.3 * reach
    margin = 0.06 * reach
    axes.set_xlim(min(lengths.min(), -text_room) - margin, max(lengths.max(), text_room) + margin)


def _signed_percent(percent: float) -> str:
    decimals = 1 if abs(percent) < 10 else 0
    return f"{percent:+,.{decimals}f}%".replace("-", "−")


def _write_values_on_the_right(axes: Axes, rows: pd.DataFrame, units: Mapping[str, str]) -> None:
    """Write each parameter's own value and the one at which the verdict flips, as ticks of a second axis."""
    moves = [
        " → ".join(flip_values(row.value, row.flips_at, units[row.parameter])) for row in rows.itertuples()
    ]
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(rows)), moves)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
