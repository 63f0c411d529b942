"""Read MATPOWER case files.

A case is MATLAB code that assigns the tables `mpc.bus`, `mpc.branch` and perhaps `mpc.dcline`. They are read
as text, and nothing in the file is run. Any other statement that writes to them gets a note or a warning.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from qkdjax.core.errors import InputError, some
from qkdjax.inputs.text import read_text
from qkdjax.readers.formats import arithmetic
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

# Columns, counted from 0, of MATPOWER's case format.
BUS_NUMBER = 0
BUS_TYPE = 1
BASE_KV = 9
FROM_BUS = 0
TO_BUS = 1
TAP = 8
SHIFT = 9
STATUS_COLUMNS = {"branch": 10, "dcline": 2}
# Types of bus.
SLACK = 3
ISOLATED = 4

ROW_CHARACTERS = 2_000  # the most of a row that is continued over several lines

# A statement that writes to a table: `mpc.bus = [`, `mpc.bus =` with anything else, or `mpc.bus(`.
_ASSIGNMENT = re.compile(r"(?:^|;)[ \t]*(?:\w+\.)?(bus|branch|dcline)[ \t]*(=[ \t]*\[|[=(])", re.MULTILINE)
_FIELD = re.compile(r"^[ \t]*(mpc\.\w+)[ \t]*=", re.MULTILINE)
# The fields that are read, or that say nothing of sites and links.
_KNOWN_FIELDS = re.compile(r"mpc\.(version|baseMVA|bus|branch|dcline|areas|gen\w*|dclinecost)")
_BUS_TYPES = {"PQ": 1, "PV": 2, "REF": SLACK, "NONE": ISOLATED}
_TARGET = re.compile(r".{0,500}?,\s*(\[[\w\s,]*\]|\w+)\s*\)\s*=")  # the columns in `(rows, columns) =`
# The columns that are read, by MATPOWER's constants and by their numbers from 1.
_READ_COLUMNS = {
    "bus": {"BUS_I", "BUS_TYPE", "BASE_KV", "1", "2", "10"},
    "branch": {"F_BUS", "T_BUS", "TAP", "SHIFT", "BR_STATUS", "1", "2", "9", "10", "11"},
    "dcline": {"F_BUS", "T_BUS", "BR_STATUS", "1", "2", "3"},
}


Row = list[str]  # the cells, as they are written


class _Table(NamedTuple):
    """The text between a table's brackets, and the line on which it begins."""

    first_line: int
    text: str


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Add a site for each bus to `raw`, and a link for each branch and DC line."""
    code = _code(read_text(file, "network.file", raw.notes, options.text_encoding))
    tables = _tables(code, raw)
    for name in _FIELD.findall(code):
        if not _KNOWN_FIELDS.fullmatch(name):
            raw.note_unused(name)
    buses = _add_buses(tables["bus"], raw)
    _add_links(tables, buses, raw)


def _add_buses(table: _Table, raw: RawNetwork) -> dict[str, Row]:
    """Add the sites, with the slack bus as a centre, and return the row of each."""
    buses = {}
    for where, row in _rows(table, raw, least=BUS_TYPE + 1):
        name = _bus(row[BUS_NUMBER], where)
        if row[BUS_TYPE] in _BUS_TYPES:
            row[BUS_TYPE] = str(_BUS_TYPES[row[BUS_TYPE]])
        bus_type = _value(row, BUS_TYPE)
        if math.isnan(bus_type):
            raise InputError(f"{where}: the bus type {row[BUS_TYPE]!r:.40} is not a number. Write 1 to 4.")
        site = Record(where, {})
        if bus_type == SLACK:
            site.values["role"] = "centre"
        raw.add_site(name, site)
        buses[name] = row
    return buses


def _add_links(tables: dict[str, _Table], buses: dict[str, Row], raw: RawNetwork) -> None:
    """Add the branches and the DC lines, and mark the transformers among the branches."""
    unsure = []
    for name, status_column in STATUS_COLUMNS.items():
        if name not in tables:
            continue
        for where, row in _rows(tables[name], raw, least=status_column + 1):
            source = _bus(row[FROM_BUS], where)
            target = _bus(row[TO_BUS], where)
            ends = [buses.get(source, []), buses.get(target, [])]  # `assemble` refuses an unknown bus
            in_service = _is_in_service(row, status_column, ends, where)
            link = Record(where, {"from": source, "to": target, "in_service": str(in_service)})
            if in_service and name == "branch":
                if _is_transformer(row, ends, where):
                    link.mark_transformer()
                elif _value(row, TAP) == 1 and not _states_voltages(ends):
                    unsure.append(f"{source}–{target}")
            raw.add_link(link)
    if unsure:
        raw.notes.append(
            f"Read {itemised(unsure, 'link')} with a ratio of 1 as lines. Give the buses' base voltages, "
            "so that transformers among them show."
        )


def _is_in_service(row: Row, status_column: int, ends: list[Row], where: str) -> bool:
    """Return whether a branch or a DC line is switched on, and ends at no isolated bus."""
    status = _value(row, status_column)
    if math.isnan(status):
        raise InputError(f"{where}: the status {row[status_column]!r:.40} is not a number. Write 1 or 0.")
    return status != 0 and all(_value(end, BUS_TYPE) != ISOLATED for end in ends)


def _code(text: str) -> str:
    """Return the text without its comments, and with every line in its place."""
    lines = []
    depth = 0  # of block comments, which may nest
    for line in text.split("\n"):
        if line.strip() == "%{":
            depth += 1
        if depth == 0:
            lines.append(line.partition("%")[0].partition("#")[0])  # Octave's comments begin with #
        else:
            lines.append("")
            if line.strip() == "%}":
                depth -= 1
    return "\n".join(lines)


def _tables(code: str, raw: RawNetwork) -> dict[str, _Table]:
    """Return each table as it is first assigned, and report the other statements that write to one."""
    tables: dict[str, _Table] = {}
    statements = []  # the lines of those other statements
    weighty = []  # the lines of those among them that may change a column that is read
    line = 1
    counted_up_to = 0
    for assignment in _ASSIGNMENT.finditer(code):
        line += code.count("\n", counted_up_to, assignment.start())
        counted_up_to = assignment.start()
        name, operator = assignment.groups()
        start = assignment.end()
        if name not in tables and operator.endswith("["):
            end = code.find("]", start)
            if end < 0 or "[" in code[start:end]:
                raise InputError(f"{raw.where}, line {line}: the {name} table is never closed. Add its ].")
            tables[name] = _Table(line, code[start:end])
        else:
            statements.append(line)
            if _may_change_read_columns(assignment):
                weighty.append(line)
    for name in ("bus", "branch"):
        if name not in tables:
            raise InputError(f"{raw.where} has no table mpc.{name} = [ ... ]. Write the case with savecase.")
    if statements:
        raw.notes.append(f"Did not run the statements that change the tables, on line {some(statements)}.")
    if weighty:
        raw.warnings.append(
            f"{raw.where}: the statements on line {some(weighty)} may change which sites and links there "
            "are, and were not run. Load the case in MATPOWER and write it with savecase."
        )
    return tables


def _may_change_read_columns(assignment: re.Match[str]) -> bool:
    """Return False only for a statement such as `mpc.bus(:, PD) = ...`, which names only unread columns."""
    name, operator = assignment.groups()
    if operator != "(":
        return True
    target = _TARGET.match(assignment.string, assignment.end())
    if target is None:
        return True
    columns = re.findall(r"\w+", target[1])
    return not _READ_COLUMNS[name].isdisjoint(columns)


def _rows(table: _Table, raw: RawNetwork, least: int) -> Iterator[tuple[str, Row]]:
    """Yield each row with its place in the file. All must be as wide as the first, and have `least` cells.

    A row ends at a semicolon, or at the end of a line that `...` does not continue.
    """
    unfinished = ""
    width = None
    for line, text in enumerate(table.text.split("\n"), table.first_line):
        where = f"{raw.where}, line {line}"
        text, continued, _ = text.partition("...")
        if not continued:
            text += ";"
        *finished, unfinished = f"{unfinished} {text}".split(";")
        if len(unfinished) > ROW_CHARACTERS:
            raise InputError(f"{where}: the row is continued without end. Close it with ;")
        for row_text in finished:
            row = row_text.replace(",", " ").split()
            if not row:
                continue
            if width is None:
                width = max(len(row), least)
            if len(row) != width:
                raise InputError(f"{where}: the row has {len(row)} values instead of {width}. Correct it.")
            yield where, row


def _value(row: Row, column: int) -> float:
    """Return a cell's number, or NaN if it is missing or is an expression that is more than arithmetic."""
    if column >= len(row):
        return math.nan
    return arithmetic.value(row[column])


def _bus(cell: str, where: str) -> str:
    """Return the site's name for a cell with a bus number."""
    number = arithmetic.value(cell)
    if not number.is_integer():
        raise InputError(f"{where}: {cell!r:.40} is not a bus number. Write a whole number.")
    return str(int(number))


def _states_voltages(ends: list[Row]) -> bool:
    """Return whether both buses have a base voltage. A case that gives none writes 0."""
    return all(_value(end, BASE_KV) > 0 for end in ends)


def _is_transformer(branch: Row, ends: list[Row], where: str) -> bool:
    """Return whether a branch joins two voltages, shifts the phase, or has a ratio other than 0 and 1.

    Some cases give their lines a ratio of 1 instead of 0, so that ratio proves nothing.
    """
    first_kv = _value(ends[0], BASE_KV)
    second_kv = _value(ends[1], BASE_KV)
    tap = _value(branch, TAP)
    shift = _value(branch, SHIFT)
    changes_voltage = _states_voltages(ends) and not math.isclose(first_kv, second_kv, rel_tol=1e-9)
    # Each test is false for NaN, which `shift != 0` would not be.
    if changes_voltage or (tap > 0 and tap != 1) or abs(shift) > 0:
        return True
    _refuse_expressions(branch, ends, where)
    return False


def _refuse_expressions(branch: Row, ends: list[Row], where: str) -> None:
    """Refuse a branch that may be a transformer by a cell that cannot be worked out."""
    cells = [("ratio", branch[TAP]), ("phase shift", branch[SHIFT])]
    voltages = sorted({end[BASE_KV] for end in ends if len(end) > BASE_KV})
    if len(voltages) == 2:  # one name at both ends is one voltage
        cells += [("base voltage", voltage) for voltage in voltages]
    for meaning, cell in cells:
        if math.isnan(arithmetic.value(cell)) and cell.lower() != "nan":
            raise InputError(
                f"{where}: the {meaning} {cell!r:.40} is not a number, so this may be a line or a "
                "transformer. Write the number, or the case with savecase."
            )
