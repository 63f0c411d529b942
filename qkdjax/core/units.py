"""Values that carry their unit, such as 15Mbit, 150k or 8h, and values that may have lost it."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError
from qkdjax.core.wording import listing, quantity

Size = tuple[Fraction, Mapping[str, int]]  # a multiple of base units, and their powers

_STATED = re.compile(r"([+-]?)(\$?)((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([a-zA-Zµμ$%/][^,]*)?")
_PREFIXES = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_MULTIPLES = _PREFIXES | {"thousand": 10**3, "million": 10**6, "billion": 10**9, "bn": 10**9}
_DAY = 86_400
# A lone b or a lower-case m could mean two things, so Mb, mbit and 30m for minutes are refused.
_PREFIXED = {
    "bit bits": (1, {"bit": 1}),
    "B byte bytes": (8, {"bit": 1}),
    "bps": (1, {"bit": 1, "s": -1}),
    "Hz": (1, {"s": -1}),
    "W": (1, {"W": 1}),
    "Wh": (3600, {"W": 1, "s": 1}),
    "$ USD": (1, {"$": 1}),
    "SecVal": (1, {"SecVal": 1}),
}
_UNPREFIXED = {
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
_SIZES: dict[str, Size] = {
    prefix + name: (Fraction(str(size)) * factor, powers)
    for table, prefixes in ((_PREFIXED, _PREFIXES), (_UNPREFIXED, {"": 1}))
    for names, (size, powers) in table.items()
    for name in names.split()
    for prefix, factor in prefixes.items()
}
_PLAIN = ("", "1", "share")
# A bare k or M multiplies only these. On the others, 2G for MB or 3M for days would be misread.
_MULTIPLIED = (*_PLAIN, "bit", "Hz", "$", "SecVal", "steps", "points")
_SPELLINGS = {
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
_FEW = 1000  # a number up to this may have lost its k, M or G


def is_stated(value: Any) -> bool:
    """Whether `value` is a number with something that may be a unit."""
    match = _STATED.fullmatch(value.strip()) if isinstance(value, str) else None
    return match is not None and bool(match[2] or match[4])


def converted(value: Any, unit: str, key: str) -> Any:
    """`value`, or each of a list, as a number of `unit` if it carries a unit. All else is left as it is."""
    if isinstance(value, list | tuple):
        return [converted(member, unit, key) for member in value]
    if not is_stated(value) or not (match := _STATED.fullmatch(value.strip())):
        return value
    sign, dollars, digits, suffix = match.groups("")
    if (factor := _factor(suffix, bool(dollars), unit)) is None:
        raise InputError(f"{key}: {value!r:.60} {_advice(unit)}")
    try:
        return float(Fraction(sign + digits) * factor)  # exact, so that 99.9% is 0.999
    except (OverflowError, ValueError):
        return math.inf


def doubts(key: str, values: Any, declaration: Declaration) -> list[str]:
    """A question if the least of `values` looks like a number of thousands or millions."""
    usual, unit = declaration.typical or declaration.default, declaration.unit
    if not usual or values is None or unit.partition("/")[0] not in ("bit", "Hz", "$"):
        return []
    given = np.ravel(list(values.values()) if isinstance(values, Mapping) else values)
    middle, least = np.log10(usual).mean(), float(given[given > 0].min(initial=math.inf))
    if middle < 4 or least > min(_FEW, 10**middle / 100):
        return []
    prefix = min("kMG", key=lambda prefix: abs(math.log10(least * _PREFIXES[prefix]) - middle))
    meant = f"{least:g}{prefix}{'' if unit.startswith('$') else unit}"
    return [f"{key} is only {quantity(least, unit)}. Did you mean {meant}?"]


def _factor(suffix: str, dollars: bool, unit: str) -> Fraction | None:
    """What turns a number with this suffix into one of `unit`, if anything does."""
    head, *per = (part.strip() for part in re.sub(r"b/s$", "bit/s", suffix).split("/"))
    wanted, *wanted_per = unit.split("/")
    if head == "%":  # a rate of interest or growth compounds, so its period is not converted
        fits = unit in (*_PLAIN, "1/year") and not dollars and per in ([], wanted_per)
        return Fraction(1, 100) if fits else None
    multiple = _MULTIPLES.get(head)
    if dollars:
        if multiple is None:
            return None
        head = "$"
    elif multiple is not None:
        if head and wanted not in _MULTIPLIED:
            return None
        head = wanted if wanted == "$" or not per else ""
        if not per and not wanted.startswith("$"):
            return Fraction(multiple)
    if head.endswith(("$", "USD")) and not per:  # a price is for what its key says
        per = wanted_per
    given, needed = _size(head, per), _size(wanted, wanted_per)
    if given is None or needed is None or given[1] != needed[1]:
        return None
    return (multiple or 1) * given[0] / needed[0]


def _size(head: str, per: list[str]) -> Size | None:
    size, powers = Fraction(1), Counter[str]()
    above = [] if head in _PLAIN else [(head, 1)]
    for name, power in [*above, *((name, -1) for name in per)]:
        if name not in _SIZES:
            return None
        size *= _SIZES[name][0] ** power
        powers.update({base: power * own for base, own in _SIZES[name][1].items()})
    return size, {base: power for base, power in powers.items() if power}


def _advice(unit: str) -> str:
    if unit in _PLAIN:
        return f"has a unit, and this key has none. Give a number, alone or with {listing([*'kM%'], 'or')}."
    return f"has no unit that fits. Give a plain number of {unit}, or one in {_SPELLINGS.get(unit, unit)}."
