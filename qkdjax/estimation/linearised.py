"""The metrics near one simulated point, as a function that reverse mode can differentiate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qkdjax.economics.metrics import compute_metrics
from qkdjax.model.params import Params
from qkdjax.model.rates import rate_table
from qkdjax.model.topology import Topology
from qkdjax.solvers.adjoint import Jacobian, push


def linearised(
    params: Params,
    topology: Topology,
    shares: Float[Array, "site 2 2"],
    slopes: Jacobian,
    entry_site: Int[Array, " entry"],
) -> Float[Array, "3 column"]:
    """`shares` and `slopes` were simulated at `params`. The value and first derivatives are then exact."""
    still = jax.tree.map(lambda leaf: leaf - jax.lax.stop_gradient(leaf), rate_table(params, topology))
    return jnp.asarray(compute_metrics(params, topology, shares + push(slopes, still, entry_site)).values)
