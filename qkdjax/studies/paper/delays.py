"""Delay distributions on metro. P(delay > x) is the metric `late` with the delay bound moved to x."""

import numpy as np
import pandas as pd

from qkdjax.core.result import Monitor
from qkdjax.economics.metrics import metric_columns, position
from qkdjax.estimation.batching import Arrays, over_points
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.paper.design import labelled
from qkdjax.studies.paper.plan import OUTAGES, SHOWN_CLASSES
from qkdjax.study import Study

_LEAST_MS = 0.1


def delay_table(study: Study, monitor: Monitor) -> pd.DataFrame:
    """P(delay > `delay_ms`) over all sites and runs, and the availability if that were the class's bound."""
    classes = study.params.traffic.classes
    longest = max(
        max(float(classes[k].delay_bound_ms), 20 * float(classes[k].queue_ms)) for k in SHOWN_CLASSES
    )

    delays = np.geomspace(_LEAST_MS, 2 * max(longest, 100 * _LEAST_MS), 600)
    points = {f"traffic.classes.{name}.delay_bound_ms": delays for name in SHOWN_CLASSES}
    variants = {outage: study.replace({"outage": outage}) for outage in OUTAGES}

    def read(simulation: Simulation) -> Arrays:
        return {outage: simulation.priced_as(variants[outage]).metrics().estimate for outage in OUTAGES}

    metrics = over_points(study, points, read, monitor, reading="delays", groups=1)
    columns, frames = metric_columns(study.params), []
    for name in SHOWN_CLASSES:
        for architecture in ARCHITECTURES:
            late, available = (
                position(columns, metric, architecture, name) for metric in ("late", "availability")
            )
            frame = pd.DataFrame(
                {"delay_ms": delays, "late": metrics["exhaustion"][:, *late]}
                | {f"availability_{outage}": metrics[outage][:, *available] for outage in OUTAGES}
            )
            frames.append(labelled(frame, **{"class": name}, architecture=architecture))
    return pd.concat(frames, ignore_index=True)


def at_exceedance(delays: pd.DataFrame, name: str, architecture: str, late: float, column: str) -> float:
    """`column` at the delay that a share `late` of the class's messages exceed."""
    curve = delays[(delays["class"] == name) & (delays["architecture"] == architecture)]
    return float(np.interp(-late, -curve["late"], curve[column]))
