"""Find the table in a file: CSV in its many dialects, or Excel. Every table input is read here.

A file does not say where its header is, nor which delimiter or sheet it uses. So each row near the top is
tried, with each delimiter or on each sheet, against the columns that the caller has declared.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.inputs import delimited, workbook
from qkdjax.inputs.columns import Column, Match, match, snake
from qkdjax.inputs.layout import CELLS
from qkdjax.inputs.table import MissingColumns, Table
from qkdjax.inputs.text import Encoding, FilePath, decode, read_bytes

TITLE_ROWS = 100  # how far down the header may be
_HEADER_CELLS = 1000  # how many cells of a row are looked at in the search for the header
_NAMES_SUGGESTED = 5
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


class _TextRow(NamedTuple):
    """A row near the top of a text file, as one delimiter splits it."""

    lines_above: int
    delimiter: str
    cells: list[str]


class _SheetHeader(NamedTuple):
    """Where the header of a sheet is."""

    line: int
    width: int  # up to its last cell that is not blank


class _Miss(NamedTuple):
    """Why a sheet has no header, and how close it came to having one."""

    error: MissingColumns
    columns_found: int
    has_content: bool


def read_table(
    path: FilePath,
    columns: Sequence[Column],
    *,
    key: str,
    sheet: str | None = None,
    encoding: Encoding | None = None,
    max_rows: int = limits.REPLAYED_EVENTS,
    allow_empty: bool = False,
) -> Table:
    """Read the table in the file that the config key `key` names.

    The header is the row near the top that has every required column and the most of the others. In a
    workbook, `sheet` picks the sheet; by default it is the first with such a row. Raises `InputError`,
    which is a `MissingColumns` when there is no such row.
    """
    data = read_bytes(path, key)
    where = f"{key}: {path}"
    if data.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{where} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if data.startswith(workbook.SIGNATURE):
        with workbook.opened(data, where) as book:
            table = _from_workbook(book, columns, where, sheet, max_rows)
    elif sheet is not None:
        raise InputError(f"{where} is not a workbook, so it has no sheet {sheet!r}. Name no sheet.")
    else:
        table = _from_text(data, columns, where, max_rows, encoding)
    if len(table) == 0 and not allow_empty:
        raise InputError(f"{table.where} has a header but no rows. Add the data below it.")
    return table


def _from_text(
    data: bytes, columns: Sequence[Column], where: str, max_rows: int, encoding: Encoding | None
) -> Table:
    """Read the table in a file of delimited text."""
    encoding_notes: list[str] = []
    text = decode(data, where, encoding_notes, encoding)
    header = _find_text_header(text, columns, where)
    if text.count(header.delimiter) > CELLS:
        raise InputError(f"{where} has more than the limit of {CELLS:,} cells. Keep the columns you need.")
    *_titles, from_header_on = text.split("\n", header.lines_above)
    rows = delimited.split_rows(from_header_on, header.delimiter, header.lines_above + 1, where)
    # Semicolons come from the countries where 1.234 is a thousand and more.
    usual_mark = None if header.delimiter == ";" else "."
    table = Table(rows, columns, where, max_rows, usual_mark)
    table.notes = encoding_notes + table.notes
    return table


def _find_text_header(text: str, columns: Sequence[Column], where: str) -> _TextRow:
    """Return the header of a text file, with the delimiter under which it heads the most columns."""
    top = text.split("\n", TITLE_ROWS)[:TITLE_ROWS]
    punctuated = []
    spaced = []
    for delimiter in delimited.DELIMITERS:
        for index in range(len(top)):
            row = _TextRow(index, delimiter, delimited.first_row(top[index:], delimiter))
            if delimiter == " ":
                spaced.append(row)
            else:
                punctuated.append(row)
    try:
        return punctuated[_find_header([row.cells for row in punctuated], columns, where)]
    except MissingColumns:
        # Spaces separate cells only as a last resort: a title may well hold the words "from" and "to".
        plain = [row for row in spaced if row.cells and _is_plain_header(row.cells, columns)]
        if not plain:
            raise
        return plain[_find_header([row.cells for row in plain], columns, where)]


def _from_workbook(
    book: workbook.Workbook, columns: Sequence[Column], where: str, sheet: str | None, max_rows: int
) -> Table:
    """Read the table on the sheet named `sheet`, or with None on the first sheet that has a header."""
    names = book.sheets
    if sheet is not None:
        names = [name for name in names if name.strip().lower() == sheet.strip().lower()]
    if not names:
        raise MissingColumns(f"{where} has no sheet {sheet!r}. {suggest(str(sheet), book.sheets)}")
    headers = _find_sheet_headers(book, names, columns, where)
    name, *other_names = headers
    header = headers[name]
    remarks: list[str] = []
    rows = book.table_rows(name, header.line, header.width, remarks)  # what stands beside it is not data
    table = Table(rows, columns, f"{where}, sheet {name}", max_rows, usual_mark=".")
    table.sheet = name
    table.notes += [f"{table.where}: {remark}" for remark in remarks]
    if other_names:
        table.notes.append(f"{where}: read the sheet {name}, and not {some(other_names)}.")
    return table


def _find_sheet_headers(
    book: workbook.Workbook, names: list[str], columns: Sequence[Column], where: str
) -> dict[str, _SheetHeader]:
    """Return the header of each named sheet that has one. If none has, raise the error of the closest."""
    headers = {}
    misses = []
    for name in names:
        top = [cells for _, cells in itertools.islice(book.rows(name), TITLE_ROWS)]
        try:
            index = _find_header(top, columns, f"{where}, sheet {name}")
        except MissingColumns as error:
            columns_found = max((len(_matches(row, columns)) for row in top), default=0)
            misses.append(_Miss(error, columns_found, has_content=any(any(row) for row in top)))
        else:
            width = max(count for count, cell in enumerate(top[index], 1) if cell.strip())
            headers[name] = _SheetHeader(index + 1, width)
    if not headers:
        closest = max(misses, key=lambda miss: (miss.columns_found, miss.has_content))
        raise closest.error
    return headers


def _find_header(candidates: Sequence[Sequence[str]], columns: Sequence[Column], where: str) -> int:
    """Return the index of the first row that heads all the required columns and the most of the others.

    Raises `MissingColumns` if there is none, or a plain `InputError` if an unknown unit is the cause.
    """
    if not any(cell.strip() for cell in itertools.chain.from_iterable(candidates)):
        raise MissingColumns(f"{where} is empty. It needs a header row and data.")
    required = [column for column in columns if column.required]
    matches = [_matches(row, columns) for row in candidates]

    def score(index: int) -> tuple[int, int]:
        required_found = sum(column.name in matches[index] for column in required)
        return required_found, len(matches[index])

    best = max(range(len(candidates)), key=score)
    missing = [column for column in required if column.name not in matches[best]]
    if matches[best] and not missing:
        return best

    # Where no row heads any column, the longest row is the best guess at the header.
    likely_header = candidates[best] if matches[best] else max(candidates, key=len)
    if not missing:  # no column is required, and none was found
        missing = [columns[0]]
    for cell in likely_header:
        missing[0].refuse_unknown_unit(cell, where)
    raise _missing_error(missing, likely_header, where)


def _missing_error(missing: Sequence[Column], header: Sequence[str], where: str) -> MissingColumns:
    """Return the error that names the first missing column, the header that was found, and the fix."""
    column = missing[0]
    shown = some(f"{cell.strip()!r:.40}" for cell in header if cell.strip())
    if column.chosen:
        return MissingColumns(
            f"{where} has no column {column.chosen!r:.60}; its header seems to be {shown}. "
            f"Correct {column.key}."
        )
    names = [name for name in (column.name, *column.synonyms) if name]
    if column.units:
        first_unit = next(iter(column.units))
        names = [f"{name}_{snake(first_unit)}" for name in names]
    fix = f"Head a column with one of: {', '.join(names[:_NAMES_SUGGESTED])}"
    unset_keys = [other.key for other in missing if other.key and not other.chosen]
    if unset_keys:
        fix += f"; or name yours in {' and '.join(unset_keys)}"
    return MissingColumns(f"{where} has no column {names[0]}; its header seems to be {shown}. {fix}.")


def _is_plain_header(row: Sequence[str], columns: Sequence[Column]) -> bool:
    """Return whether the words of a line are all column names, the required ones among them."""
    matches = _matches(row, columns)
    has_required = all(column.name in matches for column in columns if column.required)
    words = [cell for cell in row if cell]
    return has_required and len(matches) == len(words)


def _matches(row: Sequence[str], columns: Sequence[Column]) -> dict[str, list[Match]]:
    return match(row[:_HEADER_CELLS], columns)
