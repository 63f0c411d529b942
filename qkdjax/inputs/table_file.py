"""Find the table in a file: CSV in its many dialects, or Excel. Every table input is read here."""

import itertools
from collections.abc import Sequence

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.inputs import delimited, workbook
from qkdjax.inputs.columns import Column, match, snake
from qkdjax.inputs.table import CELLS, MissingColumns, Table
from qkdjax.inputs.text import Encoding, FilePath, decode, read_bytes

TITLE_ROWS = 100  # how far down the header may be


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
    data, where = read_bytes(path, key), f"{key}: {path}"
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{where} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if data.startswith(workbook.SIGNATURE):
        with workbook.opened(data, where) as book:
            table = _from_workbook(book, columns, where, sheet, max_rows)
    elif sheet is not None:
        raise InputError(f"{where} is not a workbook, so it has no sheet {sheet!r}. Name no sheet.")
    else:
        table = _from_text(data, columns, where, max_rows, encoding)
    if not table and not allow_empty:
        raise InputError(f"{table.where} has a header but no rows. Add the data below it.")
    return table


def _from_text(
    data: bytes, columns: Sequence[Column], where: str, max_rows: int, encoding: Encoding | None
) -> Table:
    notes: list[str] = []
    text = decode(data, where, notes, encoding)
    top = text.split("\n", TITLE_ROWS)[:TITLE_ROWS]
    places = [(index, delimiter) for delimiter in delimited.DELIMITERS for index in range(len(top))]
    candidates = [delimited.first_row(top[index:], delimiter) for index, delimiter in places]
    # Spaces separate cells only as a last resort: a title may well hold the words "from" and "to".
    marked = len(candidates) - len(top)
    try:
        index, delimiter = places[_find_header(candidates[:marked], columns, where)]
    except MissingColumns:
        spaced = [row if _is_plain_header(row, columns) else [] for row in candidates[marked:]]
        if not any(spaced):
            raise
        index, delimiter = places[marked + _find_header(spaced, columns, where)]
    if text.count(delimiter) > CELLS:
        raise InputError(f"{where} has more than the limit of {CELLS:,} cells. Keep the columns you need.")
    rows = delimited.split_rows(text.split("\n", index)[-1], delimiter, index + 1, where)
    # Semicolons come from the countries where 1.234 is a thousand and more.
    table = Table(rows, columns, where, max_rows, usual_mark=None if delimiter == ";" else ".")
    table.notes[:0] = notes
    return table


def _from_workbook(
    book: workbook.Workbook, columns: Sequence[Column], where: str, sheet: str | None, max_rows: int
) -> Table:
    names = [name for name in book.sheets if sheet is None or name.strip().lower() == sheet.strip().lower()]
    if not names:
        raise MissingColumns(f"{where} has no sheet {sheet!r}. {suggest(str(sheet), book.sheets)}")
    headers = {}
    failures: dict[MissingColumns, tuple[int, bool]] = {}
    for name in names:
        top = [cells for _, cells in itertools.islice(book.rows(name), TITLE_ROWS)]
        try:
            index = _find_header(top, columns, f"{where}, sheet {name}")
        except MissingColumns as failure:
            fitting = max((len(match(row[:1000], columns)) for row in top), default=0)
            failures[failure] = fitting, any(map(any, top))
        else:
            headers[name] = index, max(place for place, cell in enumerate(top[index], 1) if cell.strip())
    if not headers:
        raise max(failures, key=failures.__getitem__)  # that of the sheet which comes closest
    name, *others = headers
    index, width = headers[name]
    remarks: list[str] = []
    rows = book.table_rows(name, index + 1, width, remarks)  # what stands beside the table is not data
    table = Table(rows, columns, f"{where}, sheet {name}", max_rows, usual_mark=".")
    table.sheet = name
    table.notes += [f"{table.where}: {remark}" for remark in remarks]
    if others:
        table.notes.append(f"{where}: read the sheet {name}, and not {some(others)}.")
    return table


def _find_header(candidates: Sequence[Sequence[str]], columns: Sequence[Column], where: str) -> int:
    """The index of the first candidate row that heads the most columns, required ones first."""
    if not any(cell.strip() for row in candidates for cell in row):
        raise MissingColumns(f"{where} is empty. It needs a header row and data.")
    required = [column for column in columns if column.required]
    matches = [match(row[:1000], columns) for row in candidates]
    scores = [(sum(column.name in headed for column in required), len(headed)) for headed in matches]
    best = scores.index(max(scores))
    missing = [column for column in required if column.name not in matches[best]]
    if matches[best] and not missing:
        return best
    column = (missing or columns)[0]
    header = candidates[best] if matches[best] else max(candidates, key=len)
    for cell in header:
        column.refuse_unknown_unit(cell, where)
    shown = some(f"{cell.strip()!r:.40}" for cell in header if cell.strip())
    if column.chosen:
        raise MissingColumns(
            f"{where} has no column {column.chosen!r:.60}; its header seems to be {shown}. "
            f"Correct {column.key}."
        )
    keys = " and ".join(other.key for other in missing or [column] if other.key and not other.chosen)
    other_fix = f"; or name yours in {keys}" if keys else ""
    unit = f"_{snake(next(iter(column.units)))}" if column.units else ""
    names = [name + unit for name in (column.name, *column.synonyms) if name]
    raise MissingColumns(
        f"{where} has no column {names[0]}; its header seems to be {shown}. "
        f"Head a column with one of: {', '.join(names[:5])}{other_fix}."
    )


def _is_plain_header(row: Sequence[str], columns: Sequence[Column]) -> bool:
    """Whether the words of a line are all column names, the required ones among them."""
    matches = match(row[:1000], columns)
    complete = all(column.name in matches for column in columns if column.required)
    return complete and len(matches) == sum(bool(cell) for cell in row)
