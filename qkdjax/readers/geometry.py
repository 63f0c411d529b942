"""Distances on the globe or on a plane, and well-known text (WKT)."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import TypeAlias

from qkdjax.readers import crs

XY: TypeAlias = tuple[float, float]
Polyline: TypeAlias = list[XY]

EARTH_KM = 6371.0088  # the mean radius
PLANE_KM = {"km": 1.0, "m": 1e-3, "ft": 3.048e-4}
_WKT = re.compile(
    r"(?:SRID=\d+;)?\s*(POINT|LINESTRING|MULTILINESTRING)\s*(?:ZM|Z|M)?\s*(EMPTY|\(.*\))", re.I | re.S
)


def in_space(point: Sequence[float], unit: str) -> tuple[float, float, float]:
    """Cartesian km. Raises `ValueError`.

    `unit` is one of `PLANE_KM`, `degrees` (longitude first), or a projection as `crs.unit_of` names it.
    """
    x, y = point
    if not (abs(x) < 1e12 and abs(y) < 1e12):
        raise ValueError(f"({x:g}, {y:g}) is not a position. Correct it")
    if unit in PLANE_KM:
        return x * PLANE_KM[unit], y * PLANE_KM[unit], 0.0
    if unit != "degrees":
        x, y = crs.to_degrees(x, y, unit)
    elif not (-180 <= x <= 360 and abs(y) <= 90):
        raise ValueError(
            f"({x:g}, {y:g}) is not a longitude and latitude. "
            "Correct it, or set network.coordinates to m or km for projected x and y"
        )
    lon, lat = math.radians(x), math.radians(y)
    ring = EARTH_KM * math.cos(lat)
    return ring * math.cos(lon), ring * math.sin(lon), EARTH_KM * math.sin(lat)


def path_km(path: Sequence[XY], unit: str) -> float:
    """The length of the straight lines, or great circles, from point to point."""
    chords = itertools.starmap(math.dist, itertools.pairwise(in_space(point, unit) for point in path))
    return sum(chords if unit in PLANE_KM else map(_arc_km, chords))


def apart_km(a: XY, a_unit: str, b: XY, b_unit: str) -> float | None:
    """The distance between two points, unless one is on a plane and the other on the globe."""
    if (a_unit in PLANE_KM) != (b_unit in PLANE_KM):
        return None
    chord = math.dist(in_space(a, a_unit), in_space(b, b_unit))
    return chord if a_unit in PLANE_KM else _arc_km(chord)


def _arc_km(chord: float) -> float:
    return 2 * EARTH_KM * math.asin(min(chord / (2 * EARTH_KM), 1.0))


def wkt_system(text: str) -> str | None:
    """The reference system that extended WKT names, as in `SRID=3857;POINT (0 0)`."""
    srid = re.match(r"\s*SRID=([1-9]\d*);", text, re.IGNORECASE)
    return f"EPSG:{srid[1]}" if srid else None


def parse_wkt(text: str) -> list[Polyline]:
    """The parts of a POINT, LINESTRING or MULTILINESTRING. Raises `ValueError`."""
    try:
        shape = _WKT.fullmatch(text.strip())
        if not shape or shape[2].count("(") != shape[2].count(")"):
            raise ValueError
        parts = (
            [point.split() for point in part.split(",")] for part in re.findall(r"\(([^()]+)\)", shape[2])
        )
        return [[(float(x), float(y)) for x, y, *_ in part] for part in parts]
    except ValueError:
        raise ValueError(f"the geometry {text!r:.40} is not WKT. Write it as LINESTRING (x y, x y)") from None
