"""Parameters and metrics as a planner reads them, in a sentence or in a table."""

import functools
import re

from qkdjax.core import config, digits, names
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.model.traffic import TrafficClass
from qkdjax.study import Config

_CLASS_KEY = re.compile(r"traffic\.classes\.(?P<name>[^.]+)\.(?P<field>[^.]+)")
_CLOSING_SYMBOL = re.compile(r" ([α-ωf]|b_min|b_max)$")


def parameter(key: str) -> str:
    """Return the label that a key declares, such as `Fibre attenuation α`, or else the key itself."""
    class_key = _CLASS_KEY.fullmatch(key)
    if class_key is None:
        return _labels(Config).get(key, key)
    field = class_key["field"]
    label = _labels(TrafficClass).get(field, field.replace("_", " "))
    return f"{names.traffic_class(class_key['name'])} {label}"


def keyed(key: str) -> str:
    """Name a key inside a sentence, as in `the fibre attenuation (fiber.alpha)`."""
    name = _CLOSING_SYMBOL.sub("", parameter(key))
    if name == key:
        return key
    # The name of a traffic class keeps its capitals.
    if _CLASS_KEY.fullmatch(key) is None:
        name = names.lowered(name)
    return f"the {name} ({key})"


@functools.cache
def _labels(section: type[Config | TrafficClass]) -> dict[str, str]:
    """Collect the labels of a section's keys, under every option of its groups."""
    return {key: declared.label for key, declared in config.possible_entries(section()) if declared.label}


def metric_name(metric: str) -> str:
    return names.lowered(METRICS[metric].label)


def subject(architecture: str, metric: str, traffic_class: str = "all", versus: str | None = None) -> str:
    """Hybrid's lowest critical availability, or Hybrid's availability of PMU less QKD-only's."""
    of_class = "" if traffic_class == "all" else f" of {names.traffic_classes([traffic_class])}"
    less = f" less {NAMES[versus]}'s" if versus in NAMES else ""
    return f"{NAMES[architecture]}'s {metric_name(metric)}{of_class}{less}"


def written(metric: str, value: float, low: float, high: float, *, unit: bool = True) -> digits.Written:
    """A share that is no availability is a percentage. Without `unit`, a heading must give any other."""
    declared = METRICS[metric]
    if declared.complement:
        return digits.availability(float(value), float(low), float(high))
    suffix = declared.unit.replace("/year", " a year") if unit else ""
    return digits.estimate(value, low, high, "%" if declared.is_share else suffix)


def exact(metric: str, value: float) -> str:
    """A figure that has no interval."""
    return written(metric, value, value, value).value
