"""Coordinate reference systems that a file declares: the unit of its coordinates, or their projection.

A projection that is true to scale is read as a plane. Any other is undone, so that lengths are those on
the globe. Mercator and UTM need no package; other codes are looked up in pyproj, if it is installed.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

EQUATOR_M = 6_378_137.0  # of WGS 84
ECCENTRICITY = 0.0818191908426
SCALE_ERROR = 0.005  # a projection within this of true scale, over its whole area, counts as a plane

_GEOGRAPHIC = {4326, 4979, 4258, 4269, 4267, 4283, 7844, 4167, 4171, 4277, 4490, 4612, 4617, 4674, 6668}
_WEB_MERCATOR = {3857, 3785, 900913, 102100, 102113}
_WORLD_MERCATOR = 3395
_UTM = (range(32601, 32661), range(32701, 32761), range(25828, 25839), range(26901, 26924))
_AXIS_UNITS = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_CODE = re.compile(r"(EPSG|ESRI)\b.*?(\d{4,6})$", re.IGNORECASE)

Inverse = Callable[[float, float], tuple[float, float]]


class _System(NamedTuple):
    unit: str  # of its axes
    to_degrees: Inverse | None = None  # for a projection that distorts lengths


def unit_of(name: str, stated: str | None, points: Iterable[Sequence[float]], notes: list[str]) -> str:
    """The unit, as `geometry` takes it, of `points` in the system `name`. Raises `ValueError`.

    `stated` is `network.coordinates`. Programs leave wrong labels, so the points are asked too.
    """
    code = _CODE.search(name.strip()[:200])
    name = f"{code[1].upper()}:{code[2]}" if code else repr(name[:80])[1:-1]
    system, could_be_degrees = _system(name), are_degrees(points)
    if could_be_degrees and stated in (None, "degrees"):
        if system and system.unit != "degrees":
            notes.append(f"The coordinates are labelled {name}, but look like degrees and are read so.")
        return "degrees"
    if system is None:
        lookup = "run pip install pyproj to look it up, or export the file in EPSG:4326"
        if stated in (None, "degrees"):
            raise ValueError(
                f"the projection {name} is not known. Set network.coordinates to m or km if it is true "
                f"to scale; else {lookup}"
            )
        notes.append(f"The projection {name} is taken to be in {stated} and true to scale. If not, {lookup}.")
        return stated
    if system.unit == "degrees" and not could_be_degrees:
        if stated not in (None, "degrees"):
            notes.append(f"The coordinates are labelled {name}, but are no degrees; read in {stated}.")
        return stated or "degrees"
    if stated not in (None, system.unit):
        raise ValueError(
            f"its coordinates are {name}, in {system.unit}, which contradicts "
            f"network.coordinates={stated}. Remove the key"
        )
    notes.append(f"The coordinates are {name}, in {system.unit}; lengths are those on the ground.")
    return name if system.to_degrees else system.unit


def are_degrees(points: Iterable[Sequence[float]]) -> bool:
    """Whether every point could be a longitude and a latitude."""
    return all(-180 <= x <= 360 and abs(y) <= 90 for x, y in points)


def to_degrees(x: float, y: float, name: str) -> tuple[float, float]:
    """Longitude and latitude, for a name that `unit_of` gave. Raises `ValueError`."""
    system = _system(name)
    assert system and system.to_degrees
    point = system.to_degrees(x, y)
    if not are_degrees([point]):
        raise ValueError(f"({x:g}, {y:g}) is not a position in {name}. Correct it, or the projection")
    return point


@functools.cache
def _system(name: str) -> _System | None:
    if re.search(r"CRS:?(84|83|27)h?$", name, re.IGNORECASE):
        return _System("degrees")
    if not (code := re.fullmatch(r"(?:EPSG|ESRI):(\d+)", name)):
        return None
    number = int(code[1])
    if number in _GEOGRAPHIC:
        return _System("degrees")
    if number in _WEB_MERCATOR or number == _WORLD_MERCATOR:
        eccentricity = ECCENTRICITY if number == _WORLD_MERCATOR else 0.0
        return _System("m", functools.partial(_from_mercator, eccentricity))
    return _System("m") if any(number in zones for zones in _UTM) else _looked_up(name)


def _from_mercator(eccentricity: float, x: float, y: float) -> tuple[float, float]:
    """Solves y/a = atanh(sin φ) − e·atanh(e·sin φ) for φ. Each round gains two digits."""
    sine = 0.0
    for _ in range(6 if eccentricity else 1):
        sine = math.tanh(y / EQUATOR_M + eccentricity * math.atanh(eccentricity * sine))
    return math.degrees(x / EQUATOR_M), math.degrees(math.asin(sine))


def _looked_up(name: str) -> _System | None:
    try:
        import pyproj
    except ImportError:
        return None
    try:
        system = pyproj.CRS(name).to_2d()
        axis = system.axis_info[0]
        if not system.is_projected:
            return _System("degrees") if axis.unit_name == "degree" else None
        projection = pyproj.Proj(system)  # it shifts no datum, and so never fetches a grid
        metres = axis.unit_conversion_factor
        unit = next((unit for unit, size in _AXIS_UNITS.items() if abs(metres / size - 1) < 1e-4), None)
        if unit and (area := system.area_of_use):
            latitudes = (area.south, (area.south + area.north) / 2, area.north)
            corners = itertools.product((area.west, area.east), latitudes)
            scales = itertools.starmap(projection.get_factors, corners)
            if all(
                max(abs(scale.tissot_semimajor - 1), abs(scale.tissot_semiminor - 1)) < SCALE_ERROR
                for scale in scales
            ):
                return _System(unit)
    except pyproj.exceptions.ProjError:
        return None
    return _System(unit or axis.unit_name, functools.partial(projection, inverse=True))
