"""Read the sheets of an Excel workbook as rows of text cells."""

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
from typing import Any

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some
from qkdjax.inputs.columns import BITS, BPS, DB, KM, SECONDS
from qkdjax.inputs.numerals import Exact

SIGNATURE = b"PK\x03\x04"  # an .xlsx file is a zip archive
UNPACKED_BYTES = 4 * limits.FILE_BYTES
_LAST_ROW = 1_048_576  # of an Excel sheet
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
# As Excel shows them in English and other languages, and so writes them to CSV.
_ERROR = re.compile(r"#(N/[ADB]|NV|Н/Д|GETTING_DATA|[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_.]+[!?])")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?row (?=[^>]*\bhidden="(?:1|true)")[^>]*?\br="(\d+)"')
_SHOWN_UNIT = re.compile(r"(?:General|[#0,.]*[#0]) *(\D+?) *")
_UNITS = {*KM, *DB, *BPS, *BITS, *SECONDS}


def is_error(cell: str) -> bool:
    """Whether a cell is what a failed formula leaves, such as #REF!."""
    return bool(_ERROR.fullmatch(cell))


def address(line: int, position: int) -> str:
    """As in B3, for the row's number and the column's index."""
    return f"{_letters(position)}{line}"


def _letters(position: int) -> str:
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


class Uncalculated(str):
    """A formula that was saved without its value."""


class Workbook:
    """The sheets of an .xlsx file. Use it inside `opened`."""

    def __init__(self, data: bytes, where: str) -> None:
        try:
            import openpyxl
        except ImportError:
            raise InputError(
                f"{where}: reading Excel needs openpyxl. Run pip install 'qkdjax[excel]', or save as CSV."
            ) from None
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > UNPACKED_BYTES:
                raise InputError(f"{where} unpacks to over {UNPACKED_BYTES:,} bytes. Save the sheet as CSV.")
            sheets = (name for name in archive.namelist() if "worksheets/" in name)
            uncalculated = any(_UNCALCULATED.search(archive.read(name)) for name in sheets)
        self._data = data
        self._values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        self._formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if uncalculated else None
        self._struck: dict[str, set[int]] = defaultdict(set)
        visible_first = sorted(self._values.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        self.sheets: list[str] = [sheet.title for sheet in visible_first]

    def rows(self, sheet: str, width: int | None = None) -> Iterator[tuple[int, list[str]]]:
        """Each row with its number, cut to `width` cells."""
        formulas = _cells(self._formulas[sheet], width) if self._formulas else itertools.repeat(())
        rows = zip(_cells(self._values[sheet], width), formulas, strict=False)
        for line, (row, sources) in enumerate(rows, 1):
            cells = [_text(cell) for cell in row]
            for position, source in enumerate(sources):
                # An empty string is a value: a calculated cell has the type "str" then.
                if source.data_type == "f" and not cells[position] and row[position].data_type != "str":
                    cells[position] = Uncalculated(source.value)
            if _is_struck(row):
                self._struck[sheet].add(line)
            yield line, cells

    def table_rows(
        self, sheet: str, header_line: int, width: int, notes: list[str]
    ) -> Iterator[tuple[int, list[str]]]:
        """The header and the rows below it. A cell that is merged down gives its value to each row.

        Once all are read, `notes` has what the sheet shows otherwise than it is read.
        """
        with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
            # Read-only sheets tell neither their merged cells nor their hidden rows.
            markup = archive.read(self._values[sheet]._worksheet_path)
        positions = {_letters(position).encode(): position for position in range(width)}
        spans = defaultdict(list)
        for letters, first, last in _MERGED.findall(markup):
            if letters in positions and header_line < int(first) < int(last):
                spans[int(first)].append((positions[letters], int(last)))
        carried: dict[int, tuple[str, int]] = {}
        filled, used = [], set()
        for line, cells in itertools.islice(self.rows(sheet, width), header_line - 1, None):
            if any(cells):  # a row that lies wholly within merged cells is no row of its own
                used.add(line)
                for position, (value, last) in carried.items():
                    if line <= last and value and not cells[position]:
                        cells[position] = value
                        filled.append(address(line, position))
                carried |= {position: (cells[position], last) for position, last in spans.get(line, ())}
            yield line, cells
        if filled:
            notes.append(f"{some(filled)} took the value of a merged cell above.")
        hidden = set(map(int, _HIDDEN.findall(markup)))
        for lines, look in ((hidden, "hidden"), (self._struck[sheet], "struck through")):
            if lines & used:
                notes.append(
                    f"row {some(sorted(lines & used))} is {look}, and is read. Delete it if unwanted."
                )


@contextlib.contextmanager
def opened(data: bytes, where: str) -> Iterator[Workbook]:
    """The workbook in `data`. Sheets are parsed lazily, so damage may show at any row."""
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


def _cells(sheet: Any, width: int | None) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    return itertools.islice(sheet.iter_rows(max_col=width), _LAST_ROW)


def _is_struck(row: Any) -> bool:
    first = next((cell for cell in row if cell.value is not None), None)
    return first is not None and first.has_style and bool(first.font.strike)


@functools.lru_cache(maxsize=256)
def _shown_unit(number_format: str) -> str:
    """The unit that a format such as `0.0 "mi"` shows behind a number, or ""."""
    shown = _SHOWN_UNIT.fullmatch(re.sub(r'["\\]', "", number_format.partition(";")[0]))
    return shown[1] if shown and shown[1] in _UNITS else ""


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if unit := _shown_unit(cell.number_format or ""):
        return Exact(f"{value!r} {unit}")
    if value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # the format 000 shows 1 as 001
        return Exact(str(int(value)).zfill(len(padded[0]) if padded else 0))
    return Exact(repr(value))
