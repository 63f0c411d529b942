"""The rate table: the differentiable table that turns a timeline's states into supply and demand.

A solver adds up the entries of the states that hold at a time, and so gets a pool's rates without knowing
any parameter. `model.entries` says which entries there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.model import demand, events, long_run, relayed, supply
from qkdjax.model.demand import Cumulants
from qkdjax.model.entries import NO_LOSS, Entries
from qkdjax.model.long_run import MeanRates, Start
from qkdjax.model.params import Params
from qkdjax.model.topology import Topology

# The channels of the rate table: the supply, and the three cumulants of the key that messages spend in
# a second.
SUPPLY, MEAN, VARIANCE, THIRD = range(4)
_CUMULANTS = 3

_LEAST_STEP_BITS = 1e-3  # so that a pool without demand still has a smoothing of some width


class Buffers(NamedTuple):
    """What is constant at each pool."""

    session: Float[Array, "pool ..."]  # bit/s that no burst or load profile changes
    b_min: Float[Array, "pool ..."]
    b_max: Float[Array, "pool ..."]
    phi: Float[Array, "pool ..."]


class Rates(NamedTuple):
    """All that the solvers know of the parameters. For a batch, every array gains a last axis of points."""

    table: Float[Array, "channel entry ..."]  # the entries are in the order of `model.entries.Entries`
    buffers: Buffers
    step_bits: Float[Array, "pool ..."]  # a pool's largest typical draw in a step; scales the smoothing
    start: Start
    mean: MeanRates  # the long-run rates that gave the start


def pool_buffers(params: Params, topology: Topology) -> Buffers:
    """Return each pool's constants. What a site states for itself goes before `buffer.*`."""
    return Buffers(
        session=demand.session_demand(params.traffic, topology).sum(axis=1),
        b_min=topology.b_min.otherwise(params.buffer.b_min),
        b_max=topology.b_max.otherwise(params.buffer.b_max),
        phi=topology.phi.otherwise(params.buffer.phi),
    )


def rate_table(params: Params, topology: Topology) -> Rates:
    """Return the rate table at `params`, with the pools' constants and the levels at which they begin."""
    traffic = params.traffic
    buffers = pool_buffers(params, topology)

    # Supply.
    end_bps = _end_rates_by_loss_state(params, topology)
    usual_bps = end_bps[: topology.chains, NO_LOSS]
    condition_change = end_bps - usual_bps[topology.condition_chain][:, None]
    pool_bps = supply.pool_supply(topology, usual_bps)

    # Demand.
    rates = demand.message_rates(traffic, params.burst_share)
    carried = demand.carried(traffic, topology, topology.keyed_traffic)
    drawn = demand.drawn(traffic, topology, topology.keyed_traffic)
    bursts = demand.cumulants(traffic, drawn, rates.peak - rates.calm)
    calm = demand.cumulants(traffic, carried, rates.calm)
    mean_message_bps = Cumulants(*demand.cumulants(traffic, carried, rates.mean)).mean
    busiest = topology.peak_load * demand.cumulants(traffic, carried, rates.peak)

    # Detours.
    detour_bps = jnp.zeros(0, pool_bps.dtype)
    leg_bps = detour_bps
    if topology.detours is not None:
        mean_load = buffers.session + mean_message_bps
        peak_load = buffers.session + _peak_message_bps(topology, Cumulants(*calm), Cumulants(*bursts))
        margin = params.supply.margin
        detour_bps = relayed.detour_rates(topology.detours, pool_bps, mean_load, peak_load, margin)
        leg_bps = detour_bps[topology.detours.leg_detour]

    entries = Entries(
        calm=jnp.concatenate([pool_bps[None], calm]),
        conditions=_supply_entries(condition_change),
        down=_supply_entries(-usual_bps),
        bursts=_demand_entries(bursts),
        detours=_supply_entries(detour_bps),
        legs=_supply_entries(-leg_bps),
        nothing=_supply_entries(jnp.zeros(1, pool_bps.dtype)),
    )
    history = topology.history
    mean = MeanRates(
        supply=long_run.mean_supply(params, topology, end_bps, detour_bps),
        demand=buffers.session + history.mean_load * mean_message_bps,
    )
    return Rates(
        table=jnp.concatenate(entries, axis=1),
        buffers=buffers,
        step_bits=_step_bits(buffers.session, busiest),
        start=long_run.start_levels(params, history, mean, buffers.b_min, buffers.b_max, buffers.phi),
        mean=mean,
    )


def _end_rates_by_loss_state(params: Params, topology: Topology) -> Float[Array, "condition loss_state end"]:
    """Return the bit/s that each pool of a chain receives in each loss state. Different kinds add up."""
    kinds = events.kinds_of(params)
    kind_db = jnp.asarray([kinds[number].loss_db for number in events.lossy(kinds)], float)
    added_db = jnp.sum(events.loss_state_bits(len(kind_db)) * kind_db[None], axis=1)
    return jax.vmap(lambda step_db: supply.end_rates(params, topology, step_db), out_axes=1)(added_db)


def _peak_message_bps(topology: Topology, calm: Cumulants, bursts: Cumulants) -> Float[Array, " pool"]:
    """Return what each pool's messages spend in the busiest hour, while its largest draw is in a burst."""
    largest_burst = jax.ops.segment_max(bursts.mean, topology.draw_pool, topology.pools)
    surge = jnp.maximum(largest_burst, 0)  # the largest of no draws is −∞
    return topology.peak_load * (calm.mean + surge)


def _supply_entries(bps: Array) -> Float[Array, "channel entry"]:
    """Return entries that add `bps` to the supply, and nothing to the demand."""
    return jnp.pad(bps.ravel()[None], ((0, _CUMULANTS), (0, 0)))


def _demand_entries(cumulants: Float[Array, "cumulant entry"]) -> Float[Array, "channel entry"]:
    """Return entries that add `cumulants` to the demand, and nothing to the supply."""
    return jnp.pad(cumulants, ((1, 0), (0, 0)))


def _step_bits(
    session_bps: Float[Array, " pool"], busiest: Float[Array, "cumulant pool"]
) -> Float[Array, " pool"]:
    """Return each pool's largest typical draw in a second: its peak demand, or one message if that is more.

    This only sets the width of the smoothing, so no gradient passes through it.
    """
    messages = Cumulants(*jax.lax.stop_gradient(busiest))
    # Σ λ·bits³ over Σ λ·bits² is a mean size of the messages, in which the large ones count most.
    message_bits = messages.third / jnp.where(messages.variance > 0, messages.variance, 1)
    peak_bits = jax.lax.stop_gradient(session_bps) + messages.mean
    return jnp.maximum(jnp.maximum(peak_bits, message_bits), _LEAST_STEP_BITS)
