"""The step solver's loop over time, in which each lane of a block keeps a clock of its own.

In one *tick* a lane either takes a `window` of seconds, or jumps over a part of its segment in which its
buffer can only fill up. A tick never passes the end of a segment.

For derivatives, a smoothed buffer runs beside the hard one, and each segment's transition is written to a
*tape*, from which `pullback` serves the backward pass.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qkdjax.model.buffer import Inputs
from qkdjax.model.rates import MEAN, SUPPLY
from qkdjax.sampling.packing import on_code
from qkdjax.solvers import arrivals, transitions
from qkdjax.solvers.arrivals import DemandMoments
from qkdjax.solvers.lanes import KEYED, Block, Timeline, Usage, pick
from qkdjax.solvers.transitions import INPUTS, LEVEL, OUTPUTS, Transition
from qkdjax.solvers.window import WINDOW, CompensatedSum, StepWindow

# The first axis runs over the first segment of each lane in the block, then over the second, and so on.
Tape: TypeAlias = Float[Array, "segment_and_lane output input keyed point"]
TAPED_SHAPE = (OUTPUTS, INPUTS, KEYED)  # of one segment at one point

_CERTAIN = 30.0  # a jump changes the path with a probability of about e^(−30)
_SHORTEST_JUMP = 4 * WINDOW  # of a buffer that is not yet sure to stay full


class _Used(NamedTuple):
    """The fields of `Usage` so far, with their rounding errors."""

    fallback: CompensatedSum
    unserved: CompensatedSum
    demand: CompensatedSum


class _Smoothed(NamedTuple):
    """The buffer with the smoothed indicator."""

    level: CompensatedSum
    transition: Transition  # of this segment so far


class _Clock(NamedTuple):
    """Where each lane of a block stands."""

    row: Int[Array, " lane"]  # which of its segments it is in
    now: Int[Array, " lane"]
    rates: Float[Array, "channel lane point"]
    level: CompensatedSum
    used: _Used
    smooth: _Smoothed | None  # only for derivatives


def simulate(
    table: Float[Array, "channel change point"],
    timeline: Timeline,
    block: Block,
    width: Float[Array, "lane point"],
    tape: Tape | None,
) -> tuple[Usage, Tape | None]:
    """Run a block's lanes to their ends, and fill `tape` if there is one.

    `table` is the `signed_table`, and `width` the half-width of the smoothed indicator.
    """
    ticker = _Ticker(table, timeline, block, width)
    lanes = len(block.lane)

    def unfinished(carry: tuple[_Clock, Tape | None]) -> Array:
        clock, _ = carry
        return (clock.row < block.rows).any()

    def tick_and_tape(carry: tuple[_Clock, Tape | None]) -> tuple[_Clock, Tape | None]:
        clock, tape = carry
        places = clock.row * lanes + jnp.arange(lanes, dtype=clock.row.dtype)
        clock, transition = block.form.call(ticker.tick, clock)  # which may not hold the scatter below
        if tape is not None and transition is not None:
            # Every tick overwrites its segment's place, so the whole segment's transition is what stays.
            tape = tape.at[places].set(jnp.moveaxis(transition, -2, 0), mode="drop", unique_indices=True)
        return clock, tape

    clock = ticker.first_clock(smoothed=tape is not None)
    clock, tape = jax.lax.while_loop(unfinished, tick_and_tape, (clock, tape))
    return Usage(clock.used.fallback.high, clock.used.unserved.high, clock.used.demand.high), tape


def pullback(block: Block, tape: Tape, row: Array, weights: tuple[Array, ...]) -> Inputs:
    """Turn the weights on the outputs of each lane's segment `row` into weights on its inputs."""
    lanes = len(block.lane)
    transition = jnp.moveaxis(jax.lax.dynamic_slice_in_dim(tape, row * lanes, lanes), 0, -2)
    # Past a lane's last segment the tape holds leftovers. There the level simply passes through.
    within = (row < block.rows)[None, None, None, :, None]
    transition = jnp.where(within, transition, transitions.unit("level", like=transition[0, 0]))
    return Inputs._make(jnp.sum(transition[:, :, None] * jnp.stack(weights)[:, None], axis=0))


class _Ticker:
    """Moves the clocks of one block. It holds what stays the same from tick to tick."""

    def __init__(self, table: Array, timeline: Timeline, block: Block, width: Array) -> None:
        self._table = table
        self._timeline = timeline
        self._block = block
        self._width = width
        self._noise_key = pick(timeline.noise_key, block.lane)
        self._zero = jnp.zeros_like(block.phi)
        self._full = CompensatedSum(self._zero + block.buffers.b_max[None], self._zero)

    def first_clock(self, *, smoothed: bool) -> _Clock:
        """Return the clocks at time 0."""
        zero = self._zero
        start = jnp.zeros_like(self._block.first)
        by_architecture = CompensatedSum(zero, zero)
        used = _Used(by_architecture, by_architecture, demand=CompensatedSum(zero[0], zero[0]))
        level = CompensatedSum(self._block.start, zero)
        smooth = None
        if smoothed:
            smooth = _Smoothed(level, transitions.unit("level", like=zero))
        rates = self._table[:, on_code(self._block.pool)]
        return _Clock(row=start, now=start, rates=rates, level=level, used=used, smooth=smooth)

    def tick(self, clock: _Clock) -> tuple[_Clock, Transition | None]:
        """Return the next clock and, for derivatives, the transition so far of the segment that it was in."""
        timeline = self._timeline
        segment = self._block.place(clock.row)
        left = pick(timeline.end, segment) - clock.now
        supply = clock.rates[SUPPLY]
        cumulants = jnp.maximum(clock.rates[MEAN:], 0)
        moments = DemandMoments.of(*(cumulant * timeline.load_at(clock.now) for cumulant in cumulants))

        # A lane jumps or steps, but not both.
        skipped = _uneventful(self._block, moments, supply, _lowest_level(clock), self._width, left)
        jumps = skipped > 0
        steps = jnp.where(jumps, 0, jnp.minimum(left, WINDOW))
        seconds = steps + skipped
        messages = arrivals.draw(moments, self._noise_key, clock.now, WINDOW, self._block.form)
        window = StepWindow.drawn(self._block, steps, supply, moments, messages)

        level, shortfall = window.hard(self._refilled(clock.level, jumps))
        counted = (clock.now >= timeline.warmup_s)[:, None].astype(self._zero.dtype)
        fallback = counted[None] * shortfall.fallback
        unserved = counted[None] * shortfall.unserved
        demand = counted * seconds[:, None] * (self._block.buffers.session + moments.mean)
        used = _Used(
            clock.used.fallback.plus(fallback),
            clock.used.unserved.plus(unserved),
            clock.used.demand.plus(demand),
        )
        ends_segment = seconds == left

        smooth = None
        transition = None
        if clock.smooth is not None:
            smooth, transition = self._tick_smoothed(clock.smooth, window, jumps, ends_segment)

        change = jnp.where(ends_segment[None, :, None], self._table[:, pick(timeline.change, segment)], 0)
        later = _Clock(
            clock.row + ends_segment, clock.now + seconds, clock.rates + change, level, used, smooth
        )
        return later, transition

    def _tick_smoothed(
        self,
        smooth: _Smoothed,
        window: StepWindow,
        jumps: Bool[Array, " lane"],
        ends_segment: Bool[Array, " lane"],
    ) -> tuple[_Smoothed, Transition]:
        """Return the smoothed buffer for the next tick, and the transition of this segment so far."""
        level, transition = window.smooth(self._refilled(smooth.level, jumps), smooth.transition, self._width)
        # After a jump the level is b_max, whatever came before.
        has_jumped = jumps[None, None, :, None]
        from_b_max = transitions.unit("b_max", like=self._zero)[LEVEL]
        transition = transition.at[LEVEL].set(jnp.where(has_jumped, from_b_max, transition[LEVEL]))
        # A new segment starts a transition of its own.
        restarts = ends_segment[None, None, None, :, None]
        carried = jnp.where(restarts, transitions.unit("level", like=self._zero), transition)
        return _Smoothed(level, carried), transition

    def _refilled(self, level: CompensatedSum, jumps: Bool[Array, " lane"]) -> CompensatedSum:
        """Return the level, but a full buffer in the lanes that jump."""
        return CompensatedSum(
            high=jnp.where(jumps[None, :, None], self._full.high, level.high),
            low=jnp.where(jumps[None, :, None], self._full.low, level.low),
        )


def _lowest_level(clock: _Clock) -> Float[Array, "lane point"]:
    """Return the lowest level of the buffers that share a clock: both architectures, hard and smoothed."""
    level = clock.level.high
    if clock.smooth is not None:
        level = jnp.minimum(level, clock.smooth.level.high)
    return level.min(axis=0)


def _uneventful(
    block: Block, moments: DemandMoments, supply: Array, level: Array, width: Array, left: Int[Array, " lane"]
) -> Int[Array, " lane"]:
    """Return how many of the seconds `left` in a segment can be skipped, to resume with a full buffer.

    That is all of them if the buffer is full and no draw can exceed the supply. It is all but the last
    window if the buffer is sure to stay clear of b_min and to fill, since that window alone then sets its
    final level. All points of a lane share its clock, so each must allow the jump.
    """
    session, b_min, b_max, _ = block.buffers
    most = session + moments.ceiling
    clearance = level - jnp.maximum(b_min + width, most)
    stays_full = (most <= supply) & (level >= b_max) & (clearance >= 0)

    # With a margin m, Bernstein's inequality bounds the chance of a loss over t seconds by exp(−m²t/2v),
    # and that of ever losing x by exp(−2mx/v).
    margin = supply - session - moments.mean
    v = moments.variance + moments.lump * margin
    jump = (left - WINDOW)[:, None].astype(margin.dtype)
    gains_in_a_window = (margin > 0) & (margin**2 * WINDOW >= 2 * _CERTAIN * v)
    is_safe = gains_in_a_window & (margin * clearance > _CERTAIN * v)
    fills = (jump >= _SHORTEST_JUMP) & (margin * jump >= 2 * (b_max - level))
    forgets = is_safe & fills

    skips_all = stays_full.all(axis=1)
    skips_most = (stays_full | forgets).all(axis=1)
    return jnp.where(skips_all, left, jnp.where(skips_most, jnp.maximum(left - WINDOW, 0), 0))
