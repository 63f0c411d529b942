"""The search for the first change of verdict as one parameter moves one way.

`tipping.roots` follows one smooth figure, a point at a time. A verdict hangs on dozens, and a ray only
proposes points, so that all rays can be evaluated together.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qkdjax.core.config import LARGEST
from qkdjax.core.declare import Declaration
from qkdjax.studies.sensitivity.verdict import Standing, margins, verdict_of

_NUDGE = 1e-9  # of distance: enough to be on one side of a place


class Flip(NamedTuple):
    """A row of `flips.csv`."""

    parameter: str
    value: float
    flips_at: float
    verdict_before: str
    verdict_after: str

    @property
    def change(self) -> float:
        """Relative to the value, so any change from 0 is the farthest."""
        return abs(self.flips_at / self.value - 1) if self.value else math.inf


class _Sample(NamedTuple):
    distance: float
    standing: Standing
    verdict: str


class Ray:
    """Distance is that of asinh(value / scale): the logarithm of a factor, but it can reach and leave 0.

    `slope` is the standing's derivative at `value`. The search ends at the distance `end`.
    """

    def __init__(
        self, key: str, value: float, declared: Declaration, sign: int, standing: Standing, slope: Standing
    ) -> None:
        self.key, self._value, self._sign = key, value, sign
        low, high = np.clip(declared.bounds, -LARGEST, LARGEST)
        self._bounds = [end if declared.admits(end) else end + _NUDGE * (value - end) for end in (low, high)]
        # From 0, the scale is the step that changes some figure by a factor of e.
        self._scale = 1e-6 * abs(value) or 1 / max(np.abs(slope).max(), 1 / min(high - low, 1e3))
        self._start = math.asinh(value / self._scale)
        self._slope = sign * slope * math.hypot(value, self._scale)
        self._samples = [_Sample(0.0, standing, str(verdict_of(standing)))]
        self._before = self._samples[0].verdict
        self.end = abs(math.asinh(self._bounds[sign > 0] / self._scale) - self._start)

    def value_at(self, distance: float) -> float:
        low, high = self._bounds
        return float(min(max(self._scale * math.sinh(self._start + self._sign * distance), low), high))

    def keep_within(self, allows: Callable[[str, float], bool]) -> None:
        """End where `allows(key, value)` does."""
        if not allows(self.key, self.value_at(self.end)):
            beyond, self.end = self.end, 0.0
            for _ in range(12):
                middle = (self.end + beyond) / 2
                if allows(self.key, self.value_at(middle)):
                    self.end = middle
                else:
                    beyond = middle

    def add(self, distance: float, standing: Standing) -> None:
        if all(sample.distance != distance for sample in self._samples):
            self._samples.append(_Sample(distance, standing, str(verdict_of(standing))))
            self._samples.sort(key=lambda sample: sample.distance)

    @property
    def is_bracketed(self) -> bool:
        return self._near() + 1 < len(self._samples)

    @property
    def span(self) -> tuple[float, float]:
        """The distances between which the flip lies, if there is one."""
        near = self._near()
        return self._samples[near].distance, self._samples[
            near + 1
        ].distance if self.is_bracketed else self.end

    def is_open(self, tolerance: float) -> bool:
        """Whether there is more to find, if a flip is wanted to within this share of its value."""
        near, far = self.span
        return far - near > (2.01 * self._half_width(far, tolerance) if self.is_bracketed else 0)

    def probes(self, tolerance: float) -> list[float]:
        """Two distances that settle the flip if it is where it is expected."""
        near, far = self.span
        if (crossing := self.crossing()) is None and not self.is_bracketed:
            return [(near + far) / 2, far]
        middle = (near + far) / 2 if crossing is None else crossing[0]
        half = self._half_width(middle, tolerance)
        return [max(middle - half, near), min(middle + half, far)]

    def crossing(self) -> tuple[float, str] | None:
        """The distance and the new verdict that the most local straight line predicts."""
        near = self._near()
        nearby = self._samples[max(near - 1, 0) : near + 3]
        lines = [(0.0, self._samples[0], self._slope)] if near == 0 else []
        for first, second in itertools.pairwise(nearby):
            width = second.distance - first.distance
            lines.append((width, first, (second.standing - first.standing) / width))
        lines.sort(key=lambda line: line[0])
        return next(filter(None, (self._along(sample, slope) for _, sample, slope in lines)), None)

    def flip(self) -> Flip | None:
        """Interpolated if it is bracketed, and otherwise predicted."""
        if self.is_bracketed:
            near, far = self._samples[self._near() :][:2]
            crossing = self._along(near, (far.standing - near.standing) / (far.distance - near.distance))
            distance, after = crossing[0] if crossing else far.distance, far.verdict
        elif crossing := self.crossing():
            distance, after = crossing
        else:
            return None
        return Flip(self.key, self._value, self.value_at(distance), self._before, after)

    def _near(self) -> int:
        """The last sample before the verdict changes."""
        changed = (i for i, sample in enumerate(self._samples) if sample.verdict != self._before)
        return next(changed, len(self._samples)) - 1

    def _half_width(self, distance: float, tolerance: float) -> float:
        return tolerance * max(abs(math.tanh(self._start + self._sign * distance)), 1e-6)

    def _along(self, sample: _Sample, slope: Standing) -> tuple[float, str] | None:
        """Where, within the span, the verdict first changes on the line through `sample`."""
        near, far = self.span
        with np.errstate(all="ignore"):
            zeros = sample.distance - margins(sample.standing) / margins(slope)
        zeros = np.sort(zeros[(near <= zeros) & (zeros <= far)])
        steps = np.add.outer([-_NUDGE, _NUDGE], zeros - sample.distance)
        before, after = verdict_of(sample.standing + np.multiply.outer(steps, slope))
        changes = np.flatnonzero((before == self._before) & (after != self._before))
        return (float(zeros[changes[0]]), str(after[changes[0]])) if len(changes) else None


def nearest_first(flips: Iterable[Flip | None]) -> list[Flip]:
    return sorted(filter(None, flips), key=lambda flip: flip.change)
