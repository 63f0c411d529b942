"""Figures with their replicates, and the one place where a 95% interval is computed."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import stdtrit

_FIRST_GROUP = 2  # the row after the estimate and the uncorrected estimate


class Interval(NamedTuple):
    """A figure, its 95% interval, and the part of it that is the multilevel correction."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    correction: np.ndarray


@dataclasses.dataclass(frozen=True)
class Figures:
    """An array of figures, each in the versions that its interval needs.

    The versions are stacked in `rows`, so that any function of the figures gives all of them at once.
    Two simulations of the same seeds have matching groups, so their difference has a paired interval.
    """

    rows: Float[np.ndarray, "row ..."]
    group_count: int
    group_step: float  # how far each of `groups` lies from the estimate towards its group's own mean
    is_share: ArrayLike = False  # which figures must lie in [0, 1]

    @property
    def estimate(self) -> Float[np.ndarray, "..."]:
        return self.rows[0]

    @property
    def uncorrected(self) -> Float[np.ndarray, "..."]:
        """The estimate without the multilevel correction."""
        return self.rows[1]

    @property
    def groups(self) -> Float[np.ndarray, "group ..."]:
        return self.rows[_FIRST_GROUP : _FIRST_GROUP + self.group_count]

    @property
    def unseen(self) -> Float[np.ndarray, "extreme ..."]:
        """The figures under the fewest and the most outages that the seeds cannot rule out, if known."""
        return self.rows[_FIRST_GROUP + self.group_count :]

    def with_unseen(self, fewest: np.ndarray, most: np.ndarray) -> Self:
        return dataclasses.replace(self, rows=np.concatenate([self.sampled().rows, [fewest, most]]))

    def sampled(self) -> Self:
        """Without the allowance for unseen outages."""
        return dataclasses.replace(self, rows=self.rows[: _FIRST_GROUP + self.group_count])

    def map(
        self, function: Callable[..., np.ndarray], *others: "Figures", is_share: ArrayLike = False
    ) -> Self:
        """Apply `function` to the rows of these figures and of `others`. An undefined figure stays so."""
        arguments = [self.rows, *(other.rows for other in others)]
        count = min(map(len, arguments))
        with np.errstate(divide="ignore", invalid="ignore"):
            rows = function(*(argument[:count] for argument in arguments))
        return dataclasses.replace(self, rows=np.asarray(rows), is_share=is_share)

    def __sub__(self, other: "Figures") -> Self:
        return self.map(np.subtract, other)

    def __getitem__(self, at: Any) -> Self:
        at = at if isinstance(at, tuple) else (at,)
        is_share = np.broadcast_to(self.is_share, self.estimate.shape)[at]
        return dataclasses.replace(self, rows=self.rows[:, *at], is_share=is_share)

    def half_width(self) -> Float[np.ndarray, "..."]:
        """Student's 95% half-width, from the groups' spread. It is infinite if some group's figure is."""
        count = self.group_count
        if count < 2:
            return np.zeros(self.estimate.shape)
        finite = np.isfinite(self.groups).all(axis=0)
        groups = np.where(finite[None], self.groups, 0)
        spread = (groups - groups[:1]).std(axis=0, ddof=1)  # the shift keeps a constant's spread at exactly 0
        return np.where(finite, stdtrit(count - 1, 0.975) * spread / self.group_step / np.sqrt(count), np.inf)

    def interval(self) -> Interval:
        """The 95% interval, widened to hold the figure under outages that no seed saw."""
        value = self.estimate
        half = np.where(np.isfinite(value), self.half_width(), 0)
        low, high = np.fmin.reduce([value - half, *self.unseen]), np.fmax.reduce([value + half, *self.unseen])
        low, high = (np.where(self.is_share, np.clip(end, 0, 1), end)[()] for end in (low, high))
        known = np.isfinite(value) & np.isfinite(self.uncorrected)
        return Interval(value, low, high, np.where(known, value, 0) - np.where(known, self.uncorrected, 0))


def verdict(low: float, high: float, target: float) -> str:
    """Whether an availability's interval shows its target `met` or `missed`, or leaves it `undecided`."""
    return "met" if low >= target else "missed" if high < target else "undecided"
