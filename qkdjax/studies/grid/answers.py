"""What the terminal shows of a grid: its main metric at evenly spaced points."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from qkdjax.core.result import Result
from qkdjax.core.wording import MISSING, NAMES
from qkdjax.studies.answers import (
    HEADLINE_METRICS,
    MOST_ROWS,
    Answer,
    Headlines,
    axis_labels,
    by_architecture,
    evenly_spaced,
    interval_cell,
    metric_label,
    of_class,
    partial_title,
    value_cell,
    where,
)

_MOST_COLUMNS = 5


class _Grid(NamedTuple):
    """The part of a grid's result that the terminal shows."""

    title: str
    rows: pd.DataFrame  # of the main metric and class
    points: pd.DataFrame  # a sorted row for each point, and a column for each axis that is shown
    units: dict[str, str]  # of the axes
    architecture: str  # the one that `grid.architecture` names


def answers(result: Result) -> Iterator[Answer]:
    """Yield a list of the points, or a matrix if two axes have too many points for a list."""
    table = result.tables["grid"]
    options = result.facts["options"]
    units = {axis["key"]: axis["unit"] for axis in result.facts["axes"]}
    title = metric_label(options["metric"])
    if options["traffic_class"] != "all":
        title += f" of {options['traffic_class']}"
    rows = of_class(where(table, metric=options["metric"]), options["traffic_class"])
    varying = [key for key in units if table[key].nunique() > 1]
    keys = varying or list(units)
    points = table[keys].drop_duplicates().sort_values(keys)
    grid = _Grid(title, rows, points, units, options["architecture"])
    if len(keys) == 2 and len(points) > MOST_ROWS:
        yield _matrix(grid)
    else:
        yield _list(grid)


def headlines(rows: pd.DataFrame) -> Headlines:
    """Give the range over the grid of the headline metrics or, if it has none, of its first two."""
    present = list(rows["metric"].unique())
    metrics = [name for name in HEADLINE_METRICS if name in present] or present[:2]
    return {
        f"{metric_label(metric)}, over the grid": by_architecture(where(rows, metric=metric), _range_cell)
        for metric in metrics
    }


def _matrix(grid: _Grid) -> Answer:
    """Show one architecture, with the first axis down and the second across."""
    down_key, across_key = grid.points.columns
    down = evenly_spaced(grid.points[[down_key]].drop_duplicates(), MOST_ROWS)[down_key]
    across = evenly_spaced(grid.points[[across_key]].drop_duplicates(), _MOST_COLUMNS)[across_key]
    rows = where(grid.rows, architecture=grid.architecture)
    lines = []
    for down_value, label in zip(down, axis_labels(down, grid.units[down_key]), strict=True):
        in_line = rows[rows[down_key] == down_value]
        cells = [value_cell(in_line[in_line[across_key] == value]) for value in across]
        lines.append([label, *cells])
    title = f"{grid.title} for {NAMES[grid.architecture]}, with {across_key} across"
    title = partial_title(title, len(down) * len(across), len(grid.points), "points", "grid")
    return Answer(title, [down_key, *axis_labels(across, grid.units[across_key])], lines)


def _list(grid: _Grid) -> Answer:
    """Show every architecture, with a line for each point. One axis leaves room for an interval."""
    keys = list(grid.points.columns)
    has_interval = len(keys) == 1
    shown = evenly_spaced(grid.points, MOST_ROWS)
    labels = {key: axis_labels(shown[key], grid.units[key]) for key in keys}
    lines = []
    for index, point in enumerate(shown.to_numpy()):
        at_point = grid.rows[(grid.rows[keys] == point).all(axis=1)]
        line = [labels[key][index] for key in keys]
        line += by_architecture(at_point).values()
        if has_interval:
            line.append(interval_cell(where(at_point, architecture=grid.architecture)))
        lines.append(line)
    header = [*keys, *NAMES.values()]
    if has_interval:
        header.append(f"{NAMES[grid.architecture]}, 95%")
    title = partial_title(grid.title, len(shown), len(grid.points), "points", "grid")
    return Answer(title, header, lines, left=range(len(keys)))


def _range_cell(rows: pd.DataFrame) -> str:
    if rows.empty:
        return MISSING
    lowest = value_cell(rows.iloc[[rows["value"].argmin()]])
    highest = value_cell(rows.iloc[[rows["value"].argmax()]])
    return lowest if lowest == highest else f"{lowest} to {highest}"
