"""A key network in plain NumPy whose pools are coupled, to hold the pairwise model against.

It takes from a study its parameters, the paths of its routes and detours, and when each disturbance and burst
begins and ends. It works out every rate itself, and steps through every second. Unlike in the model:

- traffic that one pool blocks draws on no other;
- traffic falls back on its whole route as soon as one of its pools is below b_min;
- a detour relays only key that all its legs have.

Every chain must be one hop on the exponential curve, and every site must have a traffic factor of 1.
"""

from typing import NamedTuple

import numpy as np

from qkdjax.sampling import sources
from qkdjax.sampling.arrays import HOST


class Ledger(NamedTuple):
    """Bits over the run, by keyed architecture, seed and pool."""

    made: np.ndarray
    received: np.ndarray  # from its own detours
    relayed: np.ndarray  # as a leg of others'
    spent: np.ndarray
    overflow: np.ndarray
    stored: np.ndarray  # at the end, less at the start


class Outcome(NamedTuple):
    """Shares of time, by seed, site, reach and keyed architecture."""

    unserved: np.ndarray
    moved: np.ndarray
    ledger: Ledger


def _incidence(rows, columns, shape):
    matrix = np.zeros(shape)
    matrix[rows, columns] = 1
    return matrix


class KeyNetwork:
    """`cuts` are those that the study replays: (start, end) by the name of the pool."""

    def __init__(self, study, cuts=None):
        self.params, self.sites, pools = study.params, len(study.sites), len(study.pools)
        routes, ways = study.topology.relaying, study.topology.detours
        self.flow, self.share = routes.route_flow, routes.route_share
        self.crosses = _incidence(routes.leg_route, routes.leg_pool, (len(self.flow), pools))
        self.stands_in = self.legs = np.zeros((0, pools))
        if ways is not None:
            self.stands_in = np.eye(pools)[ways.pool]
            self.legs = _incidence(ways.leg_detour, ways.leg_pool, self.stands_in.shape)

        fiber, curve = self.params.fiber, self.params.qkd
        km = np.array([study.network.links[chain.links[0]].length_km for chain in study.chains])
        self.rate = curve.r0_bps * 10 ** (-curve.eta * (fiber.alpha * km + fiber.fixed_loss_db))
        self.down, stepped, self.bursting = _states(study)
        for name, (start, end) in (cuts or {}).items():
            self.down[start:end, :, study.pools.index(name)] = True
        step = 10 ** (-curve.eta * study.settings.disturbances.loss_step_db)
        self.made = np.where(self.down, 0, np.where(stepped, step, 1) * self.rate)

        self.calm, self.mean, self.peak = self._route_demand(study.settings.bursts.share)
        in_use = (self.down @ self.stands_in.T > 0) & (self.down @ self.legs.T == 0)
        self.asked = in_use * self._detour_rates()  # second, seed, detour

    @property
    def supply(self):
        """By second, seed and pool, if every detour gets what it asks for."""
        return self.made + self.asked @ (self.stands_in - self.legs)

    def demand(self, second):
        """By seed and route."""
        return np.where(self.bursting[second][..., self.flow // 2], self.peak, self.calm)

    def run(self):
        buffer, (seconds, seeds, pools) = self.params.buffer, self.made.shape
        phi = np.array([0, buffer.phi])[:, None, None]
        level = np.full((2, seeds, pools), buffer.b_max)
        received, relayed, spent, overflow = np.zeros((4, *level.shape))
        unserved, moved = np.zeros((2, 2, seeds, len(self.flow)))
        for second in range(seconds):
            falls_back = phi * ((level < buffer.b_min) @ self.crosses.T > 0)
            level = level + self.made[second]
            asked = np.broadcast_to(self.asked[second], (2, seeds, len(self.legs)))
            carried = asked * _granted(asked, self.legs, level)
            level += carried @ (self.stands_in - self.legs)
            wanted = (1 - falls_back) * self.demand(second)
            granted = _granted(wanted, self.crosses, level)
            drawn = (wanted * granted) @ self.crosses
            level -= drawn
            assert level.min() > -1e-3
            overflow += np.maximum(level - buffer.b_max, 0)
            level = np.minimum(level, buffer.b_max)
            received += carried @ self.stands_in
            relayed += carried @ self.legs
            spent += drawn
            unserved += (1 - falls_back) * (1 - granted)
            moved += falls_back
        to_flow = self.share[:, None] * np.eye(2 * self.sites)[self.flow]
        by_flow = [
            np.moveaxis(total @ to_flow, 0, -1).reshape(seeds, -1, 2, 2) / seconds
            for total in (unserved, moved)
        ]
        made = np.broadcast_to(self.made.sum(axis=0), level.shape)
        return Outcome(*by_flow, Ledger(made, received, relayed, spent, overflow, level - buffer.b_max))

    def _route_demand(self, burst_share):
        """Bit/s when the route's site is calm, on average, and in a burst."""
        traffic, by_reach = self.params.traffic, np.zeros((3, 2))
        for kind in traffic.classes.values():
            peak = kind.burst_factor if traffic.arrivals == "mmpp" else 1
            factors = np.array([(1 - burst_share * peak) / (1 - burst_share), 1, peak])
            bps = kind.refresh_hz * traffic.session_bits + factors * kind.rate_hz * kind.mac_bits
            by_reach[:, ["centre", "neighbour"].index(kind.reach)] += bps
        return by_reach[:, self.flow % 2] * self.share

    def _detour_rates(self):
        """The rule of docs/model.md. At a pool's peak, the site that adds most is in a burst."""
        mean = self.mean @ self.crosses
        surges = [
            ((self.peak - self.calm) * (self.flow // 2 == site)) @ self.crosses for site in range(self.sites)
        ]
        peak = self.calm @ self.crosses + np.max(surges, axis=0)
        rates = np.zeros(len(self.legs))
        for pool, own in enumerate(self.stands_in.T):
            for need, kept in (((1 + self.params.supply.margin) * mean[pool], mean), (peak[pool], peak)):
                for detour in np.flatnonzero(own):
                    spare = (self.rate - kept)[self.legs[detour] > 0].min() - rates[detour]
                    rates[detour] += max(min(need - rates @ own, spare), 0)
        return rates


def _states(study):
    """By second and seed: which links are down, which have a loss step, and which sites are in a burst."""
    sampler, run = study.sampler, study.settings.run
    keys = sources.seed_keys(sources.family_key(run.seed), np.arange(study.seeds))
    links = np.zeros((2, run.end_s, study.seeds, len(study.pools)), bool)
    on_chains, bursts = (
        each.within(HOST, run.end_s)[1:] for each in sampler.intervals(HOST, sampler._timing, (True, keys))
    )
    for seed, source, start, end in zip(*on_chains, strict=True):
        adds_loss = sampler._sources.effect[source] != sources.STOPS_KEY
        links[int(adds_loss), start:end, seed, sampler._source_chain[source]] = True
    bursting = np.zeros((run.end_s, study.seeds, len(study.sites)), bool)
    for seed, source, start, end in zip(*bursts, strict=True):
        bursting[start:end, seed, source - len(sampler._source_chain)] = True
    return *links, bursting


def _granted(wanted, crosses, stock):
    """Each path's share of what it wants. All rise together, and each stops at its first dry pool."""
    granted, rising = np.zeros(wanted.shape), np.ones(wanted.shape, bool)
    while rising.any():
        asked, left = (wanted * rising) @ crosses, np.maximum(stock - (wanted * granted) @ crosses, 0)
        room = np.divide(left, asked, out=np.full(left.shape, np.inf), where=asked > 0)
        least = room.min(axis=-1, keepdims=True)
        granted = np.where(rising, np.minimum(granted + least, 1), granted)
        rising &= (granted < 1) & ((room <= least) @ crosses.T == 0)
    return granted
