"""The warnings that a finished tipping search calls for."""

import math

from qkdjax.estimation import rare
from qkdjax.estimation.caveats import pqc_floor
from qkdjax.estimation.screen import Screen
from qkdjax.studies.tipping.locate import Root
from qkdjax.studies.tipping.residual import Residual


def search_warnings(residual: Residual, root: Root) -> list[str]:
    """Return the warnings about the study at the root, or about the study itself if there is no root."""
    question = residual.question
    on_pqc = pqc_floor(residual.study, question.metric, "tipping.target=sla")
    if root.reading is None:
        return Screen(question.study).settling.warnings() + on_pqc
    return [
        *_at_root(Screen(root.reading.study).warnings()),
        *_interval_warnings(root),
        *_undefined_warnings(residual),
        *on_pqc,
        *_at_root(rare.doubts(residual.simulation(root.reading))),
    ]


def _at_root(warnings: list[str]) -> list[str]:
    return [f"At the tipping point: {warning}" for warning in warnings]


def _interval_warnings(root: Root) -> list[str]:
    """Warn if there are too few seeds to trust the root's interval."""
    assert root.slope_figure is not None
    if root.unbounded:
        return [
            "The seeds set no limit on one side of the tipping point, so its interval stops at the "
            "bound. Raise run.seeds."
        ]
    slope = root.slope_figure.interval()
    if slope.low <= 0 <= slope.high:
        return [
            "The slope at the tipping point could be 0, so its interval may be too narrow. Raise run.seeds."
        ]
    return []


def _undefined_warnings(residual: Residual) -> list[str]:
    """Warn if the search found its root although the metric is undefined at some points that it tried."""
    question = residual.question
    searched = [row for row in residual.log if row["stage"] == "search"]
    undefined_at = [row["parameter_value"] for row in searched if not math.isfinite(row["value"])]
    if not undefined_at:
        return []
    return [
        f"{question.metric} is undefined at {len(undefined_at)} of the points tried, from "
        f"{question.parameter.key}={min(undefined_at):.4g} to {max(undefined_at):.4g}. "
        "Elsewhere, one crossing was found."
    ]
