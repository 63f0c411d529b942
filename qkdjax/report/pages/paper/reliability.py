"""Figures 1 to 3: availability, delay and out-of-key probability."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core import names, wording
from qkdjax.core.wording import NAMES
from qkdjax.report import labels, scales, style
from qkdjax.report.pages.paper import shapes
from qkdjax.studies.paper.plan import NETWORKS, SHOWN_CLASSES

LEAST_DRAWN = 1e-7  # under a third of a second in a month; a smaller share is drawn as none

_MOST_LEVEL_NAMES = 10  # the names of more classes than this are turned upright
_RIDGE_HEIGHT = 1.3  # of the tallest ridge in a panel, in rows


def rounded(availability: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Return the availabilities, with those within `LEAST_DRAWN` of 1 set to 1 to keep the axis short."""
    return availability.where(availability < 1 - LEAST_DRAWN, 1.0)


def availability(runs: pd.DataFrame, classes: pd.DataFrame) -> Figure:
    """Draw figure 1: a panel for each network, with a violin for each class and architecture."""
    figure, panels = style.figure(len(NETWORKS), height=6.2, sharex=True)
    columns = [f"availability_{name}" for name in classes["class"]]
    values = rounded(runs[columns])
    targets = classes["availability_target"]
    class_names = [labels.literal(names.traffic_class(name), most=8) for name in classes["class"]]
    places = np.arange(len(columns))

    for axes, (network, title) in zip(panels, NETWORKS.items(), strict=True):
        scales.metric_axis(axes.yaxis, "availability", values, targets, most=10)  # the same in every panel
        for architecture in NAMES:
            rows = values[(runs["network"] == network) & (runs["architecture"] == architecture)]
            for place, column in enumerate(columns):
                x = place + 0.29 * style.STEPS[architecture]
                shapes.violin(axes, x, rows[column], architecture, width=0.28)
        axes.hlines(targets, places - 0.46, places + 0.46, style.INK, "--", linewidth=0.8)
        shapes.name_groups(axes, class_names)
        axes.set_title(title)

    panels[-1].set_xlabel("Traffic class")
    if len(columns) > _MOST_LEVEL_NAMES:
        panels[-1].tick_params(axis="x", rotation=90)
    style.architecture_legend(figure, extra=[_dashed_key("SLA target")])
    return figure


def delay(delays: pd.DataFrame, classes: pd.DataFrame) -> Figure:
    """Draw figure 2: a panel for each class, with the density of each architecture's delay as a ridge."""
    figure, panels = style.figure(len(SHOWN_CLASSES), height=5.0, sharex=True)
    bounds = classes.set_index("class")["delay_bound_ms"]
    for axes, name in zip(panels, SHOWN_CLASSES, strict=True):
        _draw_ridges(axes, delays[delays["class"] == name])
        axes.axvline(bounds[name], color=style.INK, linestyle="--", linewidth=0.8, zorder=6)
        axes.set_title(f"{names.traffic_class(name)}, bound {wording.number(bounds[name])} ms")
        scales.plain(axes.xaxis, "log")
    panels[-1].set_xlabel("End-to-end delay (ms)")
    figure.supylabel("Probability density per decade of delay (scaled in each panel)")
    style.architecture_legend(figure, extra=[_dashed_key("Delay bound")])
    return figure


def _draw_ridges(axes: Axes, rows: pd.DataFrame) -> None:
    """Draw one class's rows of `delays.csv` as three ridges, each in front of the one above it."""
    delays_ms = rows["delay_ms"].unique()
    late = np.stack([rows["late"][rows["architecture"] == architecture] for architecture in NAMES])
    # The fall in P(delay > x) from one x to the next is the share of messages between the two.
    share_between = np.maximum(-np.diff(late), 0)
    density = share_between / np.diff(np.log10(delays_ms))[None]
    middles = np.sqrt(delays_ms[1:] * delays_ms[:-1])
    peak = density.max() or 1

    for row, architecture in enumerate(NAMES):
        floor = -row
        ridge = floor + _RIDGE_HEIGHT * density[row] / peak
        colour = style.COLOURS[architecture]
        axes.fill_between(middles, floor, ridge, color=colour, alpha=0.5, linewidth=0, zorder=2 + row)
        axes.plot(middles, ridge, color=colour, linewidth=0.8, zorder=2 + row)
    axes.set_yticks([0, -1, -2], NAMES.values())
    axes.tick_params(axis="y", length=0)
    axes.set(ylim=(-2.1, 1.4), xlim=(delays_ms[0], delays_ms[-1]))


def out_of_key(stressed: pd.DataFrame) -> Figure:
    """Draw figure 3: the out-of-key probability at all the stressed sites together, and at each one.

    The stressed sites are those at which QKD-only is most often out of key. `stressed` has a row for each
    run at each of them, and a column for each architecture. PQC-only's is the outage of its key service.
    """
    figure, (together, by_site) = style.figure(1, 2, height=3.8, sharey=True, width_ratios=(1, 5))
    shares = stressed[list(NAMES)]
    shares = shares.where(shares > LEAST_DRAWN, 0.0)

    # Many runs never lack key, so the logarithmic axis turns linear near 0.
    together.set_yscale("symlog", linthresh=LEAST_DRAWN, linscale=0.7)
    together.set_ylim(-0.5 * LEAST_DRAWN, 2 * max(shares.to_numpy().max(), 10 * LEAST_DRAWN))
    together.yaxis.set_major_formatter(wording.tick)
    together.yaxis.set_minor_locator(ticker.NullLocator())
    together.set_ylabel("Out-of-key probability in a run")
    for architecture in NAMES:
        x = 0.3 * style.STEPS[architecture]
        shapes.violin(together, x, shares[architecture], architecture, width=0.29)
    shapes.name_groups(together, ["All these\nsites"])

    _draw_each_site(by_site, stressed, shares)
    style.architecture_legend(figure)
    return figure


def _draw_each_site(axes: Axes, stressed: pd.DataFrame, shares: pd.DataFrame) -> None:
    """Draw the runs of each stressed site. `shares` holds the values to draw for the rows of `stressed`."""
    site_names = []
    for place, (_, rows) in enumerate(stressed.groupby("rank")):
        network = NETWORKS[rows["network"].iloc[0]]
        site_names.append(f"{network} {labels.literal(rows['node'].iloc[0], most=8)}")
        for architecture, offset in (("qkd", -0.22), ("hybrid", 0.22)):
            values = shares.loc[rows.index, architecture].to_numpy()
            shapes.drops(axes, place + offset, values, architecture, width=0.38, most=60)
            shapes.box(axes, place + offset, values, architecture)
    # PQC-only's is the same at every site and in every run.
    axes.axhline(shares["pqc"].iloc[0], color=style.COLOURS["pqc"], linewidth=1.1, zorder=2)
    shapes.name_groups(axes, site_names)
    axes.tick_params(axis="x", rotation=90)
    axes.set_xlabel("Site, most stressed first")


def _dashed_key(label: str) -> Line2D:
    return Line2D([], [], color=style.INK, linestyle="--", linewidth=0.8, label=label)
