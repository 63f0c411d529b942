"""Axis scales: nines for availability, and plain ticks for everything else.

Each function takes an axis, such as `axes.xaxis`, and is called after the data are drawn.
"""

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

from qkdjax.core import wording

_FINEST = 1e-9  # a smaller unavailability, 30 ms a year, is drawn as none


def finite(*values: ArrayLike) -> np.ndarray:
    """All the finite numbers in `values`, flat."""
    joined = np.concatenate([np.ravel(np.asarray(array, float)) for array in values])
    return joined[np.isfinite(joined)]


class Nines:
    """A scale on which 0.9, 0.99 and 0.999 are evenly spaced, fitted to some availabilities.

    It turns linear beyond the best of them, so that exactly 1 has a place, about one step further.
    """

    def __init__(self, *values: ArrayLike) -> None:
        gaps = 1 - np.clip(finite(*values), 0, 1)
        lossy = gaps[gaps > _FINEST]
        self._perfect = len(lossy) < len(gaps) or not len(gaps)
        self._least, most = (float(lossy.min()), float(lossy.max())) if len(lossy) else (1e-4, 1e-3)
        self._knee = self._least / 5
        self.span = float(1 - most), 1.0 if self._perfect else float(1 - self._least)

    def forward(self, availability: ArrayLike) -> Any:
        return np.arcsinh((np.asarray(availability) - 1) / self._knee) / math.log(10)

    def inverse(self, position: ArrayLike) -> Any:
        return 1 + self._knee * np.sinh(np.clip(position, -30, 30) * math.log(10))

    def limits(self) -> tuple[float, float]:
        """The span, with room for a marker at each end."""
        low, high = self.forward(self.span)
        room = max(0.06 * (high - low), 0.02 if high - low > 1e-3 else 0.35)
        return float(self.inverse(low - room)), float(self.inverse(high + room))

    def ticks(self, low: float, high: float, most: int = 7) -> list[float]:
        """At most about `most` round availabilities between `low` and `high`."""
        decades = self._round((1,), low, high)
        if len(decades) >= 3:
            ticks = decades[:: math.ceil(len(decades) / most)]
        else:
            ticks = self._round((5, 2, 1), low, high)
            if len(ticks) > most:
                ticks = self._round((5, 1), low, high) if len(decades) < 2 else decades
        if len(ticks) < 2 and not self._perfect:
            even = ticker.MaxNLocator(min(most - 1, 4), steps=[1, 2, 5, 10]).tick_values(low, high)
            ticks = [tick for tick in even if max(low, 0) <= tick <= min(high, 1)]
        return [*ticks, 1.0] if self._perfect else ticks

    def _round(self, leading: tuple[int, ...], low: float, high: float) -> list[float]:
        gaps = (digit * 10.0**-power for power in range(13) for digit in leading)
        floor = 0.7 * self._least if self._perfect else 0
        return [1 - gap for gap in gaps if floor <= gap <= 1 and low <= 1 - gap <= high]


def nines(axis: Axis, *values: ArrayLike, most: int = 7) -> None:
    """Put `axis` on the scale of nines, with limits that show all `values`, targets included."""
    scale = Nines(*values)
    _set(axis, "scale", "function", functions=(scale.forward, scale.inverse))
    _set(axis, "lim", *scale.limits())
    axis.set_major_locator(ticker.FixedLocator(scale.ticks(*scale.limits(), most)))
    axis.set_major_formatter(wording.nines)
    axis.set_minor_locator(ticker.NullLocator())


def plain(axis: Axis, scale: str = "linear") -> None:
    """A `linear` or `log` axis with ticks such as 35M and 10⁻⁵, and no offset in its corner."""
    if axis.get_scale() != scale:
        _set(axis, "scale", scale)
    if scale == "log":
        low, high = sorted(axis.get_view_interval())
        if high < 30 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_minor_formatter(ticker.NullFormatter())
        if low < 1e-3 and high < 10:  # one notation all along the axis
            axis.set_major_formatter(_power_tick)
            return
    axis.set_major_formatter(wording.tick)


def _power_tick(value: float, _position: float) -> str:
    return "1" if value == 1 else wording.scientific(value)


def metric_axis(axis: Axis, metric: str, *values: ArrayLike, of_class: object = "all", most: int = 7) -> None:
    """Label `axis` with a metric and its unit, on the scale that suits the `values` shown."""
    from qkdjax.report import labels  # which imports JAX, and the workers that render figures do without

    if labels.is_availability(metric):
        nines(axis, *values, most=most)
    else:
        plain(axis, suited(*values))
        if axis.get_scale() == "linear":
            axis.set_major_locator(ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10]))
    axis.set_label_text(labels.metric(metric, of_class))


def suited(*values: ArrayLike) -> str:
    """`log` for positive values that span decades, and otherwise `linear`."""
    shown = finite(*values)
    return "log" if len(shown) and shown.min() > 0 and shown.max() > 30 * shown.min() else "linear"


def _set(axis: Any, what: str, *arguments: Any, **options: Any) -> None:
    getattr(axis.axes, f"set_{axis.axis_name}{what}")(*arguments, **options)
