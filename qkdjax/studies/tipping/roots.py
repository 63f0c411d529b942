"""Find the one place where a costly function crosses zero, or say why there is no such place.

SciPy's bracketing methods ignore slopes and take a jump for a root, so the search is written out here.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

FOUND, NO_CROSSING, SEVERAL, FLAT = "found", "no_crossing", "several_crossings", "flat"
JUMP, UNDEFINED, NOT_CONVERGED = "jump", "undefined", "not_converged"

_MOST_PROBES = 6  # added to the scan, to look for hidden crossings
_MOST_STEPS = 60
_MOST_CORRECTIONS = 5
# Against the largest gap of the scan: what counts as zero, as no change, and as near enough to be linear.
_ZERO, _STILL, _NEAR = 1e-10, 1e-6, 1e-2


class Sample(NamedTuple):
    at: float
    gap: float  # NaN where the function is undefined
    slope: float | None = None
    roughness: float = 0.0  # a step smaller than this comes from the finite number of seeds


class Solution(NamedTuple):
    """`sample` is the one next to a root. `places` bracket what was found instead of one."""

    status: str
    sample: Sample | None = None
    places: tuple[tuple[float, float], ...] = ()


class RootFinder:
    """One function between two bounds. `tolerance` is relative to the root, or absolute if not `relative`."""

    def __init__(
        self,
        function: Callable[[float], Sample],
        low: float,
        high: float,
        tolerance: float,
        *,
        relative: bool,
    ) -> None:
        self._function, self._low, self._high = function, low, high
        self._tolerance, self._relative = tolerance, relative
        self.samples: list[Sample] = []  # in ascending order
        self.size = 0.0

    def solve(self, scan: int) -> Solution:
        """Scan, look closer where the slopes hint at more, and refine a single crossing."""
        for at in np.linspace(self._low, self._high, scan):
            self._sample(at)
        gaps = [sample.gap for sample in self._defined()]
        self.size = max(map(abs, gaps), default=0.0)
        for _ in range(_MOST_PROBES):
            if (suspect := next(filter(self._is_new, self._suspects()), None)) is None:
                break
            self._sample(suspect)

        crossings, gaps = self._crossings(), [sample.gap for sample in self._defined()]
        level = [sample.at for sample in self.samples if self._is_level(sample)]
        if level or (len(gaps) == len(self.samples) and np.ptp(gaps) <= _STILL * self.size):
            return Solution(FLAT, places=((level[0], level[-1]),) if level else ())
        if len(crossings) > 1:
            return Solution(SEVERAL, places=tuple((a.at, b.at) for a, b in crossings))
        if not crossings:
            return Solution(UNDEFINED if len(gaps) < len(self.samples) else NO_CROSSING)
        a, b = crossings[0]
        return Solution(FOUND, a._replace(slope=self._slope(a))) if a is b else self._refine(a, b)

    def correct(self, at: float, slope: float, size: float) -> Solution | None:
        """Newton steps from a predicted root, whose `slope` is about known. None if they do not settle."""
        previous = math.inf
        for _ in range(_MOST_CORRECTIONS):
            if not self._low <= at <= self._high or not self._is_new(at):
                return None
            sample = self._sample(at)
            local = slope if sample.slope is None and len(self.samples) == 1 else self._slope(sample)
            if not (abs(sample.gap) < previous and local * slope > 0):
                return None
            at, previous = sample.at - sample.gap / local, abs(sample.gap)
            if self._settled(sample, local, size) and self._low <= at <= self._high:
                return Solution(FOUND, sample._replace(slope=local))
        return None

    def _refine(self, a: Sample, b: Sample) -> Solution:
        size, rise, start, stop = max(abs(a.gap), abs(b.gap)), b.gap - a.gap, a.at, b.at
        at, previous = brentq(self._cubic(a, b), a.at, b.at, xtol=1e-14 * (b.at - a.at)), math.inf
        for _ in range(_MOST_STEPS):
            sample = self._sample(at)
            if math.isnan(sample.gap):
                return Solution(UNDEFINED, places=((a.at, b.at),))
            if sample.slope is None and self._sign(sample) == 0:
                self._sample(at + 0.02 * (b.at - at))  # only a neighbour tells a root from a flat stretch
            slope = self._slope(sample)
            if self._sign(sample) == 0 and slope == 0:
                return Solution(FLAT, places=((at, at),))
            if self._settled(sample, slope, size):
                if sample.slope is not None and slope * rise < 0:  # so it must also cross on either side
                    return Solution(SEVERAL, places=((start, at), (at, at), (at, stop)))
                if a.at <= at - sample.gap / slope <= b.at:
                    return Solution(FOUND, sample._replace(slope=slope))
            a, b = (sample, b) if (sample.gap > 0) == (a.gap > 0) else (a, sample)
            if b.at - a.at <= 0.1 * self._resolution(at, 1e-2):
                steepest = max(abs(self._slope(a)), abs(self._slope(b)))
                if abs(b.gap - a.gap) > max(2 * steepest * (b.at - a.at), sample.roughness):
                    return Solution(JUMP, places=((a.at, b.at),))
                return Solution(FOUND, sample._replace(slope=(b.gap - a.gap) / (b.at - a.at)))
            # Take a Newton step from the end nearer zero. Bisect if it leaves the bracket or gains little.
            ends = sorted((a, b), key=lambda end: abs(end.gap))
            steps = [end.at - end.gap / self._slope(end) for end in ends if self._slope(end)]
            inside = [step for step in steps if a.at < step < b.at]
            at = inside[0] if inside and abs(sample.gap) <= previous / 2 else (a.at + b.at) / 2
            previous = abs(sample.gap)
        return Solution(NOT_CONVERGED, places=((a.at, b.at),))

    def _sample(self, at: float) -> Sample:
        sample = self._function(float(at))
        self.samples = sorted([*self.samples, sample], key=lambda other: other.at)
        return sample

    def _is_new(self, at: float) -> bool:
        return all(sample.at != at for sample in self.samples)

    def _defined(self) -> list[Sample]:
        return [sample for sample in self.samples if not math.isnan(sample.gap)]

    def _sign(self, sample: Sample) -> float:
        return 0.0 if abs(sample.gap) <= _ZERO * self.size else float(np.sign(sample.gap))

    def _is_level(self, sample: Sample) -> bool:
        return self._sign(sample) == 0 and self._slope(sample) == 0

    def _slope(self, sample: Sample) -> float:
        """Without a gradient, the secant to the nearest sample on the same side, which spans no jump."""
        if sample.slope is not None:
            return sample.slope
        others = [other for other in self._defined() if other.at != sample.at]
        if not others:
            return 0.0
        near = min(
            others, key=lambda other: (self._sign(other) != self._sign(sample), abs(other.at - sample.at))
        )
        return (near.gap - sample.gap) / (near.at - sample.at)

    def _resolution(self, at: float, floor: float) -> float:
        """`floor` is the share of the range below which a root counts as zero."""
        return self._tolerance * (max(abs(at), floor * (self._high - self._low)) if self._relative else 1)

    def _settled(self, sample: Sample, slope: float, size: float) -> bool:
        reach = max(abs(slope) * self._resolution(sample.at, 1e-9), 0.05 * sample.roughness)
        return slope != 0 and abs(sample.gap) <= min(reach, _NEAR * size)

    def _crossings(self) -> list[tuple[Sample, Sample]]:
        pairs = [(a, b) for a, b in itertools.pairwise(self.samples) if self._sign(a) * self._sign(b) < 0]
        pairs += [(sample, sample) for sample in self.samples if self._sign(sample) == 0]
        return sorted(pairs, key=lambda pair: pair[0].at)

    def _cubic(self, a: Sample, b: Sample) -> CubicHermiteSpline:
        return CubicHermiteSpline([a.at, b.at], [a.gap, b.gap], [self._trend(a), self._trend(b)])

    def _trend(self, sample: Sample) -> float:
        """The slope, or failing that the one that both neighbours suggest."""
        if sample.slope is not None:
            return sample.slope
        defined = self._defined()
        slopes = np.gradient([other.gap for other in defined], [other.at for other in defined])
        return float(slopes[defined.index(sample)])

    def _suspects(self) -> Iterator[float]:
        """Where a crossing or a flat stretch may hide between two samples."""
        crossings = self._crossings()
        if len(crossings) > 1:
            return
        for a, b in itertools.pairwise(self.samples):
            width = b.at - a.at
            if math.isnan(a.gap) or math.isnan(b.gap):
                if math.isnan(a.gap) != math.isnan(b.gap) and not crossings:
                    yield a.at + width / 2
            elif a.slope is None and self._sign(a) * self._sign(b) == 0:
                if width > 0.05 * (self._high - self._low):
                    yield a.at + width * (0.02 if self._sign(a) == 0 else 0.98)
            else:
                for at in self._turns(a, b):
                    yield float(np.clip(at, a.at + width / 10, b.at - width / 10))

    def _turns(self, a: Sample, b: Sample) -> list[float]:
        """Where the function may turn on the far side of zero, if the slopes show that it turns."""
        first, last, rise = self._trend(a), self._trend(b), b.gap - a.gap
        steady = first * rise >= 0 and last * rise >= 0 and first * last >= 0
        if steady and (a.slope is None or a.gap * b.gap >= 0):  # the cubic would only overshoot
            return []
        if first * a.gap < 0 < last * b.gap and a.gap * b.gap > 0:
            # A convex dip stays above the point where its two tangents meet.
            meet = a.at + (rise - last * (b.at - a.at)) / (first - last)
            if a.at < meet < b.at and (a.gap + first * (meet - a.at)) * a.gap < 0:
                return [meet]
        if first * rise < 0 and last * rise < 0 and a.gap * b.gap > 0:
            # Both slopes run against the rise, so the function jumps in between, as where a trusted node is
            # added. Look behind the place at which the end nearer zero would reach it.
            near, far = (a, b) if abs(a.gap) < abs(b.gap) else (b, a)
            reaches_zero = near.at - near.gap / self._trend(near)
            if a.at < reaches_zero < b.at:
                return [(reaches_zero + far.at) / 2]
        cubic = self._cubic(a, b)
        turns = cubic.derivative().roots(extrapolate=False)
        signs = [self._sign(a), *np.sign(cubic(turns)), self._sign(b)]
        return [at for i, at in enumerate(turns) if signs[i] != signs[i + 1] != signs[i + 2]]
