"""MATPOWER case files. The tables are read as text; nothing in the file is run."""

import math
import re
from collections.abc import Iterator

from qkdjax.core.errors import InputError, some
from qkdjax.inputs.text import read_text
from qkdjax.network.raw import RawNetwork, Record
from qkdjax.network.reading import ReadOptions

# Columns, counted from 0, of MATPOWER's case format.
BUS_NUMBER, BUS_TYPE, BASE_KV = 0, 1, 9
FROM_BUS, TO_BUS, TAP, SHIFT, BRANCH_STATUS, DC_STATUS = 0, 1, 8, 9, 10, 2
SLACK, ISOLATED = 3, 4
ROW_CHARACTERS = 2_000

_ASSIGNMENT = re.compile(r"(?:^|;)[ \t]*(?:\w+\.)?(bus|branch|dcline)[ \t]*(=[ \t]*\[|[=(])", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|Inf|inf|NaN|nan)", re.ASCII)


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    tables = _tables(_code(read_text(file, "network.file", raw.notes)), raw)
    buses = {}
    for where, row in _rows(*tables["bus"], raw, least=BUS_TYPE + 1):
        name = _bus(row[BUS_NUMBER], where)
        buses[name] = row
        raw.add_site(name, Record(where, {"role": "centre"} if _value(row, BUS_TYPE) == SLACK else {}))
    for table, status in (("branch", BRANCH_STATUS), ("dcline", DC_STATUS)):
        for where, row in _rows(*tables.get(table, (0, "")), raw, least=status + 1):
            source, target = _bus(row[FROM_BUS], where), _bus(row[TO_BUS], where)
            ends = [buses.get(source, []), buses.get(target, [])]
            if math.isnan(_value(row, status)):
                raise InputError(f"{where}: the status {row[status]!r:.40} is not a number. Write 1 or 0.")
            live = _value(row, status) != 0 and all(_value(end, BUS_TYPE) != ISOLATED for end in ends)
            link = Record(where, {"from": source, "to": target, "in_service": str(live)})
            if live and table == "branch" and _is_transformer(row, ends):
                link.values.update(length=0.0, transformer=True)
            raw.add_link(link)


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
    statements, line, position = [], 1, 0
    for assignment in _ASSIGNMENT.finditer(code):
        line, position = line + code.count("\n", position, assignment.start()), assignment.start()
        name, operator, start = *assignment.groups(), assignment.end()
        if name in tables or not operator.endswith("["):
            statements.append(line)
        elif (end := code.find("]", start)) < 0 or "[" in code[start:end]:
            raise InputError(f"{raw.where}, line {line}: the {name} table is never closed. Add its ].")
        else:
            tables[name] = line, code[start:end]
    for name in ("bus", "branch"):
        if name not in tables:
            raise InputError(f"{raw.where} has no table mpc.{name} = [ ... ]. Write the case with savecase.")
    if statements:
        raw.notes.append(f"Did not run the statements that change the tables, on line {some(statements)}.")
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
    """NaN for a missing value or a MATLAB expression."""
    return float(row[column]) if column < len(row) and _NUMBER.fullmatch(row[column]) else math.nan


def _bus(cell: str, where: str) -> str:
    number = _value([cell], 0)
    if not number.is_integer():
        raise InputError(f"{where}: {cell!r:.40} is not a bus number. Write a whole number.")
    return str(int(number))


def _is_transformer(branch: list[str], ends: list[list[str]]) -> bool:
    """Some cases give their lines a ratio of 1 instead of 0, so that ratio proves nothing."""
    first_kv, second_kv = (_value(end, BASE_KV) for end in ends)
    tap, shift = _value(branch, TAP), _value(branch, SHIFT)
    changes_voltage = first_kv > 0 and second_kv > 0 and first_kv != second_kv
    return changes_voltage or (tap > 0 and tap != 1) or abs(shift) > 0
