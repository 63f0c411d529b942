"""The search for the first change of verdict as one parameter moves one way.

The tipping search follows one smooth figure, a point at a time. A verdict hangs on dozens of figures, and
there are many rays. So a ray only proposes points, and `flips` evaluates those of all rays together.

A ray keeps the standings that it has been given as *samples*. Once one of them has another verdict, the flip
is *bracketed* between that sample and the one before. Straight lines through the samples predict where.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qkdjax.core.config import LARGEST
from qkdjax.core.declare import Declaration
from qkdjax.studies.sensitivity.verdict import Standing, margins, verdict_of

PROBES = 2  # the number of distances that `Ray.probes` proposes

_NUDGE = 1e-9  # enough to be on one side of a place: a distance, or a share of the way from a bound
_LINEAR_BELOW = 1e-6  # the share of its first value below which a parameter moves by steps, not by factors
_LARGEST_SCALE = 1e3  # for a parameter that starts at 0
_LEAST_TANH = 1e-6  # leaves some width to a bracket round a value of 0
_CLOSED_WIDTH = 2.01  # in half-widths: that between two probes, and a little for rounding
_BISECTIONS = 12  # to find where the study's checks stop a ray


class Flip(NamedTuple):
    """A row of `flips.csv`."""

    parameter: str
    value: float
    flips_at: float
    verdict_before: str
    verdict_after: str

    @property
    def change(self) -> float:
        """How far the flip is, as a share of the value. Any change from 0 is the farthest."""
        if self.value == 0:
            return math.inf
        return abs(self.flips_at / self.value - 1)


class Crossing(NamedTuple):
    """Where along a ray the verdict is expected to change, and to what."""

    distance: float
    verdict: str


class _Sample(NamedTuple):
    distance: float
    standing: Standing
    verdict: str

    @classmethod
    def of(cls, distance: float, standing: Standing) -> "_Sample":
        return cls(distance, standing, str(verdict_of(standing)))


class _Line(NamedTuple):
    """A straight line that stands in for the standing along a ray."""

    through: _Sample
    slope: Standing  # for each unit of distance
    width: float  # the distance over which the slope was taken, which is 0 for the gradient

    @classmethod
    def between(cls, first: _Sample, second: _Sample) -> "_Line":
        width = second.distance - first.distance
        return cls(first, (second.standing - first.standing) / width, width)

    def verdicts_at(self, distances: np.ndarray, offset: float) -> np.ndarray:
        """Return the verdict on the line at `offset` beyond each of the distances."""
        steps = offset + (distances - self.through.distance)
        return verdict_of(self.through.standing + np.multiply.outer(steps, self.slope))


class Ray:
    """One parameter moving from `value`, down if `sign` is −1 and up if it is 1.

    Distance along the ray is measured in asinh(value / scale). That is the logarithm of a factor, except
    near 0, which it can reach and leave. `standing` is that at `value`, and `slope` its derivative in the
    parameter. The search ends at the distance `end`, which is at first the end of the declared range.
    """

    def __init__(
        self, key: str, value: float, declared: Declaration, sign: int, standing: Standing, slope: Standing
    ) -> None:
        self.key = key
        self._value = value
        self._sign = sign

        low, high = np.clip(declared.bounds, -LARGEST, LARGEST)
        self._lowest = _admitted(low, value, declared)
        self._highest = _admitted(high, value, declared)
        self._scale = _scale_of(value, slope, range_width=high - low)
        self._start = math.asinh(value / self._scale)
        last_value = self._highest if sign > 0 else self._lowest
        self.end = abs(math.asinh(last_value / self._scale) - self._start)

        first = _Sample.of(0.0, standing)
        self._samples = [first]  # by distance
        self._first_verdict = first.verdict
        value_per_distance = math.hypot(value, self._scale)
        self._tangent = _Line(first, sign * slope * value_per_distance, width=0.0)

    def value_at(self, distance: float) -> float:
        """Return the parameter's value at a distance, within its declared range."""
        value = self._scale * math.sinh(self._start + self._sign * distance)
        return float(min(max(value, self._lowest), self._highest))

    def keep_within(self, allows: Callable[[str, float], bool]) -> None:
        """Shorten the ray, so that it ends at a value for which `allows(key, value)` holds."""
        if allows(self.key, self.value_at(self.end)):
            return
        allowed = 0.0
        refused = self.end
        for _ in range(_BISECTIONS):
            middle = (allowed + refused) / 2
            if allows(self.key, self.value_at(middle)):
                allowed = middle
            else:
                refused = middle
        self.end = allowed

    def add(self, distance: float, standing: Standing) -> None:
        """Keep the standing at a distance as a sample, unless there is one at that distance already."""
        if all(sample.distance != distance for sample in self._samples):
            self._samples.append(_Sample.of(distance, standing))
            self._samples.sort(key=lambda sample: sample.distance)

    @property
    def is_bracketed(self) -> bool:
        """Whether some sample has another verdict than the first."""
        return self._last_unchanged() + 1 < len(self._samples)

    def is_open(self, tolerance: float) -> bool:
        """Return whether there is more to find, if a flip is wanted to within this share of its value."""
        near, far = self._span()
        if self.is_bracketed:
            return far - near > _CLOSED_WIDTH * self._half_width(far, tolerance)
        return far > near

    def probes(self, tolerance: float) -> list[float]:
        """Return two distances that settle the flip if it is where it is expected."""
        near, far = self._span()
        middle = (near + far) / 2
        crossing = self.crossing()
        if crossing is None and not self.is_bracketed:
            return [middle, far]  # no flip is expected, and the ray's end can rule one out
        expected = middle if crossing is None else crossing.distance
        half_width = self._half_width(expected, tolerance)
        return [max(expected - half_width, near), min(expected + half_width, far)]

    def even_steps(self, count: int) -> list[float]:
        """Return `count` distances that divide evenly the span in which the flip lies."""
        near, far = self._span()
        with_ends = np.linspace(near, far, count + 2)
        return with_ends[1:-1].tolist()

    def crossing(self) -> Crossing | None:
        """Return the flip that is predicted by the most local straight line that predicts one."""
        last = self._last_unchanged()
        # The span's two ends, and one more sample on each side, as far as there are any.
        around = self._samples[max(last - 1, 0) : last + 3]
        lines = [_Line.between(first, second) for first, second in itertools.pairwise(around)]
        if last == 0:
            lines.append(self._tangent)
        for line in sorted(lines, key=lambda line: line.width):
            crossing = self._crossing_on(line)
            if crossing is not None:
                return crossing
        return None

    def flip(self) -> Flip | None:
        """Return the flip: interpolated if it is bracketed, else predicted, or None if none is expected."""
        crossing = self._interpolated() if self.is_bracketed else self.crossing()
        if crossing is None:
            return None
        flips_at = self.value_at(crossing.distance)
        return Flip(self.key, self._value, flips_at, self._first_verdict, crossing.verdict)

    def _interpolated(self) -> Crossing:
        """Return the crossing within the bracket. Its verdict is the one that the bracket's far end gave."""
        last = self._last_unchanged()
        near = self._samples[last]
        far = self._samples[last + 1]
        crossing = self._crossing_on(_Line.between(near, far))
        distance = far.distance if crossing is None else crossing.distance
        return Crossing(distance, far.verdict)

    def _last_unchanged(self) -> int:
        """Return the index of the last sample before the verdict first changes."""
        for index, sample in enumerate(self._samples):
            if sample.verdict != self._first_verdict:
                return index - 1
        return len(self._samples) - 1

    def _span(self) -> tuple[float, float]:
        """Return the distances between which the flip lies, if there is one."""
        last = self._last_unchanged()
        near = self._samples[last].distance
        if self.is_bracketed:
            return near, self._samples[last + 1].distance
        return near, self.end

    def _half_width(self, distance: float, tolerance: float) -> float:
        """Return the step from `distance` over which the value changes by the share `tolerance`."""
        # The value is a sinh, so it changes by a share of 1/tanh for each unit of distance.
        return tolerance * max(abs(math.tanh(self._start + self._sign * distance)), _LEAST_TANH)

    def _crossing_on(self, line: _Line) -> Crossing | None:
        """Return where the verdict first changes on `line`, within the span."""
        near, far = self._span()
        with np.errstate(all="ignore"):  # a margin that does not move has no zero
            zeros = line.through.distance - margins(line.through.standing) / margins(line.slope)
        zeros = np.sort(zeros[(near <= zeros) & (zeros <= far)])
        if not len(zeros):
            return None

        # Not every margin decides the verdict, so look at both sides of each zero.
        before = line.verdicts_at(zeros, -_NUDGE)
        after = line.verdicts_at(zeros, _NUDGE)
        changes = np.flatnonzero((before == self._first_verdict) & (after != self._first_verdict))
        if not len(changes):
            return None
        return Crossing(float(zeros[changes[0]]), str(after[changes[0]]))


def _admitted(bound: float, value: float, declared: Declaration) -> float:
    """Return a bound of a key's range or, if the range leaves the bound out, a number just inside."""
    if declared.admits(bound):
        return bound
    return bound + _NUDGE * (value - bound)


def _scale_of(value: float, slope: Standing, range_width: float) -> float:
    """Return the size below which a parameter moves by equal steps, and above which by equal factors."""
    scale = _LINEAR_BELOW * abs(value)
    if scale > 0:
        return scale
    # From 0, it is the step that changes some figure by a factor of e, unless that is too long a step.
    longest = min(range_width, _LARGEST_SCALE)
    return 1 / max(np.abs(slope).max(), 1 / longest)
