"""Count a log's dates in seconds from the *origin*, the moment at which the warm-up starts.

The log's times and `disturbances.origin` may each state a zone or not. Where only one does, it lends its zone
to the other. Where neither does, both are on one clock with no daylight saving. A log that has times of
both kinds needs an origin with a zone.
"""

from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

from qkdjax.core.errors import InputError
from qkdjax.inputs import dates
from qkdjax.inputs.table import Table

# One column of a log, with None for a blank.
Seconds = list[float | None]
Moments = list[datetime | None]

UNIX_EPOCH = datetime(1970, 1, 1)


def parse_origin(origin: str, order: str | None) -> datetime:
    """Read the value of `disturbances.origin`. `order` is the log's order of day and month, if known."""
    text = str(origin).strip()
    try:
        return dates.parse(text, order or dates.order_shown([text]))
    except ValueError as cause:
        raise InputError(f"disturbances.origin: {text!r:.60} {cause}.") from None


def count_from(
    table: Table, columns: list[Moments], origin: datetime | None, from_midnight: bool, notes: list[str]
) -> list[Seconds]:
    """Return each column in seconds from `origin`, and add what was assumed to `notes`.

    The first column has no blank. Without an origin, its earliest moment serves as one, or with
    `from_midnight` the midnight before that.
    """
    origin_zone = origin.tzinfo if origin else None
    _check_zones(table, columns, origin_zone, notes)
    unix_times = [_unix_times(table, column, origin_zone) for column in columns]

    earliest = _earliest(columns[0], unix_times[0])
    if origin is None:
        origin = earliest
        if from_midnight:
            origin = earliest.replace(hour=0, minute=0, second=0, microsecond=0)
        notes.append(
            f"{table.where}: the warm-up starts at {origin}; set disturbances.origin to start it elsewhere."
        )
    elif not origin.tzinfo and earliest.tzinfo:
        origin = origin.replace(tzinfo=earliest.tzinfo)
        notes.append(f"{table.where}: disturbances.origin has no zone, and is read as {origin}.")
    if not origin.tzinfo:
        origin = origin.replace(tzinfo=UTC)  # as `_unix_time` reads the log's times then

    zero = origin.timestamp()
    return [_since(zero, column) for column in unix_times]


def _check_zones(table: Table, columns: list[Moments], origin_zone: tzinfo | None, notes: list[str]) -> None:
    """Note how times without a zone are read. Refuse them beside zoned ones, unless the origin has a zone."""
    unzoned_rows = []
    has_zoned = False
    for column in columns:
        for row, moment in enumerate(column):
            if moment is None:
                continue
            if moment.tzinfo:
                has_zoned = True
            else:
                unzoned_rows.append(row)
    if not unzoned_rows:
        return
    if origin_zone:
        notes.append(f"{table.where}: times without a zone are read in the origin's zone, {origin_zone}.")
    elif has_zoned:
        raise table.error(
            unzoned_rows[0],
            "this time has no zone, but others have. Add it, or give disturbances.origin with the zone.",
        )
    else:
        notes.append(f"{table.where}: times without a zone are read with no daylight saving.")


def _unix_times(table: Table, column: Moments, origin_zone: tzinfo | None) -> Seconds:
    return [
        _unix_time(table, row, moment, origin_zone) if moment else None for row, moment in enumerate(column)
    ]


def _unix_time(table: Table, row: int, moment: datetime, origin_zone: tzinfo | None) -> float:
    """Return a moment in seconds since 1970. Without a zone it is in the origin's zone, or else in UTC."""
    if not moment.tzinfo:
        if not origin_zone:
            return (moment - UNIX_EPOCH).total_seconds()
        moment = moment.replace(tzinfo=origin_zone)
    # `fold` picks the offset before or after a change of the clocks, so it matters only during one.
    if isinstance(moment.tzinfo, ZoneInfo) and moment.utcoffset() != moment.replace(fold=1).utcoffset():
        cause = "is skipped or repeated when the clocks change"
        raise table.error(row, f"{moment:%Y-%m-%d %H:%M} {cause}. Add its offset, such as +01:00.")
    return moment.timestamp()


def _earliest(moments: Moments, unix_times: Seconds) -> datetime:
    """Return the earliest moment of a column without blanks. Only as Unix times do all of them compare."""
    row = min(range(len(moments)), key=lambda row: unix_times[row] or 0.0)
    earliest = moments[row]
    assert earliest is not None
    return earliest


def _since(zero: float, unix_times: Seconds) -> Seconds:
    """Subtract `zero` from each time, and round to microseconds, below which floats only add noise."""
    return [None if time is None else round(time - zero, 6) for time in unix_times]
