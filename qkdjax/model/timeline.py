"""Turn seeds into each pool's list of segments, in which supply and mean demand are constant.

A timeline holds states, not rates, so one timeline serves every value of the differentiable parameters.
A *lane* is one pool under one seed.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.model import sources
from qkdjax.model.detouring import Detouring, Switches
from qkdjax.model.disturbances.replay import Replay
from qkdjax.model.packing import FanOut, Packing
from qkdjax.model.rates import MEAN
from qkdjax.model.settings import (
    DAY,
    HOUR,
    MINUTE,
    MONTH,
    MONTH_DAYS,
    YEAR,
    Bursts,
    Disturbances,
    Profile,
    Run,
)
from qkdjax.model.topology import Topology, buffered_sites
from qkdjax.network.graph import Network
from qkdjax.network.routing import Chain

# A chain's state is one integer, so that a running sum follows it: these are its three counters.
_CONDITION, _STEP, _DOWN = 1, 1 << 24, 1 << 42


class Segments(NamedTuple):
    """Lanes one after another, by seed and then by pool.

    A segment runs from the end of the one before to `end`. Then entry `change // 2` of the rate table
    is added to the lane's rates or, if `change` is odd, taken away. A lane's last change is nothing.
    """

    end: Int[np.ndarray, " segment"]
    change: Int[np.ndarray, " segment"]
    rows: Int[np.ndarray, " lane"]
    noise_key: UInt32[np.ndarray, "lane word"]


def hourly_load(profile: Profile, end_s: int) -> Float[np.ndarray, " hour"] | None:
    """The factor on message rates in each hour of the run; None if the profile is flat."""
    if not (profile.daily or profile.seasonal):
        return None
    hours = np.arange(end_s // HOUR + 1)
    daily = np.array(profile.daily or [1.0] * 24)
    by_day = np.repeat(profile.seasonal or [1.0] * 12, MONTH_DAYS)
    day = (profile.start_day - 1 + hours * HOUR // DAY) % len(by_day)
    return daily[hours % 24] / daily.mean() * by_day[day] / by_day.mean()


class Sampler:
    """Draws the segments of any seed, the same whatever other seeds are drawn with it."""

    def __init__(
        self,
        network: Network,
        chains: Sequence[Chain],
        topology: Topology,
        replay: Replay,
        *,
        pools: Sequence[str],
        run: Run,
        disturbances: Disturbances,
        bursts: Bursts | None,
        load: np.ndarray | None,
        bursting: Bool[np.ndarray, " draw"],
    ) -> None:
        self.run, self.load, self.pools = run, load, topology.pools
        self._replay, self._ends = replay, np.asarray(topology.chain_pools, np.int64)
        names = [site.name for site in buffered_sites(network)]
        self._noise_keys = sources.name_keys(f"noise {name}" for name in pools)
        self._links, self._link_chain, self._link_step = _link_sources(network, chains, disturbances)
        self._bursts = _burst_sources(names, bursts)

        # The first row of each part of the rate table.
        self._down_state = 2 * len(topology.condition_chain)
        sides = self._ends.shape[1]
        self._burst_entry = self.pools + sides * (self._down_state + len(chains))
        self._detour_entry = self._burst_entry + len(topology.draw_site)
        self.nothing = 2 * (len(topology.entry_pool) - 1)
        self._draw_pool = np.asarray(topology.draw_pool, np.int64)
        # None where every site has exactly one draw, which is its own number.
        self._bursting, self._draws = np.flatnonzero(bursting), None
        if not (bursting.all() and np.array_equal(topology.draw_site, np.arange(len(names)))):
            draws = FanOut.of(np.asarray(topology.draw_site)[bursting], len(names))
            self._draws = draws._replace(members=self._bursting[draws.members])
        self._detours = topology.detours and Detouring(topology.detours, len(chains), run.end_s)

        shifts = np.zeros(0) if load is None else (np.flatnonzero(np.diff(load)) + 1) * HOUR
        fixed = np.unique(np.concatenate([shifts, [run.warmup_s, run.end_s]])).astype(np.int64)
        self._fixed = fixed[(fixed > 0) & (fixed <= run.end_s)]
        state = replay.down * _DOWN + (replay.condition - replay.chain) * _CONDITION
        self._jumps = np.concatenate([[_DOWN, -_DOWN, _STEP, -_STEP], np.diff(state, prepend=0)])

        self._pool_packing = Packing(run.end_s.bit_length(), self.nothing.bit_length())
        self._chain_packing = Packing(run.end_s.bit_length(), len(self._jumps).bit_length())
        self._chain_bits = len(chains).bit_length()
        self._sides = [self._pool_packing.pack(self._ends[:, side], 0, 2 * side) for side in range(sides)]
        self._most_seeds = min(
            (self._pool_packing.owners - 1) // self.pools,
            self._chain_packing.owners >> self._chain_bits,
            self._detours.most_seeds if self._detours else limits.SEEDS,
        )
        if not self._most_seeds:
            raise InputError("run.days: too long for a network and a script of this size. Shorten the run.")

    @property
    def random(self) -> bool:
        return bool(len(self._links.key) or len(self._bursts.key))

    @property
    def longest_episode_s(self) -> float:
        """The longest mean duration of a random disturbance or burst."""
        return float(np.concatenate([self._links.on_s, self._bursts.on_s, [0.0]]).max())

    def expected_segments(self) -> Float[np.ndarray, " pool"]:
        """About how many segments each pool has under one seed."""
        chains, end_s = len(self._ends), self.run.end_s
        on_chain = 2.0 * np.bincount(self._replay.chain, minlength=chains)
        on_chain += 2 * np.bincount(self._link_chain, self._links.expected(end_s), chains)
        bursts = 2 * self._bursts.expected(end_s).max(initial=0)
        segments = len(self._fixed) + bursts * np.bincount(
            self._draw_pool[self._bursting], minlength=self.pools
        )
        segments = segments + np.bincount(
            self._ends.ravel(), np.repeat(on_chain, len(self._sides)), self.pools
        )
        if self._detours:
            segments += np.bincount(self._detours.part_pool, on_chain[self._detours.part_chain], self.pools)
        return segments

    def sample(self, seeds: Int[np.ndarray, " seed"]) -> Segments:
        if len(seeds) > self._most_seeds:
            halves = (self.sample(half) for half in np.array_split(seeds, 2))
            return Segments._make(map(np.concatenate, zip(*halves, strict=True)))
        keys = sources.seed_keys(self.run.seed, seeds)
        packing, lanes = self._pool_packing, np.arange(len(seeds) * self.pools + 1)
        first = packing.pack(lanes, 0, 0)
        fixed = (first[:-1, None] | packing.pack(0, self._fixed, self.nothing)[None]).ravel()
        packed = np.concatenate([*self._link_changes(keys), *self._burst_changes(keys), fixed])
        packed.sort()
        rows = np.diff(np.searchsorted(packed, first)).astype(np.int32)
        noise = sources.mix(keys[:, None] ^ self._noise_keys[None]).astype("<u8").view("<u4").reshape(-1, 2)
        return Segments(packing.time(packed), packing.code(packed), rows, noise)

    def lane_rates(
        self, table: Float[np.ndarray, "channel entry *point"], seed: int
    ) -> list[tuple[np.ndarray, Float[np.ndarray, "channel segment *point"]]]:
        """For each pool under one seed: when its segments end, and the table's channels within each."""
        segments, lanes = self.sample(np.array([seed])), []
        splits = np.cumsum(segments.rows)[:-1]
        by_pool = zip(np.split(segments.end, splits), np.split(segments.change, splits), strict=True)
        signed = np.stack([table, -table], axis=2).reshape(len(table), -1, *table.shape[2:])
        for pool, (ends, change) in enumerate(by_pool):
            jumps = signed[:, change]
            rates = table[:, [pool]] + np.cumsum(jumps, axis=1) - jumps
            rates[MEAN:] = np.maximum(rates[MEAN:], 0)
            if self.load is not None:
                np.moveaxis(rates[MEAN:], 1, -1)[...] *= self.load[np.append(0, ends[:-1]) // HOUR]
            lanes.append((ends, rates))
        return lanes

    def _link_changes(self, keys: np.ndarray) -> list[np.ndarray]:
        """Resolve each chain's overlapping disturbances to one state, and tell its pools."""
        packing, replay = self._chain_packing, self._replay
        seed, source, start, end = sources.intervals(self._links, keys, self.run.end_s)
        owner = (seed << self._chain_bits) | self._link_chain.take(source)
        begun = packing.pack(owner, 0, 2 * self._link_step.take(source))
        seeds = packing.pack(np.arange(len(keys)) << self._chain_bits, 0, 0)
        replayed = (
            seeds[:, None] | packing.pack(replay.chain, replay.time, 4 + np.arange(len(replay.time)))[None]
        )
        packed = np.concatenate(
            [begun | packing.pack(0, start, 0), begun | packing.pack(0, end, 1), replayed.ravel()]
        )
        packed.sort()

        # Every interval is closed by the end of the run, so the sum is back at 0 after each chain.
        counters = np.cumsum(self._jumps.take(packing.code(packed)))
        owner, time = packing.owner(packed), packing.time(packed).astype(np.int64)
        chain = owner & ((1 << self._chain_bits) - 1)
        live = 2 * (chain + (counters & (_STEP - 1))) + (counters >= _STEP)
        state = np.where(counters >= _DOWN, self._down_state + chain, live)
        state[counters == 0] = -1
        before = np.roll(state, 1)
        moved = (state != before) & (time < self.run.end_s)

        when = self._pool_packing.pack((owner >> self._chain_bits) * self.pools, time, 2 * self.pools)
        changes = []
        for leaving, which in enumerate((state, before)):
            at = np.flatnonzero(moved & (which >= 0))
            change, moved_chain = (
                when.take(at) + (2 * len(self._sides) * which.take(at) + leaving),
                chain.take(at),
            )
            changes += [change + side.take(moved_chain) for side in self._sides]
        if self._detours:
            down = counters >= _DOWN
            at = np.flatnonzero(np.diff(down, prepend=False))
            used = self._detours.parts_in_use(
                Switches(owner[at] >> self._chain_bits, chain[at], time[at], ~down[at])
            )
            lane = used.seed * self.pools + self._detours.part_pool.take(used.item)
            changes.append(
                self._pool_packing.pack(lane, used.time, 2 * (self._detour_entry + used.item) + used.off)
            )
        return changes

    def _burst_changes(self, keys: np.ndarray) -> list[np.ndarray]:
        """Tell every pool on which a site draws of the site's bursts."""
        seed, draw, start, end = sources.intervals(self._bursts, keys, self.run.end_s)
        if self._draws is not None:
            burst, draw = self._draws.expand(draw)
            seed, start, end = seed.take(burst), start.take(burst), end.take(burst)
        packing = self._pool_packing
        change = packing.pack(
            seed * self.pools + self._draw_pool.take(draw), 0, 2 * (self._burst_entry + draw)
        )
        # At the end of the run this sorts before the lane's last segment, which is then empty.
        return [change | packing.pack(0, start, 0), change | packing.pack(0, end, 1)]


def _link_sources(
    network: Network, chains: Sequence[Chain], script: Disturbances
) -> tuple[sources.Sources, np.ndarray, np.ndarray]:
    """The random disturbances of every hop, with each one's chain and whether it is a loss step."""
    rows = []
    seen: Counter[tuple[str, ...]] = Counter()
    for c, chain in enumerate(chains):
        hops, laid_on = [network.links[i] for i in chain.links], Counter[int]()
        for link in hops:
            ends = tuple(sorted((link.source, link.target)))
            seen[ends] += 1
            cuts = script.cuts_a_year(link) / YEAR
            if link.origin is not None:
                laid_on[link.origin] += 1
                cuts = 0.0
            for kind, rate, on_s in (
                ("outage", script.outages_per_month / MONTH, script.outage_minutes * MINUTE),
                ("maintenance", script.maintenance_per_year / YEAR, script.maintenance_hours * HOUR),
                ("step", script.loss_steps_per_month / MONTH, script.loss_step_hours * HOUR),
                ("cut", cuts, script.repair_hours * HOUR),
            ):
                if rate > 1e-30:
                    periodic = kind == "maintenance"
                    off_s = max(1 / rate - on_s if periodic else 1 / rate, 1e-9)
                    rows.append((f"{kind} {ends} {seen[ends]}", off_s, on_s, periodic, c, kind == "step"))
        # Chains on one fibre have one source of cuts, however their trusted nodes divide it.
        for origin in laid_on:
            if cuts := float(f"{sum(script.cuts_a_year(hop) for hop in hops if hop.origin == origin):.12g}"):
                rows.append((f"cut {origin}", YEAR / cuts, script.repair_hours * HOUR, False, c, False))
    names, off, on, periodic_, chain_, step = zip(*rows, strict=True) if rows else [()] * 6
    drawn = sources.Sources(sources.name_keys(names), np.array(off), np.array(on), np.array(periodic_, bool))
    return drawn, np.array(chain_, np.int64), np.array(step, np.int64)


def _burst_sources(names: Sequence[str], bursts: Bursts | None) -> sources.Sources:
    if bursts is None or bursts.per_month < 1e-20:
        return sources.Sources(sources.name_keys([]), np.zeros(0), np.zeros(0), np.zeros(0, bool))
    ones = np.ones(len(names))
    keys = sources.name_keys(f"burst {name}" for name in names)
    return sources.Sources(keys, ones * MONTH / bursts.per_month, ones * bursts.minutes * MINUTE, ones < 0)
