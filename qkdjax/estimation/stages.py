"""The compiled stages before and after the solver, which `simulate` and `Simulation` call from the host.

Each stage takes a point as one vector θ, which its `VectorLayout` turns back into parameters. It moves the
routes of pairwise keys to that θ, so that derivatives pass through them. A *row* is one of the versions of a
figure that `Figures` holds.
"""

import functools

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from qkdjax.core.precision import in_float64
from qkdjax.economics.metrics import compute_metrics
from qkdjax.estimation.points import VectorLayout
from qkdjax.model.events import Events, events_of
from qkdjax.model.rates import Rates, rate_table
from qkdjax.model.service import exposure_of, site_shares, site_unavailability
from qkdjax.model.topology import Topology, rerouted
from qkdjax.solvers.adjoint import Jacobian, jvp
from qkdjax.study import Study

_stage = functools.partial(in_float64, static=("layout",))
# The stages differentiate and batch the same few functions. This traces each of those once for all stages.
_shared = functools.partial(jax.jit, static_argnames=("layout",), inline=True)

# Roughly the memory that pricing needs for one row, in numbers of 8 bytes.
_NUMBERS_PER_POOL_OR_LEG = 12
_NUMBERS_PER_SITE_CLASS = 4
_NUMBERS_PER_SITE_CLASS_IF_WORST = 24  # `sla.scope=worst` needs every site's own figures


def pricing_bytes(study: Study, rows: int) -> int:
    """Return roughly the memory that the metrics take at one point, for shares with this many `rows`."""
    topology = study.padded_topology
    per_site_class = _NUMBERS_PER_SITE_CLASS
    if study.params.sla.scope == "worst":
        per_site_class = _NUMBERS_PER_SITE_CLASS_IF_WORST
    numbers = _NUMBERS_PER_POOL_OR_LEG * (topology.pools + topology.spending.legs)
    numbers += per_site_class * topology.traffic.size
    return 8 * (rows + 2) * numbers  # two rows are added for unseen outages


@_stage
def rates(layout: VectorLayout, topology: Topology, theta: Float[Array, "point value"]) -> Rates:
    """Return what the solvers need at each point. Every array gets a last axis of points."""

    def at_point(theta: Array) -> Rates:
        point_rates, _ = _solver_inputs(layout, topology, theta)
        return point_rates

    return jax.vmap(at_point, out_axes=-1)(theta)


@_stage
def metrics(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "row point pool share keyed"],
    unseen: Float[Array, "row point site reach"],
    worst: Float[Array, "row point architecture class"] | None,
) -> Float[Array, "row point architecture column"]:
    """Return the metrics for each row and point. `unseen` and `worst` are as for `compute_metrics`."""
    at_point = functools.partial(_metrics_by_row, layout, topology)
    return jax.vmap(at_point, in_axes=(0, 1, 1, 1), out_axes=1)(theta, shares, unseen, worst)


@functools.partial(in_float64, static=("layout", "cautious"))
def by_site(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "row point pool share keyed"],
    unseen: Float[Array, "row point site reach"],
    cautious: bool,
) -> tuple[Float[Array, "row point architecture site class"], Float[Array, "row point site share keyed"]]:
    """Return each site's unavailability and its shares. `unseen` and `cautious` are as for `exposure_of`."""

    def at_point(theta: Array, shares: Array, unseen: Array) -> tuple[Array, Array]:
        params = layout.params(theta)
        routed = rerouted(params, topology)
        exposure = exposure_of(params, routed, shares, unseen, cautious=cautious)
        return site_unavailability(params, routed, exposure), site_shares(params, routed, exposure)

    in_row = jax.vmap(at_point)
    return jax.vmap(in_row, in_axes=(None, 0, 0))(theta, shares, unseen)


@_stage
def input_tangents(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, " value"],
    directions: Float[Array, "key value"],
) -> tuple[Rates, Events]:
    """Return how the rates and the events change in each direction. Every array gets a first axis of keys."""

    inputs_at = functools.partial(_solver_inputs, layout, topology)

    def along(direction: Array) -> tuple[Rates, Events]:
        _, tangent = jax.jvp(inputs_at, (theta,), (direction,))
        return tangent

    return jax.vmap(along)(directions)


@_stage
def metric_tangents(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, " value"],
    directions: Float[Array, "key value"],
    shares: Float[Array, "row pool share keyed"],
    tangents: Float[Array, "key row pool share keyed"],
) -> Float[Array, "key row architecture column"]:
    """Return how the metrics change in each direction, if the shares change by its `tangents`."""
    metrics_at = functools.partial(_metrics_by_row, layout, topology)

    def along(direction: Array, share_tangent: Array) -> Array:
        _, tangent = jax.jvp(metrics_at, (theta, shares), (direction, share_tangent))
        return tangent

    return jax.vmap(along)(directions, tangents)


@_stage
def cotangents(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "point pool share keyed"],
    jacobian: Jacobian | None,
    entry_pool: Int[Array, " entry"],
    weights: Float[Array, "sum architecture column"],
    site_weights: Float[Array, "sum architecture site class"] | None,
) -> tuple[Array, Array, Array]:
    """Return the derivatives of weighted sums of the metrics and of the sites' unavailabilities.

    They are those in θ, in the shares and in each hop's loss. Each starts with the axes (point, sum).
    """

    def linearised(
        jacobian: Jacobian | None, theta: Array, shares: Array, loss_db: Array
    ) -> tuple[Array, Array | None]:
        """Return the metrics and the sites' unavailabilities, with the Jacobian in place of the solver.

        The shares and their Jacobian were simulated at θ, so the values and first derivatives are exact.
        """
        params = layout.params(theta)
        with_loss = eqx.tree_at(lambda tree: tree.hops.replayed_db, topology, loss_db)
        routed = rerouted(params, with_loss)
        if jacobian is not None:
            inputs = (rate_table(params, routed), events_of(params))
            rate_change, event_change = jax.tree.map(_zero_with_derivative, inputs)
            shares += jvp(jacobian, rate_change, event_change, entry_pool)
        values = compute_metrics(params, routed, shares).values
        if site_weights is None:
            return values, None
        return values, site_unavailability(params, routed, exposure_of(params, routed, shares))

    def at_point(theta: Array, shares: Array, jacobian: Jacobian | None) -> tuple[Array, Array, Array]:
        figures_at = functools.partial(linearised, jacobian)
        _, pull_back = jax.vjp(figures_at, theta, shares, topology.hops.replayed_db)
        return jax.vmap(pull_back)((weights, site_weights))

    return jax.vmap(at_point)(theta, shares, jacobian)


@_stage
def slopes_nearby(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, " value"],
    shares: Float[Array, "pool share keyed"],
    jacobian: Jacobian | None,
    entry_pool: Int[Array, " entry"],
    directions: Float[Array, "probe value"],
    steps: Float[Array, " probe"],
) -> tuple[Float[Array, "probe architecture column"], Float[Array, "probe architecture column"]]:
    """Return the metrics at θ + step·direction for each probe, and their slopes in that direction.

    Nothing is simulated there. The shares follow their Jacobian from θ.
    """
    simulated_inputs = _solver_inputs(layout, topology, theta)

    def metrics_at(point: Array) -> Array:
        moved_shares = shares
        if jacobian is not None:
            inputs = _solver_inputs(layout, topology, point)
            rate_change, event_change = jax.tree.map(jax.lax.sub, inputs, simulated_inputs)
            moved_shares += jvp(jacobian, rate_change, event_change, entry_pool)
        return _metrics_of(layout, topology, point, moved_shares, None, None)

    def probe(direction: Array, step: Array) -> tuple[Array, Array]:
        return jax.jvp(metrics_at, (theta + step * direction,), (direction,))

    return jax.vmap(probe)(directions, steps)


@_shared
def _solver_inputs(
    layout: VectorLayout, topology: Topology, theta: Float[Array, " value"]
) -> tuple[Rates, Events]:
    """Return the rates and the events, which are all that the shares depend on."""
    params = layout.params(theta)
    return rate_table(params, rerouted(params, topology)), events_of(params)


@_shared
def _metrics_of(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, " value"],
    shares: Float[Array, "pool share keyed"],
    unseen: Float[Array, "site reach"] | None,
    worst: Float[Array, "architecture class"] | None,
) -> Float[Array, "architecture column"]:
    """Return the metrics at one point, for one row of its shares."""
    params = layout.params(theta)
    return compute_metrics(params, rerouted(params, topology), shares, unseen, worst).values


def _metrics_by_row(
    layout: VectorLayout,
    topology: Topology,
    theta: Float[Array, " value"],
    shares: Float[Array, "row pool share keyed"],
    unseen: Float[Array, "row site reach"] | None = None,
    worst: Float[Array, "row architecture class"] | None = None,
) -> Float[Array, "row architecture column"]:
    """Return the metrics at one point, for each row of its shares."""
    in_row = functools.partial(_metrics_of, layout, topology, theta)
    return jax.vmap(in_row)(shares, unseen, worst)


def _zero_with_derivative(value: Array) -> Array:
    """Return zeros that have the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)
