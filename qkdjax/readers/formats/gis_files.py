"""Check a GIS file, and give the bytes that GDAL may see.

GDAL picks a driver by a file's content and name, and some of its drivers fetch from the network. So it gets
only a copy, under a plain name, of a file that is what its suffix says.
"""

import io
import re
import zipfile
import zlib
from pathlib import Path
from xml.parsers import expat

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs import workbook
from qkdjax.inputs.text import Encoding, decode_xml, read_bytes
from qkdjax.readers.raw import too_deep

SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
DBF_HEADER_BYTES = 32
_KML_CONTENT = ("Document", "Folder", "Placemark", "NetworkLinkControl")


def sidecars(path: Path) -> dict[str, Path]:
    """The files that belong to a Shapefile, by their suffix in lower case. Other files have none."""
    if path.suffix.lower() != ".shp":
        return {}
    spellings = (path.with_suffix(spelled) for suffix in SIDECARS for spelled in (suffix.upper(), suffix))
    return {file.suffix.lower(): file for file in spellings if file.is_file()}


def contents(file: str, key: str, encoding: Encoding, notes: list[str]) -> dict[str, bytes]:
    """What makes up the file, by suffix. The first is the one to open."""
    path, where, data = Path(file).expanduser(), f"{key}: {file}", read_bytes(file, key)
    suffix = path.suffix.lower()
    if suffix == ".shp":
        if not data.startswith(b"\0\0\x27\x0a"):
            raise InputError(f"{where} is not a Shapefile. Export it again.")
        beside = sidecars(path)
        for needed in (".shx", ".dbf"):
            if needed not in beside:
                raise InputError(f"{where} needs {path.stem}{needed}. Copy it into the same folder.")
        files = {suffix: data} | {name: read_bytes(sidecar, key) for name, sidecar in beside.items()}
        # GDAL would read these as features without a route, or without attributes.
        if len(data) < 2 * int.from_bytes(data[24:28], "big") or len(files[".dbf"]) < DBF_HEADER_BYTES:
            raise InputError(f"{where} or its .dbf file is cut short. Copy or export them again.")
        return files
    if suffix == ".gpkg":
        if not data.startswith(b"SQLite format 3\0"):
            raise InputError(f"{where} is not a GeoPackage. Export it again.")
        journal = Path(f"{path}-wal")
        if journal.is_file() and journal.stat().st_size:
            raise InputError(f"{where} has edits waiting in {journal.name}. Close it in your GIS program.")
        return {suffix: data}
    text = decode_xml(_unzipped(data, where) if suffix == ".kmz" else data, where, notes, encoding)
    return {".kml": _checked_kml(text, where)}


def _unzipped(data: bytes, where: str) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if re.search(r"(?i)\.kml$", member.filename)]
            members = [member for member in members if not member.filename.startswith("__MACOSX/")]
            if len(members) != 1:
                raise InputError(f"{where} holds {len(members)} KML files. Save the places as one.")
            if members[0].file_size > workbook.UNPACKED_BYTES:
                raise InputError(f"{where} unpacks to over {workbook.UNPACKED_BYTES:,} bytes. Study a part.")
            return archive.read(members[0])
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputError(f"{where} is not a readable KMZ archive. Export it again.") from None


def _checked_kml(text: str, where: str) -> bytes:
    parser = expat.ParserCreate()
    open_tags: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        if tag == "NetworkLink":
            raise InputError(
                f"{where}, line {parser.CurrentLineNumber}: a NetworkLink is not followed. "
                "Save the places themselves in the file."
            )
        if len(open_tags) < 2 and tag not in (_KML_CONTENT if open_tags else ("kml",)):
            raise InputError(f"{where} is not KML with places: it has <{tag:.40}>. Export it again.")
        if len(open_tags) == limits.NESTING:
            raise too_deep(where)
        open_tags.append(tag)

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{where} declares an XML entity, which is not read. Export it again.")

    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse_entity
    parser.EndElementHandler = lambda name: open_tags.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{where}, line {error.lineno}: broken XML ({cause}). Correct it.") from None
    return text.lstrip().encode()
