"""The event solver: the exact path of a buffer whose demand is its mean, one segment at a time.

`model.buffer.advance` solves a segment in closed form, and `walk` takes it along a block's timelines. For
derivatives, the lanes that have any are walked again with a *tape*, which the backward pass reads.

Within the walk, arrays have the axes (point, lane): a CPU is fastest along the last, and there are always
many lanes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qkdjax.core.declare import setting
from qkdjax.model.buffer import Inputs, advance
from qkdjax.model.rates import VARIANCE, Rates
from qkdjax.sampling.packing import on_code
from qkdjax.solvers import lanes
from qkdjax.solvers.adjoint import Jacobian, backward
from qkdjax.solvers.base import Solver, Term
from qkdjax.solvers.lanes import Block, Sizes, Timeline, Usage, pick

# Lanes × points in a CPU's block.
_VALUE_ELEMENTS = 1024
_GRADIENT_ELEMENTS = 256
_FEWEST_LANES = 64  # fewer do not fill a CPU's vectors
_MOST_LANES = 256  # more differ too much in length
_WALKED_NUMBERS = 32  # roughly what a walk holds for each lane and point
_TAPED_NUMBERS = 5  # in a `_Taped`, for each segment and point


class Segment(NamedTuple):
    """One segment of each lane in a block, with its rates."""

    seconds: Float[Array, "1 lane"]
    counted: Float[Array, "1 lane"]  # 0 during the warm-up, and then 1
    supply: Float[Array, "point lane"]  # below 0 while detours take more than the link makes
    messages: tuple[Float[Array, "point lane"], ...]  # as many cumulants as the table has


class _Walk(NamedTuple):
    """What `walk` carries from one segment to the next."""

    state: Any
    rates: list[Float[Array, "point lane"]]  # by channel
    start: Int[Array, " lane"]
    tape: Any


class _Path(NamedTuple):
    """One architecture's buffer so far."""

    level: Float[Array, "point lane"]
    fallback: Float[Array, "point lane"]
    unserved: Float[Array, "point lane"]


class _Taped(NamedTuple):
    """What the backward pass needs of a segment. A tape is one of these with a first axis of segments."""

    levels: list[Array]  # at its start, for QKD-only and Hybrid
    supply: Array
    demand: Array
    seconds: Array


def kernel(rates: Rates, timeline: Timeline, sizes: Sizes) -> tuple[Array, Jacobian | None]:
    """Return each lane's shares and, if `sizes` has groups, their Jacobian."""
    table = lanes.signed_table(rates, timeline)[:VARIANCE]  # only supply and mean demand

    def store_shares(block: Block, shares: Array) -> Array:
        usage, _ = _simulate(table, timeline, block)
        return block.store(shares, usage.shares(timeline))

    width = value_width(rates, timeline, sizes)
    shares = lanes.no_shares(rates, timeline)
    visits = lanes.all_lanes(timeline)
    shares = lanes.for_blocks(rates, timeline, sizes.form, visits, width, store_shares, shares)
    if not sizes.groups:
        return shares, None
    return shares, _jacobian(rates, table, timeline, sizes, shares)


def value_width(rates: Rates, timeline: Timeline, sizes: Sizes) -> int:
    """Return the lanes in a block that `walk` takes without a tape."""
    points = rates.table.shape[-1]
    elements = min(max(_VALUE_ELEMENTS, _FEWEST_LANES * points), _MOST_LANES * points)
    return lanes.block_width(rates, timeline, sizes, cached=elements, numbers=_WALKED_NUMBERS)


def walk(
    table: Float[Array, "channel change point"],
    timeline: Timeline,
    block: Block,
    body: Callable[[Any, Segment], tuple[Any, Any]],
    state: Any,
    tape: Any = None,
) -> tuple[Any, Any]:
    """Pass `state` through `body` for each of a block's segments, and return it with the tape.

    `body` returns the next state, and what to write to the segment's row of `tape`: None if there is none.
    """
    channels = list(table)

    def through_segment(row: Array, walked: _Walk) -> _Walk:
        place = block.place(row)
        end = pick(timeline.end, place)
        change = pick(timeline.change, place)
        supply, *cumulants = walked.rates
        load = jnp.transpose(timeline.load_at(walked.start))
        segment = Segment(
            seconds=(end - walked.start).astype(table.dtype)[None],
            counted=(walked.start >= timeline.warmup_s).astype(table.dtype)[None],
            supply=supply,
            messages=tuple(jnp.maximum(cumulant, 0) * load for cumulant in cumulants),
        )
        state, taped = body(walked.state, segment)
        rates = [rate + pick(channel, change).T for rate, channel in zip(walked.rates, channels, strict=True)]
        write_row = partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return _Walk(state, rates, start=end, tape=jax.tree.map(write_row, walked.tape, taped))

    rates = [pick(channel, on_code(block.pool)).T for channel in channels]
    longest = block.rows.max()
    walked = block.form.loop(longest, through_segment, _Walk(state, rates, jnp.zeros_like(block.first), tape))
    return walked.state, walked.tape


def _simulate(table: Array, timeline: Timeline, block: Block, tape: Any = None) -> tuple[Usage, Any]:
    """Run both architectures of a block's lanes to their ends, and fill `tape` if there is one."""
    session, b_min, b_max, hybrid_phi = (field.T for field in block.buffers)
    phis: list[Any] = [0.0, hybrid_phi]  # a constant spares QKD-only most of the arithmetic

    def through_segment(state: tuple[list[_Path], Array], segment: Segment) -> tuple[Any, _Taped | None]:
        paths, demanded = state
        seconds, counted, supply, (messages,) = segment
        demand = session + messages
        later = []
        for path, phi in zip(paths, phis, strict=True):
            level, fallback, unserved = advance(path.level, supply, demand, b_min, b_max, phi, seconds)
            later.append(_Path(level, path.fallback + counted * fallback, path.unserved + counted * unserved))
        taped = None
        if tape is not None:
            taped = _Taped([path.level for path in paths], supply, demand, seconds)
        return (later, demanded + demand * seconds * counted), taped

    zero = jnp.zeros_like(b_max)
    paths = [_Path(level.T, zero, zero) for level in block.start]
    (paths, demanded), filled = walk(table, timeline, block, through_segment, (paths, zero), tape)
    # `Usage` has both architectures in one array, with the axes (keyed, lane, point).
    both = jax.tree.map(lambda *by_architecture: jnp.stack(by_architecture).mT, *paths)
    return Usage(both.fallback, both.unserved, demanded.T), filled


def _jacobian(rates: Rates, table: Array, timeline: Timeline, sizes: Sizes, shares: Array) -> Jacobian:
    """Return the derivatives of the `shares`, by a taped walk and a backward pass over each block."""

    def add_block(block: Block, carry: tuple[Jacobian, _Taped]) -> tuple[Jacobian, _Taped]:
        jacobian, tape = carry
        usage, tape = _simulate(table, timeline, block, tape)
        return backward(timeline, block, usage, partial(_pullback, block, tape), jacobian), tape

    # A lane that never fell below b_min or ran dry has no derivative either.
    touched = lanes.marked_lanes(timeline, (shares > 0).any(axis=(1, 2, 3)))
    taped = sizes.depth * _TAPED_NUMBERS
    width = lanes.block_width(rates, timeline, sizes, cached=_GRADIENT_ELEMENTS, numbers=taped)
    by_point = jnp.zeros((sizes.depth, table.shape[-1], width), table.dtype)
    seconds = jnp.zeros((sizes.depth, 1, width), table.dtype)
    tape = _Taped(levels=[by_point, by_point], supply=by_point, demand=by_point, seconds=seconds)
    start = (Jacobian.zeros(rates, sizes), tape)
    jacobian, _ = lanes.for_blocks(rates, timeline, sizes.form, touched, width, add_block, start)
    return jacobian


def _pullback(block: Block, tape: _Taped, row: Array, weights: tuple[Array, ...]) -> Inputs:
    """Turn the weights on the outputs of each lane's segment `row` into weights on its inputs."""
    # The backward pass has the axes (keyed, lane, point).
    taped = jax.tree.map(lambda rows: rows[row].T[None], tape)
    buffers = block.buffers
    inputs = jnp.broadcast_arrays(
        jnp.concatenate(taped.levels),
        taped.supply,
        taped.demand,
        buffers.b_min[None],
        buffers.b_max[None],
        block.phi,
    )
    _, pull = jax.vjp(partial(advance, seconds=taped.seconds), *inputs)
    level, supply, demand, b_min, b_max, phi = jax.vmap(pull)(weights)  # once for each share
    variance = jnp.zeros_like(demand)  # this solver sees no noise
    return Inputs(level, supply, demand, variance, b_min, b_max, phi)


class Event(Solver):
    """Exact between disturbances and bursts, but blind to second-to-second noise."""

    name: str = setting("event", "", "The solver; choose it with `solver=`", source="")

    def terms(self, seeds: int) -> tuple[Term, ...]:
        return (Term(kernel, seeds),)
