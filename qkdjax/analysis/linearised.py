"""The metrics near one simulated point, as a function that reverse mode can differentiate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qkdjax.economics.metrics import compute_metrics
from qkdjax.model.params import Params
from qkdjax.model.plant import Plant
from qkdjax.model.rates import rate_table
from qkdjax.solvers.adjoint import Slopes, push


def linearised(
    params: Params,
    plant: Plant,
    shares: Float[Array, "site 2 2"],
    slopes: Slopes,
    entry_site: Int[Array, " entry"],
) -> Float[Array, "3 column"]:
    """`shares` and `slopes` were simulated at `params`. The value and first derivatives are then exact."""
    still = jax.tree.map(lambda leaf: leaf - jax.lax.stop_gradient(leaf), rate_table(params, plant))
    return jnp.asarray(compute_metrics(params, plant, shares + push(slopes, still, entry_site)).values)
