"""Write numbers and names for reading, in findings and reports. The CSV files keep full precision.

An estimate that has an interval is written by `digits` instead, which builds on this module.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

NAMES = {"pqc": "PQC-only", "qkd": "QKD-only", "hybrid": "Hybrid"}  # of the architectures
MISSING = "–"
MULTIPLES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))  # the largest comes first
# Numbers of these sizes are written with a power of ten.
SCIENTIFIC_FROM = 1e15
SCIENTIFIC_BELOW = 1e-4
_TICK_SCIENTIFIC_BELOW = 1e-3  # a tick has less room for zeros
MOST_DECIMALS = 12  # of an availability

_BITS_PER_MBIT = 1e6
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def listing(words: list[str], conjunction: str = "and") -> str:
    """Join words for a sentence, as in "A, B and C"."""
    if len(words) <= 1:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def counted(number: int, noun: str) -> str:
    """Write a count with its noun, as in "1 site" or "1,024 sites"."""
    if number == 1:
        return f"{number:,} {noun}"
    return f"{number:,} {noun}s"


def minus(value: float) -> str:
    """Return the sign to write before the size of `value`."""
    return "−" if value < 0 else ""


def number(value: float, digits: int = 3, *, keep_nines: bool = True) -> str:
    """Write `value` to `digits` significant digits. Below a million, its whole digits are all kept.

    With `keep_nines`, a value just below 1 is written as an availability, so that it does not read as 1.
    """
    if math.isnan(value):
        return MISSING
    if value < 0:
        return "−" + number(-value, digits, keep_nines=False)
    if math.isinf(value):
        return "∞"
    if keep_nines and 0.99 < value < 1 - 1e-12:
        return availability(value)
    # The form depends on the rounded value, so that 999,999 reads "1 million".
    rounded = float(f"{value:.{digits}g}")
    if rounded >= SCIENTIFIC_FROM or 0 < rounded < SCIENTIFIC_BELOW:
        return scientific(value, digits)
    for size, word in MULTIPLES:
        if rounded >= size:
            return f"{rounded / size:.{digits}g} {word}"
    has_no_decimals = rounded >= 10 ** (digits - 1)
    if digits < 5 and has_no_decimals:
        return f"{value:,.0f}"
    return f"{abs(rounded):,.{digits}g}"  # `abs` drops the sign of -0.0


def scientific(value: float, digits: int = 3) -> str:
    """Write `value` with a power of ten, as in 3.07×10⁻⁵ or 10⁻⁵."""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    mantissa = f"{float(mantissa):.{digits}g}"  # without trailing zeros
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    if mantissa == "1":
        return f"{minus(value)}{power}"
    return f"{minus(value)}{mantissa}×{power}"


def percent(share: float, digits: int = 3) -> str:
    """Write a share as a percentage. One that is missing or infinite gets no percent sign."""
    text = number(100 * share, digits, keep_nines=False)
    if math.isfinite(share):
        return f"{text}%"
    return text


def interval(low: float, high: float, write: Callable[[float, int], str] = number) -> str:
    """Write an interval with just enough digits to tell its ends apart, or "" if they are equal.

    `write` takes a value and a number of digits. Where six digits are too few, the half-width is written.
    """
    if math.isnan(low) or math.isnan(high):
        return MISSING
    if low == high:
        return ""
    if math.isinf(low) and math.isinf(high):
        return "unbounded"
    for digits in range(3, 7):
        low_text = write(low, digits)
        high_text = write(high, digits)
        if low_text != high_text:
            return f"{low_text} to {high_text}"
    return f"±{write((high - low) / 2, 1)}"


def availability(value: float) -> str:
    """Write an availability A with three digits of 1 − A.

    It is rounded down, so that it never seems to meet a target that it misses.
    """
    if value >= 1:
        return "1"
    first_decimal = -math.floor(math.log10(1 - value))  # at which 1 − A has its first digit
    decimals = min(max(first_decimal + 2, 3), MOST_DECIMALS)
    return _without_trailing_zeros(rounded_down(value, decimals))


def rounded_down(value: float, decimals: int) -> str:
    """Write `value` rounded down to this many decimals."""
    # A float such as 0.9999 may lie just below its decimal, and must not lose its last digit for that.
    allowance = 1e-3
    steps = math.floor(value * 10**decimals + allowance)
    return f"{steps / 10**decimals:.{decimals}f}"


def money(value: float) -> str:
    """Write an amount in dollars, as in $150,000 or $2.4 million."""
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{minus(value)}${abs(value) / size:,.1f} {word}"
    return f"{minus(value)}${abs(value):,.0f}"


def rough_money(value: float) -> str:
    """Write an estimate in dollars that has no interval. Below a million, it keeps only three digits."""
    if abs(value) < 1e6:
        value = float(f"{value:.3g}")
    return money(value)


def duration(hours: float) -> str:
    """Write a time in the unit that suits it, as in 26 hours, 53 minutes or 32 seconds."""
    for per_hour, unit in ((1, "hours"), (60, "minutes")):
        if hours * per_hour >= 1.5:
            return f"{number(hours * per_hour, 2)} {unit}"
    return f"{number(hours * 3600, 2, keep_nines=False)} seconds"


def quantity(value: float, unit: str) -> str:
    """Write a key's value in figures with its unit, as in $150,000, 15 Mbit or 0.22 dB/km."""
    value, unit = _in_readable_unit(value, unit)
    is_written_whole = 1e4 <= abs(value) < SCIENTIFIC_FROM
    text = f"{value:,.0f}" if is_written_whole else f"{value:.4g}"
    if unit.startswith("$"):
        return _in_dollars(text, unit)
    return f"{text} {unit}".strip()


def short_quantity(value: float, unit: object) -> str:
    """Write a value as `number` does, with its unit, as in 0.22 dB/km or $2.5 million.

    The unit `share` is left out, and so is a missing one, which is NaN when read from CSV.
    """
    if not isinstance(unit, str) or unit == "share":
        unit = ""
    value, unit = _in_readable_unit(value, unit)
    if unit.startswith("$"):
        return minus(value) + _in_dollars(number(abs(value), 4), unit)
    return _before_unit(number(value, 4), unit)


def flip_values(now: float, then: float, unit: str) -> tuple[str, str]:
    """Write a value and the one it moves to, with enough digits to tell them apart.

    Only the second has the unit, but both have a dollar sign.
    """
    if unit == "bit" and max(now, then) >= _BITS_PER_MBIT:
        now = now / _BITS_PER_MBIT
        then = then / _BITS_PER_MBIT
        unit = "Mbit"
    for digits in range(3, 16):
        now_text = number(now, digits, keep_nines=False)
        then_text = number(then, digits, keep_nines=False)
        if now_text != then_text:
            break
    if unit.startswith("$"):
        return f"${now_text}", _in_dollars(then_text, unit)
    return now_text, _before_unit(then_text, unit)


def tick(value: float, _position: object = None) -> str:
    """Write a number compactly, for an axis or a narrow cell, as in 0.25, 150k, 35M or 10⁻⁵.

    Matplotlib passes a formatter the tick's position too, which is not needed.
    """
    size = abs(value)
    if size >= SCIENTIFIC_FROM or 0 < size < _TICK_SCIENTIFIC_BELOW:
        return scientific(value, 5)
    if size >= 1e4:
        for scale, letter in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
            if size >= scale:
                return f"{minus(value)}{size / scale:.7g}{letter}"
    return f"{minus(value)}{size:.7g}"


def nines(value: float, _position: object = None) -> str:
    """Write a round availability in full, as in 0.99995. Like `tick`, this can label an axis."""
    return _without_trailing_zeros(f"{value:.13f}")


def _without_trailing_zeros(decimal: str) -> str:
    return decimal.rstrip("0").rstrip(".")


def _in_readable_unit(value: float, unit: str) -> tuple[float, str]:
    """Convert a million bits or more to Mbit, and leave any other quantity as it is."""
    if unit == "bit" and abs(value) >= _BITS_PER_MBIT:
        return value / _BITS_PER_MBIT, "Mbit"
    return value, unit


def _in_dollars(text: str, unit: str) -> str:
    """Put a written number into a unit such as `$/km`, as in $450/km."""
    return f"${text}{unit.removeprefix('$')}"


def _before_unit(text: str, unit: str) -> str:
    """Put a written number before its unit. A unit such as `1/year` loses its 1."""
    return f"{text} {unit.removeprefix('1')}".strip()


def cure_words(name: str, cure: Mapping[str, Any]) -> str:
    """Name a cure in words that follow "PQC with". `cure` is its entry in the fact `alternatives`."""
    if name == "pqc_cached":
        return f"keys cached for {cure['hours']:g} hours"
    return "a second key server" if cure["servers"] == 2 else counted(cure["servers"], "key server")
