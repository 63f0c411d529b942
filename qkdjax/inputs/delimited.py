"""Split delimited text into rows of cells.

Python's `csv` does the splitting. This module adds what it lacks: spaces after a closing quote, single
quotes, and the line on which each row starts.
"""

import csv
import io
import re
from collections.abc import Iterator

from qkdjax.core import limits
from qkdjax.core.errors import InputError

DELIMITERS = ",;\t| "

# The most that is read of a row that may be the header.
_HEADER_LINES = 10
_HEADER_LINE_LENGTH = 10_000


def first_row(lines: list[str], delimiter: str) -> list[str]:
    """Return the first row in `lines`, which may be the header. Quoted cells may span a few lines."""
    start = (line[:_HEADER_LINE_LENGTH] + "\n" for line in lines[:_HEADER_LINES])
    return next(csv.reader(start, delimiter=delimiter, skipinitialspace=True), [])


def split_rows(text: str, delimiter: str, first_line: int, where: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line on which each row starts, and the row's cells.

    `text` begins with the header, which is at `first_line` of the file. Errors begin with `where`.
    """
    if '" ' in text and delimiter != " ":
        # A strict reader would refuse spaces between a closing quote and the end of its cell.
        text = re.sub(rf'" +(?=[{delimiter}\n]|\Z)', '"', text)
    # Strict, or a quote left open would swallow the rows after it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    has_single_quotes = "'" in text
    line = first_line
    header_width = 0
    usual_limit = csv.field_size_limit(limits.FILE_BYTES)  # a fibre run's geometry is one long cell
    try:
        for cells in reader:
            if header_width == 0:
                header_width = len(cells)
            if has_single_quotes:
                cells = _join_single_quoted(cells, delimiter, header_width)
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(
            f'{where}, row {line}: a double quote is left open or followed by text. Close it, and write "" '
            "for a quote inside quotes."
        ) from None
    finally:
        csv.field_size_limit(usual_limit)


def _join_single_quoted(cells: list[str], delimiter: str, header_width: int) -> list[str]:
    """Undo the split inside '...', and remove those quotes.

    A name such as 's-Hertogenbosch opens no quote. So several cells are joined only if the row is wider
    than the header, or if they hold a bracket, as a geometry does.
    """
    is_too_wide = len(cells) > header_width
    joined: list[str] = []
    opened_at = None
    for cell in cells:
        if cell.startswith("'"):
            opened_at = len(joined)
        joined.append(cell)
        if opened_at is not None and cell.rstrip().endswith("'"):
            pieces = joined[opened_at:]
            quoted = delimiter.join(pieces).rstrip()
            if quoted != "'" and (len(pieces) == 1 or is_too_wide or "(" in quoted):
                joined[opened_at:] = [quoted[1:-1].replace("''", "'")]
            opened_at = None
    return joined
