"""An estimate: metrics and gradients with their intervals, and the tidy tables made from them."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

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
# A row says this, or an availability's falling gradient beside its rising elasticity reads as a mistake.
_ELASTICITY_OF = {name: f"1 - {name}" if metric.complement else name for name, metric in METRICS.items()}
SLA_COLUMNS = (
    *("target", "availability", "ci_low", "ci_high", "verdict"),
    *("worst_node", "worst_availability", "nodes_missing"),
)


@dataclass(frozen=True, repr=False)
class Estimate(Viewed):
    """What `estimate` returns. If it was given `points`, every figure has a first axis of points."""

    columns: Columns
    seeds: int  # the fewest that any point was given
    metrics: Interval  # (point,) architecture, column
    gradients: Interval | None = None  # (point,) parameter, architecture, column
    simulation: Simulation | None = None  # only without points
    parameters: dict[str, Float[np.ndarray, "*point"]] = field(default_factory=dict)  # those differentiated
    points: dict[str, Float[np.ndarray, " point"]] = field(default_factory=dict)
    effective_seeds: float | None = None  # with `run.rare_events`; the fewest of any point
    caution: Callable[[], Iterable[str]] = field(default=tuple)
    in_proportion: Interval | None = None  # `gradients`, if values that differ by pool rise by one factor
    find_sides: Callable[[], Sides] | None = None

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Worked out on first use, since they take a screen of the sites."""
        return tuple(self.caution())

    @cached_property
    def sides(self) -> Sides:
        """Where `gradients` are at a kink. Worked out on first use, since only their tables need it."""
        assert self.find_sides is not None
        return self.find_sides()

    @cached_property
    def shares(self) -> Interval:
        """By pool, share and keyed architecture."""
        assert self.simulation is not None
        return within_unit(self.simulation.pool_shares()[0].interval())

    @cached_property
    def sites(self) -> SiteFigures:
        assert self.simulation is not None
        return SiteFigures._make(figures[0] for figures in self.simulation.by_site())

    def get(self, metric: str, architecture: str = "hybrid", traffic_class: str = "all") -> Interval:
        at = position(self.columns, metric, architecture, traffic_class)
        return Interval(*(part[..., *at][()] for part in self.metrics))

    def gradient(
        self, parameter: str, metric: str, architecture: str = "hybrid", traffic_class: str = "all"
    ) -> Interval:
        if self.gradients is None or parameter not in self.parameters:
            raise InputError(
                f"{parameter}: its gradient was not asked for. Pass it in estimate(gradients=[...])."
            )
        at = position(self.columns, metric, architecture, traffic_class)
        return Interval(
            *(part[..., list(self.parameters).index(parameter), *at][()] for part in self.gradients)
        )

    def table(self, metrics: Collection[str] = METRICS) -> pd.DataFrame:
        """Rows of `metrics.csv`, after a column for each key of `points`. Undefined figures have none."""
        keep, frame = self._frame(metrics, ())
        value, low, high, correction = (part[..., keep].ravel() for part in self.metrics)
        unit = frame["metric"].map({name: metric.unit for name, metric in METRICS.items()})
        frame = frame.assign(value=value, ci_low=low, ci_high=high, unit=unit, correction=correction)
        return frame[np.isfinite(value)].reset_index(drop=True)

    def gradient_table(self, metrics: Collection[str] = GRADIENT_METRICS) -> pd.DataFrame:
        """Rows of `gradients.csv`. An availability's elasticity is that of 1 − A; that of a 0 is 0.

        Where `kink` is true the gradient holds for neither direction; `gradient_below` and `_above` do.
        """
        further = ["elasticity_low", "elasticity_high", "elasticity_below", "elasticity_above"]
        return self.with_elasticities(metrics).drop(columns=further)

    def with_elasticities(self, metrics: Collection[str]) -> pd.DataFrame:
        """`gradient_table`, with the ends of each elasticity's interval, and its two sides at a kink."""
        if self.gradients is None:
            raise InputError("gradients: none were asked for. Pass them in estimate(gradients=[...]).")
        keep, frame = self._frame(metrics, tuple(self.parameters))
        base = np.stack([self._base(*self.columns[i]) for i in keep], axis=-1)[..., None]
        theta = np.stack(list(self.parameters.values()), axis=-1)[..., None, None, :]

        def in_row_order(by_parameter: np.ndarray) -> np.ndarray:
            return np.moveaxis(by_parameter[..., keep], -3, -1)

        def elasticity_of(slope: np.ndarray) -> np.ndarray:
            scaled = theta * np.where(theta == 0, 0, slope)  # one seed gives infinite ends
            finite = np.broadcast_to((base != 0) & np.isfinite(base), scaled.shape)
            return np.divide(scaled, base, out=np.zeros_like(scaled), where=finite)

        gradient, low, high, correction = map(in_row_order, self.gradients)
        below, above, kink = map(in_row_order, self.sides)
        proportional = (self.in_proportion or self.gradients)[:3]
        elasticity, *ends = (elasticity_of(in_row_order(part)) for part in proportional)
        columns = {
            "gradient": gradient,
            "ci_low": low,
            "ci_high": high,
            "elasticity": elasticity,
            "correction": correction,
            "elasticity_low": np.minimum(*ends),
            "elasticity_high": np.maximum(*ends),
            "gradient_below": np.where(kink, below, gradient),
            "gradient_above": np.where(kink, above, gradient),
            "elasticity_below": np.where(kink, elasticity_of(below), elasticity),
            "elasticity_above": np.where(kink, elasticity_of(above), elasticity),
        }
        frame = frame.assign(**{name: values.ravel() + 0.0 for name, values in columns.items()})
        frame = frame.assign(kink=kink.ravel(), elasticity_of=frame["metric"].map(_ELASTICITY_OF))
        return frame[np.broadcast_to(np.isfinite(base), gradient.shape).ravel()].reset_index(drop=True)

    def _view(self) -> View:
        def cell(metric: str, architecture: str) -> str:
            value, low, high, _ = self.get(metric, architecture)
            ends = "" if self.points else wording.interval(float(low), float(high))
            return f"{span(value)} ({ends})" if ends else span(value)

        shown = "with 95% intervals"
        if self.points:
            points = wording.counted(len(self.metrics.value), "point")
            shown = f"from the least to the most at {points} of {some(self.points)}"
        gradients = [f"Gradients in {some(self.parameters, 4)}."] if self.parameters else []
        title = f"Estimate from {wording.counted(self.seeds, 'seed')}, {shown}"
        tables = ".table(), .gradient_table()" if self.parameters else ".table()"
        return View(title, headline_rows(cell), gradients, f"In full: {tables} and .warnings.")

    def _base(self, metric: str, traffic_class: str) -> np.ndarray:
        """What an elasticity is relative to. An availability gives way to its unrounded complement."""
        complement = METRICS[metric].complement
        values = self.metrics.value[..., self.columns.index((complement or metric, traffic_class))]
        return -values if complement else values

    def _frame(self, metrics: Collection[str], parameters: tuple[str, ...]) -> tuple[list[int], pd.DataFrame]:
        for metric in metrics:
            if metric not in METRICS:
                raise InputError(f"metric: unknown metric {metric!r}. {suggest(metric, METRICS)}")
        keep = [i for i, (metric, _) in enumerate(self.columns) if metric in metrics]
        parts = [
            pd.DataFrame(self.points) if self.points else None,
            pd.DataFrame({"architecture": ARCHITECTURES}),
            pd.DataFrame([self.columns[i] for i in keep], columns=["metric", "class"]),
            pd.DataFrame({"parameter": parameters}) if parameters else None,
        ]
        frame, *rest = (part for part in parts if part is not None)
        for part in rest:
            frame = frame.merge(part, how="cross")
        return keep, frame


def within_unit(share: Interval) -> Interval:
    """A multilevel correction can take a share's estimate below 0."""
    return share._replace(value=np.clip(share.value, 0, 1))


def sla_table(study: Study, estimate: Estimate) -> pd.DataFrame:
    """Each class's availability against its target, at the study's own parameters, and its worst site."""
    traffic, rows = study.params.traffic, []
    for architecture, by_site in zip(ARCHITECTURES, estimate.sites.unavailability.estimate, strict=True):
        for name, critical, down in zip(traffic.classes, traffic.critical, by_site.T, strict=True):
            interval = estimate.get("availability", architecture, name)
            rows.append((architecture, name, critical, *judged_against(study, name, interval, down)))
    return pd.DataFrame(rows, columns=["architecture", "class", "critical", *SLA_COLUMNS])


def judged_against(
    study: Study, traffic_class: str, availability: Sequence[Any], down: Float[np.ndarray, " site"]
) -> tuple[Any, ...]:
    """The `SLA_COLUMNS` of a class, from its availability with interval and each site's unavailability."""
    value, low, high = map(float, availability[:3])
    target = study.params.traffic.classes[traffic_class].availability_target
    worst = study.sites[np.argmax(down)], 1 - down.max(), int((1 - down < target).sum())
    return target, value, low, high, verdict(low, high, target), *worst
