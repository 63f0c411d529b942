"""Figures 1 to 3: availability, delay and out-of-key probability."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core import names, wording
from qkdjax.core.wording import NAMES
from qkdjax.report import labels, scales, style
from qkdjax.report.pages.paper import shapes
from qkdjax.studies.paper.plan import NETWORKS, SHOWN_CLASSES

LEAST = 1e-7  # a third of a second in a month; a smaller share is drawn as none


def _dashed(label: str) -> Line2D:
    return Line2D([], [], color=style.INK, linestyle="--", linewidth=0.8, label=label)


def rounded(availability: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    return availability.where(availability < 1 - LEAST, 1.0)


def availability(runs: pd.DataFrame, classes: pd.DataFrame) -> Figure:
    figure, panels = style.figure(len(NETWORKS), height=6.2, sharex=True)
    columns, targets = [f"availability_{name}" for name in classes["class"]], classes["availability_target"]
    x = np.arange(len(columns))
    for axes, (network, title) in zip(panels, NETWORKS.items(), strict=True):
        rows = runs[runs["network"] == network]
        values = rounded(rows[columns])
        scales.metric_axis(axes.yaxis, "availability", rounded(runs[columns]), targets, most=10)
        for offset, architecture in enumerate(NAMES, -1):
            for i, column in enumerate(columns):
                shown = values[column][rows["architecture"] == architecture]
                shapes.violin(axes, i + 0.29 * offset, shown, architecture, 0.28)
        axes.hlines(targets, x - 0.46, x + 0.46, style.INK, "--", linewidth=0.8)
        shapes.groups(axes, [labels.literal(names.traffic_class(name), 8) for name in classes["class"]])
        axes.set_title(title)
    panels[-1].set_xlabel("Traffic class")
    if len(columns) > 10:
        panels[-1].tick_params(axis="x", rotation=90)
    style.architecture_legend(figure, extra=[_dashed("SLA target")])
    return figure


def delay(delays: pd.DataFrame, classes: pd.DataFrame) -> Figure:
    figure, panels = style.figure(len(SHOWN_CLASSES), height=5.0, sharex=True)
    bounds = classes.set_index("class")["delay_bound_ms"]
    for axes, name in zip(panels, SHOWN_CLASSES, strict=True):
        rows = delays[delays["class"] == name]
        ms = rows["delay_ms"].unique()
        late = np.stack([rows["late"][rows["architecture"] == architecture] for architecture in NAMES])
        density = np.maximum(-np.diff(late), 0) / np.diff(np.log10(ms))[None]
        middles = np.sqrt(ms[1:] * ms[:-1])
        for row, architecture in enumerate(NAMES):
            ridge, colour = 1.3 * density[row] / (density.max() or 1) - row, style.COLOURS[architecture]
            axes.fill_between(middles, -row, ridge, color=colour, alpha=0.5, linewidth=0, zorder=2 + row)
            axes.plot(middles, ridge, color=colour, linewidth=0.8, zorder=2 + row)
        axes.axvline(bounds[name], color=style.INK, linestyle="--", linewidth=0.8, zorder=6)
        axes.set_yticks([0, -1, -2], NAMES.values())
        axes.tick_params(axis="y", length=0)
        axes.set(ylim=(-2.1, 1.4), xlim=(ms[0], ms[-1]))
        axes.set_title(f"{names.traffic_class(name)}, bound {wording.number(bounds[name])} ms")
        scales.plain(axes.xaxis, "log")
    panels[-1].set_xlabel("End-to-end delay (ms)")
    figure.supylabel("Probability density per decade of delay (scaled in each panel)")
    style.architecture_legend(figure, extra=[_dashed("Delay bound")])
    return figure


def out_of_key(stressed: pd.DataFrame) -> Figure:
    figure, (pooled, by_site) = style.figure(1, 2, height=3.8, sharey=True, width_ratios=(1, 5))
    shares = stressed[list(NAMES)]
    shares = shares.where(shares > LEAST, 0.0)
    pooled.set_yscale("symlog", linthresh=LEAST, linscale=0.7)
    pooled.set_ylim(-0.5 * LEAST, 2 * max(shares.to_numpy().max(), 10 * LEAST))
    pooled.yaxis.set_major_formatter(wording.tick)
    pooled.yaxis.set_minor_locator(ticker.NullLocator())
    pooled.set_ylabel("Out-of-key probability in a run")
    for offset, architecture in enumerate(NAMES, -1):
        shapes.violin(pooled, 0.3 * offset, shares[architecture], architecture, 0.29)
    shapes.groups(pooled, ["All these\nsites"])

    sites = []
    for i, (_, site) in enumerate(stressed.groupby("rank")):
        sites.append(f"{NETWORKS[site['network'].iloc[0]]} {labels.literal(site['node'].iloc[0], 8)}")
        for side, architecture in ((-0.22, "qkd"), (0.22, "hybrid")):
            values = shares[architecture][site.index].to_numpy()
            shapes.drops(by_site, i + side, values, architecture, 0.38, most=60)
            shapes.box(by_site, i + side, values, architecture)
    by_site.axhline(shares["pqc"].iloc[0], color=style.COLOURS["pqc"], linewidth=1.1, zorder=2)
    shapes.groups(by_site, sites)
    by_site.tick_params(axis="x", rotation=90)
    by_site.set_xlabel("Site, most stressed first")
    style.architecture_legend(figure)
    return figure
