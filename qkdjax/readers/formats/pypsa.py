"""Read a folder that PyPSA's `export_to_csv_folder` wrote.

Buses become sites, and the three kinds of *branch* become links: PyPSA's lines, links and transformers. A
model also uses buses and links for stores and for other forms of energy, and those are left out.
"""

import itertools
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
from qkdjax.readers import crs, fields, geometry
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

KEY = "network.file"
BRANCHES = ("lines", "links", "transformers")
ELECTRIC = re.compile(r"|(hv)?(ac|dc)|electric(ity|al)?|.*\d ?kv", re.IGNORECASE)  # carriers; blank is AC
DEFAULT_SRID = "4326"  # longitude and latitude

Branches = dict[str, list[Record]]  # by the name of their table, one of `BRANCHES`


class _Folder:
    """The tables of an exported model, each by its name without `.csv`."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self._path = os.path.expanduser(path)
        self.encoding = options.text_encoding

    def file(self, name: str) -> str:
        return os.path.join(self._path, f"{name}.csv")

    def has(self, name: str) -> bool:
        return os.path.exists(self.file(name))

    def rows(self, name: str, first: str, *others: str) -> list[tuple[str, ...]]:
        """Return some columns of a table, by row. It has none if it, or its `first` column, is absent."""
        if not self.has(name):
            return []
        try:
            table = read_table(
                self.file(name), (Column(first),), key=KEY, encoding=self.encoding, allow_empty=True
            )
        except MissingColumns:
            return []
        columns = [table.optional_texts(column) for column in (first, *others)]
        return list(zip(*columns, strict=True))


def is_folder(path: str) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def read(path: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Add the buses and branches of the model's electric grid to `raw`."""
    folder = _Folder(path, options)
    if not folder.has("buses") or not any(map(folder.has, BRANCHES)):
        raise InputError(
            f"{raw.where} is a folder without PyPSA's buses.csv and lines.csv. Name a file instead."
        )
    carriers = _add_buses(folder, raw, options)
    branches = {name: _read_branches(folder, name, raw, options) for name in BRANCHES}

    off_grid = _off_grid_buses(folder, carriers, branches, raw)
    _remove_buses(off_grid, carriers, raw)
    branches["links"] = [link for link in branches["links"] if off_grid.isdisjoint(link.ends)]
    for name in BRANCHES:
        for link in branches[name]:
            raw.add_link(link)
    if branches["links"]:
        rows = counted(len(branches["links"]), "row")
        raw.notes.append(f"Read {rows} of links.csv as links from bus0 to bus1.")
        # A link carries power one way, so models state a cable twice. Only an inactive one has `in_service`.
        one_way = {id(link) for link in branches["links"] if "in_service" not in link.values}
        raw.pair_directions(lambda link: id(link) in one_way)
    raw.unused.clear()  # the electrical columns, of which every folder has dozens


def _add_buses(folder: _Folder, raw: RawNetwork, options: ReadOptions) -> dict[str, str]:
    """Add the sites, with the slack buses as centres, and return the carrier of each."""
    table = read_table(
        folder.file("buses"), fields.SITE, key=KEY, encoding=folder.encoding, max_rows=limits.SITES
    )
    if "name" not in table:
        raise InputError(f"{table.where} has no column of bus names. Head one with name.")
    names = table.texts("name")
    records = fields.from_table(table, fields.SITE, raw)
    points = [(record.values.pop("x", 0.0), record.values.pop("y", 0.0)) for record in records]
    _read_reference_system(folder, points, raw, options)
    slack = _slack_buses(folder, table)
    for name, record, (x, y) in zip(names, records, points, strict=True):
        if x or y:  # PyPSA's default position is (0, 0)
            record.values.update(x=x, y=y, unit=raw.unit or options.geometry_unit)
        if name in slack and "role" not in table:
            record.values["role"] = "centre"
        raw.add_site(name, record)
    return dict(zip(names, table.optional_texts("carrier"), strict=True))


def _read_reference_system(
    folder: _Folder, points: list[geometry.XY], raw: RawNetwork, options: ReadOptions
) -> None:
    """Set the unit of the buses' `points`, if network.csv declares another system than the default."""
    rows = folder.rows("network", "srid")
    if not rows:
        return
    (srid,) = rows[0]
    srid = srid.removesuffix(".0")
    if srid in ("", DEFAULT_SRID):
        return
    try:
        raw.unit = crs.unit_of(f"EPSG:{srid}", options.coordinates, points, raw.notes)
    except ValueError as cause:
        raise InputError(f"{raw.where}, srid in network.csv: {cause}.") from None


def _slack_buses(folder: _Folder, buses: Table) -> set[str]:
    """Return the buses of the active slack generators and storage units, or else those marked as slack.

    A bus only inherits its `control` from those units, so their word goes first.
    """
    slack = set()
    for name in ("generators", "storage_units"):
        for bus, control, active in folder.rows(name, "bus", "control", "active"):
            if control.lower() == "slack" and active.lower() not in ("false", "0"):
                slack.add(bus)
    if slack:
        return slack
    controls = zip(buses.texts("name"), buses.optional_texts("control"), strict=True)
    return {bus for bus, control in controls if control.lower() == "slack"}


def _read_branches(folder: _Folder, name: str, raw: RawNetwork, options: ReadOptions) -> list[Record]:
    """Return the rows of one table of branches, or none if the folder lacks it."""
    if not folder.has(name):
        return []
    unit = options.length_unit or "km"
    columns = (
        Column("from", ("bus0",)),
        Column("to", ("bus1",)),
        replace(fields.LENGTH, synonyms=(), units={unit: KM[unit]}, unit=unit),
        *fields.LINK_DETAILS,
    )
    table = read_table(
        folder.file(name), columns, key=KEY, encoding=folder.encoding, max_rows=limits.LINKS, allow_empty=True
    )
    links = fields.from_table(table, columns, raw)
    _apply_pypsa_columns(table, links, name, raw)
    _note_unapplied_columns(table, name, raw)
    return links


def _apply_pypsa_columns(table: Table, links: list[Record], name: str, raw: RawNetwork) -> None:
    """Forget PyPSA's defaults in each branch, and give a status to one that may not be built."""
    multi_circuit = []
    all_planned = table.optional_texts("under_construction")
    all_circuits = table.optional_numbers("num_parallel")
    for link, circuits, planned in zip(links, all_circuits, all_planned, strict=True):
        values = link.values
        if name == "transformers":
            link.mark_transformer()
        elif values.get("length") == 0:  # PyPSA's default, where none was given
            del values["length"]
        if values.get("in_service", "").lower() in ("true", "1"):  # the default too
            del values["in_service"]
        if planned.lower() in ("true", "t", "1", "1.0"):
            values["status"] = "under construction"
        elif circuits == 0:
            values["status"] = "num_parallel 0"
        if name == "lines" and circuits is not None and circuits > 1:
            multi_circuit.append("–".join(link.ends))
    if multi_circuit:
        lines = itemised(multi_circuit, "line")
        raw.notes.append(f"Gave one fibre each to {lines} with num_parallel above 1.")


def _note_unapplied_columns(table: Table, name: str, raw: RawNetwork) -> None:
    """Note the columns of a table of branches that a user may expect to change the network."""
    ports = [header for header in table.extra if re.fullmatch(r"bus\d+", header)]
    if ports:
        raw.notes.append(f"The further ports in {name}.csv ({some(ports)}) get no fibre.")
    if any(year not in ("", "0", "0.0") for year in table.optional_texts("build_year")):
        raw.notes.append(
            f"Every row of {name}.csv counts, whatever its build_year and lifetime; active=False drops one."
        )


def _off_grid_buses(
    folder: _Folder, carriers: dict[str, str], branches: Branches, raw: RawNetwork
) -> set[str]:
    """Return the buses that model a store or another form of energy, and are no places."""
    wired: set[str] = set()
    for link in branches["lines"] + branches["transformers"]:
        wired.update(link.ends)
    grid_carriers = {carriers.get(bus) for bus in wired}
    off_grid = set()
    for bus, carrier in carriers.items():
        if carrier not in grid_carriers and not ELECTRIC.fullmatch(carrier):
            off_grid.add(bus)
    every_branch = itertools.chain.from_iterable(branches.values())
    if not any(off_grid.isdisjoint(link.ends) for link in every_branch):
        return set()  # nothing would be left, so this is a model of gas or heat alone

    attached = defaultdict(list)
    for link in branches["links"]:
        for end in link.ends:
            attached[end].append(link)
    for (bus,) in folder.rows("stores", "bus"):
        if bus in carriers and bus not in wired and _is_beside_one_bus(bus, attached[bus], raw):
            off_grid.add(bus)
    return off_grid


def _is_beside_one_bus(bus: str, links: list[Record], raw: RawNetwork) -> bool:
    """Return whether a charger and a discharger of no length tie `bus` to one other, at no other place."""
    directions = {link.ends for link in links}
    others = set(itertools.chain.from_iterable(directions)) - {bus}
    if len(others) != 1 or len(directions) != 2 or any("length" in link.values for link in links):
        return False
    here = raw.sites[bus].values
    if "x" not in here:
        return True
    other = raw.sites.get(others.pop())
    return other is not None and here["x"] == other.values.get("x") and here["y"] == other.values.get("y")


def _remove_buses(off_grid: set[str], carriers: dict[str, str], raw: RawNetwork) -> None:
    """Remove the sites of the buses that are `off_grid`, with a note."""
    dropped = [bus for bus in carriers if bus in off_grid]  # in the file's order
    if not dropped:
        return
    kinds = some(dict.fromkeys(carriers[bus] or "a store" for bus in dropped))
    raw.notes.append(
        f"Left out {itemised(dropped, 'node')} of buses.csv, with their links, as stores or other "
        f"forms of energy: {kinds}."
    )
    for bus in dropped:
        del raw.sites[bus]
