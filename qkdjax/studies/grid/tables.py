"""The tables of a grid, and its verdicts on the SLAs. docs/outputs.md lists the columns."""

import numpy as np
import pandas as pd

from qkdjax.estimation.figures import verdict
from qkdjax.studies.grid.evaluation import Slice
from qkdjax.studies.grid.options import Options


def slice_tables(part: Slice, options: Options, *, with_gradients: bool) -> dict[str, pd.DataFrame]:
    """Return one slice's rows of `grid.csv` and, if wanted, of `grid_gradients.csv`."""
    metrics = {options.metric, *options.metrics}
    tables = {"grid": part.estimate.table(metrics)}
    if with_gradients:
        tables["grid_gradients"] = part.estimate.gradient_table(metrics)
    return {name: table.assign(**part.outer_values) for name, table in tables.items()}


def joined_tables(by_slice: list[dict[str, pd.DataFrame]], axis_keys: list[str]) -> dict[str, pd.DataFrame]:
    """Join the slices' rows into whole tables, whose first columns are the axes in the user's order."""
    joined = {}
    for name in by_slice[0]:
        table = pd.concat([tables[name] for tables in by_slice], ignore_index=True)
        joined[name] = table[[*axis_keys, *table.columns.drop(axis_keys)]]
    return joined


def sla_verdicts(part: Slice, options: Options) -> list[str]:
    """Return the verdict at each point of a slice: on the chosen class's SLA, or the worst on all SLAs."""
    traffic = part.study.params.traffic
    low_margins = []
    high_margins = []
    for name, target in zip(traffic.classes, traffic.targets, strict=True):
        if options.traffic_class in ("all", name):
            availability = part.estimate.get("availability", options.architecture, name)
            # A slice without inner keys has no axis of points.
            low_margins.append(np.atleast_1d(availability.low - target))
            high_margins.append(np.atleast_1d(availability.high - target))
    lows = np.min(low_margins, axis=0)
    highs = np.min(high_margins, axis=0)
    return [verdict(low, high, 0) for low, high in zip(lows, highs, strict=True)]
