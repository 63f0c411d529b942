"""The map of a plan: which links get devices and when, and which sites QKD protects."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.report import style
from qkdjax.report.plots.canvas import Canvas, LegendEntries, MapPanel
from qkdjax.report.plots.site_names import ALL_NAMED

_MOST_SHADES = 6  # more stages than this share their colours
_PARALLEL_WIDTH = 2.6  # of a link with several chains of devices, against a link with one
_GREY = "#8A8A8A"

# How a site's mark is filled, and what the legend calls it, by the site's `cover`.
_FILLS: dict[str, dict[str, Any]] = {
    "": {"mfc": "white"},
    "all": {"mfc": style.INK},
    "some": {"mfc": style.INK, "mfcalt": style.COLOURS["pqc"], "fillstyle": "left"},
    "none": {"mfc": style.COLOURS["pqc"]},
}
_COVER_LABELS = {"all": "Site on QKD", "some": "Site partly on PQC", "none": "Site on PQC"}


class _StageGroup(NamedTuple):
    """One stage, or several in a row, whose links share a colour."""

    label: str
    has_link: np.ndarray  # a mask over the links
    colour: Any


def plan_map(panels: Sequence[MapPanel], named: Sequence[str]) -> Figure:
    """Draw each panel's links in the colour of their stage, and its sites by what QKD protects.

    Links need `chains`, `trusted_nodes` and `stage`, which is 0 for QKD that is there already.
    Sites need `cover`: whether QKD protects `all`, `some` or `none` of their traffic, or empty.
    """
    canvas = Canvas(panels, roomy=True)
    entries: LegendEntries = {}
    # The links of all panels come first, so that the legend lists every line before any mark.
    for axes, panel in zip(canvas.axes, panels, strict=True):
        entries |= _draw_links(canvas, axes, panel)
        if len(canvas.places) <= ALL_NAMED and panel.links["stage"].max() > 1:
            _number_stages(canvas, axes, panel)
    for axes, panel in zip(canvas.axes, panels, strict=True):
        entries |= _draw_trusted_nodes(canvas, axes, panel)
        entries |= _draw_sites(canvas, axes, panel)
    canvas.finish(entries, named)
    return canvas.figure


def _stage_groups(stage: np.ndarray) -> Iterator[_StageGroup]:
    """Yield the QKD that is there already, and then the stages from dark to light. `stage` is by link."""
    yield _StageGroup("QKD as given", stage == 0, _GREY)
    last_stage = max(int(stage.max(initial=0)), 1)
    groups = np.array_split(np.arange(1, last_stage + 1), min(last_stage, _MOST_SHADES))
    shades = np.linspace(0.08, 0.86, len(groups))
    for stages, shade in zip(groups, shades, strict=True):
        if last_stage == 1:
            label = "New QKD"
        elif len(stages) == 1:
            label = f"Stage {stages[0]}"
        else:
            label = f"Stages {stages[0]}–{stages[-1]}"
        yield _StageGroup(label, np.isin(stage, stages), colormaps["viridis"](shade))


def _draw_links(canvas: Canvas, axes: Axes, panel: MapPanel) -> LegendEntries:
    """Draw the links in the colours of their stages, and return their entries for the legend."""
    segments = canvas.segments(panel)
    chains = panel.links["chains"].to_numpy()
    plain_width = np.clip(canvas.site_width / 4, 0.45, 1.5)
    widths = plain_width * np.where(chains > 1, _PARALLEL_WIDTH, 1.0)
    entries = {}

    is_bare = chains == 0
    if is_bare.any():
        dotted: dict[str, Any] = {"color": _GREY, "linestyle": ":"}
        axes.add_collection(LineCollection(list(segments[is_bare]), linewidth=0.6 * plain_width, **dotted))
        entries["bare"] = Line2D([], [], label="Fibre without QKD", linewidth=0.9, **dotted)

    for group in _stage_groups(panel.links["stage"].to_numpy()):
        chosen = group.has_link & (chains > 0)
        if chosen.any():
            axes.add_collection(LineCollection(list(segments[chosen]), color=group.colour, lw=widths[chosen]))
            entries[group.label] = Line2D([], [], label=group.label, color=group.colour, linewidth=1.5)

    if (chains > 1).any():
        entries["parallel"] = Line2D(
            [], [], label="Parallel chains of devices", color=_GREY, linewidth=1.5 * _PARALLEL_WIDTH
        )
    return entries


def _trusted_nodes_on_a_chain(links: pd.DataFrame) -> np.ndarray:
    """Return how many trusted nodes to draw on each link, whose one line stands for all its chains."""
    return np.ceil(links["trusted_nodes"] / links["chains"].clip(lower=1)).to_numpy(int)


def _number_stages(canvas: Canvas, axes: Axes, panel: MapPanel) -> None:
    """Write each new link's stage on it, halfway along a middle hop, where no trusted node is."""
    segments = canvas.segments(panel)
    stage = panel.links["stage"].to_numpy()
    trusted_nodes = _trusted_nodes_on_a_chain(panel.links)
    hops = trusted_nodes + 1
    middle_hop = trusted_nodes // 2  # counted from 0
    share_along = (middle_hop + 0.5) / hops
    starts = segments[:, 0]
    ends = segments[:, 1]
    places = starts + share_along[:, None] * (ends - starts)

    for group in _stage_groups(stage):
        disc = {
            "boxstyle": "circle,pad=0.2",
            "facecolor": "white",
            "edgecolor": group.colour,
            "linewidth": 0.9,
        }
        for link in np.flatnonzero(group.has_link & (stage > 0)):
            x, y = places[link]
            axes.text(x, y, str(stage[link]), ha="center", va="center", fontsize=6, bbox=disc, zorder=3.5)


def _draw_trusted_nodes(canvas: Canvas, axes: Axes, panel: MapPanel) -> LegendEntries:
    """Draw each link's trusted nodes, evenly spaced along it."""
    places = []
    counts = _trusted_nodes_on_a_chain(panel.links)
    for (start, end), count in zip(canvas.segments(panel), counts, strict=True):
        if count:
            with_both_sites = np.linspace(start, end, count + 2)
            places.append(with_both_sites[1:-1])
    if not places:
        return {}
    x, y = np.concatenate(places).T
    look: dict[str, Any] = {"ls": "", "marker": "D", "mfc": style.ALERT, "mec": "white", "mew": 0.3}
    axes.plot(x, y, ms=np.clip(0.65 * canvas.site_width, 1.8, 4), zorder=3, **look)
    return {"trusted": Line2D([], [], label="Trusted node", ms=4, **look)}


def _draw_sites(canvas: Canvas, axes: Axes, panel: MapPanel) -> LegendEntries:
    """Draw centres as stars and the other sites as discs, each filled by its cover."""
    x, y = canvas.places.loc[panel.sites["node"]].to_numpy().T
    is_centre = (panel.sites["role"] == "centre").to_numpy()
    outline: dict[str, Any] = {"ls": "", "mec": style.INK, "mew": 0.15 if canvas.is_dense else 0.4}
    disc_size = 0.85 * canvas.site_width
    star_size = max(2 * canvas.site_width, 10)
    entries = {}
    for cover, fill in _FILLS.items():
        has_cover = (panel.sites["cover"] == cover).to_numpy()
        discs = has_cover & ~is_centre
        stars = has_cover & is_centre
        axes.plot(x[discs], y[discs], marker="o", ms=disc_size, zorder=4, **outline, **fill)
        axes.plot(x[stars], y[stars], marker="*", ms=star_size, zorder=4.5, **outline, **fill)
        if cover in _COVER_LABELS and has_cover.any():
            entries[cover] = Line2D([], [], label=_COVER_LABELS[cover], marker="o", ms=5.5, **outline, **fill)
    entries["centre"] = Line2D([], [], label="Control centre", marker="*", ms=9, mfc="white", **outline)
    return entries
