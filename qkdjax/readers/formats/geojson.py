"""GeoJSON: points are sites, and lines are links."""

import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.core.wording import counted
from qkdjax.inputs.text import read_text
from qkdjax.network.names import clean
from qkdjax.readers import crs, fields, geometry
from qkdjax.readers.formats.snapping import Place, Snapper
from qkdjax.readers.raw import OtherFormat, RawNetwork, Record, itemised, too_deep
from qkdjax.readers.reading import ReadOptions

CONTAINERS = 5_000_000  # arrays and objects, mostly vertices; each takes over 100 bytes once parsed
LINES = ("LineString", "MultiLineString")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.?)*+(?:"|\Z)', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


@dataclass
class Feature:
    where: str
    number: int
    identifier: Any
    properties: dict[str, Any]
    kind: str | None
    paths: list[geometry.Polyline]


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    features, unit = _features(file, "network.file", raw, options)
    if options.sites_file:  # GIS programs export one file a layer
        points, their_unit = _features(options.sites_file, "network.sites_file", raw, options)
        if their_unit != unit:
            raise InputError(
                f"network.sites_file: {options.sites_file} is in {their_unit}, and the links are in {unit}. "
                "Export both in one projection."
            )
        features += points
    raw.unit = unit
    add_features(features, raw, options)


def add_features(features: list[Feature], raw: RawNetwork, options: ReadOptions) -> None:
    unit = raw.unit or options.geometry_unit
    stated = _add_points([feature for feature in features if feature.kind == "Point"], raw, options)
    ends = _Ends(raw, Snapper(stated, options.snap_m / 1000), unit)
    columns = (*fields.end_columns(options, required=False), *fields.link_columns(options))
    attributes, skipped = fields.Attributes(columns, raw), []
    for feature in features:
        if feature.kind == "Point":
            continue
        link = attributes.record(
            feature.where, {key: _id_of(value) for key, value in feature.properties.items()}
        )
        named = "from" in link.values and "to" in link.values
        if feature.kind not in (*LINES, None) or not (named or feature.paths):
            skipped.append(f"number {feature.number}")
            continue
        if not named:  # a lone `source` tells where the data came from
            if "from" in link.values or "to" in link.values:
                raw.unused["a line's only named end"] = None
            link.values = link.without("from", "to")
        link.values["paths"] = feature.paths
        ends.connect(link)
        raw.add_link(link)
    if skipped:
        raw.notes.append(f"Skipped {itemised(skipped, 'feature')}: empty, or neither a point nor a line.")
    if ends.snapped:
        snapped = counted(ends.snapped, "line end")
        raw.notes.append(f"Joined {snapped} to a site within {options.snap_m:g} m (network.snap_m).")
    if ends.made:
        raw.notes.append(f"Made {itemised(ends.made, 'site')} at line ends that match no point.")


def _add_points(points: list[Feature], raw: RawNetwork, options: ReadOptions) -> dict[str, Place]:
    attributes, places = fields.Attributes(fields.site_columns(options), raw), {}
    nameless, unit = [], raw.unit or options.geometry_unit
    for feature in points:
        site = attributes.record(feature.where, feature.properties)
        feature_id = None if feature.identifier is None else clean(feature.identifier)
        identifier = site.values.get("id") or feature_id
        if identifier is None:
            identifier = site.values.get("name", f"point{feature.number}")
            identifier = str(feature.number) if identifier in raw.sites else identifier
            if "name" not in site.values:
                nameless.append(identifier)
        if feature.paths:
            x, y = feature.paths[0][0]
            site.values = site.without("longitude", "latitude") | {"x": x, "y": y, "unit": unit}
            places[identifier] = geometry.in_space((x, y), unit)
        raw.add_site(identifier, site)
    if nameless:
        raw.notes.append(
            f"Named {itemised(nameless, 'point')} by number, for want of a name (network.site_column)."
        )
    return places


class _Ends:
    """Turns the ends of each line into ids of sites: by the names it gives, else by position."""

    def __init__(self, raw: RawNetwork, snapper: Snapper, unit: str) -> None:
        self._raw, self._snapper, self._unit = raw, snapper, unit
        self._labelled = raw.ids_by_label()
        self._points = set(raw.sites)
        self._fresh = (f"end{number}" for number in itertools.count(1))
        self.snapped = 0
        self.made: list[str] = []

    def connect(self, link: Record) -> None:
        paths = link.values["paths"]
        if len(paths) > 1 and "from" not in link.values:
            for before, after in itertools.pairwise(paths):
                if geometry.path_km([before[-1], after[0]], self._unit) > self._snapper.reach_km:
                    raise link.error(
                        "the line's parts do not join up. Split it, or name its ends in from and to."
                    )
        tips = (paths[0][0], paths[-1][-1]) if paths else (None, None)
        for end, tip in zip(("from", "to"), tips, strict=True):
            link.values[end] = self._site(link, link.values.get(end), tip)

    def _site(self, link: Record, name: str | None, tip: geometry.XY | None) -> str:
        if name is not None and name in self._raw.sites:
            return name
        labelled = self._labelled.get(name or "", [])
        if len(labelled) == 1:
            return labelled[0]
        place = None if tip is None else geometry.in_space(tip, self._unit)
        near = None if place is None else self._snapper.find(place)
        if near is not None and (name is None or near in (labelled or self._points)):
            self.snapped += 1
            return near
        if labelled:
            raise link.error(
                f"several points are named {name!r:.60}. Give them ids, and name the ends by id."
            )
        name = name or next(fresh for fresh in self._fresh if fresh not in self._raw.sites)
        position = {} if tip is None else {"x": tip[0], "y": tip[1], "unit": self._unit}
        self._raw.add_site(name, Record(link.where, position))
        self.made.append(name)
        if place is not None and near is None:
            self._snapper.add(place, name)
        return name


def _id_of(value: Any) -> Any:
    """The Open Fibre Data Standard gives a span's ends as whole nodes."""
    return value.get("id", value.get("name")) if isinstance(value, dict) else value


def _features(file: str, key: str, raw: RawNetwork, options: ReadOptions) -> tuple[list[Feature], str]:
    """The file's features, and the unit of their coordinates."""
    where = f"{key}: {file}"
    document = parse_json(read_text(file, key, raw.notes, options.text_encoding), where)
    features = document.get("features", [document]) if isinstance(document, dict) else None
    if not isinstance(features, list) or document.get("type") not in ("FeatureCollection", "Feature"):
        raise OtherFormat(f"{where} is not a GeoJSON FeatureCollection or a pandapower net.")
    parsed, systems = [], {_system(document)}
    for number, feature in enumerate(features, 1):
        place = f"{where}, feature {number}"
        try:
            shape, properties = feature.get("geometry") or {}, dict(feature.get("properties") or {})
            systems |= {_system(feature), _system(shape)}
            kind, coordinates = _plain(shape)
            if kind == "MultiPoint" and len(coordinates) == 1:  # how some GIS layers store every point
                kind, (coordinates,) = "Point", coordinates
            paths = _paths(kind, coordinates)
        except (AttributeError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"{place}: its geometry or properties are not GeoJSON. Export it again."
            ) from None
        parsed.append(Feature(place, number, feature.get("id"), properties, kind, paths))
    return parsed, _unit(parsed, systems - {""}, where, raw, options)


def _system(member: dict[str, Any]) -> str:
    """The name in the `crs` of GeoJSON's first edition, which GIS programs still write, or ""."""
    system = member.get("crs")
    if isinstance(system, dict) and isinstance(given := system.get("properties"), dict):
        code = f"EPSG:{given['code']}" if "code" in given else ""
        return str(given.get("name") or given.get("href") or code)
    return str(system or "")


def _unit(
    features: list[Feature], systems: set[str], where: str, raw: RawNetwork, options: ReadOptions
) -> str:
    """The one unit in which every point of the features is a position."""

    def points(among: list[Feature]) -> Iterator[geometry.XY]:
        return (point for feature in among for path in feature.paths for point in path)

    try:
        units = {
            crs.unit_of(name, options.coordinates, points(features), raw.notes) for name in sorted(systems)
        }
        if len(units) > 1:
            raise ValueError("its features are in different projections. Export them in one")
        unit = units.pop() if units else options.geometry_unit
        for feature in features:
            where = feature.where
            for point in points([feature]):
                geometry.in_space(point, unit)
    except ValueError as cause:
        raise InputError(f"{where}: {cause}.") from None
    return unit


def _plain(shape: dict[str, Any]) -> tuple[Any, Any]:
    """A geometry's type and coordinates. A collection counts as its lines, else as its only member."""
    if shape.get("type") != "GeometryCollection":
        return shape.get("type"), shape.get("coordinates") or []
    members = [_plain(member) for member in shape.get("geometries") or []]
    if parts := [[line] if kind == "LineString" else line for kind, line in members if kind in LINES]:
        return "MultiLineString", list(itertools.chain(*parts))
    return members[0] if len(members) == 1 else ("GeometryCollection", [])


def _paths(kind: Any, coordinates: Any) -> list[geometry.Polyline]:
    if not coordinates or kind not in ("Point", *LINES):
        return []
    parts = {"Point": [[coordinates]], "LineString": [coordinates], "MultiLineString": coordinates}[kind]
    if not all(isinstance(point, list) for part in parts for point in part):
        raise TypeError
    return [[(float(x), float(y)) for x, y, *_ in part] for part in parts if part]


def parse_json(text: str, where: str) -> Any:
    """Parse `text`, once its brackets show that this is safe."""
    most_features = limits.SITES + limits.LINKS
    if text.count("[") + text.count("{") > CONTAINERS or text.count('"Feature"') > most_features:
        raise InputError(
            f"{where} is past the limit of {most_features:,} features or "
            f"{CONTAINERS:,} vertices. Simplify the lines, or study a part."
        )
    brackets = np.frombuffer(_STRING.sub(b"", text.encode()).translate(None, _NOT_BRACKETS), np.uint8)
    if np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0) > limits.NESTING:
        raise too_deep(where)
    if not text.strip():
        raise InputError(f"{where} is empty. Export the network again.")
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"{where}, line {error.lineno}: broken JSON ({error.msg}). Correct it.") from None
    except ValueError:
        raise InputError(f"{where} holds a number with thousands of digits. Correct it.") from None
