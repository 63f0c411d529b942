"""Dates and times as people write them."""

import contextlib
import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

# Hours east of UTC. Abbreviations with several meanings, such as CST, IST and BST, are left out.
ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9, "KST": 9}
_MONTHS = "january february march april may june july august september october november december"

# `fromisoformat` also takes 14.30 for 0.3 s past 14:00, and any character between date and time.
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d($|[T ]\d\d:?\d\d(?![.,]))")
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/., ]+)"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{1,4})\.?"
    r"(?:(?:[T_]|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" *(?:(?P<half>[ap])\.?m\b\.?)?)? *(?P<zone>[a-z+-]\S*)?",
    re.IGNORECASE | re.ASCII,
)
_OFFSET = re.compile(r"(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?", re.IGNORECASE)
_UNREADABLE = "is not a date. Write it as 2024-01-31 14:30:00"


def parse(text: str, order: str | None) -> datetime:
    """The moment in `text`, where `order` is `dmy` or `mdy` for dates that begin with neither year nor name.

    Raises `ValueError` with the rest of a sentence that begins with the text.
    """
    if _ISO.match(text):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(text)
    if len(text) > 100 or not (stamp := _STAMP.fullmatch(text)):
        raise ValueError(_UNREADABLE)
    year, month, day = _year_month_day(stamp, order)
    hour, minute = int(stamp["hour"] or 0), int(stamp["minute"] or 0)
    if stamp["half"] and 1 <= hour <= 12:
        hour = hour % 12 + 12 if stamp["half"].lower() == "p" else hour % 12
    elif stamp["half"]:
        raise ValueError(_UNREADABLE)
    place = zone(stamp["zone"]) if stamp["zone"] else None
    seconds = float((stamp["second"] or "0").replace(",", "."))
    try:
        if (hour, minute, seconds) == (24, 0, 0):
            return datetime(year, month, day, tzinfo=place) + timedelta(days=1)
        return datetime(year, month, day, hour, minute, tzinfo=place) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        read = f"year {year}, month {month}, day {day}, {hour}:{minute:02}"
        raise ValueError(f"does not exist ({read}). Correct it, or disturbances.date_order") from None


def order_shown(texts: Iterable[str]) -> str | None:
    """The order of day and month, from the first date that fits only one."""
    for text in texts:
        if text[4:5] == "-" and text[:4].isdigit():
            continue
        stamp = _STAMP.fullmatch(text[:100])
        if stamp and stamp["a"].isdigit() and stamp["b"].isdigit() and len(stamp["a"]) <= 2:
            if int(stamp["a"]) > 12:
                return "dmy"
            if int(stamp["b"]) > 12:
                return "mdy"
    return None


def zone(name: str) -> tzinfo:
    """`UTC`, `+01:00`, `CET` or `Europe/Zurich` as a time zone."""
    try:
        if name.upper() in ZONES:
            return timezone(timedelta(hours=ZONES[name.upper()]))
        if parts := _OFFSET.fullmatch(name):
            offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
            return timezone(-offset if parts["sign"] == "-" else offset)
        if "/" in name:
            return ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        pass
    raise ValueError(f"has an unknown or ambiguous time zone, {name}. Write an offset such as +01:00")


def _year_month_day(stamp: re.Match[str], order: str | None) -> tuple[int, int, int]:
    a, b, c = stamp["a"], stamp["b"], stamp["c"]
    if a.isdigit() and len(a) == 4:
        return int(a), _month(b), int(c)
    if len(c) not in (2, 4) or (a.isalpha() and b.isalpha()):
        raise ValueError(_UNREADABLE)
    year = int(c) if len(c) == 4 else 2000 + int(c)
    if a.isdigit() and b.isdigit():
        if len(c) == 2 and stamp["mark"] == "-" and order is None:
            raise ValueError("may begin or end with its year. Write the year with four digits")
        # No country puts the month first in a date with dots.
        if order is None and int(a) != int(b) and stamp["mark"].strip() != ".":
            raise ValueError("may have the day or the month first. Set disturbances.date_order=dmy or mdy")
        month_first = order == "mdy"
    else:
        month_first = a.isalpha()
    return (year, _month(a), int(b)) if month_first else (year, _month(b), int(a))


def _month(word: str) -> int:
    if word.isdigit():
        return int(word)
    for number, month in enumerate(_MONTHS.split(), 1):
        if month.startswith(word.lower()):
            return number
    raise ValueError(_UNREADABLE)
