"""The `tipping.*` keys, the ready-made searches, and the checked question that they add up to."""

import dataclasses
import itertools
import math
from typing import Any, Self

import numpy as np

from qkdjax.core import config, units
from qkdjax.core.declare import Declaration, Section, setting
from qkdjax.core.errors import InputError, suggest
from qkdjax.economics.metrics import METRICS, metric_columns
from qkdjax.estimation.caveats import levelled_pools
from qkdjax.model.events import switched_off
from qkdjax.model.params import ARCHITECTURES
from qkdjax.readers.options import Metro
from qkdjax.study import Study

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
_BOUNDS = {
    "fiber.alpha": (0.15, 0.5),
    "network.intertie_km": (50.0, 400.0),
    "prices.qkd_link": (0.0, 300e3),
    "risk.threat": (0.0, 20.0),
    "prices.shadow": (0.0, 10e3),
}
_REFRESH_BOUNDS = (0.1, 1000.0)
_RESERVE_BOUNDS = (0.02, 0.98)  # of the smallest b_max
_DIFFERENCES = tuple(name for name, metric in METRICS.items() if metric.is_difference)
_TARGETS = {"min_availability": 0.999, "max_unavailability": 0.001, "sla_ratio": 1.0}
_TARGETS |= dict.fromkeys(_DIFFERENCES, 0.0)
_SLA = "sla"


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
        checked = {name: _ends(getattr(self, name), f"{key}.{name}") for name in ("bounds", "along_bounds")}
        try:
            if self.target not in (None, _SLA):
                checked["target"] = _level(self.target, f"{key}.target")
        except InputError as error:
            raise InputError(f"{error} Give a level, such as 0.999, or {_SLA}.") from None
        return dataclasses.replace(self, **checked)


def _level(value: Any, key: str, unit: str | None = None) -> Any:
    """A number. One that carries a unit stays as it is until `unit` is known."""
    waits = unit is None and units.is_stated(value)
    return value if waits else config.number(value, Declaration(0, unit or "", ""), key)


def _ends(bounds: Any, key: str, unit: str | None = None) -> Any:
    if not isinstance(bounds, list | tuple | None):
        raise InputError(f"{key}: expected a list such as [low,high], got {bounds!r:.60}.")
    return None if bounds is None else tuple(_level(end, f"{key}[{i}]", unit) for i, end in enumerate(bounds))


@dataclasses.dataclass(frozen=True)
class Range:
    """A key and its bounds. A search works on positions: the values themselves, or their logarithms."""

    key: str
    declaration: Declaration
    low: float
    high: float
    log: bool
    own: float  # the study's own value; the mean, if it differs by site

    def position(self, value: float) -> float:
        return math.log(value) if self.log else value

    def value(self, position: float) -> float:
        """It may lie outside the bounds."""
        return math.exp(min(position, 700)) if self.log else position

    def inside(self, position: float) -> float:
        """A value within the bounds, without the rounding of the logarithm."""
        return min(max(float(f"{self.value(position):.14g}"), self.low), self.high)

    def stretch(self, value: float) -> float:
        """d value / d position."""
        return value if self.log else 1.0


@dataclasses.dataclass(frozen=True)
class Question:
    """`options` has nothing left to default; `others` are the keys whose effect on the root is wanted."""

    study: Study
    options: Options
    parameter: Range
    along: Range | None
    metric: str
    target: float
    others: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def is_share(self) -> bool:
        return METRICS[self.metric].is_share and self.options.versus is None

    @property
    def is_ratio(self) -> bool:
        return self.metric == "sla_ratio" and self.options.versus is None and self.target > 0

    @property
    def is_sla(self) -> bool:
        """Whether the root is where the first of the study's SLAs fails."""
        return self.is_ratio and self.target == 1

    @property
    def more_is_better(self) -> bool:
        return METRICS[self.metric].more_is_better

    @property
    def rival(self) -> str | None:
        """The architecture to break even with, if that is the question."""
        rival = self.options.versus or ("pqc" if self.metric in _DIFFERENCES else None)
        return rival if self.target == 0 else None


def read_question(study: Study, given: dict[str, Any]) -> Question:
    chosen = config.update(Options(), given, "tipping")
    ready = SEARCHES[chosen.search] if chosen.search else {}
    key = ready.get("parameter", "fiber.alpha") if chosen.parameter is None else chosen.parameter
    second = ready.get("along") if chosen.along is None else chosen.along
    warnings = []
    if chosen.search == "intertie" and key == ready["parameter"] and study.network.name != "longhaul":
        if study.network.name != "metro" or study.settings.network != Metro():
            raise InputError(
                "tipping.search: only network=longhaul has an intertie. For another network, "
                "set tipping.parameter=network.length_scale and tipping.bounds."
            )
        study = study.replace({"network": "longhaul"})
        warnings.append("The metro network has no intertie, so this search ran on network=longhaul.")

    parameter = _range(study, key, chosen.bounds, chosen.scale, "tipping.parameter", "tipping.bounds")
    along = None
    if second == key:
        raise InputError(f"tipping.along: {key} is already tipping.parameter. Name another key.")
    if second is not None:
        along = _range(study, second, chosen.along_bounds, "auto", "tipping.along", "tipping.along_bounds")
        for first, other in itertools.product((parameter.low, parameter.high), (along.low, along.high)):
            _try(study, {key: first, second: other}, "tipping.along_bounds")
    elif chosen.along_bounds is not None:
        raise InputError("tipping.along_bounds: these bound a second key. Name it in tipping.along.")
    for span in filter(None, (parameter, along)):
        warnings += units.doubts(f"The upper bound of {span.key}", span.high, span.declaration)
    warnings += levelled_pools(study, filter(None, (key, second)), "The search")

    if chosen.target == _SLA:
        chosen, ready = _for_sla(chosen), {}
    metric = chosen.metric or ready.get("metric") or ("net_benefit" if _is_money(key) else "min_availability")
    _check_metric(study, chosen, metric)
    target = _target(study, chosen, metric, ready)
    resolved = dataclasses.replace(
        chosen,
        parameter=key,
        metric=metric,
        target=target,
        bounds=(parameter.low, parameter.high),
        scale="log" if parameter.log else "linear",
        along=second,
        along_bounds=(along.low, along.high) if along else None,
    )
    others = _others(study, chosen.sensitivities, key)
    return Question(study, resolved, parameter, along, metric, target, others, tuple(warnings))


def continuous(study: Study, key: str, option: str) -> tuple[float, Declaration]:
    """The value and declaration of a key that can be varied smoothly. `option` is where it was named."""
    known = {name: (value, declared) for name, value, declared in config.entries(study.settings)}
    if key not in known:
        raise InputError(f"{option}: this study has no key {key!r}. {suggest(key, known)}")
    value, declared = known[key]
    if key.partition(".")[0] in ("run", "solver"):
        raise InputError(
            f"{option}: {key} belongs to the simulation, not to the system. Name a model parameter."
        )
    if declared.leaf:
        return float(np.mean(study.params.leaves()[key])), declared
    if not isinstance(value, float):
        fix = "Give it a value first." if value is None else "Compare its values with +experiment=grid or -m."
        raise InputError(f"{option}: {key} is not a continuous number. {fix}")
    return value, declared


def _is_money(key: str) -> bool:
    return key.partition(".")[0] in ("prices", "finance", "risk") or key.endswith((".penalty", ".exposure"))


def _range(study: Study, key: str, given: Any, scale: str, option: str, bounds_option: str) -> Range:
    value, declared = continuous(study, key, option)
    bounds = _ends(given, bounds_option, declared.unit)
    if bounds is None and (bounds := _usual_bounds(study, key)) is None:
        raise InputError(
            f"{bounds_option}: give the range of {key} as [low,high]. Its value here is {value:g}."
        )
    if len(bounds) != 2 or not bounds[1] - bounds[0] > 1e-9 * abs(bounds[1]):
        raise InputError(f"{bounds_option}: give two numbers as [low,high], with low below high.")
    low, high = bounds
    for end in bounds:
        _try(study, {key: end}, bounds_option)
    if scale == "log" and low <= 0:
        raise InputError(f"{bounds_option}: tipping.scale=log needs bounds above 0.")
    # Costs are linear in most prices, so one Newton step on a linear scale is exact.
    log = scale == "log" or (scale == "auto" and 0 < 100 * low <= high and not _is_money(key))
    return Range(key, declared, low, high, log, value)


def _usual_bounds(study: Study, key: str) -> tuple[float, ...] | None:
    if key == "buffer.b_min":
        return tuple(share * study.highest_b_min for share in _RESERVE_BOUNDS)
    return _REFRESH_BOUNDS if key.endswith(".refresh_hz") else _BOUNDS.get(key)


def _try(study: Study, changes: dict[str, float], option: str) -> None:
    try:
        study.replace(changes)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _for_sla(chosen: Options) -> Options:
    """`target=sla` as a metric whose usual target is the SLA."""
    fitting = ("sla_ratio",) if chosen.traffic_class == "all" else ("availability", "unavailability")
    if chosen.versus:
        raise InputError("tipping.target: sla is about one architecture. Remove tipping.versus.")
    if chosen.metric not in (None, *fitting):
        raise InputError(
            f"tipping.target: sla searches {fitting[0]}. Remove tipping.metric, or give a level."
        )
    return dataclasses.replace(chosen, metric=chosen.metric or fitting[0], target=None)


def _check_metric(study: Study, chosen: Options, metric: str) -> None:
    classes = [of_class for name, of_class in metric_columns(study.params) if name == metric]
    if chosen.traffic_class not in classes:
        raise InputError(
            f"tipping.traffic_class: {metric} has no class {chosen.traffic_class!r}. "
            f"{suggest(chosen.traffic_class, classes)}"
        )
    if chosen.versus == chosen.architecture:
        raise InputError(f"tipping.versus: {chosen.versus} is already tipping.architecture. Name another.")
    if chosen.versus and metric == "cis":
        raise InputError("tipping.versus: cis is always against PQC-only. Use tipping.metric=net_benefit.")
    if chosen.architecture == "pqc" and not chosen.versus and metric in (*_DIFFERENCES, "cis"):
        raise InputError(f"tipping.architecture: {metric} compares with PQC-only. Choose qkd or hybrid.")


def _target(study: Study, chosen: Options, metric: str, ready: dict[str, Any]) -> float:
    if chosen.target is not None:
        target = _level(chosen.target, "tipping.target", METRICS[metric].unit)
        if METRICS[metric].is_share and not chosen.versus and not 0 <= target <= 1:
            raise InputError(f"tipping.target: {metric} is a share. Give a value in [0, 1], such as 0.999.")
        return target
    if chosen.versus:
        return 0.0
    if metric == ready.get("metric"):
        return ready["target"]
    if metric in ("availability", "unavailability"):
        sla = study.params.traffic.classes[chosen.traffic_class].availability_target
        return sla if metric == "availability" else round(1 - sla, 15)
    if metric not in _TARGETS:
        raise InputError(
            f"tipping.target: give the level of {metric} to cross, or set tipping.versus for a break-even."
        )
    return _TARGETS[metric]


def _others(study: Study, wanted: Any, key: str) -> tuple[str, ...]:
    unknown = switched_off(study.params)
    if isinstance(wanted, bool):
        wanted = [other for other in study.params.leaves() if wanted and other not in unknown]
    elif not isinstance(wanted, list) or not all(isinstance(other, str) for other in wanted):
        raise InputError("tipping.sensitivities: give true, false or a list of keys, such as [buffer.b_min].")
    else:
        for other in wanted:
            value, declared = continuous(study, other, "tipping.sensitivities")
            if value == 0 and (other in unknown or not declared.leaf):
                raise InputError(
                    f"tipping.sensitivities: {other} has no gradient, so it needs a value other than 0."
                )
    return tuple(other for other in dict.fromkeys(wanted) if other != key)
