"""Follow a root along a second parameter: predict it from the tangent, then correct it by Newton steps."""

import math

import numpy as np
import pandas as pd

from qkdjax.analysis.tipping import roots
from qkdjax.analysis.tipping.gauge import Gauge, Root, movement
from qkdjax.analysis.tipping.question import Range


def trace(gauge: Gauge, along: Range, start: Root) -> pd.DataFrame:
    """The rows of `boundary.csv`, walking both ways from `start`, the root at the study's own value."""
    parameter, study = gauge.question.parameter, gauge.study
    positions = np.linspace(
        along.position(along.low), along.position(along.high), gauge.question.options.along_points
    )
    values = [along.inside(position) for position in positions]
    first_slope, rows = _tangent(gauge, along, start), []
    for leg in (
        [each for each in values if each >= along.own],
        [each for each in values if each < along.own][::-1],
    ):
        here, root, slope = along.own, start, first_slope
        for value in leg:
            before, guess = len(gauge.log), None
            if root.status == roots.FOUND:
                moved = (
                    along.stretch(here) * (along.position(value) - along.position(here)) if here else value
                )
                guess = parameter.position(root.value) + slope * moved / parameter.stretch(root.value), root
            here, root = value, gauge.locate(study.replace({along.key: value}), guess)
            slope = _tangent(gauge, along, root)
            figures = (
                root.value,
                root.low,
                root.high,
                root.status,
                len(gauge.log) - before,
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


def _tangent(gauge: Gauge, along: Range, root: Root) -> float:
    if root.reading is None:
        return math.nan
    return float(movement(root, gauge.slopes(root.reading, [along.key]))[0][0])
