"""When each detour is in use: while its own chain is down and none of its legs is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from qkdjax.model.topology import Detours
from qkdjax.sampling.arrays import FanOut, Mask, OnHost, Rows
from qkdjax.sampling.packing import Packing

_COUNTED = np.array([1, -1, 2, -2], np.int32)  # as a detour's own chain goes down and up, and as a leg does


class Switches(NamedTuple):
    """Under `seed`, `item` turns on at `time` or, if `off`, turns off."""

    real: Mask
    seed: Rows
    item: Rows
    time: Rows
    off: Rows


class Detouring:
    """A detour's *parts* are its own pool and then its legs, numbered as their entries in the rate table."""

    def __init__(self, ways: Detours, chains: int, end_s: int) -> None:
        count, self._chains = len(ways.pool), chains
        self.part_pool = np.concatenate([ways.pool, ways.leg_pool]).astype(np.int64)
        self._part_detour = np.concatenate([np.arange(count), ways.leg_detour]).astype(np.int64)
        self.part_chain = np.asarray(ways.pool)[self._part_detour]  # the one that each part stands in for
        self._parts, self._watchers = FanOut.of(self._part_detour, count), FanOut.of(self.part_pool, chains)
        self._bits, self._packing = count.bit_length(), Packing(end_s.bit_length(), 2)
        is_leg = np.arange(len(self.part_pool)) >= count
        self._watched = self._packing.pack(self._part_detour, 0, np.where(is_leg, 2, 0))
        self.most_seeds = self._packing.owners >> self._bits

    def neighbours(self) -> sparse.sparray:
        """Nonzero for two chains that are parts of one detour."""
        shape = self._chains, len(self._parts.sizes)
        parts = sparse.csr_array((np.ones(len(self.part_pool)), (self.part_pool, self._part_detour)), shape)
        return parts @ parts.T

    def parts_in_use(self, ops: OnHost, down: Switches, expected: Float[np.ndarray, " chain"]) -> Switches:
        """From when the chains go down and come up again, about `expected` times. Each is up at the end."""
        packing, xp = self._packing, ops.xp
        real, which, part = ops.expand(self._watchers, down.item, down.real, expected[self.part_pool].sum())
        packed = ops.take(packing.pack(down.seed << self._bits, down.time, down.off), which)
        real, packed = ops.sort([ops.blank(real, packed | ops.take(self._watched, part))])
        in_use = (xp.cumsum(ops.take(_COUNTED, packing.code(packed))) == 1) & real
        real, packed, off = ops.keep(in_use != xp.roll(in_use, 1), packed, ~in_use)
        owner = packing.owner(packed)
        detour = owner & ((1 << self._bits) - 1)
        real, which, part = ops.expand(self._parts, detour, real, expected[self.part_chain].sum())
        seed, time, off = (
            ops.take(field, which) for field in (owner >> self._bits, packing.time(packed), off)
        )
        return Switches(real, seed, part, time, off)
