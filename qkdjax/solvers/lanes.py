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

Carry = TypeVar("Carry")


class Timeline(NamedTuple):
    """`model.timeline.Segments` for some seeds, padded to a fixed size with lanes of no segments."""

    end: Int[Array, " segment"]
    change: Int[Array, " segment"]
    first: Int[Array, " lane"]
    rows: Int[Array, " lane"]  # how many segments each lane has
    noise_key: UInt32[Array, "lane word"]
    group: Int[Array, " lane"]  # the group of seeds whose derivatives are summed together
    by_count: Int[Array, " lane"]  # lanes, from the most segments to the fewest
    entry_pool: Int[Array, " entry"]
    pools: Int[Array, ""]
    warmup_s: Int[Array, ""]
    end_s: Int[Array, ""]
    load: Float[Array, " hour"] | None
    weight: Float[Array, " lane"] | None  # on a lane's derivatives, if not 1

    def load_at(self, time: Int[Array, "..."]) -> Float[Array, "... 1"] | float:
        return 1.0 if self.load is None else pick(self.load, time // HOUR)[..., None]


class Sizes(NamedTuple):
    """The static sizes of a solve."""

    depth: int  # at least the most segments in a lane
    groups: int  # groups of seeds to give derivatives for; 0 for values alone
    tape_bytes: int


class Block(NamedTuple):
    """Some lanes. A block that is not full repeats its first lane, which `real` marks."""

    lane: Int[Array, " lane"]
    real: Bool[Array, " lane"]
    pool: Int[Array, " lane"]
    first: Int[Array, " lane"]
    rows: Int[Array, " lane"]
    buffers: Buffers
    start: Float[Array, "keyed lane point"]  # the level at time 0

    def place(self, row: Int[Array, "..."]) -> Int[Array, "..."]:
        """Where a lane's segment is. Past the last, the last repeats: it has no length and no change."""
        first, last = jnp.broadcast_arrays(self.first, self.first + self.rows - 1, row)[:2]
        return jnp.minimum(first + row, last)

    @property
    def phi(self) -> Float[Array, "keyed lane point"]:
        return jnp.stack([jnp.zeros_like(self.buffers.phi), self.buffers.phi])

    def store(self, everywhere: Float[Array, "lanes ..."], values: Float[Array, "... lane point"]) -> Array:
        lane = jnp.where(self.real, self.lane, len(everywhere))
        return everywhere.at[lane].set(jnp.moveaxis(values, -2, 0), mode="drop")


class Usage(NamedTuple):
    """Totals after the warm-up."""

    fallback: Float[Array, "keyed lane point"]  # seconds below b_min
    unserved: Float[Array, "keyed lane point"]  # bits
    demand: Float[Array, "lane point"]  # bits

    @property
    def per_demand(self) -> Float[Array, "1 lane point"]:
        return jnp.where(self.demand > 0, 1 / jnp.where(self.demand > 0, self.demand, 1), 0)[None]

    def shares(self, timeline: Timeline) -> Float[Array, "share keyed lane point"]:
        window = (timeline.end_s - timeline.warmup_s).astype(self.fallback.dtype)
        return jnp.stack([self.fallback / window, self.unserved * self.per_demand])


def pick(values: Array, index: Int[Array, "..."]) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def signed_table(rates: Rates, timeline: Timeline) -> Float[Array, "channel change point"]:
    """The table indexed by a segment's `change`; row 2·pool is a pool's start.

    Each pool's entries are rounded to a common last place, so that adding and removing them any
    number of times is exact.
    """
    size = jnp.abs(rates.table).swapaxes(0, 1)
    largest = jax.ops.segment_max(size, timeline.entry_pool, len(rates.step_bits))
    digits = jnp.finfo(size.dtype).nmant - 1
    place = jnp.ldexp(jnp.ones_like(largest), jnp.frexp(jnp.maximum(largest, 1e-20))[1] - digits)
    place = place[timeline.entry_pool].swapaxes(0, 1)
    table = jnp.round(rates.table / place) * place
    return jnp.stack([table, -table], axis=2).reshape(4, -1, table.shape[-1])


def block_width(elements: int, rates: Rates, timeline: Timeline, most: int | None = None) -> int:
    """Lanes in a block, so that a CPU works on about `elements` lane-points at once.

    An accelerator needs far more to stay busy.
    """
    elements *= 1 if jax.default_backend() == "cpu" else 256
    width = min(elements // rates.table.shape[-1], len(timeline.rows))
    return max(1, width if most is None else min(width, most))


def marked_first(order: Int[Array, " lane"], marked: Bool[Array, " lane"]) -> tuple[Array, Array]:
    """The marked lanes in the given order, and how many they are."""
    (kept,) = jnp.nonzero(marked[order], size=len(order))
    return order[kept], marked.sum(dtype=jnp.int32)


def for_blocks(
    rates: Rates,
    timeline: Timeline,
    lanes: tuple[Int[Array, " lane"], Int[Array, ""]],
    width: int,
    body: Callable[[Block, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Fold `body` over blocks of `lanes`: an order, and how many of its lanes to visit."""
    order, visited = lanes

    def visit(i: Array, carry: Carry) -> Carry:
        place = i * width + jnp.arange(width, dtype=i.dtype)
        real = place < visited
        lane = pick(order, jnp.where(real, place, i * width))
        pool = lane % timeline.pools
        buffers = Buffers(*(pick(field, pool) for field in rates.buffers))
        start = jnp.stack([pick(level, pool) for level in rates.start])
        block = Block(lane, real, pool, pick(timeline.first, lane), pick(timeline.rows, lane), buffers, start)
        return body(block, carry)

    return jax.lax.fori_loop(jnp.int32(0), (visited + width - 1) // width, visit, carry)


def all_lanes(timeline: Timeline) -> tuple[Int[Array, " lane"], Int[Array, ""]]:
    return timeline.by_count, (timeline.rows > 0).sum(dtype=jnp.int32)


def no_shares(rates: Rates, timeline: Timeline) -> Float[Array, "lane share keyed point"]:
    return jnp.zeros((len(timeline.rows), 2, 2, rates.table.shape[-1]), rates.table.dtype)
