"""The outcome of a grid in plain sentences, computed from its table."""

from collections import Counter

import pandas as pd

from qkdjax.core.names import traffic_classes
from qkdjax.core.wording import NAMES, counted, listing, short_quantity
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import phrases
from qkdjax.estimation.figures import verdict
from qkdjax.studies.grid.options import Options


def findings(
    table: pd.DataFrame, units: dict[str, str], sla_verdicts: Counter[str], options: Options
) -> list[str]:
    """Give the range of the chosen metric over the grid, and count the points that meet the SLAs.

    `table` is `grid.csv`, `units` holds the unit of each axis, and `sla_verdicts` counts points by verdict.
    """
    slas = "every SLA"
    if options.traffic_class != "all":
        slas = f"the SLA of {traffic_classes([options.traffic_class])}"
    on_slas = f"For {NAMES[options.architecture]}, {slas} is {_tally(sla_verdicts)}."
    return [*_metric_sentences(table, units, options), on_slas]


def _metric_sentences(table: pd.DataFrame, units: dict[str, str], options: Options) -> list[str]:
    """Give the metric's lowest and highest value, and for an availability the verdicts on each contour."""
    rows = table[
        (table["architecture"] == options.architecture)
        & (table["metric"] == options.metric)
        & (table["class"] == options.traffic_class)
    ]
    subject = phrases.subject(options.architecture, options.metric, options.traffic_class)
    if rows.empty:
        return [f"{subject} is undefined everywhere on this grid."]

    axis_names = listing([phrases.keyed(key) for key in units])
    lowest = _value_and_place(rows.loc[rows["value"].idxmin()], units)
    highest = _value_and_place(rows.loc[rows["value"].idxmax()], units)
    sentences = [
        f"Over {counted(len(rows), 'setting')} of {axis_names}, {subject} runs from {lowest} to {highest}."
    ]
    is_availability = METRICS[options.metric].complement is not None
    if is_availability and options.contours:
        intervals = list(zip(rows["ci_low"], rows["ci_high"], strict=True))
        for level in options.contours:
            verdicts = Counter(verdict(low, high, level) for low, high in intervals)
            sentences.append(f"A target of {level:.12g} is {_tally(verdicts)}.")
    return sentences


def _value_and_place(row: pd.Series, units: dict[str, str]) -> str:
    """Write one row's value, followed by its place on the axes."""
    written = phrases.written(row["metric"], row["value"], row["ci_low"], row["ci_high"])
    place = ", ".join(short_quantity(row[key], unit) for key, unit in units.items())
    return f"{written.value} (at {place})"


def _tally(verdicts: Counter[str]) -> str:
    return (
        f"met at {counted(verdicts['met'], 'point')}, missed at {verdicts['missed']:,} "
        f"and undecided at {verdicts['undecided']:,}"
    )
