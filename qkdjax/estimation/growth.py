"""Decide how many seeds to add for `run.precision` and `run.budget_s`.

`simulate` adds seeds in rounds. After each it measures the `relative_error`, and asks `Growth` whether to
go on.
"""

import time

import numpy as np
from jaxtyping import Float

from qkdjax.core import limits
from qkdjax.economics.metrics import Columns
from qkdjax.estimation.figures import Figures
from qkdjax.study import Study

_HEADLINES = (("max_unavailability", "all"), ("lcosec", "all"))  # as (metric, traffic class)

# The factor by which a round multiplies the seeds, if time allows.
_LEAST_FACTOR = 1.25
_MOST_FACTOR = 4
_OVERSHOOT = 1.1  # the precision is itself an estimate, so a round aims beyond the seeds that seem enough
_USABLE_TIME = 0.9  # the share of the remaining time that a round may plan for
_WORTHWHILE_FACTOR = 1.05  # a round that can afford no more than this is not run


class Growth:
    """The plan for a run's rounds of seeds. Its clock starts when it is made, just before the first round."""

    def __init__(self, study: Study, budget_s: float) -> None:
        self.scale = 1.0  # the seeds at the end of this round, as a multiple of the study's
        self._earlier_scale = 0.0  # the same at its start
        self._study = study
        self._round_began = time.monotonic()
        self._deadline = self._round_began + budget_s

    def plan_next_round(self, seeds: int, reached: float) -> bool:
        """Set `scale` for a further round, and return whether to run it.

        The round that has just ended brought the run to `seeds`, and to the precision `reached`.
        """
        wanted = self._study.settings.run.precision
        if reached <= (wanted or 0):
            return False
        factor = _MOST_FACTOR
        if wanted:
            # A half-width falls with the square root of the number of seeds.
            factor = np.clip(_OVERSHOOT * (reached / wanted) ** 2, _LEAST_FACTOR, _MOST_FACTOR)

        now = time.monotonic()
        added = self.scale - self._earlier_scale
        affordable = self.scale + _USABLE_TIME * (self._deadline - now) * added / (now - self._round_began)
        self._earlier_scale = self.scale
        self._round_began = now
        self.scale = min(self.scale * factor, affordable, limits.SEEDS / self._study.seeds)
        return round(self.scale * self._study.seeds) > _WORTHWHILE_FACTOR * seeds


def relative_error(metrics: Figures, columns: Columns) -> Float[np.ndarray, " point"]:
    """Return how far each point is from exact, in the terms of `run.precision`.

    That is the longer side of a figure's interval, as a share of the figure. The worst among the headline
    figures of all architectures counts, and an undefined figure does not. A figure of 0 gives infinity, or 0
    if its interval has no width. `metrics` has the axes (point, architecture, column).
    """
    headlines = [columns.index(column) for column in _HEADLINES]
    interval = metrics[..., headlines].interval()
    is_defined = np.isfinite(interval.value)
    value = np.where(is_defined, interval.value, 0)
    low = np.where(is_defined, interval.low, 0)
    high = np.where(is_defined, interval.high, 0)

    half_width = np.maximum(high - value, value - low)
    at_zero = np.where(half_width > 0, np.inf, 0)
    relative = np.divide(half_width, np.abs(value), where=value != 0, out=at_zero)
    return relative.max(axis=(1, 2))
