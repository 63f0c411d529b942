"""What experiments need to give their answers as tables that fit a terminal.

An experiment may define `answers(result)`, which yields an `Answer` for each table to show after a run, and
`headlines(rows)`, which returns the `Headlines` of one job of a sweep. The registry finds both, and the
command line prints them. Every cell is finished text.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.digits import Written
from qkdjax.core.wording import MISSING, NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases

MOST_ROWS = 25
HEADLINE_METRICS = ("min_availability", "lcosec")
Headlines = dict[str, dict[str, str]]  # a job's cells, by the title of their table and then by their column


class Answer(NamedTuple):
    """One table for the terminal."""

    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[str]]
    left: Sequence[int] = (0,)  # the columns of text, which are aligned left


def metric_label(metric: str) -> str:
    """Return a metric's heading. It names the unit only where the figures are per SecVal."""
    declared = METRICS[metric]
    if "SecVal" in declared.unit:
        return f"{declared.label}, {declared.unit}"
    return declared.label


def where(table: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """Return the rows that have the wanted value in each named column."""
    for column, value in wanted.items():
        table = table[table[column] == value]
    return table


def of_class(table: pd.DataFrame, traffic_class: str) -> pd.DataFrame:
    """Return the rows of one traffic class, or of `all`."""
    return table[table["class"] == traffic_class]


def value_cell(rows: pd.DataFrame) -> str:
    """Write the value in the first of `rows`. An undefined figure has no row."""
    if rows.empty:
        return MISSING
    return _written(rows.iloc[0]).value


def interval_cell(rows: pd.DataFrame) -> str:
    """Write the 95% interval in the first of `rows`."""
    if rows.empty:
        return MISSING
    return _written(rows.iloc[0]).interval or "exact"


def by_architecture(rows: pd.DataFrame, write: Callable[[pd.DataFrame], str] = value_cell) -> dict[str, str]:
    """Return a cell under each architecture's name, which `write` makes from that architecture's rows."""
    return {label: write(where(rows, architecture=name)) for name, label in NAMES.items()}


def evenly_spaced(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return at most `most` evenly spaced rows, with the first and the last among them."""
    if len(table) <= most:
        return table
    last = len(table) - 1
    stride = math.ceil(last / (most - 1))
    return table.iloc[[*range(0, last, stride), last]]


def partial_title(title: str, shown: int, count: int, noun: str, table: str) -> str:
    """Return `title`, with a pointer to the whole table if only `shown` of its `count` items are shown."""
    if shown >= count:
        return title
    return f"{title} ({shown} of {count:,} {noun}; all are in {table}.csv)"


def axis_labels(values: Iterable[float], unit: str) -> list[str]:
    """Write the values of a parameter briefly, or with twelve digits if two would otherwise read the same."""
    values = list(values)
    if unit == "bit":
        labels = [wording.quantity(value, unit) for value in values]
    else:
        labels = [wording.short_quantity(value, unit) for value in values]
    if len(set(labels)) == len(set(values)):
        return labels
    return [f"{value:.12g}" for value in values]


def _written(row: pd.Series) -> Written:
    """Write a figure with the digits that the findings and the report give it."""
    value = row["value"]
    is_money = METRICS[row["metric"]].unit in ("$", "$/year")
    return phrases.written(
        row["metric"], value, row.get("ci_low", value), row.get("ci_high", value), unit=is_money
    )
