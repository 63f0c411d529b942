"""Key supply: loss, the rate of a chain of hops, and its split between the chain's two ends."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.compiled import jit
from qkdjax.core.declare import Real
from qkdjax.model.curves.base import Curve
from qkdjax.model.demand import mean_demand
from qkdjax.model.params import Params
from qkdjax.model.topology import Hops, Topology


def loss_db(params: Params, hops: Hops) -> Float[Array, " hop"]:
    """Eqs. (6), (17): L = α·d + L_fix, unless it was measured."""
    fiber, km = params.fiber, hops.length_km * hops.stretch(params.network)
    fixed = hops.fixed_loss_db.otherwise(fiber.fixed_loss_db) + hops.extra_loss_db
    return hops.loss_db.otherwise(fiber.alpha * km + fixed) + hops.fixed_share * fiber.fixed_loss_db


def hop_rate(params: Params, hops: Hops, step_db: Real = 0.0) -> Float[Array, " hop"]:
    """Eqs. (6), (18): R = g(L; θ) under added loss. A measured rate falls with the transmittance."""
    added = hops.replayed_db + step_db
    modelled = params.qkd.rate(loss_db(params, hops) + added)
    return jnp.where(hops.rate_bps.known, hops.rate_bps.value * 10 ** (-added / 10), modelled)


def chain_rate(params: Params, topology: Topology, step_db: Real = 0.0) -> Float[Array, " condition"]:
    """A chain of trusted nodes delivers its slowest hop's rate."""
    rates = hop_rate(params, topology.hops, step_db)
    return jax.ops.segment_min(rates, topology.hop_condition, len(topology.condition_chain))


def max_min(rate: Float[Array, " link"], claims: Float[Array, "link end"]) -> Float[Array, "link end"]:
    """Equal shares until the smaller claim is met, then to the larger; any surplus is halved."""
    rate = rate[:, None]
    claimed = jnp.minimum(claims, jnp.maximum(rate / 2, rate - claims[:, ::-1]))
    return claimed + (rate - claimed.sum(axis=1, keepdims=True)) / 2


def proportional(rate: Float[Array, " link"], weights: Float[Array, "link end"]) -> Float[Array, "link end"]:
    total = weights.sum(axis=1, keepdims=True)
    return rate[:, None] * jnp.where(total > 0, weights / jnp.where(total > 0, total, 1), 0.5)


def end_rates(params: Params, topology: Topology, step_db: Real = 0.0) -> Float[Array, "condition end"]:
    """Bit/s that each pool of a chain receives. Together they get the chain's rate."""
    rate = chain_rate(params, topology, step_db)
    if topology.relaying is not None:
        return rate[:, None]
    demand = mean_demand(params.traffic, topology)
    ends = jnp.asarray(topology.chain_pools)[topology.condition_chain]
    if params.supply.sharing == "max_min":
        return max_min(rate, (1 + params.supply.margin) * demand.sum(axis=1)[ends])
    return proportional(rate, (demand * params.traffic.column("weight")[None]).sum(axis=1)[ends])


def pool_supply(topology: Topology, ends: Float[Array, "condition end"]) -> Float[Array, " pool"]:
    """Eqs. (7), (19): A_i = Σ_ℓ R_ℓ, of the pool's part of each undisturbed link."""
    undisturbed = ends[: topology.chains]
    return jax.ops.segment_sum(undisturbed.ravel(), jnp.ravel(topology.chain_pools), topology.pools)


def reach_db(curve: Curve, rate_bps: float) -> float:
    """The largest loss, to 0.01 dB, at which the curve still gives `rate_bps`."""
    losses = np.arange(20_001) / 100
    with jax.ensure_compile_time_eval():
        enough = np.asarray(_curve_rate(curve, losses)) >= rate_bps
    return float(losses[enough].max(initial=0.0))


@jit
def _curve_rate(curve: Curve, losses: Float[Array, " loss"]) -> Float[Array, " loss"]:
    return curve.rate(losses)
