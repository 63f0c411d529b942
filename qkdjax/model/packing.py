"""Sort and copy many events at once, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int


class Packing(NamedTuple):
    """(owner, time, code) in one integer, which sorts far faster than three."""

    time_bits: int
    code_bits: int

    @property
    def owners(self) -> int:
        return 2**63 >> (self.time_bits + self.code_bits)

    def pack(self, owner: Any, time: Any, code: Any) -> np.ndarray:
        return (owner << (self.time_bits + self.code_bits)) | (time << self.code_bits) | code

    def owner(self, packed: np.ndarray) -> np.ndarray:
        return packed >> (self.time_bits + self.code_bits)

    def time(self, packed: np.ndarray) -> np.ndarray:
        time = np.right_shift(packed, self.code_bits, out=np.empty(len(packed), np.int32), casting="unsafe")
        time &= (1 << self.time_bits) - 1
        return time

    def code(self, packed: np.ndarray) -> np.ndarray:
        code = packed.astype(np.int32)
        code &= (1 << self.code_bits) - 1
        return code


class FanOut(NamedTuple):
    """The members that belong to each owner."""

    members: Int[np.ndarray, " member"]  # by owner
    first: Int[np.ndarray, " owner"]
    sizes: Int[np.ndarray, " owner"]

    @classmethod
    def of(cls, owner: Int[np.ndarray, " member"], owners: int) -> "FanOut":
        sizes = np.bincount(owner, minlength=owners)
        return cls(np.argsort(owner, kind="stable"), np.cumsum(sizes) - sizes, sizes)

    def expand(self, owners: Int[np.ndarray, " event"]) -> tuple[np.ndarray, np.ndarray]:
        """One copy of each event for each member of its owner: the event's number, and the member."""
        copies = self.sizes.take(owners)
        event = np.repeat(np.arange(len(owners)), copies)
        place = (self.first.take(owners) - (np.cumsum(copies) - copies)).take(event)
        place += np.arange(len(event))
        return event, self.members.take(place)
