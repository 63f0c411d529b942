"""A metric in a sentence or a table: its name, and its estimate."""

from qkdjax.core import digits, names
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS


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
