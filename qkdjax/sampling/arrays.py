"""The steps of sampling whose results have no fixed length, in NumPy and in JAX.

The sampler is written once, on these, and its functions take them as `ops`. `OnHost` drops the rows that
are not needed. A compiled program must know every length beforehand, so `OnDevice` pads instead, and a
mask says which rows are `real`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from scipy import sparse

Rows: TypeAlias = Any  # an array of either library
Mask: TypeAlias = Any  # such an array, or True if all rows are real
# These two drive `rounds`. Both take the state of some streams, which is a NamedTuple of arrays.
Goes: TypeAlias = Callable[[Any], Rows]  # returns which streams go on
Step: TypeAlias = Callable[[Any], tuple[tuple[Rows, ...], Any]]  # returns their records and next state

_SORTS_LAST = np.iinfo(np.int64).max

# A device's array has room for the expected rows, a share more, some standard deviations, and a few rows.
_ROOM_FACTOR = 1.05
_ROOM_DEVIATIONS = 16
_ROOM_ROWS = 1024


class FanOut(NamedTuple):
    """The members that belong to each owner, such as the draws of each site."""

    members: Int[np.ndarray, " member"]  # sorted by owner
    first: Int[np.ndarray, " owner"]  # where an owner's members begin
    sizes: Int[np.ndarray, " owner"]  # how many it has

    @classmethod
    def of(cls, owner: Int[np.ndarray, " member"], owners: int) -> "FanOut":
        """Invert `owner`, which gives the owner of each member."""
        sizes = np.bincount(owner, minlength=owners)
        return cls(members=np.argsort(owner, kind="stable"), first=np.cumsum(sizes) - sizes, sizes=sizes)


class OnHost:
    """The steps in NumPy, where every row is real.

    Some take `expected`, a forecast of their result's rows for each seed, which only padding needs.
    """

    xp: Any = np  # the library, for the steps that are the same in both

    def take(self, values: Rows, index: Rows) -> Rows:
        """Return `values[index]`. An index out of range, as padding may hold, is clipped."""
        return values.take(index, mode="clip")

    def keep(self, wanted: Rows, *fields: Rows) -> tuple[Any, ...]:
        """Return `real`, followed by the `wanted` rows of each field."""
        kept = wanted.nonzero()[0]
        if len(kept) == len(wanted):
            return True, *fields
        return True, *(self.take(field, kept) for field in fields)

    def blank(self, real: Mask, values: Rows, filler: Any = _SORTS_LAST) -> Rows:
        """Return `values` with `filler` in the padding. By default the padding then sorts last."""
        return values

    def blank_seeds(self, present: Mask, by_seed: Rows, filler: Any = _SORTS_LAST) -> Rows:
        """Flatten a matrix with a row for each seed, with `filler` for the seeds that are padding."""
        return self.blank(present, by_seed.T, filler).T.ravel()

    def sort(self, parts: list[Rows]) -> tuple[Mask, Rows]:
        """Return `real`, and the packed integers of all parts in order. Their padding must be blanked."""
        joined = np.concatenate(parts)
        joined.sort()  # in place, since `np.sort` would copy it once more
        return True, joined

    def expand(self, fan: FanOut, owners: Rows, real: Mask, expected: float) -> tuple[Mask, Rows, Rows]:
        """Copy each row once for each member of its owner, which `owners` gives.

        Return `real`, the row that each copy is of, and the member that it is for.
        """
        copies = self.blank(real, self.take(fan.sizes, owners), 0)
        real, row = self._repeated(copies, expected)
        # A row's copies follow each other, and so do its owner's members. One shift leads from each to each.
        first_member = self.take(fan.first, owners)
        first_copy = self.xp.cumsum(copies) - copies
        shift = self.take(first_member - first_copy, row)
        member = self.take(fan.members, shift + self.xp.arange(len(row)))
        return real, row, member

    def rounds(self, state: Any, goes: Goes, step: Step, expected: float) -> tuple[Any, ...]:
        """Let `step` make a record of each stream that `goes` on, round after round, until none does.

        Return `real`, followed by each field of all the records.
        """
        records = []
        while True:
            _, *going = self.keep(goes(state), *state)
            # The last round has no streams. Its empty record gives the fields if there is no other.
            record, state = step(state._make(going))
            records.append(record)
            if len(going[0]) == 0:
                break
        fields = [np.concatenate(pieces) for pieces in zip(*records, strict=True)]
        return True, *fields

    def sum_by(self, index: Rows, values: Rows, count: int) -> Rows:
        """Return the sum of the `values` that have each `index`, from 0 to `count` − 1."""
        return np.bincount(index, values, count)

    def gathered(self, matrix: sparse.csr_array, values: Rows) -> Rows:
        """Return `matrix @ values`, for a matrix of zeros and ones."""
        return matrix @ values

    def _repeated(self, copies: Rows, expected: float) -> tuple[Mask, Rows]:
        """Return `real`, and the number of each row, repeated as often as `copies` says."""
        return True, np.repeat(np.arange(len(copies)), copies)


class _Rounds(NamedTuple):
    """What the loop of `OnDevice.rounds` carries."""

    state: Any
    filled: Rows  # how many records there have been, which may be more than fit
    fields: list[Rows]


class OnDevice(OnHost):
    """The steps in JAX, with room for the rows of about this many seeds.

    An instance serves one draw. Afterwards, `fits` says whether no row was lost for want of room.
    """

    xp = jnp

    def __init__(self, seeds: int) -> None:
        self._seeds = seeds
        self.fits = jnp.array(True)

    def take(self, values: Rows, index: Rows) -> Rows:
        return jnp.take(values, index, mode="clip")

    def keep(self, wanted: Rows, *fields: Rows) -> tuple[Any, ...]:
        return wanted, *fields

    def blank(self, real: Mask, values: Rows, filler: Any = _SORTS_LAST) -> Rows:
        return jnp.where(real, values, filler)

    def sort(self, parts: list[Rows]) -> tuple[Mask, Rows]:
        joined = jax.lax.sort(jnp.concatenate(parts), is_stable=False)
        return joined != _SORTS_LAST, joined

    def rounds(self, state: Any, goes: Goes, step: Step, expected: float) -> tuple[Any, ...]:
        room = self._room(expected)

        def unfinished(so_far: _Rounds) -> Rows:
            return goes(so_far.state).any() & (so_far.filled <= room)

        def one_round(so_far: _Rounds) -> _Rounds:
            going = goes(so_far.state)
            # Every stream takes the step. The records of those that have ended go past the end, and drop out.
            place = jnp.where(going, so_far.filled + jnp.cumsum(going) - 1, room)
            record, state = step(so_far.state)
            fields = [
                old.at[place].set(new, mode="drop") for old, new in zip(so_far.fields, record, strict=True)
            ]
            return _Rounds(state, so_far.filled + going.sum(), fields)

        record_types, _ = jax.eval_shape(step, state)
        empty = [jnp.zeros(room, field.dtype) for field in record_types]
        done = jax.lax.while_loop(unfinished, one_round, _Rounds(state, jnp.int64(0), empty))
        return self._claim(done.filled, room), *done.fields

    def sum_by(self, index: Rows, values: Rows, count: int) -> Rows:
        return jax.ops.segment_sum(values, index, count)

    def gathered(self, matrix: sparse.csr_array, values: Rows) -> Rows:
        row, column = matrix.nonzero()
        return jax.ops.segment_sum(values[column], row, matrix.shape[0])

    def _repeated(self, copies: Rows, expected: float) -> tuple[Mask, Rows]:
        room = self._room(expected)
        row = jnp.repeat(jnp.arange(len(copies)), copies, total_repeat_length=room)
        return self._claim(copies.sum(), room), row

    def _room(self, expected: float) -> int:
        """Return the length of an array that should hold about `expected` rows for each seed."""
        rows = self._seeds * expected
        return math.ceil(_ROOM_FACTOR * rows + _ROOM_DEVIATIONS * math.sqrt(rows)) + _ROOM_ROWS

    def _claim(self, count: Rows, room: int) -> Mask:
        """Return the mask of the first `count` rows of `room`, and note in `fits` whether they fit."""
        self.fits &= count <= room
        return jnp.arange(room) < count


HOST = OnHost()


def incidence(row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the sparse matrix that counts how often each pair of `row` and `column` occurs."""
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape)
