"""Derivatives of each site's two shares with respect to the whole rate table, in one backward pass.

Sites are independent and a buffer is one number. So however many parameters there are, a solver need
only say how a segment's results depend on the seven `INPUTS`, and no step is ever stored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qkdjax.model.rates import Rates
from qkdjax.solvers.lanes import Block, Plan, Timeline, Usage, pick

INPUTS = ("level", "supply", "demand", "variance", "b_min", "b_max", "phi")
Weight: TypeAlias = Float[Array, "2 2 lane point"]  # for each share and architecture
# Given a segment's row and the weights on its (level, fallback, unserved), the weights on its INPUTS.
Pullback = Callable[[Int[Array, ""], tuple[Weight, Weight, Weight]], list[Weight]]


class Jacobian(NamedTuple):
    """Derivatives summed over each group's seeds. The axes `2 2` are the share and the architecture.

    `table` has the first three channels of `Rates.table`; `buffers` has the fields of `Buffers`.
    """

    table: Float[Array, "group entry 3 2 2 point"]
    buffers: Float[Array, "group site 4 2 2 point"]

    @classmethod
    def zeros(cls, rates: Rates, plan: Plan) -> "Jacobian":
        _, entries, points = rates.table.shape
        shapes = (entries, 3), (len(rates.step_bits), 4)
        return cls(*(jnp.zeros((plan.groups, *shape, 2, 2, points), rates.table.dtype) for shape in shapes))


def push(slopes: Jacobian, tangent: Rates, entry_site: Int[Array, " entry"]) -> Float[Array, "site 2 2"]:
    """The change in the shares under a change of the rates, for one group and one point."""
    by_entry = jnp.einsum("ecsa,ce->esa", slopes.table, tangent.table[:3], precision="highest")
    own = jnp.einsum("ncsa,cn->nsa", slopes.buffers, jnp.stack(tangent.buffers), precision="highest")
    return own + jax.ops.segment_sum(by_entry, entry_site, len(own))


def backward(
    timeline: Timeline, block: Block, usage: Usage, pullback: Pullback, slopes: Jacobian
) -> Jacobian:
    """Add one block's derivatives to `slopes`."""
    zero = jnp.zeros_like(usage.fallback)
    real = block.real[None, :, None].astype(zero.dtype)
    on_fallback = jnp.stack([zero + real / (timeline.end_s - timeline.warmup_s), zero])
    on_unserved = jnp.stack([zero, zero + real * usage.per_demand])
    on_demand = -on_unserved * (usage.unserved * usage.per_demand)[None]
    group = pick(timeline.group, block.lane)

    def add(sums: Array, row: Int[Array, " lane"], own: list[Weight]) -> Array:
        return sums.at[group, row].add(jnp.moveaxis(jnp.stack(own), -2, 0), mode="promise_in_bounds")

    # Lists, not stacked arrays: XLA computes a stack one element at a time.
    def retreat(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        row, on_level, later, table = carry
        index = block.place(row)
        change, end = pick(timeline.change, index), pick(timeline.end, index)
        start = jnp.where(row > 0, pick(timeline.end, block.place(jnp.maximum(row - 1, 0))), 0)
        # The change at the end of this segment acts on every later one.
        sign = (1 - 2 * (change & 1)).astype(zero.dtype)[None, None, :, None]
        table = add(table, change >> 1, [sign * each for each in later[:3]])

        counted = (start >= timeline.warmup_s)[None, None, :, None].astype(zero.dtype)
        level, supply, demand, variance, *buffer = pullback(
            row, (on_level, on_fallback * counted, on_unserved * counted)
        )
        demand += on_demand * counted * (end - start)[None, None, :, None]
        load = jnp.broadcast_to(timeline.load_at(start), zero.shape[1:])[None, None]
        own = [supply, demand * load, variance * load, demand, *buffer]
        return row - 1, level, jax.tree.map(jnp.add, later, own), table

    nothing = jnp.zeros_like(on_fallback)
    start: tuple[Any, ...] = block.rows.max() - 1, nothing, [nothing] * 7, slopes.table
    _, on_level, total, table = jax.lax.while_loop(lambda carry: carry[0] >= 0, retreat, start)
    session, b_min, b_max, phi = total[3:]
    hybrid = jnp.array([0, 1], zero.dtype)[None, :, None, None]
    buffers = [session, b_min, b_max + on_level, phi * hybrid]  # a buffer starts at b_max
    return Jacobian(add(table, block.site, total[:3]), add(slopes.buffers, block.site, buffers))
