"""The range over which a tipping search varies a key: its bounds, and a linear or logarithmic scale."""

import dataclasses
import math
from typing import Any

import numpy as np

from qkdjax.core import config
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, suggest
from qkdjax.studies.tipping.options import read_bounds
from qkdjax.study import Study

# The bounds of the keys for which the user need give none.
_USUAL_BOUNDS = {
    "fiber.alpha": (0.15, 0.5),
    "network.intertie_km": (50.0, 400.0),
    "prices.qkd_link": (0.0, 300e3),
    "risk.threat": (0.0, 20.0),
    "prices.shadow": (0.0, 10e3),
}
_REFRESH_BOUNDS = (0.1, 1000.0)  # per second, for any class's `refresh_hz`
_RESERVE_BOUNDS = (0.02, 0.98)  # for `buffer.b_min`, as shares of the smallest b_max

_NARROWEST = 1e-9  # the least width of a range, relative to its upper bound
_LOG_RATIO = 100  # `scale=auto` searches in logarithms if the upper bound is this many times the lower
_LARGEST_EXPONENT = 700  # `math.exp` overflows a little above this


@dataclasses.dataclass(frozen=True)
class Range:
    """A key and its bounds. A search works on *positions*: the values themselves, or their logarithms."""

    key: str
    declaration: Declaration
    low: float
    high: float
    log: bool  # whether positions are logarithms
    own: float  # the study's own value; the mean, if it differs by site

    def position(self, value: float) -> float:
        """Return the position of a value."""
        if self.log:
            return math.log(value)
        return value

    def value(self, position: float) -> float:
        """Return the value at a position, even if it lies outside the bounds."""
        if self.log:
            return math.exp(min(position, _LARGEST_EXPONENT))
        return position

    def value_within_bounds(self, position: float) -> float:
        """Return the value at a position, or the nearest bound if it lies outside them."""
        # Fourteen digits drop the rounding error of the way through the logarithm and back.
        rounded = float(f"{self.value(position):.14g}")
        return min(max(rounded, self.low), self.high)

    def stretch(self, value: float) -> float:
        """Return d value / d position. It turns a slope in the value into a slope in the position."""
        if self.log:
            return value
        return 1.0


def read_range(
    study: Study, key: str, given_bounds: Any, scale: str, *, key_option: str, bounds_option: str
) -> Range:
    """Return the checked range of `key`, with its usual bounds if `given_bounds` is None.

    `key_option` and `bounds_option` are the options that gave the key and the bounds. Errors name them.
    """
    own, declaration = continuous_key(study, key, key_option)
    bounds = read_bounds(given_bounds, bounds_option, declaration.unit)
    if bounds is None:
        bounds = _usual_bounds(study, key)
    if bounds is None:
        raise InputError(
            f"{bounds_option}: give the range of {key} as [low,high]. Its value here is {own:g}."
        )
    if len(bounds) != 2 or not bounds[1] - bounds[0] > _NARROWEST * abs(bounds[1]):
        raise InputError(f"{bounds_option}: give two numbers as [low,high], with low below high.")
    for end in bounds:
        check_changes(study, {key: end}, bounds_option)

    low, high = bounds
    if scale == "log" and low <= 0:
        raise InputError(f"{bounds_option}: tipping.scale=log needs bounds above 0.")
    is_log = scale == "log"
    # Costs are linear in most prices, so one Newton step on a linear scale is exact.
    if scale == "auto" and not is_money(key):
        is_log = 0 < _LOG_RATIO * low <= high
    return Range(key, declaration, low, high, is_log, own)


def continuous_key(study: Study, key: str, option: str) -> tuple[float, Declaration]:
    """Return the value and the declaration of `key`, and refuse a key that cannot be varied smoothly.

    The value of a key that differs by site is its mean. Errors name `option`, which gave the key.
    """
    known = {name: (value, declaration) for name, value, declaration in config.entries(study.settings)}
    if key not in known:
        raise InputError(f"{option}: this study has no key {key!r}. {suggest(key, known)}")
    if key.partition(".")[0] in ("run", "solver"):
        raise InputError(
            f"{option}: {key} belongs to the simulation, not to the system. Name a model parameter."
        )
    value, declaration = known[key]
    if declaration.leaf:
        return float(np.mean(study.params.leaves()[key])), declaration
    if isinstance(value, float):
        return value, declaration
    fix = "Compare its values with +experiment=grid or -m."
    if value is None:
        fix = "Give it a value first."
    raise InputError(f"{option}: {key} is not a continuous number. {fix}")


def value_in(study: Study, key: str) -> float:
    """Return the value in `study` of a key that `continuous_key` has already accepted."""
    value, _ = continuous_key(study, key, option="")
    return value


def is_money(key: str) -> bool:
    """Return whether `key` is about prices, finance or risk."""
    return key.partition(".")[0] in ("prices", "finance", "risk") or key.endswith((".penalty", ".exposure"))


def check_changes(study: Study, changes: dict[str, float], option: str) -> None:
    """Raise an error that names `option` if the study refuses `changes`."""
    try:
        study.replace(changes)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _usual_bounds(study: Study, key: str) -> tuple[float, ...] | None:
    """Return the default bounds of `key`, or None if it has none."""
    if key == "buffer.b_min":
        return tuple(share * study.highest_b_min for share in _RESERVE_BOUNDS)
    if key.endswith(".refresh_hz"):
        return _REFRESH_BOUNDS
    return _USUAL_BOUNDS.get(key)
