"""The verdict: the architecture with the lowest LCoSec among those shown to meet every SLA, or `none`.

It is read from a *standing*, which is near to linear in the logarithm of most parameters. That has a row
for each architecture: log(unavailability / what the SLA allows) for each class, at the cautious end of the
95% interval, and last log(LCoSec).
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation.figures import Interval
from qkdjax.estimation.tables import Estimate
from qkdjax.model.params import ARCHITECTURES
from qkdjax.model.traffic import sla_ratio
from qkdjax.study import Study

Standing: TypeAlias = Float[np.ndarray, "*point architecture figure"]
NONE = "none"
_LEAST, _MOST = 1e-18, 1e300  # keep the logarithms finite


def columns_of(study: Study, metric: str) -> list[int]:
    """Where a metric is for each class, and last where the LCoSec is."""
    columns = metric_columns(study.params)
    wanted = [*((metric, name) for name in study.params.traffic.classes), ("lcosec", "all")]
    return [columns.index(column) for column in wanted]


def standing_of(study: Study, metrics: Interval) -> Standing:
    *classes, cost = columns_of(study, "availability")
    downtime = np.maximum(1 - metrics.low[..., classes], _LEAST)
    lcosec = np.maximum(metrics.value[..., [cost]], _LEAST)
    figures = np.concatenate([sla_ratio(downtime, study.params.traffic.targets), lcosec], axis=-1)
    return np.log(np.fmin(figures, _MOST))


def standing_slopes(study: Study, estimate: Estimate) -> dict[str, Standing]:
    """Its derivative in each parameter, if intervals keep their relative width."""
    assert estimate.gradients is not None
    columns = columns_of(study, "unavailability")
    with np.errstate(all="ignore"):
        slopes = estimate.gradients.value[..., columns] / estimate.metrics.value[..., columns]
    return dict(zip(estimate.parameters, np.where(np.isfinite(slopes), slopes, 0), strict=True))


def verdict_of(standing: Standing) -> np.ndarray:
    meets = (standing[..., :-1] <= 0).all(axis=-1)
    cheapest = np.where(meets, standing[..., -1], np.inf).argmin(axis=-1)
    return np.where(meets.any(axis=-1), np.array(ARCHITECTURES)[cheapest], NONE)


def margins(standing: Float[np.ndarray, "architecture figure"]) -> Float[np.ndarray, " margin"]:
    """The verdict can change only where one of these changes its sign."""
    cost = standing[:, -1]
    return np.concatenate([standing[:, :-1].ravel(), cost - np.roll(cost, 1)])
