"""Find each link's length: as stated, else along its route, else from its ends, else the default."""

import contextlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from statistics import fmean
from typing import NamedTuple

from qkdjax.core.errors import InputError, some
from qkdjax.readers import crosscheck, crs, geometry
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

NOWHERE_KM = 1_000.0  # (0, 0) this far from every other site stands for "unknown"


class Position(NamedTuple):
    """`unit` is None for a position that serves only for drawing."""

    point: geometry.XY
    unit: str | None


def positions(raw: RawNetwork, options: ReadOptions) -> dict[str, Position]:
    """The position of each site that has one, by id."""
    places = {}
    for identifier, site in raw.sites.items():
        try:
            if position := _position(site, raw, options):
                geometry.in_space(position.point, position.unit or "km")
                places[identifier] = position
        except ValueError as cause:
            raise site.error(f"{cause}.") from None
    origin = Position((0.0, 0.0), "degrees")
    distances = (_apart_km(origin, place) or 0 for place in places.values() if place != origin)
    if origin in places.values() and min(distances, default=0) > NOWHERE_KM:
        raw.notes.append("Latitude and longitude 0, far from all other sites, are read as no position.")
        return {identifier: place for identifier, place in places.items() if place != origin}
    in_metres = [place.point for place in places.values() if place.unit == "m"]
    if len(set(in_metres)) > 1 and crs.are_degrees(in_metres):
        raw.warnings.append(
            "The coordinates are read in metres, but look like degrees. Check network.coordinates."
        )
    return places


def drawing(places: Mapping[str, Position]) -> dict[str, geometry.XY]:
    """Positions with equal scales on both axes: a degree of longitude shrinks towards the poles.

    Positions in different units fit no one map, so only those in the commonest unit are kept.
    """
    units = Counter(place.unit for place in places.values())
    commonest = max(units, key=units.__getitem__, default=None)
    places = {key: place for key, place in places.items() if place.unit == commonest}
    latitudes = [latitude for (_, latitude), unit in places.values() if unit == "degrees"]
    shrink = math.cos(math.radians(fmean(latitudes or [0.0])))
    return {key: (x * shrink if unit == "degrees" else x, y) for key, ((x, y), unit) in places.items()}


def fill(
    raw: RawNetwork, places: Mapping[str, Position], options: ReadOptions, label: Callable[[Record], str]
) -> None:
    """Give every link a `length` in km, and note where those that were not stated came from."""
    measured = [
        (link, km)
        for link in raw.links
        if "transformer" not in link.values and (km := _least_km(link, places, raw, options)) is not None
    ]
    units_fit = crosscheck.check_unit(raw, measured)
    sources: dict[str, list[str]] = defaultdict(list)
    missing = []
    for link in raw.links:
        if "length" in link.values:
            continue
        if route := _route(link, raw, options):
            link.values["length"] = route.km
            sources[f"the geometry of the route, in {route.unit}"].append(label(link))
        elif (km := _straight_km(link, places)) is not None:
            link.values["length"] = km * options.detour
            source = f"the distance between the ends times {options.detour:g} (network.detour)"
            sources[source].append(label(link))
        else:
            link.values["length"] = options.default_length_km
            missing.append(link)
    if units_fit:
        crosscheck.check_links(raw, measured, label)
    for source, labels in sources.items():
        raw.notes.append(f"Took the length of {itemised(labels, 'link')} from {source}.")
    if not missing:
        return
    if options.default_length_km is None:
        others = f" and {len(missing) - 1:,} more have" if len(missing) > 1 else " has"
        ends = dict.fromkeys(end for link in missing for end in link.ends)
        unplaced = [raw.sites[end].values.get("name", end) for end in ends if end not in places]
        other_fix = "state the unit of x and y in network.coordinates"
        if unplaced:
            other_fix = f"give the coordinates of {some(unplaced)} in network.sites_file"
        unused = f" Not used from the input: {some(raw.unused)}." if raw.unused else ""
        raise missing[0].error(
            f"the link {label(missing[0])}{others} no length. Give length_km (or name its column in "
            f"network.length_column), {other_fix}, "
            f"or set network.default_length_km.{unused}"
        )
    links = itemised([label(link) for link in missing], "link")
    raw.notes.append(f"Gave {links} the default length of {options.default_length_km:g} km.")


def _position(site: Record, raw: RawNetwork, options: ReadOptions) -> Position | None:
    values = site.values
    unit = values.get("unit", options.coordinates and (raw.unit or options.coordinates))
    for first, second, stated in (("longitude", "latitude", "degrees"), ("x", "y", unit)):
        if first in values and second in values:
            return Position((values[first], values[second]), stated)
        if first in values or second in values:
            raise ValueError(f"only one of {first} and {second} is given. Give both or neither")
    parts, unit = _parts(site, raw, options)
    return Position(parts[0][0], unit) if len(parts) == 1 and len(parts[0]) == 1 else None


def _parts(record: Record, raw: RawNetwork, options: ReadOptions) -> tuple[list[geometry.Polyline], str]:
    """A record's geometry, and its unit."""
    unit = raw.unit or options.geometry_unit
    if "paths" in record.values or "geometry" not in record.values:
        return record.values.get("paths", []), unit
    text = str(record.values["geometry"])
    parts = geometry.parse_wkt(text)
    if system := geometry.wkt_system(text):
        points = list(itertools.chain(*parts))
        # The key may be meant for x and y, so it does not contradict a geometry in degrees.
        unit = crs.unit_of(
            system, None if crs.are_degrees(points) else options.coordinates, points, raw.notes
        )
    return parts, unit


class _Route(NamedTuple):
    km: float
    unit: str


def _route(link: Record, raw: RawNetwork, options: ReadOptions) -> _Route | None:
    try:
        parts, unit = _parts(link, raw, options)
        paths = [path for path in parts if len(path) > 1]
        return _Route(sum(geometry.path_km(path, unit) for path in paths), unit) if paths else None
    except ValueError as cause:
        raise link.error(f"{cause}.") from None


def _straight_km(link: Record, places: Mapping[str, Position]) -> float | None:
    a, b = map(places.get, link.ends)
    return None if a is None or b is None else _apart_km(a, b)


def _apart_km(a: Position, b: Position) -> float | None:
    return None if a.unit is None or b.unit is None else geometry.apart_km(a.point, a.unit, b.point, b.unit)


def _least_km(
    link: Record, places: Mapping[str, Position], raw: RawNetwork, options: ReadOptions
) -> float | None:
    """What a length is checked against: the distance between the link's sites, else its route."""
    km = _straight_km(link, places)
    if km is None and "length" in link.values:
        with contextlib.suppress(InputError):  # a link with a length does not need its geometry
            route = _route(link, raw, options)
            return route.km if route else None
    return km
