"""Read one date, with its time and zone, as people write it. `times` applies this to a log's columns.

An *order* is `dmy` or `mdy`. It says whether a date such as 02/03/2024 has the day or the month first.
"""

import contextlib
import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

# Hours east of UTC. Abbreviations with several meanings, such as CST, IST and BST, are left out.
ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9, "KST": 9}
_LONGEST = 100  # characters of a date
_MONTHS = "january february march april may june july august september october november december"

# Only text that starts like this goes to `fromisoformat`, which would also take 14.30 for 0.3 s past 14:00,
# and any character between date and time.
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d($|[T ]\d\d:?\d\d(?![.,]))")
_STAMP = re.compile(
    # A weekday, which is ignored.
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    # The three parts of the date, in any order. Either of the first two may be a month's name.
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<separator>[-/., ]+)"
    r"(?P<middle>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(?P<last>\d{1,4})\.?"
    # A time of day, perhaps with AM or PM, and a zone. Both may be absent.
    r"(?:(?:[T_]|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" *(?:(?P<half>[ap])\.?m\b\.?)?)? *(?P<zone>[a-z+-]\S*)?",
    re.IGNORECASE | re.ASCII,
)
_OFFSET = re.compile(r"(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?", re.IGNORECASE)
_UNREADABLE = "is not a date. Write it as 2024-01-31 14:30:00"


class _Date(NamedTuple):
    """A date as it was read, which need not exist."""

    year: int
    month: int
    day: int


def parse(text: str, order: str | None) -> datetime:
    """Return the moment in `text`. `order` serves dates that have neither the year first nor a month's name.

    Raises `ValueError` with the rest of a sentence that begins with the text.
    """
    if _ISO.match(text):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(text)
    if len(text) > _LONGEST:
        raise ValueError(_UNREADABLE)
    stamp = _STAMP.fullmatch(text)
    if stamp is None:
        raise ValueError(_UNREADABLE)
    year, month, day = _date(stamp, order)
    hour = _hour(stamp)
    minute = int(stamp["minute"] or 0)
    seconds = float((stamp["second"] or "0").replace(",", "."))
    stated_zone = zone(stamp["zone"]) if stamp["zone"] else None
    try:
        if (hour, minute, seconds) == (24, 0, 0):  # the midnight that ends the day
            return datetime(year, month, day, tzinfo=stated_zone) + timedelta(days=1)
        return datetime(year, month, day, hour, minute, tzinfo=stated_zone) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        read = f"year {year}, month {month}, day {day}, {hour}:{minute:02}"
        raise ValueError(f"does not exist ({read}). Correct it, or disturbances.date_order") from None


def order_shown(texts: Iterable[str]) -> str | None:
    """Return the order of the first date that fits only one order, or None if there is no such date."""
    for text in texts:
        starts_with_year = text[4:5] == "-" and text[:4].isdigit()
        if starts_with_year:  # the common case, which is spared the slow pattern
            continue
        stamp = _STAMP.fullmatch(text[:_LONGEST])
        if stamp is None:
            continue
        first = stamp["first"]
        middle = stamp["middle"]
        if first.isdigit() and middle.isdigit() and len(first) <= 2:
            if int(first) > 12:
                return "dmy"
            if int(middle) > 12:
                return "mdy"
    return None


def zone(name: str) -> tzinfo:
    """Return the zone for `UTC`, `+01:00`, `CET` or `Europe/Zurich`. Raises `ValueError` as `parse` does."""
    if name.upper() in ZONES:
        return timezone(timedelta(hours=ZONES[name.upper()]))
    with contextlib.suppress(ValueError, KeyError, OSError):  # the offset is too large, or the place unknown
        parts = _OFFSET.fullmatch(name)
        if parts:
            offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
            return timezone(-offset if parts["sign"] == "-" else offset)
        if "/" in name:
            return ZoneInfo(name)
    raise ValueError(f"has an unknown or ambiguous time zone, {name}. Write an offset such as +01:00")


def _date(stamp: re.Match[str], order: str | None) -> _Date:
    """Decide which of a date's three parts is the year, which the month and which the day."""
    first, middle, last = stamp.group("first", "middle", "last")
    if first.isdigit() and len(first) == 4:
        return _Date(int(first), _month(middle), int(last))
    if len(last) not in (2, 4) or (first.isalpha() and middle.isalpha()):
        raise ValueError(_UNREADABLE)
    year = int(last)
    if len(last) == 2:
        year += 2000
    if _is_month_first(stamp, order):
        return _Date(year, _month(first), int(middle))
    return _Date(year, _month(middle), int(first))


def _is_month_first(stamp: re.Match[str], order: str | None) -> bool:
    """Return whether a date that ends with its year begins with its month. Raises if that is ambiguous."""
    first, middle, last, separator = stamp.group("first", "middle", "last", "separator")
    if first.isalpha() or middle.isalpha():
        return first.isalpha()
    if order is not None:
        return order == "mdy"
    if len(last) == 2 and separator == "-":
        raise ValueError("may begin or end with its year. Write the year with four digits")
    # No country puts the month first in a date with dots.
    if separator.strip() == "." or int(first) == int(middle):
        return False
    raise ValueError("may have the day or the month first. Set disturbances.date_order=dmy or mdy")


def _month(word: str) -> int:
    """Return the number of a month that is given in digits, or by the start of its English name."""
    if word.isdigit():
        return int(word)
    for number, month in enumerate(_MONTHS.split(), 1):
        if month.startswith(word.lower()):
            return number
    raise ValueError(_UNREADABLE)


def _hour(stamp: re.Match[str]) -> int:
    """Return the hour on a 24-hour clock, or 0 for a date without a time."""
    hour = int(stamp["hour"] or 0)
    if not stamp["half"]:
        return hour
    if not 1 <= hour <= 12:
        raise ValueError(_UNREADABLE)
    if stamp["half"].lower() == "p":
        return hour % 12 + 12
    return hour % 12
