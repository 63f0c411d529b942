"""How far each parameter is from the value that changes the verdict."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qkdjax.core.wording import NAMES, flip_values
from qkdjax.report import charts, labels, style

_NEAREST, _TO_EACH = 10, 3  # rows: the nearest of all, and of those that lead to each architecture
_WIDEST = 2.0  # a longer bar ends in an arrow
_VERDICTS = NAMES | {"none": "No architecture"}
_COLOURS = style.COLOURS | {"none": style.MUTED}


def _shown(confirmed: pd.DataFrame) -> pd.DataFrame:
    rows = confirmed.assign(change=(confirmed["flips_at"] - confirmed["value"]) / confirmed["value"].abs())
    rows = rows.sort_values("change", key=abs, kind="stable", ignore_index=True)
    leading = (rows.groupby("verdict_after").cumcount() < _TO_EACH) | (rows["value"] == 0)
    return rows[(rows.index < _NEAREST) | (leading & (rows["verdict_after"] != "none"))]


def flips(confirmed: pd.DataFrame, units: Mapping[str, str]) -> Figure:
    """Draw rows of `flips.csv`, of which there must be one. `units` are those of their parameters."""
    rows = _shown(confirmed)
    figure, axes = style.figure(height=0.35 + charts.rows_height(len(rows)))
    change = 100 * rows["change"].to_numpy()
    widest = min(np.abs(change[np.isfinite(change)]).max(initial=10), 100 * _WIDEST)
    lengths, values = np.clip(change, -widest, widest), []
    for y, row in enumerate(rows.itertuples()):
        colour, cut = _COLOURS[row.verdict_after], lengths[y] != change[y]
        axes.barh(y, lengths[y], 0.62, facecolor=colour, edgecolor=colour)
        if cut:
            axes.plot(1.02 * lengths[y], y, ">" if change[y] > 0 else "<", color=colour)
        words = (
            f"{change[y]:+,.{1 if abs(change[y]) < 10 else 0}f}%".replace("-", "−") if row.value else "from 0"
        )
        side = -np.sign(change[y]) or 1
        place = {
            "xytext": (4 * side, 0),
            "textcoords": "offset points",
            "ha": "left" if side > 0 else "right",
        }
        axes.annotate(words, (0, y), va="center", fontsize=7.5, **place)
        values.append(" → ".join(flip_values(row.value, row.flips_at, units[row.parameter])))
    axes.axvline(0, color=style.INK, linewidth=0.6)
    axes.set_xlim(
        min(lengths.min(), -0.3 * widest) - 0.06 * widest, max(lengths.max(), 0.3 * widest) + 0.06 * widest
    )
    axes.set_xlabel(
        f"Change that overturns the verdict, which is now {_VERDICTS[rows['verdict_before'].iloc[0]]} (%)"
    )
    charts.name_rows(axes, [labels.parameter(key) for key in rows["parameter"]])
    charts.stripe_rows(axes, len(rows))
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(rows)), values)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    kinds = [
        Patch(color=_COLOURS[name], label=f"Then {NAMES.get(name, 'none meets every SLA')}")
        for name in rows["verdict_after"].unique()
    ]
    style.architecture_legend(figure, (), kinds)
    return figure
