"""Figures 4 to 6 and 9: LCoSec, EAC, the increments over PQC-only, and the scenarios."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core import wording
from qkdjax.core.wording import NAMES
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.pages.paper import shapes
from qkdjax.studies.paper.plan import NETWORKS, SHADOW_PRICES

_NETWORK_MARKERS = dict(zip(NETWORKS, "DvP", strict=True))
_MEDIAN_LOOK = {"ha": "center", "fontsize": 6.5, "path_effects": charts.HALO}


def by_group(runs: pd.DataFrame, metric: str, column: str, names: Mapping[str, str], *, rain: bool) -> Figure:
    """The metric above; below, each run against its own median, where a small spread can be seen."""
    figure, (level, spread) = style.figure(2, height=4.8, sharex=True, height_ratios=(3, 2))
    for i, group in enumerate(names):
        for offset, architecture in enumerate(NAMES, -1):
            rows = runs[(runs[column] == group) & (runs["architecture"] == architecture)]
            values, x = scales.finite(rows[metric]), i + 0.31 * offset
            if not len(values):
                continue
            median = float(np.median(values))
            shapes.violin(level, x, values, architecture, 0.28, rain=rain)
            words, top = wording.tick(float(f"{median:.3g}")), (x, values.max())
            level.annotate(words, top, (0, 4), textcoords="offset points", **_MEDIAN_LOOK)
            percents = 100 * (values - median) / (abs(median) or 1)
            shapes.violin(spread, x, percents, architecture, 0.28, rain=rain)
    shown = scales.finite(runs[metric], 0)
    level.set_ylim(1.12 * shown.min(), 1.12 * shown.max() or 1)
    level.set_ylabel(labels.metric(metric))
    spread.set_ylabel("Run against its median (%)")
    spread.set_xlabel(column.capitalize())
    for axes in (level, spread):
        scales.plain(axes.yaxis)
        shapes.groups(axes, list(names.values()))
    style.architecture_legend(figure)
    return figure


def increments(runs: pd.DataFrame) -> Figure:
    figure, axes = style.figure(height=3.8)
    grouped = runs[runs["architecture"] != "pqc"].groupby(["network", "architecture"])
    mean, error = (grouped[["delta_secval_pv", "delta_npv"]].agg(how) for how in ("mean", "sem"))
    for key, (x, y) in mean.iterrows():
        network, architecture = key
        marker, colour = _NETWORK_MARKERS[network], style.COLOURS[architecture]
        axes.errorbar(x, y, *error.loc[key][::-1], marker, color=colour, ms=6, elinewidth=0.9, capsize=2)

    # Costs are far above the lines, so only a logarithmic axis shows both.
    gains = 1.15 * mean["delta_secval_pv"]
    reach = gains.abs().max() or 1.15
    left, right = min(gains.min(), -0.1 * reach), max(gains.max(), 0.4 * reach)
    knee = 10 ** np.floor(np.log10(right / 10))
    axes.set_yscale("symlog", linthresh=knee, linscale=0.6)
    gain, lines = right * np.linspace(0, 1, 200) ** 2, []
    for price, dashes in zip(SHADOW_PRICES, ("--", ":"), strict=True):
        lines += axes.plot(gain, price * gain, dashes, color=style.INK, linewidth=0.9, label=f"π = {price}")
    bottom = min(3 * mean["delta_npv"].min(), 0)
    axes.fill_between(gain, bottom, SHADOW_PRICES[0] * gain, color=style.FAINT, alpha=0.5, linewidth=0)
    axes.text(0.97 * right, 0.4 * knee, "Worth its cost", ha="right", va="bottom", color=style.MUTED)
    axes.axvline(0, color=style.MUTED, linewidth=0.6)
    axes.set(xlim=(left, right), ylim=(bottom, 3 * max(mean["delta_npv"].max(), right)))
    axes.set(xlabel=labels.metric("delta_secval_pv"), ylabel=labels.metric("delta_npv"))
    scales.plain(axes.xaxis)
    axes.yaxis.set_major_formatter(wording.tick)
    axes.grid()
    keys = [Line2D([], [], color=style.COLOURS[name], lw=5, label=NAMES[name]) for name in ("qkd", "hybrid")]
    keys += [
        Line2D([], [], color=style.MUTED, marker=marker, ms=5, linestyle="", label=NETWORKS[network])
        for network, marker in _NETWORK_MARKERS.items()
    ]
    figure.legend(handles=keys + lines, loc="outside upper center", ncols=7, columnspacing=1.2)
    return figure
