"""The verdict: the architecture with the lowest LCoSec among those shown to meet every SLA, or `none`.

It is read from a *standing*, which has a row for each architecture. A row holds:

- for each class, log(unavailability / what the SLA allows), at the cautious end of the 95% interval, so that
  the SLA is met if this is at most 0;
- last, log(LCoSec).

A standing is near to linear in the logarithm of most parameters, so straight lines predict its flips well.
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
NONE = "none"  # the verdict if no architecture is shown to meet every SLA

# Places along a standing's last axis.
_SLAS = slice(None, -1)
_COST = -1

# These keep the logarithms finite.
_LEAST = 1e-18
_MOST = 1e300


def class_columns(study: Study, metric: str) -> list[int]:
    """Return where `metric` is among the study's columns of metrics, for each traffic class."""
    columns = metric_columns(study.params)
    return [columns.index((metric, name)) for name in study.params.traffic.classes]


def _cost_column(study: Study) -> int:
    return metric_columns(study.params).index(("lcosec", "all"))


def standing_of(study: Study, metrics: Interval) -> Standing:
    """Return the standing at each point of `metrics`."""
    lowest_availability = metrics.low[..., class_columns(study, "availability")]
    downtime = np.maximum(1 - lowest_availability, _LEAST)
    lcosec = np.maximum(metrics.value[..., [_cost_column(study)]], _LEAST)
    figures = np.concatenate([sla_ratio(downtime, study.params.traffic.targets), lcosec], axis=-1)
    return np.log(np.fmin(figures, _MOST))  # `fmin` makes an undefined figure the worst


def standing_slopes(study: Study, estimate: Estimate) -> dict[str, Standing]:
    """Return the standing's derivative in each parameter, if intervals keep their relative width."""
    assert estimate.gradients is not None
    columns = [*class_columns(study, "unavailability"), _cost_column(study)]
    with np.errstate(all="ignore"):
        slopes = estimate.gradients.value[..., columns] / estimate.metrics.value[..., columns]
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    return dict(zip(estimate.parameters, slopes, strict=True))


def verdict_of(standing: Standing) -> np.ndarray:
    """Return the verdict at each point of a standing, as the name of an architecture or `NONE`."""
    meets_slas = (standing[..., _SLAS] <= 0).all(axis=-1)
    cheapest = np.where(meets_slas, standing[..., _COST], np.inf).argmin(axis=-1)
    return np.where(meets_slas.any(axis=-1), np.array(ARCHITECTURES)[cheapest], NONE)


def margins(standing: Float[np.ndarray, "architecture figure"]) -> Float[np.ndarray, " margin"]:
    """Return the numbers of which one must change its sign for the verdict to change.

    They are each SLA under each architecture, and the difference in cost of each pair of architectures.
    """
    cost = standing[:, _COST]
    cost_differences = cost - np.roll(cost, 1)  # with three architectures, these are all the pairs
    return np.concatenate([standing[:, _SLAS].ravel(), cost_differences])
