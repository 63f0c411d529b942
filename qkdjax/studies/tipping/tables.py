"""The tables of a tipping search, whose columns docs/tipping.md lists.

`boundary.py` and `slas.py` make the other two. The sensitivities and the confirmation may simulate further.
"""

import math

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.studies.tipping.locate import Root, crossing, movement
from qkdjax.studies.tipping.question import Question
from qkdjax.studies.tipping.residual import STAGES, Reading, Residual

_LARGEST_SEED = 2**53  # of `run.seed`; the fresh seed wraps round so as not to pass it


def answer_table(question: Question, root: Root) -> pd.DataFrame:
    """Return the one row of `tipping.csv`."""
    options = question.options
    row = {
        "parameter": question.parameter.key,
        "value": root.value,
        "ci_low": root.low,
        "ci_high": root.high,
        "status": root.status,
        "evaluations": root.evaluations,
        "unit": question.parameter.declaration.unit,
        "architecture": options.architecture,
        "versus": options.versus or "none",
        "metric": question.metric,
        "class": options.traffic_class,
        "target": question.target,
        "favourable": root.favourable,
    }
    return pd.DataFrame([row])


def brackets_table(root: Root) -> pd.DataFrame:
    """Return `brackets.csv`: where the search found something other than one root."""
    return pd.DataFrame(root.brackets, columns=["low", "high"]).assign(status=root.status)


def sensitivity_table(residual: Residual, root: Root) -> pd.DataFrame:
    """Return `root_sensitivity.csv`: how each other key moves the root, largest elasticity first."""
    assert root.reading is not None
    study = root.reading.study
    keys = list(residual.question.other_keys)
    leaves = study.params.leaves()
    values_by_key = {}
    units = {}
    for key, value, declaration in config.entries(study.settings):
        values_by_key[key] = leaves.get(key, value)
        units[key] = declaration.unit
    values = np.array([np.mean(values_by_key[key]) for key in keys])

    moved = movement(root, residual.slopes(root.reading, keys))
    # A derivative is for the same amount at every pool, but an elasticity is for the same factor.
    proportional = moved
    if study.params.unequal(keys):
        proportional = movement(root, residual.slopes(root.reading, keys, in_proportion=True))
    # A root of 0 gets elasticities of 0. Adding 0.0 turns −0.0 into 0.0.
    elasticity = proportional.derivative * values / (root.value or math.inf) + 0.0

    # Every derivative is divided by the slope in the searched parameter, so a kink in that spoils them all.
    searched_key = residual.question.parameter.key
    kinked = residual.kinked_keys(root.reading, [searched_key, *keys])
    table = pd.DataFrame(
        {
            "parameter": keys,
            "derivative": moved.derivative,
            "ci_low": moved.low,
            "ci_high": moved.high,
            "elasticity": elasticity,
            "value": values,
            "unit": [units[key] for key in keys],
            "kink": [key in kinked or searched_key in kinked for key in keys],
        }
    )
    # Elasticities that differ only by rounding keep the order of their keys.
    order = np.argsort(-table["elasticity"].abs().round(9), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def confirmation_table(residual: Residual, root: Root) -> pd.DataFrame:
    """Simulate the root again on fresh seeds, and return the one row of `confirmation.csv`."""
    assert root.reading is not None
    study = root.reading.study
    seed = (study.settings.run.seed + 1) % _LARGEST_SEED
    fresh = residual.read(study, {"run.seed": seed})
    if not math.isfinite(fresh.value):
        return pd.DataFrame([{"seed": seed, "verdict": "undefined"}])
    fresh_root = crossing(residual, fresh, root.slope)
    row = {
        "seed": seed,
        "verdict": "confirmed" if _agree(root.reading, fresh) else "differs",
        "value": fresh_root.value,
        "ci_low": fresh_root.low,
        "ci_high": fresh_root.high,
        "metric_value": fresh.value,
        "metric_low": fresh.low,
        "metric_high": fresh.high,
    }
    return pd.DataFrame([row])


def _agree(first: Reading, second: Reading) -> bool:
    """Return whether two independent readings differ by no more than their half-widths in quadrature.

    An interval need not be symmetric, so each counts with the half that faces the other reading.
    """
    lower, higher = sorted((first, second), key=lambda reading: reading.value)
    allowed = math.hypot(lower.high - lower.value, higher.value - higher.low)
    return higher.value - lower.value <= allowed


def evaluations_table(residual: Residual) -> pd.DataFrame:
    """Return `evaluations.csv`: every reading at which the metric is defined."""
    log = pd.DataFrame(residual.log)
    return log[np.isfinite(log["value"])].reset_index(drop=True)


def effort_table(residual: Residual) -> pd.DataFrame:
    """Return `effort.csv`: how many readings and simulations each stage took."""
    stages = [row["stage"] for row in residual.log]
    rows = [(stage, stages.count(stage), residual.simulations_by_stage[stage]) for stage in STAGES]
    return pd.DataFrame(rows, columns=["stage", "evaluations", "simulations"])
