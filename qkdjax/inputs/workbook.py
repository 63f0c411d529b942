"""Read the sheets of an Excel workbook as rows of text cells.

Cells become text so that one `Table` serves workbooks and CSV alike. Two subclasses of `str` keep what text
would lose: `Exact` marks a stored number, and `Uncalculated` a formula that has no value. openpyxl reads the
cells, and the few facts that it withholds are taken from the sheet's XML.
"""

import contextlib
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from qkdjax.core import limits, shell
from qkdjax.core.errors import InputError, some
from qkdjax.inputs.columns import BITS, BPS, DB, KM, SECONDS
from qkdjax.inputs.numerals import Exact

SIGNATURE = b"PK\x03\x04"  # an .xlsx file is a zip archive
UNPACKED_BYTES = 4 * limits.FILE_BYTES
_LAST_ROW = 1_048_576  # of an Excel sheet
# Errors as Excel shows them in English and other languages, and so writes them to CSV.
_ERROR = re.compile(r"#(N/[ADB]|NV|Н/Д|GETTING_DATA|[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_.]+[!?])")

# These search a sheet's XML. `_MERGED` gives a range's first column, first row and last row.
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?row (?=[^>]*\bhidden="(?:1|true)")[^>]*?\br="(\d+)"')

_SHOWN_UNIT = re.compile(r"(?:General|[#0,.]*[#0]) *(?P<unit>\D+?) *")  # in a number format
_UNITS = {*KM, *DB, *BPS, *BITS, *SECONDS}


def is_error(cell: str) -> bool:
    """Return whether a cell is what a failed formula leaves, such as #REF!."""
    return bool(_ERROR.fullmatch(cell))


def address(line: int, position: int) -> str:
    """Return an address such as B3, from the row's number and the column's index, which starts at 0."""
    return f"{_letters(position)}{line}"


def _letters(position: int) -> str:
    """Return a column's letters: A for 0, Z for 25 and AA for 26."""
    rounds, letter = divmod(position, 26)
    last = chr(ord("A") + letter)
    if rounds == 0:
        return last
    return _letters(rounds - 1) + last


class Uncalculated(str):
    """A formula that was saved without its value."""


class Workbook:
    """The sheets of an .xlsx file. Use it inside `opened`. `sheets` has their names, visible ones first."""

    def __init__(self, data: bytes, where: str) -> None:
        try:
            import openpyxl
        except ImportError:
            raise InputError(
                f"{where}: reading Excel needs openpyxl. "
                f"Run pip install {shell.quoted('qkdjax[excel]')}, or save as CSV."
            ) from None
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > UNPACKED_BYTES:
                raise InputError(f"{where} unpacks to over {UNPACKED_BYTES:,} bytes. Save the sheet as CSV.")
            sheets = (name for name in archive.namelist() if "worksheets/" in name)
            has_uncalculated = any(_UNCALCULATED.search(archive.read(name)) for name in sheets)
        self._data = data
        self._values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        # openpyxl gives either values or formulas, so the formulas cost a second reading.
        self._formulas = None
        if has_uncalculated:
            self._formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        self._struck_lines: dict[str, set[int]] = defaultdict(set)  # by sheet, as far as it has been read
        visible_first = sorted(self._values.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        self.sheets: list[str] = [sheet.title for sheet in visible_first]

    def rows(self, sheet: str, width: int | None = None) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's number and its cells, cut to `width`."""
        formula_rows: Iterator[Any] = itertools.repeat(())
        if self._formulas:
            formula_rows = _rows_of(self._formulas[sheet], width)
        value_rows = _rows_of(self._values[sheet], width)
        for line, (values, formulas) in enumerate(zip(value_rows, formula_rows, strict=False), 1):
            cells = [_text(cell) for cell in values]
            for position, formula in enumerate(formulas):
                # An empty string is a value: a calculated cell has the type "str" then.
                if formula.data_type == "f" and not cells[position] and values[position].data_type != "str":
                    cells[position] = Uncalculated(formula.value)
            if _is_struck(values):
                self._struck_lines[sheet].add(line)
            yield line, cells

    def table_rows(
        self, sheet: str, header_line: int, width: int, notes: list[str]
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield the header and the rows below it. A cell that is merged down gives its value to each row.

        Once all rows are read, `notes` says where the sheet looks different from what was read.
        """
        with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
            # Read-only sheets tell neither their merged cells nor their hidden rows.
            markup = archive.read(self._values[sheet]._worksheet_path)
        merged = _MergedCells(markup, header_line, width)
        used_lines = set()
        for line, cells in itertools.islice(self.rows(sheet, width), header_line - 1, None):
            if any(cells):  # a row that lies wholly within merged cells is no row of its own
                used_lines.add(line)
                merged.fill(line, cells)
            yield line, cells

        if merged.filled:
            notes.append(f"{some(merged.filled)} took the value of a merged cell above.")
        hidden_lines = {int(line) for line in _HIDDEN.findall(markup)}
        for lines, look in ((hidden_lines, "hidden"), (self._struck_lines[sheet], "struck through")):
            read_lines = sorted(lines & used_lines)
            if read_lines:
                notes.append(f"row {some(read_lines)} is {look}, and is read. Delete it if unwanted.")


class _MergedValue(NamedTuple):
    """The text of a merged cell, and the last row that it covers."""

    text: str
    last_line: int


class _MergedCells:
    """The cells below a header that are merged downwards. Excel stores their values only in the top row."""

    def __init__(self, markup: bytes, header_line: int, width: int) -> None:
        self.filled: list[str] = []  # the addresses of the cells that took a value
        self._latest: dict[int, _MergedValue] = {}  # by the column's position
        # For each row in which merged cells begin, this has the position and the last line of each.
        self._beginning: dict[int, list[tuple[int, int]]] = defaultdict(list)
        positions = {_letters(position).encode(): position for position in range(width)}
        for letters, first_line, last_line in _MERGED.findall(markup):
            if letters in positions and header_line < int(first_line) < int(last_line):
                self._beginning[int(first_line)].append((positions[letters], int(last_line)))

    def fill(self, line: int, cells: list[str]) -> None:
        """Give a row's empty cells the values that reach them from above. Rows have to come in order."""
        for position, merged in self._latest.items():
            if line <= merged.last_line and merged.text and not cells[position]:
                cells[position] = merged.text
                self.filled.append(address(line, position))
        for position, last_line in self._beginning.get(line, ()):
            self._latest[position] = _MergedValue(cells[position], last_line)


@contextlib.contextmanager
def opened(data: bytes, where: str) -> Iterator[Workbook]:
    """Open the workbook in `data`, and turn any failure while it is open into an `InputError`.

    Sheets are parsed lazily, so damage may show at any row.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            yield Workbook(data, where)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{where} is not a readable .xlsx workbook ({type(error).__name__}). Save it as .xlsx or CSV."
        ) from None


def _rows_of(sheet: Any, width: int | None) -> Iterator[Any]:
    """Return the rows of an openpyxl sheet, each a tuple of its cells."""
    sheet.reset_dimensions()  # some applications state a wrong size, which would cut rows off
    return itertools.islice(sheet.iter_rows(max_col=width), _LAST_ROW)


def _is_struck(row: Any) -> bool:
    """Return whether the first cell that has a value is struck through."""
    for cell in row:
        if cell.value is not None:
            return cell.has_style and bool(cell.font.strike)
    return False


def _text(cell: Any) -> str:
    """Return an openpyxl cell as text. A duration is written as h:mm:ss."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        all_minutes, seconds = divmod(value.total_seconds(), 60)
        hours, minutes = divmod(all_minutes, 60)
        return f"{hours:.0f}:{minutes:02.0f}:{seconds:06.3f}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(_number_text(value, cell.number_format or ""))
    return str(value)


def _number_text(value: float, number_format: str) -> str:
    """Write a number in full, with the unit or the leading zeros that its format shows."""
    unit = _shown_unit(number_format)
    if unit:
        return f"{value!r} {unit}"
    if value != int(value):
        return repr(value)
    digits = str(int(value))
    if re.fullmatch("0+", number_format):  # the format 000 shows 1 as 001
        return digits.zfill(len(number_format))
    return digits


@functools.lru_cache(maxsize=256)
def _shown_unit(number_format: str) -> str:
    """Return the unit that a format such as `0.0 "mi"` shows behind a number, or ""."""
    for_positive_numbers, _, _ = number_format.partition(";")
    unquoted = re.sub(r'["\\]', "", for_positive_numbers)
    shown = _SHOWN_UNIT.fullmatch(unquoted)
    if shown and shown["unit"] in _UNITS:
        return shown["unit"]
    return ""
