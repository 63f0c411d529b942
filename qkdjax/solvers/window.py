"""Advance a block of lanes by up to WINDOW seconds, each lane within one of its segments.

A lane takes its whole window as one step if the order of its seconds cannot matter, and otherwise takes
each second on its own. `StepWindow.hard` gives values, and `StepWindow.smooth` derivatives.

On a CPU, QKD-only and Hybrid take turns, since often only one of them needs each second on its own. A wide
form takes both in one turn. Within a turn every array is flattened to one axis, on which a loop is fastest.
A level is then an *offset* from where the window began, so that a second's small change is not rounded away
beside a large stock.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qkdjax.model.buffer import BufferPolicy, Inputs, effective_demand, hard_step, smooth_step
from qkdjax.solvers import transitions
from qkdjax.solvers.arrivals import DemandMoments
from qkdjax.solvers.forms import Form
from qkdjax.solvers.lanes import KEYED, Block
from qkdjax.solvers.transitions import INPUTS, LEVEL, OUTPUTS, Transition

_SLICES = 8  # a window's draws are summed this many slices at a time
WINDOW = _SLICES**3  # steps between two looks at the clock

# Roughly the numbers that a window holds for each lane and point, with the copies made on the way.
HARD_NUMBERS = 8 * WINDOW
SMOOTH_NUMBERS = HARD_NUMBERS + 2 * WINDOW * KEYED * OUTPUTS * INPUTS


class CompensatedSum(NamedTuple):
    """A number with its rounding error, so that a year of small additions loses nothing in float32."""

    high: Array
    low: Array  # what rounding has left out of `high`

    def plus(self, more: Array) -> "CompensatedSum":
        """Return the sum with `more`, by Kahan's method."""
        more = self.low + more
        high = self.high + more
        return CompensatedSum(high, low=more - (high - self.high))


class Shortfall(NamedTuple):
    """The totals of a window under the hard indicator."""

    fallback: Array  # seconds below b_min
    unserved: Array  # bits


class _Tangents(NamedTuple):
    """The totals of a window under the smoothed indicator: a transition, in lists by input."""

    level: list[Array]  # since the segment began
    fallback: list[Array]  # of this window alone
    unserved: list[Array]  # of this window alone

    @classmethod
    def of(cls, transition: Transition) -> Self:
        return cls(*(list(by_input) for by_input in transition))

    def stacked(self) -> Transition:
        return jnp.asarray(list(self))


class _Stride(NamedTuple):
    """Some seconds taken as one step: a single one, or a whole window in which their order cannot matter."""

    seconds: Array | int  # a plain 1 for a single second
    supply: Array  # in each second
    demand: Array  # in all of them


class _State(NamedTuple):
    """One architecture's buffer within a window."""

    offset: Array
    totals: Any  # a `Shortfall` or `_Tangents`


class _Flat(NamedTuple):
    """A window as both architectures see it, with one axis of lanes × points."""

    session: Array
    b_max: Array
    steps: Array
    supply: Array
    total: Array
    b_min: Array
    width: Array  # the half-width of the ramp around b_min; 0 for the hard indicator
    per_width: Array  # 1/width, so that no second pays for a division
    mean: Array  # of a second's demand
    per_two_variances: Array  # 1/(2·variance) of that demand, or 0 without noise
    least: Array  # no second's demand is smaller
    most: Array  # and none is larger
    messages: Float[Array, "step lane point"]  # flattened only if the seconds are taken one by one

    def for_both(self) -> "_Flat":
        """Return the window twice over along its flat axis: for QKD-only, and then for Hybrid."""
        flattened = self._replace(messages=self.messages.reshape(WINDOW, -1))
        return jax.tree.map(lambda leaf: jnp.tile(leaf, KEYED), flattened)


class _Rule(NamedTuple):
    """How a buffer moves under one indicator, the hard or the smoothed."""

    stride: Callable[[_Flat, _State, _Stride, BufferPolicy], _State]
    seconds: "Callable[[Form, _Rule, _Flat, _State, Array, BufferPolicy], _State]"  # takes them one by one


class StepWindow(NamedTuple):
    """The next seconds of each lane in a block, with their random demand."""

    block: Block
    steps: Int[Array, " lane"]  # how many of the WINDOW seconds each lane takes
    supply: Float[Array, "lane point"]
    moments: DemandMoments
    messages: Float[Array, "step lane point"]  # bits
    total: Float[Array, "lane point"]  # the whole demand in the lane's `steps`

    @classmethod
    def drawn(
        cls, block: Block, steps: Array, supply: Array, moments: DemandMoments, messages: Array
    ) -> Self:
        """Return the window in which `messages` were drawn, with their total."""

        def deviations(messages: Array) -> Array:
            is_taken = jnp.arange(WINDOW, dtype=steps.dtype)[:, None, None] < steps[None, :, None]
            return jnp.where(is_taken, messages - moments.mean[None], 0)

        def sum_of_slices(noise: Array) -> Array:
            return reduce(jnp.add, noise.reshape(_SLICES, -1))

        # Deviations from the mean are small, so their sum loses little to rounding.
        noise = block.form.call(deviations, messages)
        # This sums over the seconds, as additions of whole vectors.
        while noise.size > supply.size:
            noise = block.form.call(sum_of_slices, noise)
        total = steps[:, None] * (block.buffers.session + moments.mean) + noise.reshape(supply.shape)
        return cls(block, steps, supply, moments, messages, total)

    def hard(self, level: CompensatedSum) -> tuple[CompensatedSum, Shortfall]:
        """Return the level after the window, and the window's seconds below b_min and unserved bits."""
        zero = jnp.zeros_like(level.low)
        rule = _Rule(_hard_stride, _by_second)
        return self._advance(rule, level, Shortfall(zero, zero), self.block.buffers.b_min, width=0.0)

    def smooth(
        self, level: CompensatedSum, transition: Transition, width: Float[Array, "lane point"]
    ) -> tuple[CompensatedSum, Transition]:
        """Return the smoothed level after the window, and the segment's `transition` extended over it.

        `width` is the half-width of the ramp that stands for the indicator of B < b_min.
        """
        buffers = self.block.buffers
        rule = _Rule(_smooth_stride, _levels_first if self.block.form.is_wide else _by_second)
        zeros = [jnp.zeros_like(level.low)] * INPUTS
        # No level is below a b_min of 0, so there the ramp is moved out of reach.
        b_min = jnp.where(buffers.b_min > 0, buffers.b_min, -2 * width)
        tangents = _Tangents(level=list(transition[LEVEL]), fallback=zeros, unserved=zeros)
        level, tangents = self._advance(rule, level, tangents, b_min, width)
        # The level's derivatives replace the old ones, and the others add to theirs.
        return level, tangents.stacked() + transition.at[LEVEL].set(0)

    def _flat(self, values: Array | float) -> Array:
        return jnp.broadcast_to(values, self.supply.shape).ravel()

    def _advance(
        self, rule: _Rule, level: CompensatedSum, totals: Any, b_min: Array, width: Array | float
    ) -> tuple[CompensatedSum, Any]:
        """Apply `rule` over the window to both architectures, and return the level and the totals."""
        buffers = jax.tree.map(self._flat, self.block.buffers)
        variance = self.moments.variance
        is_noisy = variance > 0
        flat = _Flat(
            session=buffers.session,
            b_max=buffers.b_max,
            steps=self._flat(self.steps[:, None].astype(buffers.b_max.dtype)),
            supply=self._flat(self.supply),
            total=self._flat(self.total),
            b_min=self._flat(b_min),
            width=self._flat(width),
            per_width=self._flat(jnp.reciprocal(width)),
            mean=buffers.session + self._flat(self.moments.mean),
            per_two_variances=self._flat(jnp.where(is_noisy, 0.5 / jnp.where(is_noisy, variance, 1), 0)),
            least=buffers.session + self._flat(self.moments.floor),
            most=buffers.session + self._flat(self.moments.ceiling),
            messages=self.messages,
        )
        form = self.block.form
        own = (level, totals, self.block.phi)  # what each architecture has for itself
        if form.is_wide:
            results = _turn(form, rule, flat.for_both(), *jax.tree.map(jnp.ravel, own))
        else:
            by_architecture = jax.tree.map(lambda leaf: leaf.reshape(KEYED, -1), own)
            results = jax.lax.map(lambda one: _turn(form, rule, flat, *one), by_architecture)
        return jax.tree.map(lambda leaf: leaf.reshape(level.high.shape), results)


def order_is_irrelevant(
    level: Array, seconds: Array, supply: Array, least: Array, most: Array, policy: BufferPolicy, width: Array
) -> Bool[Array, "..."]:
    """Return whether only the sum of the demands matters, if each second's is between `least` and `most`.

    The level must stay `width` away from b_min. It may run dry if it can only fall, or fill up if it can
    only rise.
    """
    below = level < policy.b_min
    least = effective_demand(least, policy.phi, below)
    most = effective_demand(most, policy.phi, below)
    # A second's supply comes after its draw, so even a dry buffer ends the second with this much.
    refilled = policy.empty + supply
    lowest = jnp.maximum(level - seconds * jnp.maximum(most - supply, 0), jnp.minimum(level, refilled))
    highest = jnp.maximum(level, refilled) + seconds * jnp.maximum(supply - least, 0)

    clear_of_b_min = (highest < policy.b_min - width) | (lowest >= policy.b_min + width)
    never_dry = lowest - most >= policy.empty
    never_full = highest <= policy.b_max
    rises = most <= supply
    falls = supply <= least
    return clear_of_b_min & ((never_dry & (never_full | rises)) | (never_full & falls))


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """Apply `jnp.where` to each array of two trees that have one structure."""
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)


def _turn(
    form: Form, rule: _Rule, flat: _Flat, level: CompensatedSum, totals: Any, phi: Array
) -> tuple[CompensatedSum, Any]:
    """Advance the buffers: at once in the lanes that allow it, and by the second in the rest."""
    origin = level.high
    policy = BufferPolicy(empty=-origin, b_min=flat.b_min - origin, b_max=flat.b_max - origin, phi=phi)
    state = _State(offset=level.low, totals=totals)

    # Each lane chooses for itself, so that its rounding does not depend on the others in the block.
    at_once = order_is_irrelevant(
        state.offset, flat.steps, flat.supply, flat.least, flat.most, policy, flat.width
    )
    state = _select(at_once & (flat.steps > 0), _at_once(rule, flat, state, policy), state)
    steps_left = jnp.where(at_once, 0, flat.steps)
    by_second = partial(rule.seconds, form, rule, flat)
    state = jax.lax.cond(steps_left.any(), by_second, lambda state, *_: state, state, steps_left, policy)

    zero = jnp.zeros_like(state.offset)
    moved = CompensatedSum(origin, state.offset).plus(zero)  # which moves the offset into `high`
    # A full buffer is set to exactly b_max, which the shortcuts of `clocks` test for.
    is_full = state.offset >= policy.b_max
    return _select(is_full, CompensatedSum(flat.b_max, zero), moved), state.totals


def _at_once(rule: _Rule, flat: _Flat, state: _State, policy: BufferPolicy) -> _State:
    """Take the whole window as one step, which is right only where `order_is_irrelevant`."""
    # All but the last second's supply comes before the draw, and must not carry the level over b_min. An
    # infinite b_min keeps the level on the side where it is.
    policy = policy._replace(b_min=jnp.where(state.offset < policy.b_min, jnp.inf, -jnp.inf))
    supplied = state._replace(offset=state.offset + (flat.steps - 1) * flat.supply)
    return rule.stride(flat, supplied, _Stride(flat.steps, flat.supply, flat.total), policy)


def _seconds(flat: _Flat) -> tuple[Array, Array]:
    """Return, for each second of the window, the seconds before it and its messages."""
    return jnp.arange(WINDOW, dtype=flat.steps.dtype), flat.messages.reshape(WINDOW, -1)


def _one_second(
    rule: _Rule, flat: _Flat, steps: Array, policy: BufferPolicy, state: _State, second: tuple[Array, Array]
) -> _State:
    """Take one of the `_seconds`, in the lanes whose `steps` reach that far."""
    elapsed, messages = second
    stepped = rule.stride(flat, state, _Stride(1, flat.supply, flat.session + messages), policy)
    return _select(elapsed < steps, stepped, state)


def _by_second(
    form: Form, rule: _Rule, flat: _Flat, state: _State, steps: Array, policy: BufferPolicy
) -> _State:
    """Take each lane's first `steps` seconds one by one."""

    def advance(state: _State, second: tuple[Array, Array]) -> tuple[_State, None]:
        return _one_second(rule, flat, steps, policy, state, second), None

    state, _ = form.scan(advance, state, _seconds(flat))
    return state


def _levels_first(
    form: Form, rule: _Rule, flat: _Flat, state: _State, steps: Array, policy: BufferPolicy
) -> _State:
    """Give what `_by_second` gives for the smoothed rule, with only the level in the scan.

    A GPU fuses many steps of the level alone, but launches a kernel for each step of its derivatives. Once
    the level's path is known, each second's transition follows from it, and all can be worked out at once.
    """
    take = partial(_one_second, rule, flat, steps, policy)
    nothing_yet = _Tangents.of(transitions.unit("level", like=state.offset))

    def advance(offset: Array, second: tuple[Array, Array]) -> tuple[Array, Array]:
        return take(_State(offset, nothing_yet), second).offset, offset

    def transition_of(offset: Array, second: tuple[Array, Array]) -> Transition:
        return take(_State(offset, nothing_yet), second).totals.stacked()

    seconds = _seconds(flat)
    end, path = form.scan(advance, state.offset, seconds)
    by_second = jax.vmap(transition_of, out_axes=2)(path, seconds)
    window = transitions.joined_in_rounds(by_second, together=_SLICES)
    return _State(end, _Tangents.of(transitions.joined(state.totals.stacked(), window)))


def _hard_stride(flat: _Flat, state: _State, stride: _Stride, policy: BufferPolicy) -> _State:
    """Take the paper's step, and add its fallback and unserved key to the totals."""
    offset, below, unserved = hard_step(state.offset, stride.supply, stride.demand, policy)
    totals = Shortfall(state.totals.fallback + stride.seconds * below, state.totals.unserved + unserved)
    return _State(offset, totals)


def _smooth_stride(flat: _Flat, state: _State, stride: _Stride, policy: BufferPolicy) -> _State:
    """Take the smoothed step, and carry the derivatives through it."""
    on_level = Inputs(*state.totals.level)
    if not isinstance(stride.seconds, int):
        # `smooth_step` counts the supply and the mean demand of one second, so the others are added here.
        earlier = stride.seconds - 1
        on_level = on_level._replace(
            supply=on_level.supply + earlier,
            demand=on_level.demand - effective_demand(earlier, policy.phi, state.offset < policy.b_min),
        )
    # A deviation from the mean grows as the square root of the variance. This is its derivative in that.
    per_variance = (stride.demand - stride.seconds * flat.mean) * flat.per_two_variances
    offset, (d_level, d_fallback, d_unserved) = smooth_step(
        state.offset, list(on_level), stride.supply, stride.demand, per_variance, policy, flat.per_width
    )
    tangents = _Tangents(
        level=list(d_level),
        fallback=jax.tree.map(jnp.add, state.totals.fallback, list(d_fallback)),
        unserved=jax.tree.map(jnp.add, state.totals.unserved, list(d_unserved)),
    )
    return _State(offset, tangents)
