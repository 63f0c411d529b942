"""The distribution of delay on metro, for figure 2 and check 1.

No message's delay is simulated. P(delay > x) is the metric `late` with the class's delay bound moved to x,
so the table is the metrics at many bounds. The buffers never see a bound, so one simulation serves all.
"""

import itertools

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
_DELAY_COUNT = 600
_TAIL_IN_QUEUE_TIMES = 20  # how far the tail is followed, in multiples of a class's `queue_ms`


def delay_table(study: Study, monitor: Monitor) -> pd.DataFrame:
    """Return P(delay > `delay_ms`) over all sites and runs, as `late`, by class and architecture.

    Further columns give the availability, under each definition of an outage, if `delay_ms` were the
    class's bound.
    """
    delays = _delays_ms(study)
    points = {f"traffic.classes.{name}.delay_bound_ms": delays for name in SHOWN_CLASSES}
    variants = {outage: study.replace({"outage": outage}) for outage in OUTAGES}

    def read(simulation: Simulation) -> Arrays:
        return {outage: simulation.priced_as(variants[outage]).metrics().estimate for outage in OUTAGES}

    # Each array has the axes (point, architecture, column).
    metrics = over_points(study, points, read, monitor, reading="delays", groups=1)
    columns = metric_columns(study.params)
    frames = []
    for name, architecture in itertools.product(SHOWN_CLASSES, ARCHITECTURES):
        row, late = position(columns, "late", architecture, name)
        _, available = position(columns, "availability", architecture, name)
        values = {"delay_ms": delays, "late": metrics["exhaustion"][:, row, late]}
        for outage in OUTAGES:
            values[f"availability_{outage}"] = metrics[outage][:, row, available]
        labels = {"class": name, "architecture": architecture}
        frames.append(labelled(pd.DataFrame(values), **labels))
    return pd.concat(frames, ignore_index=True)


def _delays_ms(study: Study) -> np.ndarray:
    """Return delays, evenly spaced in their logarithm, that reach past every shown class's bound and tail."""
    longest = 100 * _LEAST_MS
    for name in SHOWN_CLASSES:
        traffic = study.params.traffic.classes[name]
        longest = max(longest, float(traffic.delay_bound_ms), _TAIL_IN_QUEUE_TIMES * float(traffic.queue_ms))
    return np.geomspace(_LEAST_MS, 2 * longest, _DELAY_COUNT)


def at_exceedance(delays: pd.DataFrame, name: str, architecture: str, late: float, column: str) -> float:
    """Return `column` of the delay table at the delay that a share `late` of the class's messages exceed."""
    curve = delays[(delays["class"] == name) & (delays["architecture"] == architecture)]
    # `late` falls along the table, and `np.interp` needs rising values.
    return float(np.interp(-late, -curve["late"], curve[column]))
