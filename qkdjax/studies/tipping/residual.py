"""Measure a question's metric and the slopes of its gap, and keep account of every evaluation.

This is the only module of the search that asks for simulations. All of them replay the same seeds, except
for the confirmation, so the metric is a plain function of the parameters.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.errors import InputError
from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation import kinks
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.reuse import Simulations
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.params import ARCHITECTURES, draws_events
from qkdjax.solvers.base import Gradients
from qkdjax.studies.tipping.gap import GapScale
from qkdjax.studies.tipping.question import Question
from qkdjax.studies.tipping.ranges import value_in
from qkdjax.study import Study

STAGES = ("search", "interval", "sensitivities", "boundary", "confirmation")

_SECANT_HALF_WIDTH = 0.02  # relative to the value; a narrower one would see single events come and go
_SIZE_AT_ZERO = 0.1  # a value of 0 has no size, so this share of its range stands in for it


class Reading(NamedTuple):
    """The metric at one point, with its 95% interval."""

    study: Study  # with the parameters of that point
    at: float  # the value of the searched key
    value: float
    low: float
    high: float
    figure: Figures  # the metric in each group of seeds, for paired intervals


class Residual:
    """Evaluates one question at any point, and books the work to the current `stage`, one of `STAGES`."""

    def __init__(self, study: Study, question: Question, simulations: Simulations) -> None:
        self.study = study  # the question's, with a fixed number of seeds
        self.question = question
        self.scale = GapScale(question)
        self.stage = "search"
        self.log: list[dict[str, Any]] = []  # a row of `evaluations.csv` for each reading
        self.simulations_by_stage: Counter[str] = Counter()
        self._simulations = simulations
        self._column = metric_columns(study.params).index((question.metric, question.options.traffic_class))

        # A search must follow its own seeds, and a gradient in the events is that of the mean over all seeds.
        self._secant_keys = {varied.key for varied in question.ranges if draws_events(varied.key)}
        parameter = question.parameter
        self.has_gradient = parameter.declaration.leaf and parameter.key not in self._secant_keys
        # Along money there is one simulation, so it should carry the gradients that are wanted later.
        self._carried_gradients = Gradients.of(question.slope_keys if self.has_gradient else ())

    def read(self, study: Study, changes: dict[str, Any]) -> Reading:
        """Evaluate `study` with `changes`, and log the reading."""
        question = self.question
        changed = study.replace(changes)
        figure = self._searched_figure(self._simulate(changed, self._carried_gradients).metrics())
        interval = figure.interval()
        value = float(interval.value)
        low = float(interval.low)
        high = float(interval.high)
        if question.is_ratio:
            low = max(low, 0.0)

        at = value_in(changed, question.parameter.key)
        row: dict[str, Any] = {"stage": self.stage, "parameter_value": at}
        if question.along:
            row["along_value"] = value_in(changed, question.along.key)
        self.log.append(row | {"value": value, "ci_low": low, "ci_high": high})
        return Reading(changed, at, value, low, high, figure.sampled())

    def simulation(self, reading: Reading) -> Simulation:
        """Return the simulation behind a reading, without running it again."""
        return self._simulations.of(reading.study)

    def slopes(self, reading: Reading, keys: list[str], *, in_proportion: bool = False) -> Figures:
        """Return the gap's slope in each of `keys`: its gradient where there is one, and else a secant.

        A key with a value for each pool moves by as much at all of them, or `in_proportion` to its values.
        """
        slopes = {}
        differentiable = self._differentiable(reading, keys)
        if differentiable:
            simulation = self._simulate(reading.study, Gradients.of(differentiable))
            # With `together=1`, any number of keys shares one compiled shape.
            of_all_metrics = simulation.gradients(differentiable, together=1, in_proportion=in_proportion)
            of_gap = self._searched_figure(of_all_metrics).map(self.scale.gradients, reading.figure)
            slopes = {key: of_gap[index] for index, key in enumerate(differentiable)}
        for key in keys:
            if key not in slopes:
                slopes[key] = self._secant(reading, key)
        in_order = [slopes[key] for key in keys]
        # The reading's own figure only lends the result its groups of seeds.
        return reading.figure.map(lambda _, *by_key: np.stack(by_key, axis=1), *in_order)

    def kinked_keys(self, reading: Reading, keys: list[str]) -> set[str]:
        """Return those of `keys` in which the metric has a kink. Only gradients can tell, not secants."""
        differentiable = self._differentiable(reading, keys)
        if not differentiable:
            return set()
        options = self.question.options
        compared = [ARCHITECTURES.index(name) for name in (options.architecture, options.versus) if name]
        simulation = self._simulate(reading.study, Gradients.of(differentiable))
        is_kink = kinks.sides(simulation, differentiable).kink[0, :, :, self._column]  # key, architecture
        return {key for key, marks in zip(differentiable, is_kink, strict=True) if marks[compared].any()}

    def _simulate(self, study: Study, gradients: Gradients) -> Simulation:
        """Return the simulation of `study`, and book it to the current stage if it had to be run."""
        count_before = self._simulations.count
        simulation = self._simulations.of(study, gradients=gradients)
        self.simulations_by_stage[self.stage] += self._simulations.count - count_before
        return simulation

    def _searched_figure(self, figures: Figures) -> Figures:
        """Pick the question's figure out of a simulation's, which have the one point as their first axis."""
        options = self.question.options
        own = figures[0, ..., ARCHITECTURES.index(options.architecture), self._column]
        if options.versus is None:
            return own
        return own - figures[0, ..., ARCHITECTURES.index(options.versus), self._column]

    def _differentiable(self, reading: Reading, keys: list[str]) -> list[str]:
        """Return those of `keys` whose slope is taken from a gradient."""
        leaves = reading.study.params.leaves()
        return [key for key in keys if key in leaves and key not in self._secant_keys]

    def _secant(self, reading: Reading, key: str) -> Figures:
        """Return the gap's secant in `key` on common random numbers.

        It is central, or one-sided where the other side is out of range or undefined. It is 0 if both are.
        """
        centre = value_in(reading.study, key)
        size = abs(centre)
        if size == 0:
            # Only a varied key can be 0 here: `read_question` refuses any other.
            varied = next(varied for varied in self.question.ranges if varied.key == key)
            size = _SIZE_AT_ZERO * (varied.high - varied.low)
        step = _SECANT_HALF_WIDTH * size
        left, left_figure = self._secant_end(reading, key, centre, centre - step)
        right, right_figure = self._secant_end(reading, key, centre, centre + step)
        width = (right - left) or math.inf
        gap = self.scale.gap
        return right_figure.map(lambda after, before: (gap(after) - gap(before)) / width, left_figure)

    def _secant_end(self, reading: Reading, key: str, centre: float, end: float) -> tuple[float, Figures]:
        """Return `end` and the metric with `key` there, or `centre` and its metric if `end` is unusable."""
        try:
            at_end = self.read(reading.study, {key: end})
        except InputError:
            return centre, reading.figure
        if not math.isfinite(at_end.value):
            return centre, reading.figure
        return end, at_end.figure
