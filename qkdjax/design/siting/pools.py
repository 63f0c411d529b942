"""The pools of a structure: what feeds them, what they carry, and which traffic depends on each.

`sketched` finds all that on the host, with the model's own routes and detours, but without a `Study`. So it
compiles nothing, and a search can afford it for hundreds of structures.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.sizing.episodes import Feeds, Loads, Loans, Supply
from qkdjax.design.sizing.repairs import Downtime
from qkdjax.model.events import kinds_of
from qkdjax.model.pairwise import Steady, pairwise_topology
from qkdjax.model.topology import Topology


class Needs(NamedTuple):
    """The share of a site's traffic of each reach that is down while a pool is dry."""

    site: Int[np.ndarray, " need"]
    pool: Int[np.ndarray, " need"]
    share: Float[np.ndarray, "need reach"]


class Pools(NamedTuple):
    """The pools of a structure, and how its traffic depends on them."""

    topology: Topology
    loads: Loads
    needs: Needs
    keyless: Float[np.ndarray, "site reach"]  # the share that has no key path, or lacks a key manager
    fibre: Int[np.ndarray, " pool"]  # equal for the pools that one cut stops together
    sites: Int[np.ndarray, "pool end"]  # where its key is stored


def kind_of_chains(structure: Structure) -> Int[np.ndarray, " chain"]:
    """Return the kind of each chain, in the order in which `Candidates.changes` builds them."""
    return np.repeat(np.arange(len(structure.chains)), structure.chains)


def sketched(candidates: Candidates, structure: Structure) -> tuple[Pools, Supply]:
    """Return the pools of a structure, and what feeds them."""
    if candidates.is_pairwise:
        return _chain_pools(candidates, structure)
    return _site_pools(candidates, structure)


def pools_of(candidates: Candidates, structure: Structure, topology: Topology) -> Pools:
    """Return the pools of a structure that has the routes of this `topology`."""
    mean, peak = _flows(candidates, structure)
    draw_pool = np.asarray(topology.draw_pool)
    draw_bps = (topology.draw_share * mean[topology.draw_site]).sum(axis=1)
    surge_bps = (topology.draw_share * (peak - mean)[topology.draw_site]).sum(axis=1)
    loads = Loads(np.bincount(draw_pool, draw_bps, topology.pools).astype(float), draw_pool, surge_bps)
    manager_down = float(candidates.study.params.keys.manager_unavailability)

    routes = topology.relaying
    if routes is None:
        site = np.arange(topology.sites)
        needs = Needs(site, site, np.ones(mean.shape))
        return Pools(
            topology, loads, needs, np.full(mean.shape, manager_down), site, np.stack([site, site], 1)
        )

    needs = Needs(np.asarray(topology.draw_site), draw_pool, np.asarray(topology.draw_share))
    managers = np.bincount(routes.leg_route, minlength=len(routes.route_share)) + 1
    route_down = routes.route_share * (1 - (1 - manager_down) ** managers)
    keyless = np.asarray(routes.unrouted) + np.bincount(routes.route_flow, route_down, mean.size).reshape(
        mean.shape
    )
    run = candidates.run[kind_of_chains(structure)]
    if len(run) == 0:  # such a network has one idle pool
        run = np.zeros(1, int)
    return Pools(topology, loads, needs, keyless, run, candidates.graph.site_ends[run])


def _flows(candidates: Candidates, structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the peak bit/s of the protected traffic, by site and reach."""
    worth = candidates.worth
    mean = (worth.demand_bps * structure.protected) @ candidates.reaches.T
    peak = (worth.peak_bps * structure.protected) @ candidates.reaches.T
    return mean, peak


def _site_pools(candidates: Candidates, structure: Structure) -> tuple[Pools, Supply]:
    """With pooled keys, each chain feeds the pools of its two sites."""
    stores = candidates.equipped(structure).astype(float)
    pools = pools_of(candidates, structure, dataclasses.replace(candidates.bare.topology, stores=stores))
    kind = kind_of_chains(structure)
    end_rates = candidates.end_rates(candidates.worth.demand_bps * structure.protected)
    feed_kind = np.repeat(kind, 2)
    feeds = Feeds(
        pool=candidates.graph.site_ends[candidates.run[kind]].ravel(),
        bps=end_rates[kind].ravel(),
        fibre=candidates.run[feed_kind],
        down=candidates.down.of(feed_kind),
        is_detour=np.zeros(len(feed_kind), bool),
    )
    return pools, Supply(feeds, _no_loans(pools))


def _no_loans(pools: Pools) -> Loans:
    return Loans(np.zeros(len(pools.fibre)), np.zeros(len(pools.fibre)))


def _chain_pools(candidates: Candidates, structure: Structure) -> tuple[Pools, Supply]:
    """With pairwise keys, a pool is fed by its own chain and by its detours."""
    kind = kind_of_chains(structure)
    run = candidates.run[kind]
    graph = candidates.graph.with_chains_on(run, candidates.hops[kind])
    steady = Steady(
        candidates.rate_bps[kind], *_flows(candidates, structure), structure.protected @ candidates.reaches.T
    )
    pooled = dataclasses.replace(candidates.bare.topology, chain_pools=graph.site_ends)
    topology = pairwise_topology(pooled, graph, steady, candidates.most_detours)
    pools = pools_of(candidates, structure, topology)

    own = Feeds(np.arange(len(kind)), steady.rate, run, candidates.down.of(kind), np.zeros(len(kind), bool))
    if topology.detours is None:
        return pools, Supply(own, _no_loans(pools))
    relayed = _detour_feeds(candidates, pools, own)
    feeds = Feeds(
        pool=np.concatenate([own.pool, relayed.pool]),
        bps=np.concatenate([own.bps, relayed.bps]),
        fibre=np.concatenate([own.fibre, relayed.fibre]),
        down=Downtime._make(map(np.concatenate, zip(own.down, relayed.down, strict=True))),
        is_detour=np.concatenate([own.is_detour, relayed.is_detour]),
    )

    # A leg lends key while the chain that its detour stands in for is down.
    stops_key = np.array([event.stops_key for event in kinds_of(candidates.study.params)])
    leg_detour = topology.detours.leg_detour
    in_use = (own.down.shares @ stops_key)[relayed.pool][leg_detour]
    share = np.bincount(topology.detours.leg_pool, in_use, len(kind))
    lent_bps = np.bincount(topology.detours.leg_pool, in_use * relayed.bps[leg_detour], len(kind))
    return pools, Supply(feeds, Loans(share, lent_bps / np.maximum(share, 1e-300)))


def _detour_feeds(candidates: Candidates, pools: Pools, chains: Feeds) -> Feeds:
    """Return what each detour brings, by the rule of `model.relayed.detour_rates`, and when it is down."""
    detours = pools.topology.detours
    assert detours is not None
    pool = np.asarray(detours.pool)
    loads = pools.loads
    surge_bps = np.zeros(len(loads.mean))
    np.maximum.at(surge_bps, loads.draw_pool, loads.draw_surge)
    peak_bps = loads.mean + surge_bps
    with_margin_bps = (1 + float(candidates.study.params.supply.margin)) * loads.mean

    bps = np.zeros(len(pool))
    for own_bps, wanted_bps in ((loads.mean, with_margin_bps), (peak_bps, peak_bps)):
        narrowest_bps = np.full(len(pool), np.inf)
        np.minimum.at(narrowest_bps, detours.leg_detour, (chains.bps - own_bps)[detours.leg_pool])
        for rank in range(detours.ranks):
            missing_bps = np.maximum(wanted_bps - np.bincount(pool, bps, len(wanted_bps)), 0)
            bps += (detours.rank == rank) * np.clip(narrowest_bps - bps, 0, missing_bps[pool])

    shares = np.zeros((len(pool), chains.down.shares.shape[1]))
    np.add.at(shares, detours.leg_detour, chains.down.shares[detours.leg_pool])
    # Only a twin lies on the pool's own fibre, so a detour's first leg tells whether one cut stops both.
    first_leg = np.asarray(detours.leg_pool)[np.searchsorted(detours.leg_detour, np.arange(len(pool)))]
    is_twin = chains.fibre[first_leg] == chains.fibre[pool]
    down = Downtime(shares, is_twin * chains.down.replayed_s[pool])
    return Feeds(pool, bps, chains.fibre[first_leg], down, np.ones(len(pool), bool))
