"""The differentiable table that turns a timeline's states into supply and demand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.model import demand, long_run, pairwise, supply
from qkdjax.model.long_run import MeanRates, Start
from qkdjax.model.params import Params
from qkdjax.model.topology import Topology

SUPPLY, MEAN, VARIANCE, THIRD = range(4)  # the channels of the rate table


class Buffers(NamedTuple):
    """What is constant at a pool."""

    session: Float[Array, "pool ..."]  # bit/s that no burst or load profile changes
    b_min: Float[Array, "pool ..."]
    b_max: Float[Array, "pool ..."]
    phi: Float[Array, "pool ..."]


class Rates(NamedTuple):
    """All that the solvers know of the parameters. For a batch, every array gains a last axis of points.

    The channels of `table` are supply, and the mean, variance and third cumulant of the key that
    messages spend in a second. Its first rows hold each pool when calm and undisturbed. Every later
    entry is what one state adds to one pool while it lasts, in this order: each pool of each
    condition without and with a random loss step; each pool of each chain when down; each draw in a
    burst; each detour's own pool, and then its legs; and a last entry of zeros, for boundaries that
    change nothing.
    """

    table: Float[Array, "channel entry ..."]
    buffers: Buffers
    step_bits: Float[Array, "pool ..."]  # a pool's largest typical draw in a step; scales the smoothing
    start: Start
    mean: MeanRates  # which gave the start


def pool_buffers(params: Params, topology: Topology) -> Buffers:
    return Buffers(
        session=demand.session_demand(params.traffic, topology).sum(axis=1),
        b_min=topology.b_min.otherwise(params.buffer.b_min),
        b_max=topology.b_max.otherwise(params.buffer.b_max),
        phi=topology.phi.otherwise(params.buffer.phi),
    )


def rate_table(params: Params, topology: Topology) -> Rates:
    traffic, buffers = params.traffic, pool_buffers(params, topology)
    steps = jnp.stack([jnp.zeros(()), jnp.asarray(params.disturbances.loss_step_db)])
    ends = jax.vmap(lambda step_db: supply.end_rates(params, topology, step_db), out_axes=1)(steps)
    usual = ends[: topology.chains, 0]
    live = ends - usual[topology.condition_chain][:, None]
    links = jnp.concatenate([live.ravel(), -usual.ravel()])

    calm, mean, peak = demand.message_rates(traffic, params.burst_share)
    carried = demand.carried(traffic, topology, topology.keyed_traffic)
    bursts = demand.cumulants(traffic, demand.drawn(traffic, topology, topology.keyed_traffic), peak - calm)
    supplied, messages = supply.pool_supply(topology, usual), demand.cumulants(traffic, carried, calm)
    mean_messages = demand.cumulants(traffic, carried, mean)[0]

    relayed = jnp.zeros(1, links.dtype)
    rate = None
    if (ways := topology.detours) is not None:
        load = buffers.session + mean_messages
        surge = jnp.maximum(jax.ops.segment_max(bursts[0], topology.draw_pool, topology.pools), 0)
        most = buffers.session + topology.peak_load * (messages[0] + surge)
        rate = pairwise.detour_rates(ways, supplied, load, most, params.supply.margin)
        relayed = jnp.concatenate([rate, -rate[ways.leg_detour], relayed])
    parts = [
        jnp.concatenate([supplied[None], messages]),
        jnp.pad(links[None], ((0, 3), (0, 0))),
        jnp.pad(bursts, ((1, 0), (0, 0))),
        jnp.pad(relayed[None], ((0, 3), (0, 0))),
    ]

    busiest, variance, third = jax.lax.stop_gradient(
        topology.peak_load * demand.cumulants(traffic, carried, peak)
    )
    lump = third / jnp.where(variance > 0, variance, 1)
    step_bits = jnp.maximum(jnp.maximum(jax.lax.stop_gradient(buffers.session) + busiest, lump), 1e-3)

    history = topology.history
    mean_rates = MeanRates(
        supply=long_run.mean_supply(params, topology, ends, rate),
        demand=buffers.session + history.mean_load * mean_messages,
    )
    start = long_run.start_levels(params, history, mean_rates, buffers.b_min, buffers.b_max, buffers.phi)
    return Rates(jnp.concatenate(parts, axis=1), buffers, step_bits, start, mean_rates)
