"""Turn the `tipping.*` options into a `Question`: which key to vary, and which metric must cross what.

A key that the user gives comes first, then that of the ready-made search, and then the usual default.
Every mistake is refused here, before anything is simulated.
"""

import dataclasses
import itertools
from typing import Any

from qkdjax.core import config, units
from qkdjax.core.errors import InputError, suggest
from qkdjax.economics.metrics import METRICS, metric_columns
from qkdjax.estimation.caveats import levelled_pools
from qkdjax.model.events import switched_off
from qkdjax.readers.options import Metro
from qkdjax.studies.tipping.options import SEARCHES, SLA_TARGET, Options, read_number
from qkdjax.studies.tipping.ranges import Range, check_changes, continuous_key, is_money, read_range
from qkdjax.study import Study

# The metrics that are already a difference from PQC-only, so that 0 is a break-even.
_DIFFERENCES = tuple(name for name, metric in METRICS.items() if metric.is_difference)
_USUAL_TARGETS = {"min_availability": 0.999, "max_unavailability": 0.001, "sla_ratio": 1.0}


@dataclasses.dataclass(frozen=True)
class Question:
    """A checked tipping search: at what value of `parameter` does `metric` cross `target`?"""

    study: Study  # the user's, unless the search had to move to another network
    options: Options  # with every default filled in
    parameter: Range
    along: Range | None  # the second key, if a boundary is wanted
    metric: str
    target: float
    other_keys: tuple[str, ...]  # the keys whose effect on the root is wanted
    warnings: tuple[str, ...]

    @property
    def ranges(self) -> list[Range]:
        """The range of the searched key, and that of the second key if there is one."""
        if self.along is None:
            return [self.parameter]
        return [self.parameter, self.along]

    @property
    def slope_keys(self) -> list[str]:
        """Every key in which a slope of the metric is needed at some stage."""
        return [*(varied.key for varied in self.ranges), *self.other_keys]

    @property
    def is_share(self) -> bool:
        """Whether the searched figure lies in [0, 1]. A difference of two shares does not."""
        return METRICS[self.metric].is_share and self.options.versus is None

    @property
    def is_ratio(self) -> bool:
        """Whether the searched figure is one architecture's `sla_ratio`, with a target above 0."""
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
        """The architecture to break even with, or None if the question is not about a break-even."""
        if self.target != 0:
            return None
        if self.options.versus:
            return self.options.versus
        if self.metric in _DIFFERENCES:
            return "pqc"
        return None


def read_question(study: Study, given: dict[str, Any]) -> Question:
    """Return the question that the options `given` ask of `study`, or raise an `InputError`."""
    options = config.update(Options(), given, "tipping")
    ready_made = SEARCHES[options.search] if options.search else {}
    key = options.parameter
    if key is None:
        key = ready_made.get("parameter", "fiber.alpha")
    along_key = options.along
    if along_key is None:
        along_key = ready_made.get("along")

    warnings = []
    if options.search == "intertie" and key == ready_made["parameter"] and study.network.name != "longhaul":
        study = _moved_to_longhaul(study)
        warnings.append("The metro network has no intertie, so this search ran on network=longhaul.")

    parameter = read_range(
        study,
        key,
        options.bounds,
        options.scale,
        key_option="tipping.parameter",
        bounds_option="tipping.bounds",
    )
    along = _read_along(study, parameter, along_key, options.along_bounds)
    warnings += _range_warnings(study, [parameter, along] if along else [parameter])

    if options.target == SLA_TARGET:
        options = _with_sla_metric(options)
        ready_made = {}  # the study's SLAs replace the search's own metric and target
    metric = options.metric or ready_made.get("metric") or _usual_metric(key)
    _check_metric(study, options, metric)
    target = _read_target(study, options, metric, ready_made)

    resolved = dataclasses.replace(
        options,
        parameter=key,
        metric=metric,
        target=target,
        bounds=(parameter.low, parameter.high),
        scale="log" if parameter.log else "linear",
        along=along_key,
        along_bounds=(along.low, along.high) if along else None,
    )
    listed = _read_sensitivity_keys(study, options.sensitivities)
    other_keys = tuple(other for other in dict.fromkeys(listed) if other != key)
    return Question(study, resolved, parameter, along, metric, target, other_keys, tuple(warnings))


def _moved_to_longhaul(study: Study) -> Study:
    """Return the study on the network that has an intertie. Only the default network may be replaced so."""
    if study.network.name != "metro" or study.settings.network != Metro():
        raise InputError(
            "tipping.search: only network=longhaul has an intertie. For another network, "
            "set tipping.parameter=network.length_scale and tipping.bounds."
        )
    return study.replace({"network": "longhaul"})


def _read_along(study: Study, parameter: Range, key: str | None, bounds: Any) -> Range | None:
    """Return the range of a boundary's second key, or None if no boundary is wanted."""
    if key is None:
        if bounds is not None:
            raise InputError("tipping.along_bounds: these bound a second key. Name it in tipping.along.")
        return None
    if key == parameter.key:
        raise InputError(f"tipping.along: {key} is already tipping.parameter. Name another key.")
    along = read_range(
        study, key, bounds, "auto", key_option="tipping.along", bounds_option="tipping.along_bounds"
    )
    # A rule may join the two keys, as b_min ≤ b_max does, so the study must accept all four corners.
    for value, along_value in itertools.product((parameter.low, parameter.high), (along.low, along.high)):
        check_changes(study, {parameter.key: value, key: along_value}, "tipping.along_bounds")
    return along


def _range_warnings(study: Study, ranges: list[Range]) -> list[str]:
    """Warn of bounds that may have lost their unit, and of keys whose values differ between pools."""
    warnings: list[str] = []
    for varied in ranges:
        warnings += units.doubts(f"The upper bound of {varied.key}", varied.high, varied.declaration)
    return warnings + levelled_pools(study, [varied.key for varied in ranges], "The search")


def _usual_metric(key: str) -> str:
    if is_money(key):
        return "net_benefit"
    return "min_availability"


def _with_sla_metric(options: Options) -> Options:
    """Replace `target=sla` by a metric whose default target is the SLA."""
    if options.versus:
        raise InputError("tipping.target: sla is about one architecture. Remove tipping.versus.")
    fitting = ["availability", "unavailability"]
    if options.traffic_class == "all":
        fitting = ["sla_ratio"]
    if options.metric not in (None, *fitting):
        raise InputError(
            f"tipping.target: sla searches {fitting[0]}. Remove tipping.metric, or give a level."
        )
    return dataclasses.replace(options, metric=options.metric or fitting[0], target=None)


def _check_metric(study: Study, options: Options, metric: str) -> None:
    """Refuse a metric that does not go with the chosen class or architectures."""
    classes = [traffic_class for name, traffic_class in metric_columns(study.params) if name == metric]
    if options.traffic_class not in classes:
        raise InputError(
            f"tipping.traffic_class: {metric} has no class {options.traffic_class!r}. "
            f"{suggest(options.traffic_class, classes)}"
        )
    if options.versus == options.architecture:
        raise InputError(f"tipping.versus: {options.versus} is already tipping.architecture. Name another.")
    if options.versus and metric == "cis":
        raise InputError("tipping.versus: cis is always against PQC-only. Use tipping.metric=net_benefit.")
    if options.architecture == "pqc" and not options.versus and metric in (*_DIFFERENCES, "cis"):
        raise InputError(f"tipping.architecture: {metric} compares with PQC-only. Choose qkd or hybrid.")


def _read_target(study: Study, options: Options, metric: str, ready_made: dict[str, Any]) -> float:
    """Return the level that the metric must cross: the one given, or else its default."""
    if options.target is not None:
        target = read_number(options.target, "tipping.target", METRICS[metric].unit)
        if METRICS[metric].is_share and not options.versus and not 0 <= target <= 1:
            raise InputError(f"tipping.target: {metric} is a share. Give a value in [0, 1], such as 0.999.")
        return target
    if options.versus:
        return 0.0
    if metric == ready_made.get("metric"):
        return ready_made["target"]
    if metric in ("availability", "unavailability"):
        sla = study.params.traffic.classes[options.traffic_class].availability_target
        if metric == "availability":
            return sla
        return round(1 - sla, 15)  # 0.001, not 0.0010000000000000009
    if metric in _DIFFERENCES:
        return 0.0
    if metric not in _USUAL_TARGETS:
        raise InputError(
            f"tipping.target: give the level of {metric} to cross, or set tipping.versus for a break-even."
        )
    return _USUAL_TARGETS[metric]


def _read_sensitivity_keys(study: Study, wanted: Any) -> list[str]:
    """Return the keys that `tipping.sensitivities` asks for: all that have a gradient, none, or a list."""
    if wanted is False:
        return []
    # No seed holds an event whose rate is 0, so such a rate has no gradient.
    zero_rates = switched_off(study.params)
    if wanted is True:
        return [key for key in study.params.leaves() if key not in zero_rates]
    if not isinstance(wanted, list) or not all(isinstance(key, str) for key in wanted):
        raise InputError("tipping.sensitivities: give true, false or a list of keys, such as [buffer.b_min].")
    for key in wanted:
        value, declaration = continuous_key(study, key, "tipping.sensitivities")
        # Without a gradient the slope is a secant, whose width is a share of the value.
        if value == 0 and (key in zero_rates or not declaration.leaf):
            raise InputError(
                f"tipping.sensitivities: {key} has no gradient, so it needs a value other than 0."
            )
    return wanted
