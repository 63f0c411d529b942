"""Derivatives of each pool's two shares with respect to the whole rate table, in one backward pass.

Pools are independent and a buffer is one number. So however many parameters there are, a solver need
only say how a segment's results depend on the seven `Inputs`, and no step is ever stored.

The *weight on* a quantity is the derivative of a lane's shares in it. `backward` carries the weights from
a lane's last segment to its first. `jvp` and `many_jvps` then apply the Jacobian to changes of the rates.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qkdjax.model.buffer import Inputs
from qkdjax.model.events import Events
from qkdjax.model.long_run import Start
from qkdjax.model.rates import Buffers, Rates
from qkdjax.sampling.packing import item_of, sign_of
from qkdjax.solvers.lanes import KEYED, SHARES, Block, Sizes, Timeline, Usage, pick

Weight: TypeAlias = Float[Array, "share keyed lane point"]
# Given a segment's row and the weights on its (level, fallback, unserved), the weights on its inputs.
Pullback = Callable[[Int[Array, ""], tuple[Weight, Weight, Weight]], Inputs]

_CHANNELS = 3  # the channels of the rate table that have derivatives: supply, mean and variance


class Jacobian(NamedTuple):
    """The derivatives of the shares, summed over each group's seeds.

    `table` has the first three channels of `Rates.table`; an entry moves only the shares of its own pool.
    `buffers` has the fields of `Buffers`, and then those of `Start`. `events` has a *lever* for each number
    in the flattened `Events`. No kernel gives that one: see `solvers.sums`.
    """

    table: Float[Array, "group entry channel share keyed point"]
    buffers: Float[Array, "group pool field share keyed point"]
    events: Float[Array, "group pool lever share keyed point"] | None = None

    @classmethod
    def zeros(cls, rates: Rates, sizes: Sizes) -> "Jacobian":
        _, entries, points = rates.table.shape
        pools = len(rates.step_bits)
        fields = len(_by_pool(rates))
        return cls(
            table=jnp.zeros((sizes.groups, entries, _CHANNELS, SHARES, KEYED, points), rates.table.dtype),
            buffers=jnp.zeros((sizes.groups, pools, fields, SHARES, KEYED, points), rates.table.dtype),
        )


def _by_pool(rates: Rates) -> list[Array]:
    """Return the inputs that `Jacobian.buffers` has a field for, in its order."""
    return [*rates.buffers, *rates.start]


def jvp(
    jacobian: Jacobian, tangent: Rates, events: Events, entry_pool: Int[Array, " entry"]
) -> Float[Array, "pool share keyed"]:
    """Return the change in the shares if the rates change by `tangent`, and the events by `events`.

    The Jacobian is that of one group and one point, without those axes.
    """
    # The axes are entry, channel (or field, or lever), pool (n), share and architecture.
    einsum = partial(jnp.einsum, precision="highest")
    by_entry = einsum("ecsa,ce->esa", jacobian.table, tangent.table[:_CHANNELS])
    by_pool = einsum("ncsa,cn->nsa", jacobian.buffers, jnp.stack(_by_pool(tangent)))
    if jacobian.events is not None:
        by_pool += einsum("ncsa,c->nsa", jacobian.events, events.ravel())
    return by_pool + jax.ops.segment_sum(by_entry, entry_pool, len(by_pool))


def many_jvps(
    jacobian: Jacobian, tangents: Rates, events: Events, entry_pool: Int[np.ndarray, " entry"]
) -> Float[np.ndarray, "key row pool share keyed"]:
    """Return `jvp` in NumPy, for each row of a Jacobian at one point and each of many tangents.

    `tangents` and `events` have a first axis of keys. Each pool's part is a product of matrices.
    """
    rows, pools = jacobian.buffers.shape[:2]
    keys = len(events)
    outputs = rows * SHARES * KEYED

    pool_tangents = np.transpose(_by_pool(tangents), (2, 1, 0))  # pool, key, field
    total = pool_tangents @ _as_matrices(jacobian.buffers)  # pool, key, output
    if jacobian.events is not None:
        total += np.reshape(events, (keys, -1)) @ _as_matrices(jacobian.events)

    entry_matrices = _as_matrices(jacobian.table)
    entry_tangents = np.transpose(tangents.table[:, :_CHANNELS], (2, 1, 0))  # entry, channel, key
    pool_ends = np.cumsum(np.bincount(entry_pool, minlength=pools))
    entries_by_pool = np.split(np.argsort(entry_pool, kind="stable"), pool_ends[:-1])
    for pool, own in enumerate(entries_by_pool):
        total[pool] += entry_tangents[own].reshape(-1, keys).T @ entry_matrices[own].reshape(-1, outputs)
    return total.reshape(pools, keys, rows, SHARES, KEYED).transpose(1, 2, 0, 3, 4)


def _as_matrices(field: Float[Array, "row item input share keyed"]) -> Float[np.ndarray, "item input output"]:
    """Return a matrix for each pool or entry, whose outputs run over the rows, shares and architectures."""
    _, items, inputs = field.shape[:3]
    return np.moveaxis(np.asarray(field), 0, 2).reshape(items, inputs, -1)


class _OnUsage(NamedTuple):
    """The weights with which the backward pass starts: those on each field of a block's `Usage`."""

    fallback: Weight
    unserved: Weight
    demand: Weight


class _Later(NamedTuple):
    """The weights on the three channels of the table and on a pool's `Buffers`, over all later segments."""

    channels: list[Weight]  # lists, not stacked arrays: XLA computes a stack one element at a time
    buffers: Buffers


class _Retreat(NamedTuple):
    """What the backward pass carries from one segment to the one before."""

    row: Int[Array, ""]
    on_level: Weight  # at the end of segment `row`
    later: _Later
    table: Array  # `Jacobian.table` so far


def backward(
    timeline: Timeline, block: Block, usage: Usage, pullback: Pullback, jacobian: Jacobian
) -> Jacobian:
    """Add one block's derivatives to `jacobian`. `usage` and `pullback` come from the forward pass."""
    dtype = usage.fallback.dtype
    on_usage = _weights_on_usage(timeline, block, usage)
    # Padding adds to no group. On a GPU its lanes would otherwise all queue up to add zeros to one place.
    group = jnp.where(block.real, pick(timeline.group, block.lane), len(jacobian.table))
    through_segment = partial(_through_segment, timeline, pullback, on_usage)

    def add(sums: Array, item: Int[Array, " lane"], weights: Sequence[Weight]) -> Array:
        """Add each lane's weights to the sums of its group, at the entry or pool `item`."""
        return sums.at[group, item].add(jnp.moveaxis(jnp.stack(weights), -2, 0), mode="drop")

    def retreat(carry: _Retreat) -> _Retreat:
        row = carry.row
        place = block.place(row)
        change = pick(timeline.change, place)
        end = pick(timeline.end, place)
        start = jnp.where(row > 0, pick(timeline.end, block.place(jnp.maximum(row - 1, 0))), 0)
        # The change at the end of this segment acts on every later one.
        sign = sign_of(change).astype(dtype)[None, None, :, None]
        table = add(carry.table, item_of(change), [sign * weight for weight in carry.later.channels])
        previous_row = row - 1
        on_level, later = block.form.call(through_segment, row, start, end, carry.on_level, carry.later)
        return _Retreat(previous_row, on_level, later, table)

    zero = jnp.zeros_like(on_usage.fallback)
    nothing_later = _Later([zero] * _CHANNELS, Buffers(zero, zero, zero, zero))
    at_end = _Retreat(block.rows.max() - 1, zero, nothing_later, jacobian.table)
    _, on_level, total, table = jax.lax.while_loop(lambda carry: carry.row >= 0, retreat, at_end)

    # QKD-only has no φ, and each architecture has a start of its own.
    is_hybrid = jnp.array([0, 1], dtype)[None, :, None, None]
    on_buffers = total.buffers._replace(phi=total.buffers.phi * is_hybrid)
    on_start = Start(qkd_only=on_level * (1 - is_hybrid), hybrid=on_level * is_hybrid)
    buffers = add(jacobian.buffers, block.pool, [*on_buffers, *on_start])
    # A pool's own entry, which has the pool's number, acts on all its segments.
    return Jacobian(add(table, block.pool, total.channels), buffers)


def _weights_on_usage(timeline: Timeline, block: Block, usage: Usage) -> _OnUsage:
    """Return the derivatives of `Usage.shares`, times each lane's weight. They are 0 for padding."""
    zero = jnp.zeros_like(usage.fallback)
    lane_weight = block.real[None, :, None].astype(zero.dtype)
    if timeline.weight is not None:
        lane_weight *= pick(timeline.weight, block.lane)[None, :, None]
    on_fallback = jnp.stack([zero + lane_weight / (timeline.end_s - timeline.warmup_s), zero])
    on_unserved = jnp.stack([zero, zero + lane_weight * usage.per_demand])
    on_demand = -on_unserved * (usage.unserved * usage.per_demand)[None]
    return _OnUsage(on_fallback, on_unserved, on_demand)


def _through_segment(
    timeline: Timeline,
    pullback: Pullback,
    on_usage: _OnUsage,
    row: Array,
    start: Array,
    end: Array,
    on_level: Weight,
    later: _Later,
) -> tuple[Weight, _Later]:
    """Return the weight on the level at a segment's start, and `later` with this segment's weights added."""
    counted = (start >= timeline.warmup_s)[None, None, :, None].astype(on_level.dtype)
    on = pullback(row, (on_level, on_usage.fallback * counted, on_usage.unserved * counted))
    # Demand moves the buffer, and is also what the unserved key is a share of.
    on_demand = on.demand + on_usage.demand * counted * (end - start)[None, None, :, None]
    # The load profile scales the messages, but not the sessions.
    load = jnp.broadcast_to(timeline.load_at(start), on_level.shape[2:])[None, None]
    own = _Later(
        channels=[on.supply, on_demand * load, on.variance * load],
        buffers=Buffers(session=on_demand, b_min=on.b_min, b_max=on.b_max, phi=on.phi),
    )
    return on.level, jax.tree.map(jnp.add, later, own)
