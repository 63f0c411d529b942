"""The differentiable table that turns a timeline's states into supply and demand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.model import demand, supply
from qkdjax.model.params import Params
from qkdjax.model.topology import Topology

SUPPLY, MEAN, VARIANCE, THIRD = range(4)  # the channels of the rate table


class Buffers(NamedTuple):
    """What is constant at a site."""

    session: Float[Array, "site ..."]  # bit/s that no burst or load profile changes
    b_min: Float[Array, "site ..."]
    b_max: Float[Array, "site ..."]
    phi: Float[Array, "site ..."]


class Rates(NamedTuple):
    """All that the solvers know of the parameters. For a batch, every array gains a last axis of points.

    The channels of `table` are supply, and the mean, variance and third cumulant of the key that
    messages spend in a second. Its first rows hold each site when calm and undisturbed. Every later
    entry is what one state adds to one site while it lasts, in this order: each end of each
    condition without and with a random loss step; each end of each chain when down; each flow in a
    burst; and a last entry of zeros, for boundaries that change nothing.
    """

    table: Float[Array, "channel entry ..."]
    buffers: Buffers
    step_bits: Float[Array, "site ..."]  # a site's largest typical draw in a step; scales the smoothing


def site_buffers(params: Params, topology: Topology) -> Buffers:
    return Buffers(
        session=demand.session_demand(params.traffic, topology).sum(axis=1),
        b_min=topology.b_min.otherwise(params.buffer.b_min),
        b_max=topology.b_max.otherwise(params.buffer.b_max),
        phi=topology.phi.otherwise(params.buffer.phi),
    )


def rate_table(params: Params, topology: Topology) -> Rates:
    traffic = params.traffic
    steps = jnp.stack([jnp.zeros(()), jnp.asarray(topology.loss_step_db)])
    ends = jax.vmap(lambda step_db: supply.end_rates(params, topology, step_db), out_axes=1)(steps)
    usual = ends[: len(topology.chain_ends), 0]
    live = ends - usual[topology.condition_chain][:, None]
    links = jnp.concatenate([live.ravel(), -usual.ravel()])

    calm, _, peak = demand.message_rates(traffic, topology.burst_share)
    scale = jnp.asarray(topology.traffic)
    carried = demand.carried(topology, scale)
    bursts = demand.cumulants(traffic, scale, peak - calm)[:, topology.flow_origin]
    sites = [supply.site_supply(topology, usual)[None], demand.cumulants(traffic, carried, calm)]
    parts = [
        jnp.concatenate(sites),
        jnp.pad(links[None], ((0, 3), (0, 0))),
        jnp.pad(bursts, ((1, 0), (0, 1))),
    ]

    buffers = site_buffers(params, topology)
    mean, variance, third = jax.lax.stop_gradient(
        topology.peak_load * demand.cumulants(traffic, carried, peak)
    )
    lump = third / jnp.where(variance > 0, variance, 1)
    step_bits = jnp.maximum(jnp.maximum(jax.lax.stop_gradient(buffers.session) + mean, lump), 1e-3)
    return Rates(jnp.concatenate(parts, axis=1), buffers, step_bits)
