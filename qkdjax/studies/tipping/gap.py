"""The *gap*: the metric less its target, on a scale on which it is nearly straight.

Downtime from rare outages spans decades within a search. So a share is taken in log-odds and `sla_ratio`
in logarithms, where Newton steps converge in a few tries. Any other metric is taken as it is.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from qkdjax.studies.tipping.question import Question

# An offset keeps the logarithms finite at 0 and 1. It is this share of the target's distance from them.
_OFFSET_SHARE = 1e-3
_LEAST_OFFSET = 1e-15


class GapScale:
    """Turns values of one question's metric, and their gradients, into those of the gap."""

    def __init__(self, question: Question) -> None:
        self._target = question.target
        self._is_ratio = question.is_ratio
        self._is_share = question.is_share
        self.is_logarithmic = question.is_share or question.is_ratio
        distance = question.target
        if not question.is_ratio:
            distance = min(question.target, 1 - question.target)
        self._offset = max(_OFFSET_SHARE * distance, _LEAST_OFFSET)

    def gap(self, value: ArrayLike) -> Any:
        """Return the gap at one or several values of the metric. It is positive above the target."""
        return self._scaled(value) - self._scaled(self._target)

    def gap_interval(self, low: float, high: float) -> tuple[float, float]:
        """Return the gaps at the two ends of an interval of the metric.

        An interval that reaches the edge of a logarithmic scale sets no limit on that side. Its gap there
        is infinite, since a finite one would only measure the offset.
        """
        low_gap = float(self.gap(low))
        high_gap = float(self.gap(high))
        if self.is_logarithmic and low < high:
            largest = 1 if self._is_share else math.inf
            if low <= 0:
                low_gap = -math.inf
            if high >= largest:
                high_gap = math.inf
        return low_gap, high_gap

    def gradients(
        self, of_metric: Float[np.ndarray, "row key"], value: Float[np.ndarray, " row"]
    ) -> Float[np.ndarray, "row key"]:
        """Return the gap's gradients by the chain rule, from the metric's gradients and its value."""
        if self._is_ratio:
            return of_metric / (np.maximum(value, 0)[:, None] + self._offset)
        if self._is_share:
            share = np.clip(value, 0, 1)[:, None]
            return of_metric * (1 / (share + self._offset) + 1 / (1 - share + self._offset))
        return of_metric

    def _scaled(self, value: ArrayLike) -> Any:
        if self._is_ratio:
            return np.log(np.maximum(value, 0) + self._offset)
        if self._is_share:
            share = np.clip(value, 0, 1)
            return np.log(share + self._offset) - np.log(1 - share + self._offset)
        return np.asarray(value)
