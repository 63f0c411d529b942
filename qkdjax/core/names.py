"""What a planner calls the traffic classes and the scopes of an SLA, in findings and reports."""

import re
from collections.abc import Iterable

from qkdjax.core.wording import listing

# What each built-in traffic class carries.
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
    """Write a built-in class in capitals, as GOOSE or M1. A user's own class keeps its name."""
    if name in CLASSES:
        return str(name).upper()
    return str(name)


def traffic_classes(classes: Iterable[object]) -> str:
    """List classes for a sentence, as in "GOOSE, SV and M1 (metering)".

    Only M1 to M5 are explained, since a planner knows the other abbreviations.
    """
    words = []
    for name in map(str, classes):
        word = traffic_class(name)
        if re.fullmatch("m[1-5]", name):
            word += f" ({CLASSES[name]})"
        words.append(word)
    return listing(words)


def lowered(label: str) -> str:
    """Return a heading as it is written inside a sentence. An abbreviation keeps its capitals."""
    second_letter = label[1:2]
    if second_letter.islower():
        return label[0].lower() + label[1:]
    return label
