"""The step solver: the paper's recursion at 1 s steps, with arrival noise.

Values use the hard indicator; derivatives use the smoothed one. A lane is left out if even its largest
possible demand keeps it clear of b_min, and each lane's own clock jumps over the part of a segment in
which its buffer can only fill up. Where it can only drain, or sits dry, `window` sums the seconds.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qkdjax.core.declare import setting
from qkdjax.model.buffer import Inputs, advance
from qkdjax.model.rates import MEAN, SUPPLY, Rates
from qkdjax.model.stability import NARROWEST, clearance
from qkdjax.solvers import arrivals, event, fused, lanes
from qkdjax.solvers.adjoint import Jacobian, backward
from qkdjax.solvers.arrivals import DemandMoments
from qkdjax.solvers.base import Solver, Term
from qkdjax.solvers.lanes import Block, Sizes, Timeline, Usage, pick
from qkdjax.solvers.window import WINDOW, CompensatedSum, StepWindow

VALUE_ELEMENTS, GRADIENT_ELEMENTS = 32, 32
_CERTAIN = 30.0  # a skip changes the path with a probability of about e^(−30)


class Smoothed(NamedTuple):
    """The smoothed buffer. A *transition* is the Jacobian of (level, fallback, unserved) in the `Inputs`."""

    level: CompensatedSum
    transition: Float[Array, "output input keyed lane point"]  # of this segment so far


class Clock(NamedTuple):
    row: Int[Array, " lane"]
    now: Int[Array, " lane"]
    rates: Float[Array, "channel lane point"]
    level: CompensatedSum
    used: tuple[CompensatedSum, CompensatedSum, CompensatedSum]
    smooth: Smoothed | None  # only for derivatives


def _unit_transition(name: str, like: Array) -> Array:
    """The Jacobian of a stretch after which the level is the input `name`, and nothing was counted."""
    return (
        jnp.zeros((3, len(Inputs._fields), *like.shape), like.dtype).at[0, Inputs._fields.index(name)].set(1)
    )


def _uneventful(
    block: Block, moments: DemandMoments, supply: Array, level: Array, width: Array, left: Int[Array, " lane"]
) -> Int[Array, " lane"]:
    """Seconds of the `left` in a segment that can be skipped, to resume with a full buffer."""
    session, b_min, b_max, _ = block.buffers
    most = session + moments.ceiling
    clear = level - jnp.maximum(b_min + width, most)
    stays_full = (most <= supply) & (level >= b_max) & (clear >= 0)

    # With a margin m, Bernstein's inequality bounds a loss over t seconds by exp(−m²t/2v), and ever losing
    # x by exp(−2mx/v). If the buffer is then sure to stay clear of b_min and to fill, the last window alone
    # sets its final level.
    margin = supply - session - moments.mean
    v = moments.variance + moments.lump * margin
    span = (left - WINDOW)[:, None].astype(margin.dtype)
    forgets = (margin > 0) & (margin**2 * WINDOW >= 2 * _CERTAIN * v) & (margin * clear > _CERTAIN * v)
    forgets &= (span >= 4 * WINDOW) & (margin * span >= 2 * (b_max - level))
    return jnp.where(
        stays_full.all(axis=1),
        left,
        jnp.where((stays_full | forgets).all(axis=1), jnp.maximum(left - WINDOW, 0), 0),
    )


def _simulate(table: Array, timeline: Timeline, block: Block, width: Array, tape: Any) -> tuple[Usage, Any]:
    session, _, b_max, _ = block.buffers
    key, lane_count = pick(timeline.noise_key, block.lane), len(block.lane)
    zero = jnp.zeros_like(block.phi)

    def tick(clock: Clock) -> tuple[Clock, Array | None]:
        """The next clock, and the transition of the segment that it was in."""
        index = block.place(clock.row)
        left = pick(timeline.end, index) - clock.now
        supply, messages = clock.rates[SUPPLY], jnp.maximum(clock.rates[MEAN:], 0)
        moments = DemandMoments.of(*(cumulant * timeline.load_at(clock.now) for cumulant in messages))

        lowest = (
            clock.level.high
            if clock.smooth is None
            else jnp.minimum(clock.level.high, clock.smooth.level.high)
        )
        skipped = _uneventful(block, moments, supply, lowest.min(axis=0), width, left)
        jumps = skipped > 0
        steps = jnp.where(jumps, 0, jnp.minimum(left, WINDOW))
        seconds = steps + skipped

        def refilled(level: CompensatedSum) -> CompensatedSum:
            return CompensatedSum._make(
                jnp.where(jumps[None, :, None], *pair) for pair in zip(full, level, strict=True)
            )

        window = StepWindow.drawn(
            block, steps, supply, moments, arrivals.draw(moments, key, clock.now, WINDOW)
        )

        level, (fallback, unserved) = window.hard(refilled(clock.level))
        counted = (clock.now >= timeline.warmup_s)[:, None].astype(zero.dtype)
        added = (
            counted[None] * fallback,
            counted[None] * unserved,
            counted * seconds[:, None] * (session + moments.mean),
        )
        used = tuple(total.plus(more) for total, more in zip(clock.used, added, strict=True))
        done = seconds == left

        smooth = transition = None
        if clock.smooth is not None:
            soft, transition = window.smooth(refilled(clock.smooth.level), clock.smooth.transition, width)
            rested = jumps[None, None, :, None]
            transition = transition.at[0].set(
                jnp.where(rested, _unit_transition("b_max", zero)[0], transition[0])
            )
            restarted = jnp.where(
                done[None, None, None, :, None], _unit_transition("level", zero), transition
            )
            smooth = Smoothed(soft, restarted)

        change = jnp.where(done[None, :, None], table[:, pick(timeline.change, index)], 0)
        clock = Clock(clock.row + done, clock.now + seconds, clock.rates + change, level, used, smooth)  # type: ignore[arg-type]
        return clock, transition

    def taped(carry: tuple[Clock, Any]) -> tuple[Clock, Any]:
        clock, tape = carry
        rows = clock.row * lane_count + jnp.arange(lane_count, dtype=clock.row.dtype)
        clock, transition = fused.call(tick, clock)  # which cannot hold the scatter below
        if transition is not None:
            tape = tape.at[rows].set(jnp.moveaxis(transition, -2, 0), mode="drop", unique_indices=True)
        return clock, tape

    full, start = CompensatedSum(zero + b_max[None], zero), jnp.zeros_like(block.first)
    used = CompensatedSum(zero, zero), CompensatedSum(zero, zero), CompensatedSum(zero[0], zero[0])
    begun = CompensatedSum(block.start, zero)
    smooth = None if tape is None else Smoothed(begun, _unit_transition("level", zero))
    clock = Clock(start, start, table[:, 2 * block.pool], begun, used, smooth)
    clock, tape = jax.lax.while_loop(lambda carry: (carry[0].row < block.rows).any(), taped, (clock, tape))
    return Usage(*(total.high for total in clock.used)), tape


def _pullback(block: Block, tape: Array, row: Array, weights: tuple[Array, ...]) -> Inputs:
    lane_count = len(block.lane)
    transition = jnp.moveaxis(jax.lax.dynamic_slice_in_dim(tape, row * lane_count, lane_count), 0, -2)
    within = (row < block.rows)[None, None, None, :, None]
    transition = jnp.where(within, transition, _unit_transition("level", transition[0, 0]))
    return Inputs._make(jnp.sum(transition[:, :, None] * jnp.stack(weights)[:, None], axis=0))


def _at_risk(rates: Rates, table: Array, timeline: Timeline, widths: Array) -> tuple[Array, Array]:
    """The lanes that noise could take to b_min, busiest first, and how many they are.

    Time without key counts twice. That brings equally starved lanes into a block, to share shortcuts.
    """

    def screen(block: Block, busy: Array) -> Array:
        session, b_min, b_max, _ = (field.T for field in block.buffers)
        threshold = b_min + pick(widths, block.pool).T

        def body(state: tuple[Array, ...], segment: event.Segment) -> tuple[tuple[Array, ...], None]:
            level, exposed, seconds = state
            most = session + DemandMoments.of(*segment.messages).ceiling
            new, unfilled, lack = advance(
                level, segment.supply, most, b_max, b_max, 0 * most, segment.seconds
            )
            dry = lack / jnp.where(most > 0, most, 1)
            # The slack covers rounding in the two solvers.
            exposed |= jnp.minimum(level, new) < jnp.maximum(threshold, most) + 1e-4 * b_max
            return (new, exposed, seconds + unfilled + dry), None

        start = block.start.min(axis=0).T, jnp.zeros(b_max.shape, bool), jnp.zeros_like(b_max)
        (_, exposed, seconds), _ = event.walk(table, timeline, block, body, start)
        return block.store(busy, jnp.where(exposed.any(axis=0), 1 + seconds.max(axis=0), 0)[:, None])

    width = event.value_width(rates, timeline)
    busy = jnp.zeros((len(timeline.rows), 1), table.dtype)
    busy = lanes.for_blocks(rates, timeline, lanes.all_lanes(timeline), width, screen, busy)[:, 0]
    return jnp.argsort(-busy).astype(jnp.int32), (busy > 0).sum(dtype=jnp.int32)


@dataclasses.dataclass(frozen=True)
class StepKernel:
    smoothing_steps: float

    def __call__(self, rates: Rates, timeline: Timeline, sizes: Sizes) -> tuple[Array, Jacobian | None]:
        table = lanes.signed_table(rates, timeline)
        # A ramp that reaches past an empty or a full buffer would put it partly in fallback.
        room = clearance(rates.buffers.b_min, rates.buffers.b_max)
        widths = jnp.clip(room, NARROWEST * rates.step_bits, self.smoothing_steps * rates.step_bits)
        if not sizes.groups:
            widths = jnp.zeros_like(widths)

        def solve(block: Block, carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            shares, jacobian, tape = carry
            used, tape = _simulate(table, timeline, block, pick(widths, block.pool), tape)
            if sizes.groups:
                jacobian = backward(timeline, block, used, partial(_pullback, block, tape), jacobian)
            return block.store(shares, used.shares(timeline)), jacobian, tape

        start: tuple[Array, Any, Any] = lanes.no_shares(rates, timeline), None, None
        width = lanes.block_width(VALUE_ELEMENTS, rates, timeline)
        if sizes.groups:
            points = table.shape[-1]
            most = sizes.tape_bytes // (sizes.depth * 42 * points * table.dtype.itemsize)
            width = lanes.block_width(GRADIENT_ELEMENTS, rates, timeline, most)
            tape = jnp.zeros((sizes.depth * width, 3, 7, 2, points), table.dtype)
            start = start[0], Jacobian.zeros(rates, sizes), tape
        return lanes.for_blocks(
            rates, timeline, _at_risk(rates, table, timeline, widths), width, solve, start
        )[:2]


class Smoothing(Solver):
    """A solver that steps."""

    smoothing_steps: float = setting(
        4.0,
        "steps",
        "Half-width of the smoothed indicator; narrower is unstable",
        low=NARROWEST,
        high=1e4,
        source="",
    )

    def stepped(self, seeds: int) -> Term:
        return Term(StepKernel(self.smoothing_steps), seeds, steps=True)


class Step(Smoothing):
    """The paper's model as it stands."""

    name: str = setting("step", "", "The solver; choose it with `solver=`", source="")

    @property
    def usual_seeds(self) -> int:
        return 32

    def terms(self, seeds: int) -> tuple[Term, ...]:
        return (self.stepped(seeds),)
