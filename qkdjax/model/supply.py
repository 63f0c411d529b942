"""Key supply, in bit/s: from a hop's loss to its rate, its chain's rate, and what each pool receives."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.compiled import jit
from qkdjax.core.declare import Real
from qkdjax.model.curves.base import Curve
from qkdjax.model.params import Params
from qkdjax.model.topology import Hops, Topology

# The losses at which `reach_db` tries a curve.
_MOST_LOSS_DB = 200
_STEPS_PER_DB = 100


def loss_db(params: Params, hops: Hops) -> Float[Array, " hop"]:
    """Eqs. (6), (17): L = α·d + L_fix, unless the loss was measured."""
    fiber = params.fiber
    km = hops.length_km * hops.stretch(params.network)
    fixed_db = hops.fixed_loss_db.otherwise(fiber.fixed_loss_db) + hops.extra_loss_db
    loss = hops.loss_db.otherwise(fiber.alpha * km + fixed_db)
    # Where trusted nodes split a measured link, the new hops have connectors and filters of their own.
    return loss + hops.fixed_share * fiber.fixed_loss_db


def hop_rate(params: Params, hops: Hops, step_db: Real = 0.0) -> Float[Array, " hop"]:
    """Eqs. (6), (18): R = g(L; θ), with the replayed loss and `step_db` added to L.

    A measured rate takes the place of the curve, and falls with the transmittance of the added loss.
    """
    added_db = hops.replayed_db + step_db
    modelled = params.qkd.rate(loss_db(params, hops) + added_db)
    measured = hops.rate_bps.value * 10 ** (-added_db / 10)
    return jnp.where(hops.rate_bps.known, measured, modelled)


def chain_rate(params: Params, topology: Topology, step_db: Real = 0.0) -> Float[Array, " condition"]:
    """Return the rate of each chain in each of its conditions, which is that of its slowest hop."""
    rates = hop_rate(params, topology.hops, step_db)
    return jax.ops.segment_min(rates, topology.hop_condition, len(topology.condition_chain))


def max_min(rate: Float[Array, " link"], claims: Float[Array, "link end"]) -> Float[Array, "link end"]:
    """Split each link's rate between its ends, by their `claims`.

    The ends get equal shares until the smaller claim is met, the larger claim gets what follows, and any
    surplus is halved.
    """
    rate = rate[:, None]
    half = rate / 2
    left_by_other_end = rate - claims[:, ::-1]
    granted = jnp.minimum(claims, jnp.maximum(half, left_by_other_end))
    surplus = rate - granted.sum(axis=1, keepdims=True)
    return granted + surplus / 2


def proportional(rate: Float[Array, " link"], weights: Float[Array, "link end"]) -> Float[Array, "link end"]:
    """Split each link's rate in proportion to the `weights` of its ends, or in halves if both are 0."""
    total = weights.sum(axis=1, keepdims=True)
    # The inner `where` keeps the derivative finite where the total is 0.
    return rate[:, None] * jnp.where(total > 0, weights / jnp.where(total > 0, total, 1), 0.5)


def end_rates(params: Params, topology: Topology, step_db: Real = 0.0) -> Float[Array, "condition end"]:
    """Return the bit/s that each pool of a chain receives. Together they get the chain's rate."""
    return topology.spending.split(params, topology, chain_rate(params, topology, step_db))


def pool_supply(topology: Topology, ends: Float[Array, "condition end"]) -> Float[Array, " pool"]:
    """Eqs. (7), (19): A_i = Σ_ℓ R_ℓ, where R_ℓ is the pool's part of an undisturbed link, from `ends`."""
    undisturbed = ends[: topology.chains]
    return jax.ops.segment_sum(undisturbed.ravel(), jnp.ravel(topology.chain_pools), topology.pools)


def reach_db(curve: Curve, rate_bps: float) -> float:
    """Return the largest loss, to 0.01 dB, at which the curve still gives `rate_bps`, or 0 if none does."""
    losses = np.arange(_MOST_LOSS_DB * _STEPS_PER_DB + 1) / _STEPS_PER_DB
    # A study may be made while JAX traces a user's function, and needs the number at once.
    with jax.ensure_compile_time_eval():
        enough = np.asarray(_curve_rate(curve, losses)) >= rate_bps
    return float(losses[enough].max(initial=0.0))


@jit
def _curve_rate(curve: Curve, losses: Float[Array, " loss"]) -> Float[Array, " loss"]:
    return curve.rate(losses)
