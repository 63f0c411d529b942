"""Write an estimate and its 95% interval to the digit at which the interval starts to matter.

Findings and tables all write their estimates here, so that one figure reads the same everywhere.
A *place* is the power of ten of a digit: 2 for hundreds, and -1 for tenths.
"""

import math
from typing import NamedTuple

from qkdjax.core import wording

_FAR = 1000  # an end this many times the value is written to digits of its own
_MBIT_FROM = 1e5  # bits
_TINY = 1e-100  # a smaller value is not rounded to its interval


class Written(NamedTuple):
    """An estimate and its interval, as text."""

    value: str
    interval: str  # empty if its ends read the same

    def __str__(self) -> str:
        if self.interval:
            return f"{self.value} (95% interval {self.interval})"
        return self.value


def estimate(value: float, low: float, high: float, unit: str = "", *, most: int = 4) -> Written:
    """Write `value` and its interval with two to `most` significant digits, or three if it is exact.

    With the unit `%`, the three numbers are shares, and are multiplied by 100.
    """
    factor = 1.0
    if unit == "%":
        factor = 100.0
    elif unit == "bit" and abs(value) >= _MBIT_FROM:
        factor = 1e-6
        unit = "Mbit"
    value = factor * float(value)
    low = factor * float(low)
    high = factor * float(high)

    if _has_width(low, high) and math.isfinite(value):
        size = abs(value) or max(abs(low), abs(high))  # a value of 0 takes the size of its interval
        place = _last_place(size, low, high, most)
        texts = [_to_place(figure, place, size) for figure in (value, low, high)]
    else:
        texts = [_to_three_digits(figure) for figure in (value, low, high)]
    value_text, low_text, high_text = texts

    if low == -math.inf and high == math.inf:
        interval = "unbounded"
    elif low_text == high_text or math.isnan(high - low):
        interval = ""
    else:
        interval = _interval(low_text, high_text, unit)
    return Written(_with_unit(value_text, unit), interval)


def availability(value: float, low: float, high: float) -> Written:
    """Write an availability A and its interval with two or three digits of 1 − A.

    All are rounded down, so that none seems to meet a target that it misses.
    """
    size = (1 - value) or (1 - low)  # a value of 1 takes the size of its interval
    if not (_has_width(low, high) and size > 0):
        return Written(wording.availability(value), "")
    decimals = min(-_last_place(size, low, high, most=3), wording.MOST_DECIMALS)
    value_text = _availability_to(value, decimals)
    low_text = _availability_to(low, decimals)
    high_text = _availability_to(high, decimals)
    if low_text == high_text:
        return Written(value_text, "")
    return Written(value_text, f"{low_text} to {high_text}")


def _availability_to(figure: float, decimals: int) -> str:
    """Round an availability down. An interval's end that lies outside 0 to 1 is written as 0 or 1."""
    if figure >= 1:
        return "1"
    return wording.rounded_down(max(figure, 0), decimals)


def _has_width(low: float, high: float) -> bool:
    """Return whether an interval's width is positive and finite."""
    return 0 < high - low < math.inf


def _last_place(size: float, low: float, high: float, most: int) -> int:
    """Return the place of the last digit to write: that of the first digit of the interval's half-width.

    It is moved if a value of this `size` would have fewer than two digits, or more than `most`.
    """
    first_place = math.floor(math.log10(size))
    half_width_place = math.floor(math.log10(high - low) - math.log10(2))
    finest = first_place - most + 1
    coarsest = first_place - 1
    return min(max(half_width_place, finest), coarsest)


def _to_three_digits(figure: float) -> str:
    return wording.number(float(f"{figure:.3g}"), keep_nines=False)


def _to_place(figure: float, place: int, size: float) -> str:
    """Write `figure` rounded to `place`. `size` sets the multiple, so that a value and its ends share one."""
    if abs(figure) > _FAR * size or not _TINY < size < wording.SCIENTIFIC_FROM:
        return wording.number(figure, 2, keep_nines=False)
    rounded = round(figure, -place)
    if rounded == 0:
        return "0"
    power, suffix = _multiple(size)
    decimals = max(power - place, 0)
    return f"{wording.minus(rounded)}{abs(rounded) / 10.0**power:,.{decimals}f}{suffix}"


def _multiple(size: float) -> tuple[int, str]:
    """Return the power of ten in which numbers of this size are written, and the text that stands for it."""
    for multiple, word in wording.MULTIPLES:
        if size >= multiple:
            return round(math.log10(multiple)), f" {word}"
    if size < wording.SCIENTIFIC_BELOW:
        power = math.floor(math.log10(size))
        return power, f"×{wording.scientific(10.0**power)}"
    return 0, ""


def _interval(low_text: str, high_text: str, unit: str) -> str:
    """Join two ends, as in "$1.2 to $1.5 million". Only a dollar sign is written twice."""
    low_words = low_text.split()
    if low_text.endswith("illion") and low_words[-1] == high_text.split()[-1]:
        low_text = low_words[0]
    if unit.startswith("$"):
        low_text = _with_unit(low_text, "$")
    return f"{low_text} to {_with_unit(high_text, unit)}"


def _with_unit(text: str, unit: str) -> str:
    """Add a unit to a written number. A dollar sign goes between its sign and its digits."""
    if unit.startswith("$"):
        sign = "−" if text.startswith("−") else ""
        return f"{sign}${text.removeprefix('−')}{unit.removeprefix('$')}"
    if unit == "%":
        return f"{text}%"
    if unit in ("", "share"):
        return text
    return f"{text} {unit.replace('1/', 'per ')}"
