"""Numbers and names written for reading, in findings and reports. The CSV files keep full precision."""

import math
from collections.abc import Callable

NAMES = {"pqc": "PQC-only", "qkd": "QKD-only", "hybrid": "Hybrid"}
MISSING = "–"
MULTIPLES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def availability(value: float) -> str:
    """With three digits of 1 − A, rounded down so that it never seems to meet a target it misses."""
    if value >= 1:
        return "1"
    places = min(max(2 - math.floor(math.log10(1 - value)), 3), 12)
    return f"{math.floor(value * 10**places + 1e-3) / 10**places:.{places}f}".rstrip("0").rstrip(".")


def quantity(value: float, unit: str) -> str:
    """$150,000, 15 Mbit, 0.22 dB/km."""
    if unit == "bit" and abs(value) >= 1e6:
        value, unit = value / 1e6, "Mbit"
    digits = f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return f"${digits}{unit[1:]}" if unit.startswith("$") else f"{digits} {unit}".strip()


def flip_values(now: float, then: float, unit: str) -> tuple[str, str]:
    """A value and the one it moves to, with enough digits to tell them apart. The second has the unit."""
    if unit == "bit" and max(now, then) >= 1e6:
        now, then, unit = now / 1e6, then / 1e6, "Mbit"
    for digits in range(3, 16):
        ends = number(now, digits, keep_nines=False), number(then, digits, keep_nines=False)
        if ends[0] != ends[1]:
            break
    if unit.startswith("$"):
        return f"${ends[0]}", f"${ends[1]}{unit[1:]}"
    return ends[0], f"{ends[1]} {unit.removeprefix('1')}".strip()


def minus(value: float) -> str:
    """The sign to write before the size of `value`."""
    return "−" if value < 0 else ""


def money(value: float) -> str:
    for size, word in ((1e9, " billion"), (1e6, " million")):
        if abs(value) >= size:
            return f"{minus(value)}${abs(value) / size:,.1f}{word}"
    return f"{minus(value)}${abs(value):,.0f}"


def rough_money(value: float) -> str:
    """For an estimate that has no interval."""
    return money(float(f"{value:.3g}") if abs(value) < 1e6 else value)


def listing(words: list[str], conjunction: str = "and") -> str:
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


def counted(number: int, noun: str) -> str:
    """1 site, 1,024 sites."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def number(value: float, digits: int = 3, *, keep_nines: bool = True) -> str:
    """`digits` significant digits, or all whole ones below a million; just below 1, as an availability."""
    if math.isnan(value):
        return MISSING
    if value < 0:
        return "−" + number(-value, digits, keep_nines=False)
    if math.isinf(value):
        return "∞"
    if keep_nines and 0.99 < value < 1 - 1e-12:
        return availability(value)
    rounded = float(f"{value:.{digits}g}")
    if rounded >= 1e15 or 0 < rounded < 1e-4:
        return scientific(value, digits)
    for size, word in MULTIPLES:
        if rounded >= size:
            return f"{rounded / size:.{digits}g} {word}"
    if digits < 5 and rounded >= 10 ** min(digits - 1, 3):
        return f"{value:,.0f}"
    return f"{abs(rounded):,.{digits}g}"


def scientific(value: float, digits: int = 3) -> str:
    """3.07×10⁻⁵, or 10⁻⁵."""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    mantissa = f"{float(mantissa):.{digits}g}"
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return minus(value) + (power if mantissa == "1" else f"{mantissa}×{power}")


def tick(value: float, _position: object = None) -> str:
    """Short enough for an axis: 0.25, 150k, 35M, 10⁻⁵."""
    size = abs(value)
    if size >= 1e15 or 0 < size < 1e-3:
        return scientific(value, 5)
    for scale, letter in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size >= max(scale, 1e4):
            return f"{minus(value)}{size / scale:.7g}{letter}"
    return f"{minus(value)}{size:.7g}"


def nines(value: float, _position: object = None) -> str:
    """A round availability in full: 0.99995."""
    return f"{value:.13f}".rstrip("0").rstrip(".")


def percent(share: float, digits: int = 3) -> str:
    return number(100 * share, digits, keep_nines=False) + ("%" if math.isfinite(share) else "")


def interval(low: float, high: float, write: Callable[[float, int], str] = number) -> str:
    """With just enough digits to tell the ends apart. Empty if they are the same."""
    if math.isnan(low) or math.isnan(high):
        return MISSING
    if low == high:
        return ""
    if math.isinf(low) and math.isinf(high):
        return "unbounded"
    for digits in range(3, 7):
        ends = write(low, digits), write(high, digits)
        if ends[0] != ends[1]:
            return " to ".join(ends)
    return f"±{write((high - low) / 2, 1)}"


def short_quantity(value: float, unit: object) -> str:
    """0.22 dB/km, or $150,000. A unit that is missing, as NaN after CSV, is left out."""
    unit = unit if isinstance(unit, str) and unit != "share" else ""
    if unit == "bit" and abs(value) >= 1e6:
        value, unit = value / 1e6, "Mbit"
    if unit.startswith("$"):
        return f"{minus(value)}${number(abs(value), 4)}{unit[1:]}"
    return f"{number(value, 4)} {unit.removeprefix('1')}".strip()


def duration(hours: float) -> str:
    """26 hours, 53 minutes, 32 seconds."""
    for per_hour, unit in ((1, "hours"), (60, "minutes")):
        if hours * per_hour >= 1.5:
            return f"{number(hours * per_hour, 2)} {unit}"
    return f"{number(hours * 3600, 2, keep_nines=False)} seconds"
