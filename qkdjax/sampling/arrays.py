"""The steps of sampling whose results have no fixed length, in NumPy and in JAX.

The sampler is written once, on these. NumPy drops the rows that are not needed. A compiled program
must know every length beforehand, so it pads instead: a mask says which rows are `real`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from scipy import sparse

from qkdjax.sampling.sorting import sorted_events

Rows: TypeAlias = Any  # an array of either library
Mask: TypeAlias = Any  # such an array, or True if all rows are real
# From the state of each stream: which streams go on. And for those: their records, and their next state.
Goes: TypeAlias = Callable[[Any], Rows]
Step: TypeAlias = Callable[[Any], tuple[tuple[Rows, ...], Any]]
_LAST = np.iinfo(np.int64).max


class FanOut(NamedTuple):
    """The members that belong to each owner."""

    members: Int[np.ndarray, " member"]  # by owner
    first: Int[np.ndarray, " owner"]
    sizes: Int[np.ndarray, " owner"]

    @classmethod
    def of(cls, owner: Int[np.ndarray, " member"], owners: int) -> "FanOut":
        sizes = np.bincount(owner, minlength=owners)
        return cls(np.argsort(owner, kind="stable"), np.cumsum(sizes) - sizes, sizes)


class OnHost:
    """`expected` is a forecast of the rows for each seed, which only padding needs."""

    xp: Any = np

    def take(self, values: Rows, index: Rows) -> Rows:
        return values.take(index, mode="clip")

    def keep(self, wanted: Rows, *fields: Rows) -> tuple[Any, ...]:
        """`real`, and then the `wanted` rows of each field."""
        at = wanted.nonzero()[0]
        return True, *(field if len(at) == len(field) else self.take(field, at) for field in fields)

    def blank(self, real: Mask, values: Rows, filler: Any = _LAST) -> Rows:
        """With `filler` in the padding. By default that sorts last."""
        return values

    def sort(self, parts: list[Rows]) -> tuple[Mask, Rows]:
        return True, sorted_events(np.concatenate(parts))

    def expand(self, fan: FanOut, owners: Rows, real: Mask, expected: float) -> tuple[Mask, Rows, Rows]:
        """One copy of each row for each member of its owner: `real`, the row's number, and the member."""
        copies = self.blank(real, self.take(fan.sizes, owners), 0)
        real, row = self._repeated(copies, expected)
        place = self.take(self.take(fan.first, owners) - (self.xp.cumsum(copies) - copies), row)
        return real, row, self.take(fan.members, place + self.xp.arange(len(row)))

    def rounds(self, state: Any, goes: Goes, step: Step, expected: float) -> tuple[Any, ...]:
        """`real`, and each field of the records that `step` makes of the streams while one `goes` on."""
        records = []
        while True:
            _, *going = self.keep(goes(state), *state)
            record, state = step(state._make(going))
            records.append(record)
            if not len(going[0]):
                return True, *map(np.concatenate, zip(*records, strict=True))

    def sum_by(self, index: Rows, values: Rows, count: int) -> Rows:
        return np.bincount(index, values, count)

    def gathered(self, links: sparse.csr_array, values: Rows) -> Rows:
        """`links @ values`, for a matrix of zeros and ones."""
        return links @ values

    def _repeated(self, copies: Rows, expected: float) -> tuple[Mask, Rows]:
        return True, np.repeat(np.arange(len(copies)), copies)


class OnDevice(OnHost):
    """With room for the rows of about this many seeds. Afterwards, `fits` says whether none was lost."""

    xp = jnp

    def __init__(self, seeds: int) -> None:
        self._seeds, self.fits = seeds, jnp.array(True)

    def take(self, values: Rows, index: Rows) -> Rows:
        return jnp.take(values, index, mode="clip")

    def keep(self, wanted: Rows, *fields: Rows) -> tuple[Any, ...]:
        return wanted, *fields

    def blank(self, real: Mask, values: Rows, filler: Any = _LAST) -> Rows:
        return jnp.where(real, values, filler)

    def sort(self, parts: list[Rows]) -> tuple[Mask, Rows]:
        joined = jax.lax.sort(jnp.concatenate(parts), is_stable=False)
        return joined != _LAST, joined

    def rounds(self, state: Any, goes: Goes, step: Step, expected: float) -> tuple[Any, ...]:
        room = self._room(expected)

        def one_round(carry: tuple[Any, Rows, list[Rows]]) -> tuple[Any, Rows, list[Rows]]:
            state, filled, fields = carry
            going = goes(state)
            place = jnp.where(going, filled + jnp.cumsum(going) - 1, room)
            record, state = step(state)
            fields = [old.at[place].set(new, mode="drop") for old, new in zip(fields, record, strict=True)]
            return state, filled + going.sum(), fields

        empty = [jnp.zeros(room, field.dtype) for field in jax.eval_shape(step, state)[0]]
        _, filled, fields = jax.lax.while_loop(
            lambda carry: goes(carry[0]).any() & (carry[1] <= room), one_round, (state, jnp.int64(0), empty)
        )
        return self._first(filled, room), *fields

    def sum_by(self, index: Rows, values: Rows, count: int) -> Rows:
        return jax.ops.segment_sum(values, index, count)

    def gathered(self, links: sparse.csr_array, values: Rows) -> Rows:
        row, column = links.nonzero()
        return jax.ops.segment_sum(values[column], row, links.shape[0])

    def _repeated(self, copies: Rows, expected: float) -> tuple[Mask, Rows]:
        room = self._room(expected)
        row = jnp.repeat(jnp.arange(len(copies)), copies, total_repeat_length=room)
        return self._first(copies.sum(), room), row

    def _room(self, expected: float) -> int:
        rows = self._seeds * expected
        return math.ceil(1.05 * rows + 16 * math.sqrt(rows)) + 1024

    def _first(self, count: Rows, room: int) -> Mask:
        self.fits &= count <= room
        return jnp.arange(room) < count


HOST = OnHost()
