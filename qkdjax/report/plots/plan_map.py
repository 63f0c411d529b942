"""The map of a plan: which links get devices and when, and which sites QKD protects."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.report import style
from qkdjax.report.plots import network

_SHADES = 6  # more stages than this share their colours
_PLAIN, _WIDE = 1.0, 2.6  # of a link with one chain of devices, and with more
_GREY = "#8A8A8A"
_COVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "": ("", {"mfc": "white"}),
    "all": ("Site on QKD", {"mfc": style.INK}),
    "some": ("Site partly on PQC", {"mfc": style.INK, "mfcalt": style.COLOURS["pqc"], "fillstyle": "left"}),
    "none": ("Site on PQC", {"mfc": style.COLOURS["pqc"]}),
}


def plan_map(panels: Sequence[network.MapPanel], named: Sequence[str]) -> Figure:
    """Links need `chains`, `trusted_nodes` and `stage`, which is 0 for QKD that is there already.

    Sites need `cover`: whether QKD protects `all`, `some` or `none` of their traffic, or empty.
    """
    figure, grid, located, size = network.canvas(panels, roomy=True)
    keys: dict[str, Line2D] = {}
    for axes, panel in zip(grid.flat, panels, strict=True):
        segments = network.segments(panel, located)
        keys |= _links(axes, segments, panel.links, size)
        if len(located) <= network.ALL_NAMED and panel.links["stage"].max() > 1:
            _number_stages(axes, segments, panel.links)
    for axes, panel in zip(grid.flat, panels, strict=True):
        keys |= _trusted_nodes(axes, network.segments(panel, located), panel.links, size)
        keys |= _sites(axes, located.loc[panel.sites["node"]].to_numpy(), panel.sites, size)
    network.finish(figure, panels, located, list(keys.values()), named)
    return figure


def _kinds(stage: np.ndarray) -> Iterator[tuple[str, np.ndarray, Any]]:
    """The name, the links and the colour of each stage, from dark to light."""
    yield "QKD as given", stage == 0, _GREY
    last = max(int(stage.max(initial=0)), 1)
    groups = np.array_split(np.arange(1, last + 1), min(last, _SHADES))
    for group, shade in zip(groups, np.linspace(0.08, 0.86, len(groups)), strict=True):
        name = f"Stage {group[0]}" if len(group) == 1 else f"Stages {group[0]}–{group[-1]}"
        yield name if last > 1 else "New QKD", np.isin(stage, group), colormaps["viridis"](shade)


def _links(axes: Axes, segments: np.ndarray, links: pd.DataFrame, size: float) -> dict[str, Line2D]:
    chains, scale = links["chains"].to_numpy(), np.clip(size**0.5 / 4, 0.45, 1.5)
    widths, keys = scale * np.where(chains > 1, _WIDE, _PLAIN), {}
    if (chains == 0).any():
        bare: dict[str, Any] = {"color": _GREY, "linestyle": ":"}
        axes.add_collection(LineCollection(list(segments[chains == 0]), linewidth=0.6 * scale, **bare))
        keys["bare"] = Line2D([], [], label="Fibre without QKD", linewidth=0.9, **bare)
    for name, chosen, colour in _kinds(links["stage"].to_numpy()):
        if (chosen := chosen & (chains > 0)).any():
            axes.add_collection(LineCollection(list(segments[chosen]), color=colour, lw=widths[chosen]))
            keys[name] = Line2D([], [], label=name, color=colour, linewidth=1.5)
    if (chains > 1).any():
        keys["wide"] = Line2D([], [], label="Device pairs in parallel", color=_GREY, linewidth=1.5 * _WIDE)
    return keys


def _on_each_chain(links: pd.DataFrame) -> np.ndarray:
    return np.ceil(links["trusted_nodes"] / links["chains"].clip(lower=1)).to_numpy(int)


def _number_stages(axes: Axes, segments: np.ndarray, links: pd.DataFrame) -> None:
    """In the middle of a hop, where no trusted node is."""
    stage, nodes = links["stage"].to_numpy(), _on_each_chain(links)
    along = (nodes // 2 + 0.5) / (nodes + 1)
    places = segments[:, 0] + along[:, None] * (segments[:, 1] - segments[:, 0])
    for _, chosen, colour in _kinds(stage):
        disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colour, "linewidth": 0.9}
        for link in np.flatnonzero(chosen & (stage > 0)):
            x, y = places[link]
            axes.text(x, y, str(stage[link]), ha="center", va="center", fontsize=6, bbox=disc, zorder=3.5)


def _trusted_nodes(axes: Axes, segments: np.ndarray, links: pd.DataFrame, size: float) -> dict[str, Line2D]:
    places = [
        np.linspace(start, end, count + 2)[1:-1]
        for (start, end), count in zip(segments, _on_each_chain(links), strict=True)
        if count
    ]
    if not places:
        return {}
    look: dict[str, Any] = {"ls": "", "marker": "D", "mfc": style.ALERT, "mec": "white", "mew": 0.3}
    axes.plot(*np.concatenate(places).T, ms=np.clip(0.65 * size**0.5, 1.8, 4), zorder=3, **look)
    return {"trusted": Line2D([], [], label="Trusted node", ms=4, **look)}


def _sites(axes: Axes, places: np.ndarray, sites: pd.DataFrame, size: float) -> dict[str, Line2D]:
    keys, centre = {}, (sites["role"] == "centre").to_numpy()
    edge: dict[str, Any] = {"ls": "", "mec": style.INK, "mew": 0.4 if size > 8 else 0.15}
    for cover, (name, fill) in _COVERS.items():
        chosen = (sites["cover"] == cover).to_numpy()
        axes.plot(*places[chosen & ~centre].T, marker="o", ms=0.85 * size**0.5, zorder=4, **edge, **fill)
        axes.plot(
            *places[chosen & centre].T, marker="*", ms=max(2 * size**0.5, 10), zorder=4.5, **edge, **fill
        )
        if name and chosen.any():
            keys[name] = Line2D([], [], label=name, marker="o", ms=5.5, **edge, **fill)
    keys["centre"] = Line2D([], [], label="Control centre", marker="*", ms=9, mfc="white", **edge)
    return keys
