"""The names of parameters and metrics, and the values of metrics, as a planner reads them.

The findings, the terminal and the pages all use these, in sentences and in tables.
"""

import functools
import re

from qkdjax.core import config, digits, names
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.model.settings import Event
from qkdjax.model.traffic import TrafficClass
from qkdjax.study import Config

_CLASS_KEY = re.compile(r"traffic\.classes\.(?P<name>[^.]+)\.(?P<field>[^.]+)")
_EVENT_KEY = re.compile(r"disturbances\.events\.(?P<name>[^.]+)\.(?P<field>[^.]+)")
# The paper's symbol at the end of a label, such as the α of "Fibre attenuation α".
_CLOSING_SYMBOL = re.compile(r" ([α-ωf]|b_min|b_max)$")


def parameter(key: str) -> str:
    """Return the label that a key declares, such as `Fibre attenuation α`, or else the key itself."""
    event_key = _EVENT_KEY.fullmatch(key)
    if event_key is not None:
        label = _labels(Event).get(event_key["field"], event_key["field"])
        return f"{label.capitalize()} of {event_key['name'].replace('_', ' ')} events"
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
def _labels(section: type[Config | TrafficClass | Event]) -> dict[str, str]:
    """Collect the labels of a section's keys, under every option of its groups."""
    return {key: declared.label for key, declared in config.possible_entries(section()) if declared.label}


def metric_name(metric: str) -> str:
    """Return a metric's label as it stands inside a sentence."""
    return names.lowered(METRICS[metric].label)


def subject(architecture: str, metric: str, traffic_class: str = "all", versus: str | None = None) -> str:
    """Name one figure of one architecture, as in `Hybrid's lowest critical availability`.

    If `versus` is an architecture too, name the difference: `Hybrid's availability of PMU less QKD-only's`.
    """
    phrase = f"{NAMES[architecture]}'s {metric_name(metric)}"
    if traffic_class != "all":
        phrase += f" of {names.traffic_classes([traffic_class])}"
    if versus in NAMES:
        phrase += f" less {NAMES[versus]}'s"
    return phrase


def written(metric: str, value: float, low: float, high: float, *, unit: bool = True) -> digits.Written:
    """Write a metric's value and its interval, to the digits that the interval supports.

    A share that is not an availability is always written as a percentage. Any other unit is left out if
    `unit` is false, and a heading must then give it.
    """
    declared = METRICS[metric]
    if declared.complement:
        return digits.availability(float(value), float(low), float(high))
    if declared.is_share:
        suffix = "%"
    elif unit:
        suffix = declared.unit.replace("/year", " a year")
    else:
        suffix = ""
    return digits.estimate(value, low, high, suffix)


def exact(metric: str, value: float) -> str:
    """Write a value of a metric that has no interval."""
    return written(metric, value, value, value).value
