"""The designs that bounds and policy allow, as a unit box.

A *design* is one vector: b_min, b_max and φ at every pool, and then each class's f. A *position* has a
number in [0, 1] for each. A range may depend on other variables: key age caps b_max by the demand,
which grows with f, and b_max caps b_min. So every position keeps every rule.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qkdjax.core.errors import InputError
from qkdjax.core.precision import in_float64
from qkdjax.design.options import BUFFER, Options
from qkdjax.model import demand
from qkdjax.model.settings import HOUR
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import Traffic
from qkdjax.study import Study

Vector = Float[np.ndarray, " variable"]
_NO_LIMIT = 1e30
BELOW_ROUNDING = 0.99999  # a design is rounded to six digits, which must not take it over a budget


class Parts(NamedTuple):
    """A design, or any vector laid out like one, by kind of variable."""

    b_min: Any
    b_max: Any
    phi: Any
    refresh_hz: Any


class Ranges(NamedTuple):
    """A design, and the two ends of each variable's range while the others are as in that design."""

    design: Any
    low: Any
    high: Any


class Space(NamedTuple):
    """The bounds on a design. It is a pytree, so that `decode` can be compiled."""

    given: Vector  # the study's own design, which variables that are not free keep
    free: Bool[np.ndarray, " variable"]
    low: Vector
    high: Vector
    tied: Bool[np.ndarray, " 3"]  # whether b_min, b_max and φ take one value at all free pools
    message_bps: Float[np.ndarray, " pool"]
    session_bits: Float[np.ndarray, "pool class"]  # demand for each unit of f
    age_s: float
    reserve_share: float

    @classmethod
    def of(cls, study: Study, options: Options) -> "Space":
        """Return the space of a study's pools, or raise `InputError` if some range in it is empty."""
        space = cls.unchecked(study, options)
        conflict = space.conflict(study)
        if conflict:
            raise InputError(conflict.replace("optimize.", f"{options.key}."))
        return space

    @classmethod
    def unchecked(cls, study: Study, options: Options) -> "Space":
        """Return the space of a study's pools, even if some range in it is empty."""
        topology = study.topology
        free = [~getattr(topology, name).known & (name in options.moving) for name in BUFFER]
        bounds = [np.repeat([_bounds(study, options, name)], topology.pools, axis=0) for name in BUFFER]
        floors = options.floors(study.params.traffic)
        free.append(np.full(len(floors), "refresh_hz" in options.moving))
        bounds.append(np.stack([floors, np.maximum(floors, options.refresh_ceiling_hz)], axis=1))
        low, high = np.concatenate(bounds).T
        message_bps, session_bits = _demand(study.params.traffic, topology)
        space = cls(
            given=given_design(study),
            free=np.concatenate(free),
            low=low,
            high=high,
            tied=np.array([name in options.uniform for name in BUFFER]),
            message_bps=message_bps,
            session_bits=session_bits,
            age_s=_NO_LIMIT if options.max_key_age_hours is None else options.max_key_age_hours * HOUR,
            reserve_share=options.reserve_share,
        )
        if options.plans:  # it cannot know beforehand how little a pool will carry, so key age overrules
            lowest = space.split(low)
            oldest = space.age_s * space.demand_bps(floors)
            lowest.b_max[:] = np.minimum(lowest.b_max, np.where(oldest > 0, np.maximum(oldest, 1), np.inf))
            lowest.b_min[:] = np.minimum(lowest.b_min, options.reserve_share * lowest.b_max)
        return space

    def tying(self, names: Collection[str]) -> "Space":
        """Return the space in which just these variables take one value at all pools."""
        return self._replace(tied=np.array([name in names for name in BUFFER]))

    @property
    def by_pool(self) -> bool:
        """Whether some variable may differ between pools."""
        free_by_variable = zip(self.tied, self.split(self.free), strict=False)
        return any(not is_tied and free.sum() > 1 for is_tied, free in free_by_variable)

    def holding(
        self, bits: Float[np.ndarray, " pool"], reserve: float, kept: Bool[np.ndarray, " pool"]
    ) -> "Space":
        """Return the space that starts from these capacities, with the share `reserve` of each below b_min.

        The `kept` pools get at least that, and all the fallback that is allowed.
        """
        space = self._replace(given=self.given.copy(), low=self.low.copy())
        given = self.split(space.given)
        low = self.split(space.low)
        free = self.split(self.free)
        high = self.split(self.high)
        top = self.split(self.ranges(np.zeros_like(self.given)).high).b_max
        bits = np.where(free.b_max, np.clip(bits, low.b_max, top), given.b_max)
        reserves = np.clip(min(reserve, self.reserve_share) * bits, low.b_min, high.b_min)
        given.b_max[:] = bits
        given.b_min[:] = np.where(free.b_min, reserves, given.b_min)
        if not self.tied.any():
            low.b_max[kept] = bits[kept]
            low.b_min[kept] = reserves[kept]
            low.phi[kept] = high.phi[kept]
        return space

    def within(self, total_bits: float, stores: Float[np.ndarray, " pool"]) -> "Space":
        """Return the space whose capacities cannot add up to more than `total_bits`. Each gets its share."""
        given = self.split(self.given).b_max
        free = self.split(self.free).b_max
        if not np.isfinite(total_bits) or not (stores * free).any():
            return self
        space = self._replace(low=self.low.copy(), high=self.high.copy())
        low = self.split(space.low)
        high = self.split(space.high)
        scale = (total_bits - stores @ np.where(free, 0, given)) / (stores @ np.where(free, given, 0))
        high.b_max[:] = np.minimum(high.b_max, np.maximum(np.floor(BELOW_ROUNDING * scale * given), 1))
        low.b_max[:] = np.minimum(low.b_max, high.b_max)
        low.b_min[:] = np.minimum(low.b_min, self.reserve_share * low.b_max)
        return space

    def split(self, vector: Any) -> Parts:
        """Return the parts of a vector. They are views, so writing to one changes the vector."""
        n = len(self.message_bps)
        return Parts(vector[:n], vector[n : 2 * n], vector[2 * n : 3 * n], vector[3 * n :])

    def demand_bps(self, refresh_hz: Any) -> Any:
        """Return each pool's mean demand at these refresh rates."""
        return self.message_bps + self.session_bits @ refresh_hz

    def ranges(self, position: Vector) -> Ranges:
        """Return the design at `position`, and each variable's range there."""
        return _ranges(self, position)

    def position(self, design: Vector) -> Vector:
        """Return the position nearest to `design`."""
        position = np.zeros_like(design)
        for _ in range(3):  # f settles the range of b_max, and that the range of b_min
            ranges = self.ranges(position)
            low = self._with_log_capacity(ranges.low)
            high = self._with_log_capacity(ranges.high)
            wanted = self._with_log_capacity(design)
            share = np.divide(wanted - low, high - low, out=np.zeros_like(low), where=high > low)
            position = self.pooled(np.clip(share, 0, 1))
        return position

    def _with_log_capacity(self, vector: Vector) -> Vector:
        vector = np.array(vector)
        b_max = self.split(vector).b_max
        b_max[:] = np.log(np.maximum(b_max, 1))
        return vector

    def pooled(self, vector: Vector) -> Vector:
        """Return `vector` with 0 where a variable is not free, and the mean over pools where it is tied."""
        vector = np.where(self.free, vector, 0)
        for is_tied, part, free in zip(self.tied, self.split(vector), self.split(self.free), strict=False):
            if is_tied and free.any():
                part[free] = part[free].mean()
        return vector

    def conflict(self, study: Study) -> str | None:
        """Return why some range is empty, if one is. Ranges are narrowest at the lowest f."""
        _, low, high = self.ranges(np.zeros_like(self.given))
        empty = self.split(self.free & (low > high * (1 + 1e-9)))
        if empty.b_max.any():
            least = self.split(low).b_max
            needed = self.demand_bps(self.split(low).refresh_hz)
            aged = empty.b_max & (needed > 0) & (least > self.age_s * needed)
            if aged.any():
                at = int(np.argmax(np.where(aged, least / np.where(aged, needed, 1), 0)))
                return (
                    f"optimize.max_key_age_hours: the smallest buffer allowed at "
                    f"{study.pool_noun} {study.pools[at]}, "
                    f"{least[at]:g} bit, takes {least[at] / needed[at] / HOUR:.3g} h to turn over. "
                    "Raise the limit, or lower the bounds optimize.b_max and optimize.b_min."
                )
            return (
                f"optimize.b_max: b_min needs a buffer of at least {least[empty.b_max].max():g} bit. "
                "Raise the upper bound or optimize.reserve_share, or lower b_min."
            )
        if empty.b_min.any():
            return (
                "optimize.b_min: the buffers leave room for only "
                f"{self.split(high).b_min[empty.b_min].min():g} bit. "
                "Lower the lower bound, or raise b_max or optimize.reserve_share."
            )
        return None


def _bounds(study: Study, options: Options, name: str) -> tuple[float, ...]:
    """Return the two bounds on one of the variables of a buffer."""
    bounds = getattr(options, name) or (0.0, np.max(study.params.buffer.phi))
    if name == "b_min" and options.architecture == "qkd" and study.params.outage == "exhaustion":
        return bounds[0], bounds[0]  # it changes nothing, and would drift on rounding errors
    return bounds


def given_design(study: Study) -> Vector:
    """Return the study's own design, with the values that its site table states."""
    parts = []
    for name in BUFFER:
        stated = getattr(study.topology, name)
        parts.append(np.where(stated.known, stated.value, getattr(study.params.buffer, name)))
    return np.concatenate([*parts, [kind.refresh_hz for kind in study.params.traffic.classes.values()]])


def decode(space: Space, position: Float[Array, " variable"]) -> Ranges:
    """Return `Space.ranges`, in JAX. The capacity moves on a log scale, and the rest on a linear one."""
    given = space.split(space.given)
    free = space.split(space.free)
    low = space.split(space.low)
    high = space.split(space.high)
    share = space.split(position)
    tied = dict(zip(BUFFER, space.tied, strict=True))

    def between(name: str, bottom: Array, top: Array) -> Array:
        moved = bottom + getattr(share, name) * (top - bottom)
        return jnp.where(getattr(free, name), moved, getattr(given, name))

    def least(name: str, values: Array) -> Array:
        """Return the upper ends of a variable's ranges. If it is tied, it must keep the lowest of them."""
        return jnp.where(tied[name], jnp.min(jnp.where(getattr(free, name), values, _NO_LIMIT)), values)

    def reserve_top(b_max: Array) -> Array:
        return least("b_min", jnp.minimum(high.b_min, space.reserve_share * b_max))

    refresh = between("refresh_hz", low.refresh_hz, high.refresh_hz)
    needed = space.demand_bps(refresh)
    top = least("b_max", jnp.where(needed > 0, jnp.minimum(high.b_max, space.age_s * needed), high.b_max))

    # If all pools share one reserve but not one capacity, the reserve is chosen first.
    # Each capacity then makes room for it.
    leads = tied["b_min"] & ~tied["b_max"]
    widest = reserve_top(jnp.where(free.b_max, top, given.b_max))
    reserve = between("b_min", low.b_min, jnp.where(leads, jnp.maximum(widest, low.b_min), low.b_min))
    bottom = -least("b_max", -jnp.maximum(low.b_max, reserve / space.reserve_share))
    b_max = jnp.where(free.b_max, bottom * jnp.exp(share.b_max * jnp.log(top / bottom)), given.b_max)
    room = jnp.where(leads, widest, reserve_top(b_max))
    b_min = between("b_min", low.b_min, room)
    phi = between("phi", low.phi, high.phi)
    return Ranges(
        design=jnp.concatenate([b_min, b_max, phi, refresh]),
        low=jnp.concatenate(low._replace(b_max=bottom)),
        high=jnp.concatenate(high._replace(b_min=room, b_max=top)),
    )


_ranges = in_float64(decode)


@in_float64
def _demand(traffic: Traffic, topology: Topology) -> tuple[Array, Array]:
    """Return each pool's bit/s for messages, and its bits for each unit of each class's refresh rate."""
    messages = demand.mean_demand(traffic, topology) - demand.session_demand(traffic, topology)
    sessions = demand.carried(traffic, topology, jnp.asarray(topology.keyed_traffic > 0, float))
    return messages.sum(axis=1), traffic.session_bits * sessions
