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
    """A kind of network file: how to recognise it, how to read it, and which keys go with it."""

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
        """Return whether `file` may be in this format."""
        if self.suffixes and Path(file).suffix.lower() not in self.suffixes:
            return False
        return self.recognises(file)

    def takes_sites(self, sites_format: "Format") -> bool:
        """Return whether this format's reader takes in a `network.sites_file` of `sites_format` itself."""
        if self.site_files == "same format":
            return sites_format.read is self.read
        return self.site_files == "all"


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
    """Read the network in `file`, together with the sites in any `network.sites_file`."""
    path = Path(file)
    suffix = path.suffix.lower()
    raw = RawNetwork(path.stem or "network", f"network.file: {file}")
    file_format = _format_of(file)
    exports = listing([row.export_as or row.name for row in FORMATS], "or")
    if suffix in UNREAD and suffix not in file_format.suffixes:
        raise InputError(f"{raw.where}: {suffix} files are not read. Export {exports}.")
    if options.sheet is not None and not file_format.takes_sheet:
        raise InputError(f"network.sheet: {file} is not a workbook. Remove the key.")
    if options.layers and not file_format.takes_layers:
        raise InputError(f"network.layers: {file} has no layers to choose from. Remove the key.")
    try:
        _fill(file_format, file, raw, options)
    except OtherFormat as error:
        raise InputError(f"{error} A network is read from {exports}.") from None
    except MissingColumns as error:
        # A file of an unknown kind was tried as a table, and may be none. The sites file is not in doubt.
        is_about_network_file = str(error).startswith(f"{raw.where} ")
        if suffix not in TABLES and is_about_network_file:
            raise InputError(f"{error} A network is read from {exports}.") from None
        raise
    return assemble(raw, options)


def _format_of(file: str) -> Format:
    return next(row for row in reversed(FORMATS) if row.fits(file))


def _fill(file_format: Format, file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Read `file` into `raw`. A sites file that its reader does not take in is laid over it as a table."""
    if not options.sites_file:
        file_format.read(file, raw, options)
        return
    sites_format = _format_of(options.sites_file)
    if sites_format.site_files == "same format" and sites_format.read is not file_format.read:
        raise InputError(
            f"network.sites_file: {sites_format.name} points do not go with {file_format.name} links. "
            "Export them as CSV, with name, latitude and longitude."
        )
    if file_format.takes_sites(sites_format):
        file_format.read(file, raw, options)
    else:
        file_format.read(file, raw, replace(options, sites_file=None))
        tables.add_sites(options.sites_file, raw, options)
