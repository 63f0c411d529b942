"""Read the axes of a grid: the values that it gives to each parameter."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core import config, limits
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, suggest
from qkdjax.study import Study

_COUNT = Declaration(0, "points", "", low=1, high=limits.GRID_POINTS)
_FORMS = "Give a list, {linear:[low,high,count]} or {log:[low,high,count]}."

# The paper's map of attenuation against key reserve.
_PAPER_ALPHA_DB_KM = (0.18, 0.30)
_PAPER_B_MIN_BITS = (5e6, 35e6)
_PAPER_POINTS = 21  # on each axis


class Axis(NamedTuple):
    """The values of one key."""

    values: np.ndarray  # ascending, without repeats
    scale: str  # "linear" or "log"


def paper_axes(study: Study) -> dict[str, Any]:
    """Return the default `grid.axes`: the paper's map, with b_min scaled down if a buffer is too small."""
    low, high = _PAPER_B_MIN_BITS
    top = float(np.floor(min(high, study.highest_b_min)))
    return {
        "fiber.alpha": {"linear": [*_PAPER_ALPHA_DB_KM, _PAPER_POINTS]},
        "buffer.b_min": {"linear": [low * top / high, top, _PAPER_POINTS]},
    }


def read_axes(given: Any, key: str, declared: Mapping[str, Declaration]) -> dict[str, Axis]:
    """Return each parameter's axis, from a mapping whose keys may be dotted or nested.

    `declared` holds the keys that may be varied. Errors name `key`, the option that gave the mapping.
    """
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{key}: give parameters and their values, as {key}={{fiber.alpha:[0.2,0.25]}}.")
    axes = {}
    for name, spec in config.dotted(given, is_value=lambda _, inner: "linear" in inner or "log" in inner):
        if name not in declared:
            raise InputError(f"{key}.{name}: unknown key. {suggest(name, declared)}")
        axes[name] = _read_axis(spec, declared[name].unit, f"{key}.{name}")
    # In floats, since a product of NumPy integers could overflow.
    size = np.prod([float(len(axis.values)) for axis in axes.values()])
    if size > limits.GRID_POINTS:
        raise InputError(
            f"{key}: the grid has {size:,.0f} points, and the limit is {limits.GRID_POINTS:,}. Use fewer."
        )
    return axes


def _read_axis(spec: Any, unit: str, key: str) -> Axis:
    """Return the axis of a list of values, or of a range such as `{log: [low, high, count]}`."""
    any_number = Declaration(0, unit, "")  # the study checks the key's range later
    if isinstance(spec, list | tuple) and spec:
        return Axis(np.unique([config.number(value, any_number, key) for value in spec]), "linear")

    if not isinstance(spec, Mapping) or len(spec) != 1:
        raise InputError(f"{key}: {_FORMS}")
    scale, arguments = next(iter(spec.items()))
    if not isinstance(arguments, list | tuple) or len(arguments) != 3:
        raise InputError(f"{key}: {_FORMS}")
    given_low, given_high, given_count = arguments
    low = config.number(given_low, any_number, key)
    high = config.number(given_high, any_number, key)
    count = config.number(given_count, _COUNT, key)
    if not count.is_integer():
        raise InputError(f"{key}: the count must be a whole number, not {count:g}.")

    if scale == "log":
        if min(low, high) <= 0:
            raise InputError(f"{key}: a log range needs ends above 0.")
        values = np.geomspace(low, high, int(count))
    else:
        values = np.linspace(low, high, int(count))
    rounded = [float(f"{value:.14g}") for value in values]  # 0.21, not 0.21000000000000002
    return Axis(np.unique(rounded), scale)
