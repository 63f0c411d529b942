"""The network map, with its sites coloured by a figure of merit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from qkdjax.report import charts, labels, scales, style
from qkdjax.report.plots.layout import lay_out

_NAMED, _ALL_NAMED = 5, 14  # the worst few sites are named, or all in a small network
_DECADES = 4  # of colour, below the worst site
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_ROLES = {"centre": ("*", 4.0, "Control centre"), "hub": ("s", 1.1, "Hub"), "": ("o", 1.0, "Site")}


def map_caption(sites: pd.DataFrame) -> str:
    return "" if _has_places(sites) else " The network gave no coordinates, so the layout is schematic."


def network_map(
    sites: pd.DataFrame, links: pd.DataFrame, panels: Mapping[str, pd.Series], label: str
) -> Figure:
    """One map for each titled series of values by site name. Higher is worse, and 0 is white."""
    names = pd.Index(sites["node"].map(str))
    ends = np.column_stack([names.get_indexer(links[end].map(str)) for end in ("from", "to")])
    if _has_places(sites):
        places = sites[["x", "y"]].to_numpy(float)
    else:
        places = lay_out(len(names), ends, links["length_km"].to_numpy(float))
    wide, tall = np.ptp(places, axis=0)
    shape = tall / wide if wide else 1.0
    stacked = shape < 0.55 or len(panels) == 1
    rows, columns = (len(panels), 1) if stacked else (1, len(panels))
    height = 0.5 + rows * np.clip(shape * 6.2 / columns + 0.2, 1.4, 4.4 if rows == 1 else 2.5)
    figure, grid = style.figure(rows, columns, height=height, squeeze=False)

    columns_of = {
        title: values.rename(index=str).reindex(names).to_numpy(float) for title, values in panels.items()
    }
    paint = _paint(*columns_of.values())
    size = float(np.clip(3600 / len(names) / columns**0.5, 2, 48))
    keys: dict[str, Any] = {}
    for axes, (title, values) in zip(grid.flat, columns_of.items(), strict=True):
        keys |= _links(axes, places[ends], links["qkd"].to_numpy(bool), size)
        marks = _sites(axes, places, sites["role"].to_numpy(), values, size, paint, keys)
        axes.set_title(title)
        axes.margins(0.07)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
    if any((values > 0).any() for values in columns_of.values()):
        charts.colour_bar(marks, grid, label, ())
    figure.legend(handles=list(keys.values()), loc="outside lower center", ncols=len(keys), columnspacing=1)
    style.settle(figure)  # names are placed by their size on the finished page
    for axes, values in zip(grid.flat, columns_of.values(), strict=True):
        _name_worst(axes, places, names, values)
    return figure


def _has_places(sites: pd.DataFrame) -> bool:
    if not {"x", "y"} <= set(sites.columns):
        return False
    places = sites[["x", "y"]].to_numpy(float)
    return bool(np.isfinite(places).all() and np.ptp(places, axis=0).any())


def _paint(*values: np.ndarray) -> dict[str, Any]:
    shown = scales.finite(*values)
    positive = shown[shown > 0]
    top = positive.max() if len(positive) else 1.0
    bottom = np.clip(positive.min(initial=top), top / 10**_DECADES, top / 12)
    shades = colors.ListedColormap(colormaps["magma_r"](np.linspace(0.04, 0.9, 256)))
    return {"norm": colors.LogNorm(bottom, top), "cmap": shades.with_extremes(bad="white")}


def _links(axes: Axes, segments: np.ndarray, quantum: np.ndarray, size: float) -> dict[str, Line2D]:
    keys = {}
    for chosen, dashes, name in ((quantum, "-", "QKD link"), (~quantum, ":", "No QKD")):
        if chosen.any():
            look: dict[str, Any] = {"color": "#A0A0A0", "linestyle": dashes}
            axes.add_collection(
                LineCollection(list(segments[chosen]), linewidth=0.7 if size > 8 else 0.3, **look)
            )
            keys[name] = Line2D([], [], label=name, linewidth=0.9, **look)
    return keys


def _sites(
    axes: Axes,
    places: np.ndarray,
    roles: np.ndarray,
    values: np.ndarray,
    size: float,
    paint: dict[str, Any],
    keys: dict[str, Any],
) -> Any:
    """Draw the sites, the worst on top, and add their symbols to `keys`."""
    relays = roles == "trusted"
    if relays.any():
        x, y = places[relays].T
        axes.scatter(x, y, s=size / 3, marker="D", color=style.MUTED, linewidths=0, zorder=3)
        keys["trusted"] = Line2D([], [], ls="", marker="D", ms=3, color=style.MUTED, label="Trusted node")
    kinds = np.where(np.isin(roles, list(_ROLES)), roles, "")
    order = np.argsort(values)
    for role, (marker, factor, name) in reversed(_ROLES.items()):
        chosen = order[((kinds == role) & ~relays)[order]]
        if len(chosen):
            marks = axes.scatter(
                places[chosen, 0],
                places[chosen, 1],
                s=max(size, 12 if role else 0) * factor,
                c=np.where(values[chosen] > 0, np.minimum(values[chosen], paint["norm"].vmax), np.nan),
                marker=marker,
                edgecolors=style.INK,
                linewidths=0.35 if size > 8 else 0.1,
                plotnonfinite=True,
                zorder=4,
                **paint,
            )
            look: dict[str, Any] = {"mfc": "white", "mec": style.INK, "mew": 0.5, "ms": 4.5 * factor**0.4}
            keys[name] = Line2D([], [], ls="", marker=marker, label=name, **look)
    return marks


def _name_worst(axes: Axes, places: np.ndarray, names: pd.Index, values: np.ndarray) -> None:
    """Each name goes on the side where it hides the fewest sites. One that fits nowhere is left out."""
    ranked = np.argsort(-values, kind="stable")
    crowded = len(names) > _ALL_NAMED
    chosen = ranked[values[ranked] > 0][:_NAMED] if crowded else ranked
    axes.apply_aspect()
    pixels, point = axes.transData.transform(places), axes.figure.dpi / 72
    taken: list[Bbox] = []
    for site in chosen:
        name = axes.annotate(
            labels.literal(names[site], 18),
            places[site],
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=7,
            zorder=5,
            bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.85, "linewidth": 0},
        )
        box = name.get_window_extent()
        free = []
        for order, side in enumerate(_SIDES):
            gap = (2.5 if all(side) else 5.5) + (4 if crowded else 0)
            step = np.multiply(side, np.array(box.size) / 2 + gap * point)
            moved = box.translated(*step)
            if axes.bbox.count_contains(moved.corners()) == 4 and not moved.count_overlaps(taken):
                free.append((moved.padded(2.5 * point).count_contains(pixels), order, step, moved))
        if free:
            _, _, step, moved = min(free)
            name.xyann = tuple(step / point)
            taken.append(moved.padded(point))
            if crowded:
                nearest = axes.transData.inverted().transform(np.clip(pixels[site], moved.min, moved.max))
                x, y = np.transpose([places[site], nearest])
                axes.add_artist(Line2D(x, y, color=style.INK, lw=0.5, zorder=3))
        else:
            name.remove()
