"""MATPOWER case files. The tables are read as text; nothing in the file is run."""

import math
import re
from collections.abc import Iterator

from qkdjax.core.errors import InputError, some
from qkdjax.inputs.text import read_text
from qkdjax.readers.formats import arithmetic
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

# Columns, counted from 0, of MATPOWER's case format.
BUS_NUMBER, BUS_TYPE, BASE_KV = 0, 1, 9
FROM_BUS, TO_BUS, TAP, SHIFT, BRANCH_STATUS, DC_STATUS = 0, 1, 8, 9, 10, 2
SLACK, ISOLATED = 3, 4
ROW_CHARACTERS = 2_000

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


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    code = _code(read_text(file, "network.file", raw.notes, options.text_encoding))
    tables = _tables(code, raw)
    raw.unused |= {name: None for name in _FIELD.findall(code) if not _KNOWN_FIELDS.fullmatch(name)}
    buses, unsure = {}, []
    for where, row in _rows(*tables["bus"], raw, least=BUS_TYPE + 1):
        name = _bus(row[BUS_NUMBER], where)
        buses[name] = row
        row[BUS_TYPE] = str(_BUS_TYPES.get(row[BUS_TYPE], row[BUS_TYPE]))
        if math.isnan(_value(row, BUS_TYPE)):
            raise InputError(f"{where}: the bus type {row[BUS_TYPE]!r:.40} is not a number. Write 1 to 4.")
        raw.add_site(name, Record(where, {"role": "centre"} if _value(row, BUS_TYPE) == SLACK else {}))
    for table, status in (("branch", BRANCH_STATUS), ("dcline", DC_STATUS)):
        for where, row in _rows(*tables.get(table, (0, "")), raw, least=status + 1):
            source, target = _bus(row[FROM_BUS], where), _bus(row[TO_BUS], where)
            ends = [buses.get(source, []), buses.get(target, [])]
            if math.isnan(_value(row, status)):
                raise InputError(f"{where}: the status {row[status]!r:.40} is not a number. Write 1 or 0.")
            live = _value(row, status) != 0 and all(_value(end, BUS_TYPE) != ISOLATED for end in ends)
            link = Record(where, {"from": source, "to": target, "in_service": str(live)})
            if live and table == "branch" and _is_transformer(row, ends, where):
                link.values.update(length=0.0, transformer=True)
            elif live and table == "branch" and _value(row, TAP) == 1 and not _states_voltages(ends):
                unsure.append(f"{source}–{target}")
            raw.add_link(link)
    if unsure:
        raw.notes.append(
            f"Read {itemised(unsure, 'link')} with a ratio of 1 as lines. Give the buses' base voltages, "
            "so that transformers among them show."
        )


def _code(text: str) -> str:
    """The text without its comments, and with every line in its place."""
    lines, depth = [], 0
    for line in text.split("\n"):
        if line.strip() == "%{":
            depth += 1
        lines.append("" if depth else line.partition("%")[0].partition("#")[0])
        if depth and line.strip() == "%}":
            depth -= 1
    return "\n".join(lines)


def _tables(code: str, raw: RawNetwork) -> dict[str, tuple[int, str]]:
    """The first line and the text of each table."""
    tables: dict[str, tuple[int, str]] = {}
    statements, weighty, line, position = [], [], 1, 0
    for assignment in _ASSIGNMENT.finditer(code):
        line, position = line + code.count("\n", position, assignment.start()), assignment.start()
        name, operator, start = *assignment.groups(), assignment.end()
        if name in tables or not operator.endswith("["):
            statements.append(line)
            target = _TARGET.match(code, start) if operator == "(" else None
            if not target or _READ_COLUMNS[name] & set(re.findall(r"\w+", target[1])):
                weighty.append(line)
        elif (end := code.find("]", start)) < 0 or "[" in code[start:end]:
            raise InputError(f"{raw.where}, line {line}: the {name} table is never closed. Add its ].")
        else:
            tables[name] = line, code[start:end]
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


def _rows(first_line: int, body: str, raw: RawNetwork, least: int) -> Iterator[tuple[str, list[str]]]:
    carried, width = "", None
    for line, text in enumerate(body.split("\n"), first_line):
        text, continued, _ = text.partition("...")
        *rows, carried = (carried + " " + text + ("" if continued else ";")).split(";")
        if len(carried) > ROW_CHARACTERS:
            raise InputError(f"{raw.where}, line {line}: the row is continued without end. Close it with ;")
        for row in filter(None, (row.replace(",", " ").split() for row in rows)):
            where, width = f"{raw.where}, line {line}", width or max(len(row), least)
            if len(row) != width:
                raise InputError(f"{where}: the row has {len(row)} values instead of {width}. Correct it.")
            yield where, row


def _value(row: list[str], column: int) -> float:
    """NaN for a missing value, or an expression that is more than arithmetic."""
    return arithmetic.value(row[column]) if column < len(row) else math.nan


def _bus(cell: str, where: str) -> str:
    number = _value([cell], 0)
    if not number.is_integer():
        raise InputError(f"{where}: {cell!r:.40} is not a bus number. Write a whole number.")
    return str(int(number))


def _states_voltages(ends: list[list[str]]) -> bool:
    return all(_value(end, BASE_KV) > 0 for end in ends)


def _is_transformer(branch: list[str], ends: list[list[str]], where: str) -> bool:
    """Some cases give their lines a ratio of 1 instead of 0, so that ratio proves nothing."""
    first_kv, second_kv = (_value(end, BASE_KV) for end in ends)
    tap, shift = _value(branch, TAP), _value(branch, SHIFT)
    changes_voltage = _states_voltages(ends) and not math.isclose(first_kv, second_kv, rel_tol=1e-9)
    if changes_voltage or (tap > 0 and tap != 1) or abs(shift) > 0:
        return True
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
    return False
