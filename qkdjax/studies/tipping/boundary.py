"""Follow a root along a second parameter: predict it from the tangent, then correct it by Newton steps."""

import math

import numpy as np
import pandas as pd

from qkdjax.studies.tipping import roots
from qkdjax.studies.tipping.question import Range
from qkdjax.studies.tipping.residual import Residual, Root, movement


def trace(residual: Residual, along: Range, start: Root) -> pd.DataFrame:
    """The rows of `boundary.csv`, walking both ways from `start`, the root at the study's own value."""
    parameter, study = residual.question.parameter, residual.study
    positions = np.linspace(
        along.position(along.low), along.position(along.high), residual.question.options.along_points
    )
    values = [along.inside(position) for position in positions]
    first_slope, rows = _tangent(residual, along, start), []
    for leg in (
        [value for value in values if value >= along.own],
        [value for value in values if value < along.own][::-1],
    ):
        here, root, slope = along.own, start, first_slope
        for value in leg:
            before, guess = len(residual.log), None
            if root.status == roots.FOUND:
                moved = (
                    along.stretch(here) * (along.position(value) - along.position(here)) if here else value
                )
                guess = parameter.position(root.value) + slope * moved / parameter.stretch(root.value), root
            here, root = value, residual.locate(study.replace({along.key: value}), guess)
            slope = _tangent(residual, along, root)
            figures = (
                root.value,
                root.low,
                root.high,
                root.status,
                len(residual.log) - before,
                slope,
                root.favourable,
            )
            rows.append((along.key, value, parameter.key, *figures))
    columns = [
        "along",
        "along_value",
        "parameter",
        "value",
        "ci_low",
        "ci_high",
        "status",
        "evaluations",
        "slope",
        "favourable",
    ]
    return pd.DataFrame(rows, columns=columns).sort_values("along_value", ignore_index=True)


def _tangent(residual: Residual, along: Range, root: Root) -> float:
    if root.reading is None:
        return math.nan
    return float(movement(root, residual.slopes(root.reading, [along.key]))[0][0])
