"""Each pool's mean supply over the years, and the level to which that has brought it when the run begins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.model.buffer import advance
from qkdjax.model.events import DURATION, KINDS, LOSS_STEP, MAINTENANCE, RATE, events_of
from qkdjax.model.history import History
from qkdjax.model.params import Params
from qkdjax.model.settings import YEAR
from qkdjax.model.topology import Detours, Topology

# A deficit below this share of supply is rounding. Over the years even that would empty a buffer.
ROUNDING = 1e-6
_NEVER = 1e-30  # stands for a probability of 0 under a logarithm


class MeanRates(NamedTuple):
    """In bit/s, with disturbances, detours, bursts and the load profile."""

    supply: Float[Array, "pool ..."]
    demand: Float[Array, "pool ..."]


class Start(NamedTuple):
    """The bits in each buffer at time 0."""

    qkd_only: Float[Array, "pool ..."]
    hybrid: Float[Array, "pool ..."]


def mean_supply(
    params: Params,
    topology: Topology,
    ends: Float[Array, "condition step end"],
    detour_rates: Float[Array, " detour"] | None,
) -> Float[Array, " pool"]:
    """E[A] of Eqs. (10), (22). `ends` holds the chains' rates without and with a random loss step."""
    history = topology.history
    chain = topology.condition_chain
    log_quiet = _log_quiet(params, history)
    stops_key = np.array(KINDS) != LOSS_STEP
    working = jnp.exp(jnp.sum(log_quiet * stops_key[None], axis=1))
    stepped = -jnp.expm1(log_quiet[:, LOSS_STEP])

    share = history.condition_share * working[chain]
    rate = ends[:, 0] + stepped[chain][:, None] * (ends[:, 1] - ends[:, 0])
    pool = jnp.asarray(topology.chain_pools)[chain]
    supply = jax.ops.segment_sum((share[:, None] * rate).ravel(), pool.ravel(), topology.pools)
    if topology.detours is None or detour_rates is None:
        return supply
    up = jax.ops.segment_sum(share, chain, topology.chains)
    return supply + _mean_relayed(topology.detours, detour_rates, up)


def _log_quiet(params: Params, history: History) -> Float[Array, "chain kind"]:
    """The logarithm of the share of time in which a chain has no random event of a kind."""
    events = events_of(params)
    busy = history.source_size * (events[RATE] * events[DURATION])[None]
    # Maintenance comes at a fixed period. Any other event can only start once the last has ended.
    is_periodic = np.array(KINDS) == MAINTENANCE
    periodic = jnp.log(jnp.maximum(1 - busy, _NEVER))
    return history.sources * jnp.where(is_periodic[None], periodic, -jnp.log1p(busy))


def _mean_relayed(
    ways: Detours, rates: Float[Array, " detour"], up: Float[Array, " pool"]
) -> Float[Array, " pool"]:
    """What each pool gains from its own detours, less what it gives as a leg. Chains fail independently."""
    log_up = jnp.log(jnp.maximum(up, _NEVER))
    legs_up = jnp.exp(jax.ops.segment_sum(log_up[ways.leg_pool], ways.leg_detour, len(ways.pool)))
    relayed = rates * (1 - up[ways.pool]) * legs_up
    gained = jax.ops.segment_sum(relayed, ways.pool, len(up))
    return gained - jax.ops.segment_sum(relayed[ways.leg_detour], ways.leg_pool, len(up))


def start_levels(
    params: Params, history: History, mean: MeanRates, b_min: Array, b_max: Array, phi: Array
) -> Start:
    """Where the mean rates take a buffer that was full in year 0, if the run ends with the horizon.

    A pool whose supply covers its demand stays full. The level is continuous in every parameter.
    """
    served_s = history.in_service * jnp.maximum(float(params.finance.years * YEAR) - history.run_s, 0)
    supply = mean.supply * (1 + ROUNDING)
    by_architecture = jnp.stack([jnp.zeros_like(phi), phi])
    inputs = jnp.broadcast_arrays(b_max, supply, mean.demand, b_min, b_max, by_architecture, served_s)
    level, _, _ = advance(*inputs)
    return Start(*level)
