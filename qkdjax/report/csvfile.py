"""Write tables as CSV that a spreadsheet opens safely, and read them back exactly.

CSV has no types. So `write` returns a description of each column, which `folder` keeps in `run.json`
and hands to `read`. It holds the column's `name` and `dtype`. If a column is neither numeric nor all
text, `cells` also has one letter for each cell, which gives that cell's type.
"""

import csv
import numbers
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# The letters in a column's `cells`. They are part of the stored format.
_STRING = "s"
_INTEGER = "i"
_FLOAT = "f"
_BOOLEAN = "b"
_NONE = "n"

# A spreadsheet would run such text as a formula. Matching leading apostrophes keeps the escape reversible.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠]|'*[\t\r]")


def write(table: pd.DataFrame, path: Path) -> list[dict[str, str]]:
    """Write `table` without its index, and return what `read` needs to know of each column."""
    columns = []
    written = {}  # by position, since two columns may have the same name
    quoting: Any = csv.QUOTE_MINIMAL
    for position, (name, values) in enumerate(table.items()):
        column = {"name": str(name), "dtype": str(values.dtype)}
        if _is_float(values.dtype):
            written[position] = values.to_numpy(float)
        elif _is_numeric(values.dtype):
            written[position] = values.to_numpy()
        else:
            cells = values.to_numpy(object)
            kinds = "".join(_kind(cell) for cell in cells)
            if set(kinds) <= {_STRING}:
                texts = _written_strings(cells)
            else:
                texts = _written_mixture(cells, kinds)
                column["cells"] = kinds
            if any("\r" in text for text in set(texts)):
                quoting = csv.QUOTE_NONNUMERIC  # not every Python quotes a carriage return by itself
            written[position] = texts
        columns.append(column)

    header = [_escaped(column["name"]) for column in columns]
    pd.DataFrame(written).to_csv(
        path, header=header, index=False, encoding="utf-8", lineterminator="\n", quoting=quoting
    )
    return columns


def read(path: Path, columns: list[dict[str, str]]) -> pd.DataFrame:
    """Return the table that `write` wrote to `path`, given the `columns` that it returned."""
    if not columns:
        return pd.DataFrame()
    dtypes = [pd.api.types.pandas_dtype(column["dtype"]) for column in columns]
    table = _parsed(path, dtypes)
    if len(table.columns) != len(columns):
        raise ValueError(f"it has {len(table.columns)} columns, not {len(columns)}")

    restored = {}
    for position, (column, dtype) in enumerate(zip(columns, dtypes, strict=True)):
        values = table.iloc[:, position]
        if "cells" in column:
            values = _restored_mixture(values, column["cells"])
        elif not _is_numeric(dtype):
            values = _restored_strings(values)
        restored[position] = values.astype(dtype)
    return pd.DataFrame(restored).set_axis([column["name"] for column in columns], axis=1)


def _parsed(path: Path, dtypes: list[Any]) -> pd.DataFrame:
    """Parse the numeric columns and leave all others as text, so that sites `001` and `NA` stay names."""
    parsed_as = {}
    missing_marks = {}
    for position, dtype in enumerate(dtypes):
        parsed_as[position] = dtype if _is_numeric(dtype) else object
        if _is_float(dtype):
            missing_marks[position] = [""]
    return pd.read_csv(
        path,
        header=0,
        dtype=parsed_as,
        keep_default_na=False,
        na_values=missing_marks,
        skip_blank_lines=False,
        encoding="utf-8",
        **_exact_float_options(),
    )


def _exact_float_options() -> dict[str, Any]:
    """Return the option that makes pandas read floats exactly. From 3.1 on it does, and deprecates it."""
    major, minor = re.findall(r"\d+", pd.__version__)[:2]
    if (int(major), int(minor)) < (3, 1):
        return {"float_precision": "round_trip"}
    return {}


def _is_numeric(dtype: Any) -> bool:
    """Tell whether this is one of NumPy's boolean, integer or float types, which pandas parses itself."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _is_float(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "f"


def _written_strings(cells: np.ndarray) -> np.ndarray:
    """Escape a column of text. Long tables repeat a few names, so each distinct one is treated once."""
    codes, distinct = pd.factorize(cells)
    escaped = np.array([_escaped(str(text)) for text in distinct], object)
    return escaped[codes]


def _restored_strings(texts: pd.Series) -> pd.Series:
    """Undo `_written_strings`."""
    codes, distinct = pd.factorize(texts.to_numpy(object))
    unescaped = np.array([_unescaped(text) for text in distinct], object)
    return pd.Series(unescaped[codes], dtype=object)


def _written_mixture(cells: np.ndarray, kinds: str) -> np.ndarray:
    return np.array([_written_cell(cell, kind) for cell, kind in zip(cells, kinds, strict=True)], object)


def _restored_mixture(texts: pd.Series, kinds: str) -> pd.Series:
    cells = [_restored_cell(text, kind) for text, kind in zip(texts, kinds, strict=True)]
    return pd.Series(cells, dtype=object)


def _kind(cell: Any) -> str:
    """Return the letter for a cell's type. A value of any other type is stored as its text."""
    if isinstance(cell, str):
        return _STRING
    if cell is None or cell is pd.NA:
        return _NONE
    if isinstance(cell, bool | np.bool_):
        return _BOOLEAN
    if isinstance(cell, numbers.Integral):
        return _INTEGER
    if isinstance(cell, numbers.Real):
        return _FLOAT
    return _STRING


def _written_cell(cell: Any, kind: str) -> str:
    if kind == _NONE:
        return ""
    if kind == _STRING:
        return _escaped(str(cell))
    if kind == _FLOAT:
        return "" if np.isnan(cell) else repr(float(cell))
    return str(cell)


def _restored_cell(text: str, kind: str) -> Any:
    if kind == _NONE:
        return None
    if kind == _INTEGER:
        return int(text)
    if kind == _FLOAT:
        return float(text or "nan")
    if kind == _BOOLEAN:
        return text == "True"
    return _unescaped(text)


def _escaped(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if _FORMULA.match(text):
        return f"'{text}"
    return text


def _unescaped(text: str) -> str:
    """Remove the apostrophe that `_escaped` added, and no other."""
    if text.startswith("'") and _FORMULA.match(text, pos=1):
        return text[1:]
    return text
