"""The `tipping.*` keys and the ready-made searches.

Only what needs no study is checked here. `question.py` checks the rest and fills in the defaults.
"""

import dataclasses
from typing import Any, Self

from qkdjax.core import config, units
from qkdjax.core.declare import Declaration, Section, setting
from qkdjax.core.errors import InputError
from qkdjax.economics.metrics import METRICS
from qkdjax.model.params import ARCHITECTURES

SLA_TARGET = "sla"  # the value of `tipping.target` that stands for the study's own SLAs

# Each ready-made search is the keys that it sets.
SEARCHES: dict[str, dict[str, Any]] = {
    "alpha": {"parameter": "fiber.alpha"},
    # A reserve is sized for the strictest SLA, that of protection traffic.
    "b_min": {"parameter": "buffer.b_min", "metric": "min_availability", "target": 0.9999},
    "refresh": {"parameter": "traffic.classes.pmu.refresh_hz"},
    "intertie": {"parameter": "network.intertie_km"},
    "device_price": {"parameter": "prices.qkd_link"},
    "threat": {"parameter": "risk.threat"},
    "shadow_price": {"parameter": "prices.shadow"},
    "alpha_b_min": {"parameter": "fiber.alpha", "along": "buffer.b_min"},
    "price_threat": {"parameter": "risk.threat", "along": "prices.qkd_link"},
}


class Options(Section):
    search: str | None = setting(
        None, "", "A ready-made search, which the keys below amend", choices=tuple(SEARCHES)
    )
    parameter: str | None = setting(None, "", "The key to vary; if null the search's, or fiber.alpha")
    metric: str | None = setting(
        None, "", "If null, net_benefit along money and else min_availability", choices=tuple(METRICS)
    )
    architecture: str = setting("hybrid", "", "The metric's architecture", choices=ARCHITECTURES)
    versus: str | None = setting(
        None, "", "Subtract this architecture's metric, to find a break-even", choices=ARCHITECTURES
    )
    traffic_class: str = setting("all", "", "The metric's class, if it has one")
    target: Any = setting(
        None,
        "",
        "The level to cross, or sla for where the first SLA fails; if null 0.999, the class's SLA, "
        "or 0 for a break-even",
    )
    bounds: Any = setting(None, "", "The range to search, as [low,high]")
    scale: str = setting("auto", "", "The parameter's scale", choices=("auto", "linear", "log"))
    scan: int = setting(5, "", "Evenly spaced points to look at first", low=2, high=1000)
    tolerance: float = setting(1e-3, "", "Stop at this relative Newton step", low=1e-6, high=0.1)
    sensitivities: Any = setting(
        True, "", "How the root moves: true for every differentiable parameter, false, or a list"
    )
    confirm: bool = setting(True, "", "Check the root on fresh seeds")
    along: str | None = setting(None, "", "A second key, along which to trace a boundary")
    along_bounds: Any = setting(None, "", "Its range, as [low,high]")
    along_points: int = setting(7, "", "Points on the boundary", low=2, high=1000)

    def checked(self, key: str) -> Self:
        """Return the options with their bounds and their target read as numbers."""
        bounds = read_bounds(self.bounds, f"{key}.bounds")
        along_bounds = read_bounds(self.along_bounds, f"{key}.along_bounds")
        target = self.target
        if target not in (None, SLA_TARGET):
            try:
                target = read_number(target, f"{key}.target")
            except InputError as error:
                raise InputError(f"{error} Give a level, such as 0.999, or {SLA_TARGET}.") from None
        return dataclasses.replace(self, bounds=bounds, along_bounds=along_bounds, target=target)


def read_number(value: Any, key: str, unit: str | None = None) -> Any:
    """Return `value` as a number in `unit`. An error names the option `key`.

    The unit depends on the parameter or the metric, which the options alone do not settle. So while `unit`
    is None, a value that states its own, such as "1Mbit", is returned as it is, to be read again later.
    """
    if unit is None and units.is_stated(value):
        return value
    return config.number(value, Declaration(0, unit or "", ""), key)


def read_bounds(bounds: Any, key: str, unit: str | None = None) -> tuple[Any, ...] | None:
    """Return a list of bounds with each read by `read_number`, or None if no list was given."""
    if bounds is None:
        return None
    if not isinstance(bounds, list | tuple):
        raise InputError(f"{key}: expected a list such as [low,high], got {bounds!r:.60}.")
    return tuple(read_number(end, f"{key}[{index}]", unit) for index, end in enumerate(bounds))
