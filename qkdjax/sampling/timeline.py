"""Turn seeds into each pool's list of segments, in which supply and mean demand are constant.

A timeline holds states, not rates, so one timeline serves every value of the differentiable parameters.
A *lane* is one pool under one seed.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32
from scipy import sparse

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.model.events import LOSS_STEP, Events
from qkdjax.model.rates import MEAN
from qkdjax.model.replay import Replay
from qkdjax.model.settings import DAY, HOUR, MONTH_DAYS, Profile, Run
from qkdjax.model.topology import Topology
from qkdjax.sampling import sources
from qkdjax.sampling.arrays import HOST, FanOut, Mask, OnHost, Rows
from qkdjax.sampling.detouring import Detouring, Switches
from qkdjax.sampling.likelihood import Likelihood
from qkdjax.sampling.packing import Packing
from qkdjax.sampling.sources import Intervals, Sources, Timing

# A chain's state is one integer, so that a running sum follows it: these are its three counters.
_CONDITION, _STEP, _DOWN = 1, 1 << 24, 1 << 42


class Segments(NamedTuple):
    """Lanes one after another, by seed and then by pool.

    A segment runs from the end of the one before to `end`. Then entry `change // 2` of the rate table
    is added to the lane's rates or, if `change` is odd, taken away. A lane's last change is nothing.
    """

    end: Int[Rows, " segment"]
    change: Int[Rows, " segment"]
    rows: Int[Rows, " lane"]
    noise_key: UInt32[Rows, "lane word"]
    factors: Float[Rows, "lane factor"]  # see `Likelihood.factors`; none if all weights are 1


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
    """Draws the segments of any seed, the same whatever other seeds are drawn with it.

    The first of `random` belong to the chains in `source_chain`, and the rest are the sites' bursts.
    `events` are the study's own.
    """

    def __init__(
        self,
        random: Sources,
        source_chain: Int[np.ndarray, " source"],
        events: Events,
        topology: Topology,
        replay: Replay,
        *,
        pools: Sequence[str],
        run: Run,
        load: np.ndarray | None,
        bursting: Bool[np.ndarray, " draw"],
    ) -> None:
        self.run, self.load, self.pools, self.events = run, load, topology.pools, events
        self._replay, self._ends = replay, np.asarray(topology.chain_pools, np.int64)
        self._noise_keys = sources.name_keys(f"noise {name}" for name in pools)
        self._sources, self._source_chain, chains = random, source_chain, topology.chains

        # The first row of each part of the rate table.
        self._down_state = 2 * len(topology.condition_chain)
        sides = self._ends.shape[1]
        self._burst_entry = self.pools + sides * (self._down_state + chains)
        self._detour_entry = self._burst_entry + len(topology.draw_site)
        self.nothing = 2 * (len(topology.entry_pool) - 1)
        self._draw_pool = np.asarray(topology.draw_pool, np.int64)
        self._bursting = np.flatnonzero(bursting & (len(random.key) > len(source_chain)))
        self._burst_source = len(source_chain) + np.asarray(topology.draw_site)[self._bursting]
        # None where every site has exactly one draw, which is its own number.
        self._draws = None
        if not (bursting.all() and np.array_equal(topology.draw_site, np.arange(topology.sites))):
            draws = FanOut.of(self._burst_source, len(random.key))
            self._draws = draws._replace(members=self._bursting[draws.members])
        self._detours = topology.detours and Detouring(topology.detours, chains, run.end_s)

        shifts = np.zeros(0) if load is None else (np.flatnonzero(np.diff(load)) + 1) * HOUR
        fixed = np.unique(np.concatenate([shifts, [run.warmup_s, run.end_s]])).astype(np.int64)
        self._fixed = fixed[(fixed > 0) & (fixed <= run.end_s)]
        state = replay.down * _DOWN + (replay.condition - replay.chain) * _CONDITION
        self._jumps = np.concatenate([[_DOWN, -_DOWN, _STEP, -_STEP], np.diff(state, prepend=0)])

        self._pool_packing = Packing(run.end_s.bit_length(), self.nothing.bit_length())
        self._chain_packing = Packing(run.end_s.bit_length(), len(self._jumps).bit_length())
        self._chain_bits = chains.bit_length()
        self._sides = [self._pool_packing.pack(self._ends[:, side], 0, 2 * side) for side in range(sides)]
        self._begun = self._chain_packing.pack(
            source_chain, 0, np.where(random.kind[: len(source_chain)] == LOSS_STEP, 2, 0)
        )
        self.most_seeds = min(
            (self._pool_packing.owners - 2) // self.pools,
            (self._chain_packing.owners >> self._chain_bits) - 1,
            self._detours.most_seeds - 1 if self._detours else limits.SEEDS,
        )
        if self.most_seeds < 1:
            raise InputError("run.days: too long for a network and a script of this size. Shorten the run.")
        if run.rare_events:
            self._sources = random._replace(extra_per_s=self._likelihood.extra_per_s(self._timing.live))
            del self._timing

    @cached_property
    def _timing(self) -> Timing:
        return self._sources.timing(self.events)

    @cached_property
    def _likelihood(self) -> Likelihood:
        chains, count = len(self._ends), len(self._sources.key)
        chain_pools = _ones(
            self._ends.ravel(), np.arange(chains).repeat(len(self._sides)), self.pools, chains
        )
        if self._detours:
            chain_pools += self._detours.neighbours()
        on_chains = _ones(self._source_chain, np.arange(len(self._source_chain)), chains, count)
        bursts = _ones(self._draw_pool[self._bursting], self._burst_source, self.pools, count)
        return Likelihood(self._sources, chain_pools @ on_chains + bursts, self.run.end_s)

    def longest_episode_s(self, events: Events) -> float:
        """The longest mean duration of a random disturbance or burst; 0 if there is none."""
        timing = self._sources.timing(events)
        return float(timing.on_s[timing.live].max(initial=0))

    def expected_segments(self, events: Events) -> Float[np.ndarray, " pool"]:
        """About how many segments each pool has under one seed."""
        expected = self._sources.timing(events).expected(self.run.end_s)
        on_chain, pools = self._on_chains(expected), self.pools
        segments = len(self._fixed) + np.bincount(
            self._ends.ravel(), on_chain.repeat(len(self._sides)), pools
        )
        segments = segments + np.bincount(
            self._draw_pool[self._bursting], 2 * expected[self._burst_source], pools
        )
        if self._detours:
            segments += np.bincount(self._detours.part_pool, on_chain[self._detours.part_chain], pools)
        return segments

    def sample(
        self, seeds: Rows, events: Events | None = None, *, scored: bool = False, ops: OnHost = HOST
    ) -> Segments:
        """At most `most_seeds` seeds. On a device, a seed below 0 is padding and gets no segments."""
        xp, packing, end_s = ops.xp, self._pool_packing, self.run.end_s
        events = self.events if events is None else events
        # The study's own values, once rounded to float32, must not move an event by a second.
        timing = self._sources.timing(
            xp.where(xp.abs(events - self.events) <= 1e-6 * self.events, self.events, events), xp
        )
        present, keys = ops.keep(seeds >= 0, sources.seed_keys(self.run.seed, seeds))
        expected, drawn = self._timing.expected(end_s), self.intervals(ops, timing, (present, keys))
        links, bursts = (each.within(ops, end_s) for each in drawn)

        first = packing.pack(xp.arange(len(seeds) * self.pools + 1), 0, 0)
        fixed = first[:-1, None] | packing.pack(0, self._fixed, self.nothing)[None]
        changes = [_of_present(ops, present, fixed.reshape(len(seeds), -1))]
        if len(self._ends):
            changes += self._link_changes(ops, links, present, len(seeds), expected)
        if len(self._bursting):
            changes += self._burst_changes(ops, bursts, expected)
        real, packed = ops.sort(changes)
        rows = xp.diff(xp.searchsorted(packed, first)).astype(np.int32)
        packed = ops.blank(real, packed, 0)
        noise = sources.mix(keys[:, None] ^ self._noise_keys[None]).ravel().view(np.uint32).reshape(-1, 2)

        factors = xp.zeros((len(rows), 0), np.float32)
        if scored or self.run.rare_events:
            factors = self._likelihood.factors(ops, timing, drawn, len(seeds), scored=scored)
            factors = factors.reshape(len(rows), -1) * (rows > 0)[:, None]
        return Segments(packing.time(packed, np.int32), packing.code(packed), rows, noise, factors)

    def intervals(self, ops: OnHost, timing: Timing, seeds: tuple[Mask, Rows]) -> list[Intervals]:
        """Those of the chains' sources, and the bursts."""
        end_s, numbers = self.run.end_s, np.arange(len(self._sources.key))
        return [
            sources.intervals(ops, self._sources, timing, chosen, seeds, end_s, self._timing.expected(end_s))
            for chosen in np.split(numbers, [len(self._source_chain)])
        ]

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

    def _on_chains(self, expected: Float[np.ndarray, " source"]) -> Float[np.ndarray, " chain"]:
        """About how often each chain's state changes under one seed."""
        chains, random = len(self._ends), expected[: len(self._source_chain)]
        return 2.0 * np.bincount(self._replay.chain, minlength=chains) + np.bincount(
            self._source_chain, 2 * random, chains
        )

    def _link_changes(
        self, ops: OnHost, random: Intervals, present: Mask, seeds: int, expected: np.ndarray
    ) -> list[Rows]:
        """Resolve each chain's overlapping disturbances to one state, and tell its pools."""
        xp, packing, replay = ops.xp, self._chain_packing, self._replay
        begun = packing.pack(random.seed << self._chain_bits, 0, 0) | ops.take(self._begun, random.source)
        replayed = packing.pack(replay.chain, replay.time, 4 + np.arange(len(replay.time)))
        replayed = packing.pack(xp.arange(seeds) << self._chain_bits, 0, 0)[:, None] | replayed[None]
        real, packed = ops.sort(
            [
                ops.blank(random.real, begun | packing.pack(0, random.start, 0)),
                ops.blank(random.real, begun | packing.pack(0, random.end, 1)),
                _of_present(ops, present, replayed),
            ]
        )

        # Every interval is closed by the end of the run, so the sum is back at 0 after each chain.
        counters = ops.blank(real, xp.cumsum(ops.take(self._jumps, packing.code(packed))), 0)
        owner, time, down = packing.owner(packed), packing.time(packed), counters >= _DOWN
        seed, chain = owner >> self._chain_bits, owner & ((1 << self._chain_bits) - 1)
        live = 2 * (chain + (counters & (_STEP - 1))) + (counters >= _STEP)
        state = xp.where(counters == 0, -1, xp.where(down, self._down_state + chain, live))
        before = xp.roll(state, 1)
        moved = (state != before) & (time < self.run.end_s)

        when, changes = self._pool_packing.pack(seed * self.pools, time, 2 * self.pools), []
        for leaving, which in enumerate((state, before)):
            real, at, entry, moved_chain = ops.keep(moved & (which >= 0), when, which, chain)
            change = at + (2 * len(self._sides) * entry + leaving)
            changes += [ops.blank(real, change + ops.take(side, moved_chain)) for side in self._sides]
        if self._detours:
            switches = Switches(*ops.keep(down != xp.roll(down, 1), seed, chain, time, ~down))
            used = self._detours.parts_in_use(ops, switches, self._on_chains(expected))
            lane = used.seed * self.pools + ops.take(self._detours.part_pool, used.item)
            change = self._pool_packing.pack(lane, used.time, 2 * (self._detour_entry + used.item) + used.off)
            changes.append(ops.blank(used.real, change))
        return changes

    def _burst_changes(self, ops: OnHost, bursts: Intervals, expected: np.ndarray) -> list[Rows]:
        """Tell every pool on which a site draws of the site's bursts."""
        packing, (real, seed, source, start, end) = self._pool_packing, bursts
        draw = source - len(self._source_chain)
        if self._draws is not None:
            real, burst, draw = ops.expand(self._draws, source, real, expected[self._burst_source].sum())
            seed, start, end = (ops.take(field, burst) for field in (seed, start, end))
        lane = seed * self.pools + ops.take(self._draw_pool, draw)
        change = packing.pack(lane, 0, 2 * (self._burst_entry + draw))
        # At the end of the run this sorts before the lane's last segment, which is then empty.
        return [ops.blank(real, change | packing.pack(0, time, off)) for off, time in enumerate((start, end))]


def _of_present(ops: OnHost, present: Mask, by_seed: Rows) -> Rows:
    return ops.blank(present, by_seed.T).T.ravel()


def _ones(row: np.ndarray, column: np.ndarray, *shape: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape)
