"""A folder written by PyPSA's `export_to_csv_folder`."""

import os
from dataclasses import replace

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.core.wording import counted
from qkdjax.inputs.columns import KM, Column
from qkdjax.inputs.table_file import read_table
from qkdjax.network import fields
from qkdjax.network.raw import RawNetwork
from qkdjax.network.reading import ReadOptions

KEY = "network.file"
BRANCHES = ("lines", "links", "transformers")


def is_folder(path: str) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def read(folder: str, raw: RawNetwork, options: ReadOptions) -> None:
    paths = {name: os.path.join(os.path.expanduser(folder), f"{name}.csv") for name in ("buses", *BRANCHES)}
    present = [name for name in BRANCHES if os.path.exists(paths[name])]
    if not os.path.exists(paths["buses"]) or not present:
        raise InputError(
            f"{raw.where} is a folder without PyPSA's buses.csv and lines.csv. Name a file instead."
        )
    _read_buses(paths["buses"], raw, options.geometry_unit)
    unit = options.length_unit or "km"
    columns = (
        Column("from", ("bus0",)),
        Column("to", ("bus1",)),
        replace(fields.LENGTH, synonyms=(), units={unit: KM[unit]}, unit=unit),
        *fields.LINK_DETAILS,
    )
    for name in present:
        table = read_table(paths[name], columns, key=KEY, max_rows=limits.LINKS, allow_empty=True)
        for link in fields.from_table(table, columns, raw):
            if name == "transformers":
                link.values.update(length=0.0, transformer=True)
            elif link.values.get("length") == 0:  # PyPSA's default, where none was given
                del link.values["length"]
            raw.add_link(link)
        if name == "links" and table:
            raw.notes.append(f"Read {counted(len(table), 'row')} of links.csv as links from bus0 to bus1.")
    raw.unused.clear()  # the electrical columns, of which every folder has dozens


def _read_buses(path: str, raw: RawNetwork, unit: str) -> None:
    table = read_table(path, fields.SITE, key=KEY, max_rows=limits.SITES)
    if "name" not in table:
        raise InputError(f"{table.where} has no column of bus names. Head one with name.")
    records = fields.from_table(table, fields.SITE, raw)
    for name, control, record in zip(
        table.texts("name"), table.optional_texts("control"), records, strict=True
    ):
        values = record.values
        x, y = values.pop("x", 0.0), values.pop("y", 0.0)
        if x or y:  # PyPSA's default position is (0, 0)
            values.update(x=x, y=y, unit=unit)
        if control.lower() == "slack" and "role" not in table:
            values["role"] = "centre"
        raw.add_site(name, record)
