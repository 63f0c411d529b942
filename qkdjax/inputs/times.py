"""Turn a log's columns of times and durations into seconds from the start of the warm-up."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs import dates
from qkdjax.inputs.columns import SECONDS, Column
from qkdjax.inputs.numerals import BLANKS
from qkdjax.inputs.table import Table

Seconds = list[float | None]
Moments = list[datetime | None]

FARTHEST_S = 10 * limits.DAYS * 86400.0
UNIX_FROM_S = 6e8  # 1989 as Unix time, and longer than any run
EXCEL_DAYS = (36_526, 55_153)  # 2000 to 2050 as Excel counts them

_EPOCH = datetime(1970, 1, 1)
_NUMBER = re.compile(r"[-+−]?(?!\d+\.\d+\.)[\d.,'’ ]+([eE][-+]?\d+)? ?[^\W\d]*")
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(\d{6})?")  # 20240131 and 20240131143000
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_CLOCK = re.compile(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?")
_AMOUNT = r"(\d{1,9}(?:\.\d{1,9})?) ?"
_PARTS = re.compile(
    rf"p?(?:{_AMOUNT}d(?:ays?)?)? ?t?(?:{_AMOUNT}h(?:rs?|ours?)?)? ?"
    rf"(?:{_AMOUNT}m(?:ins?|inutes?)?)? ?(?:{_AMOUNT}s(?:ecs?|econds?)?)?"
)


def time_columns(name: str, synonyms: tuple[str, ...], day_names: tuple[str, ...]) -> tuple[Column, Column]:
    """A column of times, whose header may end with a unit or a zone, and one for dates kept apart."""
    units = SECONDS | dict.fromkeys([*dates.ZONES, "local", "local time"], 1.0)
    return (
        Column(name, synonyms, required=False, units=units),
        Column(_day(name), day_names, required=False, units=units),
    )


def has_times(table: Table, name: str) -> bool:
    return name in table or _day(name) in table


def read_times(
    table: Table, names: Sequence[str], *, origin: str | None, date_order: str | None, from_midnight: bool
) -> tuple[list[Seconds], list[str]]:
    """The named `time_columns` in seconds, and notes. The first may have no blank.

    Dates count from `origin`; without one, from the earliest of them or the midnight before it.
    """
    sources = [name if name in table else _day(name) for name in names]
    texts = [_texts(table, name, names[0]) for name in names]
    if "" in texts[0]:
        raise table.error(texts[0].index(""), f"{table.header(sources[0])} has no value. Fill it in.")
    notes: list[str] = []
    order = date_order or dates.order_shown(text for column in texts for text in column)
    first = texts[0][0]
    if _NUMBER.fullmatch(first) and (table.unit(sources[0]) in SECONDS or not _COMPACT.fullmatch(first)):
        numbers = [table.optional_numbers(source) for source in sources]
        moments = _counted_dates(table, sources, numbers, origin, notes)
        if moments is None:
            return _within_reach(table, numbers), notes
    else:
        moments = [_parse(table, source, cells, order) for source, cells in zip(sources, texts, strict=True)]
    start = None if origin is None else _origin(origin, order)
    seconds = _count_from(table, moments, start, from_midnight, notes)
    return _within_reach(table, seconds), notes


def read_durations(table: Table, name: str) -> Seconds:
    """Durations as a number with a unit in the header or the cell, as 1:30:00, or as 1h 30min."""
    cells, unit = table.optional_texts(name), SECONDS.get(table.unit(name) or "")
    spelled = {}
    for row, cell in enumerate(cells):
        if clock := _CLOCK.fullmatch(cell):
            if clock["s"] is None and unit not in (60, 3600):
                raise table.error(row, f"the duration {cell} may be h:mm or m:ss. Write it as h:mm:ss.")
            spelled[row] = _total(clock.groups()) / (60 if clock["s"] is None and unit == 60 else 1)
        elif cell[-1:].isalpha() and (parts := _PARTS.fullmatch(cell.lower())) and any(parts.groups()):
            spelled[row] = _total(parts.groups())
        elif unit is None and cell[-1:].isdigit():
            raise table.error(
                row, f"the duration {cell!r:.40} has no unit. Head it duration_s, duration_min or duration_h."
            )
    return [spelled.get(row, value) for row, value in enumerate(table.optional_numbers(name, spelled))]


def _day(name: str) -> str:
    return f"{name} day"


def _total(days_hours_minutes_seconds: Sequence[str | None]) -> float:
    parts = zip(days_hours_minutes_seconds, (86400, 3600, 60, 1), strict=True)
    return sum(float(amount or 0) * seconds for amount, seconds in parts)


def _texts(table: Table, name: str, first: str) -> list[str]:
    """The column's cells, where a time of day is joined to its date, else to that of `first`."""
    dated = _day(name) if _day(name) in table else _day(first)
    if name not in table and _day(name) not in table:
        return [""] * len(table)
    days = [day.removesuffix(" 00:00:00") for day in table.optional_texts(dated)]
    cells = table.optional_texts(name if name in table else _day(name))
    return [
        "" if cell.lower() in BLANKS else f"{day} {cell}" if day and _TIME_OF_DAY.match(cell) else cell
        for day, cell in zip(days, cells, strict=True)
    ]


def _counted_dates(
    table: Table, names: Sequence[str], numbers: list[Seconds], origin: str | None, notes: list[str]
) -> list[Moments] | None:
    """The dates that the numbers stand for, if they are Unix times or Excel's day numbers."""
    values = [value for column in numbers for value in column if value is not None]
    low, high, header = min(values), max(values), table.header(names[0])
    bare = table.unit(names[0]) not in SECONDS and table.optional_texts(names[0])[0][-1].isdigit()
    for other in names[1:]:
        if other in table and SECONDS.get(table.unit(names[0]) or "", 1) != 1 and not table.unit(other):
            raise InputError(
                f"{table.where}: {table.header(other)!r} has no unit. Add one, as in {header!r}."
            )
    step_s = 1e-3 if bare and low > 1e3 * UNIX_FROM_S else 1.0
    if low * step_s >= UNIX_FROM_S and high * step_s <= 10 * UNIX_FROM_S:
        epoch, meaning = _EPOCH.replace(tzinfo=UTC), "Unix time"
    elif bare and EXCEL_DAYS[0] <= low and high <= EXCEL_DAYS[1]:
        if origin is None and "date" not in header.lower():
            raise table.error(
                0,
                f"{header} {numbers[0][0]:g} may be seconds or an Excel date. For seconds end the header "
                "with _s; for dates set disturbances.origin.",
            )
        epoch, step_s, meaning = datetime(1899, 12, 30), 86400.0, "Excel's day numbers"
    else:
        if bare:
            notes.append(f"{table.where}: {header!r} states no unit, and is read as seconds.")
        return None
    notes.append(f"{table.where}: {header!r} is read as {meaning}.")
    return [
        [None if value is None else epoch + timedelta(seconds=round(value * step_s, 3)) for value in column]
        for column in numbers
    ]


def _parse(table: Table, name: str, cells: list[str], order: str | None) -> Moments:
    unit = table.unit(name) or ""
    stated = dates.zone(unit) if unit in dates.ZONES else None
    moments: Moments = []
    for row, cell in enumerate(cells):
        compact = len(cell) == 14 and _COMPACT.fullmatch(cell)
        try:
            moment = dates.parse(f"{cell[:8]}T{cell[8:]}" if compact else cell, order) if cell else None
        except ValueError as cause:
            raise table.error(row, f"{table.header(name)} {cell!r:.60} {cause}.") from None
        moments.append(moment.replace(tzinfo=stated) if moment and stated and not moment.tzinfo else moment)
    return moments


def _origin(origin: str, order: str | None) -> datetime:
    text = str(origin).strip()
    try:
        return dates.parse(text, order or dates.order_shown([text]))
    except ValueError as cause:
        raise InputError(f"disturbances.origin: {text!r:.60} {cause}.") from None


def _count_from(
    table: Table, columns: list[Moments], origin: datetime | None, from_midnight: bool, notes: list[str]
) -> list[Seconds]:
    """Seconds from the origin. The log and the origin lend each other a zone that only one states."""
    given = [(row, moment) for column in columns for row, moment in enumerate(column) if moment]
    local: tzinfo | None = origin.tzinfo if origin else None
    unzoned = [row for row, moment in given if not moment.tzinfo]
    if unzoned and not local and len(unzoned) < len(given):
        raise table.error(
            unzoned[0],
            "this time has no zone, but others have. Add it, or give disturbances.origin with the zone.",
        )
    if unzoned:
        clock = f"are read in the origin's zone, {local}" if local else "are read with no daylight saving"
        notes.append(f"{table.where}: times without a zone {clock}.")

    def instant(row: int, moment: datetime) -> float:
        if not moment.tzinfo and not local:
            return (moment - _EPOCH).total_seconds()
        moment = moment if moment.tzinfo else moment.replace(tzinfo=local)
        if isinstance(moment.tzinfo, ZoneInfo) and moment.utcoffset() != moment.replace(fold=1).utcoffset():
            cause = "is skipped or repeated when the clocks change"
            raise table.error(row, f"{moment:%Y-%m-%d %H:%M} {cause}. Add its offset, such as +01:00.")
        return moment.timestamp()

    instants = [
        [instant(row, moment) if moment else None for row, moment in enumerate(column)] for column in columns
    ]
    _, earliest = given[min(range(len(table)), key=lambda row: instants[0][row] or 0.0)]
    if origin is None:
        origin = earliest.replace(hour=0, minute=0, second=0, microsecond=0) if from_midnight else earliest
        notes.append(
            f"{table.where}: the warm-up starts at {origin}; set disturbances.origin to start it elsewhere."
        )
    elif not origin.tzinfo and earliest.tzinfo:
        origin = origin.replace(tzinfo=earliest.tzinfo)
        notes.append(f"{table.where}: disturbances.origin has no zone, and is read as {origin}.")
    zero = (origin if origin.tzinfo else origin.replace(tzinfo=UTC)).timestamp()
    return [[None if time is None else round(time - zero, 6) for time in column] for column in instants]


def _within_reach(table: Table, columns: list[Seconds]) -> list[Seconds]:
    for column in columns:
        for row, value in enumerate(column):
            if value is not None and abs(value) > FARTHEST_S:
                raise table.error(row, "the time is over a century from time 0. Check it and its unit.")
    return columns
