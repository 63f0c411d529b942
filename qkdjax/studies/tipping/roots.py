"""Find the one place where a costly function crosses zero, or say why there is no such place.

A search has three steps. It scans evenly spaced points. It probes between them where their slopes hint at
a hidden crossing. If exactly one crossing is seen, it closes in by Newton steps, guarded by bisection.

SciPy's bracketing methods ignore slopes and take a jump for a root, so the search is written out here.
Nothing in this module knows of studies; `locate.py` supplies the function, whose value is called the gap.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

# The statuses of a search, as docs/tipping.md explains them.
FOUND = "found"
NO_CROSSING = "no_crossing"
SEVERAL = "several_crossings"
FLAT = "flat"
JUMP = "jump"
UNDEFINED = "undefined"
NOT_CONVERGED = "not_converged"

_MOST_PROBES = 6  # added to the scan, to look for hidden crossings
_MOST_STEPS = 60  # to close in on a bracketed crossing
_MOST_CORRECTIONS = 5  # Newton steps from a predicted root

# Shares of the largest gap.
_ZERO = 1e-10  # a smaller gap counts as zero
_NO_CHANGE = 1e-6  # gaps that differ by less count as equal
_NEARLY_LINEAR = 1e-2  # from a smaller gap, one Newton step can be trusted

# A tolerance relative to a root near 0 would vanish. So a root counts as at least this share of the range.
_LEAST_ROOT_FOR_STEP = 1e-9
_LEAST_ROOT_FOR_BRACKET = 1e-2

_CLOSED_BRACKET = 0.1  # a bracket is not narrowed below this share of the tolerance
_WITHIN_ROUGHNESS = 0.05  # a gap below this share of the roughness is as near zero as the seeds can tell
_BESIDE = 0.02  # how far from a zero its neighbour is sampled, as a share of the way to the next sample
_WORTH_A_NEIGHBOUR = 0.05  # a zero needs a neighbour if the next sample is this share of the range away


class Sample(NamedTuple):
    """The function at one point."""

    at: float
    gap: float  # NaN where the function is undefined
    slope: float | None = None  # None if the function has no gradient
    roughness: float = 0.0  # a step in the gap smaller than this comes from the finite number of seeds

    @property
    def is_defined(self) -> bool:
        return not math.isnan(self.gap)


class Solution(NamedTuple):
    """What a search found."""

    status: str
    sample: Sample | None = None  # if `FOUND`: one Newton step along its slope leads to the root
    brackets: tuple[tuple[float, float], ...] = ()  # around what was found instead of one root


class RootFinder:
    """Searches one function between two bounds, once: by `solve`, or from a prediction by `correct`.

    `tolerance` is relative to the root, or absolute if not `relative`.
    """

    def __init__(
        self,
        function: Callable[[float], Sample],
        low: float,
        high: float,
        tolerance: float,
        *,
        relative: bool,
    ) -> None:
        self._function = function
        self._low = low
        self._high = high
        self._tolerance = tolerance
        self._relative = relative
        self.samples: list[Sample] = []  # in ascending order of `at`
        self.largest_gap = 0.0  # in absolute value, over the scan

    def solve(self, scan: int) -> Solution:
        """Scan `scan` points, look closer where the slopes hint at more, and refine a single crossing."""
        for at in np.linspace(self._low, self._high, scan):
            self._sample(at)
        self.largest_gap = max((abs(sample.gap) for sample in self._defined()), default=0.0)
        self._probe()

        on_plateau = [sample.at for sample in self.samples if self._is_on_plateau(sample)]
        if on_plateau:
            return Solution(FLAT, brackets=((on_plateau[0], on_plateau[-1]),))
        all_defined = all(sample.is_defined for sample in self.samples)
        if all_defined and np.ptp([sample.gap for sample in self.samples]) <= _NO_CHANGE * self.largest_gap:
            return Solution(FLAT)

        crossings = self._crossings()
        if len(crossings) > 1:
            return Solution(SEVERAL, brackets=tuple((left.at, right.at) for left, right in crossings))
        if not crossings:
            return Solution(NO_CROSSING if all_defined else UNDEFINED)
        left, right = crossings[0]
        if left is right:  # a sample has hit the root
            return Solution(FOUND, left._replace(slope=self._slope(left)))
        return self._refine(left, right)

    def correct(self, at: float, expected_slope: float, largest_gap: float) -> Solution | None:
        """Take Newton steps from the predicted root `at`. Return None if they do not settle.

        There is no scan, so `expected_slope` and `largest_gap` come from the search of a similar function.
        """
        previous_distance = math.inf
        for _ in range(_MOST_CORRECTIONS):
            if not self._low <= at <= self._high or not self._is_new(at):
                return None
            sample = self._sample(at)
            slope = self._slope(sample)
            if sample.slope is None and len(self.samples) == 1:  # a secant needs a second sample
                slope = expected_slope
            comes_nearer = abs(sample.gap) < previous_distance
            keeps_direction = slope * expected_slope > 0
            if not (comes_nearer and keeps_direction):
                return None
            at = sample.at - sample.gap / slope
            previous_distance = abs(sample.gap)
            if self._has_settled(sample, slope, largest_gap) and self._low <= at <= self._high:
                return Solution(FOUND, sample._replace(slope=slope))
        return None

    # Closing in on a crossing.

    def _refine(self, first: Sample, last: Sample) -> Solution:
        """Close in on the crossing between two samples whose gaps have opposite signs."""
        largest_gap = max(abs(first.gap), abs(last.gap))
        rise = last.gap - first.gap
        left = first
        right = last
        at = brentq(self._cubic(left, right), left.at, right.at, xtol=1e-14 * (right.at - left.at))
        previous_distance = math.inf
        for _ in range(_MOST_STEPS):
            sample = self._sample(at)
            if not sample.is_defined:
                return Solution(UNDEFINED, brackets=((left.at, right.at),))
            if sample.slope is None and self._sign(sample) == 0:
                # Only a neighbour tells a root from a flat stretch.
                self._sample(at + _BESIDE * (right.at - at))
            if self._is_on_plateau(sample):
                return Solution(FLAT, brackets=((at, at),))

            slope = self._slope(sample)
            if self._has_settled(sample, slope, largest_gap):
                if sample.slope is not None and slope * rise < 0:
                    # It crosses against the overall rise here, so it must also cross on either side.
                    return Solution(SEVERAL, brackets=((first.at, at), (at, at), (at, last.at)))
                if left.at <= at - sample.gap / slope <= right.at:
                    return Solution(FOUND, sample._replace(slope=slope))

            if (sample.gap > 0) == (left.gap > 0):
                left = sample
            else:
                right = sample
            if right.at - left.at <= _CLOSED_BRACKET * self._resolution(at, _LEAST_ROOT_FOR_BRACKET):
                return self._jump_or_root(left, right, sample)

            # Bisect if Newton's step leaves the bracket, or if the last step gained little.
            newton = self._newton_step_within(left, right)
            if newton is not None and abs(sample.gap) <= previous_distance / 2:
                at = newton
            else:
                at = (left.at + right.at) / 2
            previous_distance = abs(sample.gap)
        return Solution(NOT_CONVERGED, brackets=((left.at, right.at),))

    def _newton_step_within(self, left: Sample, right: Sample) -> float | None:
        """Return where a Newton step lands inside the bracket, trying from the end nearer zero first."""
        for end in sorted((left, right), key=lambda sample: abs(sample.gap)):
            slope = self._slope(end)
            if slope == 0:
                continue
            at = end.at - end.gap / slope
            if left.at < at < right.at:
                return at
        return None

    def _jump_or_root(self, left: Sample, right: Sample, latest: Sample) -> Solution:
        """Judge a bracket that has closed. It is a jump if neither slopes nor roughness explain its rise."""
        width = right.at - left.at
        rise = right.gap - left.gap
        steepest = max(abs(self._slope(left)), abs(self._slope(right)))
        if abs(rise) > max(2 * steepest * width, latest.roughness):
            return Solution(JUMP, brackets=((left.at, right.at),))
        return Solution(FOUND, latest._replace(slope=rise / width))

    def _has_settled(self, sample: Sample, slope: float, largest_gap: float) -> bool:
        """Return whether the sample is so near zero that one more Newton step needs no check."""
        within_tolerance = abs(slope) * self._resolution(sample.at, _LEAST_ROOT_FOR_STEP)
        small_enough = max(within_tolerance, _WITHIN_ROUGHNESS * sample.roughness)
        return slope != 0 and abs(sample.gap) <= min(small_enough, _NEARLY_LINEAR * largest_gap)

    def _resolution(self, at: float, least_share: float) -> float:
        """Return the tolerance as a distance, for a root that counts as at least a share of the range."""
        if not self._relative:
            return self._tolerance
        return self._tolerance * max(abs(at), least_share * (self._high - self._low))

    # Looking for what the scan has missed.

    def _probe(self) -> None:
        """Sample the first suspect place, and look again with what it shows, a few times over."""
        for _ in range(_MOST_PROBES):
            suspect = next(filter(self._is_new, self._suspects()), None)
            if suspect is None:
                return
            self._sample(suspect)

    def _suspects(self) -> Iterator[float]:
        """Yield the places between samples at which a crossing or a flat stretch may hide."""
        crossings = self._crossings()
        if len(crossings) > 1:  # more of them would not change the status
            return
        for left, right in itertools.pairwise(self.samples):
            width = right.at - left.at
            if not (left.is_defined and right.is_defined):
                # The function may cross just before it becomes undefined.
                if left.is_defined != right.is_defined and not crossings:
                    yield left.at + width / 2
            elif left.slope is None and self._sign(left) * self._sign(right) == 0:
                # Without a gradient, only a close neighbour shows whether a zero lies on a flat stretch.
                if width > _WORTH_A_NEIGHBOUR * (self._high - self._low):
                    share = _BESIDE if self._sign(left) == 0 else 1 - _BESIDE
                    yield left.at + width * share
            else:
                for at in self._turns(left, right):
                    # A probe right beside a sample would show nothing new.
                    yield float(np.clip(at, left.at + width / 10, right.at - width / 10))

    def _turns(self, left: Sample, right: Sample) -> list[float]:
        """Return where the function may turn on the far side of zero, if the slopes show that it turns."""
        left_slope = self._trend(left)
        right_slope = self._trend(right)
        rise = right.gap - left.gap
        is_steady = left_slope * rise >= 0 and right_slope * rise >= 0 and left_slope * right_slope >= 0
        if is_steady and (left.slope is None or left.gap * right.gap >= 0):  # the cubic would only overshoot
            return []

        on_one_side = left.gap * right.gap > 0
        dips_towards_zero = left_slope * left.gap < 0 < right_slope * right.gap
        if on_one_side and dips_towards_zero:
            # A convex dip stays above the point where its two tangents meet.
            meeting = left.at + (rise - right_slope * (right.at - left.at)) / (left_slope - right_slope)
            gap_at_meeting = left.gap + left_slope * (meeting - left.at)
            if left.at < meeting < right.at and gap_at_meeting * left.gap < 0:
                return [meeting]

        if on_one_side and left_slope * rise < 0 and right_slope * rise < 0:
            # Both slopes run against the rise, so the function jumps in between, as where a trusted node is
            # added. Look behind the place at which the end nearer zero would reach it.
            near, far = sorted((right, left), key=lambda sample: abs(sample.gap))
            reaches_zero = near.at - near.gap / self._trend(near)
            if left.at < reaches_zero < right.at:
                return [(reaches_zero + far.at) / 2]
        return self._turns_of_cubic(left, right)

    def _turns_of_cubic(self, left: Sample, right: Sample) -> list[float]:
        """Return where the cubic through two samples turns with another sign than it has before and after."""
        cubic = self._cubic(left, right)
        turns = cubic.derivative().roots(extrapolate=False)
        signs = [self._sign(left), *np.sign(cubic(turns)), self._sign(right)]
        across_zero = []
        for index, at in enumerate(turns):
            before, here, after = signs[index : index + 3]
            if here != before and here != after:
                across_zero.append(at)
        return across_zero

    # What the samples show.

    def _sample(self, at: float) -> Sample:
        """Evaluate the function, and keep the sample."""
        sample = self._function(float(at))
        self.samples = sorted([*self.samples, sample], key=lambda other: other.at)
        return sample

    def _is_new(self, at: float) -> bool:
        return all(sample.at != at for sample in self.samples)

    def _defined(self) -> list[Sample]:
        return [sample for sample in self.samples if sample.is_defined]

    def _sign(self, sample: Sample) -> float:
        """Return the sign of the gap: 0 within rounding of zero, and NaN where it is undefined."""
        if abs(sample.gap) <= _ZERO * self.largest_gap:
            return 0.0
        return float(np.sign(sample.gap))

    def _is_on_plateau(self, sample: Sample) -> bool:
        """Return whether the function is zero at the sample and stays so beside it."""
        return self._sign(sample) == 0 and self._slope(sample) == 0

    def _crossings(self) -> list[tuple[Sample, Sample]]:
        """Return, in order, each pair of neighbours with opposite signs, and each zero paired with itself."""
        pairs = []
        for left, right in itertools.pairwise(self.samples):
            if self._sign(left) * self._sign(right) < 0:
                pairs.append((left, right))
        pairs += [(sample, sample) for sample in self.samples if self._sign(sample) == 0]
        return sorted(pairs, key=lambda pair: pair[0].at)

    def _slope(self, sample: Sample) -> float:
        """Return the gradient, or else the secant to the nearest sample.

        A sample on the same side of zero is preferred, since a secant to the other side may span a jump.
        """
        if sample.slope is not None:
            return sample.slope
        others = [other for other in self._defined() if other.at != sample.at]
        if not others:
            return 0.0
        same_side = [other for other in others if self._sign(other) == self._sign(sample)]
        nearest = min(same_side or others, key=lambda other: abs(other.at - sample.at))
        return (nearest.gap - sample.gap) / (nearest.at - sample.at)

    def _trend(self, sample: Sample) -> float:
        """Return the gradient, or else the slope that the neighbours on both sides suggest."""
        if sample.slope is not None:
            return sample.slope
        defined = self._defined()
        slopes = np.gradient([other.gap for other in defined], [other.at for other in defined])
        return float(slopes[defined.index(sample)])

    def _cubic(self, left: Sample, right: Sample) -> CubicHermiteSpline:
        """Return the cubic that has the gaps and the trends of two samples."""
        trends = [self._trend(left), self._trend(right)]
        return CubicHermiteSpline([left.at, right.at], [left.gap, right.gap], trends)
