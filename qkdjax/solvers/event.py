"""The event solver: the exact path of a buffer whose demand is its mean, one segment at a time.

Within its loop, arrays have the axes (point, lane): a CPU is fastest along the last, and there are always
many lanes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import setting
from qkdjax.model.buffer import Inputs, advance
from qkdjax.model.rates import VARIANCE, Rates
from qkdjax.solvers import fused, lanes
from qkdjax.solvers.adjoint import Jacobian, backward
from qkdjax.solvers.base import Solver, Term
from qkdjax.solvers.lanes import Block, Sizes, Timeline, Usage, pick

VALUE_ELEMENTS, GRADIENT_ELEMENTS = 1024, 256
_FEWEST_LANES, _MOST_LANES = 64, 256  # fewer do not fill a CPU's vectors, and more differ too much in length


class Segment(NamedTuple):
    seconds: Float[Array, "1 lane"]
    counted: Float[Array, "1 lane"]
    supply: Float[Array, "point lane"]  # below 0 while detours take more than the link makes
    messages: tuple[Float[Array, "point lane"], ...]  # cumulants


def walk(
    table: Float[Array, "channel change point"],
    timeline: Timeline,
    block: Block,
    body: Callable[[Any, Segment], tuple[Any, Any]],
    state: Any,
    tape: Any = None,
) -> tuple[Any, Any]:
    """Fold `body` over a block's segments, and write its outputs to the rows of `tape`."""

    def segment(row: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, rates, start, tape = carry
        index = block.place(row)
        end, change = pick(timeline.end, index), pick(timeline.change, index)
        supply, *messages = rates
        load = jnp.transpose(timeline.load_at(start))
        state, output = body(
            state,
            Segment(
                seconds=(end - start).astype(table.dtype)[None],
                counted=(start >= timeline.warmup_s).astype(table.dtype)[None],
                supply=supply,
                messages=tuple(jnp.maximum(cumulant, 0) * load for cumulant in messages),
            ),
        )
        rates = [rate + pick(channel, change).T for rate, channel in zip(rates, channels, strict=True)]
        write = partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return state, rates, end, jax.tree.map(write, tape, output)

    channels = list(table)
    rates = [pick(channel, 2 * block.pool).T for channel in channels]
    state, _, _, tape = fused.loop(
        block.rows.max(), segment, (state, rates, jnp.zeros_like(block.first), tape)
    )
    return state, tape


def value_width(rates: Rates, timeline: Timeline) -> int:
    """Lanes in a block that `walk` takes without a tape."""
    points = rates.table.shape[-1]
    elements = min(max(VALUE_ELEMENTS, _FEWEST_LANES * points), _MOST_LANES * points)
    return lanes.block_width(elements, rates, timeline)


class _Path(NamedTuple):
    """One architecture's buffer so far."""

    level: Float[Array, "point lane"]
    fallback: Float[Array, "point lane"]
    unserved: Float[Array, "point lane"]


class _Taped(NamedTuple):
    """What the backward pass needs of each segment."""

    levels: list[Array]  # at its start, for QKD-only and Hybrid
    supply: Array
    demand: Array
    seconds: Array


def _simulate(table: Array, timeline: Timeline, block: Block, tape: Any = None) -> tuple[Usage, Any]:
    session, b_min, b_max, hybrid_phi = (field.T for field in block.buffers)
    phis: tuple[Any, Array] = 0.0, hybrid_phi  # a constant spares QKD-only most of the arithmetic

    def body(state: tuple[list[_Path], Array], segment: Segment) -> tuple[Any, Any]:
        paths, demanded = state
        seconds, counted, supply, (messages,) = segment
        demand, later = session + messages, []
        for path, phi in zip(paths, phis, strict=True):
            level, fallback, unserved = advance(path.level, supply, demand, b_min, b_max, phi, seconds)
            later.append(_Path(level, path.fallback + counted * fallback, path.unserved + counted * unserved))
        taped = None if tape is None else _Taped([path.level for path in paths], supply, demand, seconds)
        return (later, demanded + demand * seconds * counted), taped

    zero = jnp.zeros_like(b_max)
    begun = [_Path(level.T, zero, zero) for level in block.start]
    (paths, demanded), tape = walk(table, timeline, block, body, (begun, zero), tape)
    _, fallback, unserved = (jnp.stack(keyed).mT for keyed in zip(*paths, strict=True))
    return Usage(fallback, unserved, demanded.T), tape


def _pullback(block: Block, tape: _Taped, row: Array, weights: tuple[Array, ...]) -> Inputs:
    levels, supply, demand, seconds = jax.tree.map(lambda rows: rows[row].T[None], tape)
    _, b_min, b_max, _ = block.buffers
    inputs = jnp.broadcast_arrays(
        jnp.concatenate(levels), supply, demand, b_min[None], b_max[None], block.phi
    )
    _, pull = jax.vjp(partial(advance, seconds=seconds), *inputs)
    level, supply, demand, *buffer = jax.vmap(pull)(weights)
    return Inputs(level, supply, demand, jnp.zeros_like(demand), *buffer)


def kernel(rates: Rates, timeline: Timeline, sizes: Sizes) -> tuple[Array, Jacobian | None]:
    table = lanes.signed_table(rates, timeline)[:VARIANCE]

    def values(block: Block, shares: Array) -> Array:
        return block.store(shares, _simulate(table, timeline, block)[0].shares(timeline))

    width, shares = value_width(rates, timeline), lanes.no_shares(rates, timeline)
    shares = lanes.for_blocks(rates, timeline, lanes.all_lanes(timeline), width, values, shares)
    if not sizes.groups:
        return shares, None

    def derivatives(block: Block, carry: tuple[Jacobian, Any]) -> tuple[Jacobian, Any]:
        used, tape = _simulate(table, timeline, block, carry[1])
        return backward(timeline, block, used, partial(_pullback, block, tape), carry[0]), tape

    # A lane that never fell below b_min or ran dry has no derivative either.
    touched = lanes.marked_first(timeline.by_count, (shares > 0).any(axis=(1, 2, 3)))
    points = table.shape[-1]
    most = sizes.tape_bytes // (sizes.depth * 5 * points * table.dtype.itemsize)
    width = lanes.block_width(GRADIENT_ELEMENTS, rates, timeline, most)
    by_point, seconds = (jnp.zeros((sizes.depth, rows, width), table.dtype) for rows in (points, 1))
    tape = _Taped([by_point, by_point], by_point, by_point, seconds)
    start = Jacobian.zeros(rates, sizes), tape
    return shares, lanes.for_blocks(rates, timeline, touched, width, derivatives, start)[0]


class Event(Solver):
    """Exact between disturbances and bursts, but blind to second-to-second noise."""

    name: str = setting("event", "", "The solver; choose it with `solver=`", source="")

    def terms(self, seeds: int) -> tuple[Term, ...]:
        return (Term(kernel, seeds),)
