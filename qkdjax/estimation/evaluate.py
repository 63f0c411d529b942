"""The whole chain as one JAX function, for `jax.grad`, `jax.vmap` and `jax.jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.errors import InputError
from qkdjax.economics.metrics import Metrics, compute_metrics
from qkdjax.model.params import Params
from qkdjax.model.rates import Rates, rate_table
from qkdjax.solvers import batch
from qkdjax.solvers.adjoint import Jacobian, jvp
from qkdjax.study import Study

_rate_table, _metrics, _jvp = jax.jit(rate_table), jax.jit(compute_metrics), jax.jit(jvp)


def evaluate(study: Study, params: Params | None = None) -> Metrics:
    """The study's metrics at `params`, averaged over its seeds. `params` defaults to `study.params`.

    Every call replays the same random scripts. First derivatives of any number of parameters cost a
    few value runs and store no steps. `estimate` gives the same figures with intervals.
    """
    params = _checked(study, study.params if params is None else params)
    # JAX remembers the precision in which it traced a constant, and `estimate` needs these in float64.
    topology = jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, study.topology
    )

    @jax.custom_jvp
    def shares(rates: Rates) -> Float[Array, "pool share keyed"]:
        return _simulate(study, rates, groups=0)[0]

    @shares.defjvp
    def shares_jvp(primals: tuple[Rates], tangents: tuple[Rates]) -> tuple[Array, Array]:
        value, jacobian = _simulate(study, _only_once(primals[0]), groups=1)
        return value, _jvp(jacobian, tangents[0], study.topology.entry_pool)

    return _metrics(params, topology, shares(_rate_table(params, topology)))


def _checked(study: Study, params: Params) -> Params:
    def shape(params: Params) -> tuple[Any, ...]:
        return (
            params.traffic.name,
            params.traffic.arrivals,
            params.traffic.aggregation,
            *params.traffic.classes,
        )

    if not isinstance(params, Params) or shape(params) != shape(study.params):
        raise InputError("params: these are not this study's. Start from study.params.replace({...}).")
    for name in ("b_min", "b_max", "phi"):
        if (given := jnp.shape(getattr(params.buffer, name))) not in ((), (len(study.pools),)):
            raise InputError(f"buffer.{name}: give one value or {len(study.pools)}, not the shape {given}.")
    leaves = params.leaves()
    for key, value in leaves.items():
        if jnp.ndim(value) and not key.startswith("buffer."):
            raise InputError(f"{key}: give one value. For several, use jax.vmap or estimate(points=...).")
    known = study.params.leaves() | {
        key: value for key, value in leaves.items() if not isinstance(value, jax.core.Tracer)
    }
    if not any(isinstance(leaves[key], jax.core.Tracer) for key in ("buffer.b_min", "buffer.b_max")):
        study.check(known)
    # Python floats and arrays would otherwise compile separately.
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype), params)


@jax.custom_jvp
def _only_once(rates: Rates) -> Rates:
    return rates


@_only_once.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("qkdjax gives first derivatives only. Difference two gradients for curvature.")


@jax.jit
def _add(total: Any, shares: Array, jacobian: Jacobian | None, weight: float) -> Any:
    """Sum over devices and seeds or groups, for the one point."""
    sums = jax.tree.map(lambda leaf: weight * leaf.sum(axis=(0, 1))[..., 0], (shares, jacobian))
    return sums if total is None else jax.tree.map(jnp.add, total, sums)


def _simulate(study: Study, rates: Rates, groups: int) -> tuple[Array, Any]:
    rates = jax.tree.map(lambda leaf: leaf[..., None], rates)
    total: Any = None
    for term in study.terms:
        for solved in batch.solve(term, rates, study.chunks, groups=groups):
            total = _add(total, solved.shares, solved.jacobian, term.sign / term.seeds)
    return total
