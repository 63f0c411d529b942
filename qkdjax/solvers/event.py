"""The event solver: the exact path of a buffer whose demand is its mean, one segment at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import setting
from qkdjax.model.buffer import Inputs, advance
from qkdjax.model.rates import VARIANCE, Rates
from qkdjax.solvers import lanes
from qkdjax.solvers.adjoint import Jacobian, backward
from qkdjax.solvers.base import Solver, Term
from qkdjax.solvers.lanes import Block, Sizes, Timeline, Usage, pick

TILE = 8  # segments fetched at once, so that the scan over them is pure arithmetic
VALUE_ELEMENTS, GRADIENT_ELEMENTS = 512, 128


class Segment(NamedTuple):
    seconds: Float[Array, "lane 1"]
    counted: Float[Array, "lane 1"]
    supply: Float[Array, "lane point"]  # below 0 while detours take more than the link makes
    messages: tuple[Float[Array, "lane point"], ...]  # cumulants


def walk(
    table: Float[Array, "channel change point"],
    timeline: Timeline,
    block: Block,
    body: Callable[[Any, Segment], tuple[Any, Any]],
    state: Any,
    tape: Any = None,
) -> tuple[Any, Any]:
    """Scan `body` over a block's segments, and write its outputs to the rows of `tape`."""

    def segment(carry: tuple[Any, Any], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        state, (supply, *messages) = carry
        seconds, counted, load, changes = inputs
        loaded = tuple(jnp.maximum(cumulant, 0) * (1 if load is None else load) for cumulant in messages)
        state, output = body(state, Segment(seconds, counted, supply, loaded))
        return (state, [rate + change for rate, change in zip(carry[1], changes, strict=True)]), output

    def tile(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        running, now, tape = carry
        index = block.place(i * TILE + jnp.arange(TILE, dtype=i.dtype)[:, None])
        end, change = pick(timeline.end, index), pick(timeline.change, index)
        start = jnp.concatenate([now[None], end[:-1]])
        inputs = (
            (end - start).astype(table.dtype)[..., None],
            (start >= timeline.warmup_s).astype(table.dtype)[..., None],
            None if timeline.load is None else timeline.load_at(start),
            [pick(channel, change) for channel in channels],
        )
        running, outputs = jax.lax.scan(segment, running, inputs)
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=i * TILE, axis=0)
        return running, end[-1], None if tape is None else jax.tree.map(write, tape, outputs)

    channels = list(table)
    start = (
        (state, [pick(channel, 2 * block.pool) for channel in channels]),
        jnp.zeros_like(block.first),
        tape,
    )
    (state, _), _, tape = jax.lax.fori_loop(jnp.int32(0), (block.rows.max() + TILE - 1) // TILE, tile, start)
    return state, tape


def _simulate(table: Array, timeline: Timeline, block: Block, tape: Any = None) -> tuple[Usage, Any]:
    session, b_min, b_max, _ = block.buffers
    phi = block.phi

    def body(state: tuple[Array, Usage], segment: Segment) -> tuple[Any, Any]:
        level, used = state
        inputs = level, segment.supply[None], (session + segment.messages[0])[None]
        seconds, counted = segment.seconds[None], segment.counted[None]
        level, fallback, unserved = advance(*inputs, b_min[None], b_max[None], phi, seconds)
        demand = inputs[2] * seconds * counted
        used = Usage(
            used.fallback + counted * fallback, used.unserved + counted * unserved, used.demand + demand[0]
        )
        return (level, used), None if tape is None else (*inputs, seconds)

    zero = jnp.zeros_like(phi)
    (_, used), tape = walk(
        table, timeline, block, body, (zero + b_max[None], Usage(zero, zero, zero[0])), tape
    )
    return used, tape


def _pullback(block: Block, tape: tuple[Array, ...], row: Array, weights: tuple[Array, ...]) -> Inputs:
    *state, seconds = (column[row] for column in tape)
    inputs = jnp.broadcast_arrays(*state, block.buffers.b_min[None], block.buffers.b_max[None], block.phi)
    _, pull = jax.vjp(partial(advance, seconds=seconds), *inputs)
    level, supply, demand, *buffer = jax.vmap(pull)(weights)
    return Inputs(level, supply, demand, jnp.zeros_like(demand), *buffer)


def kernel(rates: Rates, timeline: Timeline, sizes: Sizes) -> tuple[Array, Jacobian | None]:
    table = lanes.signed_table(rates, timeline)[:VARIANCE]

    def values(block: Block, shares: Array) -> Array:
        return block.store(shares, _simulate(table, timeline, block)[0].shares(timeline))

    width = lanes.block_width(VALUE_ELEMENTS, rates, timeline)
    shares = lanes.no_shares(rates, timeline)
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
    shapes = (2, width, points), (1, width, points), (1, width, points), (1, width, 1)
    tape = tuple(jnp.zeros((sizes.depth, *shape), table.dtype) for shape in shapes)
    start = Jacobian.zeros(rates, sizes), tape
    return shares, lanes.for_blocks(rates, timeline, touched, width, derivatives, start)[0]


class Event(Solver):
    """Exact between disturbances and bursts, but blind to second-to-second noise."""

    name: str = setting("event", "", "The solver; choose it with `solver=`", source="")

    def terms(self, seeds: int) -> tuple[Term, ...]:
        return (Term(kernel, seeds),)
