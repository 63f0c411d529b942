"""What the solvers share: timelines on a device, and loops over blocks of lanes.

Lanes differ greatly in the work they need, and most never come near b_min. So a solver sorts the lanes
it must visit and takes them in blocks of similar work, in loops whose length is known only at run
time. Arrays within a block have the axes (keyed, lane, point); the keyed architectures are QKD-only
and Hybrid.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from qkdjax.model.rates import Buffers, Rates
from qkdjax.model.settings import HOUR
from qkdjax.solvers.forms import Form

Carry = TypeVar("Carry")

# The lengths of two axes.
SHARES = 2  # fallback and unserved
KEYED = 2  # QKD-only and Hybrid


class Timeline(NamedTuple):
    """The `sampling.timeline.Segments` of some seeds, padded to a fixed size with lanes of no segments."""

    end: Int[Array, " segment"]
    change: Int[Array, " segment"]
    first: Int[Array, " lane"]  # where each lane's segments begin
    rows: Int[Array, " lane"]  # how many segments each lane has
    noise_key: UInt32[Array, "lane word"]
    group: Int[Array, " lane"]  # the group of seeds whose derivatives are summed together
    by_count: Int[Array, " lane"]  # lanes, from the most segments to the fewest
    entry_pool: Int[Array, " entry"]
    pools: Int[Array, ""]  # without padding
    warmup_s: Int[Array, ""]
    end_s: Int[Array, ""]
    load: Float[Array, " hour"] | None  # None if the profile is flat
    weight: Float[Array, " lane"] | None  # on a lane's derivatives, if not 1

    def load_at(self, time: Int[Array, "..."]) -> Float[Array, "... 1"] | float:
        """Return the load profile's factor on message rates at each time."""
        if self.load is None:
            return 1.0
        return pick(self.load, time // HOUR)[..., None]


class Sizes(NamedTuple):
    """The sizes of a solve that are fixed at compile time."""

    depth: int  # at least the most segments in a lane
    groups: int  # groups of seeds to give derivatives for; 0 for values alone
    block_bytes: int  # the memory for one block, with what its forward pass leaves to the backward pass
    form: Form


class Visits(NamedTuple):
    """The lanes that a loop over blocks is to visit: the first `length` in `order`."""

    order: Int[Array, " lane"]
    length: Int[Array, ""]


class Block(NamedTuple):
    """Lanes that are solved together. One that is not full repeats its first lane, where `real` is false."""

    lane: Int[Array, " lane"]  # each lane's number in the timeline
    real: Bool[Array, " lane"]
    pool: Int[Array, " lane"]
    first: Int[Array, " lane"]
    rows: Int[Array, " lane"]
    buffers: Buffers
    start: Float[Array, "keyed lane point"]  # the level at time 0
    form: Form

    def place(self, row: Int[Array, "..."]) -> Int[Array, "..."]:
        """Return where in the timeline each lane's segment `row` is.

        Past a lane's last segment, the last repeats. It then has no length and no change, so a short lane
        can wait for the others.
        """
        first, last, _ = jnp.broadcast_arrays(self.first, self.first + self.rows - 1, row)
        return jnp.minimum(first + row, last)

    @property
    def phi(self) -> Float[Array, "keyed lane point"]:
        """The share of demand that each architecture moves to PQC in fallback. QKD-only moves none."""
        return jnp.stack([jnp.zeros_like(self.buffers.phi), self.buffers.phi])

    def store(self, everywhere: Float[Array, "lanes ..."], values: Float[Array, "... lane point"]) -> Array:
        """Write the `values` of the real lanes into an array that has a row for each lane of the timeline."""
        lane = jnp.where(self.real, self.lane, len(everywhere))  # a row past the end is dropped
        return everywhere.at[lane].set(jnp.moveaxis(values, -2, 0), mode="drop")


class Usage(NamedTuple):
    """A block's totals after the warm-up."""

    fallback: Float[Array, "keyed lane point"]  # seconds below b_min
    unserved: Float[Array, "keyed lane point"]  # bits
    demand: Float[Array, "lane point"]  # bits

    @property
    def per_demand(self) -> Float[Array, "1 lane point"]:
        """1 over the demand, or 0 for a lane without any."""
        return jnp.where(self.demand > 0, 1 / jnp.where(self.demand > 0, self.demand, 1), 0)[None]

    def shares(self, timeline: Timeline) -> Float[Array, "share keyed lane point"]:
        """Return the share of time in fallback, and the share of demand that was unserved."""
        counted_s = (timeline.end_s - timeline.warmup_s).astype(self.fallback.dtype)
        return jnp.stack([self.fallback / counted_s, self.unserved * self.per_demand])


def pick(values: Array, index: Int[Array, "..."]) -> Array:
    """Return `values[index]` for indices that are in range, without the work of checking them."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def signed_table(rates: Rates, timeline: Timeline) -> Float[Array, "channel change point"]:
    """Return the rate table indexed by a segment's `change`: each entry, followed by its negative.

    A pool starts with the rates at `on_code(pool)`. Each pool's entries are rounded to a common last place,
    so that adding and removing them any number of times is exact.
    """
    channels, _, points = rates.table.shape
    size = jnp.abs(rates.table).swapaxes(0, 1)
    largest = jax.ops.segment_max(size, timeline.entry_pool, len(rates.step_bits))
    # Two binary digits are spare, for sums that are larger than the pool's largest entry.
    digits = jnp.finfo(size.dtype).nmant - 1
    one = jnp.ones_like(largest)
    _, exponent = jnp.frexp(jnp.maximum(largest, 1e-20))
    last_place = jnp.ldexp(one, exponent - digits)
    last_place = last_place[timeline.entry_pool].swapaxes(0, 1)
    table = jnp.round(rates.table / last_place) * last_place
    return jnp.stack([table, -table], axis=2).reshape(channels, -1, points)


def block_width(rates: Rates, timeline: Timeline, sizes: Sizes, *, cached: int, numbers: int) -> int:
    """Return how many lanes a block takes, if each holds `numbers` in memory for each point.

    A wide form takes all that fit. Otherwise lanes × points are also kept to about `cached`, which is what
    suits a CPU's cache.
    """
    points = rates.table.shape[-1]
    fitting = sizes.block_bytes // (numbers * points * rates.table.dtype.itemsize)
    width = min(fitting, len(timeline.rows))
    if not sizes.form.is_wide:
        width = min(width, cached // points)
    return max(1, width)


def all_lanes(timeline: Timeline) -> Visits:
    """Return the lanes that are not padding, the longest first."""
    return Visits(timeline.by_count, (timeline.rows > 0).sum(dtype=jnp.int32))


def marked_lanes(timeline: Timeline, marked: Bool[Array, " lane"]) -> Visits:
    """Return the marked lanes, the longest first."""
    order = timeline.by_count
    (places,) = jnp.nonzero(marked[order], size=len(order))
    return Visits(order[places], marked.sum(dtype=jnp.int32))


def for_blocks(
    rates: Rates,
    timeline: Timeline,
    form: Form,
    visits: Visits,
    width: int,
    body: Callable[[Block, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Pass `carry` through `body` for each block of `width` lanes of the `visits`, and return it."""

    def visit(number: Array, carry: Carry) -> Carry:
        place = number * width + jnp.arange(width, dtype=number.dtype)
        real = place < visits.length
        lane = pick(visits.order, jnp.where(real, place, number * width))
        pool = lane % timeline.pools
        buffers = Buffers(*(pick(field, pool) for field in rates.buffers))
        start = jnp.stack([pick(level, pool) for level in rates.start])
        first = pick(timeline.first, lane)
        rows = pick(timeline.rows, lane)
        return body(Block(lane, real, pool, first, rows, buffers, start, form), carry)

    return jax.lax.fori_loop(jnp.int32(0), (visits.length + width - 1) // width, visit, carry)


def no_shares(rates: Rates, timeline: Timeline) -> Float[Array, "lane share keyed point"]:
    """Return shares of 0 for every lane, for the blocks to fill in."""
    return jnp.zeros((len(timeline.rows), SHARES, KEYED, rates.table.shape[-1]), rates.table.dtype)
