"""The whole chain as one JAX function, for `jax.grad`, `jax.vmap` and `jax.jit`."""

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
from qkdjax.model.topology import rerouted
from qkdjax.solvers import batch
from qkdjax.solvers.adjoint import jvp
from qkdjax.solvers.base import Gradients, Term
from qkdjax.solvers.chunks import Chunks
from qkdjax.solvers.sums import Means, Sums, means
from qkdjax.study import Study

_rerouted = jax.jit(rerouted)
_rate_table = jax.jit(rate_table)
_metrics = jax.jit(compute_metrics)
_jvp = jax.jit(jvp)


def evaluate(study: Study, params: Params | None = None) -> Metrics:
    """The study's metrics at `params`, averaged over its seeds. `params` defaults to `study.params`.

    Every call replays the same random scripts. First derivatives of any number of parameters cost a
    few value runs and store no steps. `estimate` gives the same figures with intervals.

    Plain values get the routes and trusted nodes of a separate run. Traced ones cannot be routed anew,
    so there the routes follow their tangent.
    """
    params = checked_params(study, study.params if params is None else params)
    study = study.at(_untraced(params))
    # Python floats and arrays would otherwise compile separately.
    dtype = jnp.result_type(float)
    params = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype), params
    )
    # JAX remembers the precision in which it traced a constant, and `estimate` needs these in float64.
    topology = jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, study.padded_topology
    )
    if topology.spending.legs:  # without any, no share can move and compiling would be wasted
        topology = _rerouted(params, topology)

    events = events_of(params)
    # As an argument, even known events would be traced, and the host could not draw them.
    traced = events if isinstance(events, jax.core.Tracer) else None

    @jax.custom_jvp
    def shares(rates: Rates, traced: Events | None) -> Float[Array, "pool share keyed"]:
        return _simulate(study, rates, events if traced is None else traced, Gradients.NONE).shares

    @partial(shares.defjvp, symbolic_zeros=True)
    def shares_jvp(primals: tuple[Rates, Events | None], tangents: Any) -> tuple[Array, Array]:
        rates, traced = _only_once(primals)
        moves = not (traced is None or isinstance(tangents[1], SymbolicZero))
        if moves and (unknown := switched_off(study.params)):
            warnings.warn(
                f"{listing(unknown)}: at 0 no seed has such an event, so the slope reads 0.", stacklevel=1
            )
        wanted = Gradients.ALL if moves else Gradients.TABLE
        found = _simulate(study, rates, events if traced is None else traced, wanted)
        tangents = jax.tree.map(_zeros_made, tangents)
        return found.shares, _jvp(found.jacobian, *tangents, study.topology.entry_pool)

    rates = without_padding(_rate_table(params, topology), study.padded_topology)
    return _metrics(params, topology, shares(rates, traced))


def checked_params(study: Study, params: Params) -> Params:
    """`params` on the study's timeline, if they fit it and those that are not traced are in range."""

    def shape(params: Params) -> tuple[Any, ...]:
        return (
            params.traffic.name,
            params.traffic.arrivals,
            params.traffic.aggregation,
            *params.traffic.classes,
        )

    if not isinstance(params, Params) or shape(params) != shape(study.params):
        raise InputError("params: these are not this study's. Start from study.params.replace({...}).")
    # An optimiser may have left the ranges.
    params = _on_timeline_of(study, params.replace(_untraced(params)))
    for name in ("b_min", "b_max", "phi"):
        if (given := jnp.shape(getattr(params.buffer, name))) not in ((), (len(study.pools),)):
            raise InputError(f"buffer.{name}: give one value or {len(study.pools)}, not the shape {given}.")
    leaves = params.leaves()
    for key, value in leaves.items():
        if jnp.ndim(value) and not key.startswith("buffer."):
            raise InputError(f"{key}: give one value. For several, use jax.vmap or estimate(points=...).")
    known = study.params.leaves() | _untraced(params)
    if not any(isinstance(leaves[key], jax.core.Tracer) for key in ("buffer.b_min", "buffer.b_max")):
        study.check(jax.tree.map(np.asarray, known))
    return params


def _untraced(params: Params) -> dict[str, Any]:
    return {key: value for key, value in params.leaves().items() if not isinstance(value, jax.core.Tracer)}


def _on_timeline_of(study: Study, params: Params) -> Params:
    """Another study's `params` meet this one's events and lengths, except where they were changed."""
    leaves, own, moved = params.leaves(), study.params.origin.values, {}
    for key, was in params.origin.values.items():
        if was != own[key] and jnp.ndim(leaf := leaves[key]) == 0:
            where = jnp.where if isinstance(leaf, jax.Array) else np.where
            moved[key] = where(abs(leaf - was) <= 1e-6 * was, leaf - was + own[key], leaf)
    params = jax.tree.unflatten(jax.tree.structure(params), list((leaves | moved).values()))
    script = dataclasses.replace(params.disturbances, name=study.params.disturbances.name)
    return dataclasses.replace(params, disturbances=script)


@jax.custom_jvp
def _only_once(inputs: Any) -> Any:
    return inputs


@_only_once.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("qkdjax gives first derivatives only. Difference two gradients for curvature.")


def _zeros_made(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _simulate(study: Study, rates: Rates, events: Events, gradients: Gradients) -> Means:
    """With no axes of rows and points."""
    if not (is_traced := isinstance(events, jax.core.Tracer)):
        study.check_work(points=1, events=(events := np.asarray(events, float)))
    rates, terms = jax.tree.map(lambda leaf: leaf[..., None], rates), study.terms_for(gradients, events)
    in_turn = study.terms if is_traced else terms
    sums = [_summed(term, rates, events, study.chunks, gradients) for term in in_turn]
    if nudged := terms[len(in_turn) :]:
        sums += _nudged_sums(nudged, rates, events, study.chunks)
    return _mean(terms, sums, events)


def _summed(term: Term, rates: Rates, events: Events, chunks: Chunks, gradients: Gradients) -> Sums:
    return reduce(Sums.plus, batch.solve(term, rates, events, chunks, gradients=gradients))


@partial(jax.jit, static_argnames=("terms", "chunks"))
def _nudged_sums(terms: tuple[Term, ...], rates: Rates, events: Events, chunks: Chunks) -> list[Sums]:
    """In one loop, so that a caller's `jit` compiles the sampler once for all these terms."""
    factors = np.stack([term.nudge.factors() for term in terms if term.nudge])
    plain = terms[0]._replace(nudge=None)
    stacked = jax.lax.map(
        lambda each: _summed(plain, rates, each, chunks, Gradients.NONE), events[None] * factors
    )
    return [jax.tree.map(operator.itemgetter(i), stacked) for i in range(len(terms))]


@partial(jax.jit, static_argnames="terms")
def _mean(terms: tuple[Term, ...], sums: list[Sums], events: Events) -> Means:
    return jax.tree.map(lambda leaf: leaf[0, ..., 0], means(terms, sums, events)[1])
