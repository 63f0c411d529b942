"""The formats of network files. Each has a row in `FORMATS`, and a reader that fills a `RawNetwork`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from qkdjax.core.errors import InputError
from qkdjax.core.wording import listing
from qkdjax.network.assemble import assemble
from qkdjax.network.graph import Network
from qkdjax.network.raw import RawNetwork
from qkdjax.network.readers import geojson, gml, graphml, matpower, pypsa, tables
from qkdjax.network.reading import ReadOptions


@dataclass(frozen=True)
class Format:
    name: str
    read: Callable[[str, RawNetwork, ReadOptions], None]
    suffixes: tuple[str, ...] = ()  # with none, any suffix fits
    recognises: Callable[[str], bool] = lambda file: True  # for what a suffix cannot tell
    takes_sheet: bool = False
    # Which `network.sites_file` the reader takes in itself. Any other is laid over its sites as a table.
    site_files: Literal["none", "same format", "all"] = "none"
    export_as: str = ""  # where the name alone does not say what to export

    def fits(self, file: str) -> bool:
        return (not self.suffixes or Path(file).suffix.lower() in self.suffixes) and self.recognises(file)

    def takes_sites(self, file: str) -> bool:
        return self.site_files == "all" or (self.site_files == "same format" and self.fits(file))


# The last row that fits a file reads it. CSV takes a sheet, as a workbook may have any suffix.
FORMATS = (
    Format("CSV", tables.read, takes_sheet=True, site_files="all"),
    Format("Excel", tables.read, (".xlsx",), takes_sheet=True, site_files="all"),
    Format("GraphML", graphml.read, (".graphml", ".xml")),
    Format("GML", gml.read, (".gml",)),
    Format("GeoJSON", geojson.read, (".geojson", ".json"), site_files="same format"),
    Format("MATPOWER", matpower.read, (".m",), export_as="MATPOWER .m"),
    Format("a PyPSA folder", pypsa.read, recognises=pypsa.is_folder, export_as="a PyPSA CSV folder"),
)
FORMAT_NAMES = listing([row.name for row in FORMATS], "or")
# These are refused, and not tried as CSV, unless a row names them.
UNREAD = {".shp", ".gpkg", ".kml", ".kmz", ".mat", ".nc", ".h5", ".raw", ".dss", ".gexf", ".zip", ".gz"}


def read_network(file: str, options: ReadOptions) -> Network:
    path = Path(file)
    raw, suffix = RawNetwork(path.stem or "network", f"network.file: {file}"), path.suffix.lower()
    reader = next(row for row in reversed(FORMATS) if row.fits(file))
    if suffix in UNREAD and suffix not in reader.suffixes:
        exports = listing([row.export_as or row.name for row in FORMATS], "or")
        raise InputError(f"{raw.where}: {suffix} files are not read. Export {exports}.")
    if options.sheet is not None and not reader.takes_sheet:
        raise InputError(f"network.sheet: {file} is not a workbook. Remove the key.")
    if options.sites_file and not reader.takes_sites(options.sites_file):
        reader.read(file, raw, replace(options, sites_file=None))
        tables.add_sites(options.sites_file, raw)
    else:
        reader.read(file, raw, options)
    return assemble(raw, options)
