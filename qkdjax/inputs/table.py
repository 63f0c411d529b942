"""The rows of a table, read by column as checked texts or numbers. `table_file.read_table` makes one."""

from collections.abc import Container, Sequence

from qkdjax.core.errors import InputError, some
from qkdjax.inputs import numerals, workbook
from qkdjax.inputs.columns import Column
from qkdjax.inputs.layout import UNIT_HEADERS as UNIT_HEADERS
from qkdjax.inputs.layout import Rows, TableLayout, clean

_UNUSED_LISTED = 40  # the most columns that a note names


class MissingColumns(InputError):
    """No row, on any sheet, heads all the required columns."""


class Table:
    """The data rows of a file. Columns go by their declared names, or by their names in `extra`.

    `name in table` tells whether the file has a column. Cells are checked only when their column is read,
    so a fault in a column that nobody uses does no harm.
    """

    def __init__(
        self, rows: Rows, columns: Sequence[Column], where: str, max_rows: int, usual_mark: str | None
    ) -> None:
        """Read `rows`, which begins with the header.

        `usual_mark` is the decimal mark if no cell shows it, or None if the file's format leaves it in doubt.
        """
        self._layout = TableLayout(rows, columns, where, max_rows)
        self._columns = {column.name: column for column in columns}
        self._usual_mark = usual_mark
        self.where = where  # the config key and the file, to begin a message with
        self.sheet: str | None = None  # the sheet that was read, if the file is a workbook
        self.lines = self._layout.lines  # each data row's line number
        self.notes = self._layout.notes  # what was assumed; reading a column may add to them
        # The undeclared headers in snake case, such as `traffic_goose`.
        self.extra = tuple(name for name in self._layout.positions if name not in self._columns)
        # `read_table` has already seen these columns in the header. Only stray quotes can hide one now.
        for column in columns:
            if column.required and column.name not in self:
                raise MissingColumns(f"{where} has no column {column.name}. Check the header's quotes.")

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self._layout.positions

    def header(self, name: str) -> str:
        """Return the column's header as the file spells it, or `name` if the column is absent."""
        if name not in self:
            return name
        return self._layout.header[self._layout.positions[name]]

    def unit(self, name: str) -> str | None:
        """Return the unit that the column's header states, as a key of its `units`."""
        return self._layout.units.get(name)

    def error(self, row: int, message: str) -> InputError:
        """Return the error to raise about the data row with index `row`."""
        return InputError(f"{self.where}, row {self.lines[row]}: {message}")

    def unused_notes(self) -> list[str]:
        """Return the note that names the undeclared columns, or no note if there are none."""
        if not self.extra:
            return []
        headers = [f"{self.header(name)!r:.40}" for name in self.extra]
        return [f"{self.where}: not used: {some(headers, _UNUSED_LISTED)}."]

    def optional_texts(self, name: str) -> list[str]:
        """Return the trimmed cells of a column, with "" where a cell is blank or the column is absent."""
        if name not in self:
            return [""] * len(self)
        if name in self._layout.repeated:
            raise InputError(f"{self.where}: two columns are headed {self.header(name)!r}. Keep one.")
        position = self._layout.positions[name]
        cells = [clean(row[position]) for row in self._layout.rows]
        for row, cell in enumerate(cells):
            if type(cell) is workbook.Uncalculated:
                raise self.error(row, f"the formula {cell!r:.40} has no value. Open and save it in Excel.")
            if cell[:1] == "#" and workbook.is_error(cell):
                self._note_or_refuse_error(row, name, cell)
        return cells

    def texts(self, name: str) -> list[str]:
        """Return the trimmed cells of a column, and refuse a blank one."""
        cells = self.optional_texts(name)
        if "" in cells:
            raise self._blank_error(cells.index(""), name)
        return cells

    def optional_numbers(self, name: str, skip: Container[int] = ()) -> list[float | None]:
        """Return a column's finite numbers, converted by its `units`.

        None stands for a blank, `NA` or `-`, for a column that is absent, and for the rows in `skip`.
        """
        if name not in self:
            return [None] * len(self)
        cells = self._ascii_texts(name)
        mark = self._decimal_mark(cells)
        column = self._columns.get(name, Column(name))
        column_unit = self.unit(name) or column.unit
        column_factor = column.units[column_unit] if column_unit else 1.0
        if not skip:
            simple_values = numerals.parse_simple(cells, mark)
            if simple_values:
                return [value * column_factor for value in simple_values]

        factors = {"": column_factor}  # by the unit in a cell, so that each is looked up only once
        values: list[float | None] = []
        for row, cell in enumerate(cells):
            if cell.lower() in numerals.BLANKS or row in skip:
                values.append(None)
                continue
            numeral, unit = numerals.split_unit(cell)
            try:
                if unit not in factors:
                    factors[unit] = column.factor(unit)
                values.append(numerals.parse(numeral, mark) * factors[unit])
            except ValueError as cause:
                raise self.error(row, f"{self.header(name)} {cell!r:.40} {cause}.") from None
        return values

    def numbers(self, name: str) -> list[float]:
        """Return a column's numbers as `optional_numbers` does, and refuse a blank one."""
        values = self.optional_numbers(name)
        if None in values:
            raise self._blank_error(values.index(None), name)
        return [value for value in values if value is not None]

    def _blank_error(self, row: int, name: str) -> InputError:
        return self.error(row, f"{self.header(name)} has no value. Fill it in or delete the row.")

    def _note_or_refuse_error(self, row: int, name: str, cell: str) -> None:
        """Refuse a cell that holds one of Excel's errors, unless it is #N/A outside a declared text column.

        Among numbers, #N/A is a look-up that found nothing, and stands for a blank.
        """
        is_text = name in self._columns and self._columns[name].is_text
        if cell.lower() in numerals.BLANKS and not is_text:
            note = f"{self.where}: #N/A under {self.header(name)!r:.40} is read as blank."
            if note not in self.notes:
                self.notes.append(note)
            return
        address = workbook.address(self.lines[row], self._layout.positions[name])
        raise self.error(
            row, f"the cell {address}, under {self.header(name)!r:.40}, holds the error {cell}. Correct it."
        )

    def _ascii_texts(self, name: str) -> list[str]:
        """Return a column's cells with full-width characters and the typographic minus made ASCII."""
        cells = self.optional_texts(name)
        return [cell if cell.isascii() else cell.translate(numerals.ASCII) for cell in cells]

    def _decimal_mark(self, cells: list[str]) -> str | None:
        """Return the decimal mark of a column's `cells`, or None if it is in doubt.

        The cells themselves decide, else the table's other numbers, else the habit of the file's format.
        """
        marks = numerals.decimal_marks(cells)
        if not marks and any("." in cell or "," in cell for cell in cells):
            for name, column in self._columns.items():
                if column.number:
                    marks |= numerals.decimal_marks(self._ascii_texts(name))
        if len(marks) == 1:
            return marks.pop()
        shows_both = len(marks) > 1
        if shows_both or any("," in cell for cell in cells):  # 1,234 is in doubt in every format
            return None
        return self._usual_mark
