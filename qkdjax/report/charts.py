"""Chart types that several experiments draw: bars and points with intervals, and heatmaps.

Each function draws into axes that the caller has made with `style.figure`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

from qkdjax.core import wording
from qkdjax.report import scales, style

HALO = [patheffects.withStroke(linewidth=2, foreground="white")]  # keeps text legible over marks

_MARGIN_INCHES = 0.95  # above and below the rows, for the legend and the axis
_LONGEST_WHISKER = 3  # in lengths of the longest bar; a longer whisker does not widen the axis
_MOST_TICKED_CELLS = 4  # along an axis of a heatmap; up to this many cells get a tick each


def rows_height(rows: int, row_inches: float = 0.2) -> float:
    """Return the height in inches of a figure with one labelled row for each item."""
    return _MARGIN_INCHES + row_inches * max(rows, 2)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label the rows at y = 0, 1, …, from the top."""
    axes.set_yticks(range(len(names)), names)
    show_rows(axes, max(len(names), 1))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")


def show_rows(axes: Axes, rows: int) -> None:
    """Set the y axis to hold this many rows, with row 0 on top."""
    axes.set_ylim(rows - 0.4, -0.6)


def stripe_rows(axes: Axes, rows: int) -> None:
    """Shade every second row."""
    for row in range(1, rows, 2):
        axes.axhspan(row - 0.5, row + 0.5, color=style.STRIPE, linewidth=0, zorder=0)


def write_beside_zero(axes: Axes, row: int, text: str, *, on_right: bool, gap_points: float) -> None:
    """Write `text` in a row of a bar chart, on one side of the line at x = 0."""
    axes.annotate(
        text,
        (0, row),
        xytext=(gap_points if on_right else -gap_points, 0),
        textcoords="offset points",
        ha="left" if on_right else "right",
        va="center",
        fontsize=7.5,
    )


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
    """Draw a tornado: horizontal bars from `base`, the first on top, with whiskers from `low` to `high`.

    `colour` is one colour or one for each bar. A whisker that is infinite, or would dwarf the bars,
    ends in an arrow at the edge.
    """
    values = np.asarray(values, float)
    low = np.asarray(values if low is None else low, float)
    high = np.asarray(values if high is None else high, float)
    rows = np.arange(len(values))
    lengths = np.where(np.isfinite(values), values - base, 0)
    axes.barh(rows, lengths, height=0.68, left=base, color=colour)

    left, right = _range_of_bars(values, low, high, base)
    axes.hlines(rows, np.clip(low, left, right), np.clip(high, left, right), style.INK, linewidth=0.9)
    _arrows_at_edge(axes, left, rows[low < left], "<")
    _arrows_at_edge(axes, right, rows[high > right], ">")

    axes.axvline(base, color=style.INK, linewidth=0.6)
    axes.set_xlim(left, right)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    scales.plain(axes.xaxis)
    name_rows(axes, names)


def _range_of_bars(values: np.ndarray, low: np.ndarray, high: np.ndarray, base: float) -> tuple[float, float]:
    """Return the range of x that holds the bars, and those ends of whiskers that do not dwarf them."""
    longest_bar = np.abs(scales.finite(values, base) - base).max()
    reach = _LONGEST_WHISKER * longest_bar if longest_bar > 0 else np.inf
    whisker_ends = np.concatenate([low, high])
    shown = scales.finite(values, base, whisker_ends[np.abs(whisker_ends - base) <= reach])

    room = 0.08 * (np.ptp(shown) or 1)
    left = shown.min()
    if left < base or (low < base).any():  # otherwise the bars start flush with the axis
        left -= room
    return left, shown.max() + room


def _arrows_at_edge(axes: Axes, edge: float, rows: np.ndarray, arrow: str) -> None:
    if len(rows):
        axes.plot(np.full(len(rows), edge), rows, arrow, color=style.INK, ms=3, clip_on=False)


def interval_points(
    axes: Axes, heights: ArrayLike, rows: pd.DataFrame, architecture: str, column: str = "value"
) -> None:
    """Draw an architecture's markers for `column`, each on a line from `ci_low` to `ci_high`."""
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
    all_values: ArrayLike | None = None,
) -> Any:
    """Colour `values[j, i]` at (`x[i]`, `y[j]`), both ascending, and label the `contours` that cross it.

    `nines` colours availabilities on their scale. `label` names the colour bar. `log` says whether x and y
    are logarithmic. Panels share colours if `all_values` holds the values of all: then pass `label=None`, and
    give the returned mesh to `colour_bar`. Cells that are not finite are grey.
    """
    x = np.asarray(x, float)
    y = np.asarray(y, float)
    cells = np.ma.masked_invalid(np.asarray(values, float))
    log_x, log_y = log
    shown = scales.finite(values if all_values is None else all_values)
    norm = _colour_scale(shown, nines)

    mesh = axes.pcolormesh(_cell_edges(x, log_x), _cell_edges(y, log_y), cells, norm=norm, rasterized=True)
    axes.set_facecolor(style.FAINT)  # it shows through the masked cells
    _tick_cells(axes.xaxis, x, log_x)
    _tick_cells(axes.yaxis, y, log_y)
    _draw_contours(axes, x, y, cells, contours, norm, nines)
    if label is not None:
        colour_bar(mesh, axes, label, shown, nines=nines)
    return mesh


def colour_bar(mesh: Any, panels: Any, label: str, all_values: ArrayLike, *, nines: bool = False) -> None:
    """Draw the key to the colours of `mesh`, beside one panel or an array of them.

    With `nines`, the ticks are fitted to the availabilities in `all_values`.
    """
    figure = np.ravel(panels)[0].figure
    bar = figure.colorbar(mesh, ax=panels, label=label, aspect=28, pad=0.02)
    bar.outline.set_linewidth(0)
    if nines:
        ticks = scales.Nines(all_values).ticks(mesh.norm.vmin, mesh.norm.vmax, most=9)
        bar.set_ticks(ticks, labels=[wording.nines(tick) for tick in ticks])
        bar.minorticks_off()
    else:
        scales.plain(bar.ax.yaxis, bar.ax.get_yscale())


def _colour_scale(shown: np.ndarray, nines: bool) -> colors.Normalize:
    """Return the mapping from values to the range of colours, on the scale that suits the values shown."""
    if nines:
        scale = scales.Nines(shown)
        low, high = scale.span if scale.has_spread() else scale.limits()
        return colors.FuncNorm((scale.forward, scale.inverse), low, high)
    if len(shown) == 0:
        return colors.Normalize(0, 1)
    if scales.suited(shown) == "log":
        return colors.LogNorm(shown.min(), shown.max())
    return colors.Normalize(shown.min(), shown.max())


def _cell_edges(centres: np.ndarray, log: bool) -> np.ndarray:
    """Return edges halfway between the centres. An outer cell reaches as far outwards as inwards."""
    if log:
        return np.exp(_cell_edges(np.log(centres), log=False))
    if len(centres) == 1:
        width = abs(centres[0]) or 1
        return centres + np.array([-0.5, 0.5]) * width
    middles = (centres[1:] + centres[:-1]) / 2
    first = 2 * centres[0] - middles[0]
    last = 2 * centres[-1] - middles[-1]
    return np.concatenate([[first], middles, [last]])


def _tick_cells(axis: Axis, centres: np.ndarray, log: bool) -> None:
    scales.plain(axis, "log" if log else "linear")
    if len(centres) <= _MOST_TICKED_CELLS:
        axis.set_ticks(centres, [wording.tick(float(f"{centre:.4g}")) for centre in centres])


def _draw_contours(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    cells: np.ma.MaskedArray,
    contours: Sequence[float],
    norm: colors.Normalize,
    nines: bool,
) -> None:
    """Draw and label those of `contours` that lie strictly between the lowest and the highest cell."""
    if cells.count() == 0 or min(cells.shape) < 2:
        return
    crossing = sorted({level for level in contours if cells.min() < level < cells.max()})
    if not crossing:
        return

    # Lines are interpolated on the colour scale, because between cells unavailability is nearer exponential
    # than linear.
    positions = np.asarray(norm(np.array(crossing)))
    lines = axes.contour(x, y, norm(cells), positions, colors="white", linewidths=1.1)
    lines.set_path_effects([patheffects.withStroke(linewidth=2, foreground=style.INK)])

    write = wording.nines if nines else wording.tick
    names = {position: write(level) for position, level in zip(positions, crossing, strict=True)}
    for text in axes.clabel(lines, fmt=names, fontsize=7, colors=style.INK, inline=False):
        text.set(bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}, clip_on=False)
