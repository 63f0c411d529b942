"""The formats of network files. Each has a row in `FORMATS`, and a reader that fills a `RawNetwork`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from qkdjax.core.errors import InputError
from qkdjax.core.wording import listing
from qkdjax.inputs.table import MissingColumns
from qkdjax.network.graph import Network
from qkdjax.readers.assemble import assemble
from qkdjax.readers.formats import geojson, gis, gml, graphml, matpower, pandapower, pypsa, tables
from qkdjax.readers.raw import OtherFormat, RawNetwork
from qkdjax.readers.reading import ReadOptions


@dataclass(frozen=True)
class Format:
    name: str
    read: Callable[[str, RawNetwork, ReadOptions], None]
    suffixes: tuple[str, ...] = ()  # with none, any suffix fits
    recognises: Callable[[str], bool] = lambda file: True  # for what a suffix cannot tell
    takes_sheet: bool = False
    takes_layers: bool = False
    # Which `network.sites_file` the reader takes in itself. Any other is laid over its sites as a table.
    # Rows that share a reader count as the same format.
    site_files: Literal["none", "same format", "all"] = "none"
    export_as: str = ""  # where the name alone does not say what to export

    def fits(self, file: str) -> bool:
        return (not self.suffixes or Path(file).suffix.lower() in self.suffixes) and self.recognises(file)

    def takes_sites(self, file: str) -> bool:
        same = _format_of(file).read is self.read
        return self.site_files == "all" or (self.site_files == "same format" and same)


# The last row that fits a file reads it. CSV takes a sheet, as a workbook may have any suffix.
FORMATS = (
    Format("CSV", tables.read, takes_sheet=True, site_files="all"),
    Format("Excel", tables.read, (".xlsx",), takes_sheet=True, site_files="all"),
    Format("GraphML", graphml.read, (".graphml", ".xml")),
    Format("GML", gml.read, (".gml",)),
    Format("GeoJSON", geojson.read, (".geojson", ".json"), site_files="same format"),
    Format("GeoPackage", gis.read, (".gpkg",), takes_layers=True, site_files="same format"),
    Format("Shapefile", gis.read, (".shp",), site_files="same format"),
    Format("KML", gis.read, (".kml", ".kmz"), takes_layers=True, site_files="same format"),
    Format("pandapower", pandapower.read, (".json",), pandapower.is_net, export_as="pandapower JSON"),
    Format("MATPOWER", matpower.read, (".m",), export_as="MATPOWER .m"),
    Format("a PyPSA folder", pypsa.read, recognises=pypsa.is_folder, export_as="a PyPSA CSV folder"),
)
FORMAT_NAMES = listing([row.name for row in FORMATS], "or")
# These are refused, and not tried as CSV, unless a row names them.
UNREAD = {".mat", ".nc", ".h5", ".raw", ".dss", ".gexf", ".zip", ".gz", ".gdb", ".dxf", ".dwg", ".parquet"}
TABLES = {".csv", ".tsv", ".xlsx"}


def read_network(file: str, options: ReadOptions) -> Network:
    path = Path(file)
    raw, suffix = RawNetwork(path.stem or "network", f"network.file: {file}"), path.suffix.lower()
    reader, exports = _format_of(file), listing([row.export_as or row.name for row in FORMATS], "or")
    if suffix in UNREAD and suffix not in reader.suffixes:
        raise InputError(f"{raw.where}: {suffix} files are not read. Export {exports}.")
    if options.sheet is not None and not reader.takes_sheet:
        raise InputError(f"network.sheet: {file} is not a workbook. Remove the key.")
    if options.layers and not reader.takes_layers:
        raise InputError(f"network.layers: {file} has no layers to choose from. Remove the key.")
    try:
        _fill(reader, file, raw, options)
    except (OtherFormat, MissingColumns) as error:
        # A file of an unknown kind was tried as a table.
        if isinstance(error, OtherFormat) or (
            suffix not in TABLES and str(error).startswith(f"{raw.where} ")
        ):
            raise InputError(f"{error} A network is read from {exports}.") from None
        raise
    return assemble(raw, options)


def _format_of(file: str) -> Format:
    return next(row for row in reversed(FORMATS) if row.fits(file))


def _fill(reader: Format, file: str, raw: RawNetwork, options: ReadOptions) -> None:
    if options.sites_file:
        sites = _format_of(options.sites_file)
        if sites.site_files == "same format" and sites.read is not reader.read:
            raise InputError(
                f"network.sites_file: {sites.name} points do not go with {reader.name} links. "
                "Export them as CSV, with name, latitude and longitude."
            )
    if options.sites_file and not reader.takes_sites(options.sites_file):
        reader.read(file, raw, replace(options, sites_file=None))
        tables.add_sites(options.sites_file, raw, options)
    else:
        reader.read(file, raw, options)
