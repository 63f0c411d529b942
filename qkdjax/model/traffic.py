"""The `traffic` section: the classes of messages, and how they arrive. `model.demand` gives their key."""

from collections import OrderedDict
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core import limits
from qkdjax.core.declare import REQUIRED, Real, Section, collection, param, setting
from qkdjax.core.errors import InputError

# Where a class's messages go, in the order of every `reach` axis.
REACHES = ("centre", "neighbour")
_LEAST_ALLOWED = 1e-18  # a target of 1 allows no downtime at all, and a ratio to it must stay finite


class TrafficClass(Section):
    """Eq. (1): one kind of message. A class that a user adds must give `rate_hz` and `refresh_hz`."""

    rate_hz: Real = param(
        REQUIRED, "1/s", "Mean message rate λ at a site of traffic 1", label="message rate λ", low=0, high=1e7
    )
    refresh_hz: Real = param(
        REQUIRED, "1/s", "Session-key refresh rate f", label="key refresh rate f", low=0, high=1e6
    )
    burst_factor: Real = param(
        1.0, "", "Peak-to-mean message rate β", label="burst factor β", low=1, high=1e3
    )
    size_bits: Real = param(1000.0, "bit", "Payload s of a message", label="message size", low=0, high=1e8)
    mac_bits: Real = param(
        128.0, "bit", "Key spent to authenticate a message", label="MAC key budget", low=0, high=1e6
    )
    one_time_pad: bool = setting(False, "", "Also spend one key bit on each payload bit")
    delay_bound_ms: Real = param(
        1000.0, "ms", "End-to-end delay bound L", label="delay bound", above=0, high=1e9
    )
    queue_ms: Real = param(
        10.0, "ms", "Mean of the exponential queueing delay", label="queueing delay", low=1e-6, high=1e9
    )
    reach: str = setting("centre", "", "Where messages go", choices=REACHES)
    availability_target: float = setting(
        0.999, "", "The SLA on availability", label="SLA target", above=0, high=1
    )
    critical: bool = setting(False, "", "Counts towards `min_availability`")
    confidential_years: Real = param(
        5.0, "year", "Confidentiality horizon", label="secrecy period", low=0, high=1000
    )
    weight: Real = param(
        1.0, "", "Importance w in SecVal and in SLA-weighted sharing", label="importance", above=0, high=1e6
    )
    quantity: float | None = setting(None, "1/year", "Output q in SecVal; site-hours if null", above=0)
    penalty: Real = param(
        1.0, "", "SLA penalty, as a multiple of `prices.sla_hour`", label="SLA penalty", low=0, high=1e9
    )
    exposure: Real = param(
        1.0,
        "",
        "Value at risk, as a multiple of `prices.secret_year`",
        label="value at risk",
        low=0,
        high=1e9,
    )


# The built-in classes, with a column for each.
# fmt: off
_NAMES = (                  "goose",    "sv",   "pmu", "scada",    "m1",    "m2",    "m3",    "m4",    "m5")
_NUMBERS = {
    "rate_hz":             (      1,    4800,      60,     0.5,       2,     0.2,     0.5,    0.05,    0.02),
    "refresh_hz":          (      1,       1,       1,     0.1,    0.01,    0.02,     0.1,    0.01,    0.01),
    "burst_factor":        (     10,       5,     1.5,       1,       1,       1,       1,       1,       1),
    "size_bits":           (   1600,     960,     800,    2000,    4000,    8000,    1000,   16000,     512),
    "mac_bits":            (    128,       8,     128,     128,     128,     128,     128,     128,     128),
    "delay_bound_ms":      (     10,      10,      50,     500,    1000,    1000,     500,    5000,    5000),
    "queue_ms":            (    0.2,     0.2,       2,      20,      50,      50,      20,     200,     200),
    "availability_target": ( 0.9999,  0.9999,   0.999,   0.999,   0.995,   0.999,   0.999,   0.995,   0.995),
    "confidential_years":  (      1,       1,       5,      10,      10,      10,      10,      20,      30),
    "weight":              (      5,       3,       3,       2,     0.5,       1,       2,       1,     0.5),
    "penalty":             (      5,       3,       3,       2,     0.5,       1,       2,       1,     0.5),
    "exposure":            (    0.1,     0.1,     0.5,       1,       1,       2,       1,       2,       2),
}
# fmt: on
_CRITICAL = ("goose", "sv", "pmu", "scada")
_TO_NEIGHBOUR = ("goose", "sv")
_ONE_TIME_PAD = ("m5",)

# The class defaults that rest on a source. All others are assumptions.
CLASS_SOURCES = {
    "goose.delay_bound_ms": "RFC 8578, teleprotection (4–10 ms)",
    "sv.rate_hz": "Typhoon HIL manual; a public capture",
    "sv.size_bits": "a public capture (120 bytes)",
    "pmu.rate_hz": "STTP specification (30–60 frames/s)",
    "pmu.delay_bound_ms": "RFC 8578, wide-area monitoring",
    "scada.rate_hz": "STTP specification (an update every 1–10 s)",
    "scada.delay_bound_ms": "RFC 8578, generation control",
}


def _default_classes() -> OrderedDict[str, TrafficClass]:
    """Return the built-in classes. JAX keeps the order of an `OrderedDict`, where it would sort a `dict`."""
    classes: OrderedDict[str, TrafficClass] = OrderedDict()
    for column, name in enumerate(_NAMES):
        numbers: dict[str, Any] = {field: float(row[column]) for field, row in _NUMBERS.items()}
        classes[name] = TrafficClass(
            **numbers,
            critical=name in _CRITICAL,
            reach="neighbour" if name in _TO_NEIGHBOUR else "centre",
            one_time_pad=name in _ONE_TIME_PAD,
        )
    return classes


class Traffic(Section):
    """The classes that every site may have, and what holds for all of them."""

    name: str = setting("default", "", "How messages are keyed; choose it with `traffic=`", source="")
    arrivals: str = setting(
        "mmpp",
        "",
        "Poisson with bursts, plain Poisson, constant β·λ, or constant λ",
        choices=("mmpp", "poisson", "envelope", "mean"),
    )
    aggregation: str = setting(
        "local",
        "",
        "With `routed` and pooled keys, traffic to the centre also spends key at every site on its way",
        choices=("local", "routed"),
    )
    peers: str = setting(
        "any",
        "",
        "With `linked` and pairwise keys, traffic to neighbours needs a key path to each site that its fibre "
        "reaches",
        choices=("any", "linked"),
    )
    session_bits: Real = param(
        256.0, "bit", "Length of a session key", label="Session key size", low=0, high=1e6
    )
    classes: OrderedDict[str, TrafficClass] = collection(_default_classes, TrafficClass)

    def checked(self, key: str) -> Self:
        if not 1 <= len(self.classes) <= limits.CLASSES:
            raise InputError(f"{key}.classes: keep between 1 and {limits.CLASSES} classes.")
        return self

    def column(self, name: str) -> Float[Array, " class"]:
        """Return the numeric field `name` of every class."""
        return jnp.asarray([getattr(kind, name) for kind in self.classes.values()], float)

    @property
    def critical(self) -> list[bool]:
        """Which classes `min_availability` looks at: all of them if none is marked."""
        marked = [kind.critical for kind in self.classes.values()]
        return marked if any(marked) else [True] * len(marked)

    @property
    def noisy(self) -> bool:
        """Whether the key that messages spend varies at random from second to second."""
        return self.arrivals in ("mmpp", "poisson") and self.name != "session_keys"

    @property
    def bursty(self) -> bool:
        """Whether sites have random bursts that spend key."""
        return self.arrivals == "mmpp" and self.noisy

    @property
    def targets(self) -> np.ndarray:
        """The availability that each class's SLA asks for."""
        return np.array([kind.availability_target for kind in self.classes.values()])

    @property
    def allowed(self) -> np.ndarray:
        """The unavailability that each class's SLA allows."""
        return 1 - self.targets


def sla_ratio(unavailability: Any, target: Any) -> Any:
    """Express downtime as a multiple of what an availability target allows. Above 1, the SLA is missed."""
    return unavailability / np.maximum(1 - target, _LEAST_ALLOWED)


# With session keys, QKD only refreshes those, and a message spends no key whatever its class says.
TRAFFIC = {"default": Traffic, "session_keys": lambda: Traffic(name="session_keys")}
