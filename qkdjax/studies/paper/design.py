"""Means with 95% intervals: the design table, the α × b_min map, and the check on the event solver."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qkdjax.core.result import Monitor
from qkdjax.estimation.estimate import estimate
from qkdjax.studies.paper.plan import OUTAGES, Plan
from qkdjax.study import Study


def labelled(table: pd.DataFrame, **labels: object) -> pd.DataFrame:
    """`table` after a constant column for each label."""
    return table.assign(**labels)[[*labels, *table.columns]]


def _table(study: Study, monitor: Monitor) -> tuple[pd.DataFrame, tuple[str, ...]]:
    # As a point, which spares it the screen of the sites.
    figures = estimate(study, {"fiber.alpha": [float(study.params.fiber.alpha)]}, monitor=monitor)
    return figures.table().drop(columns="fiber.alpha"), figures.warnings


def design_cells(plan: Plan, monitor: Monitor) -> Iterator[tuple[pd.DataFrame, tuple[str, ...]]]:
    """Every metric, and any warnings, for each network, band, curve and sharing rule."""
    for labels, changes in plan.cells:
        table, warnings = _table(plan.design[labels["network"]].replace(changes), monitor)
        yield labelled(table, **labels), warnings


def reserve_map(plan: Plan, monitor: Monitor) -> pd.DataFrame:
    """Hybrid's lowest critical availability on metro, over α and b_min."""
    alpha, b_min = (mesh.ravel() for mesh in np.meshgrid(plan.alphas, plan.reserves, indexing="ij"))
    frames = []
    for outage in OUTAGES:
        study = plan.reference["metro"].replace({"outage": outage})
        figures = estimate(study, {"fiber.alpha": alpha, "buffer.b_min": b_min}, monitor=monitor)
        value, low, high, _ = figures.get("min_availability")
        columns = {"alpha": alpha, "b_min": b_min, "min_availability": value, "ci_low": low, "ci_high": high}
        frames.append(labelled(pd.DataFrame(columns), outage=outage))
    return pd.concat(frames, ignore_index=True)


def solver_check(study: Study, monitor: Monitor) -> pd.DataFrame:
    """The reliability figures from the study's own solver, beside the event solver's on the same seeds."""
    stepped, event = (
        _table(variant, monitor)[0].set_index(["architecture", "metric", "class"])
        for variant in (study, study.replace({"solver": "event", "run.seeds": study.seeds}))
    )
    table = stepped[["value", "ci_low", "ci_high"]].assign(event=event["value"]).reset_index()
    shown = table["metric"].isin(["max_unavailability", "fallback", "unserved"])
    return table[shown & (table["architecture"] != "pqc")].drop(columns="class").reset_index(drop=True)
