"""The pytree of parameters. A leaf's path is its config key."""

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

ARCHITECTURES = ("pqc", "qkd", "hybrid")


class Fiber(Section):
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
    unavailability: Real = param(
        5e-4,
        "",
        "Share of time the PQC key service is down",
        label="PQC unavailability",
        low=0,
        high=1,
        source="assumption, set to the paper's median out-of-key probability for PQC",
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


class Sla(Section):
    scope: str = setting(
        "mean",
        "",
        "Whether a class's target binds the mean over its sites, or every site",
        choices=("mean", "worst"),
        source="",
    )


@dataclasses.dataclass(frozen=True)
class Origin:
    """The values that a study gave the leaves of its timeline. All compare equal, so JAX ignores them."""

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
    origin: Origin = eqx.field(default=Origin(), static=True, repr=False)

    @property
    def burst_share(self) -> Real:
        return self.bursts.share if self.traffic.bursty else 0.0

    def leaves(self) -> dict[str, Any]:
        """Every differentiable parameter by key, in pytree order."""
        return {
            key: float(value) if isinstance(value, float) else value
            for key, value, declared in config.entries(self)
            if declared.leaf
        }

    def unequal(self, keys: Iterable[str]) -> list[str]:
        """Those of `keys` whose value differs from pool to pool."""
        leaves = self.leaves()
        return [key for key in keys if np.ptp(leaves.get(key, 0)) > 0]

    def declaration(self, key: str) -> Declaration:
        """The unit, range and meaning of a differentiable parameter."""
        return self._declarations([key])[key]

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with new values for some leaves, by key. It works under `jit`, `grad` and `vmap`."""
        if not hasattr(changes, "items"):
            raise InputError('params.replace: give keys with their values, as in {"fiber.alpha": 0.25}.')
        leaves = self.leaves()
        for key, declaration in self._declarations(changes.keys()).items():
            leaves[key] = _checked_leaf(
                units.converted(changes[key], declaration.unit, key), declaration, key
            )
        return jax.tree.unflatten(jax.tree.structure(self), map(as_leaf, leaves.values()))

    def unbounded(self, keys: Iterable[str] | None = None) -> dict[str, Array]:
        """These leaves on a scale without bounds. By default, all that are not at an end of their range."""
        leaves, values = self.leaves(), {}
        wanted = leaves if keys is None else [keys] if isinstance(keys, str) else keys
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
        """The inverse of `unbounded`: a copy in which these leaves are in range, whatever the values."""
        declared = self._declarations(values)
        return self.replace(
            {key: to_bounded(jnp.asarray(values[key], float), declared[key]) for key in values}
        )

    def _declarations(self, keys: Iterable[str]) -> dict[str, Declaration]:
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
    """Equinox's filters pass over Python's floats. NumPy's are floats too, and count as arrays."""
    return np.float64(value) if isinstance(value, int | float) else value


def _checked_leaf(value: Any, declaration: Declaration, key: str) -> Any:
    try:
        if is_traced(value):
            return value if isinstance(value, jax.Array) else jnp.asarray(value, float)
        numbers = np.asarray(value, float)
        extremes = numbers.min(), numbers.max()
    except (TypeError, ValueError):
        raise InputError(f"{key}: give a number or an array. Study.replace takes site names.") from None
    for extreme in extremes:
        config.number(extreme, declaration, key)
    return value if isinstance(value, jax.Array) else numbers[()]


TIMELINE_GROUPS = ("network", "disturbances", "bursts")
_DEMAND_FIELDS = ("rate_hz", "refresh_hz", "burst_factor", "size_bits", "mac_bits", "weight", "session_bits")


def enters_simulation(key: str) -> bool:
    """Whether a leaf can change supply, demand or buffers. The others reuse a simulation."""
    group, field = key.partition(".")[0], key.rpartition(".")[2]
    physical = group in ("fiber", "qkd", "buffer", "supply", *TIMELINE_GROUPS)
    return physical or (group == "traffic" and field in _DEMAND_FIELDS)


def moves_rates(key: str) -> bool:
    """Whether a leaf can change the key rate of an undisturbed link."""
    return key.partition(".")[0] in ("fiber", "qkd", "network")


def moves_demand(key: str) -> bool:
    """Whether a leaf can change the key that a site's traffic needs. A class's weight only shares key out."""
    return key.startswith("traffic.") and enters_simulation(key) and not key.endswith(".weight")


def draws_events(key: str) -> bool:
    """Whether a leaf moves the random events, so that each of its values needs timelines of its own."""
    return key.partition(".")[0] in TIMELINE_GROUPS and key != "disturbances.loss_step_db"


def source_of(key: str, declaration: Declaration) -> str:
    """Where the default of a key comes from."""
    return CLASS_SOURCES.get(key.removeprefix("traffic.classes."), declaration.source)
