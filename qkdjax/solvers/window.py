"""Advance a block of lanes by up to WINDOW seconds, each lane within one of its segments.

Within the scans every array is flattened to one axis, and levels are measured from where the window began.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qkdjax.model.buffer import BufferLimits, Inputs, hard_step, smooth_step
from qkdjax.solvers import fused
from qkdjax.solvers.arrivals import DemandMoments
from qkdjax.solvers.lanes import Block

WINDOW = 512  # steps between two looks at the clock


class CompensatedSum(NamedTuple):
    """A number with its rounding error, so that a year of small additions loses nothing in float32."""

    high: Array
    low: Array

    def plus(self, more: Array) -> "CompensatedSum":
        more = self.low + more
        high = self.high + more
        return CompensatedSum(high, more - (high - self.high))


class StepWindow(NamedTuple):
    block: Block
    steps: Int[Array, " lane"]
    supply: Float[Array, "lane point"]
    moments: DemandMoments
    messages: Float[Array, "step lane point"]  # bits

    def _flat(self, values: Array) -> Array:
        return jnp.broadcast_to(values, (2, *self.supply.shape)).ravel()

    def _scan(self, level: CompensatedSum, totals: Any, second: Any) -> tuple[CompensatedSum, Any]:
        """Scan `second(offset, totals, supply, demand, limits)`, which returns the first two."""
        session, b_min, b_max, _ = self.block.buffers
        marks = BufferLimits(-level.high, b_min[None] - level.high, b_max[None] - level.high, self.block.phi)
        limits = BufferLimits._make(map(self._flat, marks))
        steps, supply = self._flat(self.steps[:, None]), self._flat(self.supply)
        demand = jnp.tile((session[None] + self.messages).reshape(WINDOW, -1), (1, 2))

        def body(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
            elapsed, demand = inputs
            stepped, live = second(*carry, supply, demand, limits), elapsed < steps
            return jax.tree.map(lambda new, old: jnp.where(live, new, old), stepped, carry), None

        start = jax.tree.map(jnp.ravel, (level.low, totals))
        carry, _ = fused.scan(body, start, (jnp.arange(WINDOW, dtype=steps.dtype), demand))
        offset, totals = jax.tree.map(lambda leaf: leaf.reshape(level.high.shape), carry)
        full, moved = offset >= marks.b_max, CompensatedSum(level.high, offset).plus(jnp.zeros_like(offset))
        return CompensatedSum(jnp.where(full, b_max[None], moved.high), jnp.where(full, 0, moved.low)), totals

    def hard(self, level: CompensatedSum) -> tuple[CompensatedSum, tuple[Array, Array]]:
        """The new level, and the seconds below b_min and the unserved bits."""

        def second(offset: Array, totals: Any, supply: Array, demand: Array, limits: BufferLimits) -> Any:
            offset, below, unserved = hard_step(offset, supply, demand, limits)
            return offset, (totals[0] + below, totals[1] + unserved)

        return self._scan(level, (jnp.zeros_like(level.low),) * 2, second)

    def smooth(
        self,
        level: CompensatedSum,
        transition: Float[Array, "output input keyed lane point"],
        width: Float[Array, "lane point"],
    ) -> tuple[CompensatedSum, Float[Array, "output input keyed lane point"]]:
        """The new smoothed level, and the segment's Jacobian so far."""
        variance = self.moments.variance
        mean, per_width = self._flat(self.block.buffers.session + self.moments.mean), self._flat(1 / width)
        spread = self._flat(jnp.where(variance > 0, 0.5 / jnp.where(variance > 0, variance, 1), 0))

        def second(offset: Array, totals: Any, supply: Array, demand: Array, limits: BufferLimits) -> Any:
            per_variance = (demand - mean) * spread
            offset, (tangents, *added) = smooth_step(
                offset, totals[0], supply, demand, per_variance, limits, per_width
            )
            return offset, [tangents, *jax.tree.map(jnp.add, totals[1:], added)]

        zero = [jnp.zeros_like(level.low)] * len(Inputs._fields)
        # No level is below a b_min of 0, so there the ramp is moved out of reach.
        buffers = self.block.buffers
        buffers = buffers._replace(b_min=jnp.where(buffers.b_min > 0, buffers.b_min, -2 * width))
        window = self._replace(block=self.block._replace(buffers=buffers))
        level, totals = window._scan(level, [list(transition[0]), zero, zero], second)
        return level, jnp.asarray(totals) + transition.at[0].set(0)
