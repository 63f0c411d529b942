"""Violins, boxes and rain, which show the runs of one architecture. Set the y scale before drawing them.

*Rain* is the runs themselves, as small points.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from qkdjax.report import scales, style

_BINS = 80
_MOST_DROPS = 150  # runs shown as points; more would merge into a block
_GOLDEN_RATIO = 0.618034  # the fractional parts of its multiples spread evenly, however many are taken


def violin(
    axes: Axes, x: float, runs: ArrayLike, architecture: str, width: float, *, rain: bool = False
) -> None:
    """Draw a violin and its box at `x`. With `rain`, the runs take the place of its right half.

    Runs that are not finite are left out. If the rest are equal, only the box's marker shows.
    """
    values = scales.finite(runs)
    if _has_spread(values):
        y, density = _density(axes, values)
        half_width = 0.5 * width * density / density.max()
        left = x - half_width
        right = np.full(_BINS, x) if rain else x + half_width
        axes.fill_betweenx(y, left, right, color=style.COLOURS[architecture], alpha=0.55, linewidth=0.5)
        if rain:
            drops(axes, x + 0.3 * width, values, architecture, width=0.35 * width)
    box(axes, x, values, architecture)


def _has_spread(values: np.ndarray) -> bool:
    """Return whether the values differ by more than rounding."""
    return len(values) > 1 and bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def _density(axes: Axes, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return heights from the lowest value to the highest, and a smoothed count of the values at each.

    The density is that of the position on the y axis, so that a violin's area is true on any scale.
    """
    scale = axes.yaxis.get_transform()
    positions = scale.transform(values)
    counts, edges = np.histogram(positions, _BINS)
    bandwidth = 1.06 * positions.std() * len(values) ** -0.2  # Silverman's rule of thumb
    bin_width = edges[1] - edges[0]
    density = gaussian_filter1d(counts.astype(float), max(bandwidth / bin_width, 1), mode="constant")
    heights = scale.inverted().transform(np.linspace(edges[0], edges[-1], _BINS))
    return heights, density


def box(axes: Axes, x: float, values: np.ndarray, architecture: str) -> None:
    """Draw whiskers from 5% to 95%, a bar between the quartiles, and a marker at the median."""
    if len(values) == 0:
        return
    p05, p25, median, p75, p95 = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    axes.vlines([x, x], [p05, p25], [p95, p75], style.INK, linewidth=[0.6, 2.2], zorder=3)
    marker = style.MARKERS[architecture]
    colour = style.COLOURS[architecture]
    axes.plot(x, median, marker, color=colour, markeredgecolor="white", markeredgewidth=0.4, ms=4.2, zorder=4)


def drops(
    axes: Axes, x: float, values: np.ndarray, architecture: str, width: float, most: int = _MOST_DROPS
) -> None:
    """Draw the first `most` runs as points in a strip around `x`. Only their sideways offset is made up."""
    shown = values[:most]
    offsets = (np.arange(len(shown)) * _GOLDEN_RATIO) % 1 - 0.5
    colour = style.COLOURS[architecture]
    axes.scatter(x + width * offsets, shown, s=2, color=colour, alpha=0.55, linewidths=0, rasterized=True)


def name_groups(axes: Axes, names: Sequence[str]) -> None:
    """Name the groups at x = 0, 1, … and shade every second one."""
    for x in range(1, len(names), 2):
        axes.axvspan(x - 0.5, x + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.tick_params(axis="x", length=0)
    axes.grid(axis="y")
