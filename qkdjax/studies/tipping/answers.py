"""What the terminal shows of a tipping search: the tipping point, and its boundary along a second key."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.studies.answers import MOST_ROWS, Answer, Headlines, axis_labels, evenly_spaced, partial_title


def answers(result: Result) -> Iterator[Answer]:
    """Yield the tipping point and, if one was traced, evenly spaced points of the boundary."""
    root = result.tables["tipping"].iloc[0]
    cells = _root_cells(root, root["unit"])
    yield Answer("The tipping point", ["parameter", *cells], [[root["parameter"], *cells.values()]])
    if "boundary" not in result.tables:
        return
    boundary = result.tables["boundary"]
    along = result.facts["along"]
    shown = evenly_spaced(boundary, MOST_ROWS)
    labels = axis_labels(shown["along_value"], along["unit"])
    lines = []
    for label, row in zip(labels, shown.to_dict("records"), strict=True):
        lines.append([label, *_root_cells(row, root["unit"]).values()])
    title = partial_title(
        f"The boundary of {root['parameter']}", len(shown), len(boundary), "points", "boundary"
    )
    yield Answer(title, [along["key"], *cells], lines)


def headlines(rows: pd.DataFrame) -> Headlines:
    """Give the job's tipping point."""
    root = rows.iloc[0]
    return {f"The tipping point of {root['parameter']}": _root_cells(root, root["unit"])}


def _root_cells(row: Any, unit: object) -> dict[str, str]:
    value = wording.MISSING
    interval = ""
    if math.isfinite(row["value"]):
        value = wording.short_quantity(row["value"], unit)
        interval = wording.interval(row["ci_low"], row["ci_high"]) or "exact"
    return {"flips at": value, "95% interval": interval, "status": row["status"].replace("_", " ")}
