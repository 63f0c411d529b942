"""Simulated figures in all the versions that their intervals need, and the intervals themselves.

This is the one place where the interval of a simulated figure is computed. `Figures.rows` stacks the versions
along its first axis:

    0           the estimate
    1           the estimate without the multilevel correction
    2 to G + 1  the estimate moved towards each of the G groups of seeds
    two more    if known, the figure under the fewest and the most outages that the seeds cannot rule out

A function that is applied to every row alike, such as the metrics of some shares, so carries the interval
along with the estimate.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import stdtrit

_ESTIMATE = 0
_UNCORRECTED = 1
_FIRST_GROUP = 2
_TAIL = 0.025  # the chance that the truth lies beyond one end of a 95% interval


class Interval(NamedTuple):
    """A figure, its 95% interval, and the part of it that is the multilevel correction."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    correction: np.ndarray


@dataclasses.dataclass(frozen=True)
class Figures:
    """An array of figures, each in the versions that its interval needs.

    Indexing and the axes that docstrings name leave out the first axis of `rows`. Two simulations of the
    same seeds have matching groups, so their difference has a paired interval.
    """

    rows: Float[np.ndarray, "row ..."]
    group_count: int
    group_step: float  # the share of the way from the estimate to a group's own mean at which its row lies
    is_share: ArrayLike = False  # which figures must lie in [0, 1]

    @property
    def estimate(self) -> Float[np.ndarray, "..."]:
        """The figures from all seeds."""
        return self.rows[_ESTIMATE]

    @property
    def uncorrected(self) -> Float[np.ndarray, "..."]:
        """The estimate without the multilevel correction."""
        return self.rows[_UNCORRECTED]

    @property
    def groups(self) -> Float[np.ndarray, "group ..."]:
        """The estimate, moved by `group_step` towards each group of seeds."""
        return self.rows[_FIRST_GROUP : self._first_unseen]

    @property
    def unseen(self) -> Float[np.ndarray, "extreme ..."]:
        """The figures under the fewest and the most outages that the seeds cannot rule out, if known."""
        return self.rows[self._first_unseen :]

    @property
    def _first_unseen(self) -> int:
        return _FIRST_GROUP + self.group_count

    def with_unseen(self, fewest: np.ndarray, most: np.ndarray) -> Self:
        """Return the figures with these two extremes, in place of any that they have."""
        return dataclasses.replace(self, rows=np.concatenate([self.sampled().rows, [fewest, most]]))

    def sampled(self) -> Self:
        """Return the figures without the allowance for unseen outages."""
        return dataclasses.replace(self, rows=self.rows[: self._first_unseen])

    def map(
        self, function: Callable[..., np.ndarray], *others: "Figures", is_share: ArrayLike = False
    ) -> Self:
        """Apply `function` to the rows of these figures and of `others`. An undefined figure stays so.

        The rows are paired one by one, so `others` must have the same groups, or `ValueError` is raised.
        The result has an allowance for unseen outages only if all the figures have one.
        """
        for other in others:
            self._check_same_groups(other)
        operands: list[Figures] = [self, *others]
        shared_rows = min(len(operand.rows) for operand in operands)
        arguments = [operand.rows[:shared_rows] for operand in operands]
        with np.errstate(divide="ignore", invalid="ignore"):
            rows = function(*arguments)
        return dataclasses.replace(self, rows=np.asarray(rows), is_share=is_share)

    def _check_same_groups(self, other: "Figures") -> None:
        """Refuse figures whose rows stand for other seeds than ours. Their interval would be wrong."""
        if other.group_count != self.group_count:
            raise ValueError(
                f"Figures from {self.group_count} and from {other.group_count} groups of seeds cannot be "
                "paired. Simulate both with the same number of groups."
            )
        if other.group_step != self.group_step:
            raise ValueError(
                "Figures of single seeds cannot be paired with those of groups. Simulate both with "
                'groups="seed", or neither.'
            )

    def __sub__(self, other: "Figures") -> Self:
        return self.map(np.subtract, other)

    def __getitem__(self, at: Any) -> Self:
        if not isinstance(at, tuple):
            at = (at,)
        is_share = np.broadcast_to(self.is_share, self.estimate.shape)[at]
        return dataclasses.replace(self, rows=self.rows[:, *at], is_share=is_share)

    def variance(self) -> Float[np.ndarray, "..."]:
        """Return the variance of the estimate, from the spread between the groups.

        It is infinite where some group's figure is not finite. One group has no spread, and gives 0.
        """
        if self.group_count < 2:
            return np.zeros(self.estimate.shape)
        is_finite = np.isfinite(self.groups).all(axis=0)
        groups = np.where(is_finite[None], self.groups, 0)
        spread = (groups - groups[:1]).var(axis=0, ddof=1)  # the shift keeps a constant's spread at exactly 0
        of_one_group = spread / self.group_step**2
        return np.where(is_finite, of_one_group / self.group_count, np.inf)

    def half_width(self, tail: float = _TAIL) -> Float[np.ndarray, "..."]:
        """Return half the width of Student's interval, which leaves out the chance `tail` on each side."""
        degrees_of_freedom = max(self.group_count - 1, 1)
        return stdtrit(degrees_of_freedom, 1 - tail) * np.sqrt(self.variance())

    def interval(self, tail: float = _TAIL) -> Interval:
        """Return the 95% interval, widened to hold the figure under outages that no seed saw."""
        value = self.estimate
        half = np.where(np.isfinite(value), self.half_width(tail), 0)
        # More outages raise some figures and lower others, so either extreme may set either end.
        # Unlike `min` and `max`, these pass over an extreme that is undefined.
        low = np.fmin.reduce([value - half, *self.unseen])
        high = np.fmax.reduce([value + half, *self.unseen])
        is_known = np.isfinite(value) & np.isfinite(self.uncorrected)
        correction = np.where(is_known, value, 0) - np.where(is_known, self.uncorrected, 0)
        return Interval(value, self._clip_shares(low), self._clip_shares(high), correction)

    def _clip_shares(self, end: np.ndarray) -> np.ndarray:
        """Keep one end of the intervals within [0, 1], for the figures that are shares."""
        clipped = np.where(self.is_share, np.clip(end, 0, 1), end)
        return clipped[()]  # a single figure becomes a scalar

    def largest(self, axis: int) -> Self:
        """Return the largest figure along a negative `axis`. Its interval allows for picking it among many.

        The largest estimate tends to be too large. So the lower end must hold for all figures at once
        (Bonferroni). The upper end need only hold for the one that is truly the largest.
        """
        candidates = self.estimate.shape[axis]
        low = self.interval(_TAIL / candidates).low.max(axis=axis)
        high = self.interval().high.max(axis=axis)
        picked = self.map(lambda rows: rows.max(axis=axis), is_share=np.all(self.is_share))
        return picked.with_unseen(low, high)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields as arrays, for a checkpoint."""
        return {field.name: np.asarray(getattr(self, field.name)) for field in dataclasses.fields(self)}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Return the figures that gave these `arrays`. Arrays with other names are ignored."""
        return cls(
            rows=arrays["rows"],
            group_count=int(arrays["group_count"]),
            group_step=float(arrays["group_step"]),
            is_share=arrays["is_share"],
        )


def verdict(low: float, high: float, target: float) -> str:
    """Say whether an availability's interval shows its target `met` or `missed`, or leaves it `undecided`."""
    if low >= target:
        return "met"
    if high < target:
        return "missed"
    return "undecided"
