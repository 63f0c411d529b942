"""The ways in which the sampler holds several numbers in one integer.

Much of sampling is sorting, and one integer sorts far faster than three. So whatever happens in a
script is a *packed* 64-bit integer, which sorts by owner, then by time, and then by code:

    | sign, always 0 | owner | time in seconds | code |

The *owner* is what it happens to: a lane, or a chain or detour under one seed. The *code* says what
happens. Most codes are *switches*, which turn a numbered item on or off:

    | item | 0 for on, 1 for off |

Every function here takes plain integers, NumPy arrays or JAX arrays.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

ON = 0
OFF = 1


def on_code(item: Any) -> Any:
    """Return the switch that turns `item` on. Adding `OFF` gives the one that turns it off."""
    return 2 * item


def switch_code(item: Any, off: Any) -> Any:
    """Return the switch that turns `item` off where `off` is true, and on elsewhere."""
    return on_code(item) + off


def item_of(switch: Any) -> Any:
    """Return the item that a switch turns on or off."""
    return switch >> 1


def sign_of(switch: Any) -> Any:
    """Return 1 for a switch that turns its item on, and −1 for one that turns it off."""
    return 1 - 2 * (switch & OFF)


class Packing(NamedTuple):
    """The widths of the time and the code in a packed integer. The owner has the remaining bits."""

    time_bits: int
    code_bits: int

    @property
    def owners(self) -> int:
        """The number of owners for which there is room."""
        return 2**63 >> (self.time_bits + self.code_bits)

    def pack(self, *, owner: Any = 0, time: Any = 0, code: Any = 0) -> Any:
        """Return the fields as one integer. Those left out are 0.

        Adding two packed integers adds their fields, as long as each sum fits its field. So a part that
        many rows share can be packed once, and added to each or, if no bit is in both, joined with `|`.
        """
        fields = [owner << (self.time_bits + self.code_bits), time << self.code_bits, code]
        # Joining a plain 0 would cost a pass over the array.
        given = [field for field in fields if not _is_plain_zero(field)]
        return functools.reduce(operator.or_, given)

    def owner(self, packed: Any) -> Any:
        return packed >> (self.time_bits + self.code_bits)

    def time(self, packed: Any, dtype: type = np.int64) -> Any:
        time = (packed >> self.code_bits).astype(dtype, copy=False)
        time &= (1 << self.time_bits) - 1  # in place, which spares NumPy another array
        return time

    def code(self, packed: Any) -> Any:
        code = packed.astype(np.int32)  # narrowed first, so that the mask passes over half the bytes
        code &= (1 << self.code_bits) - 1
        return code


class SeedOwners(NamedTuple):
    """Owners that are one chain or detour, the *item*, under one seed.

    An owner's bits are `| seed | item |`, so that a shift and a mask take it apart, with no division.
    """

    item_bits: int

    def first_of(self, seed: Any) -> Any:
        """Return the owner that is item 0 under `seed`. Adding an item's number gives that item's."""
        return seed << self.item_bits

    def seed(self, owner: Any) -> Any:
        return owner >> self.item_bits

    def item(self, owner: Any) -> Any:
        return owner & ((1 << self.item_bits) - 1)

    def seeds_within(self, packing: Packing) -> int:
        """Return the number of seeds for whose owners `packing` has room."""
        return packing.owners >> self.item_bits


def _is_plain_zero(field: Any) -> bool:
    return isinstance(field, int) and field == 0
