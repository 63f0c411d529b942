"""What the network map and the map of a plan share: the panels, the sites' places, the legend and the names.

A map makes a `Canvas`, draws its links and sites into `Canvas.axes`, and then calls `Canvas.finish`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qkdjax.report import style
from qkdjax.report.plots.layout import lay_out
from qkdjax.report.plots.site_names import name_sites

_LARGE_NETWORK = 60  # sites

# Entries for the legend by name, so that one which several panels add is listed once.
LegendEntries = dict[str, Line2D]


class MapPanel(NamedTuple):
    """One network to draw. `values` colours its sites by name: higher is worse, and 0 is white.

    `sites` and `links` are as in `map_sites.csv` and `map_links.csv`. Further columns, all optional, add
    marks: `cut_off` of sites, and `rate_bps`, `binds` and `load_bps` of links.
    """

    sites: pd.DataFrame
    links: pd.DataFrame
    title: str = ""
    values: pd.Series | None = None


class Canvas:
    """An empty map with one panel for each network. A site has the same place in all panels.

    Attributes:
        axes: The axes of each panel.
        grid: The same axes as an array of rows and columns.
        places: The `x` and `y` of every panel's sites, by name.
        site_area: The area of a site's mark in points², which shrinks as the network grows.
    """

    def __init__(self, panels: Sequence[MapPanel], *, roomy: bool = False) -> None:
        """If `roomy`, each panel of a large network gets the width of the page, unless it is tall."""
        self._panels = panels
        self.places = _places(panels)
        needs_room = roomy and len(self.places) > _LARGE_NETWORK
        rows, columns, height = _arrangement(len(panels), self.places, needs_room)
        self.figure, self.grid = style.figure(rows, columns, height=height, squeeze=False)
        self.axes: list[Axes] = list(self.grid.flat)
        self.site_area = float(np.clip(3600 / len(self.places) / columns**0.5, 2, 48))
        for axes, panel in zip(self.axes, panels, strict=True):
            axes.update_datalim(self.places.to_numpy())
            axes.set_title(panel.title)
            axes.margins(0.07)
            axes.set_aspect("equal", adjustable="datalim")
            axes.set_axis_off()

    @property
    def site_width(self) -> float:
        """The width of a site's mark in points."""
        return self.site_area**0.5

    @property
    def is_dense(self) -> bool:
        """Whether the marks are so small that they need thinner lines."""
        return self.site_area <= 8

    def segments(self, panel: MapPanel) -> np.ndarray:
        """Return the places of the ends of the panel's links, with the axes (link, end, coordinate)."""
        starts = self.places.loc[panel.links["from"].map(str)].to_numpy()
        ends = self.places.loc[panel.links["to"].map(str)].to_numpy()
        return np.stack([starts, ends], axis=1)

    def sites(self, panel: MapPanel) -> pd.DataFrame:
        """Return the `x`, `y`, `role`, `cut_off` and `value` of the panel's sites, by name."""
        sites = panel.sites.set_axis(panel.sites["node"].map(str))
        value = 0.0 if panel.values is None else panel.values.rename(index=str).astype(float)
        return self.places.loc[sites.index].assign(
            role=sites["role"], cut_off=sites.get("cut_off", False), value=value
        )

    def finish(self, keys: Mapping[str, Line2D], named: Sequence[str]) -> None:
        """Add the legend and the sites' names. Those in `named` come first when room is short."""
        columns = len(keys) if len(keys) <= 5 else 4
        handles = list(keys.values())
        self.figure.legend(handles=handles, loc="outside lower center", ncols=columns, columnspacing=1)
        style.settle(self.figure)  # names are placed by their size on the finished page
        for axes, panel in zip(self.axes, self._panels, strict=True):
            name_sites(axes, self.sites(panel), self.segments(panel), named)


def has_places(sites: pd.DataFrame) -> bool:
    """Return whether every site has coordinates, and not all the same ones."""
    if "x" not in sites or "y" not in sites:
        return False
    places = sites[["x", "y"]].to_numpy(float)
    return bool(np.isfinite(places).all() and np.ptp(places, axis=0).any())


def _places(panels: Sequence[MapPanel]) -> pd.DataFrame:
    """Return the `x` and `y` of every panel's sites by name: their own, or else from a schematic layout."""
    sites = pd.concat([panel.sites for panel in panels]).drop_duplicates("node")
    names = pd.Index(sites["node"].map(str))
    if has_places(sites):
        return sites[["x", "y"]].astype(float).set_axis(names)
    links = pd.concat([panel.links for panel in panels])
    ends = np.column_stack([names.get_indexer(links[end].map(str)) for end in ("from", "to")])
    places = lay_out(len(names), ends, links["length_km"].to_numpy(float))
    return pd.DataFrame(places, index=names, columns=["x", "y"])


def _arrangement(panel_count: int, places: pd.DataFrame, needs_room: bool) -> tuple[int, int, float]:
    """Return the rows and the columns of panels, and the figure's height in inches.

    The panels of a flat network lie above one another, and those of a tall one side by side.
    """
    width, height = np.ptp(places.to_numpy(), axis=0)
    aspect = height / width if width else 1.0
    is_flat = aspect < (1 if needs_room else 0.55)
    if is_flat and panel_count > 1:
        rows = panel_count
        columns = 1
        tallest_inches = 3.4 if needs_room else 2.5
    else:
        rows = 1
        columns = panel_count
        tallest_inches = 4.4
    # The panels share about 6.2 inches of the page's width. A title takes 0.2 inches, and the legend 0.7.
    panel_inches = np.clip(aspect * 6.2 / columns + 0.2, 1.4, tallest_inches)
    return rows, columns, 0.7 + rows * panel_inches
