"""An estimate: metrics and gradients with their intervals, and the tidy tables made from them."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.core.errors import InputError, suggest
from qkdjax.economics.metrics import METRICS, position
from qkdjax.model.params import ARCHITECTURES

GRADIENT_METRICS = (
    "availability",
    "min_availability",
    "fallback",
    "unserved",
    "npv",
    "eac",
    "secval_pv",
    "lcosec",
    "cis",
    "net_benefit",
)


class Interval(NamedTuple):
    """A figure, its 95% interval, and the part of it that is the multilevel correction."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    correction: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """What `estimate` returns. If it was given `points`, every figure has a first axis of points."""

    columns: tuple[tuple[str, str], ...]
    metrics: Interval  # (point,) architecture, column
    gradients: Interval  # (point,) parameter, architecture, column
    shares: Interval | None  # site, (fallback, unserved), (QKD-only, Hybrid); only without points
    parameters: dict[str, Float[np.ndarray, "*point"]]  # the value of each differentiated parameter
    points: dict[str, Float[np.ndarray, " point"]]
    seeds: int  # the fewest that any point was given
    caution: Callable[[], Iterable[str]] = field(default=tuple, repr=False)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Worked out on first use, since they take a screen of the sites."""
        return tuple(self.caution())

    def get(self, metric: str, architecture: str = "hybrid", traffic_class: str = "all") -> Interval:
        at = position(self.columns, metric, architecture, traffic_class)
        return Interval(*(each[..., *at][()] for each in self.metrics))

    def gradient(
        self, parameter: str, metric: str, architecture: str = "hybrid", traffic_class: str = "all"
    ) -> Interval:
        if parameter not in self.parameters:
            raise InputError(
                f"{parameter}: its gradient was not asked for. Pass it in estimate(gradients=[...])."
            )
        at = position(self.columns, metric, architecture, traffic_class)
        return Interval(
            *(each[..., list(self.parameters).index(parameter), *at][()] for each in self.gradients)
        )

    def table(self, metrics: Collection[str] = METRICS) -> pd.DataFrame:
        """Rows of `metrics.csv`, after a column for each key of `points`. Undefined figures have none."""
        keep, frame = self._frame(metrics, ())
        value, low, high, correction = (each[..., keep].ravel() for each in self.metrics)
        unit = frame["metric"].map({name: metric.unit for name, metric in METRICS.items()})
        frame = frame.assign(value=value, ci_low=low, ci_high=high, unit=unit, correction=correction)
        return frame[np.isfinite(value)].reset_index(drop=True)

    def gradient_table(self, metrics: Collection[str] = GRADIENT_METRICS) -> pd.DataFrame:
        """Rows of `gradients.csv`. An availability's elasticity is that of 1 − A; that of a 0 is 0."""
        if not self.parameters:
            raise InputError("gradients: none were asked for. Pass them in estimate(gradients=[...]).")
        keep, frame = self._frame(metrics, tuple(self.parameters))
        gradient, low, high, correction = (np.moveaxis(each[..., keep], -3, -1) for each in self.gradients)
        # Availabilities are turned into their complements before any rounding.
        complement = {"availability": "unavailability", "min_availability": "max_unavailability"}
        columns = [self.columns[i] for i in keep]
        base = self.metrics.value[..., [self.columns.index((complement.get(m, m), k)) for m, k in columns]]
        base = (base * [-1 if metric in complement else 1 for metric, _ in columns])[..., None]
        theta = np.stack(list(self.parameters.values()), axis=-1)[..., None, None, :]
        elasticity = np.divide(theta * gradient, base, out=np.zeros_like(gradient), where=base != 0)
        figures = {
            "gradient": gradient,
            "ci_low": low,
            "ci_high": high,
            "elasticity": elasticity,
            "correction": correction,
        }
        frame = frame.assign(**{name: values.ravel() + 0.0 for name, values in figures.items()})
        return frame[np.broadcast_to(np.isfinite(base), gradient.shape).ravel()].reset_index(drop=True)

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


def verdict(low: float, high: float, target: float) -> str:
    """Whether an availability's interval shows its target `met` or `missed`, or leaves it `undecided`."""
    return "met" if low >= target else "missed" if high < target else "undecided"
