"""Read config values that carry their unit, such as 15Mbit, 150k or 8h, and question those that lost it.

Each unit is a multiple of base units raised to powers: 1 kbit/s is 1000 × bit¹ × s⁻¹. A value can be
converted to its key's unit if the two have the same powers. The units in users' tables are read by
`inputs.columns` instead.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError
from qkdjax.core.wording import quantity


class _Size(NamedTuple):
    """A unit in terms of base units."""

    multiple: Fraction
    powers: Mapping[str, int]  # of each base unit


_STATED = re.compile(
    r"(?P<sign>[+-]?)(?P<dollar>\$?)"
    r"(?P<digits>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)"
    r"\s*(?P<suffix>[a-zA-Zµμ$%/][^,]*)?"
)
_PREFIXES = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_MULTIPLES = _PREFIXES | {"thousand": 10**3, "million": 10**6, "billion": 10**9, "bn": 10**9}
_DAY = 86_400

# These two tables map a unit's spellings to its multiple and its powers. A multiple that is not whole is
# text, which `Fraction` reads exactly.
# A lone b or a lower-case m could mean two things, so Mb, mbit and 30m for minutes are refused.
_PREFIXED: dict[str, tuple[int | str, dict[str, int]]] = {
    "bit bits": (1, {"bit": 1}),
    "B byte bytes": (8, {"bit": 1}),
    "bps": (1, {"bit": 1, "s": -1}),
    "Hz": (1, {"s": -1}),
    "W": (1, {"W": 1}),
    "Wh": (3600, {"W": 1, "s": 1}),
    "$ USD": (1, {"$": 1}),
    "SecVal": (1, {"SecVal": 1}),
}
_UNPREFIXED: dict[str, tuple[int | str, dict[str, int]]] = {
    "KiB": (8 * 2**10, {"bit": 1}),
    "MiB": (8 * 2**20, {"bit": 1}),
    "GiB": (8 * 2**30, {"bit": 1}),
    "us µs μs": ("1e-6", {"s": 1}),
    "ms": ("1e-3", {"s": 1}),
    "s sec second seconds": (1, {"s": 1}),
    "min mins minute minutes": (60, {"s": 1}),
    "h hr hrs hour hours": (3600, {"s": 1}),
    "d day days": (_DAY, {"s": 1}),
    "week weeks": (7 * _DAY, {"s": 1}),
    "month months": (30 * _DAY, {"s": 1}),
    "y yr year years": (365 * _DAY, {"s": 1}),
    "m": (1, {"m": 1}),
    "km": (1000, {"m": 1}),
    "mi mile miles": ("1609.344", {"m": 1}),
    "ft": ("0.3048", {"m": 1}),
    "dB": (1, {"dB": 1}),
    "SNU": (1, {"SNU": 1}),
    "steps": (1, {"steps": 1}),
    "points": (1, {"points": 1}),
}


def _all_sizes() -> dict[str, _Size]:
    """Return the size of every spelling, with each prefix that it may take."""
    sizes = {}
    for spellings, (multiple, powers) in _PREFIXED.items():
        for name in spellings.split():
            for prefix, factor in _PREFIXES.items():
                sizes[prefix + name] = _Size(Fraction(multiple) * factor, powers)
    for spellings, (multiple, powers) in _UNPREFIXED.items():
        for name in spellings.split():
            sizes[name] = _Size(Fraction(multiple), powers)
    return sizes


_SIZES = _all_sizes()
_PLAIN = ("", "1", "share")  # the units of pure numbers
# A bare k or M multiplies only these. On the others, 2G for MB or 3M for days would be misread.
_MULTIPLIED = (*_PLAIN, "bit", "Hz", "$", "SecVal", "steps", "points")
# The spellings that an error recommends, for each unit that a key may have.
_RECOMMENDED = {
    "bit": "bit, kbit, Mbit, Gbit or MB",
    "bit/s": "bit/s, kbit/s or Mbit/s",
    "MB": "MB, GB or GiB",
    "$": "USD, or with k or M",
    "kW": "W or kW",
    **dict.fromkeys(("Hz", "1/s"), "Hz, kHz, MHz or /min"),
    **dict.fromkeys(("1/month", "1/year"), "/day, /month or /year"),
    **dict.fromkeys(("m", "km"), "m, km or mi"),
    **dict.fromkeys(("ms", "s", "min", "h", "day", "year"), "ms, s, min, h, d or year"),
}

_OFTEN_PREFIXED = ("bit", "Hz", "$")
_LARGE_EXPONENT = 4  # only a key whose usual value reaches this power of ten is questioned
_FEW = 1000  # a number up to this may have lost its k, M or G


def is_stated(value: Any) -> bool:
    """Return whether `value` is text that has a number and something that may be a unit."""
    return _stated_parts(value) is not None


def converted(value: Any, unit: str, key: str) -> Any:
    """Return `value` as a number of `unit` if it carries a unit, and otherwise as it is.

    A list is converted member by member. Raises `InputError`, which names `key`, if the units do not fit.
    """
    if isinstance(value, list | tuple):
        return [converted(member, unit, key) for member in value]
    parts = _stated_parts(value)
    if parts is None:
        return value
    factor = _factor(parts["suffix"], unit, has_dollar=bool(parts["dollar"]))
    if factor is None:
        raise InputError(f"{key}: {value!r:.60} {_advice(unit)}")
    try:
        return float(Fraction(parts["sign"] + parts["digits"]) * factor)  # exact, so that 99.9% is 0.999
    except (OverflowError, ValueError):  # the number is too large, or has too many digits
        return math.inf


def doubts(key: str, values: Any, declaration: Declaration) -> list[str]:
    """Return a question if the least of `values` looks like a number of thousands or millions.

    So 15 for a key of about 10⁷ bits draws "Did you mean 15Mbit?". Otherwise the list is empty.
    """
    usual = declaration.typical or declaration.default
    unit = declaration.unit
    numerator, _, _ = unit.partition("/")
    if not usual or values is None or numerator not in _OFTEN_PREFIXED:
        return []
    if isinstance(values, Mapping):
        values = list(values.values())
    given = np.ravel(values)
    least = float(given[given > 0].min(initial=math.inf))
    usual_exponent = np.log10(usual).mean()  # the default may be a list
    hundredth_of_usual = 10**usual_exponent / 100
    if usual_exponent < _LARGE_EXPONENT or least > min(_FEW, hundredth_of_usual):
        return []

    def distance_from_usual(prefix: str) -> float:
        return abs(math.log10(least * _PREFIXES[prefix]) - usual_exponent)

    prefix = min(("k", "M", "G"), key=distance_from_usual)
    meant = f"{least:g}{prefix}"
    if not unit.startswith("$"):
        meant += unit
    return [f"{key} is only {quantity(least, unit)}. Did you mean {meant}?"]


def _stated_parts(value: Any) -> dict[str, str] | None:
    """Return the groups of `_STATED` in `value`, or None if it has neither a dollar sign nor a suffix."""
    if not isinstance(value, str):
        return None
    stated = _STATED.fullmatch(value.strip())
    if stated is None or not (stated["dollar"] or stated["suffix"]):
        return None
    return stated.groupdict("")


def _factor(suffix: str, unit: str, *, has_dollar: bool) -> Fraction | None:
    """Return what turns a number with this suffix into one of `unit`, or None if nothing does.

    Both are split at their slashes. `$/km/year` has the numerator `$`, and is per `km` and `year`.
    """
    suffix = re.sub(r"b/s$", "bit/s", suffix)  # in Mb/s, unlike Mb, the b surely means bits
    numerator, *per = (part.strip() for part in suffix.split("/"))
    wanted, *wanted_per = unit.split("/")

    if numerator == "%":
        # A rate of interest or growth compounds, so its period is not converted.
        has_right_period = not per or per == wanted_per
        if unit in (*_PLAIN, "1/year") and has_right_period and not has_dollar:
            return Fraction(1, 100)
        return None

    multiple = 1
    if numerator in _MULTIPLES:  # no unit stands above the slash, as in 150k, $2M, $450/km or 3/year
        multiple = _MULTIPLES[numerator]
        if numerator and not has_dollar and wanted not in _MULTIPLIED:
            return None
        if has_dollar or wanted == "$":
            numerator = "$"
        elif per:
            numerator = ""
        else:
            return Fraction(multiple)
    elif has_dollar:
        return None  # as in $5km

    if numerator.endswith(("$", "USD")) and not per:  # a price is for what its key says
        per = wanted_per
    given = _size(numerator, per)
    needed = _size(wanted, wanted_per)
    if given is None or needed is None or given.powers != needed.powers:
        return None
    return multiple * given.multiple / needed.multiple


def _size(numerator: str, per: list[str]) -> _Size | None:
    """Return the size of `numerator` divided by each unit in `per`, or None if one of them is unknown."""
    exponents = [(name, -1) for name in per]
    if numerator not in _PLAIN:
        exponents.append((numerator, 1))
    multiple = Fraction(1)
    powers: Counter[str] = Counter()
    for name, exponent in exponents:
        if name not in _SIZES:
            return None
        size = _SIZES[name]
        multiple *= size.multiple**exponent
        for base, power in size.powers.items():
            powers[base] += exponent * power
    uncancelled = {base: power for base, power in powers.items() if power}
    return _Size(multiple, uncancelled)


def _advice(unit: str) -> str:
    """Return the rest of an error that begins with a value which does not fit a key of this unit."""
    if unit in _PLAIN:
        return "has a unit, and this key has none. Give a number, alone or with k, M or %."
    return f"has no unit that fits. Give a plain number of {unit}, or one in {_RECOMMENDED.get(unit, unit)}."
