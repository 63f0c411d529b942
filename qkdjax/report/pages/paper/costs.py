"""Figures 4 to 6 and 9: LCoSec, EAC, the increments over PQC-only, and the scenarios."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core import wording
from qkdjax.core.wording import NAMES
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.pages.paper import shapes
from qkdjax.studies.paper.plan import NETWORKS, SHADOW_PRICES
from qkdjax.studies.paper.rule import KEYED

_NETWORK_MARKERS = {"metro": "D", "distribution": "v", "longhaul": "P"}


def by_group(runs: pd.DataFrame, metric: str, column: str, names: Mapping[str, str], *, rain: bool) -> Figure:
    """Draw figure 4, 5 or 9: the runs' `metric`, grouped by the values of `column` that `names` labels.

    The upper panel has the metric itself. The lower has each run against its own median, where a small
    spread can be seen. `rain` adds the runs as points.
    """
    figure, (level, spread) = style.figure(2, height=4.8, sharex=True, height_ratios=(3, 2))
    for place, group in enumerate(names):
        for architecture in NAMES:
            rows = runs[(runs[column] == group) & (runs["architecture"] == architecture)]
            values = scales.finite(rows[metric])
            if len(values) == 0:
                continue
            x = place + 0.31 * style.STEPS[architecture]
            median = float(np.median(values))
            shapes.violin(level, x, values, architecture, width=0.28, rain=rain)
            _write_median(level, median, above=(x, values.max()))
            percents = 100 * (values - median) / (abs(median) or 1)
            shapes.violin(spread, x, percents, architecture, width=0.28, rain=rain)

    # The axis takes in 0, and leaves room for the medians.
    shown = scales.finite(runs[metric], 0)
    level.set_ylim(1.12 * shown.min(), 1.12 * shown.max() or 1)
    level.set_ylabel(labels.metric(metric))
    spread.set_ylabel("Run against its median (%)")
    spread.set_xlabel(column.capitalize())
    for axes in (level, spread):
        scales.plain(axes.yaxis)
        shapes.name_groups(axes, list(names.values()))
    style.architecture_legend(figure)
    return figure


def _write_median(axes: Axes, median: float, above: tuple[float, float]) -> None:
    axes.annotate(
        wording.tick(float(f"{median:.3g}")),
        above,
        xytext=(0, 4),
        textcoords="offset points",
        ha="center",
        fontsize=6.5,
        path_effects=charts.HALO,
    )


def increments(runs: pd.DataFrame) -> Figure:
    """Draw figure 6: the cost added to PQC-only's against the secure output added, and break-even lines."""
    figure, axes = style.figure(height=3.8)
    grouped = runs[runs["architecture"] != "pqc"].groupby(["network", "architecture"])
    means = grouped[["delta_secval_pv", "delta_npv"]].mean()
    errors = grouped[["delta_secval_pv", "delta_npv"]].sem()
    _draw_means(axes, means, errors)

    left, right = _range_of_gains(means["delta_secval_pv"])
    bottom = min(3 * means["delta_npv"].min(), 0)
    top = 3 * max(means["delta_npv"].max(), right)
    # Costs are far above the lines, so only a logarithmic axis shows both. Below this it is linear.
    linear_below = 10 ** np.floor(np.log10(right / 10))
    axes.set_yscale("symlog", linthresh=linear_below, linscale=0.6)

    price_lines = _draw_break_even(axes, right, bottom)
    axes.text(0.97 * right, 0.4 * linear_below, "Worth its cost", ha="right", va="bottom", color=style.MUTED)
    axes.axvline(0, color=style.MUTED, linewidth=0.6)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set(xlabel=labels.metric("delta_secval_pv"), ylabel=labels.metric("delta_npv"))
    scales.plain(axes.xaxis)
    axes.yaxis.set_major_formatter(wording.tick)
    axes.grid()

    keys = [Line2D([], [], color=style.COLOURS[name], lw=5, label=NAMES[name]) for name in KEYED]
    keys += [
        Line2D([], [], color=style.MUTED, marker=marker, ms=5, linestyle="", label=NETWORKS[network])
        for network, marker in _NETWORK_MARKERS.items()
    ]
    figure.legend(handles=keys + price_lines, loc="outside upper center", ncols=7, columnspacing=1.2)
    return figure


def _draw_means(axes: Axes, means: pd.DataFrame, errors: pd.DataFrame) -> None:
    """Mark each mean with its standard errors. Its shape tells the network, its colour the architecture."""
    for (network, architecture), mean in means.iterrows():
        error = errors.loc[network, architecture]
        axes.errorbar(
            mean["delta_secval_pv"],
            mean["delta_npv"],
            xerr=error["delta_secval_pv"],
            yerr=error["delta_npv"],
            fmt=_NETWORK_MARKERS[network],
            color=style.COLOURS[architecture],
            ms=6,
            elinewidth=0.9,
            capsize=2,
        )


def _range_of_gains(gains: pd.Series) -> tuple[float, float]:
    """Return a range of x that holds the gains and 0, and room for the lines even if every gain is a loss."""
    padded = 1.15 * gains
    reach = padded.abs().max() or 1.15
    return min(padded.min(), -0.1 * reach), max(padded.max(), 0.4 * reach)


def _draw_break_even(axes: Axes, largest_gain: float, bottom: float) -> list[Line2D]:
    """Draw and return the line ΔNPV = π·ΔPV at each shadow price, and shade the region below them both."""
    # The points are densest near 0, where the logarithmic axis bends the lines most.
    gain = largest_gain * np.linspace(0, 1, 200) ** 2
    lines = []
    for price, dashes in zip(SHADOW_PRICES, ("--", ":"), strict=True):
        lines += axes.plot(gain, price * gain, dashes, color=style.INK, linewidth=0.9, label=f"π = {price}")
    axes.fill_between(gain, bottom, min(SHADOW_PRICES) * gain, color=style.FAINT, alpha=0.5, linewidth=0)
    return lines
