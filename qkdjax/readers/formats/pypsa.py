"""A folder written by PyPSA's `export_to_csv_folder`."""

import os
import re
from collections import defaultdict
from dataclasses import replace

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.inputs.columns import KM, Column
from qkdjax.inputs.table import MissingColumns, Table
from qkdjax.inputs.table_file import read_table
from qkdjax.readers import crs, fields
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

KEY = "network.file"
BRANCHES = ("lines", "links", "transformers")
ELECTRIC = re.compile(r"|(hv)?(ac|dc)|electric(ity|al)?|.*\d ?kv", re.IGNORECASE)  # carriers; blank is AC
DEFAULT_SRID = "4326"


def is_folder(path: str) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def read(folder: str, raw: RawNetwork, options: ReadOptions) -> None:
    paths = {name: os.path.join(os.path.expanduser(folder), f"{name}.csv") for name in ("buses", *BRANCHES)}
    present = [name for name in BRANCHES if os.path.exists(paths[name])]
    if not os.path.exists(paths["buses"]) or not present:
        raise InputError(
            f"{raw.where} is a folder without PyPSA's buses.csv and lines.csv. Name a file instead."
        )
    carriers = _read_buses(folder, paths["buses"], raw, options)
    unit = options.length_unit or "km"
    columns = (
        Column("from", ("bus0",)),
        Column("to", ("bus1",)),
        replace(fields.LENGTH, synonyms=(), units={unit: KM[unit]}, unit=unit),
        *fields.LINK_DETAILS,
    )
    branches: dict[str, list[Record]] = {name: [] for name in BRANCHES}
    for name in present:
        table = read_table(
            paths[name],
            columns,
            key=KEY,
            encoding=options.text_encoding,
            max_rows=limits.LINKS,
            allow_empty=True,
        )
        branches[name] = fields.from_table(table, columns, raw)
        _read_attributes(table, branches[name], name, raw)
    others = _off_grid(folder, options, carriers, branches, raw)
    branches["links"] = [link for link in branches["links"] if others.isdisjoint(link.ends)]
    for name in present:
        for link in branches[name]:
            raw.add_link(link)
    if links := {id(link) for link in branches["links"]}:
        raw.notes.append(f"Read {counted(len(links), 'row')} of links.csv as links from bus0 to bus1.")
        # A link carries power one way, so models state a cable twice.
        raw.pair_directions(lambda link: id(link) in links and "in_service" not in link.values)
    raw.unused.clear()  # the electrical columns, of which every folder has dozens


def _read_buses(folder: str, path: str, raw: RawNetwork, options: ReadOptions) -> dict[str, str]:
    """Add the buses, and return the carrier of each."""
    table = read_table(path, fields.SITE, key=KEY, encoding=options.text_encoding, max_rows=limits.SITES)
    if "name" not in table:
        raise InputError(f"{table.where} has no column of bus names. Head one with name.")
    names, records = table.texts("name"), fields.from_table(table, fields.SITE, raw)
    points = [(record.values.pop("x", 0.0), record.values.pop("y", 0.0)) for record in records]
    for (srid,) in _columns(folder, options, "network", "srid")[:1]:
        if (srid := srid.removesuffix(".0")) not in ("", DEFAULT_SRID):
            try:
                raw.unit = crs.unit_of(f"EPSG:{srid}", options.coordinates, points, raw.notes)
            except ValueError as cause:
                raise InputError(f"{raw.where}, srid in network.csv: {cause}.") from None
    slack = _slack_buses(folder, options) or {
        name
        for name, control in zip(names, table.optional_texts("control"), strict=True)
        if control.lower() == "slack"
    }
    for name, record, (x, y) in zip(names, records, points, strict=True):
        if x or y:  # PyPSA's default position is (0, 0)
            record.values.update(x=x, y=y, unit=raw.unit or options.geometry_unit)
        if name in slack and "role" not in table:
            record.values["role"] = "centre"
        raw.add_site(name, record)
    return dict(zip(names, table.optional_texts("carrier"), strict=True))


def _slack_buses(folder: str, options: ReadOptions) -> set[str]:
    """A bus only inherits its `control`, from these."""
    return {
        bus
        for name in ("generators", "storage_units")
        for bus, control, active in _columns(folder, options, name, "bus", "control", "active")
        if control.lower() == "slack" and active.lower() not in ("false", "0")
    }


def _columns(folder: str, options: ReadOptions, name: str, first: str, *others: str) -> list[tuple[str, ...]]:
    """Some columns of a table, by row. It has no rows if it, or its `first` column, is absent."""
    path = os.path.join(os.path.expanduser(folder), f"{name}.csv")
    if not os.path.exists(path):
        return []
    try:
        table = read_table(path, (Column(first),), key=KEY, encoding=options.text_encoding, allow_empty=True)
    except MissingColumns:
        return []
    return list(zip(*map(table.optional_texts, (first, *others)), strict=True))


def _read_attributes(table: Table, links: list[Record], name: str, raw: RawNetwork) -> None:
    """Apply what PyPSA's own columns say of each branch, or note that it is not applied."""
    several = []
    unbuilt = table.optional_texts("under_construction")
    for link, circuits, planned in zip(links, table.optional_numbers("num_parallel"), unbuilt, strict=True):
        values = link.values
        if name == "transformers":
            values.update(length=0.0, transformer=True)
        elif values.get("length") == 0:  # PyPSA's default, where none was given
            del values["length"]
        if values.get("in_service", "").lower() in ("true", "1"):  # the default too
            del values["in_service"]
        if planned.lower() in ("true", "t", "1", "1.0"):
            values["status"] = "under construction"
        elif circuits == 0:
            values["status"] = "num_parallel 0"
        if name == "lines" and circuits and circuits > 1:
            several.append("–".join(link.ends))
    if several:
        raw.notes.append(f"Gave one fibre each to {itemised(several, 'line')} with num_parallel above 1.")
    if ports := [port for port in table.extra if re.fullmatch(r"bus\d+", port)]:
        raw.notes.append(f"The further ports in {name}.csv ({some(ports)}) get no fibre.")
    if set(table.optional_texts("build_year")) - {"", "0", "0.0"}:
        raw.notes.append(
            f"Every row of {name}.csv counts, whatever its build_year and lifetime; active=False drops one."
        )


def _off_grid(
    folder: str,
    options: ReadOptions,
    carriers: dict[str, str],
    branches: dict[str, list[Record]],
    raw: RawNetwork,
) -> set[str]:
    """Remove and return the buses that model a store or another form of energy, and are no places."""
    wired = {end for name in ("lines", "transformers") for link in branches[name] for end in link.ends}
    of_grid = {carriers.get(bus) for bus in wired}
    others = {
        bus for bus, carrier in carriers.items() if carrier not in of_grid and not ELECTRIC.fullmatch(carrier)
    }
    if all(not others.isdisjoint(link.ends) for links in branches.values() for link in links):
        return set()  # a model of gas or heat alone
    attached = defaultdict(list)
    for link in branches["links"]:
        for end in link.ends:
            attached[end].append(link)
    for (bus,) in _columns(folder, options, "stores", "bus"):
        if bus in carriers and bus not in wired and _is_beside_one_bus(bus, attached[bus], raw):
            others.add(bus)
    if dropped := [bus for bus in carriers if bus in others]:
        kinds = some(dict.fromkeys(carriers[bus] or "a store" for bus in dropped))
        raw.notes.append(
            f"Left out {itemised(dropped, 'node')} of buses.csv, with their links, as stores or other "
            f"forms of energy: {kinds}."
        )
    for bus in dropped:
        del raw.sites[bus]
    return others


def _is_beside_one_bus(bus: str, links: list[Record], raw: RawNetwork) -> bool:
    """Whether a charger and a discharger of no length tie `bus` to one other, and it has no own place."""
    directions = {link.ends for link in links}
    others = {end for ends in directions for end in ends} - {bus}
    if len(others) != 1 or len(directions) != 2 or any("length" in link.values for link in links):
        return False
    here, there = raw.sites[bus].values, raw.sites.get(others.pop(), Record("", {})).values
    return "x" not in here or all(here[axis] == there.get(axis) for axis in "xy")
