"""Turn the disturbances of each chain into changes to the pools that it feeds.

Disturbances overlap, and their effects do not add up: a chain that is cut loses nothing more by an
outage. So the starts and ends of a chain's disturbances, its *edges*, are first sorted by time and
resolved to one state at a time. Whenever the state moves, each of the chain's pools gets the new state's
entry of the rate table, and loses that of the old one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from qkdjax.core.errors import InputError
from qkdjax.model.replay import Replay
from qkdjax.model.topology import Topology
from qkdjax.sampling.arrays import Mask, OnHost, Rows, incidence
from qkdjax.sampling.detouring import Detouring, Switches
from qkdjax.sampling.entries import Changes
from qkdjax.sampling.packing import OFF, ON, Packing, SeedOwners, on_code, switch_code
from qkdjax.sampling.sources import STOPS_KEY, Intervals

# The code of a random edge is a switch of its source's effect. Each replayed edge has a later code.
#
# A chain's *tally* holds several counters in one integer, so that a single running sum follows them all:
#     | disturbances that hold it down | random losses, by kind | its condition, less its undisturbed one |
_ONE_CONDITION = 1
_CONDITION_BITS = 24
_LOSS_BITS = 24  # shared equally among the kinds of loss
_ONE_DOWN = 1 << (_CONDITION_BITS + _LOSS_BITS)

_UNDISTURBED = -1  # the state of a chain whose tally is 0; it has no entries


class _History(NamedTuple):
    """Each chain's state after each of its edges, by seed, then by chain, and then by time."""

    seed: Rows
    chain: Rows
    time: Rows
    state: Rows  # as `EntryNumbers` numbers them, or `_UNDISTURBED`
    is_down: Rows


class Disturbances:
    """The part of the sampler that follows chains and their detours.

    `source_chain` and `source_effect` give the chain and the effect of each source that disturbs a chain.
    """

    def __init__(
        self,
        source_chain: Int[np.ndarray, " source"],
        source_effect: Int[np.ndarray, " source"],
        topology: Topology,
        replay: Replay,
        changes: Changes,
        end_s: int,
    ) -> None:
        self.chains = topology.chains
        self._source_chain = source_chain
        self._chain_pools = np.asarray(topology.chain_pools, np.int64)
        self._replay = replay
        self._changes = changes
        self._end_s = end_s
        self._detouring = None
        if topology.detours is not None:
            self._detouring = Detouring(topology.detours, self.chains, end_s)

        lossy_kinds = topology.history.lossy_kinds
        self._loss_room = 1 << (_LOSS_BITS // lossy_kinds)  # a counter of losses stays below this
        self._one_loss = [self._loss_room**kind << _CONDITION_BITS for kind in range(lossy_kinds)]
        self._refuse_overflow(source_effect)

        # What an edge adds to the tally, by its code.
        random_jumps = [sign * jump for jump in (_ONE_DOWN, *self._one_loss) for sign in (1, -1)]
        self._first_replayed_code = len(random_jumps)
        replayed_tally = (
            replay.down.astype(np.int64) * _ONE_DOWN + (replay.condition - replay.chain) * _ONE_CONDITION
        )
        self._jumps = np.concatenate([random_jumps, np.diff(replayed_tally, prepend=0)])

        self._owners = SeedOwners(item_bits=self.chains.bit_length())
        self._packing = Packing(time_bits=end_s.bit_length(), code_bits=len(self._jumps).bit_length())
        # The edge at which each source starts, without the seed and the time.
        self._source_edges = self._packing.pack(owner=source_chain, code=on_code(source_effect))
        # For each side, what to add to a packed change so that it is for that pool and that side's entry.
        self._side_offsets = [
            changes.packing.pack(owner=pool, code=on_code(side))
            for side, pool in enumerate(self._chain_pools.T)
        ]

    @property
    def most_seeds(self) -> int:
        """The most seeds whose edges can be packed at once."""
        most = self._owners.seeds_within(self._packing) - 1  # the last is left to padding
        if self._detouring is None:
            return most
        return min(most, self._detouring.most_seeds)

    def reach(self, sources: int) -> sparse.sparray:
        """Return a matrix of pools × `sources` that is nonzero where a source can disturb a pool."""
        side_chain = np.arange(self.chains).repeat(self._changes.entries.sides)
        pool_chains = incidence(self._chain_pools.ravel(), side_chain, (self._changes.pools, self.chains))
        if self._detouring is not None:
            pool_chains += self._detouring.neighbours()
        own_sources = np.arange(len(self._source_chain))
        return pool_chains @ incidence(self._source_chain, own_sources, (self.chains, sources))

    def expected_changes(self, expected: Float[np.ndarray, " source"]) -> Float[np.ndarray, " pool"]:
        """Forecast each pool's changes under one seed, from the `expected` intervals of each source."""
        pools = self._changes.pools
        by_chain = self._expected_by_chain(expected)
        by_side = by_chain.repeat(self._changes.entries.sides)
        by_pool = np.bincount(self._chain_pools.ravel(), by_side, pools)
        if self._detouring is None:
            return by_pool
        return by_pool + np.bincount(self._detouring.part_pool, by_chain[self._detouring.part_chain], pools)

    def changes(
        self, ops: OnHost, random: Intervals, present: Mask, seeds: int, expected: np.ndarray
    ) -> list[Rows]:
        """Return arrays of packed changes, in no order, for the `random` disturbances and the replayed ones.

        `present` marks those of the `seeds` that are not padding.
        """
        real, edges = self._sorted_edges(ops, random, present, seeds)
        history = self._history(ops, real, edges)
        changes = self._state_changes(ops, history)
        if self._detouring is not None:
            changes.append(self._detour_changes(ops, self._detouring, history, expected))
        return changes

    def _refuse_overflow(self, source_effect: Int[np.ndarray, " source"]) -> None:
        """Refuse a chain with more sources of one kind of loss than the tally can count at once."""
        adds_loss = source_effect != STOPS_KEY
        _, counts = np.unique(
            [self._source_chain[adds_loss], source_effect[adds_loss]], axis=1, return_counts=True
        )
        if counts.max(initial=0) >= self._loss_room:
            raise InputError(
                f"disturbances.events: a chain of {counts.max():,} hops allows fewer kinds with a loss_db. "
                "Merge some of them."
            )

    def _expected_by_chain(self, expected: Float[np.ndarray, " source"]) -> Float[np.ndarray, " chain"]:
        """Forecast how many changes each chain makes to each of its pools under one seed."""
        # A replayed edge can end one state and begin another. A random interval has two edges.
        replayed = 2.0 * np.bincount(self._replay.chain, minlength=self.chains)
        intervals = expected[: len(self._source_chain)]
        return replayed + np.bincount(self._source_chain, 2 * intervals, self.chains)

    def _sorted_edges(self, ops: OnHost, random: Intervals, present: Mask, seeds: int) -> tuple[Mask, Rows]:
        """Return `real`, and all packed edges in order. Their owners are the chains under each seed."""
        packing = self._packing
        replay = self._replay
        untimed = packing.pack(owner=self._owners.first_of(random.seed))
        untimed |= ops.take(self._source_edges, random.source)

        replayed_codes = self._first_replayed_code + np.arange(len(replay.time))
        replayed = packing.pack(owner=replay.chain, time=replay.time, code=replayed_codes)
        each_seed = packing.pack(owner=self._owners.first_of(ops.xp.arange(seeds)))
        return ops.sort(
            [
                ops.blank(random.real, untimed | packing.pack(time=random.start, code=ON)),
                ops.blank(random.real, untimed | packing.pack(time=random.end, code=OFF)),
                ops.blank_seeds(present, each_seed[:, None] | replayed[None]),
            ]
        )

    def _history(self, ops: OnHost, real: Mask, edges: Rows) -> _History:
        """Follow each chain's state along its sorted edges."""
        xp = ops.xp
        entries = self._changes.entries
        # Every interval is closed by the end of the run, so the sum is back at 0 after each chain.
        jumps = ops.take(self._jumps, self._packing.code(edges))
        tally = ops.blank(real, xp.cumsum(jumps), 0)
        owner = self._packing.owner(edges)
        chain = self._owners.item(owner)

        is_down = tally >= _ONE_DOWN
        loss_state = 0
        for bit, one_loss in enumerate(self._one_loss):
            is_on = (tally & (one_loss * (self._loss_room - 1))) > 0  # several of one kind count as one
            loss_state = loss_state + is_on * (1 << bit)
        # An undisturbed condition has its chain's number.
        condition = chain + (tally & ((1 << _CONDITION_BITS) - 1))
        state = xp.where(is_down, entries.down_state(chain), entries.up_state(condition, loss_state))
        state = xp.where(tally == 0, _UNDISTURBED, state)
        return _History(self._owners.seed(owner), chain, self._packing.time(edges), state, is_down)

    def _state_changes(self, ops: OnHost, history: _History) -> list[Rows]:
        """Return the packed changes that turn a new state's entries on, and the old state's off."""
        entries = self._changes.entries
        # Each chain ends undisturbed, which is also the right state before the next chain's first edge.
        before = ops.xp.roll(history.state, 1)
        moves = (history.state != before) & (history.time < self._end_s)

        # The entry is first_state_entry + sides·state + side, and the lane is first_lane + pool. A packed
        # change is summed up from these parts, so that what the sides share is worked out only once.
        shared = self._changes.packing.pack(
            owner=self._changes.first_lane(history.seed),
            time=history.time,
            code=on_code(entries.first_state_entry),
        )
        changes = []
        for off, states in ((ON, history.state), (OFF, before)):
            has_entries = moves & (states != _UNDISTURBED)
            real, change, state, chain = ops.keep(has_entries, shared, states, history.chain)
            change = change + switch_code(entries.sides * state, off)
            for offsets in self._side_offsets:
                changes.append(ops.blank(real, change + ops.take(offsets, chain)))
        return changes

    def _detour_changes(
        self, ops: OnHost, detouring: Detouring, history: _History, expected: np.ndarray
    ) -> Rows:
        """Return the packed changes that turn the entries of a detour's parts on while it is in use."""
        flips = history.is_down != ops.xp.roll(history.is_down, 1)
        down = Switches(*ops.keep(flips, history.seed, history.chain, history.time, ~history.is_down))
        parts = detouring.parts_in_use(ops, down, self._expected_by_chain(expected))
        lane = self._changes.lane(parts.seed, ops.take(detouring.part_pool, parts.item))
        change = switch_code(self._changes.entries.first_detour_entry + parts.item, parts.off)
        return ops.blank(parts.real, self._changes.packing.pack(owner=lane, time=parts.time, code=change))
