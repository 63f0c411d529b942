"""The values that a grid gives to each parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qkdjax.core import config, limits
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError

_NUMBER = Declaration(0, "", "")
_COUNT = Declaration(0, "points", "", low=1, high=limits.GRID_POINTS)
_FORMS = "Give a list, {linear:[low,high,count]} or {log:[low,high,count]}."


def read_axes(axes: Any, key: str) -> dict[str, tuple[np.ndarray, str]]:
    """Each parameter's values and scale, from a mapping whose keys may be dotted or nested."""
    if not isinstance(axes, Mapping) or not axes:
        raise InputError(f"{key}: give parameters and their values, as {key}={{fiber.alpha:[0.2,0.25]}}.")
    found = {}
    for name, spec in _flattened(axes, ""):
        where = f"{key}.{name}"
        if isinstance(spec, list | tuple) and spec:
            found[name] = np.unique([config.number(each, _NUMBER, where) for each in spec]), "linear"
            continue
        ranges = list(spec.values()) if isinstance(spec, Mapping) else []
        if len(ranges) != 1 or not isinstance(ranges[0], list | tuple) or len(ranges[0]) != 3:
            raise InputError(f"{where}: {_FORMS}")
        ((scale, (*ends, count)),) = spec.items()
        low, high = (config.number(each, _NUMBER, where) for each in ends)
        if not (count := config.number(count, _COUNT, where)).is_integer():
            raise InputError(f"{where}: the count must be a whole number, not {count:g}.")
        if scale == "log" and min(low, high) <= 0:
            raise InputError(f"{where}: a log range needs ends above 0.")
        values = (np.geomspace if scale == "log" else np.linspace)(low, high, int(count))
        found[name] = (
            np.unique([float(f"{value:.14g}") for value in values]),
            scale,
        )  # 0.21, not 0.21000000000000002
    if (size := np.prod([float(len(values)) for values, _ in found.values()])) > limits.GRID_POINTS:
        raise InputError(
            f"{key}: the grid has {size:,.0f} points, and the limit is {limits.GRID_POINTS:,}. Use fewer."
        )
    return found


def _flattened(axes: Mapping[str, Any], prefix: str) -> list[tuple[str, Any]]:
    flat = []
    for name, spec in axes.items():
        nested = isinstance(spec, Mapping) and spec and not {"linear", "log"} & set(spec)
        flat += _flattened(spec, f"{prefix}{name}.") if nested else [(f"{prefix}{name}", spec)]
    return flat
