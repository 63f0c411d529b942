"""Delay distributions on metro. P(delay > x) is the metric `late` with the delay bound moved to x."""

import numpy as np
import pandas as pd

from qkdjax.estimation import flat
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.paper.design import labelled
from qkdjax.studies.paper.plan import OUTAGES, SHOWN_CLASSES
from qkdjax.study import Study

_LEAST_MS = 0.1


def delay_table(study: Study, shares: np.ndarray) -> pd.DataFrame:
    """P(delay > `delay_ms`) over all sites and runs, and the availability if that were the class's bound."""
    classes = study.params.traffic.classes
    longest = max(
        max(float(classes[k].delay_bound_ms), 20 * float(classes[k].queue_ms)) for k in SHOWN_CLASSES
    )

    delays = np.geomspace(_LEAST_MS, 2 * max(longest, 100 * _LEAST_MS), 600)
    points = {f"traffic.classes.{name}.delay_bound_ms": delays for name in SHOWN_CLASSES}
    mean = np.broadcast_to(shares.mean(axis=0), (len(delays), 1, *shares.shape[1:]))
    found = {}
    for outage in OUTAGES:
        params = study.replace({"outage": outage}).params
        layout = flat.Layout.of(params)
        theta = layout.vectors(params, points, np.arange(len(delays)))
        found[outage] = flat.metrics(layout, study.topology, theta, mean)
    frames = []
    for name in SHOWN_CLASSES:
        for architecture in ARCHITECTURES:
            columns = {"delay_ms": delays, "late": found["exhaustion"].get("late", architecture, name)[:, 0]}
            for outage in OUTAGES:
                columns[f"availability_{outage}"] = found[outage].get("availability", architecture, name)[
                    :, 0
                ]
            frames.append(labelled(pd.DataFrame(columns), **{"class": name}, architecture=architecture))
    return pd.concat(frames, ignore_index=True)


def at_exceedance(delays: pd.DataFrame, name: str, architecture: str, late: float, column: str) -> float:
    """`column` at the delay that a share `late` of the class's messages exceed."""
    own = delays[(delays["class"] == name) & (delays["architecture"] == architecture)]
    return float(np.interp(-late, -own["late"], own[column]))
