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
from qkdjax.model.entries import NO_LOSS
from qkdjax.model.events import DURATION, RATE, events_of, kinds_of, loss_state_bits, lossy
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

    `end_bps` holds what each pool of a chain receives in each loss state. `detour_bps`
    is what each detour relays while it is in use.
    """
    history = topology.history
    chain = topology.condition_chain
    log_quiet = _log_quiet(params, history)
    kinds = kinds_of(params)
    stops_key = np.array([kind.stops_key for kind in kinds])
    working = jnp.exp(jnp.sum(log_quiet * stops_key[None], axis=1))
    # The kinds of loss come independently, so the share of a state is the product of theirs.
    loss_is_on = -jnp.expm1(log_quiet[:, None, np.array(lossy(kinds))])
    bits = loss_state_bits(history.lossy_kinds)[None]
    state_share = jnp.prod(bits * loss_is_on + (1 - bits) * (1 - loss_is_on), axis=2)

    # The share of time that a chain is in each condition and makes key, and its mean rate during that time.
    share = history.condition_share * working[chain]
    usual_bps = end_bps[:, NO_LOSS]
    rate = usual_bps + jnp.sum(state_share[chain][:, :, None] * (end_bps - usual_bps[:, None]), axis=1)
    pool = jnp.asarray(topology.chain_pools)[chain]
    supply = jax.ops.segment_sum((share[:, None] * rate).ravel(), pool.ravel(), topology.pools)
    if topology.detours is None:
        return supply
    up = jax.ops.segment_sum(share, chain, topology.chains)
    # Every detour passes the chain's two ends, so it cannot stand in while an event has stopped one of those.
    at_site = np.array([kind.stops_key and kind.strikes == "site" for kind in kinds])
    log_site_up = jnp.sum(log_quiet / jnp.maximum(history.sources, 1) * at_site[None], axis=1)
    replaceable = 1 - up * jnp.exp(-2 * log_site_up)
    return supply + mean_relayed(topology.detours, detour_bps, up, replaceable)


def _log_quiet(params: Params, history: History) -> Float[Array, "chain kind"]:
    """Return the logarithm of the share of time in which a chain has no random event of each kind."""
    events = events_of(params)
    busy = history.source_size * (events[RATE] * events[DURATION])[None]
    # Maintenance comes at a fixed period, so its source is quiet for 1 − busy of the time. Any other event
    # can only start once the last has ended, which leaves 1/(1 + busy).
    is_periodic = np.array([kind.is_periodic for kind in kinds_of(params)])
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
