"""The names of sites on a map: which sites get one, and where each fits.

Names are placed one after another, in pixels of the finished figure. Each tries eight spots around its site,
and takes the one that hides the least. A name that fits nowhere is left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from qkdjax.report import labels, style

ALL_NAMED = 14  # in a network of up to this many sites, every site is named
# In a larger network, at most this many are named for each reason.
_MOST_ASKED = 45
_MOST_WORST = 5
_MOST_CUT_OFF = 12

# The directions from a site in which its name may lie, the preferred ones first.
_DIRECTIONS = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_SAMPLES_ALONG_LINK = 24
_POINTS_AN_INCH = 72


def name_sites(axes: Axes, sites: pd.DataFrame, segments: np.ndarray, named: Sequence[str]) -> None:
    """Write names beside the sites that matter most. `sites` and `segments` come from the `Canvas`.

    In a crowded network each name stands further off, and a line ties it to its site.
    """
    is_crowded = (sites["role"] != "trusted").sum() > ALL_NAMED
    places = sites[["x", "y"]].to_numpy()
    writer = _NameWriter(axes, places, segments)
    for site in _sites_to_name(sites, named, is_crowded):
        is_ringed = sites["cut_off"].iloc[site]
        extra_gap_points = 4 if is_crowded or is_ringed else 0
        box = writer.write(site, labels.literal(sites.index[site], most=18), extra_gap_points)
        if box is not None and is_crowded:
            writer.tie(site, box)


def _sites_to_name(sites: pd.DataFrame, named: Sequence[str], is_crowded: bool) -> list[int]:
    """Return the rows of `sites` to name: those asked for, then the worst, then some that are cut off."""
    asked = [sites.index.get_loc(name) for name in named if name in sites.index]
    values = sites["value"].to_numpy()
    worst_first = np.argsort(-values, kind="stable")
    if is_crowded:
        worst = [site for site in worst_first if values[site] > 0][:_MOST_WORST]
    else:
        worst = [site for site in worst_first if sites["role"].iloc[site] != "trusted"]
    cut_off = np.flatnonzero(sites["cut_off"])
    return list(dict.fromkeys([*asked[:_MOST_ASKED], *worst, *cut_off[:_MOST_CUT_OFF]]))


class _Spot(NamedTuple):
    """A place where a name fits."""

    sites_hidden: int
    link_samples_hidden: int
    shift: np.ndarray  # from the site to the middle of the name, in pixels
    box: Bbox


class _NameWriter:
    """Writes names into one panel, and remembers the room that they have taken."""

    def __init__(self, axes: Axes, places: np.ndarray, segments: np.ndarray) -> None:
        axes.apply_aspect()  # until then, the transform from places to pixels is not final
        self._axes = axes
        self._places = places
        self._point = axes.figure.dpi / _POINTS_AN_INCH  # in pixels
        self._site_pixels = axes.transData.transform(places)
        along_links = np.linspace(segments[:, 0], segments[:, 1], _SAMPLES_ALONG_LINK).reshape(-1, 2)
        self._link_pixels = axes.transData.transform(along_links)
        # The panel may hold text already, such as the numbers of a plan's stages.
        self._taken = [text.get_window_extent().padded(2 * self._point) for text in axes.texts]

    def write(self, site: int, name: str, extra_gap_points: float) -> Bbox | None:
        """Write `name` where it hides the fewest sites, and then the least of the links.

        Return its box in pixels, or None if it fits nowhere.
        """
        # The name is first centred on its site, to measure it.
        text = self._axes.annotate(
            name,
            self._places[site],
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=7,
            zorder=5,
            bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.85, "linewidth": 0},
        )
        spots = self._free_spots(text.get_window_extent(), extra_gap_points)
        if not spots:
            text.remove()
            return None
        best = min(spots, key=lambda spot: (spot.sites_hidden, spot.link_samples_hidden))
        text.xyann = tuple(best.shift / self._point)
        self._taken.append(best.box.padded(self._point))
        return best.box

    def _free_spots(self, centred: Bbox, extra_gap_points: float) -> list[_Spot]:
        """Return the spots around a site where its name lies inside the panel and covers no other text."""
        spots = []
        for direction in _DIRECTIONS:
            is_diagonal = 0 not in direction
            gap_points = (2.5 if is_diagonal else 5.5) + extra_gap_points
            shift = np.multiply(direction, np.array(centred.size) / 2 + gap_points * self._point)
            box = centred.translated(*shift)
            is_inside = self._axes.bbox.count_contains(box.corners()) == 4
            if is_inside and box.count_overlaps(self._taken) == 0:
                # The padding allows for the size of a site's mark.
                sites_hidden = box.padded(2.5 * self._point).count_contains(self._site_pixels)
                spots.append(_Spot(sites_hidden, box.count_contains(self._link_pixels), shift, box))
        return spots

    def tie(self, site: int, box: Bbox) -> None:
        """Draw a line from the site to the nearest point of its name's box."""
        nearest_pixel = np.clip(self._site_pixels[site], box.min, box.max)
        nearest = self._axes.transData.inverted().transform(nearest_pixel)
        x, y = np.transpose([self._places[site], nearest])
        self._axes.add_artist(Line2D(x, y, color=style.INK, lw=0.5, zorder=3))
