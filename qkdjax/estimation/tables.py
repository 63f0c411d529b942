"""An `Estimate` holds metrics and gradients with their intervals, and makes tidy tables of them.

A table has a row for each point, architecture, column and differentiated parameter, nested in that order.
Its labels and its figures are made separately, and meet because both follow that order.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.core import wording
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.core.view import View, Viewed
from qkdjax.economics.metrics import METRICS, Columns, headline_rows, position, span
from qkdjax.estimation.figures import Interval, verdict
from qkdjax.estimation.kinks import Sides
from qkdjax.estimation.simulation import Simulation, SiteFigures
from qkdjax.model.params import ARCHITECTURES
from qkdjax.study import Study

GRADIENT_METRICS = tuple(name for name, metric in METRICS.items() if metric.in_gradients)
# Each row says what its elasticity is of. Otherwise an availability's falling gradient beside its rising
# elasticity would read as a mistake.
_ELASTICITY_OF = {name: f"1 - {name}" if metric.complement else name for name, metric in METRICS.items()}
_SHOWN_PARAMETERS = 4  # an estimate's view names this many of those that were differentiated


class SlaRow(NamedTuple):
    """How one traffic class stands against its SLA. The fields are named as the tables' columns are."""

    target: float
    availability: float
    ci_low: float
    ci_high: float
    verdict: str
    worst_node: str
    worst_availability: float
    nodes_missing: int  # the sites whose own availability is below the target


SLA_COLUMNS = SlaRow._fields


@dataclass(frozen=True, repr=False)
class Estimate(Viewed):
    """What `estimate` returns. If it was given `points`, every figure has a first axis of points."""

    columns: Columns
    seeds: int  # the fewest that any point was given
    metrics: Interval  # (point,) architecture, column
    gradients: Interval | None = None  # (point,) parameter, architecture, column
    simulation: Simulation | None = None  # only at the study's own point
    parameters: dict[str, Float[np.ndarray, "*point"]] = field(default_factory=dict)  # those differentiated
    points: dict[str, Float[np.ndarray, " point"]] = field(default_factory=dict)
    effective_seeds: float | None = None  # with `run.rare_events`; the fewest of any point
    caution: Callable[[], Iterable[str]] = field(default=tuple)  # works out `warnings`
    in_proportion: Interval | None = None  # `gradients`, if values that differ by pool rise by one factor
    find_sides: Callable[[], Sides] | None = None  # works out `sides`

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The cautions about the figures. They are worked out on first use, since they screen all pools."""
        return tuple(self.caution())

    @cached_property
    def sides(self) -> Sides:
        """Where `gradients` are at a kink. It is worked out on first use, since only their tables need it."""
        assert self.find_sides is not None
        return self.find_sides()

    @cached_property
    def shares(self) -> Interval:
        """The shares at the study's own point, with the axes (pool, share, keyed)."""
        assert self.simulation is not None
        return within_unit(self.simulation.pool_shares()[0].interval())

    @cached_property
    def sites(self) -> SiteFigures:
        """Each site's figures at the study's own point, without an axis of points."""
        assert self.simulation is not None
        by_site = self.simulation.by_site()
        return SiteFigures(unavailability=by_site.unavailability[0], shares=by_site.shares[0])

    def get(self, metric: str, architecture: str = "hybrid", traffic_class: str = "all") -> Interval:
        """Return one metric with its interval."""
        return _picked(self.metrics, position(self.columns, metric, architecture, traffic_class))

    def gradient(
        self, parameter: str, metric: str, architecture: str = "hybrid", traffic_class: str = "all"
    ) -> Interval:
        """Return one metric's derivative in `parameter`, with its interval."""
        if self.gradients is None or parameter not in self.parameters:
            raise InputError(
                f"{parameter}: its gradient was not asked for. Pass it in estimate(gradients=[...])."
            )
        row, column = position(self.columns, metric, architecture, traffic_class)
        return _picked(self.gradients, (list(self.parameters).index(parameter), row, column))

    def table(self, metrics: Collection[str] = METRICS) -> pd.DataFrame:
        """Return the rows of `metrics.csv`, after a column for each key of `points`.

        A figure that is undefined has no row.
        """
        kept = self._columns_of(metrics)
        labels = self._labels(kept, parameters=())
        value, low, high, correction = (part[..., kept].ravel() for part in self.metrics)
        unit = labels["metric"].map({name: metric.unit for name, metric in METRICS.items()})
        table = labels.assign(value=value, ci_low=low, ci_high=high, unit=unit, correction=correction)
        return table[np.isfinite(value)].reset_index(drop=True)

    def gradient_table(self, metrics: Collection[str] = GRADIENT_METRICS) -> pd.DataFrame:
        """Return the rows of `gradients.csv`. An availability's elasticity is that of 1 − A; that of 0 is 0.

        Where `kink` is true the gradient holds for neither direction; `gradient_below` and `_above` do.
        """
        further = ["elasticity_low", "elasticity_high", "elasticity_below", "elasticity_above"]
        return self.with_elasticities(metrics).drop(columns=further)

    def with_elasticities(self, metrics: Collection[str]) -> pd.DataFrame:
        """Return `gradient_table` with the ends of each elasticity's interval, and its sides at a kink."""
        if self.gradients is None:
            raise InputError("gradients: none were asked for. Pass them in estimate(gradients=[...]).")
        kept = self._columns_of(metrics)

        # All arrays below have, or broadcast to, the axes (point,) architecture, column, parameter.
        gradient = Interval._make(_in_row_order(part, kept) for part in self.gradients)
        sides = Sides._make(_in_row_order(part, kept) for part in self.sides)
        scaled = Interval._make(_in_row_order(part, kept) for part in self.in_proportion or self.gradients)
        base = np.stack([self._elasticity_base(column) for column in kept], axis=-1)[..., None]
        theta = np.stack(list(self.parameters.values()), axis=-1)[..., None, None, :]

        elasticity = _elasticity(scaled.value, theta, base)
        # A negative base swaps the ends.
        one_end = _elasticity(scaled.low, theta, base)
        other_end = _elasticity(scaled.high, theta, base)
        figures = {
            "gradient": gradient.value,
            "ci_low": gradient.low,
            "ci_high": gradient.high,
            "elasticity": elasticity,
            "correction": gradient.correction,
            "elasticity_low": np.minimum(one_end, other_end),
            "elasticity_high": np.maximum(one_end, other_end),
            "gradient_below": np.where(sides.kink, sides.below, gradient.value),
            "gradient_above": np.where(sides.kink, sides.above, gradient.value),
            "elasticity_below": np.where(sides.kink, _elasticity(sides.below, theta, base), elasticity),
            "elasticity_above": np.where(sides.kink, _elasticity(sides.above, theta, base), elasticity),
        }

        table = self._labels(kept, tuple(self.parameters))
        for name, values in figures.items():
            table[name] = values.ravel() + 0.0  # the sum turns −0 into 0
        table["kink"] = sides.kink.ravel()
        table["elasticity_of"] = table["metric"].map(_ELASTICITY_OF)
        is_defined = np.broadcast_to(np.isfinite(base), gradient.value.shape)
        return table[is_defined.ravel()].reset_index(drop=True)

    def _elasticity_base(self, column: int) -> Float[np.ndarray, "*point architecture"]:
        """Return the figure by which a column's gradient is divided to give its elasticity.

        An availability A has the elasticity of 1 − A, whose gradient is the negative of A's. So its base is
        −(1 − A), and that is read from the unavailability, which rounding has not touched.
        """
        metric, traffic_class = self.columns[column]
        complement = METRICS[metric].complement
        if not complement:
            return self.metrics.value[..., column]
        return -self.metrics.value[..., self.columns.index((complement, traffic_class))]

    def _columns_of(self, metrics: Collection[str]) -> list[int]:
        """Return the numbers of the columns that hold these `metrics`, for any traffic class."""
        for metric in metrics:
            if metric not in METRICS:
                raise InputError(f"metric: unknown metric {metric!r}. {suggest(metric, METRICS)}")
        return [number for number, (metric, _) in enumerate(self.columns) if metric in metrics]

    def _labels(self, columns: list[int], parameters: tuple[str, ...]) -> pd.DataFrame:
        """Return the labels of a table's rows, for these `columns` and any differentiated `parameters`."""
        labels = pd.DataFrame({"architecture": ARCHITECTURES})
        if self.points:
            labels = pd.DataFrame(self.points).merge(labels, how="cross")
        figures = pd.DataFrame([self.columns[number] for number in columns], columns=["metric", "class"])
        labels = labels.merge(figures, how="cross")
        if parameters:
            labels = labels.merge(pd.DataFrame({"parameter": parameters}), how="cross")
        return labels

    def _view(self) -> View:
        """Show the headline figures, and say where the others are."""
        shown = "with 95% intervals"
        if self.points:
            points = wording.counted(len(self.metrics.value), "point")
            shown = f"from the least to the most at {points} of {some(self.points)}"
        title = f"Estimate from {wording.counted(self.seeds, 'seed')}, {shown}"

        sentences = []
        tables = ".table()"
        if self.parameters:
            sentences.append(f"Gradients in {some(self.parameters, _SHOWN_PARAMETERS)}.")
            tables = ".table(), .gradient_table()"
        return View(title, headline_rows(self._cell), sentences, f"In full: {tables} and .warnings.")

    def _cell(self, metric: str, architecture: str) -> str:
        """Word one figure for the view: its value and interval, or its range over several points."""
        value, low, high, _ = self.get(metric, architecture)
        if self.points:
            return span(value)
        ends = wording.interval(float(low), float(high))
        return f"{span(value)} ({ends})" if ends else span(value)


def _picked(intervals: Interval, at: tuple[int, ...]) -> Interval:
    """Index the last axes of every field. Without an axis of points, the results are scalars."""
    index: Any = (..., *at)
    return Interval._make(part[index][()] for part in intervals)


def _in_row_order(
    values: Float[np.ndarray, "*point parameter architecture column"], kept: list[int]
) -> Float[np.ndarray, "*point architecture kept parameter"]:
    """Take the `kept` columns, and order the axes as the rows of a table are nested."""
    return np.moveaxis(values[..., kept], -3, -1)


def _elasticity(slope: np.ndarray, theta: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Return θ·slope / base. It is 0 where θ is 0, and where the base is 0 or undefined."""
    scaled = theta * np.where(theta == 0, 0, slope)  # one seed gives infinite slopes at an interval's ends
    has_base = np.broadcast_to((base != 0) & np.isfinite(base), scaled.shape)
    return np.divide(scaled, base, out=np.zeros_like(scaled), where=has_base)


def within_unit(share: Interval) -> Interval:
    """Clip a share's estimate to [0, 1], since a multilevel correction can take it below 0."""
    return share._replace(value=np.clip(share.value, 0, 1))


def sla_table(study: Study, estimate: Estimate) -> pd.DataFrame:
    """Return each class's availability against its target, and its worst site, at the study's own point."""
    traffic = study.params.traffic
    unavailability = estimate.sites.unavailability.estimate  # architecture, site, class
    rows = []
    for architecture, by_site in zip(ARCHITECTURES, unavailability, strict=True):
        for name, critical, down in zip(traffic.classes, traffic.critical, by_site.T, strict=True):
            availability = estimate.get("availability", architecture, name)
            rows.append((architecture, name, critical, *judged_against(study, name, availability, down)))
    return pd.DataFrame(rows, columns=["architecture", "class", "critical", *SLA_COLUMNS])


def judged_against(
    study: Study, traffic_class: str, availability: Sequence[Any], down: Float[np.ndarray, " site"]
) -> SlaRow:
    """Judge one class against its SLA.

    `availability` starts with the value and the two ends of its interval. `down` is each site's
    unavailability.
    """
    value, low, high = map(float, availability[:3])
    target = study.params.traffic.classes[traffic_class].availability_target
    return SlaRow(
        target=target,
        availability=value,
        ci_low=low,
        ci_high=high,
        verdict=verdict(low, high, target),
        worst_node=study.sites[np.argmax(down)],
        worst_availability=1 - down.max(),
        nodes_missing=int((1 - down < target).sum()),
    )
