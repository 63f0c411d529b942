"""The values that a grid gives to each parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qkdjax.core import config, limits
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, suggest

_COUNT = Declaration(0, "points", "", low=1, high=limits.GRID_POINTS)
_FORMS = "Give a list, {linear:[low,high,count]} or {log:[low,high,count]}."


def read_axes(axes: Any, key: str, declared: Mapping[str, Declaration]) -> dict[str, tuple[np.ndarray, str]]:
    """Each parameter's values and scale, from a mapping whose keys may be dotted or nested."""
    if not isinstance(axes, Mapping) or not axes:
        raise InputError(f"{key}: give parameters and their values, as {key}={{fiber.alpha:[0.2,0.25]}}.")
    specs = config.dotted(axes, is_value=lambda _, spec: "linear" in spec or "log" in spec)
    grid = {}
    for name, spec in specs:
        if name not in declared:
            raise InputError(f"{key}.{name}: unknown key. {suggest(name, declared)}")
        grid[name] = _axis(spec, Declaration(0, declared[name].unit, ""), f"{key}.{name}")
    if (size := np.prod([float(len(values)) for values, _ in grid.values()])) > limits.GRID_POINTS:
        raise InputError(
            f"{key}: the grid has {size:,.0f} points, and the limit is {limits.GRID_POINTS:,}. Use fewer."
        )
    return grid


def _axis(spec: Any, number: Declaration, key: str) -> tuple[np.ndarray, str]:
    if isinstance(spec, list | tuple) and spec:
        return np.unique([config.number(value, number, key) for value in spec]), "linear"
    if not isinstance(spec, Mapping) or len(spec) != 1:
        raise InputError(f"{key}: {_FORMS}")
    ((scale, arguments),) = spec.items()
    if not isinstance(arguments, list | tuple) or len(arguments) != 3:
        raise InputError(f"{key}: {_FORMS}")
    *ends, count = arguments
    low, high = (config.number(end, number, key) for end in ends)
    if not (count := config.number(count, _COUNT, key)).is_integer():
        raise InputError(f"{key}: the count must be a whole number, not {count:g}.")
    if scale == "log" and min(low, high) <= 0:
        raise InputError(f"{key}: a log range needs ends above 0.")
    values = (np.geomspace if scale == "log" else np.linspace)(low, high, int(count))
    return np.unique([float(f"{value:.14g}") for value in values]), scale  # 0.21, not 0.21000000000000002
