"""What the terminal shows of an optimized design. A plan has the same tables, and shares this module."""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.studies.answers import HEADLINE_METRICS, Answer, Headlines, metric_label, value_cell, where

_DESIGNS = {"study": "As given", "uniform": "Best uniform", "optimized": "Optimized"}


def answers(result: Result) -> Iterator[Answer]:
    """Yield the designs side by side, and then the range of each optimized variable."""
    yield _comparison(result.tables["designs"], result.tables["sla"])
    lines = []
    for key, *values in result.tables["variables"][["parameter", "min", "median", "max"]].to_numpy():
        lines.append([key, *(wording.quantity(value, _unit(key)) for value in values)])
    if lines:
        yield Answer("The optimized values (design.yaml has each)", ["", "least", "median", "most"], lines)


def headlines(designs: pd.DataFrame) -> Headlines:
    """Give the headline metrics and the NPV of the job's optimized design."""
    best = where(designs, design="optimized")
    cells = {metric_label(name): value_cell(where(best, metric=name)) for name in (*HEADLINE_METRICS, "npv")}
    return {"The optimized design": cells}


def _comparison(designs: pd.DataFrame, sla: pd.DataFrame) -> Answer:
    names = [name for name in _DESIGNS if name in set(designs["design"])]
    lines = []
    for metric in (*HEADLINE_METRICS, "eac", "npv"):
        cells = [value_cell(where(designs, design=name, metric=metric)) for name in names]
        lines.append([metric_label(metric), *cells])
    for verdict in ("met", "undecided", "missed"):
        counts = [str(len(where(sla, design=name, verdict=verdict))) for name in names]
        lines.append([f"SLAs {verdict}", *counts])
    return Answer("The designs, judged on fresh seeds", ["", *(_DESIGNS[name] for name in names)], lines)


def _unit(key: str) -> str:
    """Return the unit of a variable, which is a refresh rate, the share φ or a buffer level."""
    if key.endswith("_hz"):
        return "Hz"
    if key.endswith("phi"):
        return ""
    return "bit"
