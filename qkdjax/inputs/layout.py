"""Work out which rows of a table are data, and where each column and its unit are.

This is the first half of making a `table.Table`, which then reads the values.
"""

import unicodedata
from collections.abc import Iterator, Sequence

from qkdjax.core.errors import InputError, some
from qkdjax.inputs import numerals, workbook
from qkdjax.inputs.columns import Column, Match, match, snake, squash

CELLS = 20_000_000  # the most that a table may have
UNIT_HEADERS = ("unit", "units", "uom")  # alone, or after the name of the column that they serve
Rows = Iterator[tuple[int, list[str]]]  # each row's line in the file, and its cells


class TableLayout:
    """The header and the data rows of a table, and the position of each column in them.

    A declared column goes by its declared name, and any other by its header in snake case.
    """

    def __init__(self, rows: Rows, columns: Sequence[Column], where: str, max_rows: int) -> None:
        """Read all of `rows`, which begins with the header. Messages begin with `where`."""
        self._columns = columns
        self._where = where
        self.header = _read_header(rows)
        self.rows: list[list[str]] = []  # each as wide as the header
        self.lines: list[int] = []  # of each row in the file
        self.positions: dict[str, int] = {}
        self.units: dict[str, str | None] = {}  # that the headers of the declared columns state
        self.repeated: set[str] = set()  # undeclared names that head several columns which differ
        self.notes: list[str] = []

        self._keep_data_rows(rows, max_rows)
        if self._starts_with_units():
            self._lift_units()
        self._place_declared()
        self._place_undeclared()
        for column in columns:
            if column.units and column.name in self.positions:
                self._join_units(column)

    def _keep_data_rows(self, rows: Rows, max_rows: int) -> None:
        """Keep all rows but empty ones, comments and repeats of the header."""
        width = len(self.header)
        most_rows = min(max_rows, CELLS // max(width, 1))
        comment_lines = []
        for line, cells in rows:
            # Each test looks at the first cell before the others, which keeps long tables fast.
            first = cells[0].strip() if cells else ""
            if not first and _are_blank(cells):
                continue
            if first.startswith("#") and _is_comment(first):
                comment_lines.append(line)
                continue
            if first == self.header[0] and [clean(cell) for cell in cells[:width]] == self.header:
                continue  # joined files repeat the header
            if len(cells) != width:
                cells = self._fit_to_header(line, cells)
            if len(self.rows) == most_rows:
                raise InputError(f"{self._where} has more than the limit of {most_rows:,} rows. Keep fewer.")
            self.rows.append(cells)
            self.lines.append(line)
        if comment_lines:
            self.notes.append(f"{self._where}: skipped as comments, for their #: row {some(comment_lines)}.")

    def _fit_to_header(self, line: int, cells: list[str]) -> list[str]:
        """Pad a short row with blanks, or cut the blanks off a long one."""
        width = len(self.header)
        if not _are_blank(cells[width:]):
            raise InputError(
                f"{self._where}, row {line}: there are more values than the {width} headers. Put "
                "values that hold the separator, such as 12,5, in double quotes, or add a header."
            )
        return cells[:width] + [""] * (width - len(cells))

    def _first_row_as_units(self) -> list[str]:
        return [clean(cell).strip("()[]") for cell in self.rows[0]]

    def _starts_with_units(self) -> bool:
        """Return whether the row right below the header holds units and not data."""
        if not self.rows:
            return False
        cells = self._first_row_as_units()
        known_units: set[str] = set()
        for column in self._columns:
            known_units.update(squash(unit) for unit in column.units)
        others = [cell for cell in cells if squash(cell) not in known_units]
        has_known_unit = len(others) < len(cells)
        has_only_dashes = not "".join(cells).strip("-–—")  # which stand for "no unit"
        has_number = any(character.isdigit() for character in "".join(others))
        if has_number or not (has_known_unit or has_only_dashes):
            return False
        # A site named M is no unit, so a row with anything under a text column is data.
        matches = match(self.header, self._columns)
        for column in self._columns:
            if column.is_text and column.name in matches:
                best = matches[column.name][0]
                if squash(cells[best.position]):
                    return False
        return True

    def _lift_units(self) -> None:
        """Move the row of units into the header, as in `length (km)`."""
        for position, unit in enumerate(self._first_row_as_units()):
            is_stated_already = snake(self.header[position]).endswith(f"_{snake(unit)}")
            if squash(unit) and not is_stated_already:
                self.header[position] += f" ({unit})"
        del self.rows[0]
        del self.lines[0]

    def _place_declared(self) -> None:
        """Find each declared column. Where several headers fit it, say which one is read."""
        for name, matches in match(self.header, self._columns).items():
            if len(matches) > 1:
                matches = sorted(matches, key=self._preference)
            best, *rivals = matches
            self.positions[name] = best.position
            self.units[name] = best.unit
            best_header = self.header[best.position]
            for rival in rivals:
                if self._are_equal(best.position, rival.position):
                    continue
                rival_header = self.header[rival.position]
                if squash(best_header) == squash(rival_header):
                    raise InputError(f"{self._where}: two columns are headed {best_header!r}. Keep one.")
                self.notes.append(
                    f"{self._where}: {name} is read from {best_header!r}, not from {rival_header!r}."
                )

    def _preference(self, candidate: Match) -> tuple[int, int]:
        """Return a sort key by which the earlier name wins, and then the column with fewer blanks."""
        blanks = sum(not row[candidate.position].strip() for row in self.rows)
        return candidate.name_place, blanks

    def _place_undeclared(self) -> None:
        """Name the other columns by their headers. Refuse one that is a declared column in a wrong unit."""
        taken = set(self.positions.values())
        declared_names = {column.name for column in self._columns}
        for position, cell in enumerate(self.header):
            name = snake(cell)
            if position in taken or not name:
                continue
            for column in self._columns:
                if column.name not in self.positions:
                    column.refuse_unknown_unit(cell, self._where)
            if name in declared_names:
                continue
            if name not in self.positions:
                self.positions[name] = position
            elif not self._are_equal(self.positions[name], position):
                self.repeated.add(name)

    def _are_equal(self, position: int, other_position: int) -> bool:
        """Return whether two columns have the same cell in every row."""
        return all(row[position] == row[other_position] for row in self.rows)

    def _join_units(self, column: Column) -> None:
        """Move the units in a column such as `unit` or `length_unit` behind the numbers of `column`."""
        unit_position = self._find_unit_column(column)
        if unit_position is None:
            return
        position = self.positions[column.name]
        for row in self.rows:
            unit = clean(row[unit_position])
            cell = row[position]
            if squash(unit) and numerals.any_bare([cell.strip()]):
                row[position] = type(cell)(f"{cell.strip()} {unit}")  # an `Exact` stays one
        self.positions.pop(snake(self.header[unit_position]), None)  # so it is not reported as unused

    def _find_unit_column(self, column: Column) -> int | None:
        """Return the position of the column that holds the units of `column`, if there is one.

        A column that is headed only `unit` may serve another. It counts if the header of `column` states
        no unit, and some cell of it is one of that column's units.
        """
        headers = [snake(cell) for cell in self.header]
        position = self.positions[column.name]
        own_headers = set()
        for word in UNIT_HEADERS:
            own_headers.add(f"{column.name}_{word}")
            own_headers.add(f"{headers[position]}_{word}")
        known_units = {squash(unit) for unit in column.units}
        # Several columns may be headed `unit`, each behind its numbers, so look to the right first.
        for candidate in (*range(position + 1, len(headers)), *range(position)):
            if headers[candidate] in own_headers:
                return candidate
            if headers[candidate] in UNIT_HEADERS and not self.units.get(column.name):
                stated_units = {clean(row[candidate]) for row in self.rows}
                if any(squash(unit) in known_units for unit in stated_units):
                    return candidate
        return None


def clean(cell: str) -> str:
    """Trim a cell and give it one spelling for accents and spaces, so that equal names compare equal."""
    if type(cell) is not str:  # a workbook's `Exact` or `Uncalculated` has to keep its type
        return cell
    if cell.isascii() and "\n" not in cell:
        return cell.strip()
    composed = unicodedata.normalize("NFC", cell).replace("\N{ZERO WIDTH SPACE}", "")
    return " ".join(composed.split())


def _read_header(rows: Rows) -> list[str]:
    """Take the first of `rows`, and return its cells without the blank ones at its end."""
    _, cells = next(rows)
    header = [clean(cell) for cell in cells]
    while header and not header[-1]:
        header.pop()
    return header


def _are_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def _is_comment(first_cell: str) -> bool:
    """Return whether a cell that begins with # is neither a name such as #1 nor an error such as #REF!."""
    is_name = first_cell[1:2].isdigit()
    is_error = first_cell.endswith(("!", "?")) or workbook.is_error(first_cell)
    return not (is_name or is_error)
