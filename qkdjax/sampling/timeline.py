"""Turn seeds into each pool's list of segments, in which supply and mean demand are constant.

A timeline holds states, not rates, so one timeline serves every value of the parameters that do not move
the events. A *lane* is one pool under one seed.

Suppose that a run lasts 1,000 s, and that a pool's chain is down from 200 s to 500 s. If that state is
entry 7 of the rate table, the lane has these three segments:

    end     200                500                  1000
    change  14: add entry 7    15: take it away     `Sampler.nothing`

`Study` makes the `Sampler`. `solvers.chunks` calls it on the host, and `solvers.device` within a program.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.model.events import Events
from qkdjax.model.rates import MEAN
from qkdjax.model.replay import Replay
from qkdjax.model.settings import DAY, HOUR, MONTH_DAYS, Profile, Run
from qkdjax.model.topology import Topology
from qkdjax.sampling import sources
from qkdjax.sampling.arrays import HOST, Mask, OnHost, Rows
from qkdjax.sampling.bursts import Bursts
from qkdjax.sampling.chains import Disturbances
from qkdjax.sampling.entries import Changes
from qkdjax.sampling.likelihood import Likelihood
from qkdjax.sampling.packing import item_of, sign_of
from qkdjax.sampling.sources import Intervals, Sources, Timing

# Rates and durations this close to the study's own, as a share of them, differ only by rounding to float32.
SAME_EVENTS = 1e-6


class Segments(NamedTuple):
    """The segments of some lanes, one lane after another, by seed and then by pool.

    A segment runs from the end of the one before to `end`, in seconds. Then entry `change // 2` of the rate
    table is added to the lane's rates or, if `change` is odd, taken away. A lane's last change is nothing.
    """

    end: Int[Rows, " segment"]
    change: Int[Rows, " segment"]
    rows: Int[Rows, " lane"]  # how many segments each lane has
    noise_key: UInt32[Rows, "lane word"]  # from which the step solver draws the lane's messages
    factors: Float[Rows, "lane factor"]  # see `Likelihood.factors`; no columns without weights or scores


class Drawn(NamedTuple):
    """The random events of some seeds."""

    disturbances: Intervals
    bursts: Intervals


def hourly_load(profile: Profile, end_s: int) -> Float[np.ndarray, " hour"] | None:
    """Return the factor on message rates in each hour of the run, or None if the profile is flat."""
    if not (profile.daily or profile.seasonal):
        return None
    by_hour = np.array(profile.daily or [1.0] * 24)
    by_day = np.repeat(profile.seasonal or [1.0] * 12, MONTH_DAYS)
    hours = np.arange(end_s // HOUR + 1)
    day_of_year = (profile.start_day - 1 + hours * HOUR // DAY) % len(by_day)
    return by_hour[hours % 24] / by_hour.mean() * by_day[day_of_year] / by_day.mean()


def _fixed_boundaries(run: Run, load: np.ndarray | None) -> Int[np.ndarray, " boundary"]:
    """Return the times at which every lane's segment ends: with the warm-up, the run, and each load."""
    times = [run.warmup_s, run.end_s]
    if load is not None:
        hours_with_new_load = np.flatnonzero(np.diff(load)) + 1
        times.extend(hours_with_new_load * HOUR)
    boundaries = np.unique(times).astype(np.int64)
    return boundaries[(boundaries > 0) & (boundaries <= run.end_s)]


class Sampler:
    """Draws the segments of any seed, the same whatever other seeds are drawn with it.

    `random` and `source_chain` come from `catalogue`: the first sources disturb the chains in
    `source_chain`, and the rest are the sites' bursts. `events` are the study's own rates and durations.
    `pools` names the pools, `load` is the `hourly_load`, and `bursting` marks the draws that bursts change.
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
        self.run = run
        self.load = load
        self.pools = topology.pools
        self.events = events
        self.family = sources.family_key(run.seed)
        # All that a device's program holds of this sampler. `family` is an argument of that program.
        unseeded = dataclasses.replace(run, seed=0)
        self.made_from = (
            random,
            source_chain,
            events,
            topology,
            replay,
            tuple(pools),
            unseeded,
            load,
            bursting,
        )
        self._sources = random
        self._source_chain = source_chain
        self._noise_keys = sources.name_keys(f"noise {name}" for name in pools)
        self._boundaries = _fixed_boundaries(run, load)

        self._changes = Changes.of(topology, run.end_s)
        self.nothing = self._changes.nothing
        on_chains = len(source_chain)
        self._disturbances = Disturbances(
            source_chain, random.effect[:on_chains], topology, replay, self._changes, run.end_s
        )
        self._bursts = Bursts(on_chains, len(random.key), bursting, topology, self._changes)

        # The seeds that are drawn at once must fit into the owner of a packed integer.
        self.most_seeds = min(self._changes.most_seeds, self._disturbances.most_seeds, limits.SEEDS)
        if self.most_seeds < 1:
            raise InputError("run.days: too long for a network and a script of this size. Shorten the run.")
        if run.rare_events:
            live = random.timing(events).live
            self._sources = random._replace(extra_per_s=self._likelihood.extra_per_s(live))

    @cached_property
    def _timing(self) -> Timing:
        """The sources' timing at the study's own events."""
        return self._sources.timing(self.events)

    @cached_property
    def _likelihood(self) -> Likelihood:
        count = len(self._sources.key)
        reach = self._disturbances.reach(count) + self._bursts.reach(count)
        return Likelihood(self._sources, self.events.shape[1], reach, self.run.end_s)

    def longest_episode_s(self, events: Events) -> float:
        """Return the longest mean duration of a random disturbance or burst, or 0 if there is none."""
        timing = self._sources.timing(events)
        return float(timing.on_s[timing.live].max(initial=0))

    def expected_segments(self, events: Events) -> Float[np.ndarray, " pool"]:
        """Forecast how many segments each pool has under one seed."""
        expected = self._sources.timing(events).expected(self.run.end_s)
        disturbances = self._disturbances.expected_changes(expected)
        return len(self._boundaries) + disturbances + self._bursts.expected_changes(expected)

    def sample(
        self,
        seeds: Rows,
        events: Events | None = None,
        *,
        scored: bool = False,
        ops: OnHost = HOST,
        family: Rows | None = None,
    ) -> Segments:
        """Draw the segments of at most `most_seeds` seeds, at `events` or else at the study's own.

        With `scored`, the lanes' factors include their scores. On a device, a seed below 0 is padding and
        gets no segments, and `family` replaces this sampler's own, so that the program holds no seed.
        """
        timing = self._timing_at(ops, self.events if events is None else events)
        if family is None:
            family = self.family
        present, keys = ops.keep(seeds >= 0, sources.seed_keys(family, seeds))
        drawn = self.intervals(ops, timing, (present, keys))
        end, change, rows = self._segments(ops, drawn, present, len(seeds))

        if scored or self.run.rare_events:
            by_seed = self._likelihood.factors(ops, timing, drawn, len(seeds), scored=scored)
            is_real_lane = rows > 0
            factors = by_seed.reshape(len(rows), -1) * is_real_lane[:, None]
        else:
            factors = ops.xp.zeros((len(rows), 0), np.float32)
        return Segments(end, change, rows, self._lane_noise_keys(keys), factors)

    def intervals(self, ops: OnHost, timing: Timing, seeds: tuple[Mask, Rows]) -> Drawn:
        """Draw the random events. `seeds` is as in `sources.intervals`: a mask, and the seeds' keys."""
        end_s = self.run.end_s
        expected = self._timing.expected(end_s)
        on_chains, on_sites = np.split(np.arange(len(self._sources.key)), [len(self._source_chain)])
        return Drawn(
            disturbances=sources.intervals(ops, self._sources, timing, on_chains, seeds, end_s, expected),
            bursts=sources.intervals(ops, self._sources, timing, on_sites, seeds, end_s, expected),
        )

    def lane_rates(
        self, table: Float[np.ndarray, "channel entry *point"], seed: int
    ) -> list[tuple[np.ndarray, Float[np.ndarray, "channel segment *point"]]]:
        """Return, for each pool under one seed, when its segments end and the table's channels within each.

        This spells out in NumPy the rates that a solver works out as it walks a timeline.
        """
        segments = self.sample(np.array([seed]))
        lane_starts = np.cumsum(segments.rows)[:-1]
        by_pool = zip(
            np.split(segments.end, lane_starts), np.split(segments.change, lane_starts), strict=True
        )
        lanes = []
        for pool, (ends, changes) in enumerate(by_pool):
            jumps = table[:, item_of(changes)]
            jumps[:, sign_of(changes) < 0] *= -1
            # A segment's own change comes at its end, so it counts only from the next segment on.
            rates = table[:, [pool]] + np.cumsum(jumps, axis=1) - jumps
            messages = np.maximum(rates[MEAN:], 0)
            if self.load is not None:
                starts = np.append(0, ends[:-1])
                segments_last = np.moveaxis(messages, 1, -1)  # a view, so this scales `messages`
                segments_last *= self.load[starts // HOUR]
            rates[MEAN:] = messages
            lanes.append((ends, rates))
        return lanes

    def _timing_at(self, ops: OnHost, events: Events) -> Timing:
        """Return the sources' timing at `events`, which may be traced."""
        xp = ops.xp
        # The study's own values, once rounded to float32, must not move an event by a second.
        is_own = xp.abs(events - self.events) <= SAME_EVENTS * self.events
        return self._sources.timing(xp.where(is_own, self.events, events), xp)

    def _segments(self, ops: OnHost, drawn: Drawn, present: Mask, seeds: int) -> tuple[Rows, Rows, Rows]:
        """Return the `end`, `change` and `rows` of `Segments`, by sorting every lane's packed changes."""
        xp = ops.xp
        end_s = self.run.end_s
        packing = self._changes.packing
        expected = self._timing.expected(end_s)

        # The lowest packed integer of each lane, and that of one more lane, which marks the end.
        lane_floors = packing.pack(owner=xp.arange(seeds * self.pools + 1))
        boundaries = lane_floors[:-1, None] | packing.pack(time=self._boundaries, code=self.nothing)[None]
        changes = [ops.blank_seeds(present, boundaries.reshape(seeds, -1))]
        if self._disturbances.chains:
            disturbances = drawn.disturbances.within(ops, end_s)
            changes += self._disturbances.changes(ops, disturbances, present, seeds, expected)
        if len(self._bursts.draws):
            changes += self._bursts.changes(ops, drawn.bursts.within(ops, end_s), expected)

        real, packed = ops.sort(changes)
        rows = xp.diff(xp.searchsorted(packed, lane_floors)).astype(np.int32)
        packed = ops.blank(real, packed, 0)
        return packing.time(packed, np.int32), packing.code(packed), rows

    def _lane_noise_keys(self, seed_keys: Rows) -> UInt32[Rows, "lane word"]:
        """Hash each seed with each pool's name, in two words of 32 bits, since a solver may lack 64."""
        bits = sources.mix(seed_keys[:, None] ^ self._noise_keys[None])
        return bits.ravel().view(np.uint32).reshape(-1, 2)
