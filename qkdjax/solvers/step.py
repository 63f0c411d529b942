"""The step solver: the paper's recursion at 1 s steps, with arrival noise.

Values use the hard indicator; derivatives use the smoothed one. Most seconds need no step. Here, a lane is
left out if even its largest possible demand keeps it clear of b_min. In `clocks`, the others jump over the
time in which their buffers can only fill up. Where they can only drain, or sit dry, `window` sums the
seconds.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qkdjax.core.declare import setting
from qkdjax.model.buffer import advance
from qkdjax.model.rates import Rates
from qkdjax.model.stability import NARROWEST, clearance
from qkdjax.solvers import clocks, event, lanes, window
from qkdjax.solvers.adjoint import Jacobian, backward
from qkdjax.solvers.arrivals import DemandMoments
from qkdjax.solvers.base import Solver, Term
from qkdjax.solvers.lanes import Block, Sizes, Timeline, Visits, pick

_ELEMENTS = 32  # lanes × points in a CPU's block
_ROUNDING_SLACK = 1e-4  # as a share of b_max; it covers rounding in the two solvers


class _Solved(NamedTuple):
    """What the loop over blocks carries. The last two are only for derivatives."""

    shares: Array
    jacobian: Jacobian | None
    tape: clocks.Tape | None  # each block overwrites it


class _WorstCase(NamedTuple):
    """A buffer that meets the largest possible demand in every second."""

    level: Float[Array, "point lane"]
    is_at_risk: Bool[Array, "point lane"]  # whether it has come near b_min, or near running dry
    busy_s: Float[Array, "point lane"]


@dataclasses.dataclass(frozen=True)
class StepKernel:
    """The step solver's `Kernel`. Two with the same smoothing are equal, and so share compiled code."""

    smoothing_steps: float

    def __call__(self, rates: Rates, timeline: Timeline, sizes: Sizes) -> tuple[Array, Jacobian | None]:
        table = lanes.signed_table(rates, timeline)
        ramps = self._ramp_widths(rates)
        if not sizes.groups:
            ramps = jnp.zeros_like(ramps)

        def solve(block: Block, solved: _Solved) -> _Solved:
            usage, tape = clocks.simulate(table, timeline, block, pick(ramps, block.pool), solved.tape)
            jacobian = solved.jacobian
            if jacobian is not None and tape is not None:
                jacobian = backward(timeline, block, usage, partial(clocks.pullback, block, tape), jacobian)
            return _Solved(block.store(solved.shares, usage.shares(timeline)), jacobian, tape)

        shares = lanes.no_shares(rates, timeline)
        if sizes.groups:
            numbers = window.SMOOTH_NUMBERS + sizes.depth * math.prod(clocks.TAPED_SHAPE)
            width = lanes.block_width(rates, timeline, sizes, cached=_ELEMENTS, numbers=numbers)
            tape = jnp.zeros((sizes.depth * width, *clocks.TAPED_SHAPE, table.shape[-1]), table.dtype)
            start = _Solved(shares, Jacobian.zeros(rates, sizes), tape)
        else:
            width = lanes.block_width(rates, timeline, sizes, cached=_ELEMENTS, numbers=window.HARD_NUMBERS)
            start = _Solved(shares, None, None)
        at_risk = _lanes_at_risk(rates, table, timeline, sizes, ramps)
        solved = lanes.for_blocks(rates, timeline, sizes.form, at_risk, width, solve, start)
        return solved.shares, solved.jacobian

    def _ramp_widths(self, rates: Rates) -> Float[Array, "pool point"]:
        """Return the half-width of each pool's smoothed indicator, in bits."""
        # A ramp that reaches past an empty or a full buffer would put it partly in fallback.
        room = clearance(rates.buffers.b_min, rates.buffers.b_max)
        return jnp.clip(room, NARROWEST * rates.step_bits, self.smoothing_steps * rates.step_bits)


def _lanes_at_risk(rates: Rates, table: Array, timeline: Timeline, sizes: Sizes, ramps: Array) -> Visits:
    """Return the lanes that noise could take to b_min, the busiest first. The others have shares of 0."""

    def screen(block: Block, work: Array) -> Array:
        return block.store(work, _work(table, timeline, block, ramps)[:, None])

    width = event.value_width(rates, timeline, sizes)
    work = jnp.zeros((len(timeline.rows), 1), table.dtype)
    work = lanes.for_blocks(rates, timeline, sizes.form, lanes.all_lanes(timeline), width, screen, work)[:, 0]
    return Visits(order=jnp.argsort(-work).astype(jnp.int32), length=(work > 0).sum(dtype=jnp.int32))


def _work(table: Array, timeline: Timeline, block: Block, ramps: Array) -> Float[Array, " lane"]:
    """Return 0 for a lane that is not at risk, and else a positive measure of the steps that it needs.

    The measure is the time in which its buffer is not full, at the largest possible demand. Time without
    key counts twice. That brings equally starved lanes into a block, to share shortcuts.
    """
    session, b_min, b_max, _ = (field.T for field in block.buffers)
    ramp_top = b_min + pick(ramps, block.pool).T

    def through_segment(worst: _WorstCase, segment: event.Segment) -> tuple[_WorstCase, None]:
        most = session + DemandMoments.of(*segment.messages).ceiling
        # With b_max in the place of b_min and a φ of 0, the time in fallback is the time not full.
        level, unfilled_s, unserved = advance(
            worst.level, segment.supply, most, b_max, b_max, 0 * most, segment.seconds
        )
        dry_s = unserved / jnp.where(most > 0, most, 1)
        is_near = jnp.minimum(worst.level, level) < jnp.maximum(ramp_top, most) + _ROUNDING_SLACK * b_max
        return _WorstCase(level, worst.is_at_risk | is_near, worst.busy_s + unfilled_s + dry_s), None

    start = _WorstCase(block.start.min(axis=0).T, jnp.zeros(b_max.shape, bool), jnp.zeros_like(b_max))
    worst, _ = event.walk(table, timeline, block, through_segment, start)
    return jnp.where(worst.is_at_risk.any(axis=0), 1 + worst.busy_s.max(axis=0), 0)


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
        """Return the term that is the step kernel's mean over the first `seeds` seeds."""
        return Term(StepKernel(self.smoothing_steps), seeds, steps=True)


class Step(Smoothing):
    """The paper's model as it stands."""

    name: str = setting("step", "", "The solver; choose it with `solver=`", source="")

    @property
    def usual_seeds(self) -> int:
        return 32

    def terms(self, seeds: int) -> tuple[Term, ...]:
        return (self.stepped(seeds),)
