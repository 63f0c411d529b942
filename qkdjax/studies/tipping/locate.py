"""Locate the *root* of a question, where its gap is zero, with an interval and derivatives.

`roots.RootFinder` knows only positions and gaps. This module feeds it from a `Residual`, and turns its
solution back into values of the searched key.
"""

import math
from typing import NamedTuple

import numpy as np

from qkdjax.estimation.figures import Figures
from qkdjax.studies.tipping import roots
from qkdjax.studies.tipping.residual import Reading, Residual
from qkdjax.study import Study


class Root(NamedTuple):
    """The outcome of one search. The fields from `value` on are set only if a single root was found."""

    status: str  # one of the statuses in `roots.py`
    evaluations: int
    largest_gap: float  # over the scan; the yardstick of what counts as a small gap
    # Where the target is met: at "lower" or "higher" values, "everywhere", "nowhere", or "unknown".
    favourable: str = "unknown"
    brackets: tuple[tuple[float, float], ...] = ()  # the values around what was found instead of one root
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    unbounded: bool = False  # the seeds set no limit on one side, so the interval runs to that bound
    reading: Reading | None = None  # the one from which the last Newton step led to `value`
    slope: float = math.nan  # of the gap, in the searched key
    slope_figure: Figures | None = None  # that slope in each group of seeds


class Guess(NamedTuple):
    """A predicted root, from which a few Newton steps may save a whole search."""

    position: float
    neighbour: Root  # the root that it was predicted from


class Crossing(NamedTuple):
    """The value of the searched key at which a straight line meets the target, with its interval."""

    value: float
    low: float
    high: float
    unbounded: bool


class Movement(NamedTuple):
    """The derivatives of a root in some other keys, with their 95% intervals."""

    derivative: np.ndarray
    low: np.ndarray
    high: np.ndarray


def locate(residual: Residual, study: Study, guess: Guess | None = None) -> Root:
    """Find the root in `study`: from `guess` if that works, and else by a whole search."""
    question = residual.question
    parameter = question.parameter
    evaluations_before = len(residual.log)
    function = _GapFunction(residual, study)

    solution = None
    if guess is not None:
        neighbour = guess.neighbour
        largest_gap = neighbour.largest_gap
        slope = neighbour.slope * parameter.stretch(neighbour.value)
        finder = function.new_finder()
        solution = finder.correct(guess.position, slope, largest_gap)
    if solution is None:
        finder = function.new_finder()
        solution = finder.solve(question.options.scan)
        largest_gap = finder.largest_gap

    value_at = parameter.value_within_bounds
    brackets = tuple((value_at(left), value_at(right)) for left, right in solution.brackets)
    root = Root(solution.status, len(residual.log) - evaluations_before, largest_gap, brackets=brackets)
    if solution.sample is not None:
        return _with_value(residual, root, solution.sample, function.readings[solution.sample.at])
    if solution.status in (roots.NO_CROSSING, roots.FLAT) and not brackets:
        # All samples lie on one side of the target, so any of them tells which.
        is_above_target = finder.samples[0].gap > 0
        is_met = is_above_target == question.more_is_better
        return root._replace(favourable="everywhere" if is_met else "nowhere")
    return root


def crossing(residual: Residual, reading: Reading, slope: float) -> Crossing:
    """Return where lines through a reading, and through the ends of its interval, meet the target.

    `slope` is that of the gap in the searched key. The lines are straight in the key's position.
    """
    parameter = residual.question.parameter
    start = parameter.position(reading.at)
    slope_in_position = slope * parameter.stretch(reading.at)
    end_gaps = residual.scale.gap_interval(reading.low, reading.high)
    low_position, high_position = sorted(start - gap / slope_in_position for gap in end_gaps)
    value = parameter.value(start - float(residual.scale.gap(reading.value)) / slope_in_position)

    # A finite end may pass the bounds of the search, but not the key's declared range.
    smallest, largest = parameter.declaration.bounds
    if math.isfinite(low_position):
        low = max(parameter.value(low_position), smallest)
    else:
        low = min(parameter.low, value)
    if math.isfinite(high_position):
        high = min(parameter.value(high_position), largest)
    else:
        high = max(parameter.high, value)
    unbounded = math.isinf(high_position - low_position)
    return Crossing(min(max(value, smallest), largest), low, high, unbounded)


def movement(root: Root, slopes: Figures) -> Movement:
    """Return d root / d key = −(∂gap/∂key) / (∂gap/∂parameter), given the gap's `slopes` in some keys."""
    assert root.slope_figure is not None
    derivatives = slopes.map(
        lambda in_keys, in_parameter: -in_keys / in_parameter[:, None], root.slope_figure
    )
    interval = derivatives.interval()
    # Adding 0.0 turns −0.0 into 0.0.
    return Movement(interval.value + 0.0, interval.low + 0.0, interval.high + 0.0)


class _GapFunction:
    """The gap in one study as a function of the searched key's position. It keeps its readings."""

    def __init__(self, residual: Residual, study: Study) -> None:
        self._residual = residual
        self._study = study
        self._parameter = residual.question.parameter
        self.readings: dict[float, Reading] = {}  # by position

    def new_finder(self) -> roots.RootFinder:
        """Return a root finder for this function that has no samples yet."""
        parameter = self._parameter
        return roots.RootFinder(
            self._sample,
            parameter.position(parameter.low),
            parameter.position(parameter.high),
            self._residual.question.options.tolerance,
            relative=not parameter.log,  # a step in the logarithm is relative already
        )

    def _sample(self, position: float) -> roots.Sample:
        """Evaluate the gap at a position, with its slope or else with a measure of its roughness."""
        residual = self._residual
        parameter = self._parameter
        reading = residual.read(self._study, {parameter.key: parameter.value_within_bounds(position)})
        self.readings[position] = reading
        if not math.isfinite(reading.value):
            return roots.Sample(position, math.nan)
        gap = float(residual.scale.gap(reading.value))
        if residual.has_gradient:
            slope = float(residual.slopes(reading, [parameter.key]).estimate[0])
            return roots.Sample(position, gap, slope * parameter.stretch(reading.at))
        if self._study.seeds < 2:
            return roots.Sample(position, gap)
        distances_to_ends = np.abs(residual.scale.gap([reading.low, reading.high]) - gap)
        return roots.Sample(position, gap, roughness=float(distances_to_ends.min()))


def _with_value(residual: Residual, root: Root, sample: roots.Sample, reading: Reading) -> Root:
    """Complete `root` with its value, interval and slope, from the sample and the reading next to it."""
    question = residual.question
    parameter = question.parameter
    # The first root's slope is booked apart from its search. That of a root on a boundary is not.
    stage = residual.stage
    if stage == "search":
        residual.stage = "interval"
    slope_figure = residual.slopes(reading, [parameter.key])[0]
    residual.stage = stage

    # Unless the finder and this slope agree on the direction, the metric does not clearly move here.
    slope = float(slope_figure.estimate)
    if not sample.slope or not slope * sample.slope > 0:
        return root._replace(status=roots.FLAT, brackets=((reading.at, reading.at),))

    interval = crossing(residual, reading, slope)
    value = parameter.value_within_bounds(sample.at - sample.gap / sample.slope)
    improves_upwards = (sample.slope > 0) == question.more_is_better
    return root._replace(
        favourable="higher" if improves_upwards else "lower",
        value=value,
        # The last step is taken unchecked, so the interval also holds the point it was taken from.
        low=min(interval.low, value, reading.at),
        high=max(interval.high, value, reading.at),
        unbounded=interval.unbounded,
        reading=reading,
        slope=slope,
        slope_figure=slope_figure,
    )
