"""The tables of means with 95% intervals: the design, the α × b_min map, and the two solvers compared."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qkdjax.core.result import Monitor
from qkdjax.estimation.estimate import estimate
from qkdjax.studies.paper.plan import OUTAGES, Plan
from qkdjax.study import Study

_RELIABILITY_METRICS = ["max_unavailability", "fallback", "unserved"]


def labelled(table: pd.DataFrame, **labels: object) -> pd.DataFrame:
    """Return `table` with a constant column for each label in front of its own columns."""
    return table.assign(**labels)[[*labels, *table.columns]]


def design_cells(plan: Plan, monitor: Monitor) -> Iterator[tuple[pd.DataFrame, tuple[str, ...]]]:
    """Simulate the cells of the design one by one, and yield each one's metrics and warnings."""
    for cell in plan.cells:
        table, warnings = _metrics_and_warnings(plan.study_of(cell), monitor)
        yield labelled(table, **cell.labels), warnings


def reserve_map(plan: Plan, monitor: Monitor) -> pd.DataFrame:
    """Return Hybrid's lowest critical availability on metro at each α and b_min, for figure 7."""
    alpha_grid, b_min_grid = np.meshgrid(plan.alphas, plan.reserves, indexing="ij")
    alpha = alpha_grid.ravel()
    b_min = b_min_grid.ravel()
    frames = []
    for outage in OUTAGES:
        study = plan.reference["metro"].replace({"outage": outage})
        figures = estimate(study, {"fiber.alpha": alpha, "buffer.b_min": b_min}, monitor=monitor)
        value, low, high, _ = figures.get("min_availability")
        columns = {"alpha": alpha, "b_min": b_min, "min_availability": value, "ci_low": low, "ci_high": high}
        frames.append(labelled(pd.DataFrame(columns), outage=outage))
    return pd.concat(frames, ignore_index=True)


def solver_check(study: Study, monitor: Monitor) -> pd.DataFrame:
    """Return the reliability figures of the study's own solver, beside the event solver's on the same seeds.

    PQC-only is left out, because it has no buffers for a solver to run.
    """
    own, _ = _metrics_and_warnings(study, monitor)
    event, _ = _metrics_and_warnings(study.replace({"solver": "event", "run.seeds": study.seeds}), monitor)

    index = ["architecture", "metric", "class"]
    table = own.set_index(index)[["value", "ci_low", "ci_high"]]
    table = table.assign(event=event.set_index(index)["value"]).reset_index()
    is_shown = table["metric"].isin(_RELIABILITY_METRICS) & (table["architecture"] != "pqc")
    return table[is_shown].drop(columns="class").reset_index(drop=True)


def _metrics_and_warnings(study: Study, monitor: Monitor) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Simulate the study, and return the table of its metrics and its warnings."""
    # Given points, `estimate` skips its screen of the sites. This one point changes nothing.
    own_point = {"fiber.alpha": [float(study.params.fiber.alpha)]}
    figures = estimate(study, own_point, monitor=monitor)
    return figures.table().drop(columns="fiber.alpha"), figures.warnings
