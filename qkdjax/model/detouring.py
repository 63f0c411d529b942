"""When each detour is in use: while its own chain is down and none of its legs is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qkdjax.model.packing import FanOut, Packing
from qkdjax.model.topology import Detours

_LEG = 2  # what a leg that is down adds to a detour's count; its own chain adds 1


class Switches(NamedTuple):
    """Under `seed`, `item` turns on at `time` or, if `off`, turns off."""

    seed: Int[np.ndarray, " switch"]
    item: Int[np.ndarray, " switch"]
    time: Int[np.ndarray, " switch"]
    off: Bool[np.ndarray, " switch"]


class Detouring:
    """A detour's *parts* are its own pool and then its legs, numbered as their entries in the rate table."""

    def __init__(self, ways: Detours, chains: int, end_s: int) -> None:
        count = len(ways.pool)
        self.part_pool = np.concatenate([ways.pool, ways.leg_pool]).astype(np.int64)
        part_detour = np.concatenate([np.arange(count), ways.leg_detour]).astype(np.int64)
        self.part_chain = np.asarray(ways.pool)[part_detour]  # the one that each part stands in for
        self._parts, self._watchers = FanOut.of(part_detour, count), FanOut.of(self.part_pool, chains)
        self._bits, self._packing = count.bit_length(), Packing(end_s.bit_length(), 2)
        self._watched = self._packing.pack(
            part_detour, 0, np.where(np.arange(len(part_detour)) < count, 0, 2)
        )
        self.most_seeds = self._packing.owners >> self._bits

    def parts_in_use(self, down: Switches) -> Switches:
        """From when the chains go down and come up again. Each must be up at the end."""
        packing = self._packing
        which, part = self._watchers.expand(down.item)
        packed = packing.pack(down.seed << self._bits, down.time, down.off).take(which) | self._watched.take(
            part
        )
        packed.sort()
        in_use = np.cumsum(np.array([1, -1, _LEG, -_LEG], np.int32).take(packing.code(packed))) == 1
        at = np.flatnonzero(np.diff(in_use, prepend=False))
        packed, off = packed.take(at), ~in_use.take(at)
        owner = packing.owner(packed)
        which, part = self._parts.expand(owner & ((1 << self._bits) - 1))
        time = packing.time(packed).astype(np.int64)
        return Switches((owner >> self._bits).take(which), part, time.take(which), off.take(which))
