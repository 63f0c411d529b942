"""An estimate and its 95% interval, written to the digit at which the interval starts to matter.

Findings and tables all write their estimates here, so that one figure reads the same everywhere.
"""

import math
from typing import NamedTuple

from qkdjax.core import wording

_FAR = 1000  # an end this many times the value is written to digits of its own


class Written(NamedTuple):
    value: str
    interval: str  # empty if its ends read the same

    def __str__(self) -> str:
        return f"{self.value} (95% interval {self.interval})" if self.interval else self.value


def estimate(value: float, low: float, high: float, unit: str = "", *, most: int = 4) -> Written:
    """With two to `most` significant digits, or three if it is exact. The unit `%` takes a share."""
    factor = 100.0 if unit == "%" else 1.0
    if unit == "bit" and abs(value) >= 1e5:
        factor, unit = 1e-6, "Mbit"
    value, low, high = (factor * float(figure) for figure in (value, low, high))
    size = abs(value) or max(abs(low), abs(high))
    if not (0 < high - low < math.inf and math.isfinite(value)):
        texts = [wording.number(float(f"{figure:.3g}"), keep_nines=False) for figure in (value, low, high)]
        if (low, high) == (-math.inf, math.inf):
            return Written(_with_unit(texts[0], unit), "unbounded")
    else:
        place = _last_place(size, low, high, most)
        texts = [_to_place(figure, place, size) for figure in (value, low, high)]
    middle, first, last = texts
    if first == last or math.isnan(high - low):
        return Written(_with_unit(middle, unit), "")
    if first.endswith("illion") and first.split()[-1] == last.split()[-1]:
        first = first.split()[0]
    first = _with_unit(first, "$") if unit.startswith("$") else first
    return Written(_with_unit(middle, unit), f"{first} to {_with_unit(last, unit)}")


def availability(value: float, low: float, high: float) -> Written:
    """With two or three digits of 1 − A, rounded down so that it never seems to meet a target it misses."""
    size = (1 - value) or (1 - low)
    if not (0 < high - low < math.inf and size > 0):
        return Written(wording.availability(value), "")
    places = min(-_last_place(size, low, high, 3), 12)
    middle, first, last = (
        "1" if figure >= 1 else f"{math.floor(max(figure, 0) * 10**places + 1e-3) / 10**places:.{places}f}"
        for figure in (value, low, high)
    )
    return Written(middle, "" if first == last else f"{first} to {last}")


def _last_place(size: float, low: float, high: float, most: int) -> int:
    """The power of ten of the last digit: that of the first digit of the interval's half-width."""
    first = math.floor(math.log10(size))
    return min(max(math.floor(math.log10(high - low) - math.log10(2)), first - most + 1), first - 1)


def _to_place(figure: float, place: int, size: float) -> str:
    """`size` sets the multiple, so that a value and its ends share one."""
    if abs(figure) > _FAR * size or not 1e-100 < size < 1e15:
        return wording.number(figure, 2, keep_nines=False)
    if not (figure := round(figure, -place)):
        return "0"
    power, suffix = 0, ""
    if size < 1e-4:
        power = math.floor(math.log10(size))
        suffix = f"×{wording.scientific(10.0**power)}"
    for multiple, word in reversed(wording.MULTIPLES):
        if size >= multiple:
            power, suffix = round(math.log10(multiple)), f" {word}"
    return f"{wording.minus(figure)}{abs(figure) / 10.0**power:,.{max(power - place, 0)}f}{suffix}"


def _with_unit(text: str, unit: str) -> str:
    if unit.startswith("$"):
        return f"{'−' if text.startswith('−') else ''}${text.removeprefix('−')}{unit[1:]}"
    if unit == "%":
        return f"{text}%"
    return text if unit in ("", "share") else f"{text} {unit.replace('1/', 'per ')}"
