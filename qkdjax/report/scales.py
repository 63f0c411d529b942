"""Axis scales: nines for availability, and plain ticks for everything else.

`nines`, `plain` and `metric_axis` each take an axis, such as `axes.xaxis`. Call them after the data are
drawn, because `plain` chooses its ticks by the range in view.
"""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

from qkdjax.core import wording

_FINEST = 1e-9  # a smaller unavailability, 30 ms a year, is drawn as none
_MOST_NINES = 12  # in a tick
_WIDE_RATIO = 30  # values that differ by more than this factor span enough decades for a logarithmic axis
_LEAST_SPREAD = 1e-3  # in nines; availabilities closer together than this count as one value


def finite(*values: ArrayLike) -> np.ndarray:
    """Return all the finite numbers in `values`, as one flat array."""
    joined = np.concatenate([np.ravel(np.asarray(array, float)) for array in values])
    return joined[np.isfinite(joined)]


class Nines:
    """A scale on which 0.9, 0.99 and 0.999 are evenly spaced, fitted to some availabilities.

    It turns linear beyond the best of them, so that exactly 1 has a place, about one step further.
    `span` is the lowest and the highest availability to show. A *gap* is 1 − A.
    """

    def __init__(self, *values: ArrayLike) -> None:
        gaps = 1 - np.clip(finite(*values), 0, 1)
        visible_gaps = gaps[gaps > _FINEST]
        self._shows_one = len(gaps) == 0 or len(visible_gaps) < len(gaps)
        if len(visible_gaps) == 0:
            visible_gaps = np.array([1e-4, 1e-3])  # there is nothing to fit, so any usual range will do
        self._least_gap = float(visible_gaps.min())
        self._knee = self._least_gap / 5  # the gap below which the scale is linear
        lowest = 1 - float(visible_gaps.max())
        highest = 1.0 if self._shows_one else 1 - self._least_gap
        self.span = (lowest, highest)

    def forward(self, availability: ArrayLike) -> Any:
        """Return the position of an availability, which is 0 at 1 and grows by 1 with each nine."""
        return np.arcsinh((np.asarray(availability) - 1) / self._knee) / math.log(10)

    def inverse(self, position: ArrayLike) -> Any:
        """Return the availability at a position. A far position is clipped, so that nothing overflows."""
        return 1 + self._knee * np.sinh(np.clip(position, -30, 30) * math.log(10))

    def has_spread(self) -> bool:
        """Return whether the two ends of the span can be told apart."""
        low, high = self.forward(self.span)
        return bool(high - low > _LEAST_SPREAD)

    def limits(self) -> tuple[float, float]:
        """Return the span, with room for a marker at each end, or for some ticks around a single value."""
        low, high = self.forward(self.span)
        least_room = 0.02 if self.has_spread() else 0.35
        room = max(0.06 * (high - low), least_room)
        return float(self.inverse(low - room)), float(self.inverse(high + room))

    def ticks(self, low: float, high: float, most: int = 7) -> list[float]:
        """Return at most about `most` round availabilities between `low` and `high`."""
        ticks = self._round_ticks(low, high, most)
        if self._shows_one:
            return [*ticks, 1.0]
        if len(ticks) >= 2:
            return ticks
        # The range is too narrow to hold two round gaps, so it gets the ticks of a linear axis.
        even = ticker.MaxNLocator(min(most - 1, 4), steps=[1, 2, 5, 10]).tick_values(low, high)
        return [tick for tick in even if max(low, 0) <= tick <= min(high, 1)]

    def _round_ticks(self, low: float, high: float, most: int) -> list[float]:
        """Return whole nines if there are enough, and otherwise also ticks such as 0.995 and 0.998."""
        whole_nines = self._with_round_gaps((1,), low, high)
        if len(whole_nines) >= 3:
            stride = math.ceil(len(whole_nines) / most)
            return whole_nines[::stride]
        finest = self._with_round_gaps((5, 2, 1), low, high)
        if len(finest) <= most:
            return finest
        if len(whole_nines) == 2:
            return whole_nines
        return self._with_round_gaps((5, 1), low, high)

    def _with_round_gaps(self, digits: tuple[int, ...], low: float, high: float) -> list[float]:
        """Return the availabilities in the range whose gap is one of `digits` times a power of ten."""
        # Ticks in the linear part of the scale would crowd the tick at 1.
        least_gap = 0.7 * self._least_gap if self._shows_one else 0
        gaps = [digit * 10.0**-power for power, digit in itertools.product(range(_MOST_NINES + 1), digits)]
        return [1 - gap for gap in gaps if least_gap <= gap <= 1 and low <= 1 - gap <= high]


def nines(axis: Axis, *values: ArrayLike, most: int = 7) -> None:
    """Put `axis` on the scale of nines, with a range that shows all `values`, targets included."""
    scale = Nines(*values)
    low, high = scale.limits()
    _set_scale(axis, "function", functions=(scale.forward, scale.inverse))
    _set_range(axis, low, high)
    axis.set_major_locator(ticker.FixedLocator(scale.ticks(low, high, most)))
    axis.set_major_formatter(wording.nines)
    axis.set_minor_locator(ticker.NullLocator())


def plain(axis: Axis, scale: str = "linear") -> None:
    """Make `axis` `linear` or `log`, with ticks such as 35M and 10⁻⁵ and no offset in its corner."""
    if axis.get_scale() != scale:
        _set_scale(axis, scale)
    if scale == "log":
        _set_log_ticks(axis)
    else:
        axis.set_major_formatter(wording.tick)


def _set_log_ticks(axis: Axis) -> None:
    low, high = sorted(axis.get_view_interval())
    if high < _WIDE_RATIO * low:  # whole powers of ten alone would be too few
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_minor_formatter(ticker.NullFormatter())
    if low < 1e-3 and high < 10:  # the small ticks need powers, and one notation should run along the axis
        axis.set_major_formatter(_power_tick)
    else:
        axis.set_major_formatter(wording.tick)


def _power_tick(value: float, _position: float) -> str:
    return "1" if value == 1 else wording.scientific(value)


def metric_axis(axis: Axis, metric: str, *values: ArrayLike, of_class: object = "all", most: int = 7) -> None:
    """Label `axis` with a metric and its unit, on the scale that suits the `values` shown."""
    # `labels` imports JAX, which the workers that render figures do without.
    from qkdjax.report import labels

    if labels.is_availability(metric):
        nines(axis, *values, most=most)
    else:
        plain(axis, suited(*values))
        if axis.get_scale() == "linear":
            axis.set_major_locator(ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10]))
    axis.set_label_text(labels.metric(metric, of_class))


def suited(*values: ArrayLike) -> str:
    """Return `log` for positive values that span decades, and otherwise `linear`."""
    shown = finite(*values)
    if len(shown) and shown.min() > 0 and shown.max() > _WIDE_RATIO * shown.min():
        return "log"
    return "linear"


# Matplotlib sets the scale and the range of an axis only through its axes, by methods named for x or y.


def _set_scale(axis: Any, scale: str, **options: Any) -> None:
    if axis.axis_name == "x":
        axis.axes.set_xscale(scale, **options)
    else:
        axis.axes.set_yscale(scale, **options)


def _set_range(axis: Any, low: float, high: float) -> None:
    if axis.axis_name == "x":
        axis.axes.set_xlim(low, high)
    else:
        axis.axes.set_ylim(low, high)
