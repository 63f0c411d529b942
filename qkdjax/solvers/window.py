"""Advance a block of lanes by up to WINDOW seconds, each lane within one of its segments.

QKD-only and Hybrid take turns, since often only one of them needs each second on its own. Within a turn
every array is flattened to one axis, and levels are measured from where the window began.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qkdjax.model.buffer import BufferPolicy, Inputs, effective_demand, hard_step, smooth_step
from qkdjax.solvers import fused
from qkdjax.solvers.arrivals import DemandMoments
from qkdjax.solvers.lanes import Block

WINDOW = 512  # steps between two looks at the clock; a power of 8


class CompensatedSum(NamedTuple):
    """A number with its rounding error, so that a year of small additions loses nothing in float32."""

    high: Array
    low: Array

    def plus(self, more: Array) -> "CompensatedSum":
        more = self.low + more
        high = self.high + more
        return CompensatedSum(high, more - (high - self.high))


class Stride(NamedTuple):
    """Some seconds taken as one step: a single one, or a whole window in which their order cannot matter."""

    seconds: Array | int
    supply: Array  # in each second
    demand: Array  # in all of them


# From the level, the totals, a stride and the limits, to the new level and totals.
Rule = Callable[[Array, Any, Stride, BufferPolicy], tuple[Array, Any]]


def order_is_irrelevant(
    level: Array, seconds: Array, supply: Array, least: Array, most: Array, limits: BufferPolicy, width: Array
) -> Bool[Array, "..."]:
    """Whether only the sum of the demands matters, if each second's is between `least` and `most`.

    The level must stay `width` away from b_min. It may run dry if it can only fall, or fill up if it can
    only rise.
    """
    below = level < limits.b_min
    least, most = (effective_demand(demand, limits.phi, below) for demand in (least, most))
    refilled = limits.empty + supply
    lowest = jnp.maximum(level - seconds * jnp.maximum(most - supply, 0), jnp.minimum(level, refilled))
    highest = jnp.maximum(level, refilled) + seconds * jnp.maximum(supply - least, 0)
    clear = (highest < limits.b_min - width) | (lowest >= limits.b_min + width)
    never_dry, never_full = lowest - most >= limits.empty, highest <= limits.b_max
    rises, falls = most <= supply, supply <= least
    return clear & ((never_dry & (never_full | rises)) | (never_full & falls))


class StepWindow(NamedTuple):
    block: Block
    steps: Int[Array, " lane"]
    supply: Float[Array, "lane point"]
    moments: DemandMoments
    messages: Float[Array, "step lane point"]  # bits
    total: Float[Array, "lane point"]  # the whole demand in the lane's `steps`

    @classmethod
    def drawn(
        cls, block: Block, steps: Array, supply: Array, moments: DemandMoments, messages: Array
    ) -> Self:
        def deviations(messages: Array) -> Array:
            live = jnp.arange(WINDOW, dtype=steps.dtype)[:, None, None] < steps[None, :, None]
            return jnp.where(live, messages - moments.mean[None], 0)

        noise = fused.call(deviations, messages)
        while noise.size > supply.size:  # eight slices at a time, as additions of whole vectors
            noise = fused.call(lambda noise: reduce(jnp.add, noise.reshape(8, -1)), noise)
        total = steps[:, None] * (block.buffers.session + moments.mean) + noise.reshape(supply.shape)
        return cls(block, steps, supply, moments, messages, total)

    def _flat(self, values: Array | float) -> Array:
        return jnp.broadcast_to(values, self.supply.shape).ravel()

    def _advance(
        self, rule: Rule, level: CompensatedSum, totals: Any, b_min: Array, width: Array | float
    ) -> tuple[CompensatedSum, Any]:
        """Apply `rule` to the whole window in the lanes that allow it, and to each second in the rest."""
        session, _, b_max, _ = map(self._flat, self.block.buffers)
        steps, supply, total = map(
            self._flat, (self.steps[:, None].astype(b_max.dtype), self.supply, self.total)
        )
        b_min, width = self._flat(b_min), self._flat(width)
        least, most = session + self._flat(self.moments.floor), session + self._flat(self.moments.ceiling)

        def keep(live: Array, new: Any, old: Any) -> Any:
            return jax.tree.map(lambda new, old: jnp.where(live, new, old), new, old)

        def at_once(state: Any, limits: BufferPolicy) -> Any:
            offset, totals = state
            # All but the last second's supply comes before the draw, and must not carry the level over b_min.
            limits = limits._replace(b_min=jnp.where(offset < limits.b_min, jnp.inf, -jnp.inf))
            return rule(offset + (steps - 1) * supply, totals, Stride(steps, supply, total), limits)

        def by_second(state: Any, steps: Array, limits: BufferPolicy) -> Any:
            def second(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
                (offset, totals), (elapsed, messages) = state, inputs
                stepped = rule(offset, totals, Stride(1, supply, session + messages), limits)
                return keep(elapsed < steps, stepped, state), None

            inputs = jnp.arange(WINDOW, dtype=steps.dtype), self.messages.reshape(WINDOW, -1)
            return fused.scan(second, state, inputs)[0]

        def architecture(inputs: tuple[CompensatedSum, Any, Array]) -> tuple[CompensatedSum, Any]:
            (origin, offset), totals, phi = inputs
            limits = BufferPolicy(-origin, b_min - origin, b_max - origin, phi)
            # Each lane chooses for itself, so that its rounding does not depend on the others in the block.
            simple = order_is_irrelevant(offset, steps, supply, least, most, limits, width)
            state = keep(simple & (steps > 0), at_once((offset, totals), limits), (offset, totals))
            left = jnp.where(simple, 0, steps)
            offset, totals = jax.lax.cond(left.any(), by_second, lambda state, *_: state, state, left, limits)
            zero = jnp.zeros_like(offset)
            moved = CompensatedSum(origin, offset).plus(zero)
            return keep(offset >= limits.b_max, CompensatedSum(b_max, zero), moved), totals

        inputs = jax.tree.map(lambda leaf: leaf.reshape(2, -1), (level, totals, self.block.phi))
        # An accelerator has room for both at once.
        results = jax.lax.map(architecture, inputs, batch_size=None if jax.default_backend() == "cpu" else 2)
        return jax.tree.map(lambda leaf: leaf.reshape(level.high.shape), results)

    def hard(self, level: CompensatedSum) -> tuple[CompensatedSum, tuple[Array, Array]]:
        """The new level, and the seconds below b_min and the unserved bits."""

        def rule(offset: Array, totals: Any, stride: Stride, limits: BufferPolicy) -> Any:
            offset, below, unserved = hard_step(offset, stride.supply, stride.demand, limits)
            return offset, (totals[0] + stride.seconds * below, totals[1] + unserved)

        return self._advance(rule, level, (jnp.zeros_like(level.low),) * 2, self.block.buffers.b_min, 0.0)

    def smooth(
        self,
        level: CompensatedSum,
        transition: Float[Array, "output input keyed lane point"],
        width: Float[Array, "lane point"],
    ) -> tuple[CompensatedSum, Float[Array, "output input keyed lane point"]]:
        """The new smoothed level, and the segment's Jacobian so far."""
        session, b_min, _, _ = self.block.buffers
        variance = self.moments.variance
        mean, per_width = self._flat(session + self.moments.mean), self._flat(1 / width)
        spread = self._flat(jnp.where(variance > 0, 0.5 / jnp.where(variance > 0, variance, 1), 0))

        def rule(offset: Array, totals: Any, stride: Stride, limits: BufferPolicy) -> Any:
            seconds, supply, demand = stride
            tangents = Inputs(*totals[0])
            if not isinstance(seconds, int):  # `smooth_step` counts the supply and mean demand of one second
                earlier = seconds - 1
                tangents = tangents._replace(
                    supply=tangents.supply + earlier,
                    demand=tangents.demand - effective_demand(earlier, limits.phi, offset < limits.b_min),
                )
            per_variance = (demand - seconds * mean) * spread
            offset, (on_level, *added) = smooth_step(
                offset, list(tangents), supply, demand, per_variance, limits, per_width
            )
            return offset, [on_level, *jax.tree.map(jnp.add, totals[1:], added)]

        zero = [jnp.zeros_like(level.low)] * len(Inputs._fields)
        # No level is below a b_min of 0, so there the ramp is moved out of reach.
        b_min = jnp.where(b_min > 0, b_min, -2 * width)
        level, totals = self._advance(rule, level, [list(transition[0]), zero, zero], b_min, width)
        return level, jnp.asarray(totals) + transition.at[0].set(0)
