"""Link tables and site tables, as CSV or Excel."""

import os
import re
from dataclasses import replace

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some
from qkdjax.inputs import ends, workbook
from qkdjax.inputs.columns import Column, squash
from qkdjax.inputs.table import MissingColumns, Table
from qkdjax.inputs.table_file import read_table
from qkdjax.inputs.text import read_bytes
from qkdjax.readers import fields
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

SITE_SHEETS = {"sites", "nodes", "buses", "substations", "stations"}
POSITION = {"x", "y", "unit", "longitude", "latitude", "geometry"}
SITES_KEY = "network.sites_file"
# Headers that only a table of sites is searched for: on a graph's node, `city` is a remark and not its name.
SITE_HEADERS = {
    "name": ("substation name", "station name", "location", "location name", "pop", "city"),
    "id": ("v_id", "vertex id", "substation id", "station id", "site code", "bus number", "code", "clli"),
}


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    table, columns = _link_table(file, options)
    stated, asked = table.unit("length"), options.length_unit
    if stated and asked and fields.LENGTH.units[stated] != fields.LENGTH.units[asked]:
        raise InputError(
            f"{table.where}: the header {table.header('length')!r} contradicts network.length_unit={asked}. "
            "Remove the key or rename the column."
        )
    raw.links = fields.from_table(table, columns, raw)
    raw.declare_ends()
    if options.sites_file and os.path.abspath(options.sites_file) != os.path.abspath(file):
        add_sites(options.sites_file, raw, options)
    elif table.sheet is not None and (sites := _site_sheet(file, "network.file", table.sheet, options)):
        raw.notes.append(f"Read the sites from the sheet {sites.sheet}.")
        _merge(sites, raw, options)
    elif options.sites_file:
        raise InputError(f"{SITES_KEY}: {file} holds only the links. Name a table of sites.")


def _link_table(file: str, options: ReadOptions) -> tuple[Table, tuple[Column, ...]]:
    source, target = fields.end_columns(options, required=True)
    pairs = [(source, target)]
    if not (source.chosen or target.chosen):
        pairs += [(replace(source, chosen=a), replace(target, chosen=b)) for a, b in ends.RENUMBERED]
    failures = []
    for pair in pairs:
        columns = (*pair, *fields.link_columns(options))
        try:
            table = read_table(
                file,
                columns,
                key="network.file",
                sheet=options.sheet,
                encoding=options.text_encoding,
                max_rows=limits.LINKS,
            )
        except MissingColumns as failure:
            failures.append(failure)
            continue
        # Sites may bear names that are also headers, as in the row `Station A,Station B,30`.
        first_end = table.header("from")
        has_number = any(re.fullmatch(r"[\d_]+", header) for header in table.extra)
        if has_number and first_end[-1] in "A01" and "length" not in table and not source.chosen:
            raise InputError(
                f"{table.where}: the row with {first_end!r:.40} looks like a link, and no header is known "
                "above it. Head the ends from and to, or name them in network.from_column and "
                "network.to_column."
            )
        return table, columns
    raise failures[0]


def add_sites(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Lay a site table over the sites that `raw` has."""
    table = _site_sheet(file, SITES_KEY, None, options) or _site_table(file, SITES_KEY, None, options)
    _merge(table, raw, options)


def _site_table(file: str, key: str, sheet: str | None, options: ReadOptions) -> Table:
    columns = [
        replace(
            column, synonyms=column.synonyms + SITE_HEADERS.get(column.name, ()), required=bool(column.chosen)
        )
        for column in fields.site_columns(options)
    ]
    table = read_table(
        file, columns, key=key, sheet=sheet, encoding=options.text_encoding, max_rows=limits.SITES
    )
    if "name" not in table and "id" not in table:
        raise MissingColumns(
            f"{table.where} has no column of site names. Head one with name or id, "
            "or name yours in network.site_column."
        )
    return table


def _site_sheet(file: str, key: str, link_sheet: str | None, options: ReadOptions) -> Table | None:
    """In a workbook, the sheet that is named for sites, else the first that says something of sites."""
    data = read_bytes(file, key)
    if not data.startswith(workbook.SIGNATURE):
        return None
    with workbook.opened(data, f"{key}: {file}") as book:
        sheets = [sheet for sheet in book.sheets if sheet != link_sheet]
    for sheet in sheets:
        if sheet.strip().lower() in SITE_SHEETS:
            return _site_table(file, key, sheet, options)
    for sheet in sheets:
        try:
            table = _site_table(file, key, sheet, options)
        except MissingColumns:
            continue
        by_class = any(name.startswith(fields.CLASS_PREFIX) for name in table.extra)
        has_numbers = any(column.number and column.name in table for column in fields.SITE)
        if by_class or has_numbers or "role" in table:
            return table
    return None


def _merge(table: Table, raw: RawNetwork, options: ReadOptions) -> None:
    """Join rows to sites. A row's name or id may be a site's label or id: the best pairing is used."""
    records = fields.from_table(table, fields.site_columns(options), raw)
    by_label = raw.ids_by_label()
    by_id = {identifier: [identifier] for identifier in raw.sites}

    def joined(column: str, known: dict[str, list[str]]) -> int:
        return sum(record.values.get(column) in known for record in records)

    ways = [(column, known) for column in ("name", "id") if column in table for known in (by_label, by_id)]
    column, known = max(ways, key=lambda way: joined(*way))
    rows: dict[str, Record] = {}
    for name, record in zip(table.texts(column), records, strict=True):
        record.values = record.without("name", "id")
        if rows.setdefault(name, record).values != record.values:
            raise record.error(f"{name!r:.60} is listed twice, with different values. Keep one row.")
    if not rows.keys() & known.keys():
        raise InputError(
            f"{table.where}: none of its sites ({some(rows, 3)}) is in the network ({some(by_label, 3)}). "
            "Use the same names in both."
        )
    if any(map(_is_centre, records)):
        for site in filter(_is_centre, raw.sites.values()):
            del site.values["role"]
    for name, record in rows.items():
        replaced = POSITION if POSITION & record.values.keys() else set()
        for identifier in known.get(name, []):
            kept = raw.sites[identifier].without(*replaced)
            raw.sites[identifier] = Record(record.where, kept | record.values)
    if isolated := [name for name in rows if name not in known]:
        raw.notes.append(f"Dropped {itemised(isolated, 'isolated site')}, found only in the site table.")
    if unlisted := [name for name in known if name not in rows]:
        raw.notes.append(f"The site table has no row for {itemised(unlisted, 'site')}.")


def _is_centre(site: Record) -> bool:
    return fields.ROLES.get(squash(site.values.get("role", ""))) == "centre"
