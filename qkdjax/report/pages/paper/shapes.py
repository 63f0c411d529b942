"""Violins, boxes and rain for the runs of one architecture. Set the y scale before drawing them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from qkdjax.report import scales, style

_BINS = 80
_DROPS = 150  # runs shown as points; more would merge into a block


def has_spread(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def violin(
    axes: Axes, x: float, runs: ArrayLike, architecture: str, width: float, *, rain: bool = False
) -> None:
    """A violin and its box. With `rain`, half a violin beside the runs. Equal runs are one marker."""
    values = scales.finite(runs)
    if has_spread(values):
        # The density is of the position on the axis, so that its area is true on any scale.
        scale = axes.yaxis.get_transform()
        positions = scale.transform(values)
        counts, edges = np.histogram(positions, _BINS)
        kernel = max(1.06 * positions.std() * len(values) ** -0.2 / (edges[1] - edges[0]), 1)
        density = gaussian_filter1d(counts.astype(float), kernel, mode="constant")
        half = 0.5 * width * density / density.max()
        y = scale.inverted().transform(np.linspace(edges[0], edges[-1], _BINS))
        right = np.full(_BINS, x) if rain else x + half
        axes.fill_betweenx(y, x - half, right, color=style.COLOURS[architecture], alpha=0.55, linewidth=0.5)
        if rain:
            drops(axes, x + 0.3 * width, values, architecture, 0.35 * width)
    box(axes, x, values, architecture)


def box(axes: Axes, x: float, values: np.ndarray, architecture: str) -> None:
    """Whiskers from 5% to 95%, a bar between the quartiles, and the architecture's marker at the median."""
    if not len(values):
        return
    low, lower, median, upper, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    axes.vlines([x, x], [low, lower], [high, upper], style.INK, linewidth=[0.6, 2.2], zorder=3)
    marker, colour = style.MARKERS[architecture], style.COLOURS[architecture]
    axes.plot(x, median, marker, color=colour, markeredgecolor="white", markeredgewidth=0.4, ms=4.2, zorder=4)


def drops(
    axes: Axes, x: float, values: np.ndarray, architecture: str, width: float, most: int = _DROPS
) -> None:
    """The first runs as points. Only their sideways offset is made up, by the golden ratio."""
    shown = values[:most]
    offsets = (np.arange(len(shown)) * 0.618034) % 1 - 0.5
    colour = style.COLOURS[architecture]
    axes.scatter(x + width * offsets, shown, s=2, color=colour, alpha=0.55, linewidths=0, rasterized=True)


def groups(axes: Axes, names: Sequence[str]) -> None:
    """Name the groups at x = 0, 1, … and shade every second one."""
    for i in range(1, len(names), 2):
        axes.axvspan(i - 0.5, i + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.tick_params(axis="x", length=0)
    axes.grid(axis="y")
