"""GeoPackage, Shapefile and KML, through pyogrio. Their features make a network as GeoJSON's do."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qkdjax.core import limits, shell
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.inputs.text import decode
from qkdjax.readers import geometry
from qkdjax.readers.formats import geojson, gis_files, projections, wkb
from qkdjax.readers.raw import RawNetwork
from qkdjax.readers.reading import ReadOptions

# GDAL gives every KML placemark these fields, which say how to draw it.
KML_DISPLAY = {"altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon", "snippet"}
KML_END_OPTION = "LIBKML_END_FIELD"  # names a field for dates, which as `end` would hide a link's end
CODE_PAGE_BYTE, NO_CODE_PAGE = 29, (b"\0", b"\x57")  # in a .dbf; 0x57 is "that of the writer's Windows"


@dataclass
class _Layer:
    where: str
    name: str
    crs: str | None
    shapes: list[tuple[str | None, list[np.ndarray]]]
    properties: list[dict[str, Any]]

    def has(self, kind: str) -> bool:
        return any(shape == kind for shape, _ in self.shapes)


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    layers = _layers(file, "network.file", raw, options, options.layers)
    if options.sites_file and Path(options.sites_file).absolute() != Path(file).absolute():
        layers += _layers(options.sites_file, "network.sites_file", raw, options, ())
    features: list[geojson.Feature] = []
    for layer in layers:
        parts = [part for _, shape in layer.shapes for part in shape]
        projections.convert(parts, layer.crs, layer.where, options.coordinates, raw.notes)
        for row, ((kind, shape), properties) in enumerate(zip(layer.shapes, layer.properties, strict=True)):
            where = f"{layer.where}, feature {row + 1}"
            paths = [[(x, y) for x, y in part.tolist()] for part in shape]
            try:
                for path in paths:
                    geometry.path_km(path, options.geometry_unit)
            except ValueError as cause:
                raise InputError(f"{where}: {cause}.") from None
            features.append(geojson.Feature(where, len(features) + 1, None, properties, kind, paths))
    if all(feature.kind == "Point" for feature in features):
        raise InputError(
            f"{raw.where} has no lines. Name the routes in network.file, and points in network.sites_file."
        )
    geojson.add_features(features, raw, options)


def _layers(
    file: str, key: str, raw: RawNetwork, options: ReadOptions, chosen: tuple[str, ...]
) -> list[_Layer]:
    """The `chosen` layers of a file, or else those with points or lines."""
    where = f"{key}: {file}"
    contents = gis_files.contents(file, key, options.text_encoding, raw.notes)
    suffix = next(iter(contents))
    # Where a Shapefile names no code page GDAL would guess, so take the bytes and decode them as in a table.
    undecoded = suffix == ".shp" and (
        options.encoding is not None
        or (".cpg" not in contents and contents[".dbf"][CODE_PAGE_BYTE:][:1] in NO_CODE_PAGE)
    )
    layers = []
    with _opened(contents, where) as (pyogrio, copy):
        listed = pyogrio.list_layers(copy).tolist()
        names = [name for name, _ in listed]
        for name in chosen:
            if name not in names:
                raise InputError(f"network.layers: {file} has no layer {name!r:.60}. {suggest(name, names)}")
        for index, (name, shape) in enumerate(listed):
            if name in chosen or (not chosen and shape is not None and "Polygon" not in shape):
                place = where if len(names) == 1 else f"{where}, layer {name}"
                layers.append(_layer(pyogrio, copy, index, name, place, undecoded))
    if undecoded:
        for layer in layers:
            _decode(layer, options, raw.notes)
    if suffix == ".kml":
        _drop_repeated_ids([properties for layer in layers for properties in layer.properties])
    # KML's folders only sort the places, but a GeoPackage may well hold power lines beside the fibre.
    if suffix == ".gpkg" and not chosen:
        for kind, noun in (("MultiLineString", "lines"), ("Point", "points")):
            if len(rivals := [layer.name for layer in layers if layer.has(kind)]) > 1:
                fix = "Choose with network.layers=[a,b]" if key == "network.file" else "Export one of them"
                raise InputError(f"{where} has several layers of {noun}: {some(rivals)}. {fix}.")
    if len(names) > 1:
        used = [layer.name for layer in layers]
        others = [name for name in names if name not in used]
        left = f", and not {some(others)}" if others else ""
        raw.notes.append(f"{where}: read the layers {some(used)}{left}; network.layers chooses.")
    return layers


@contextlib.contextmanager
def _opened(contents: dict[str, bytes], where: str) -> Iterator[tuple[Any, Path]]:
    """pyogrio, and a copy of the file for it to read."""
    try:
        import pyogrio
        import pyproj  # noqa: F401
    except ImportError:
        raise InputError(
            f"{where}: reading GIS files needs pyogrio and pyproj. "
            f"Run pip install {shell.quoted('qkdjax[gis]')}, or export GeoJSON."
        ) from None
    if ".kml" in contents and "LIBKML" not in pyogrio.list_drivers():
        raise InputError(f"{where}: this GDAL lacks LIBKML and would lose attributes. Export a GeoPackage.")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about heights, measures and versions of the format
        copies = [Path(folder, f"network{suffix}") for suffix in contents]
        for copy, data in zip(copies, contents.values(), strict=True):
            copy.write_bytes(data)
        usual = pyogrio.get_gdal_config_option(KML_END_OPTION)
        pyogrio.set_gdal_config_options({KML_END_OPTION: "time span end"})
        try:
            yield pyogrio, copies[0]
        except InputError:
            raise
        except (RuntimeError, ValueError, IndexError) as error:
            cause = " ".join(str(error).replace(folder, "").split())
            raise InputError(f"{where} cannot be read ({cause:.160}). Export it again.") from None
        finally:
            pyogrio.set_gdal_config_options({KML_END_OPTION: usual})


def _layer(pyogrio: Any, copy: Path, index: int, name: str, where: str, undecoded: bool) -> _Layer:
    most = limits.SITES + limits.LINKS
    keys = {"layer": index, "encoding": "ISO-8859-1" if undecoded else None}
    info = pyogrio.read_info(copy, force_feature_count=True, **keys)
    if info["features"] > most:
        raise InputError(f"{where} is past the limit of {most:,} features. Study a part.")
    meta, numbers, shapes, columns = pyogrio.raw.read(
        copy, force_2d=True, return_fids=True, datetime_as_string=True, **keys
    )
    values = {field: column.tolist() for field, column in zip(meta["fields"], columns, strict=True)}
    if info["fid_column"] not in (None, "", "fid"):  # a GeoPackage's key, such as `id`, is no field to GDAL
        values[info["fid_column"]] = numbers.tolist()
    if copy.suffix == ".kml":
        given = (field for field, cells in values.items() if any(cell not in (None, "") for cell in cells))
        values = {field: values[field] for field in given if field not in KML_DISPLAY}
    rows = [{field: cells[row] for field, cells in values.items()} for row in range(len(numbers))]
    parsed = [wkb.parse(shape) for shape in ([None] * len(rows) if shapes is None else shapes)]
    return _Layer(where, name, meta["crs"], parsed, rows)


def _drop_repeated_ids(placemarks: list[dict[str, Any]]) -> None:
    """Some programs number the placemarks anew in each folder. Such ids identify nothing."""
    ids = [placemark["id"] for placemark in placemarks if placemark.get("id")]
    if len(set(ids)) < len(ids):
        for placemark in placemarks:
            placemark.pop("id", None)


def _decode(layer: _Layer, options: ReadOptions, notes: list[str]) -> None:
    """Decode texts that were read byte by byte."""

    def decoded(text: Any, where: str) -> Any:
        if not isinstance(text, str) or text.isascii():
            return text
        return decode(text.encode("latin-1"), where, guesses, options.text_encoding)

    guesses: list[str] = []
    for row, properties in enumerate(layer.properties):
        where = f"{layer.where}, feature {row + 1}"
        layer.properties[row] = {decoded(k, where): decoded(v, where) for k, v in properties.items()}
    notes += guesses[:1]
