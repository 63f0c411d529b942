"""Chart types that several experiments draw: bars and points with intervals, and heatmaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, patheffects, ticker
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from qkdjax.core import wording
from qkdjax.report import scales, style

HALO = [patheffects.withStroke(linewidth=2, foreground="white")]  # keeps text legible over marks


def rows_height(rows: int, row_inches: float = 0.2) -> float:
    """The height in inches of a figure with one labelled row for each item."""
    return 0.95 + row_inches * max(rows, 2)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label the rows at y = 0, 1, …, from the top."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")


def stripe_rows(axes: Axes, rows: int) -> None:
    """Shade every second row."""
    for row in range(1, rows, 2):
        axes.axhspan(row - 0.5, row + 0.5, color=style.STRIPE, linewidth=0, zorder=0)


def interval_bars(
    axes: Axes,
    names: Sequence[str],
    values: ArrayLike,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    *,
    colour: Any = style.BAR,
    base: float = 0.0,
) -> None:
    """A tornado: horizontal bars from `base`, the first on top, with whiskers from `low` to `high`.

    `colour` is one colour or one for each bar. A whisker that is infinite, or would dwarf the bars,
    ends in an arrow at the edge.
    """
    values = np.asarray(values, float)
    low, high = (values if end is None else np.asarray(end, float) for end in (low, high))
    rows = np.arange(len(values))
    axes.barh(rows, np.where(np.isfinite(values), values - base, 0), 0.68, left=base, color=colour)
    reach = 3 * np.abs(scales.finite(values, base) - base).max() or np.inf
    shown = scales.finite(values, base, *(end[np.abs(end - base) <= reach] for end in (low, high)))
    room = 0.08 * (np.ptp(shown) or 1)
    left, right = shown.min(), shown.max() + room
    if left < base or (low < base).any():
        left -= room
    axes.hlines(rows, np.clip(low, left, right), np.clip(high, left, right), style.INK, linewidth=0.9)
    for beyond, edge, arrow in ((low < left, left, "<"), (high > right, right, ">")):
        if beyond.any():
            axes.plot(np.full(beyond.sum(), edge), rows[beyond], arrow, color=style.INK, ms=3, clip_on=False)
    axes.axvline(base, color=style.INK, linewidth=0.6)
    axes.set_xlim(left, right)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    scales.plain(axes.xaxis)
    name_rows(axes, names)


def interval_points(
    axes: Axes, heights: ArrayLike, rows: pd.DataFrame, architecture: str, column: str = "value"
) -> None:
    """An architecture's markers for `column`, each on a line from `ci_low` to `ci_high`."""
    colour = style.COLOURS.get(architecture, style.SERIES[0])
    axes.hlines(heights, rows["ci_low"], rows["ci_high"], colour, linewidth=1.1)
    axes.plot(rows[column], heights, style.MARKERS.get(architecture, "o"), color=colour)


def note(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=style.MUTED)
    axes.set(xticks=[], yticks=[])


def heatmap(
    axes: Axes,
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike,
    *,
    label: str | None,
    nines: bool = False,
    contours: Sequence[float] = (),
    log: tuple[bool, bool] = (False, False),
    among: ArrayLike | None = None,
) -> Any:
    """Colour `values[j, i]` at (`x[i]`, `y[j]`), both ascending, and label the `contours` that cross it.

    `nines` colours availabilities on their scale. `label` names the colour bar. Panels share colours if
    `among` holds the values of all: then pass `label=None`, and give the returned mesh to `colour_bar`.
    Cells that are not finite are grey.
    """
    x, y, cells = np.asarray(x, float), np.asarray(y, float), np.ma.masked_invalid(np.asarray(values, float))
    shown = scales.finite(values if among is None else among)
    norm = _norm(shown, nines)
    mesh = axes.pcolormesh(_edges(x, log[0]), _edges(y, log[1]), cells, norm=norm, rasterized=True)
    axes.set_facecolor(style.FAINT)
    for axis, points, is_log in zip((axes.xaxis, axes.yaxis), (x, y), log, strict=True):
        scales.plain(axis, "log" if is_log else "linear")
        if len(points) <= 4:
            axis.set_ticks(points, [wording.tick(float(f"{point:.4g}")) for point in points])
    crossing = sorted({level for level in contours if cells.count() and cells.min() < level < cells.max()})
    if crossing and min(cells.shape) > 1:
        # Interpolated on the colour scale: between cells, unavailability is nearer exponential than linear.
        levels = np.asarray(norm(np.array(crossing)))
        lines = axes.contour(x, y, norm(cells), levels, colors="white", linewidths=1.1)
        lines.set_path_effects([patheffects.withStroke(linewidth=2, foreground=style.INK)])
        words = dict(zip(levels, map(wording.nines if nines else wording.tick, crossing), strict=True))
        for text in axes.clabel(lines, fmt=words, fontsize=7, colors=style.INK, inline=False):
            text.set(bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}, clip_on=False)
    if label is not None:
        colour_bar(mesh, axes, label, shown, nines=nines)
    return mesh


def colour_bar(mesh: Any, panels: Any, label: str, among: ArrayLike, *, nines: bool = False) -> None:
    """The key to a heatmap's colours, beside one panel or an array of them."""
    bar = mesh.figure.colorbar(mesh, ax=panels, label=label, aspect=28, pad=0.02)
    bar.outline.set_linewidth(0)
    if nines:
        ticks = scales.Nines(among).ticks(mesh.norm.vmin, mesh.norm.vmax, most=9)
        bar.set_ticks(ticks, labels=[wording.nines(tick) for tick in ticks])
        bar.minorticks_off()
    else:
        scales.plain(bar.ax.yaxis, bar.ax.get_yscale())


def _norm(shown: np.ndarray, nines: bool) -> colors.Normalize:
    if nines:
        scale = scales.Nines(shown)
        low, high = scale.span if np.ptp(scale.forward(scale.span)) > 1e-3 else scale.limits()
        return colors.FuncNorm((scale.forward, scale.inverse), low, high)
    if scales.suited(shown) == "log":
        return colors.LogNorm(shown.min(), shown.max())
    return colors.Normalize(shown.min(), shown.max()) if len(shown) else colors.Normalize(0, 1)


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    if log:
        return np.exp(_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
