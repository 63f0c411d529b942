"""Link tables and site tables, as CSV or Excel."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some
from qkdjax.inputs import workbook
from qkdjax.inputs.columns import squash
from qkdjax.inputs.table import MissingColumns, Table, read_table
from qkdjax.inputs.text import read_bytes
from qkdjax.network import fields
from qkdjax.network.draft import Draft, Record, listing

if TYPE_CHECKING:
    from qkdjax.network.options import NetworkOptions

ENDS = (replace(fields.FROM, required=True), replace(fields.TO, required=True))
SITE_SHEETS = {"sites", "nodes", "buses", "substations", "stations"}
POSITION = {"x", "y", "unit", "longitude", "latitude", "geometry"}
SITES_KEY = "network.sites_file"


def read(file: str, draft: Draft, options: "NetworkOptions") -> None:
    columns = (*ENDS, *fields.link_columns(options.length_unit))
    table = read_table(file, columns, key="network.file", sheet=options.sheet, max_rows=limits.LINKS)
    stated, asked = table.unit("length"), options.length_unit
    if stated and asked and fields.LENGTH.units[stated] != fields.LENGTH.units[asked]:
        raise InputError(
            f"{table.where}: the header {table.header('length')!r} contradicts network.length_unit={asked}. "
            "Remove the key or rename the column."
        )
    draft.links = fields.from_table(table, columns, draft)
    draft.declare_ends()
    if options.sites_file and os.path.abspath(options.sites_file) != os.path.abspath(file):
        add_sites(options.sites_file, draft)
    elif table.sheet is not None and (sites := _site_sheet(file, "network.file", table.sheet)):
        draft.notes.append(f"Read the sites from the sheet {sites.sheet}.")
        _merge(sites, draft)
    elif options.sites_file:
        raise InputError(f"{SITES_KEY}: {file} holds only the links. Name a table of sites.")


def add_sites(file: str, draft: Draft) -> None:
    """Lay a site table over the sites that `draft` has."""
    table = _site_sheet(file, SITES_KEY, None) or _site_table(file, SITES_KEY, None)
    _merge(table, draft)


def _site_table(file: str, key: str, sheet: str | None) -> Table:
    table = read_table(file, fields.SITE, key=key, sheet=sheet, max_rows=limits.SITES)
    if "name" not in table and "id" not in table:
        raise MissingColumns(f"{table.where} has no column of site names. Head one with name or id.")
    return table


def _site_sheet(file: str, key: str, link_sheet: str | None) -> Table | None:
    """In a workbook, the sheet that is named for sites, else the first that says something of sites."""
    data = read_bytes(file, key)
    if not data.startswith(b"PK\x03\x04"):
        return None
    with workbook.opened(data, f"{key}: {file}") as book:
        sheets = [sheet for sheet in book.sheets if sheet != link_sheet]
    for sheet in sheets:
        if sheet.strip().lower() in SITE_SHEETS:
            return _site_table(file, key, sheet)
    for sheet in sheets:
        try:
            table = _site_table(file, key, sheet)
        except MissingColumns:
            continue
        by_class = any(name.startswith(fields.CLASS_PREFIX) for name in table.extra)
        if (
            by_class
            or any(column.number and column.name in table for column in fields.SITE)
            or "role" in table
        ):
            return table
    return None


def _merge(table: Table, draft: Draft) -> None:
    """Rows meet sites through the column, and the label or id, with which most of them do."""
    records = fields.from_table(table, fields.SITE, draft)
    by_label: dict[str, list[str]] = {}
    for identifier, site in draft.sites.items():
        by_label.setdefault(site.values.get("name", identifier), []).append(identifier)
    by_id = {identifier: [identifier] for identifier in draft.sites}
    column, known = max(
        ((column, known) for column in ("name", "id") if column in table for known in (by_label, by_id)),
        key=lambda way: sum(record.values.get(way[0]) in way[1] for record in records),
    )
    rows: dict[str, Record] = {}
    for name, record in zip(table.texts(column), records, strict=True):
        record.values = {key: value for key, value in record.values.items() if key not in ("name", "id")}
        if rows.setdefault(name, record).values != record.values:
            raise record.error(f"{name!r:.60} is listed twice, with different values. Keep one row.")
    if not rows.keys() & known.keys():
        raise InputError(
            f"{table.where}: none of its sites ({some(rows, 3)}) is in the network ({some(by_label, 3)}). "
            "Use the same names in both."
        )
    if any(map(_is_centre, records)):
        for site in filter(_is_centre, draft.sites.values()):
            del site.values["role"]
    for name, record in rows.items():
        replaced = POSITION if POSITION & record.values.keys() else set()
        for identifier in known.get(name, []):
            kept = {
                key: value for key, value in draft.sites[identifier].values.items() if key not in replaced
            }
            draft.sites[identifier] = Record(record.where, kept | record.values)
    if isolated := [name for name in rows if name not in known]:
        draft.notes.append(f"Dropped {listing(isolated, 'isolated site')}, found only in the site table.")
    if unlisted := [name for name in known if name not in rows]:
        draft.notes.append(f"The site table has no row for {listing(unlisted, 'site')}.")


def _is_centre(site: Record) -> bool:
    return fields.ROLES.get(squash(site.values.get("role", ""))) == "centre"
