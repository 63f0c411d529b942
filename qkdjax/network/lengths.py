"""Find each link's length: as stated, else along its route, else from its ends, else the default."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from statistics import fmean, median
from typing import Any, NamedTuple

from qkdjax.core.errors import InputError, some
from qkdjax.network import geometry
from qkdjax.network.raw import RawNetwork, Record, itemised
from qkdjax.network.reading import ReadOptions

BARE_KM = 1_000.0  # a longer link whose length has no unit may well be in metres
MISMATCH = 100.0  # stated lengths this far from the distances between their ends have the wrong unit


class Position(NamedTuple):
    """`unit` is None for a position that serves only for drawing."""

    point: geometry.XY
    unit: str | None


def positions(raw: RawNetwork, options: ReadOptions) -> dict[str, Position]:
    """The position of each site that has one, by id."""
    places = {}
    for identifier, site in raw.sites.items():
        try:
            if position := _position(site.values, options.coordinates):
                geometry.in_space(position.point, position.unit or "km")
                places[identifier] = position
        except ValueError as cause:
            raise site.error(f"{cause}.") from None
    return places


def drawing(places: Mapping[str, Position]) -> dict[str, geometry.XY]:
    """Positions with equal scales on both axes: a degree of longitude shrinks towards the poles."""
    latitudes = [latitude for (_, latitude), unit in places.values() if unit == "degrees"]
    shrink = math.cos(math.radians(fmean(latitudes or [0.0])))
    return {key: (x * shrink if unit == "degrees" else x, y) for key, ((x, y), unit) in places.items()}


def fill(
    raw: RawNetwork, places: Mapping[str, Position], options: ReadOptions, label: Callable[[Record], str]
) -> None:
    """Give every link a `length` in km, and note where those that were not stated came from."""
    _check_unit(raw, places)
    sources: dict[str, list[str]] = defaultdict(list)
    missing = []
    for link in raw.links:
        if "length" in link.values:
            continue
        if (km := _route_km(link, options.geometry_unit)) is not None:
            link.values["length"] = km
            sources[f"the geometry of the route, in {options.geometry_unit}"].append(label(link))
        elif (km := _straight_km(link, places)) is not None:
            link.values["length"] = km * options.detour
            source = f"the distance between the ends times {options.detour:g} (network.detour)"
            sources[source].append(label(link))
        else:
            link.values["length"] = options.default_length_km
            missing.append(link)
    for source, labels in sources.items():
        raw.notes.append(f"Took the length of {itemised(labels, 'link')} from {source}.")
    if not missing:
        return
    if options.default_length_km is None:
        others = f" and {len(missing) - 1:,} more have" if len(missing) > 1 else " has"
        drawn = any(place.unit is None for place in places.values())
        other_fix = (
            "state the unit of x and y in network.coordinates" if drawn else "give the sites' coordinates"
        )
        unused = f" Not used from the input: {some(raw.unused)}." if raw.unused else ""
        raise missing[0].error(
            f"the link {label(missing[0])}{others} no length. Give length_km, {other_fix}, "
            f"or set network.default_length_km.{unused}"
        )
    links = itemised([label(link) for link in missing], "link")
    raw.notes.append(f"Gave {links} the default length of {options.default_length_km:g} km.")


def _position(values: Mapping[str, Any], unit: str | None) -> Position | None:
    for first, second, stated in (("longitude", "latitude", "degrees"), ("x", "y", values.get("unit", unit))):
        if first in values and second in values:
            return Position((values[first], values[second]), stated)
        if first in values or second in values:
            raise ValueError(f"only one of {first} and {second} is given. Give both or neither")
    parts = _parts(values)
    return Position(parts[0][0], unit or "degrees") if len(parts) == 1 and len(parts[0]) == 1 else None


def _parts(values: Mapping[str, Any]) -> list[geometry.Polyline]:
    if "paths" in values:
        return values["paths"]
    return geometry.parse_wkt(str(values["geometry"])) if "geometry" in values else []


def _route_km(link: Record, unit: str) -> float | None:
    try:
        paths = [path for path in _parts(link.values) if len(path) > 1]
        return sum(geometry.path_km(path, unit) for path in paths) if paths else None
    except ValueError as cause:
        raise link.error(f"{cause}.") from None


def _straight_km(link: Record, places: Mapping[str, Position]) -> float | None:
    a, b = map(places.get, link.ends)
    if a is None or b is None or a.unit is None or a.unit != b.unit:
        return None
    return geometry.path_km([a.point, b.point], a.unit)


def _check_unit(raw: RawNetwork, places: Mapping[str, Position]) -> None:
    stated = [link for link in raw.links if link.values.get("length")]
    if raw.bare_length and stated:
        longest = max(stated, key=lambda link: link.values["length"])
        if longest.values["length"] > BARE_KM:
            raise longest.error(
                f"the length {longest.values['length']:g} has no unit, and is long for km. "
                "Set network.length_unit to km, m or mi."
            )
        raw.notes.append("The lengths state no unit and are read as km; network.length_unit changes that.")
    ratios = [link.values["length"] / km for link in stated if (km := _straight_km(link, places))]
    if not ratios or 1 / MISMATCH < (ratio := median(ratios)) < MISMATCH:
        return
    finding = f"the stated lengths are about {ratio:.3g} times the distances between their sites"
    if raw.bare_length:
        raise InputError(f"{raw.where}: {finding}. Set network.length_unit to km, m or mi.")
    raw.notes.append(f"Check the units (network.length_unit): {finding}.")
