"""Constrained descent: RMSProp steps on the Lagrangian, kept within the unit box.

Storage, fallback and availability differ in scale by many orders, so no fixed penalty suits them all.
Each step instead takes the smallest multiplier with which the linearised constraint holds after it.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.special import softmax

from qkdjax.core.precision import in_float64
from qkdjax.estimation.figures import Figures
from qkdjax.studies.optimize.objective import Objective
from qkdjax.studies.optimize.space import Space, Vector, decode

# A short memory, since the gradient of a rare outage changes tenfold within a few steps.
_OPTIMIZER = optax.rmsprop(1.0, decay=0.6, eps=1e-9, eps_in_sqrt=False, bias_correction=True)
_LAST_RATE = 3e-4
_INSIDE = 2e-3  # steps aim this far within the limit, as a share of it, to allow for curvature
_SHARPNESS = 200.0  # classes within about 1/200 of the worst share the multiplier
# Each site needs a multiplier of its own, so sites share it far more widely. One that is out of reach
# counts as no further off than this, or it would leave nothing for the others.
_SITE_SHARPNESS, _FAR_OFF = 10.0, 0.3
_TINY = 1e-15  # an unavailability that counts as none
# The log of the most that the constraint may outweigh the cost. Far less by site, or one site that is out of
# reach would swell the buffers of all others.
_LOGITS, _SITE_LOGITS = 16.0, 4.0


class Goal(NamedTuple):
    """Keep each class's unavailability, plus a margin, within its limit."""

    limits: Float[np.ndarray, "*site class"]
    margin: float = 0.0
    seed_ratio: float = 1.0  # the seeds of the search, against those that will judge its design

    def margins(self, unavailability: Figures) -> np.ndarray:
        """Room for the two estimates to differ, and for the judge's interval to fit below the limit."""
        half = unavailability.half_width()
        unseen = unavailability.unseen.max(axis=0) - unavailability.estimate
        unseen = np.minimum(self.seed_ratio * unseen, self.limits / 2)
        drift, judged = half * np.sqrt(1 + self.seed_ratio), half * np.sqrt(self.seed_ratio)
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
        """Meeting the limits comes first, then coming closer to them `by` a share, then cost."""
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
    seconds: float,
    rate: float,
    progress: Callable[[float], None],
) -> Point:
    """The best design seen in `steps` steps from the design `start`. The first is about `rate` of the box.

    Steps shrink faster, and end sooner, if they would take more than `seconds` after the first.
    """
    position = space.position(start)
    state, best, began = _start(position), None, np.inf
    steps = steps if space.free.any() else 1
    for step in range(steps):
        done = min(max(step / max(steps - 1, 1), (time.monotonic() - began) / seconds if step else 0), 1)
        progress(done)
        size = (rate**0.5 + done * (_LAST_RATE**0.5 - rate**0.5)) ** 2
        point, position, state = _visit(objective, space, goal, position, state, size)
        began = min(began, time.monotonic())
        if best is None or point.beats(best):
            best = point
        if done == 1:
            break
    progress(1)
    assert best is not None
    return best


def _visit(
    objective: Objective, space: Space, goal: Goal, position: Vector, state: Any, rate: float
) -> tuple[Point, Vector, Any]:
    design = space.ranges(position)[0]
    simulation = objective.simulate(design, gradients=True)
    metrics = objective.metrics(simulation)
    constraints = objective.constraints(simulation, metrics)
    down, margins = constraints.estimate, goal.margins(constraints)
    guarded = np.maximum(down + margins, _TINY)
    excess = np.log(guarded / np.clip(goal.limits, _TINY, 1 / _TINY))
    if objective.by_site:
        shares = softmax(_SITE_SHARPNESS * np.minimum(excess, _FAR_OFF))
    else:
        shares = softmax(_SHARPNESS * excess)
    # The margin shrinks with the unavailability, at about its square root.
    weights = shares / np.maximum(down + margins / 2, _TINY)
    on_design, cotangents = objective.vjp(simulation, weights)
    gradients = np.stack([space.pooled(row) for row in _in_position(space, position, on_design)])
    boldest = _SITE_LOGITS if objective.by_site else _LOGITS
    following, state, multiplier = _step(state, position, gradients, excess.max() + _INSIDE, rate, boldest)

    dollars = metrics.estimate[objective.columns.index(("npv", "all"))] / (
        metrics.estimate[objective.cost] or 1
    )
    # A design within its limits is judged by its costs alone, since the last steps' multipliers are rough.
    weight = np.array([1, multiplier if excess.max() > 0 else 0])
    b_max, on_shares = space.split(design)[1], np.tensordot(weight, cotangents.shares[0], 1)
    storage_cost = (
        cotangents.params["prices.storage_mbit"][0, 0] * simulation.study.params.prices.storage_mbit
    )
    spare = np.where(space.split(space.free)[1], b_max - space.split(space.low)[1], 0)
    stored = storage_cost * spare / b_max.sum()
    point = Point(
        position=position,
        design=design,
        cost=metrics.estimate[objective.cost],
        unavailability=down,
        margins=margins,
        excess=excess.max(),
        multiplier=multiplier,
        prices=on_design[0] + multiplier * on_design[1],
        burden=dollars * ((on_shares * simulation.shares.estimate[0]).sum(axis=(1, 2)) + stored),
    )
    return point, following, state


_start = in_float64(_OPTIMIZER.init)


@in_float64
def _in_position(space: Space, position: Array, on_design: Float[Array, "sum variable"]) -> Array:
    return jax.vmap(jax.vjp(lambda at: decode(space, at)[0], position)[1])(on_design)[0]


@in_float64
def _step(
    state: Any,
    position: Float[Array, " variable"],
    gradients: Float[Array, "2 variable"],
    excess: Array,
    rate: Array,
    boldest: Array,
) -> tuple[Array, Any, Array]:
    """The next position and state, and the multiplier. `gradients` are of the cost and of the excess."""
    # Mixing unit vectors keeps a leap in the multiplier out of the optimizer's memory.
    held = ((position <= 0) & (gradients >= 0).all(axis=0)) | ((position >= 1) & (gradients <= 0).all(axis=0))
    norms = jnp.linalg.norm(jnp.where(held[None], 0, gradients), axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    cost, constraint = jnp.where(held[None], 0, gradients / norms[:, None])

    def after(weight: Array) -> tuple[Array, Any]:
        updates, following = _OPTIMIZER.update((1 - weight) * cost + weight * constraint, state)
        moved = optax.apply_updates(position, rate * updates)
        return optax.projections.projection_box(moved, 0.0, 1.0), following  # type: ignore[return-value]

    def holds(weight: Array) -> Array:
        return excess + gradients[1] @ (after(weight)[0] - position) <= 0

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        return ends.at[holds(jax.nn.sigmoid(middle)).astype(int)].set(middle)

    logit = jax.lax.fori_loop(0, 40, halve, jnp.array([-_LOGITS, boldest]))[1]
    weight = jnp.where(holds(jnp.zeros(())), 0, jax.nn.sigmoid(logit))
    return *after(weight), weight / (1 - weight) * norms[0] / norms[1]
