"""Find the sites' positions and the links' lengths.

A link's length is as stated, else that of its drawn line, else the distance between its ends times
`network.detour`, else the default.
"""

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
    """Where a site is. `unit` is None for a position that serves only for drawing."""

    point: geometry.XY
    unit: str | None


class _DrawnLength(NamedTuple):
    """The length of a link's geometry, and the unit of the coordinates that it was measured in."""

    km: float
    unit: str


_ORIGIN = Position((0.0, 0.0), "degrees")


def positions(raw: RawNetwork, options: ReadOptions) -> dict[str, Position]:
    """Return the position of each site that has one, by id."""
    places = {}
    for identifier, site in raw.sites.items():
        try:
            position = _position(site, raw, options)
            if position is not None:
                geometry.in_space(position.point, position.unit or "km")  # raises if it is no place
                places[identifier] = position
        except ValueError as cause:
            raise site.error(f"{cause}.") from None
    if _origin_means_unknown(places):
        raw.notes.append("Latitude and longitude 0, far from all other sites, are read as no position.")
        return {identifier: place for identifier, place in places.items() if place != _ORIGIN}
    in_metres = [place.point for place in places.values() if place.unit == "m"]
    if len(set(in_metres)) > 1 and crs.are_degrees(in_metres):
        raw.warnings.append(
            "The coordinates are read in metres, but look like degrees. Check network.coordinates."
        )
    return places


def _origin_means_unknown(places: Mapping[str, Position]) -> bool:
    """Return whether some site is at latitude and longitude 0, and all others are far from there."""
    if _ORIGIN not in places.values():
        return False
    distances = [_apart_km(_ORIGIN, place) or 0 for place in places.values() if place != _ORIGIN]
    return min(distances, default=0) > NOWHERE_KM


def drawing(places: Mapping[str, Position]) -> dict[str, geometry.XY]:
    """Return points for a map that has equal scales on both axes.

    Positions in different units fit no one map, so only those in the commonest unit are kept.
    """
    if not places:
        return {}
    unit, _ = Counter(place.unit for place in places.values()).most_common(1)[0]
    points = {identifier: place.point for identifier, place in places.items() if place.unit == unit}
    if unit != "degrees":
        return points
    # A degree of longitude shrinks towards the poles.
    mean_latitude = fmean(latitude for _, latitude in points.values())
    shrink = math.cos(math.radians(mean_latitude))
    return {identifier: (x * shrink, y) for identifier, (x, y) in points.items()}


def fill(
    raw: RawNetwork, places: Mapping[str, Position], options: ReadOptions, label: Callable[[Record], str]
) -> None:
    """Give every link a `length` in km, and note where those that were not stated came from."""
    measured = []
    for link in raw.links:
        if not link.is_transformer:
            km = _distance_to_cover(link, places, raw, options)
            if km is not None:
                measured.append((link, km))
    units_fit = crosscheck.check_unit(raw, measured)

    labels_by_source: dict[str, list[str]] = defaultdict(list)
    missing = []
    for link in raw.links:
        if "length" in link.values:
            continue
        derived = _derived_length(link, places, raw, options)
        if derived is None:
            link.values["length"] = options.default_length_km
            missing.append(link)
        else:
            km, source = derived
            link.values["length"] = km
            labels_by_source[source].append(label(link))

    if units_fit:
        crosscheck.check_links(raw, measured, label)
    for source, labels in labels_by_source.items():
        raw.notes.append(f"Took the length of {itemised(labels, 'link')} from {source}.")
    if missing:
        if options.default_length_km is None:
            raise _no_length_error(missing, places, raw, label)
        links = itemised([label(link) for link in missing], "link")
        raw.notes.append(f"Gave {links} the default length of {options.default_length_km:g} km.")


def _derived_length(
    link: Record, places: Mapping[str, Position], raw: RawNetwork, options: ReadOptions
) -> tuple[float, str] | None:
    """Return a link's length in km from its geometry or else its ends, and words that say which."""
    drawn = _drawn_length(link, raw, options)
    if drawn is not None:
        return drawn.km, f"the geometry of the route, in {drawn.unit}"
    km = _straight_km(link, places)
    if km is not None:
        return km * options.detour, f"the distance between the ends times {options.detour:g} (network.detour)"
    return None


def _no_length_error(
    missing: list[Record], places: Mapping[str, Position], raw: RawNetwork, label: Callable[[Record], str]
) -> InputError:
    """Return the error that names the first link without a length, and every way to give it one."""
    subject = f"the link {label(missing[0])} has"
    if len(missing) > 1:
        subject = f"the link {label(missing[0])} and {len(missing) - 1:,} more have"
    ends = dict.fromkeys(itertools.chain.from_iterable(link.ends for link in missing))
    unplaced = [raw.sites[end].values.get("name", end) for end in ends if end not in places]
    if unplaced:
        other_fix = f"give the coordinates of {some(unplaced)} in network.sites_file"
    else:
        other_fix = "state the unit of x and y in network.coordinates"
    message = (
        f"{subject} no length. Give length_km (or name its column in network.length_column), {other_fix}, "
        "or set network.default_length_km."
    )
    if raw.unused:
        message += f" Not used from the input: {some(raw.unused)}."
    return missing[0].error(message)


def _position(site: Record, raw: RawNetwork, options: ReadOptions) -> Position | None:
    """Return a site's longitude and latitude, else its x and y, else its geometry if that is one point."""
    point = _coordinate_pair(site, "longitude", "latitude")
    if point is not None:
        return Position(point, "degrees")
    point = _coordinate_pair(site, "x", "y")
    if point is not None:
        # x and y only draw, unless the reader or `network.coordinates` says that they have a unit.
        unit = None
        if options.coordinates:
            unit = raw.unit or options.coordinates
        return Position(point, site.values.get("unit", unit))
    parts, unit = _geometry(site, raw, options)
    if len(parts) == 1 and len(parts[0]) == 1:
        return Position(parts[0][0], unit)
    return None


def _coordinate_pair(site: Record, first: str, second: str) -> geometry.XY | None:
    """Return a site's values in two columns, or None if it has neither. Raise `ValueError` if it has one."""
    if first in site.values and second in site.values:
        return site.values[first], site.values[second]
    if first in site.values or second in site.values:
        raise ValueError(f"only one of {first} and {second} is given. Give both or neither")
    return None


def _geometry(record: Record, raw: RawNetwork, options: ReadOptions) -> tuple[list[geometry.Polyline], str]:
    """Return a record's geometry and its unit. A map reader gives it as `paths`, and a table as WKT."""
    unit = raw.unit or options.geometry_unit
    if "paths" in record.values:
        return record.values["paths"], unit
    if "geometry" not in record.values:
        return [], unit
    text = str(record.values["geometry"])
    parts = geometry.parse_wkt(text)
    system = geometry.wkt_system(text)
    if system:
        points = list(itertools.chain.from_iterable(parts))
        # The key may be meant for x and y, so it does not contradict a geometry in degrees.
        asked_unit = None if crs.are_degrees(points) else options.coordinates
        unit = crs.unit_of(system, asked_unit, points, raw.notes)
    return parts, unit


def _drawn_length(link: Record, raw: RawNetwork, options: ReadOptions) -> _DrawnLength | None:
    """Return the length of all the lines in a link's geometry, or None if it has no line."""
    try:
        parts, unit = _geometry(link, raw, options)
        lines = [part for part in parts if len(part) > 1]
        if not lines:
            return None
        return _DrawnLength(sum(geometry.path_km(line, unit) for line in lines), unit)
    except ValueError as cause:
        raise link.error(f"{cause}.") from None


def _straight_km(link: Record, places: Mapping[str, Position]) -> float | None:
    """Return the distance between a link's sites, if their positions give one."""
    source, target = link.ends
    if source not in places or target not in places:
        return None
    return _apart_km(places[source], places[target])


def _apart_km(first: Position, second: Position) -> float | None:
    if first.unit is None or second.unit is None:
        return None
    return geometry.apart_km(first.point, first.unit, second.point, second.unit)


def _distance_to_cover(
    link: Record, places: Mapping[str, Position], raw: RawNetwork, options: ReadOptions
) -> float | None:
    """Return the km that a length is checked against: between the link's sites, else along its geometry."""
    km = _straight_km(link, places)
    if km is not None or "length" not in link.values:
        return km
    try:
        drawn = _drawn_length(link, raw, options)
    except InputError:
        return None  # a link with a length does not need its geometry
    if drawn is None:
        return None
    return drawn.km
