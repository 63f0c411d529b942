"""The compiled stages before and after the solver, on parameters flattened to one vector θ a point.

Each moves the routes of pairwise keys to its θ, so that derivatives pass through them.
They run in float64: they are cheap, and intervals come from small differences between their results.
"""

import functools

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from qkdjax.core.precision import in_float64
from qkdjax.economics.metrics import compute_metrics
from qkdjax.estimation.points import Layout
from qkdjax.model.events import Events, events_of
from qkdjax.model.params import Params
from qkdjax.model.rates import Rates, rate_table
from qkdjax.model.service import exposure_of, site_shares, site_unavailability
from qkdjax.model.topology import Topology, rerouted
from qkdjax.solvers.adjoint import Jacobian, jvp

_stage = functools.partial(in_float64, static=("layout",))


def _values(
    layout: Layout,
    topology: Topology,
    theta: Array,
    rows: Array,
    unseen: Array | None = None,
    worst: Array | None = None,
) -> Array:
    params = layout.params(theta)
    topology = rerouted(params, topology)
    return jax.vmap(lambda *row: compute_metrics(params, topology, *row).values)(rows, unseen, worst)


def _inputs(params: Params, topology: Topology) -> tuple[Rates, Events]:
    """What the shares depend on."""
    return rate_table(params, rerouted(params, topology)), events_of(params)


@_stage
def rates(layout: Layout, topology: Topology, theta: Float[Array, "point value"]) -> Rates:
    return jax.vmap(lambda point: _inputs(layout.params(point), topology)[0], out_axes=-1)(theta)


@_stage
def metrics(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "row point pool share keyed"],
    unseen: Float[Array, "row point site reach"],
    worst: Float[Array, "row point architecture class"] | None,
) -> Float[Array, "row point architecture column"]:
    return jax.vmap(functools.partial(_values, layout, topology), (0, 1, 1, 1), 1)(
        theta, shares, unseen, worst
    )


@functools.partial(in_float64, static=("layout", "cautious"))
def by_site(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "row point pool share keyed"],
    unseen: Float[Array, "row point site reach"],
    cautious: bool,
) -> tuple[Float[Array, "row point architecture site class"], Float[Array, "row point site share keyed"]]:
    def one(theta: Array, shares: Array, unseen: Array) -> tuple[Array, Array]:
        params = layout.params(theta)
        routed = rerouted(params, topology)
        exposure = exposure_of(params, routed, shares, unseen, cautious=cautious)
        return site_unavailability(params, routed, exposure), site_shares(params, routed, exposure)

    return jax.vmap(jax.vmap(one), (None, 0, 0))(theta, shares, unseen)


@_stage
def input_tangents(
    layout: Layout, topology: Topology, theta: Float[Array, " value"], directions: Float[Array, "key value"]
) -> tuple[Rates, Events]:
    """Every array gets a first axis of keys."""

    def along(direction: Array) -> tuple[Rates, Events]:
        return jax.jvp(lambda point: _inputs(layout.params(point), topology), (theta,), (direction,))[1]

    return jax.vmap(along)(directions)


@_stage
def metric_tangents(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, " value"],
    directions: Float[Array, "key value"],
    shares: Float[Array, "row pool share keyed"],
    tangents: Float[Array, "key row pool share keyed"],
) -> Float[Array, "key row architecture column"]:
    values = functools.partial(_values, layout, topology)
    return jax.vmap(lambda *along: jax.jvp(values, (theta, shares), along)[1])(directions, tangents)


@_stage
def cotangents(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, "point value"],
    shares: Float[Array, "point pool share keyed"],
    jacobian: Jacobian | None,
    entry_pool: Int[Array, " entry"],
    weights: Float[Array, "sum architecture column"],
    site_weights: Float[Array, "sum architecture site class"] | None,
) -> tuple[Array, Array, Array]:
    """In θ, in the shares, and in each hop's loss, each with the first axes (point, sum)."""

    def linearised(
        jacobian: Jacobian | None, theta: Array, shares: Array, loss_db: Array
    ) -> tuple[Array, Array | None]:
        """The shares and their Jacobian were simulated at θ, so value and first derivatives are exact."""
        params = layout.params(theta)
        routed = rerouted(params, eqx.tree_at(lambda tree: tree.hops.replayed_db, topology, loss_db))
        if jacobian is not None:
            table, events = jax.tree.map(
                lambda leaf: leaf - jax.lax.stop_gradient(leaf), _inputs(params, routed)
            )
            shares += jvp(jacobian, table, events, entry_pool)
        values = compute_metrics(params, routed, shares).values
        if site_weights is None:
            return values, None
        return values, site_unavailability(params, routed, exposure_of(params, routed, shares))

    def at_point(theta: Array, shares: Array, jacobian: Jacobian | None) -> tuple[Array, Array, Array]:
        _, pull = jax.vjp(functools.partial(linearised, jacobian), theta, shares, topology.hops.replayed_db)
        return jax.vmap(pull)((weights, site_weights))

    return jax.vmap(at_point)(theta, shares, jacobian)


@_stage
def slopes_nearby(
    layout: Layout,
    topology: Topology,
    theta: Float[Array, " value"],
    shares: Float[Array, "pool share keyed"],
    jacobian: Jacobian | None,
    entry_pool: Int[Array, " entry"],
    directions: Float[Array, "probe value"],
    steps: Float[Array, " probe"],
) -> tuple[Float[Array, "probe architecture column"], Float[Array, "probe architecture column"]]:
    """The metrics at θ + step·direction, and their slopes along it. The shares follow their Jacobian."""
    simulated = _inputs(layout.params(theta), topology)

    def values(point: Array) -> Array:
        moved = shares
        if jacobian is not None:
            table, events = jax.tree.map(jax.lax.sub, _inputs(layout.params(point), topology), simulated)
            moved += jvp(jacobian, table, events, entry_pool)
        return _values(layout, topology, point, moved[None])[0]

    def probe(direction: Array, step: Array) -> tuple[Array, Array]:
        return jax.jvp(values, (theta + step * direction,), (direction,))

    return jax.vmap(probe)(directions, steps)
