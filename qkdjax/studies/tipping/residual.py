"""Measure how far a metric is from its target, locate the root, and keep account of every evaluation."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qkdjax.core.errors import InputError
from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation import kinks
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.reuse import Simulations
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.params import ARCHITECTURES, draws_events
from qkdjax.solvers.base import Gradients
from qkdjax.studies.tipping import roots
from qkdjax.studies.tipping.question import Question, continuous
from qkdjax.study import Study

_SECANT = 0.02  # relative half-width; a narrower one would see single events come and go


class Reading(NamedTuple):
    """The metric at one parameter point."""

    study: Study
    at: float
    value: float
    low: float
    high: float
    figure: Figures


class Root(NamedTuple):
    """`favourable` says where the target is met: at `lower` or `higher` values, `everywhere` or `nowhere`."""

    status: str
    evaluations: int
    size: float  # of the gap, over the scan
    favourable: str = "unknown"
    places: tuple[tuple[float, float], ...] = ()
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    unbounded: bool = False  # the seeds set no limit on one side, so the interval runs to that bound
    reading: Reading | None = None
    slope: float = math.nan  # of the gap, in the parameter
    slope_figure: Figures | None = None


class Residual:
    """The gap is the metric less its target: in log-odds for a share, and in logarithms for `sla_ratio`.

    Both suit rare events.
    """

    def __init__(self, study: Study, question: Question, simulations: Simulations) -> None:
        self.study, self.question, self._simulations = study, question, simulations
        self.stage = "search"
        self.log: list[dict[str, Any]] = []
        self.simulations: Counter[str] = Counter()
        options, key = question.options, question.parameter.key
        # A search must follow its own seeds, and a gradient in the events is that of the mean over all seeds.
        self._by_secant = set(filter(draws_events, (key, options.along or key)))
        self._exact = question.parameter.declaration.leaf and key not in self._by_secant
        self._column = metric_columns(study.params).index((question.metric, options.traffic_class))
        nearest = question.target if question.is_ratio else min(question.target, 1 - question.target)
        self._offset = max(1e-3 * nearest, 1e-15)  # keeps 0 and 1 finite
        self.is_logarithmic = question.is_share or question.is_ratio
        # Along money there is one simulation, so it should carry the gradients that are wanted later.
        wanted = (key, *question.others, options.along or key)
        self._gradients = Gradients.of(wanted if self._exact else ())

    def gap(self, value: ArrayLike) -> Any:
        return self._scaled(value) - self._scaled(self.question.target)

    def simulation(self, reading: Reading) -> Simulation:
        """The one behind a reading, which is not run again."""
        return self._simulations.of(reading.study)

    def read(self, study: Study, changes: dict[str, Any]) -> Reading:
        """Evaluate `study` with `changes`, and log it."""
        question, study, before = self.question, study.replace(changes), self._simulations.count
        figure = self._pick(self._simulations.of(study, gradients=self._gradients).metrics())
        self.simulations[self.stage] += self._simulations.count - before
        value, low, high = map(float, figure.interval()[:3])
        if question.is_ratio:
            low = max(low, 0.0)
        at = continuous(study, question.parameter.key, "")[0]
        entry: dict[str, Any] = {"stage": self.stage, "parameter_value": at}
        if question.along:
            entry["along_value"] = continuous(study, question.along.key, "")[0]
        self.log.append(entry | {"value": value, "ci_low": low, "ci_high": high})
        return Reading(study, at, value, low, high, figure.sampled())

    def slopes(self, reading: Reading, keys: list[str], *, in_proportion: bool = False) -> Figures:
        """Of the gap: exact gradients where there are any, else secants on common random numbers."""
        leaves = reading.study.params.leaves()
        slopes = {}
        if exact := [key for key in keys if key in leaves and key not in self._by_secant]:
            before = self._simulations.count
            simulation = self._simulations.of(reading.study, gradients=Gradients.of(exact))
            self.simulations[self.stage] += self._simulations.count - before
            gradients = self._pick(simulation.gradients(exact, together=1, in_proportion=in_proportion))
            gradients = gradients.map(self._scaled_gradients, reading.figure)
            slopes = {key: gradients[i] for i, key in enumerate(exact)}
        by_key = [slopes[key] if key in slopes else self._secant(reading, key) for key in keys]
        return reading.figure.map(lambda _, *rows: np.stack(rows, axis=1), *by_key)

    def kinked(self, reading: Reading, keys: list[str]) -> set[str]:
        """Those of `keys` in which the metric has a kink. Only exact gradients can tell."""
        options = self.question.options
        leaves = reading.study.params.leaves()
        exact = [key for key in keys if key in leaves and key not in self._by_secant]
        if not exact:
            return set()
        simulation = self._simulations.of(reading.study, gradients=Gradients.of(exact))
        compared = [ARCHITECTURES.index(name) for name in (options.architecture, options.versus) if name]
        marks = kinks.sides(simulation, exact).kink[0, :, :, self._column]
        return {key for key, marked in zip(exact, marks, strict=True) if marked[compared].any()}

    def locate(self, study: Study, guess: tuple[float, Root] | None = None) -> Root:
        """The root in `study`. `guess` is its predicted position, and the root that predicted it."""
        parameter, options = self.question.parameter, self.question.options
        readings: dict[float, Reading] = {}

        def sample(position: float) -> roots.Sample:
            reading = readings[position] = self.read(study, {parameter.key: parameter.inside(position)})
            if not math.isfinite(reading.value):
                return roots.Sample(position, math.nan)
            gap = float(self.gap(reading.value))
            if self._exact:
                slope = float(self.slopes(reading, [parameter.key]).estimate[0])
                return roots.Sample(position, gap, slope * parameter.stretch(reading.at))
            noise = np.abs(self.gap([reading.low, reading.high]) - gap).min()
            return roots.Sample(position, gap, roughness=float(noise) if study.seeds > 1 else 0.0)

        def new_search() -> roots.RootFinder:
            ends = parameter.position(parameter.low), parameter.position(parameter.high)
            return roots.RootFinder(sample, *ends, options.tolerance, relative=not parameter.log)

        before, outcome, search = len(self.log), None, new_search()
        if guess is not None:
            position, last = guess
            size = last.size
            outcome = search.correct(position, last.slope * parameter.stretch(last.value), size)
        if outcome is None:
            search = new_search()
            outcome, size = search.solve(options.scan), search.size
        places = tuple((parameter.inside(a), parameter.inside(b)) for a, b in outcome.places)
        root = Root(outcome.status, len(self.log) - before, size, places=places)
        if outcome.sample is not None:
            return self._placed(root, outcome.sample, readings[outcome.sample.at])
        if outcome.status in (roots.NO_CROSSING, roots.FLAT) and not places:
            met = (search.samples[0].gap > 0) == self.question.more_is_better
            return root._replace(favourable="everywhere" if met else "nowhere")
        return root

    def crossing(self, reading: Reading, slope: float) -> tuple[float, float, float, bool]:
        """Where lines of `slope` through a reading and the ends of its interval meet the target."""
        parameter = self.question.parameter
        start, slope = parameter.position(reading.at), slope * parameter.stretch(reading.at)
        ends = [float(self.gap(end)) for end in (reading.low, reading.high)]
        if self.is_logarithmic and reading.low < reading.high:
            most = 1 if self.question.is_share else math.inf
            ends = [ends[0] if reading.low > 0 else -math.inf, ends[1] if reading.high < most else math.inf]
        low, high = sorted(start - end / slope for end in ends)
        value = parameter.value(start - float(self.gap(reading.value)) / slope)
        smallest, largest = parameter.declaration.bounds
        return (
            min(max(value, smallest), largest),
            max(parameter.value(low), smallest) if math.isfinite(low) else min(parameter.low, value),
            min(parameter.value(high), largest) if math.isfinite(high) else max(parameter.high, value),
            math.isinf(high - low),
        )

    def _placed(self, root: Root, sample: roots.Sample, reading: Reading) -> Root:
        parameter, stage = self.question.parameter, self.stage
        self.stage = "interval" if stage == "search" else stage
        slope = self.slopes(reading, [parameter.key])[0]
        self.stage = stage
        if not (sample.slope and slope.estimate * sample.slope > 0):
            return root._replace(status=roots.FLAT, places=((reading.at, reading.at),))
        _, low, high, unbounded = self.crossing(reading, float(slope.estimate))
        value = parameter.inside(sample.at - sample.gap / sample.slope)
        return root._replace(
            favourable="higher" if (sample.slope > 0) == self.question.more_is_better else "lower",
            value=value,
            # The last step is taken unchecked, so the interval also holds the point it was taken from.
            low=min(low, value, reading.at),
            high=max(high, value, reading.at),
            unbounded=unbounded,
            reading=reading,
            slope=float(slope.estimate),
            slope_figure=slope,
        )

    def _secant(self, reading: Reading, key: str) -> Figures:
        """Central, or one-sided where the other side is out of range or undefined."""
        centre, _ = continuous(reading.study, key, "")
        spans = [
            axis.high - axis.low
            for axis in (self.question.parameter, self.question.along)
            if axis and axis.key == key
        ]
        step, ends = _SECANT * (abs(centre) or 0.1 * spans[0]), []
        for value in (centre - step, centre + step):
            try:
                near = self.read(reading.study, {key: value})
            except InputError:
                near = reading
            usable = near is not reading and math.isfinite(near.value)
            ends.append((value, near.figure) if usable else (centre, reading.figure))
        (left, before), (right, after) = ends
        return after.map(lambda a, b: (self.gap(a) - self.gap(b)) / (right - left or math.inf), before)

    def _pick(self, figures: Figures) -> Figures:
        """The question's figure, out of a simulation's at its one point."""
        options = self.question.options
        picked = figures[0, ..., ARCHITECTURES.index(options.architecture), self._column]
        if options.versus is None:
            return picked
        return picked - figures[0, ..., ARCHITECTURES.index(options.versus), self._column]

    def _scaled_gradients(self, gradients: np.ndarray, value: np.ndarray) -> np.ndarray:
        if self.question.is_ratio:
            return gradients / (np.maximum(value, 0)[:, None] + self._offset)
        if not self.question.is_share:
            return gradients
        share = np.clip(value, 0, 1)[:, None]
        return gradients * (1 / (share + self._offset) + 1 / (1 - share + self._offset))

    def _scaled(self, value: ArrayLike) -> Any:
        if self.question.is_ratio:
            return np.log(np.maximum(value, 0) + self._offset)
        if not self.question.is_share:
            return np.asarray(value)
        share = np.clip(value, 0, 1)
        return np.log(share + self._offset) - np.log(1 - share + self._offset)


def movement(root: Root, slopes: Figures) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """d root / d key = −(∂gap/∂key) / (∂gap/∂parameter), with its interval."""
    assert root.slope_figure is not None
    value, low, high, _ = slopes.map(
        lambda other, slope: -other / slope[:, None], root.slope_figure
    ).interval()
    return value + 0.0, low + 0.0, high + 0.0
