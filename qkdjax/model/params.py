"""`Params`, the pytree of every number that can be differentiated. A leaf's path is its config key.

The smaller sections of the config are declared here too. The functions at the end tell from a leaf's key
what it can change, and so which work a new value of it must repeat.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qkdjax.core import config, units
from qkdjax.core.declare import Declaration, Real, Section, param, setting, variant
from qkdjax.core.errors import InputError, suggest
from qkdjax.core.traced import is_traced, refuse_traced
from qkdjax.core.unbounded import to_bounded, to_unbounded
from qkdjax.model.curves import CURVES
from qkdjax.model.curves.base import Curve
from qkdjax.model.money import Finance, Prices, Risk
from qkdjax.model.settings import Bursts, DisturbanceRates, Lengths
from qkdjax.model.traffic import CLASS_SOURCES, TRAFFIC, Traffic

# In the order of every `architecture` axis: PQC-only, QKD-only and Hybrid.
ARCHITECTURES = ("pqc", "qkd", "hybrid")


class Fiber(Section):
    """The loss of a link that states none of its own."""

    name: str = setting("medium", "", "The attenuation band; choose it with `fiber=`", source="")
    alpha: Real = param(0.22, "dB/km", "Attenuation α", label="Fibre attenuation α", low=0, high=10)
    fixed_loss_db: Real = param(
        6.0, "dB", "Connectors, splices and filters on a link", label="Fixed loss of a link", low=0, high=200
    )


BANDS = {
    "low": lambda: Fiber(name="low", alpha=0.18),
    "medium": Fiber,
    "high": lambda: Fiber(name="high", alpha=0.28),
}


class Buffer(Section):
    """Each key takes one number, a list with one for each pool, or a mapping from names and `default`."""

    b_min: Real = param(
        15e6,
        "bit",
        "Reserve below which fallback starts",
        label="Buffer reserve b_min",
        low=0,
        high=1e15,
        per_site=True,
    )
    b_max: Real = param(
        50e6, "bit", "Capacity", label="Buffer capacity b_max", low=1, high=1e15, per_site=True
    )
    phi: Real = param(
        0.5,
        "",
        "Share φ of traffic that falls back in Hybrid",
        label="Fallback share φ",
        low=0,
        high=1,
        per_site=True,
    )


class Supply(Section):
    """These keys say how much key a pool claims, and how pooled keys divide a link's."""

    sharing: str = setting(
        "max_min", "", "How a link's key is split between its ends", choices=("max_min", "sla_weighted")
    )
    margin: Real = param(
        0.2,
        "",
        "Safety margin δ, as a share of a site's mean demand",
        label="Supply margin δ",
        low=0,
        high=100,
    )


class Delay(Section):
    """These delays apply to every class. Queueing and the delay bound are given by class."""

    propagation_ms_km: Real = param(
        0.005, "ms/km", "Propagation and forwarding", label="Propagation delay", low=0, high=1e3
    )
    crypto_ms: Real = param(
        0.2, "ms", "Cipher, MAC and key retrieval", label="Cryptographic delay", low=0, high=1e6
    )
    fallback_ms: Real = param(
        1.5, "ms", "Mean of the exponential delay of fallback", label="Fallback delay", low=1e-6, high=1e6
    )


class Pqc(Section):
    """The PQC key service keys PQC-only and the traffic in fallback, and authenticates Hybrid's peers."""

    unavailability: Real = param(
        5e-4,
        "",
        "Share of time the PQC key service is down",
        label="PQC unavailability",
        low=0,
        high=1,
        source="assumption, set to the paper's median out-of-key probability for PQC",
    )
    servers: int = setting(
        1, "", "Key servers, each down that often; any one keeps the service up", low=1, high=100
    )
    common_share: Real = param(
        0.1,
        "",
        "Share β of a server's outages that stop all servers",
        label="Common share of PQC outages",
        low=0,
        high=1,
    )
    extra_ms: Real = param(
        0.3,
        "ms",
        "Computation that PQC adds to a message",
        label="PQC delay",
        low=0,
        high=1e6,
        source="AWS Security Blog, 2020",
    )
    key_lifetime_hours: Real = param(
        0.0,
        "h",
        "How long keys that were sent ahead bridge an outage of that service",
        label="Lifetime of cached keys",
        low=0,
        high=1e6,
    )
    repair_hours: Real = param(
        4.0, "h", "Mean duration of such an outage", label="PQC service repair time", low=1e-3, high=1e6
    )
    credential_hours: Real = param(
        8760.0,
        "h",
        "How long Hybrid's PQC credentials bridge such an outage",
        label="Lifetime of PQC credentials",
        low=0,
        high=1e6,
    )


class KeyManagers(Section):
    """The part of the `keys` section that can be differentiated."""

    manager_unavailability: Real = param(
        0.0,
        "",
        "Share of time that a site's key manager is down",
        label="Key manager unavailability",
        low=0,
        below=1,
    )


class Sla(Section):
    """Each class gives its own target, as `availability_target`."""

    scope: str = setting(
        "mean",
        "",
        "Whether a class's target binds the mean over its sites, or every site",
        choices=("mean", "worst"),
        source="",
    )


@dataclasses.dataclass(frozen=True)
class Origin:
    """The values that a study gave the leaves of its timeline, kept with its parameters.

    When another study evaluates them, this tells which of those leaves a user has changed since.
    All origins compare equal, so JAX compiles nothing anew for another one.
    """

    values: Mapping[str, float] = dataclasses.field(default_factory=dict, compare=False, repr=False)


class Params(Section):
    """Every number that can be differentiated, and the choices that say how to read them."""

    fiber: Fiber = variant(BANDS, "medium")
    qkd: Curve = variant(CURVES, "dv")
    buffer: Buffer = Buffer()
    supply: Supply = Supply()
    traffic: Traffic = variant(TRAFFIC, "default")
    delay: Delay = Delay()
    pqc: Pqc = Pqc()
    outage: str = setting(
        "exhaustion",
        "",
        "What counts as an outage: demand left without key, or any time below b_min",
        choices=("exhaustion", "threshold"),
    )
    sla: Sla = Sla()
    prices: Prices = Prices()
    finance: Finance = Finance()
    risk: Risk = Risk()
    network: Lengths = Lengths()
    disturbances: DisturbanceRates = DisturbanceRates()
    bursts: Bursts = Bursts()
    keys: KeyManagers = KeyManagers()
    origin: Origin = eqx.field(default=Origin(), static=True, repr=False)

    @property
    def burst_share(self) -> Real:
        """The long-run share of time that a site is in a burst."""
        return self.bursts.share if self.traffic.bursty else 0.0

    def leaves(self) -> dict[str, Any]:
        """Return every differentiable parameter by key, in pytree order."""
        leaves = {}
        for key, value, declared in config.entries(self):
            if declared.leaf:
                # NumPy's floats become Python's, which print and serialize plainly.
                leaves[key] = float(value) if isinstance(value, float) else value
        return leaves

    def unequal(self, keys: Iterable[str]) -> list[str]:
        """Return those of `keys` whose value differs from pool to pool."""
        leaves = self.leaves()
        return [key for key in keys if np.ptp(leaves.get(key, 0)) > 0]

    def declaration(self, key: str) -> Declaration:
        """Return the unit, range and meaning of a differentiable parameter."""
        return self._declarations([key])[key]

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with new values for some leaves, by key. It works under `jit`, `grad` and `vmap`."""
        if not hasattr(changes, "items"):
            raise InputError('params.replace: give keys with their values, as in {"fiber.alpha": 0.25}.')
        leaves = self.leaves()
        for key, declaration in self._declarations(changes.keys()).items():
            value = units.converted(changes[key], declaration.unit, key)
            leaves[key] = _checked_leaf(value, declaration, key)
        return jax.tree.unflatten(jax.tree.structure(self), map(as_leaf, leaves.values()))

    def unbounded(self, keys: Iterable[str] | None = None) -> dict[str, Array]:
        """Return these leaves on a scale without bounds, on which an optimiser can move them freely.

        By default it returns all that are not at an end of their range.
        """
        leaves = self.leaves()
        if isinstance(keys, str):
            keys = [keys]
        wanted = leaves if keys is None else keys
        values = {}
        for key, declaration in self._declarations(wanted).items():
            refuse_traced(leaves[key], key, key)
            value = to_unbounded(np.asarray(leaves[key], float), declaration)
            if np.isfinite(value).all():
                values[key] = jnp.asarray(value)
            elif keys is not None:
                raise InputError(
                    f"{key}: only a value strictly inside {declaration.range} has an unbounded one. "
                    "Start from such a value, with params.replace."
                )
        return values

    def from_unbounded(self, values: Mapping[str, Array]) -> Self:
        """Undo `unbounded`: return a copy in which these leaves are in range, whatever the values."""
        declared = self._declarations(values)
        bounded = {key: to_bounded(jnp.asarray(values[key], float), declared[key]) for key in values}
        return self.replace(bounded)

    def _declarations(self, keys: Iterable[str]) -> dict[str, Declaration]:
        """Return the declaration of each of `keys`, and refuse a key that is no leaf."""
        known = {key: declaration for key, _, declaration in config.entries(self) if declaration.leaf}
        try:
            return {key: known[key] for key in keys}
        except KeyError as error:
            key = str(error.args[0])
            raise InputError(
                f"{key}: not a differentiable parameter. {suggest(key, known)} "
                "Study.replace changes the other keys."
            ) from None


def as_leaf(value: Any) -> Any:
    """Return a Python number as a NumPy float, and anything else as it is.

    Equinox's filters pass over Python's floats. NumPy's are floats too, and count as arrays.
    """
    return np.float64(value) if isinstance(value, int | float) else value


def _checked_leaf(value: Any, declaration: Declaration, key: str) -> Any:
    """Return a user's value as a leaf, if all its numbers are in range. A traced one cannot be checked."""
    try:
        if is_traced(value):
            return value if isinstance(value, jax.Array) else jnp.asarray(value, float)
        numbers = np.asarray(value, float)
        extremes = (numbers.min(), numbers.max())
    except (TypeError, ValueError):
        raise InputError(f"{key}: give a number or an array. Study.replace takes site names.") from None
    for extreme in extremes:
        config.number(extreme, declaration, key)
    if isinstance(value, jax.Array):
        return value
    return numbers[()]  # a single number comes out as a scalar, and an array stays one


# The sections whose leaves shape the timelines.
TIMELINE_GROUPS = ("network", "disturbances", "bursts")
_PHYSICAL_GROUPS = ("fiber", "qkd", "buffer", "supply", *TIMELINE_GROUPS)
# The leaves of `traffic` that a simulation sees. The others bear only on delay and on money.
_DEMAND_FIELDS = ("rate_hz", "refresh_hz", "burst_factor", "size_bits", "mac_bits", "weight", "session_bits")


def _group(key: str) -> str:
    """Return the section that a key is in, such as `fiber` for `fiber.alpha`."""
    return key.partition(".")[0]


def enters_simulation(key: str) -> bool:
    """Return whether a leaf can change supply, demand or buffers. The others reuse a simulation."""
    if _group(key) == "traffic":
        field = key.rpartition(".")[2]
        return field in _DEMAND_FIELDS
    return _group(key) in _PHYSICAL_GROUPS


def moves_rates(key: str) -> bool:
    """Return whether a leaf can change the key rate of an undisturbed link."""
    return _group(key) in ("fiber", "qkd", "network")


def moves_demand(key: str) -> bool:
    """Return whether a leaf can change the key that a site's traffic needs."""
    # A class's weight only shares key out.
    return key.startswith("traffic.") and enters_simulation(key) and not key.endswith(".weight")


def draws_events(key: str) -> bool:
    """Return whether a leaf moves the random events, so that each of its values needs its own timelines."""
    # The loss that an event adds is in the rate table, and does not change when one comes.
    return _group(key) in TIMELINE_GROUPS and not key.endswith((".loss_step_db", ".loss_db"))


def source_of(key: str, declaration: Declaration) -> str:
    """Return where the default of a key comes from."""
    return CLASS_SOURCES.get(key.removeprefix("traffic.classes."), declaration.source)
