"""The rows of a table, read by column as checked texts or numbers. `table_file.read_table` makes one."""

import unicodedata
from collections.abc import Container, Iterator, Sequence

from qkdjax.core.errors import InputError, some
from qkdjax.inputs import numerals, workbook
from qkdjax.inputs.columns import Column, Match, match, snake, squash

CELLS = 20_000_000
UNIT_HEADERS = ("unit", "units", "uom")  # alone, or after the name of the column that they serve
Rows = Iterator[tuple[int, list[str]]]


class MissingColumns(InputError):
    """No row, on any sheet, heads all the required columns."""


class Table:
    """The data rows of a file. Columns go by their declared names, or by their names in `extra`.

    `name in table` tells whether the file has a column. `lines` has each row's line in the file,
    `extra` the undeclared headers in snake case (`traffic_goose`), `notes` what was assumed, `sheet`
    the sheet that was read, and `where` the key and the file, to begin a message with.
    """

    def __init__(
        self, rows: Rows, columns: Sequence[Column], where: str, max_rows: int, usual_mark: str | None
    ) -> None:
        """`rows` begins with the header. `usual_mark` is the decimal mark where no number shows it."""
        self.where, self._usual_mark = where, usual_mark
        self.notes: list[str] = []
        self.lines: list[int] = []
        self.sheet: str | None = None
        self._header = [_clean(cell) for cell in next(rows)[1]]
        while self._header and not self._header[-1]:
            self._header.pop()
        self._rows = self._data_rows(rows, max_rows)
        self._lift_units(columns)
        self._columns = {column.name: column for column in columns}
        self._repeated: set[str] = set()
        self._positions: dict[str, int] = {}
        self._units: dict[str, str | None] = {}
        self._place(columns)
        self._join_units(columns)
        self.extra = tuple(name for name in self._positions if name not in self._columns)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def header(self, name: str) -> str:
        """The column's header as the file spells it."""
        return self._header[self._positions[name]] if name in self else name

    def unit(self, name: str) -> str | None:
        """The unit that the column's header states, as a key of its `units`."""
        return self._units.get(name)

    def error(self, row: int, message: str) -> InputError:
        """The error to raise about the data row with index `row`."""
        return InputError(f"{self.where}, row {self.lines[row]}: {message}")

    def optional_texts(self, name: str) -> list[str]:
        """The trimmed cells of a column; "" where a cell is blank or the column is absent."""
        if name not in self:
            return [""] * len(self)
        if name in self._repeated:
            raise InputError(f"{self.where}: two columns are headed {self.header(name)!r}. Keep one.")
        position = self._positions[name]
        cells = [_clean(row[position]) for row in self._rows]
        for row, cell in enumerate(cells):
            if type(cell) is workbook.Uncalculated:
                raise self.error(row, f"the formula {cell!r:.40} has no value. Open and save it in Excel.")
            if cell[:1] == "#" and workbook.is_error(cell):
                self._refuse_error(row, name, cell)
        return cells

    def texts(self, name: str) -> list[str]:
        """The trimmed cells of a column that may have no blank."""
        cells = self.optional_texts(name)
        if "" in cells:
            raise self._blank(cells.index(""), name)
        return cells

    def optional_numbers(self, name: str, skip: Container[int] = ()) -> list[float | None]:
        """A column's finite numbers, converted by its `units`.

        None stands for a blank, `NA` or `-`, for a column that is absent, and for the rows in `skip`.
        """
        if name not in self:
            return [None] * len(self)
        cells, column = self._numerals(name), self._columns.get(name, Column(name))
        unit = self.unit(name) or column.unit
        factors = {"": column.units[unit] if unit else 1.0}
        mark = self._decimal_mark(cells)
        if not skip and (simple := numerals.parse_simple(cells, mark)):
            return [value * factors[""] for value in simple]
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
        """The numbers of a column that may have no blank."""
        values = self.optional_numbers(name)
        if None in values:
            raise self._blank(values.index(None), name)
        return [value for value in values if value is not None]

    def unused_notes(self) -> list[str]:
        """The note that names the undeclared columns."""
        headers = [f"{self.header(name)!r:.40}" for name in self.extra]
        return [f"{self.where}: not used: {some(headers, 40)}."] if headers else []

    def _refuse_error(self, row: int, name: str, cell: str) -> None:
        """Only in a column of numbers does #N/A stand for a blank, as a look-up that found nothing."""
        column = self._columns.get(name)
        if cell.lower() in numerals.BLANKS and (column is None or column.number or column.units):
            note = f"{self.where}: #N/A under {self.header(name)!r:.40} is read as blank."
            if note not in self.notes:
                self.notes.append(note)
            return
        address = workbook.address(self.lines[row], self._positions[name])
        raise self.error(
            row, f"the cell {address}, under {self.header(name)!r:.40}, holds the error {cell}. Correct it."
        )

    def _join_units(self, columns: Sequence[Column]) -> None:
        """Move the units in a column such as `unit` or `length_unit` behind the numbers that they serve."""
        headers = [snake(cell) for cell in self._header]
        for column in columns:
            if not column.units or column.name not in self:
                continue
            position, known = self._positions[column.name], set(map(squash, column.units))
            own = {f"{name}_{word}" for name in (column.name, headers[position]) for word in UNIT_HEADERS}
            # Several columns may be headed `unit`, each behind its numbers.
            for place in (*range(position + 1, len(headers)), *range(position)):
                is_shared = headers[place] in UNIT_HEADERS and not self.unit(column.name)
                if headers[place] not in own and not is_shared:
                    continue
                units = [_clean(row[place]) for row in self._rows]
                if is_shared and known.isdisjoint(map(squash, set(units))):
                    continue
                for row, unit in zip(self._rows, units, strict=True):
                    if squash(unit) and numerals.any_bare([row[position].strip()]):
                        row[position] = type(row[position])(f"{row[position].strip()} {unit}")
                self._positions.pop(headers[place], None)
                break

    def _numerals(self, name: str) -> list[str]:
        return [
            cell if cell.isascii() else cell.translate(numerals.ASCII) for cell in self.optional_texts(name)
        ]

    def _blank(self, row: int, name: str) -> InputError:
        return self.error(row, f"{self.header(name)} has no value. Fill it in or delete the row.")

    def _decimal_mark(self, cells: list[str]) -> str | None:
        """The mark shown by the column itself, else by the other numbers, else usual for the format."""
        marks = numerals.decimal_marks(cells)
        if not marks and any("." in cell or "," in cell for cell in cells):
            for name, column in self._columns.items():
                if column.number:
                    marks |= numerals.decimal_marks(self._numerals(name))
        if not marks:
            return None if any("," in cell for cell in cells) else self._usual_mark
        return marks.pop() if len(marks) == 1 else None

    def _data_rows(self, rows: Rows, max_rows: int) -> list[list[str]]:
        kept: list[list[str]] = []
        comments, width = [], len(self._header)
        most = min(max_rows, CELLS // max(width, 1))
        for line, cells in rows:
            first = cells[0].strip() if cells else ""
            if not first and not any(cell.strip() for cell in cells):
                continue
            if first[:1] == "#" and _is_comment(first):
                comments.append(line)
                continue
            if first == self._header[0] and [_clean(cell) for cell in cells[:width]] == self._header:
                continue  # joined files repeat the header
            if len(cells) != width:
                if any(cell.strip() for cell in cells[width:]):
                    raise InputError(
                        f"{self.where}, row {line}: there are more values than the {width} headers. Put "
                        "values that hold the separator, such as 12,5, in double quotes, or add a header."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            if len(kept) == most:
                raise InputError(f"{self.where} has more than the limit of {most:,} rows. Keep fewer.")
            kept.append(cells)
            self.lines.append(line)
        if comments:
            self.notes.append(f"{self.where}: skipped as comments, for their #: row {some(comments)}.")
        return kept

    def _lift_units(self, columns: Sequence[Column]) -> None:
        """Move a row of units, right below the header, into the header."""
        cells = [_clean(cell).strip("()[]") for cell in self._rows[0]] if self._rows else []
        units = {squash(unit) for column in columns for unit in column.units}
        others = [cell for cell in cells if squash(cell) not in units]
        only_dashes = bool(cells) and not "".join(cells).strip("-–—")  # which stand for "no unit"
        if (len(others) == len(cells) and not only_dashes) or any(map(str.isdigit, "".join(others))):
            return
        matches = match(self._header, columns)
        texts = [column.name for column in columns if not (column.number or column.units)]
        if any(squash(cells[matches[name][0].position]) for name in texts if name in matches):
            return  # a site named M is no unit
        for position, unit in enumerate(cells):
            if squash(unit) and not snake(self._header[position]).endswith(f"_{snake(unit)}"):
                self._header[position] += f" ({unit})"
        del self._rows[0], self.lines[0]

    def _preference(self, fit: Match) -> tuple[int, int]:
        """The earlier name wins. Of one name in two units, the column with fewer blanks does."""
        return fit.rank // 2, sum(not row[fit.position].strip() for row in self._rows)

    def _place(self, columns: Sequence[Column]) -> None:
        """Find each declared column, and name the rest."""
        for name, matches in match(self._header, columns).items():
            best, *others = sorted(matches, key=self._preference) if len(matches) > 1 else matches
            self._positions[name], self._units[name] = best.position, best.unit
            for other in others:
                chosen, rival = self._header[best.position], self._header[other.position]
                if all(row[best.position] == row[other.position] for row in self._rows):
                    continue
                if squash(chosen) == squash(rival):
                    raise InputError(f"{self.where}: two columns are headed {chosen!r}. Keep one.")
                self.notes.append(f"{self.where}: {name} is read from {chosen!r}, not from {rival!r}.")
        taken = set(self._positions.values())
        for position, cell in enumerate(self._header):
            if position in taken or not snake(cell):
                continue
            for column in columns:
                if column.name not in self:
                    column.refuse_unknown_unit(cell, self.where)
            if snake(cell) not in self._columns:
                first = self._positions.setdefault(snake(cell), position)
                if first != position and any(row[first] != row[position] for row in self._rows):
                    self._repeated.add(snake(cell))
        for column in columns:
            if column.required and column.name not in self:
                raise MissingColumns(f"{self.where} has no column {column.name}. Check the header's quotes.")


def _is_comment(first_cell: str) -> bool:
    """Whether a cell that begins with # is neither a name such as #1 nor an Excel error such as #REF!."""
    return not first_cell[1:2].isdigit() and first_cell[-1] not in "!?" and not workbook.is_error(first_cell)


def _clean(cell: str) -> str:
    """Trimmed, with one spelling for accents and spaces, so that equal names compare equal."""
    if type(cell) is not str:
        return cell
    if cell.isascii() and "\n" not in cell:
        return cell.strip()
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split())
