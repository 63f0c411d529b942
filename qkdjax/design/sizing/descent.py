"""Constrained descent: RMSProp steps on the Lagrangian, kept within the unit box.

Storage, fallback and availability differ in scale by many orders, so no fixed penalty suits them all.
Each step instead takes the smallest multiplier with which the linearised constraint holds after it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.special import softmax

from qkdjax.core.precision import in_float64
from qkdjax.design.sizing.objective import Objective
from qkdjax.design.sizing.space import Space, Vector, decode
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.simulation import Cotangents, Simulation

# A short memory, since the gradient of a rare outage changes tenfold within a few steps.
_OPTIMIZER = optax.rmsprop(1.0, decay=0.6, eps=1e-9, eps_in_sqrt=False, bias_correction=True)
_LAST_RATE = 3e-4
_INSIDE = 2e-3  # steps aim this far within the limit, as a share of it, to allow for curvature
_SHARPNESS = 200.0  # classes within about 1/200 of the worst share the multiplier
# Each site needs a multiplier of its own, so sites share it far more widely. One that is out of reach
# counts as no further off than this, or it would leave nothing for the others.
_SITE_SHARPNESS = 10.0
_FAR_OFF = 0.3
_TINY = 1e-15  # an unavailability that counts as none
# The log of the most that the constraint may outweigh the cost. Far less by site, or one site that is out of
# reach would swell the buffers of all others.
_LOGITS = 16.0
_SITE_LOGITS = 4.0
_HALVINGS = 40
# The rows of the gradients.
_COST = 0
_CONSTRAINT = 1


class Goal(NamedTuple):
    """Keep each class's unavailability, plus a margin, within its limit."""

    limits: Float[np.ndarray, "*site class"]
    margin: float = 0.0
    seed_ratio: float = 1.0  # the seeds of the search, against those that will judge its design

    def margins(self, unavailability: Figures) -> np.ndarray:
        """Return room for the two estimates to differ, and for the judge's interval to fit the limit."""
        half = unavailability.half_width()
        unseen = unavailability.unseen.max(axis=0) - unavailability.estimate
        unseen = np.minimum(self.seed_ratio * unseen, self.limits / 2)
        drift = half * np.sqrt(1 + self.seed_ratio)
        judged = half * np.sqrt(self.seed_ratio)
        return self.margin * drift + min(self.margin, 1) * np.maximum(judged, unseen)


class Point(NamedTuple):
    """A design on the search's seeds. Prices are derivatives of the Lagrangian, in the objective's unit."""

    position: Vector
    design: Vector
    cost: np.ndarray
    unavailability: Float[np.ndarray, "*site class"]
    margins: Float[np.ndarray, "*site class"]
    excess: np.ndarray  # log of (unavailability + margin) / limit, for the worst class
    multiplier: np.ndarray
    prices: Vector
    burden: Float[np.ndarray, " pool"]  # what a pool's outages and spare storage cost, in $

    @property
    def feasible(self) -> bool:
        return bool(self.excess <= 0)

    def beats(self, other: "Point", by: float = 1e-3) -> bool:
        """Compare by meeting the limits first, then by coming closer to them `by` a share, then by cost."""
        if self.feasible != other.feasible:
            return self.feasible
        if not self.feasible and abs(self.excess - other.excess) > by:
            return bool(self.excess < other.excess)
        return bool(self.cost < other.cost)


def descend(
    objective: Objective,
    space: Space,
    goal: Goal,
    start: Vector,
    *,
    steps: int,
    rate: float,
    progress: Callable[[float], None],
) -> Point:
    """Return the best design seen in `steps` steps from `start`. The first is about `rate` of the box."""
    if not space.free.any():
        steps = 1
    position = space.position(start)
    state = _start(position)
    best = None
    for step in range(steps):
        done = step / max(steps - 1, 1)
        progress(done)
        size = (rate**0.5 + done * (_LAST_RATE**0.5 - rate**0.5)) ** 2
        point, position, state = _visit(objective, space, goal, position, state, size)
        if best is None or point.beats(best):
            best = point
    progress(1)
    assert best is not None
    return best


def _visit(
    objective: Objective, space: Space, goal: Goal, position: Vector, state: Any, rate: float
) -> tuple[Point, Vector, Any]:
    """Simulate the design at `position`. Return it, and the next position and state of the optimizer."""
    design = space.ranges(position).design
    simulation = objective.simulate(design, gradients=True)
    metrics = objective.metrics(simulation)
    constraints = objective.constraints(simulation, metrics)
    down = constraints.estimate
    margins = goal.margins(constraints)
    guarded = np.maximum(down + margins, _TINY)
    excess = np.log(guarded / np.clip(goal.limits, _TINY, 1 / _TINY))

    # All limits become one constraint, in which those that are furthest off count most.
    if objective.by_site:
        urgency = softmax(_SITE_SHARPNESS * np.minimum(excess, _FAR_OFF))
        boldest = _SITE_LOGITS
    else:
        urgency = softmax(_SHARPNESS * excess)
        boldest = _LOGITS
    # The margin shrinks with the unavailability, at about its square root.
    on_design, cotangents = objective.vjp(simulation, urgency / np.maximum(down + margins / 2, _TINY))
    gradients = np.stack([space.pooled(row) for row in _in_position(space, position, on_design)])
    following, state, multiplier = _step(state, position, gradients, excess.max() + _INSIDE, rate, boldest)

    cost = metrics.estimate[objective.cost]
    dollars_a_unit = metrics.estimate[objective.columns.index(("npv", "all"))] / (cost or 1)
    # A design within its limits is judged by its costs alone, since the last steps' multipliers are rough.
    weight_of_constraint = multiplier if excess.max() > 0 else 0
    point = Point(
        position=position,
        design=design,
        cost=cost,
        unavailability=down,
        margins=margins,
        excess=excess.max(),
        multiplier=multiplier,
        prices=on_design[_COST] + multiplier * on_design[_CONSTRAINT],
        burden=dollars_a_unit * _burden(space, design, simulation, cotangents, weight_of_constraint),
    )
    return point, following, state


def _burden(
    space: Space, design: Vector, simulation: Simulation, cotangents: Cotangents, multiplier: float
) -> Float[np.ndarray, " pool"]:
    """Return what each pool's outages, and its storage above the least, add to the Lagrangian."""
    (on_shares,) = cotangents.shares
    share_prices = on_shares[_COST] + multiplier * on_shares[_CONSTRAINT]
    outages = (share_prices * simulation.shares.estimate[0]).sum(axis=(1, 2))

    (on_storage_price,) = cotangents.params["prices.storage_mbit"]
    all_storage = on_storage_price[_COST] * simulation.study.params.prices.storage_mbit
    b_max = space.split(design).b_max
    spare = np.where(space.split(space.free).b_max, b_max - space.split(space.low).b_max, 0)
    return outages + all_storage * spare / b_max.sum()


_start = in_float64(_OPTIMIZER.init)


@in_float64
def _in_position(space: Space, position: Array, on_design: Float[Array, "sum variable"]) -> Array:
    """Turn derivatives in the design into those in the position."""
    _, pull_back = jax.vjp(lambda at: decode(space, at).design, position)
    (on_position,) = jax.vmap(pull_back)(on_design)
    return on_position


@in_float64
def _step(
    state: Any,
    position: Float[Array, " variable"],
    gradients: Float[Array, "2 variable"],
    excess: Array,
    rate: Array,
    boldest: Array,
) -> tuple[Array, Any, Array]:
    """Return the next position and state, and the multiplier. `gradients` are of the cost and the excess."""
    pushed_down = (position <= 0) & (gradients >= 0).all(axis=0)
    pushed_up = (position >= 1) & (gradients <= 0).all(axis=0)
    on_free = jnp.where((pushed_down | pushed_up)[None], 0, gradients)
    # Mixing unit vectors keeps a leap in the multiplier out of the optimizer's memory.
    norms = jnp.linalg.norm(on_free, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    cost, constraint = on_free / norms[:, None]

    def after(weight: Array) -> tuple[Array, Any]:
        updates, following = _OPTIMIZER.update((1 - weight) * cost + weight * constraint, state)
        moved = optax.apply_updates(position, rate * updates)
        return optax.projections.projection_box(moved, 0.0, 1.0), following  # type: ignore[return-value]

    def holds(weight: Array) -> Array:
        moved, _ = after(weight)
        return excess + gradients[_CONSTRAINT] @ (moved - position) <= 0

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        too_low, enough = ends
        middle = (too_low + enough) / 2
        is_enough = holds(jax.nn.sigmoid(middle))
        return jnp.where(is_enough, too_low, middle), jnp.where(is_enough, middle, enough)

    widest = (jnp.asarray(-_LOGITS, float), jnp.asarray(boldest, float))
    _, logit = jax.lax.fori_loop(0, _HALVINGS, halve, widest)
    weight = jnp.where(holds(jnp.zeros(())), 0, jax.nn.sigmoid(logit))
    moved, following = after(weight)
    return moved, following, weight / (1 - weight) * norms[_COST] / norms[_CONSTRAINT]
