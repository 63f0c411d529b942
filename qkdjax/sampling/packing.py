"""(owner, time, code) in one integer, which sorts far faster than three."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np


class Packing(NamedTuple):
    time_bits: int
    code_bits: int

    @property
    def owners(self) -> int:
        return 2**63 >> (self.time_bits + self.code_bits)

    def pack(self, owner: Any, time: Any, code: Any) -> Any:
        parts = owner << (self.time_bits + self.code_bits), time << self.code_bits, code
        # A plain 0 would cost a pass over the array.
        return functools.reduce(operator.or_, (part for part in parts if not _is_zero(part)))

    def owner(self, packed: Any) -> Any:
        return packed >> (self.time_bits + self.code_bits)

    def time(self, packed: Any, dtype: type = np.int64) -> Any:
        time = (packed >> self.code_bits).astype(dtype, copy=False)
        time &= (1 << self.time_bits) - 1
        return time

    def code(self, packed: Any) -> Any:
        code = packed.astype(np.int32)
        code &= (1 << self.code_bits) - 1
        return code


def _is_zero(part: Any) -> bool:
    return isinstance(part, int) and part == 0
