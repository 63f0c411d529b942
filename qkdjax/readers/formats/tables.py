"""Read link tables and site tables, as CSV or Excel.

A link table alone is a network, whose sites are the links' ends. A site table adds values to the sites of a
network in any format.
"""

import os
import re
from collections.abc import Sequence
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
# A site table that gives any of these columns replaces all of them, so that two positions are never mixed.
POSITION = {"x", "y", "unit", "longitude", "latitude", "geometry"}
SITES_KEY = "network.sites_file"
# Headers that only a table of sites is searched for: on a graph's node, `city` is a remark and not its name.
SITE_HEADERS = {
    "name": ("substation name", "station name", "location", "location name", "pop", "city"),
    "id": ("v_id", "vertex id", "substation id", "station id", "site code", "bus number", "code", "clli"),
}


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Fill `raw` from a link table, and from the sites in `network.sites_file` or in another sheet."""
    table, columns = _link_table(file, options)
    _check_length_unit(table, options)
    raw.links = fields.from_table(table, columns, raw)
    raw.declare_ends()
    if options.sites_file and os.path.abspath(options.sites_file) != os.path.abspath(file):
        add_sites(options.sites_file, raw, options)
        return
    sites = None
    if table.sheet is not None:
        sites = _site_sheet(file, "network.file", table.sheet, options)
    if sites:
        raw.notes.append(f"Read the sites from the sheet {sites.sheet}.")
        _merge(sites, raw, options)
    elif options.sites_file:
        raise InputError(f"{SITES_KEY}: {file} holds only the links. Name a table of sites.")


def _check_length_unit(table: Table, options: ReadOptions) -> None:
    stated = table.unit("length")
    asked = options.length_unit
    if stated and asked and fields.LENGTH.units[stated] != fields.LENGTH.units[asked]:
        raise InputError(
            f"{table.where}: the header {table.header('length')!r} contradicts network.length_unit={asked}. "
            "Remove the key or rename the column."
        )


def _link_table(file: str, options: ReadOptions) -> tuple[Table, tuple[Column, ...]]:
    """Return the link table, and the columns by which it was read.

    If the usual headers of the ends are missing, each pair in `ends.RENUMBERED` is tried.
    """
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
        if not source.chosen:
            _refuse_link_as_header(table)
        return table, columns
    raise failures[0]


def _refuse_link_as_header(table: Table) -> None:
    """Refuse a header row that is really a link, such as `Station A,Station B,30`.

    Sites may bear names that are also headers of the ends. A number where the length's header should be
    gives such a row away.
    """
    first_end = table.header("from")
    has_number = any(re.fullmatch(r"[\d_]+", header) for header in table.extra)
    if has_number and first_end.endswith(("A", "0", "1")) and "length" not in table:
        raise InputError(
            f"{table.where}: the row with {first_end!r:.40} looks like a link, and no header is known "
            "above it. Head the ends from and to, or name them in network.from_column and "
            "network.to_column."
        )


def add_sites(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Lay a site table over the sites that `raw` has."""
    table = _site_sheet(file, SITES_KEY, None, options) or _site_table(file, SITES_KEY, None, options)
    _merge(table, raw, options)


def _site_table(file: str, key: str, sheet: str | None, options: ReadOptions) -> Table:
    """Read a file, or one `sheet` of it, as a table of sites. `key` is the config key that names the file."""
    columns = []
    for column in fields.site_columns(options):
        synonyms = column.synonyms + SITE_HEADERS.get(column.name, ())
        columns.append(replace(column, synonyms=synonyms, required=bool(column.chosen)))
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
    """Return a workbook's sheet that is named for sites, else the first that says something of sites.

    The result is None if there is no such sheet, or the file is no workbook.
    """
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
    """Lay the rows of a site table over the sites that they name. The table's values win."""
    records = fields.from_table(table, fields.site_columns(options), raw)
    column, ids_by_name = _best_join(table, records, raw)
    rows = _rows_by_name(table.texts(column), records)
    if rows.keys().isdisjoint(ids_by_name):
        raise InputError(
            f"{table.where}: none of its sites ({some(rows, 3)}) is in the network "
            f"({some(raw.ids_by_label(), 3)}). Use the same names in both."
        )
    if any(map(_is_centre, records)):
        # The table's centres replace those of the network file.
        for site in filter(_is_centre, raw.sites.values()):
            del site.values["role"]
    for name, record in rows.items():
        for identifier in ids_by_name.get(name, []):
            site = raw.sites[identifier]
            kept = site.values
            if not POSITION.isdisjoint(record.values):
                kept = site.without(*POSITION)
            raw.sites[identifier] = Record(record.where, kept | record.values)

    isolated = [name for name in rows if name not in ids_by_name]
    if isolated:
        raw.notes.append(f"Dropped {itemised(isolated, 'isolated site')}, found only in the site table.")
    unlisted = [name for name in ids_by_name if name not in rows]
    if unlisted:
        raw.notes.append(f"The site table has no row for {itemised(unlisted, 'site')}.")


def _best_join(table: Table, records: list[Record], raw: RawNetwork) -> tuple[str, dict[str, list[str]]]:
    """Return the table's column that names the sites, and the ids of the sites that each name means.

    A row's name or id may be a site's label or id. The pairing that fits most rows wins.
    """
    by_label = raw.ids_by_label()
    by_id = {identifier: [identifier] for identifier in raw.sites}
    joins = []
    rows_joined = []
    for column in ("name", "id"):
        if column in table:
            for ids_by_name in (by_label, by_id):
                joins.append((column, ids_by_name))
                rows_joined.append(sum(record.values.get(column) in ids_by_name for record in records))
    return joins[rows_joined.index(max(rows_joined))]


def _rows_by_name(names: Sequence[str], records: list[Record]) -> dict[str, Record]:
    """Return each name's record, without its name and id. A name may be repeated only with equal values."""
    rows: dict[str, Record] = {}
    for name, record in zip(names, records, strict=True):
        record.values = record.without("name", "id")
        if name not in rows:
            rows[name] = record
        elif rows[name].values != record.values:
            raise record.error(f"{name!r:.60} is listed twice, with different values. Keep one row.")
    return rows


def _is_centre(site: Record) -> bool:
    return fields.ROLES.get(squash(site.values.get("role", ""))) == "centre"
