"""Split delimited text into rows of cells."""

import csv
import io
import re
from collections.abc import Iterator

from qkdjax.core import limits
from qkdjax.core.errors import InputError

DELIMITERS = ",;\t| "


def first_row(lines: list[str], delimiter: str) -> list[str]:
    """The cells of a row that may be the header. Its quoted cells may be wrapped over a few lines."""
    start = (line[:10_000] + "\n" for line in lines[:10])
    return next(csv.reader(start, delimiter=delimiter, skipinitialspace=True), [])


def split_rows(text: str, delimiter: str, first_line: int, where: str) -> Iterator[tuple[int, list[str]]]:
    """Each row of `text`, which begins with the header, and the line on which the row starts."""
    if '" ' in text and delimiter != " ":
        text = re.sub(rf'" +(?=[{delimiter}\n]|\Z)', '"', text)
    # Strict, or a quote left open would swallow the rows after it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    single_quotes, line, width = "'" in text, first_line, 0
    usual_limit = csv.field_size_limit(limits.FILE_BYTES)  # a route's geometry is one long cell
    try:
        for cells in reader:
            width = width or len(cells)
            yield line, _join_single_quoted(cells, delimiter, width) if single_quotes else cells
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(
            f'{where}, row {line}: a double quote is left open or followed by text. Close it, and write "" '
            "for a quote inside quotes."
        ) from None
    finally:
        csv.field_size_limit(usual_limit)


def _join_single_quoted(cells: list[str], delimiter: str, width: int) -> list[str]:
    """Undo the split inside '...'. A name such as 's-Hertogenbosch opens no quote."""
    joined: list[str] = []
    opened = None
    for cell in cells:
        if cell.startswith("'"):
            opened = len(joined)
        joined.append(cell)
        if opened is not None and cell.rstrip().endswith("'"):
            quoted = delimiter.join(joined[opened:]).rstrip()
            if len(quoted) > 1 and (opened == len(joined) - 1 or len(cells) > width or "(" in quoted):
                joined[opened:] = [quoted[1:-1].replace("''", "'")]
            opened = None
    return joined
