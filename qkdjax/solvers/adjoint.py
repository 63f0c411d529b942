"""Derivatives of each pool's two shares with respect to the whole rate table, in one backward pass.

Pools are independent and a buffer is one number. So however many parameters there are, a solver need
only say how a segment's results depend on the seven `Inputs`, and no step is ever stored.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qkdjax.model.buffer import Inputs
from qkdjax.model.events import Events
from qkdjax.model.long_run import Start
from qkdjax.model.rates import Buffers, Rates
from qkdjax.solvers import fused
from qkdjax.solvers.lanes import Block, Sizes, Timeline, Usage, pick

Weight: TypeAlias = Float[Array, "share keyed lane point"]
# Given a segment's row and the weights on its (level, fallback, unserved), the weights on its inputs.
Pullback = Callable[[Int[Array, ""], tuple[Weight, Weight, Weight]], Inputs]


class Jacobian(NamedTuple):
    """Derivatives summed over each group's seeds.

    `table` has the first three channels of `Rates.table`; `buffers` has the fields of `Buffers`, and then
    those of `Start`. No kernel gives `events`, which is in the flattened `Events`: see `solvers.sums`.
    """

    table: Float[Array, "group entry channel share keyed point"]
    buffers: Float[Array, "group pool field share keyed point"]
    events: Float[Array, "group pool lever share keyed point"] | None = None

    @classmethod
    def zeros(cls, rates: Rates, sizes: Sizes) -> "Jacobian":
        _, entries, points = rates.table.shape
        shapes = (entries, 3), (len(rates.step_bits), len(_by_pool(rates)))
        return cls(*(jnp.zeros((sizes.groups, *shape, 2, 2, points), rates.table.dtype) for shape in shapes))


def _by_pool(rates: Rates) -> list[Array]:
    """The inputs that `Jacobian.buffers` has a field for, in its order."""
    return [*rates.buffers, *rates.start]


def jvp(
    jacobian: Jacobian, tangent: Rates, events: Events, entry_pool: Int[Array, " entry"]
) -> Float[Array, "pool share keyed"]:
    """The change in the shares under a change of the rates and `events`, for one group and one point."""
    by_entry = jnp.einsum("ecsa,ce->esa", jacobian.table, tangent.table[:3], precision="highest")
    by_pool = jnp.einsum("ncsa,cn->nsa", jacobian.buffers, jnp.stack(_by_pool(tangent)), precision="highest")
    if jacobian.events is not None:
        by_pool += jnp.einsum("ncsa,c->nsa", jacobian.events, events.ravel(), precision="highest")
    return by_pool + jax.ops.segment_sum(by_entry, entry_pool, len(by_pool))


def many_jvps(
    jacobian: Jacobian, tangents: Rates, events: Events, entry_pool: Int[np.ndarray, " entry"]
) -> Float[np.ndarray, "key row pool share keyed"]:
    """`jvp` in NumPy, for each row of a Jacobian and each of many tangents: one matrix product a pool."""
    rows, pools, keys = *jacobian.buffers.shape[:2], len(events)

    def matrices(field: Array) -> np.ndarray:
        return np.moveaxis(np.asarray(field), 0, 2).reshape(
            *field.shape[1:3], -1
        )  # item, input, (row share keyed)

    total = np.transpose(_by_pool(tangents), (2, 1, 0)) @ matrices(jacobian.buffers)
    if jacobian.events is not None:
        total += np.reshape(events, (keys, -1)) @ matrices(jacobian.events)
    by_entry, moved = matrices(jacobian.table), np.transpose(tangents.table[:, :3], (2, 1, 0))
    ends = np.cumsum(np.bincount(entry_pool, minlength=pools))
    for pool, own in enumerate(np.split(np.argsort(entry_pool, kind="stable"), ends[:-1])):
        total[pool] += moved[own].reshape(-1, keys).T @ by_entry[own].reshape(-1, 4 * rows)
    return total.reshape(pools, keys, rows, 2, 2).transpose(1, 2, 0, 3, 4)


class _Later(NamedTuple):
    """The weights on the three channels of the table and on a pool's `Buffers`, over all later segments."""

    channels: list[Weight]  # lists, not stacked arrays: XLA computes a stack one element at a time
    buffers: Buffers


def backward(
    timeline: Timeline, block: Block, usage: Usage, pullback: Pullback, jacobian: Jacobian
) -> Jacobian:
    """Add one block's derivatives to `jacobian`."""
    zero = jnp.zeros_like(usage.fallback)
    real = block.real[None, :, None].astype(zero.dtype)
    if timeline.weight is not None:
        real *= pick(timeline.weight, block.lane)[None, :, None]
    on_fallback = jnp.stack([zero + real / (timeline.end_s - timeline.warmup_s), zero])
    on_unserved = jnp.stack([zero, zero + real * usage.per_demand])
    on_demand = -on_unserved * (usage.unserved * usage.per_demand)[None]
    group = pick(timeline.group, block.lane)

    def add(sums: Array, row: Int[Array, " lane"], weights: Sequence[Weight]) -> Array:
        return sums.at[group, row].add(jnp.moveaxis(jnp.stack(weights), -2, 0), mode="promise_in_bounds")

    def retreat(carry: tuple[Array, Weight, _Later, Array]) -> tuple[Array, Weight, _Later, Array]:
        row, on_level, later, table = carry
        index = block.place(row)
        change, end = pick(timeline.change, index), pick(timeline.end, index)
        start = jnp.where(row > 0, pick(timeline.end, block.place(jnp.maximum(row - 1, 0))), 0)
        # The change at the end of this segment acts on every later one.
        sign = (1 - 2 * (change & 1)).astype(zero.dtype)[None, None, :, None]
        table = add(table, change >> 1, [sign * weight for weight in later.channels])
        return row - 1, *fused.call(through_segment, row, start, end, on_level, later), table

    def through_segment(
        row: Array, start: Array, end: Array, on_level: Weight, later: _Later
    ) -> tuple[Weight, _Later]:
        counted = (start >= timeline.warmup_s)[None, None, :, None].astype(zero.dtype)
        on = pullback(row, (on_level, on_fallback * counted, on_unserved * counted))
        demand = on.demand + on_demand * counted * (end - start)[None, None, :, None]
        load = jnp.broadcast_to(timeline.load_at(start), zero.shape[1:])[None, None]
        segment = _Later(
            [on.supply, demand * load, on.variance * load], Buffers(demand, on.b_min, on.b_max, on.phi)
        )
        return on.level, jax.tree.map(jnp.add, later, segment)

    nothing = jnp.zeros_like(on_fallback)
    start = block.rows.max() - 1, nothing, _Later([nothing] * 3, Buffers(*[nothing] * 4)), jacobian.table
    _, on_level, total, table = jax.lax.while_loop(lambda carry: carry[0] >= 0, retreat, start)
    hybrid = jnp.array([0, 1], zero.dtype)[None, :, None, None]
    # QKD-only has no φ, and each architecture has a start of its own.
    buffers = total.buffers._replace(phi=total.buffers.phi * hybrid)
    on_start = Start(qkd_only=on_level * (1 - hybrid), hybrid=on_level * hybrid)
    by_pool = add(jacobian.buffers, block.pool, [*buffers, *on_start])
    return Jacobian(add(table, block.pool, total.channels), by_pool)
