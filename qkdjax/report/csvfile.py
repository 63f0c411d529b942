"""Tables as CSV that a spreadsheet opens safely and that read back exactly."""

import csv
import numbers
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# A spreadsheet would run such text as a formula. Matching leading apostrophes keeps the escape reversible.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠]|'*[\t\r]")
# From 3.1 on, pandas reads floats exactly and deprecates the option.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
# A column of mixed types records each cell's kind: string, integer, float, boolean or none.
_READERS: dict[str, Callable[[str], Any]] = {
    "i": int,
    "f": lambda text: float(text or "nan"),
    "b": lambda text: text == "True",
    "n": lambda _: None,
}


def write(table: pd.DataFrame, path: Path) -> list[dict[str, str]]:
    """Write `table` without its index, and return what `read` needs to know of each column."""
    columns, written, quoting = [], {}, csv.QUOTE_MINIMAL
    for position, (name, values) in enumerate(table.items()):
        column = {"name": str(name), "dtype": str(values.dtype)}
        if _is_numeric(values.dtype):
            written[position] = values.to_numpy(float if values.dtype.kind == "f" else None)
        else:
            cells = values.to_numpy(object)
            if set(kinds := "".join(map(_kind, cells))) - {"s"}:
                column["cells"] = kinds
                cells = np.array([_text(cell, kind) for cell, kind in zip(cells, kinds, strict=True)], object)
            else:
                codes, texts = pd.factorize(cells)
                cells = np.array([_escaped(str(text)) for text in texts], object)[codes]
            if any("\r" in text for text in set(cells)):
                quoting = csv.QUOTE_NONNUMERIC  # not every Python quotes a carriage return by itself
            written[position] = cells
        columns.append(column)
    header = [_escaped(column["name"]) for column in columns]
    pd.DataFrame(written).to_csv(
        path, header=header, index=False, encoding="utf-8", lineterminator="\n", quoting=quoting
    )
    return columns


def read(path: Path, columns: list[dict[str, str]]) -> pd.DataFrame:
    if not columns:
        return pd.DataFrame()
    dtypes = [pd.api.types.pandas_dtype(column["dtype"]) for column in columns]
    table = pd.read_csv(
        path,
        header=0,
        dtype={i: dtype if _is_numeric(dtype) else object for i, dtype in enumerate(dtypes)},
        keep_default_na=False,
        na_values={i: [""] for i, dtype in enumerate(dtypes) if _is_numeric(dtype) and dtype.kind == "f"},
        skip_blank_lines=False,
        encoding="utf-8",
        **_EXACT,
    )
    names = [column["name"] for column in columns]
    if len(table.columns) != len(names):
        raise ValueError(f"it has {len(table.columns)} columns, not {len(names)}")
    restored = {}
    for i, (column, dtype) in enumerate(zip(columns, dtypes, strict=True)):
        values = table.iloc[:, i]
        if "cells" in column:
            pairs = zip(values, column["cells"], strict=True)
            values = pd.Series([_READERS.get(kind, _unescaped)(text) for text, kind in pairs], dtype=object)
        elif not _is_numeric(dtype):
            codes, texts = pd.factorize(values.to_numpy(object))
            values = pd.Series(np.array([_unescaped(text) for text in texts], object)[codes], dtype=object)
        restored[i] = values.astype(dtype)
    return pd.DataFrame(restored).set_axis(names, axis=1)


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _kind(cell: Any) -> str:
    if isinstance(cell, str):
        return "s"
    if cell is None or cell is pd.NA:
        return "n"
    if isinstance(cell, bool | np.bool_):
        return "b"
    if isinstance(cell, numbers.Real):
        return "i" if isinstance(cell, numbers.Integral) else "f"
    return "s"


def _text(cell: Any, kind: str) -> str:
    if kind == "n" or (kind == "f" and np.isnan(cell)):
        return ""
    if kind == "s":
        return _escaped(str(cell))
    return repr(float(cell)) if kind == "f" else str(cell)


def _escaped(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text, 1) else text
