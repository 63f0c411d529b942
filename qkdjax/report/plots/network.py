"""The network map: sites coloured by a figure of merit, and marks where key does not get through."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from qkdjax.core.errors import some
from qkdjax.report import charts, labels, scales, style
from qkdjax.report.plots.layout import lay_out

_NAMED, ALL_NAMED = 5, 14  # the worst few sites are named, or all in a small network
_MOST_ASKED, _MOST_CUT_OFF = 45, 12  # further names
_LARGE = 60  # sites
_DECADES = 4  # of colour, below the worst site
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_ROLES = {"centre": ("*", 4.0, "Control centre"), "hub": ("s", 1.1, "Hub"), "": ("o", 1.0, "Site")}
_GREY, _BLUE = "#A0A0A0", "#0072B2"
FULL = 1.005  # routing fills a link to exactly its rate, and rounding must not make that an overload
# Up to each load over rate: the line's width against a plain link's, its colour and its name.
_LOADS = (
    (0.5, 1.0, _GREY, "Load under 50% of rate"),
    (FULL, 2.0, "#707070", "Load 50–100%"),
    (np.inf, 3.4, style.INK, "Load over 100%"),
)


class MapPanel(NamedTuple):
    """One network. `values` colours its sites by name: higher is worse, and 0 is white.

    `sites` and `links` are as in `map_sites.csv` and `map_links.csv`. Further columns, all optional, add
    marks: `cut_off` of sites, and `rate_bps`, `binds` and `load_bps` of links.
    """

    sites: pd.DataFrame
    links: pd.DataFrame
    title: str = ""
    values: pd.Series | None = None


def map_caption(sites: pd.DataFrame) -> str:
    if not _has_places(sites):
        return " The network places fewer than two sites, so the layout is schematic."
    if "placed" not in sites:
        return ""
    unplaced = sites["node"][~sites["placed"].astype(bool)]
    return f" Sites without coordinates are drawn near their neighbours: {some(unplaced)}."


def network_map(panels: Sequence[MapPanel], label: str = "", *, named: Sequence[str] = ()) -> Figure:
    """The panels may show different networks; a site has the same place in all. `label` names the colours.

    The sites in `named` are named where there is room, then the worst, then some that are cut off.
    """
    figure, grid, located, size = canvas(panels)
    tables = [_site_table(panel, located) for panel in panels]
    paint = _paint(*(sites["value"].to_numpy() for sites in tables))
    keys: dict[str, Any] = {}
    for axes, panel, sites in zip(grid.flat, panels, tables, strict=True):
        keys |= _links(axes, segments(panel, located), panel.links, size)
        marks = _sites(axes, sites, size, paint, keys)
    if any((sites["value"] > 0).any() for sites in tables):
        charts.colour_bar(marks, grid, label, ())
    finish(figure, panels, located, list(keys.values()), named)
    return figure


def canvas(panels: Sequence[MapPanel], *, roomy: bool = False) -> tuple[Figure, Any, pd.DataFrame, float]:
    """An empty map: its figure and axes, each site's place, and the area of a site's mark in points².

    If `roomy`, each panel of a large network gets the width of the page.
    """
    located = _places(panels)
    wide, tall = np.ptp(located.to_numpy(), axis=0)
    shape = tall / wide if wide else 1.0
    is_large = roomy and len(located) > _LARGE
    stacked = shape < (1 if is_large else 0.55) or len(panels) == 1
    rows, columns = (len(panels), 1) if stacked else (1, len(panels))
    tallest = 4.4 if rows == 1 else 3.4 if is_large else 2.5
    height = 0.7 + rows * np.clip(shape * 6.2 / columns + 0.2, 1.4, tallest)
    figure, grid = style.figure(rows, columns, height=height, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=True):
        axes.update_datalim(located.to_numpy())
        axes.set_title(panel.title)
        axes.margins(0.07)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
    return figure, grid, located, float(np.clip(3600 / len(located) / columns**0.5, 2, 48))


def segments(panel: MapPanel, located: pd.DataFrame) -> np.ndarray:
    """By link, end and coordinate."""
    return np.stack([located.loc[panel.links[end].map(str)].to_numpy() for end in ("from", "to")], axis=1)


def finish(
    figure: Figure, panels: Sequence[MapPanel], located: pd.DataFrame, keys: list[Any], named: Sequence[str]
) -> None:
    """Add the legend and the sites' names."""
    across = len(keys) if len(keys) <= 5 else 4
    figure.legend(handles=keys, loc="outside lower center", ncols=across, columnspacing=1)
    style.settle(figure)  # names are placed by their size on the finished page
    for axes, panel in zip(figure.axes, panels, strict=False):
        _name_sites(axes, _site_table(panel, located), segments(panel, located), named)


def _places(panels: Sequence[MapPanel]) -> pd.DataFrame:
    """`x` and `y` of every panel's sites, by name."""
    sites = pd.concat([panel.sites for panel in panels]).drop_duplicates("node")
    names = pd.Index(sites["node"].map(str))
    if _has_places(sites):
        return sites[["x", "y"]].astype(float).set_axis(names)
    links = pd.concat([panel.links for panel in panels])
    ends = np.column_stack([names.get_indexer(links[end].map(str)) for end in ("from", "to")])
    return pd.DataFrame(lay_out(len(names), ends, links["length_km"].to_numpy(float)), names, ["x", "y"])


def _site_table(panel: MapPanel, located: pd.DataFrame) -> pd.DataFrame:
    sites = panel.sites.set_axis(panel.sites["node"].map(str))
    return located.loc[sites.index].assign(
        role=sites["role"],
        cut_off=sites.get("cut_off", False),
        value=0.0 if panel.values is None else panel.values.rename(index=str).astype(float),
    )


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


def _link_kinds(links: pd.DataFrame) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each kind's name, its links and its look, from the bottom up. Colour alone tells none apart."""
    quantum = links["qkd"].to_numpy(bool)
    rate, load, binds = links.reindex(columns=["rate_bps", "load_bps", "binds"]).to_numpy(float).T
    dark = quantum & (rate <= 0)
    yield "Link that binds", binds > 0, {"color": "#A9D3EE", "linewidth": 7, "marker": "^", "mfc": _BLUE}
    yield "No QKD", ~quantum, {"color": _GREY, "linewidth": 1, "linestyle": ":"}
    left = quantum & ~dark
    yield "QKD link", left & np.isnan(load), {"color": _GREY, "linewidth": 1}
    for most, width, colour, name in _LOADS:
        chosen = left & (load <= most * np.where(dark, 1, rate))
        yield name, chosen, {"color": colour, "linewidth": width}
        left = left & ~chosen
    look = {"color": style.ALERT, "linewidth": 1.2, "linestyle": "--", "marker": "X", "mfc": style.ALERT}
    yield "Link that makes no key", dark, look


def _links(axes: Axes, segments: np.ndarray, links: pd.DataFrame, size: float) -> dict[str, Line2D]:
    keys, plain = {}, 0.7 if size > 8 else 0.3
    for name, chosen, look in _link_kinds(links):
        if not chosen.any():
            continue
        line = {"color": look["color"], "linestyle": look.get("linestyle", "-")}
        axes.add_collection(
            LineCollection(list(segments[chosen]), linewidth=plain * look["linewidth"], **line)
        )
        mark: dict[str, Any] = {
            "marker": look.get("marker"),
            "mfc": look.get("mfc"),
            "mec": "white",
            "mew": 0.4,
        }
        if "marker" in look:
            middles = segments[chosen].mean(axis=1)
            axes.plot(*middles.T, ls="", ms=np.clip(size**0.5, 3, 6), zorder=3.5, **mark)
        keys[name] = Line2D([], [], label=name, linewidth=0.8 * look["linewidth"], ms=5.5, **line, **mark)
    return keys


def _sites(axes: Axes, sites: pd.DataFrame, size: float, paint: dict[str, Any], keys: dict[str, Any]) -> Any:
    """Draw the sites, the worst on top, and add their symbols to `keys`."""
    places, roles, values = sites[["x", "y"]].to_numpy(), sites["role"].to_numpy(), sites["value"].to_numpy()
    if sites["cut_off"].any():
        x, y = places[sites["cut_off"]].T
        axes.scatter(x, y, s=3 * size + 8, facecolors="white", edgecolors=style.INK, linewidths=1, zorder=3.8)
        ring: dict[str, Any] = {"mfc": "white", "mec": style.INK, "mew": 1, "ms": 9}
        keys["cut off"] = Line2D([], [], ls="", marker="o", label="Site cut off from its centre", **ring)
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


def _name_sites(axes: Axes, sites: pd.DataFrame, links: np.ndarray, named: Sequence[str]) -> None:
    """Each name goes where it hides the fewest sites, then the least of `links`. Some may fit nowhere."""
    places, names, values = sites[["x", "y"]].to_numpy(), sites.index, sites["value"].to_numpy()
    ranked = np.argsort(-values, kind="stable")
    crowded = (sites["role"] != "trusted").sum() > ALL_NAMED
    rest = ranked[values[ranked] > 0][:_NAMED] if crowded else ranked[sites["role"].iloc[ranked] != "trusted"]
    asked = [names.get_loc(name) for name in named if name in names]
    cut_off = np.flatnonzero(sites["cut_off"])
    chosen = dict.fromkeys([*asked[:_MOST_ASKED], *rest, *cut_off[:_MOST_CUT_OFF]])
    axes.apply_aspect()
    pixels, point = axes.transData.transform(places), axes.figure.dpi / 72
    lines = axes.transData.transform(np.linspace(links[:, 0], links[:, 1], 24).reshape(-1, 2))
    taken: list[Bbox] = [text.get_window_extent().padded(2 * point) for text in axes.texts]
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
            gap = (2.5 if all(side) else 5.5) + (4 if crowded or sites["cut_off"].iloc[site] else 0)
            step = np.multiply(side, np.array(box.size) / 2 + gap * point)
            moved = box.translated(*step)
            if axes.bbox.count_contains(moved.corners()) == 4 and not moved.count_overlaps(taken):
                hidden = moved.padded(2.5 * point).count_contains(pixels), moved.count_contains(lines)
                free.append((hidden, order, step, moved))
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
