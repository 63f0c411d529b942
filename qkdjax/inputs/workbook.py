"""Read the sheets of an Excel workbook as rows of text cells."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.numerals import Exact

SIGNATURE = b"PK\x03\x04"  # an .xlsx file is a zip archive
UNPACKED_BYTES = 4 * limits.FILE_BYTES
_LAST_ROW = 1_048_576  # of an Excel sheet
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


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
        self._values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        self._formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if uncalculated else None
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
            yield line, cells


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


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # the format 000 shows 1 as 001
        return Exact(str(int(value)).zfill(len(padded[0]) if padded else 0))
    return Exact(repr(value))
