"""When each detour is in use: while its own chain is down and none of its legs is.

Only pairwise keys have detours, so here a chain and its pool have the same number.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from qkdjax.model.topology import Detours
from qkdjax.sampling.arrays import FanOut, Mask, OnHost, Rows, incidence
from qkdjax.sampling.packing import Packing, SeedOwners, on_code

# A detour hears of two things, each by a switch: that its own chain is down, and that a leg is.
_OWN_CHAIN_DOWN = 0
_LEG_DOWN = 1
_CODE_BITS = 2
# What each of the four switches adds to the detour's tally: 1 for its own chain, and 2 for each leg.
_TALLY_JUMPS = np.array([1, -1, 2, -2], np.int32)
_TALLY_IN_USE = 1


class Switches(NamedTuple):
    """Under `seed`, `item` turns on at `time` or, if `off`, turns off."""

    real: Mask
    seed: Rows
    item: Rows
    time: Rows
    off: Rows


class Detouring:
    """Works out the use of a network's detours from the times at which its chains are down.

    A detour's *parts* are its own pool and its legs. They are numbered in the order of their entries in the
    rate table: every detour's own pool, and then all legs.
    """

    def __init__(self, detours: Detours, chains: int, end_s: int) -> None:
        count = len(detours.pool)
        self._chains = chains
        self.part_pool = np.concatenate([detours.pool, detours.leg_pool]).astype(np.int64)
        self._part_detour = np.concatenate([np.arange(count), detours.leg_detour]).astype(np.int64)
        # The chain that each part's detour stands in for.
        self.part_chain = np.asarray(detours.pool)[self._part_detour]
        self._parts_of_detour = FanOut.of(self._part_detour, count)
        self._parts_on_chain = FanOut.of(self.part_pool, chains)

        self._owners = SeedOwners(item_bits=count.bit_length())
        self._packing = Packing(time_bits=end_s.bit_length(), code_bits=_CODE_BITS)
        self.most_seeds = self._owners.seeds_within(self._packing) - 1  # the last is left to padding

        # What a part tells its detour when the part's chain goes down, without the seed and the time.
        is_leg = np.arange(len(self.part_pool)) >= count
        news = np.where(is_leg, _LEG_DOWN, _OWN_CHAIN_DOWN)
        self._part_news = self._packing.pack(owner=self._part_detour, code=on_code(news))

    def neighbours(self) -> sparse.sparray:
        """Return a matrix that is nonzero for any two chains that are parts of one detour."""
        detours = len(self._parts_of_detour.sizes)
        chain_detours = incidence(self.part_pool, self._part_detour, (self._chains, detours))
        return chain_detours @ chain_detours.T

    def parts_in_use(self, ops: OnHost, down: Switches, expected: Float[np.ndarray, " chain"]) -> Switches:
        """Return when each part of a detour comes into use and goes out of use.

        `down` turns a chain on when it goes down, and off when it comes up, as each must by the end of the
        run. `expected` forecasts how often each chain's state changes under one seed.
        """
        real, packed, off = self._detours_in_use(ops, down, expected)
        owner = self._packing.owner(packed)
        detour = self._owners.item(owner)
        real, row, part = ops.expand(self._parts_of_detour, detour, real, expected[self.part_chain].sum())
        seed = self._owners.seed(owner)
        time = self._packing.time(packed)
        return Switches(real, ops.take(seed, row), part, ops.take(time, row), ops.take(off, row))

    def _detours_in_use(self, ops: OnHost, down: Switches, expected: np.ndarray) -> tuple[Any, ...]:
        """Return `real`, the packed detour and time of each change in its use, and whether the use ends."""
        xp = ops.xp
        packing = self._packing
        # Tell every detour that a chain is a part of, and sort by detour and time.
        real, row, part = ops.expand(
            self._parts_on_chain, down.item, down.real, expected[self.part_pool].sum()
        )
        when = packing.pack(owner=self._owners.first_of(down.seed), time=down.time, code=down.off)
        news = ops.take(when, row) | ops.take(self._part_news, part)
        real, packed = ops.sort([ops.blank(real, news)])

        # Every chain is up at the end, so one running sum serves all detours: it is back at 0 after each.
        tally = xp.cumsum(ops.take(_TALLY_JUMPS, packing.code(packed)))
        in_use = (tally == _TALLY_IN_USE) & real
        return ops.keep(in_use != xp.roll(in_use, 1), packed, ~in_use)
