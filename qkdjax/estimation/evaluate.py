"""From parameters to metrics as one JAX function, for `jax.grad`, `jax.vmap` and `jax.jit`.

    params → rate table and events → shares → metrics

JAX differentiates the first and the last step itself. For the solver in between, a custom rule hands it the
Jacobian that the solver computes in its own backward pass.
"""

import dataclasses
import operator
import warnings
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from qkdjax.core.errors import InputError
from qkdjax.core.wording import listing
from qkdjax.economics.metrics import Metrics, compute_metrics
from qkdjax.model.events import Events, events_of, switched_off
from qkdjax.model.padding import without_padding
from qkdjax.model.params import Params
from qkdjax.model.rates import Rates, rate_table
from qkdjax.model.topology import Topology, rerouted
from qkdjax.solvers import batch
from qkdjax.solvers.adjoint import jvp
from qkdjax.solvers.base import Gradients, Term
from qkdjax.solvers.chunks import Chunks
from qkdjax.solvers.sums import Means, Sums, means
from qkdjax.study import Study

FOREIGN_PARAMS = "params: these are not this study's. Start from study.params.replace({...})."
_UNCHANGED = 1e-6  # a leaf that differs by no more than this share has only been rounded

_rerouted = jax.jit(rerouted)
_rate_table = jax.jit(rate_table)
_metrics = jax.jit(compute_metrics)
_jvp = jax.jit(jvp)


def evaluate(study: Study, params: Params | None = None) -> Metrics:
    """Return the study's metrics at `params`, averaged over its seeds. `params` defaults to `study.params`.

    Every call replays the same random scripts. First derivatives of any number of parameters cost a
    few value runs and store no steps. `estimate` gives the same figures with intervals.

    Plain values get the routes and trusted nodes of a separate run. Traced ones cannot be routed anew,
    so there the routes follow their tangent.
    """
    if params is None:
        params = study.params
    params = checked_params(study, params)
    study = study.at(_untraced(params))
    params = jax.tree.map(_as_array, params)

    topology = _topology_at(study, params)
    events = events_of(params)
    rates = without_padding(_rate_table(params, topology), study.padded_topology)
    return _metrics(params, topology, _differentiable_shares(study, rates, events))


def checked_params(study: Study, params: Params) -> Params:
    """Return `params` on the study's timeline, if they fit it and those that are not traced are in range."""
    if not isinstance(params, Params) or _fixed_choices(params) != _fixed_choices(study.params):
        raise InputError(FOREIGN_PARAMS)
    params = params.replace(_untraced(params))  # this checks the ranges, which an optimiser may have left
    params = _on_timeline_of(study, params)
    _check_shapes(params, pools=len(study.pools))

    # In the rules that join several leaves, the study's own values stand in for traced ones. That could
    # wrongly put b_min above b_max, so nothing is checked if one of those two is traced.
    if not (_is_traced(params.buffer.b_min) or _is_traced(params.buffer.b_max)):
        known = study.params.leaves() | _untraced(params)
        study.check(jax.tree.map(np.asarray, known))
    return params


def _fixed_choices(params: Params) -> tuple[Any, ...]:
    """Return the choices of traffic and of events that a study's timelines are made for."""
    traffic = params.traffic
    events = [
        (name, event.strikes, event.groups, event.loss_db is None)
        for name, event in params.disturbances.events.items()
    ]
    return traffic.name, traffic.arrivals, traffic.aggregation, traffic.peers, tuple(traffic.classes), events


def _check_shapes(params: Params, pools: int) -> None:
    """Refuse a leaf with several values, unless it is a buffer's and has one for each of the `pools`."""
    for name in ("b_min", "b_max", "phi"):
        shape = jnp.shape(getattr(params.buffer, name))
        if shape not in ((), (pools,)):
            raise InputError(f"buffer.{name}: give one value or {pools}, not the shape {shape}.")
    for key, value in params.leaves().items():
        if jnp.ndim(value) > 0 and not key.startswith("buffer."):
            raise InputError(f"{key}: give one value. For several, use jax.vmap or estimate(points=...).")


def _on_timeline_of(study: Study, params: Params) -> Params:
    """Give another study's `params` the events and lengths of this one, except where a user changed them."""
    leaves = params.leaves()
    for key, theirs in params.origin.values.items():
        ours = study.params.origin.values[key]
        leaf = leaves[key]
        if theirs == ours or jnp.ndim(leaf) > 0:
            continue
        where = jnp.where if isinstance(leaf, jax.Array) else np.where
        is_unchanged = abs(leaf - theirs) <= _UNCHANGED * theirs
        # The leaf is shifted rather than replaced, so that a derivative in it survives.
        leaves[key] = where(is_unchanged, leaf - theirs + ours, leaf)
    params = jax.tree.unflatten(jax.tree.structure(params), list(leaves.values()))
    disturbances = dataclasses.replace(params.disturbances, name=study.params.disturbances.name)
    return dataclasses.replace(params, disturbances=disturbances)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _untraced(params: Params) -> dict[str, Any]:
    """Return the leaves whose values the host can see, by key."""
    return {key: value for key, value in params.leaves().items() if not _is_traced(value)}


def _as_array(leaf: Any) -> Any:
    """Return a leaf as an array of JAX's precision. Python floats and arrays would compile separately."""
    if isinstance(leaf, jax.Array):
        return leaf
    return np.asarray(leaf, jnp.result_type(float))


def _topology_at(study: Study, params: Params) -> Topology:
    """Return the study's padded topology, with its routes' shares moved to `params`."""
    # JAX remembers the precision in which it traced a constant, and `estimate` needs the study's own
    # arrays in float64. So JAX gets copies.
    topology = jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, study.padded_topology
    )
    if topology.spending.legs == 0:  # no share can move, and compiling would be wasted
        return topology
    return _rerouted(params, topology)


def _differentiable_shares(study: Study, rates: Rates, events: Events) -> Float[Array, "pool share keyed"]:
    """Return the simulated shares, in a way that JAX can differentiate once in `rates` and `events`."""
    # As an argument, even known events would be traced, and the host could not draw them. So only events
    # that are traced already become one.
    traced_events = events if _is_traced(events) else None

    def solve(rates: Rates, traced_events: Events | None, gradients: Gradients) -> Means:
        return _simulate(study, rates, events if traced_events is None else traced_events, gradients)

    @jax.custom_jvp
    def shares(rates: Rates, traced_events: Events | None) -> Array:
        return solve(rates, traced_events, Gradients.NONE).shares

    @partial(shares.defjvp, symbolic_zeros=True)
    def shares_jvp(primals: tuple[Rates, Events | None], tangents: Any) -> tuple[Array, Array]:
        rates, traced_events = _refuse_second_derivative(primals)
        _, event_tangent = tangents
        gradients = Gradients.TABLE
        # Events may be traced by `jit` or `vmap` alone. Their tangent is then a symbolic zero.
        if traced_events is not None and not isinstance(event_tangent, SymbolicZero):
            gradients = Gradients.ALL
            _warn_of_zero_rates(study)
        found = solve(rates, traced_events, gradients)
        rate_tangent, event_tangent = jax.tree.map(_with_real_zeros, tangents)
        return found.shares, _jvp(found.jacobian, rate_tangent, event_tangent, study.topology.entry_pool)

    return shares(rates, traced_events)


@jax.custom_jvp
def _refuse_second_derivative(inputs: Any) -> Any:
    """Return `inputs`. Only a derivative rule calls this, so to differentiate it is a second derivative."""
    return inputs


@_refuse_second_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("qkdjax gives first derivatives only. Difference two gradients for curvature.")


def _warn_of_zero_rates(study: Study) -> None:
    keys = switched_off(study.params)
    if keys:
        warnings.warn(f"{listing(keys)}: at 0 no seed has such an event, so the slope reads 0.", stacklevel=1)


def _with_real_zeros(tangent: Any) -> Any:
    """Return a tangent as an array, also if JAX only marked it as zero."""
    if isinstance(tangent, SymbolicZero):
        return np.zeros(tangent.shape, tangent.dtype)
    return tangent


def _simulate(study: Study, rates: Rates, events: Events, gradients: Gradients) -> Means:
    """Return the mean shares of one point and their Jacobian, without the axes of rows and points."""
    if not _is_traced(events):
        events = np.asarray(events, float)
        study.check_work(points=1, events=events)
    rates = jax.tree.map(lambda leaf: leaf[..., None], rates)  # the solvers want an axis of points
    terms = study.terms_for(gradients, events)

    # The nudged terms, if any, come after the solver's own.
    one_by_one = study.terms if _is_traced(events) else terms
    in_one_loop = terms[len(one_by_one) :]
    sums = [_summed(term, rates, events, study.chunks, gradients) for term in one_by_one]
    if in_one_loop:
        sums += _nudged_sums(in_one_loop, rates, events, study.chunks)
    return _mean(terms, sums, events)


def _summed(term: Term, rates: Rates, events: Events, chunks: Chunks, gradients: Gradients) -> Sums:
    """Return a term's sums over all its seeds, in one group."""
    return reduce(Sums.plus, batch.solve(term, rates, events, chunks, gradients=gradients))


@partial(jax.jit, static_argnames=("terms", "chunks"))
def _nudged_sums(terms: tuple[Term, ...], rates: Rates, events: Events, chunks: Chunks) -> list[Sums]:
    """Return the sums of terms that differ only in how they nudge the traced `events`.

    They run in one loop, so that a caller's `jit` compiles the sampler once for all of them.
    """
    factors = np.stack([term.nudge.factors() for term in terms if term.nudge])
    plain_term = terms[0]._replace(nudge=None)

    def summed_at(nudged_events: Events) -> Sums:
        return _summed(plain_term, rates, nudged_events, chunks, Gradients.NONE)

    stacked = jax.lax.map(summed_at, events[None] * factors)
    return [jax.tree.map(operator.itemgetter(number), stacked) for number in range(len(terms))]


@partial(jax.jit, static_argnames="terms")
def _mean(terms: tuple[Term, ...], sums: list[Sums], events: Events) -> Means:
    """Return the corrected mean of the terms' sums, which is their first row, at their only point."""
    _, corrected = means(terms, sums, events)
    return jax.tree.map(lambda leaf: leaf[0, ..., 0], corrected)
