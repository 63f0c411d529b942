"""A table as the headings and cells that the page shows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import wording
from qkdjax.core.wording import NAMES
from qkdjax.report import labels
from qkdjax.report.section import PageTable

_MARKS = {"met": "good", "passed": "good", "missed": "bad", "failed": "bad", "undecided": "open"}
_NO_NINES = ("elasticity", "gradient", "lcosec", "supply", "demand", "margin")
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


def estimates(rows: pd.DataFrame, write: Callable[..., str] = wording.number) -> list[Cell]:
    """Each `value` above its interval."""
    return [
        Cell(write(value), "number", wording.interval(low, high, write))
        for value, low, high in rows[["value", "ci_low", "ci_high"]].to_numpy(float)
    ]


def formatted(table: PageTable) -> tuple[list[Cell], list[list[Cell]]]:
    """The headings, and the rows that fit."""
    frame = table.frame.head(table.rows)
    paired = {"ci_low", "ci_high"} <= set(frame.columns)
    headings, columns = [], []
    for name, values in frame.items():
        if paired and name == "ci_high":
            continue
        if paired and name == "ci_low":
            ends = frame[["ci_low", "ci_high"]].to_numpy(float, na_value=np.nan)
            cells = [Cell(wording.interval(low, high) or "exact", "number") for low, high in ends]
        else:
            cells = [_cell(str(name), value) for value in values]
        kind = "number" if any("number" in cell.kind for cell in cells) else ""
        headings.append(Cell(table.headers.get(str(name)) or labels.column(str(name)), kind))
        columns.append([replace(cell, kind=cell.kind or kind) for cell in cells])
    return headings, [list(row) for row in zip(*columns, strict=True)]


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
        digits = 6 if "." in column else 3  # the values of a key must stay apart
        return Cell(wording.number(float(value), digits, keep_nines=column not in _NO_NINES), "number")
    text = str(value)
    if column == "architecture":
        return Cell(NAMES.get(text, text))
    if column == "class":
        text = labels.traffic_class(text)
    if column in ("verdict", "status", "key_check") and verdict(text):
        return Cell(text, verdict(text))
    return Cell(labels.shortened(text, _LONGEST), "prose" if len(text) > 36 else "")
