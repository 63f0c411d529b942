"""Turn a `PageTable` of raw values into the headings and cells that the page shows.

The template calls `formatted`, which words each value by its type and by the name of its column. A page
that wants other wording puts finished `Cell`s into its frame, for which the other functions here help.
"""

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

# The columns of a result's table that hold an estimate and the ends of its interval.
ESTIMATE_COLUMNS = ["value", "ci_low", "ci_high"]

_VERDICT_KINDS = {"met": "good", "passed": "good", "missed": "bad", "failed": "bad", "undecided": "open"}
_VERDICT_COLUMNS = ("verdict", "status", "key_check")
_AVAILABILITY_COLUMNS = ("availability", "min_availability", "worst_availability", "best_case")
_PERCENT_COLUMNS = (
    "fallback",
    "unserved",
    "unavailability",
    "max_unavailability",
    "share",
    "probability",
    "probability_low",
    "probability_high",
    "required",
    "kept",
)
_LONGEST_TEXT = 400  # characters; a longer text loses its middle
_LONGEST_PHRASE = 36  # characters; a longer text is prose, which the style sheet gives a wider column


@dataclass(frozen=True)
class Cell:
    """The finished text of one cell. A frame may hold these in place of raw values."""

    text: str
    kind: str = ""  # classes in the style sheet, separated by spaces
    detail: str = ""  # in small print, underneath


def number(text: str, detail: str = "") -> Cell:
    """Return a cell that is aligned as a number."""
    return Cell(text, "number", detail)


def judged(text: str, verdict: str, detail: str = "") -> Cell:
    """Return a number with the colour and the mark of a verdict, such as `met`."""
    return Cell(text, f"number {_VERDICT_KINDS.get(verdict, '')}", detail)


def estimates(rows: pd.DataFrame, metric: str) -> list[Cell]:
    """Return each row's `value` above its interval. The unit is left to the heading."""
    cells = []
    for value, low, high in rows[ESTIMATE_COLUMNS].to_numpy(float):
        written = phrases.written(metric, value, low, high, unit=False)
        cells.append(number(written.value, written.interval))
    return cells


def interval(written: digits.Written, low: float, high: float) -> Cell:
    """Return the interval of a written estimate, or the reason why it has none to show."""
    if math.isnan(low) or math.isnan(high):
        return number(wording.MISSING)
    if written.interval:
        return number(written.interval)
    if low == high:
        return number("exact")
    return number("within the last digit")


def formatted(table: PageTable) -> tuple[list[Cell], list[list[Cell]]]:
    """Return the table's headings, and as many of its rows as it shows."""
    frame = table.frame.head(table.rows)
    columns = {}
    for name, values in frame.items():
        columns[str(name)] = [_cell(str(name), value) for value in values]
    if "ci_low" in columns and "ci_high" in columns:
        _join_interval(columns, frame, table.metric)

    headings = []
    for name, column in columns.items():
        # One number aligns its whole column, with the heading and the dashes for missing values.
        has_numbers = any("number" in cell.kind for cell in column)
        kind = "number" if has_numbers else ""
        headings.append(_heading(table, name, kind))
        columns[name] = [replace(cell, kind=cell.kind or kind) for cell in column]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return headings, rows


def _heading(table: PageTable, column: str, kind: str) -> Cell:
    """Return a column's heading. A config key is shown beneath the words that stand for it."""
    text = table.headers.get(column) or labels.column(column)
    if _is_config_key(column) and column != text:
        return Cell(text, kind, detail=column)
    return Cell(text, kind)


def _is_config_key(column: str) -> bool:
    return "." in column


def _join_interval(columns: dict[str, list[Cell]], frame: pd.DataFrame, metric: str | None) -> None:
    """Replace `ci_low` and `ci_high` by one column, and round the column before them to its digits."""
    estimated = frame.columns[list(frame.columns).index("ci_low") - 1]
    values = []
    intervals = []
    for row in frame.to_dict("records"):
        value_cell, interval_cell = _estimate(row, estimated, metric)
        values.append(value_cell)
        intervals.append(interval_cell)
    columns[estimated] = values
    columns["ci_low"] = intervals
    del columns["ci_high"]

    # If the worst site is what is judged, two columns hold the same figure, and must read the same.
    if "worst_availability" in columns:
        is_same = np.isclose(frame["worst_availability"], frame[estimated], rtol=0, atol=1e-12)
        for position in np.flatnonzero(is_same):
            columns["worst_availability"][position] = values[position]


def _estimate(row: dict[str, Any], column: str, metric: str | None) -> tuple[Cell, Cell]:
    """Return the row's figure in `column` and its interval, written to the same digit."""
    value = _nan_if_missing(row[column])
    low = _nan_if_missing(row["ci_low"])
    high = _nan_if_missing(row["ci_high"])
    if math.isnan(value):
        return Cell(wording.MISSING), Cell(wording.MISSING)

    if not metric:
        metric = row.get("metric") if column == "value" else column
    if metric in METRICS:
        written = phrases.written(metric, value, low, high, unit=False)
    elif column == "total":  # a total Sobol index, which is a share of the variance
        written = digits.estimate(value, low, high, "%")
    else:
        written = digits.estimate(value, low, high, "")
    return number(written.value), interval(written, low, high)


def _nan_if_missing(value: Any) -> float:
    return math.nan if pd.isna(value) else value


def _cell(column: str, value: Any) -> Cell:
    """Word one raw value of the named column."""
    if isinstance(value, Cell):
        return value
    if isinstance(value, bool | np.bool_):
        return Cell("yes" if value else "no")
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return Cell("" if column == "unit" else wording.MISSING)
    if isinstance(value, Integral):
        return number(f"{int(value):,}".replace("-", "−"))
    if isinstance(value, Real):
        return number(_written_real(column, float(value)))
    return _text_cell(column, str(value))


def _text_cell(column: str, text: str) -> Cell:
    """Put a reader's words in place of the identifiers that certain columns hold."""
    if column == "architecture":
        return Cell(NAMES.get(text, text))
    if column == "class" and text in names.CLASSES:
        return Cell(names.traffic_class(text), detail=names.CLASSES[text])
    if column == "parameter":
        return _parameter(text)
    if column == "metric" and text in METRICS:
        return Cell(labels.metric(text))
    if column == "status":
        text = text.replace("_", " ")
    if column in _VERDICT_COLUMNS and text in _VERDICT_KINDS:
        return Cell(text, _VERDICT_KINDS[text])
    kind = "prose" if len(text) > _LONGEST_PHRASE else ""
    return Cell(labels.shortened(text, _LONGEST_TEXT), kind)


def _parameter(key: str) -> Cell:
    """Return a parameter's name above its key, or the key alone if it has no name."""
    name = phrases.parameter(key)
    if name == key:
        return Cell(key)
    return Cell(name, detail=key)


def _written_real(column: str, value: float) -> str:
    if column == "target":
        return wording.nines(value)
    if column in _PERCENT_COLUMNS:
        return wording.percent(value)
    if column in _AVAILABILITY_COLUMNS:
        return wording.availability(value)
    # The values that a key takes in a grid or a sweep may be close, and must stay apart.
    most_digits = 6 if _is_config_key(column) else 3
    return wording.number(value, most_digits, keep_nines=column in ("value", "event"))
