"""Figures with their replicates, and the one place where a 95% interval is computed."""

import dataclasses
from collections.abc import Callable, Mapping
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

    def variance(self) -> Float[np.ndarray, "..."]:
        """Of the estimate, from the groups' spread. It is infinite if some group's figure is."""
        if self.group_count < 2:
            return np.zeros(self.estimate.shape)
        finite = np.isfinite(self.groups).all(axis=0)
        groups = np.where(finite[None], self.groups, 0)
        spread = (groups - groups[:1]).var(axis=0, ddof=1)  # the shift keeps a constant's spread at exactly 0
        return np.where(finite, spread / self.group_step**2 / self.group_count, np.inf)

    def half_width(self, tail: float = 0.025) -> Float[np.ndarray, "..."]:
        """By Student's distribution."""
        return stdtrit(max(self.group_count - 1, 1), 1 - tail) * np.sqrt(self.variance())

    def interval(self, tail: float = 0.025) -> Interval:
        """The 95% interval, widened to hold the figure under outages that no seed saw."""
        value = self.estimate
        half = np.where(np.isfinite(value), self.half_width(tail), 0)
        low, high = np.fmin.reduce([value - half, *self.unseen]), np.fmax.reduce([value + half, *self.unseen])
        low, high = (np.where(self.is_share, np.clip(end, 0, 1), end)[()] for end in (low, high))
        known = np.isfinite(value) & np.isfinite(self.uncorrected)
        return Interval(value, low, high, np.where(known, value, 0) - np.where(known, self.uncorrected, 0))

    def largest(self, axis: int) -> Self:
        """The largest along an axis counted from the end, whose interval allows for picking it among many.

        The largest estimate tends to be too large. So the lower end must hold for all figures at once
        (Bonferroni). The upper end need only hold for the one that is truly the largest.
        """
        low = self.interval(0.025 / self.estimate.shape[axis]).low.max(axis=axis)
        picked = self.map(lambda rows: rows.max(axis=axis), is_share=np.all(self.is_share))
        return picked.with_unseen(low, self.interval().high.max(axis=axis))

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint. `Figures.restored` reads them."""
        return {field.name: np.asarray(getattr(self, field.name)) for field in dataclasses.fields(self)}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(
            arrays["rows"], int(arrays["group_count"]), float(arrays["group_step"]), arrays["is_share"]
        )


def verdict(low: float, high: float, target: float) -> str:
    """Whether an availability's interval shows its target `met` or `missed`, or leaves it `undecided`."""
    return "met" if low >= target else "missed" if high < target else "undecided"
