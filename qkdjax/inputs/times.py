"""Turn a log's columns of times and durations into seconds from the start of the warm-up.

A column of times holds one of three things:

- plain times such as 90000 or 25 h, which count from the start already;
- dates as text, which `dates` reads. The day may stand in a column of its own;
- dates as numbers: Unix times, or Excel's day numbers.

`origin` then counts both kinds of dates from the start.
"""

import itertools
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs import dates
from qkdjax.inputs.columns import SECONDS, Column
from qkdjax.inputs.numerals import BLANKS
from qkdjax.inputs.origin import UNIX_EPOCH, Moments, Seconds, count_from, parse_origin
from qkdjax.inputs.table import Table

_MINUTE_S = 60
_HOUR_S = 3600
_DAY_S = 86400.0

FARTHEST_S = 10 * limits.DAYS * _DAY_S  # a century
_UNIX_FROM_S = 6e8  # 1989 as Unix time, and longer than any run
_UNIX_UNTIL_S = 6e9  # 2160
# 2000 and the end of 2050, as Excel counts days.
_EXCEL_FROM_DAY = 36_526
_EXCEL_UNTIL_DAY = 55_153

# A number, perhaps with a unit, but not a date such as 31.1.2024.
_NUMBER = re.compile(r"[-+−]?(?!\d+\.\d+\.)[\d.,'’ ]+([eE][-+]?\d+)? ?[^\W\d]*")
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(\d{6})?")  # 20240131 and 20240131143000
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")

# Two forms of a duration. The four groups of each are its days, hours, minutes and seconds.
# The first is that of a clock: 1:30, 1:30:00 or "2 days, 1:30:00".
_CLOCK = re.compile(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?")
# The second names its parts, in lower case: "1h 30min", or ISO 8601's pt1h30m.
_AMOUNT = r"(\d{1,9}(?:\.\d{1,9})?) ?"
_NAMED_PARTS = re.compile(
    rf"p?(?:{_AMOUNT}d(?:ays?)?)? ?t?(?:{_AMOUNT}h(?:rs?|ours?)?)? ?"
    rf"(?:{_AMOUNT}m(?:ins?|inutes?)?)? ?(?:{_AMOUNT}s(?:ecs?|econds?)?)?"
)


class _DateCount(NamedTuple):
    """A way to write a date as a number: in steps of `step_s` seconds since `epoch`."""

    name: str
    epoch: datetime
    step_s: float

    def moments(self, numbers: Seconds) -> Moments:
        """Return the dates that a column's numbers stand for, to the millisecond."""
        return [
            None if number is None else self.epoch + timedelta(seconds=round(number * self.step_s, 3))
            for number in numbers
        ]


_UNIX_SECONDS = _DateCount("Unix time", UNIX_EPOCH.replace(tzinfo=UTC), 1.0)
_UNIX_MILLISECONDS = _UNIX_SECONDS._replace(step_s=1e-3)
_EXCEL_DAYS = _DateCount("Excel's day numbers", datetime(1899, 12, 30), _DAY_S)


def time_columns(name: str, synonyms: tuple[str, ...], day_names: tuple[str, ...]) -> tuple[Column, Column]:
    """Declare a column of times, and a column headed by one of `day_names` for days that are kept apart.

    Their headers may end with a unit or a zone, as in `start_h` or `Start (UTC)`.
    """
    # A zone stands where a unit would, so it is declared as a unit that converts nothing.
    units = SECONDS | dict.fromkeys([*dates.ZONES, "local", "local time"], 1.0)
    return (
        Column(name, synonyms, required=False, units=units),
        Column(_day_column(name), day_names, required=False, units=units),
    )


def has_times(table: Table, name: str) -> bool:
    """Return whether the table has either of the two `time_columns` of `name`."""
    return name in table or _day_column(name) in table


def read_times(
    table: Table, names: Sequence[str], *, origin: str | None, date_order: str | None, from_midnight: bool
) -> tuple[list[Seconds], list[str]]:
    """Return the named `time_columns` in seconds, and notes on what was assumed.

    The first column must have no blank, and its first cell decides whether all hold numbers or text. Dates
    count from `origin`; without one, from the earliest of them, or with `from_midnight` from its midnight.
    """
    sources = [_source_column(table, name) for name in names]
    texts = [_joined_texts(table, name, first_name=names[0]) for name in names]
    first_texts = texts[0]
    if "" in first_texts:
        raise table.error(first_texts.index(""), f"{table.header(sources[0])} has no value. Fill it in.")
    notes: list[str] = []
    order = date_order or dates.order_shown(itertools.chain.from_iterable(texts))

    if _is_number(first_texts[0], table.unit(sources[0])):
        numbers = [table.optional_numbers(source) for source in sources]
        _refuse_missing_unit(table, sources)
        count = _find_date_count(table, sources[0], numbers, has_origin=origin is not None)
        first_header = table.header(sources[0])
        if count is None:
            if _lacks_unit(table, sources[0]):
                notes.append(f"{table.where}: {first_header!r} states no unit, and is read as seconds.")
            _refuse_distant(table, numbers)
            return numbers, notes
        notes.append(f"{table.where}: {first_header!r} is read as {count.name}.")
        moments = [count.moments(column) for column in numbers]
    else:
        moments = [
            _parse_dates(table, source, cells, order) for source, cells in zip(sources, texts, strict=True)
        ]

    start = None if origin is None else parse_origin(origin, order)
    seconds = count_from(table, moments, start, from_midnight, notes)
    _refuse_distant(table, seconds)
    return seconds, notes


def read_durations(table: Table, name: str) -> Seconds:
    """Return a column of durations in seconds.

    Each is a number with a unit in the header or the cell, or is spelled out as 1:30:00 or 1h 30min.
    """
    unit_s = _header_unit_s(table, name)
    spelled_by_row = {}
    for row, cell in enumerate(table.optional_texts(name)):
        spelled = _spelled_duration(table, row, cell, unit_s)
        if spelled is not None:
            spelled_by_row[row] = spelled
        elif unit_s is None and cell[-1:].isdigit():
            raise table.error(
                row, f"the duration {cell!r:.40} has no unit. Head it duration_s, duration_min or duration_h."
            )
    numbers = table.optional_numbers(name, skip=spelled_by_row)
    return [spelled_by_row.get(row, number) for row, number in enumerate(numbers)]


def _spelled_duration(table: Table, row: int, cell: str, unit_s: float | None) -> float | None:
    """Return the seconds in a cell such as 1:30:00 or 1h 30min, or None for any other cell.

    `unit_s` is the header's unit, which tells whether 1:30 is in hours or in minutes.
    """
    clock = _CLOCK.fullmatch(cell)
    if clock:
        if clock["seconds"] is not None or unit_s == _HOUR_S:
            return _total_seconds(clock)
        if unit_s == _MINUTE_S:
            return _total_seconds(clock) / 60  # the pattern took m:ss for h:mm
        raise table.error(row, f"the duration {cell} may be h:mm or m:ss. Write it as h:mm:ss.")
    if cell[-1:].isalpha():
        parts = _NAMED_PARTS.fullmatch(cell.lower())
        if parts and any(parts.groups()):
            return _total_seconds(parts)
    return None


def _total_seconds(duration: re.Match[str]) -> float:
    """Add up the days, hours, minutes and seconds that a duration's pattern has matched."""
    parts = zip(duration.groups("0"), (_DAY_S, _HOUR_S, _MINUTE_S, 1), strict=True)
    return sum(float(amount) * seconds for amount, seconds in parts)


def _day_column(name: str) -> str:
    """Return the name of the column that may hold the days of the times in `name`."""
    return f"{name} day"


def _source_column(table: Table, name: str) -> str:
    """Return the column from which the times `name` are read: their own, or else that of their days."""
    return name if name in table else _day_column(name)


def _header_unit_s(table: Table, name: str) -> float | None:
    """Return the seconds in the unit of time that a column's header states, if it states one."""
    return SECONDS.get(table.unit(name) or "")


def _joined_texts(table: Table, name: str, first_name: str) -> list[str]:
    """Return a column's cells, with "" for blanks, and with its day put before each bare time of day.

    A column that has no days of its own takes those of `first_name`, as an end takes the day of its start.
    """
    if not has_times(table, name):
        return [""] * len(table)
    day_column = _day_column(name)
    if day_column not in table:
        day_column = _day_column(first_name)
    days = table.optional_texts(day_column)
    cells = table.optional_texts(_source_column(table, name))
    texts = []
    for day, cell in zip(days, cells, strict=True):
        day = day.removesuffix(" 00:00:00")  # which a workbook's date cell has
        if cell.lower() in BLANKS:
            texts.append("")
        elif day and _TIME_OF_DAY.match(cell):
            texts.append(f"{day} {cell}")
        else:
            texts.append(cell)
    return texts


def _is_number(cell: str, header_unit: str | None) -> bool:
    """Return whether a time is a number. 20240131 is a date, unless the header states a unit of time."""
    if not _NUMBER.fullmatch(cell):
        return False
    return header_unit in SECONDS or not _COMPACT_DATE.fullmatch(cell)


def _lacks_unit(table: Table, name: str) -> bool:
    """Return whether neither the header nor the first cell of a column of numbers states a unit of time."""
    if table.unit(name) in SECONDS:
        return False
    first_cell = table.optional_texts(name)[0]
    return first_cell[-1].isdigit()


def _refuse_missing_unit(table: Table, names: Sequence[str]) -> None:
    """Refuse headers such as `start_h` and `end`, where the end may be in hours or in seconds."""
    first, *others = names
    if _header_unit_s(table, first) in (None, 1):
        return
    for other in others:
        if other in table and not table.unit(other):
            raise InputError(
                f"{table.where}: {table.header(other)!r} has no unit. Add one, as in {table.header(first)!r}."
            )


def _find_date_count(
    table: Table, first_name: str, numbers: list[Seconds], *, has_origin: bool
) -> _DateCount | None:
    """Judge by their size whether the numbers in the columns are dates. Return None for plain times."""
    values = [value for value in itertools.chain.from_iterable(numbers) if value is not None]
    low = min(values)
    high = max(values)
    lacks_unit = _lacks_unit(table, first_name)

    unix = _UNIX_SECONDS
    if lacks_unit and low > 1e3 * _UNIX_FROM_S:
        unix = _UNIX_MILLISECONDS
    if low * unix.step_s >= _UNIX_FROM_S and high * unix.step_s <= _UNIX_UNTIL_S:
        return unix

    if lacks_unit and low >= _EXCEL_FROM_DAY and high <= _EXCEL_UNTIL_DAY:
        header = table.header(first_name)
        if has_origin or "date" in header.lower():
            return _EXCEL_DAYS
        first_number = numbers[0][0]
        raise table.error(
            0,
            f"{header} {first_number:g} may be seconds or an Excel date. For seconds end the header "
            "with _s; for dates set disturbances.origin.",
        )
    return None


def _parse_dates(table: Table, name: str, cells: list[str], order: str | None) -> Moments:
    """Read a column of dates as text. A zone in its header serves the cells that state none."""
    unit = table.unit(name) or ""
    header_zone = dates.zone(unit) if unit in dates.ZONES else None
    moments: Moments = []
    for row, cell in enumerate(cells):
        if not cell:
            moments.append(None)
            continue
        try:
            moment = dates.parse(_with_time_apart(cell), order)
        except ValueError as cause:
            raise table.error(row, f"{table.header(name)} {cell!r:.60} {cause}.") from None
        if header_zone and not moment.tzinfo:
            moment = moment.replace(tzinfo=header_zone)
        moments.append(moment)
    return moments


def _with_time_apart(cell: str) -> str:
    """Turn 20240131143000 into ISO 8601's 20240131T143000, and leave any other cell as it is."""
    if len(cell) == 14 and _COMPACT_DATE.fullmatch(cell):
        return f"{cell[:8]}T{cell[8:]}"
    return cell


def _refuse_distant(table: Table, columns: list[Seconds]) -> None:
    """Refuse a time so far from the run that it, or its unit, has to be a mistake."""
    for column in columns:
        for row, value in enumerate(column):
            if value is not None and abs(value) > FARTHEST_S:
                raise table.error(row, "the time is over a century from time 0. Check it and its unit.")
