"""A table as the headings and cells that the page shows."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qkdjax.analysis.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.report import labels, numbers
from qkdjax.report.section import Table

_UNITS = {"bps": "bit/s", "km": "km", "db": "dB", "bits": "bit", "ms": "ms", "hz": "1/s", "s": "s", "h": "h"}
_HEADINGS = {"ci_low": "95% interval", "node": "Site", "fallback": "Time below b_min", "unserved": "Unserved"}
_MARKS = {"met": "good", "missed": "bad", "failed": "bad", "undecided": "open"}
_LONGEST = 400  # characters in a cell


class Cell(NamedTuple):
    text: str
    kind: str = ""  # a class in the style sheet


def formatted(table: Table) -> tuple[list[Cell], list[list[Cell]]]:
    """The headings, and the rows that fit."""
    frame = table.frame.head(table.rows)
    paired = {"ci_low", "ci_high"} <= set(frame.columns)
    headings, columns = [], []
    for name, values in frame.items():
        if paired and name == "ci_high":
            continue
        if paired and name == "ci_low":
            ends = frame[["ci_low", "ci_high"]].to_numpy(float, na_value=np.nan)
            cells = [Cell(numbers.interval(low, high) or "exact", "number") for low, high in ends]
        else:
            cells = [_cell(str(name), value) for value in values]
        kind = "number" if any(cell.kind == "number" for cell in cells) else ""
        headings.append(Cell(table.headers.get(str(name)) or _heading(str(name)), kind))
        columns.append([Cell(cell.text, cell.kind or kind) for cell in cells])
    return headings, [list(row) for row in zip(*columns, strict=True)]


def _heading(column: str) -> str:
    if column in _HEADINGS or column in NAMES:
        return (_HEADINGS | NAMES)[column]
    if column in METRICS:
        return labels.metric(column)
    if "." in column or column in ("b_min", "b_max"):
        return column
    stem, _, suffix = column.rpartition("_")
    words, unit = (stem, _UNITS[suffix]) if stem and suffix in _UNITS else (column, "")
    return labels.with_unit(words[:1].upper() + words[1:].replace("_", " "), unit)


def _cell(column: str, value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    if isinstance(value, bool | np.bool_):
        return Cell("yes" if value else "no")
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return Cell("" if column == "unit" else numbers.MISSING)
    if isinstance(value, Integral):
        return Cell(f"{int(value):,}".replace("-", "−"), "number")
    if isinstance(value, Real):
        return Cell(numbers.number(float(value)), "number")
    text = str(value)
    if column == "architecture":
        return Cell(NAMES.get(text, text))
    if column == "class":
        text = labels.traffic_class(text)
    return Cell(
        labels.shortened(text, _LONGEST), _MARKS.get(text, "") if column in ("verdict", "status") else ""
    )
