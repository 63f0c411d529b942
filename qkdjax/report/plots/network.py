"""The network map: sites coloured by a figure of merit, and marks where key does not get through."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import cm, colormaps, colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qkdjax.core.errors import some
from qkdjax.report import charts, scales, style
from qkdjax.report.plots.canvas import Canvas, LegendEntries, MapPanel, has_places

FULL = 1.005  # routing fills a link to exactly its rate, and rounding must not make that an overload

# The colours span at least and at most this factor below the worst site's value.
_NARROWEST_COLOURS = 12
_WIDEST_COLOURS = 10**4
_GREY = "#A0A0A0"


class _LinkLook(NamedTuple):
    """How one kind of link is drawn. No two kinds differ in colour alone."""

    label: str
    colour: str
    width: float  # against a plain link's
    line_style: str = "-"
    marker: str | None = None  # in the middle of the link
    marker_colour: str | None = None


_BINDING = _LinkLook("Link that binds", "#A9D3EE", 7, marker="^", marker_colour="#0072B2")
_WITHOUT_QKD = _LinkLook("No QKD", _GREY, 1, line_style=":")
_UNKNOWN_LOAD = _LinkLook("QKD link", _GREY, 1)
_WITHOUT_KEY = _LinkLook(
    "Link that makes no key", style.ALERT, 1.2, line_style="--", marker="X", marker_colour=style.ALERT
)
# By the highest load that a link of the kind has, as a share of its rate.
_BY_LOAD = {
    0.5: _LinkLook("Load under 50% of rate", _GREY, 1.0),
    FULL: _LinkLook("Load 50–100%", "#707070", 2.0),
    np.inf: _LinkLook("Load over 100%", style.INK, 3.4),
}


class _SiteLook(NamedTuple):
    """How the sites of one role are drawn."""

    label: str
    marker: str
    area_factor: float
    least_area: float  # in points², before the factor; it keeps the role visible in a large network


_PLAIN_SITE = _SiteLook("Site", "o", area_factor=1.0, least_area=0)
_HUB = _SiteLook("Hub", "s", area_factor=1.1, least_area=12)
_CENTRE = _SiteLook("Control centre", "*", area_factor=4.0, least_area=12)


class _Shades(NamedTuple):
    """How a site's value becomes its colour."""

    scale: colors.LogNorm
    palette: colors.Colormap


def map_caption(sites: pd.DataFrame) -> str:
    """Return a sentence to append to a map's caption if some places are made up, or else an empty string."""
    if not has_places(sites):
        return " The network places fewer than two sites, so the layout is schematic."
    if "placed" not in sites:
        return ""
    unplaced = sites["node"][~sites["placed"].astype(bool)]
    return f" Sites without coordinates are drawn near their neighbours: {some(unplaced)}."


def network_map(panels: Sequence[MapPanel], label: str = "", *, named: Sequence[str] = ()) -> Figure:
    """Draw each panel's network. All panels share one scale of colours, which `label` names.

    The panels may show different networks; a site has the same place in all. The sites in `named` are named
    where there is room, then the worst, then some that are cut off.
    """
    canvas = Canvas(panels)
    site_tables = [canvas.sites(panel) for panel in panels]
    values = np.concatenate([sites["value"].to_numpy() for sites in site_tables])
    shades = _shades(values)

    keys: LegendEntries = {}
    for axes, panel, sites in zip(canvas.axes, panels, site_tables, strict=True):
        keys |= _draw_links(canvas, axes, panel)
        keys |= _ring_cut_off_sites(canvas, axes, sites)
        keys |= _draw_trusted_nodes(canvas, axes, sites)
        keys |= _draw_sites(canvas, axes, sites, shades)
    if (values > 0).any():
        charts.colour_bar(cm.ScalarMappable(shades.scale, shades.palette), canvas.grid, label, all_values=())
    canvas.finish(keys, named)
    return canvas.figure


def _shades(values: np.ndarray) -> _Shades:
    """Return logarithmic colours that are darkest at the worst of `values`, and white for NaN."""
    shown = scales.finite(values)
    positive = shown[shown > 0]
    top = positive.max() if len(positive) else 1.0
    bottom = np.clip(positive.min(initial=top), top / _WIDEST_COLOURS, top / _NARROWEST_COLOURS)
    # The two ends of the palette are left out, being too near to white and to the black outlines.
    palette = colors.ListedColormap(colormaps["magma_r"](np.linspace(0.04, 0.9, 256)))
    return _Shades(colors.LogNorm(bottom, top), palette.with_extremes(bad="white"))


def _link_kinds(links: pd.DataFrame) -> Iterator[tuple[_LinkLook, np.ndarray]]:
    """Yield each kind's look and a mask of its links, from the bottom layer up.

    A link that binds gets a broad band, and is drawn again on top of it as one of the other kinds.
    """
    optional = links.reindex(columns=["rate_bps", "load_bps", "binds"])  # a missing column becomes NaN
    rate = optional["rate_bps"].to_numpy(float)
    load = optional["load_bps"].to_numpy(float)
    has_qkd = links["qkd"].to_numpy(bool)
    makes_no_key = has_qkd & (rate <= 0)

    yield _BINDING, optional["binds"].to_numpy(float) > 0
    yield _WITHOUT_QKD, ~has_qkd
    remaining = has_qkd & ~makes_no_key
    yield _UNKNOWN_LOAD, remaining & np.isnan(load)
    positive_rate = np.where(rate > 0, rate, np.nan)  # NumPy warns of ∞ × 0
    for highest_share, look in _BY_LOAD.items():
        chosen = remaining & (load <= highest_share * positive_rate)
        yield look, chosen
        remaining = remaining & ~chosen
    yield _WITHOUT_KEY, makes_no_key


def _draw_links(canvas: Canvas, axes: Axes, panel: MapPanel) -> LegendEntries:
    segments = canvas.segments(panel)
    plain_width = 0.3 if canvas.is_dense else 0.7
    keys = {}
    for look, chosen in _link_kinds(panel.links):
        if not chosen.any():
            continue
        line: dict[str, Any] = {"color": look.colour, "linestyle": look.line_style}
        mark: dict[str, Any] = {"marker": look.marker, "mfc": look.marker_colour, "mec": "white", "mew": 0.4}
        lines = LineCollection(list(segments[chosen]), linewidth=plain_width * look.width, **line)
        axes.add_collection(lines)
        if look.marker is not None:
            x, y = segments[chosen].mean(axis=1).T
            axes.plot(x, y, ls="", ms=np.clip(canvas.site_width, 3, 6), zorder=3.5, **mark)
        keys[look.label] = Line2D(
            [], [], label=look.label, linewidth=0.8 * look.width, ms=5.5, **line, **mark
        )
    return keys


def _ring_cut_off_sites(canvas: Canvas, axes: Axes, sites: pd.DataFrame) -> LegendEntries:
    if not sites["cut_off"].any():
        return {}
    x, y = sites[["x", "y"]].to_numpy()[sites["cut_off"]].T
    area = 3 * canvas.site_area + 8
    axes.scatter(x, y, s=area, facecolors="white", edgecolors=style.INK, linewidths=1, zorder=3.8)
    label = "Site without a key path"
    return {label: Line2D([], [], ls="", marker="o", label=label, mfc="white", mec=style.INK, mew=1, ms=9)}


def _draw_trusted_nodes(canvas: Canvas, axes: Axes, sites: pd.DataFrame) -> LegendEntries:
    trusted = sites[sites["role"] == "trusted"]
    if trusted.empty:
        return {}
    area = canvas.site_area / 3
    axes.scatter(trusted["x"], trusted["y"], s=area, marker="D", color=style.MUTED, linewidths=0, zorder=3)
    label = "Trusted node"
    return {label: Line2D([], [], ls="", marker="D", ms=3, color=style.MUTED, label=label)}


def _draw_sites(canvas: Canvas, axes: Axes, sites: pd.DataFrame, shades: _Shades) -> LegendEntries:
    """Draw the sites in their colours. Centres lie on top, then hubs, and within a role the worst."""
    worst_last = sites.iloc[np.argsort(sites["value"].to_numpy())]
    roles = worst_last["role"]
    layers = {
        _PLAIN_SITE: worst_last[~roles.isin(["trusted", "hub", "centre"])],
        _HUB: worst_last[roles == "hub"],
        _CENTRE: worst_last[roles == "centre"],
    }
    keys = {}
    for look, rows in layers.items():
        if rows.empty:
            continue
        values = rows["value"].to_numpy()
        # A value of 0 becomes NaN, which is white. An infinite one gets the darkest colour.
        coloured = np.where(values > 0, np.clip(values, None, shades.scale.vmax), np.nan)
        axes.scatter(
            rows["x"],
            rows["y"],
            s=max(canvas.site_area, look.least_area) * look.area_factor,
            c=coloured,
            norm=shades.scale,
            cmap=shades.palette,
            marker=look.marker,
            edgecolors=style.INK,
            linewidths=0.1 if canvas.is_dense else 0.35,
            plotnonfinite=True,
            zorder=4,
        )
        hollow: dict[str, Any] = {"mfc": "white", "mec": style.INK, "mew": 0.5}
        size = 4.5 * look.area_factor**0.4
        keys[look.label] = Line2D([], [], ls="", marker=look.marker, label=look.label, ms=size, **hollow)
    return keys
