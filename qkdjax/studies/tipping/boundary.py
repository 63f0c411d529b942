"""Follow a root along a second key: predict it from the tangent, then correct it by Newton steps."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qkdjax.studies.tipping import roots
from qkdjax.studies.tipping.locate import Guess, Root, locate, movement
from qkdjax.studies.tipping.ranges import Range
from qkdjax.studies.tipping.residual import Residual


class _BoundaryPoint(NamedTuple):
    """The root at one value of the second key."""

    along_value: float
    root: Root
    tangent: float  # d root / d second key; NaN if there is no root


def boundary_table(residual: Residual, along: Range, own_root: Root) -> pd.DataFrame:
    """Trace the boundary, and return the rows of `boundary.csv`.

    It walks up and then down from `own_root`, the root at the study's own value of the second key.
    """
    count = residual.question.options.along_points
    positions = np.linspace(along.position(along.low), along.position(along.high), count)
    values = [along.value_within_bounds(position) for position in positions]
    upwards = [value for value in values if value >= along.own]
    downwards = [value for value in reversed(values) if value < along.own]

    start = _BoundaryPoint(along.own, own_root, _tangent(residual, along, own_root))
    rows = _walk(residual, along, start, upwards) + _walk(residual, along, start, downwards)
    return pd.DataFrame(rows).sort_values("along_value", ignore_index=True)


def _walk(
    residual: Residual, along: Range, start: _BoundaryPoint, values: list[float]
) -> list[dict[str, Any]]:
    """Return a row for each of the second key's `values`, predicting each root from the one before."""
    parameter = residual.question.parameter
    rows = []
    point = start
    for value in values:
        evaluations_before = len(residual.log)
        guess = _predict(parameter, along, point, value)
        root = locate(residual, residual.study.replace({along.key: value}), guess)
        point = _BoundaryPoint(value, root, _tangent(residual, along, root))
        rows.append(
            {
                "along": along.key,
                "along_value": value,
                "parameter": parameter.key,
                "value": root.value,
                "ci_low": root.low,
                "ci_high": root.high,
                "status": root.status,
                "evaluations": len(residual.log) - evaluations_before,
                "slope": point.tangent,
                "favourable": root.favourable,
            }
        )
    return rows


def _predict(parameter: Range, along: Range, point: _BoundaryPoint, along_value: float) -> Guess | None:
    """Predict the root at `along_value` from the tangent at `point`, or return None if that has no root.

    The prediction is a straight line in the positions of both keys.
    """
    root = point.root
    if root.status != roots.FOUND:
        return None
    if point.along_value == 0:  # the study's own value may be 0, which has no logarithm
        step = along_value
    else:
        step_in_position = along.position(along_value) - along.position(point.along_value)
        step = along.stretch(point.along_value) * step_in_position
    position = parameter.position(root.value) + point.tangent * step / parameter.stretch(root.value)
    return Guess(position, root)


def _tangent(residual: Residual, along: Range, root: Root) -> float:
    """Return the derivative of the root in the second key, or NaN if there is no root."""
    if root.reading is None:
        return math.nan
    slopes = residual.slopes(root.reading, [along.key])
    return float(movement(root, slopes).derivative[0])
