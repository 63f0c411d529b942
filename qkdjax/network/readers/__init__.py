"""One reader for each format of network file. Each fills a `Draft`."""

from pathlib import Path
from typing import TYPE_CHECKING

from qkdjax.core.errors import InputError
from qkdjax.network.assemble import assemble
from qkdjax.network.draft import Draft
from qkdjax.network.graph import Network
from qkdjax.network.readers import geojson, gml, graphml, matpower, pypsa, tables

if TYPE_CHECKING:
    from qkdjax.network.options import NetworkOptions

READERS = {
    ".graphml": graphml.read,
    ".xml": graphml.read,
    ".gml": gml.read,
    ".m": matpower.read,
} | dict.fromkeys(geojson.SUFFIXES, geojson.read)
UNREAD = {".shp", ".gpkg", ".kml", ".kmz", ".mat", ".nc", ".h5", ".raw", ".dss", ".gexf", ".zip", ".gz"}


def read_network(file: str, options: "NetworkOptions") -> Network:
    """A folder is read as PyPSA's, and a file by its suffix. Any other suffix means a table."""
    path = Path(file)
    draft, suffix = Draft(path.stem or "network", f"network.file: {file}"), path.suffix.lower()
    if suffix in UNREAD:
        raise InputError(
            f"{draft.where}: {suffix} files are not read. Export CSV, Excel, GraphML, GML, GeoJSON, "
            "MATPOWER .m or a PyPSA CSV folder."
        )
    read = pypsa.read if pypsa.is_folder(file) else READERS.get(suffix, tables.read)
    if options.sheet is not None and read is not tables.read:
        raise InputError(f"network.sheet: {file} is not a workbook. Remove the key.")
    read(file, draft, options)
    # These two readers take in a site file of their own kind.
    if options.sites_file and read is not tables.read and not geojson.holds_sites(file, options.sites_file):
        tables.add_sites(options.sites_file, draft)
    return assemble(draft, options)
