"""What a planner calls the traffic classes and the scopes of an SLA, in findings and reports."""

import re
from collections.abc import Iterable

from qkdjax.core.wording import listing

CLASSES = {
    "goose": "protection trips",
    "sv": "sampled values",
    "pmu": "phasors",
    "scada": "control",
    "m1": "metering",
    "m2": "market bids",
    "m3": "dispatch",
    "m4": "settlement",
    "m5": "audit",
}
# What follows an availability or a downtime, for each `sla.scope`.
SCOPES = {"mean": "(mean over sites)", "worst": "(at the worst site)"}


def traffic_class(name: object) -> str:
    """GOOSE or M1. A user's own class keeps its name."""
    return str(name).upper() if name in CLASSES else str(name)


def traffic_classes(classes: Iterable[object]) -> str:
    """GOOSE, SV and M1 (metering), for a sentence. A planner knows the other abbreviations."""
    return listing(
        [
            traffic_class(name) + (f" ({CLASSES[name]})" if re.fullmatch("m[1-5]", name) else "")
            for name in map(str, classes)
        ]
    )


def lowered(label: str) -> str:
    """A heading inside a sentence. An abbreviation keeps its capitals."""
    return label[0].lower() + label[1:] if label[1:2].islower() else label
