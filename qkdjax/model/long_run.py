"""Each pool's mean supply over the years, and the level to which that has brought it when the run begins.

The simulated window is priced as every year, so it must not live off key that a starved pool could only
have held in year 0. `model.rates.rate_table` hands these levels to the solvers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.model.buffer import advance
from qkdjax.model.entries import STEPPED, UNSTEPPED
from qkdjax.model.events import DURATION, KINDS, LOSS_STEP, MAINTENANCE, RATE, events_of
from qkdjax.model.history import History
from qkdjax.model.params import Params
from qkdjax.model.relayed import NEVER, mean_relayed
from qkdjax.model.settings import YEAR
from qkdjax.model.topology import Topology

# A deficit below this share of supply is rounding. Over the years even that would empty a buffer.
ROUNDING = 1e-6


class MeanRates(NamedTuple):
    """Each pool's long-run bit/s, with disturbances, detours, bursts and the load profile."""

    supply: Float[Array, "pool ..."]
    demand: Float[Array, "pool ..."]


class Start(NamedTuple):
    """The bits in each buffer at time 0."""

    qkd_only: Float[Array, "pool ..."]
    hybrid: Float[Array, "pool ..."]


def mean_supply(
    params: Params,
    topology: Topology,
    end_bps: Float[Array, "condition loss_state end"],
    detour_bps: Float[Array, " detour"],
) -> Float[Array, " pool"]:
    """Return E[A] of Eqs. (10), (22).

    `end_bps` holds what each pool of a chain receives, without and with a random loss step. `detour_bps`
    is what each detour relays while it is in use.
    """
    history = topology.history
    chain = topology.condition_chain
    log_quiet = _log_quiet(params, history)
    stops_key = np.array(KINDS) != LOSS_STEP
    working = jnp.exp(jnp.sum(log_quiet * stops_key[None], axis=1))
    stepped = -jnp.expm1(log_quiet[:, LOSS_STEP])

    # The share of time that a chain is in each condition and makes key, and its mean rate during that time.
    share = history.condition_share * working[chain]
    unstepped_bps = end_bps[:, UNSTEPPED]
    rate = unstepped_bps + stepped[chain][:, None] * (end_bps[:, STEPPED] - unstepped_bps)
    pool = jnp.asarray(topology.chain_pools)[chain]
    supply = jax.ops.segment_sum((share[:, None] * rate).ravel(), pool.ravel(), topology.pools)
    if topology.detours is None:
        return supply
    up = jax.ops.segment_sum(share, chain, topology.chains)
    return supply + mean_relayed(topology.detours, detour_bps, up)


def _log_quiet(params: Params, history: History) -> Float[Array, "chain kind"]:
    """Return the logarithm of the share of time in which a chain has no random event of each kind."""
    events = events_of(params)
    busy = history.source_size * (events[RATE] * events[DURATION])[None]
    # Maintenance comes at a fixed period, so its source is quiet for 1 − busy of the time. Any other event
    # can only start once the last has ended, which leaves 1/(1 + busy).
    is_periodic = np.array(KINDS) == MAINTENANCE
    log_periodic = jnp.log(jnp.maximum(1 - busy, NEVER))
    log_random = -jnp.log1p(busy)
    return history.sources * jnp.where(is_periodic[None], log_periodic, log_random)


def start_levels(
    params: Params, history: History, mean: MeanRates, b_min: Array, b_max: Array, phi: Array
) -> Start:
    """Return where the mean rates take a buffer that was full in year 0, if the run ends with the horizon.

    A pool whose supply covers its demand stays full. The level is continuous in every parameter.
    """
    horizon_s = float(params.finance.years * YEAR)
    served_s = history.in_service * jnp.maximum(horizon_s - history.run_s, 0)
    supply = mean.supply * (1 + ROUNDING)
    keyed_phi = jnp.stack([jnp.zeros_like(phi), phi])  # QKD-only has no fallback
    full = b_max
    inputs = jnp.broadcast_arrays(full, supply, mean.demand, b_min, b_max, keyed_phi, served_s)
    level, _, _ = advance(*inputs)
    return Start(*level)
