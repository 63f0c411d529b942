"""A table as the headings and cells that the page shows."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import digits, names, wording
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases
from qkdjax.report import labels
from qkdjax.report.section import PageTable

_MARKS = {"met": "good", "passed": "good", "missed": "bad", "failed": "bad", "undecided": "open"}
_PERCENTS = (
    *("fallback", "unserved", "unavailability", "max_unavailability", "share"),
    *("probability", "probability_low", "probability_high", "required", "kept"),
)
_LONGEST = 400  # characters in a cell


@dataclass(frozen=True)
class Cell:
    """Finished text. A frame may hold these in place of raw values."""

    text: str
    kind: str = ""  # classes in the style sheet
    detail: str = ""  # in small print, underneath


def verdict(word: str) -> str:
    """The kind of cell that shows a verdict or a status."""
    return _MARKS.get(word, "")


def estimates(rows: pd.DataFrame, metric: str) -> list[Cell]:
    """Each `value` above its interval, for a heading that gives the unit."""
    figures = rows[["value", "ci_low", "ci_high"]].to_numpy(float)
    written = (phrases.written(metric, *figure, unit=False) for figure in figures)
    return [Cell(figure.value, "number", figure.interval) for figure in written]


def parameter(key: str) -> Cell:
    """Its meaning, above its key."""
    name = phrases.parameter(key)
    return Cell(name, detail="" if name == key else key)


def formatted(table: PageTable) -> tuple[list[Cell], list[list[Cell]]]:
    """The headings, and the rows that fit."""
    frame = table.frame.head(table.rows)
    columns = {str(name): [_cell(str(name), value) for value in values] for name, values in frame.items()}
    if {"ci_low", "ci_high"} <= set(columns):
        del columns["ci_high"]
        estimated = frame.columns[list(frame.columns).index("ci_low") - 1]
        pairs = [_estimate(row, estimated, table.metric) for row in frame.to_dict("records")]
        columns[estimated], columns["ci_low"] = ([pair[side] for pair in pairs] for side in (0, 1))
        if "worst_availability" in columns:  # if the worst site is what is judged, that is one figure
            for row in np.flatnonzero(np.isclose(frame["worst_availability"], frame[estimated], 0, 1e-12)):
                columns["worst_availability"][row] = columns[estimated][row]
    headings = []
    for name, column in columns.items():
        kind = "number" if any("number" in cell.kind for cell in column) else ""
        text = table.headers.get(name) or labels.column(name)
        headings.append(Cell(text, kind, name if "." in name and name != text else ""))
        columns[name] = [replace(cell, kind=cell.kind or kind) for cell in column]
    return headings, [list(row) for row in zip(*columns.values(), strict=True)]


def _estimate(row: dict[str, Any], column: str, metric: str | None) -> tuple[Cell, Cell]:
    """A figure and its interval, to the same digit."""
    value, low, high = (
        math.nan if pd.isna(row[name]) else row[name] for name in (column, "ci_low", "ci_high")
    )
    if math.isnan(value):
        return Cell(wording.MISSING), Cell(wording.MISSING)
    metric = metric or (row.get("metric") if column == "value" else column)
    if metric in METRICS:
        written = phrases.written(metric, value, low, high, unit=False)
    else:
        written = digits.estimate(value, low, high, "%" if column == "total" else "")
    return Cell(written.value, "number"), interval(written, low, high)


def interval(written: digits.Written, low: float, high: float) -> Cell:
    if math.isnan(low) or math.isnan(high):
        return Cell(wording.MISSING, "number")
    return Cell(written.interval or ("exact" if low == high else "within the last digit"), "number")


def _cell(column: str, value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    if isinstance(value, bool | np.bool_):
        return Cell("yes" if value else "no")
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return Cell("" if column == "unit" else wording.MISSING)
    if isinstance(value, Integral):
        return Cell(f"{int(value):,}".replace("-", "−"), "number")
    if isinstance(value, Real):
        return Cell(_number(column, float(value)), "number")
    text = str(value)
    if column == "architecture":
        return Cell(NAMES.get(text, text))
    if column == "class" and text in names.CLASSES:
        return Cell(names.traffic_class(text), detail=names.CLASSES[text])
    if column == "parameter":
        return parameter(text)
    if column == "metric" and text in METRICS:
        return Cell(labels.metric(text))
    if column == "status":
        text = text.replace("_", " ")
    if column in ("verdict", "status", "key_check") and verdict(text):
        return Cell(text, verdict(text))
    return Cell(labels.shortened(text, _LONGEST), "prose" if len(text) > 36 else "")


def _number(column: str, value: float) -> str:
    if column == "target":
        return wording.nines(value)
    if column in _PERCENTS:
        return wording.percent(value)
    if column in ("availability", "min_availability", "worst_availability", "best_case"):
        return wording.availability(value)
    most = 6 if "." in column else 3  # the values of a key must stay apart
    return wording.number(value, most, keep_nines=column in ("value", "event"))
