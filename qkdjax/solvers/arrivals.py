"""The key that a pool's messages spend in one second, as the step solver draws it.

The exact law is a sum over classes of bits × Poisson counts. It is drawn as shift + lump × Poisson(count),
with the same mean, variance and third cumulant; that is exact when all classes spend equal bits.

A draw takes several short passes, which a CPU keeps apart: it overlaps their iterations, but not those of one
long formula.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from qkdjax.solvers.forms import Form

_FEW = 8.0  # below this mean count, draws are whole messages; above it, a skewed normal
_UNIFORM_BITS = 23  # as many as float32 holds exactly, with half a step added
_REACH = 5.5  # with so few bits, no draw is this many standard deviations out


class DemandMoments(NamedTuple):
    """The law of the bits that messages spend in a second."""

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    lump: Float[Array, "..."]  # the bits of one message, if all were alike

    @classmethod
    def of(cls, mean: Array, variance: Array, third: Array) -> "DemandMoments":
        """Fit the law to three cumulants. Unless both of the higher ones are positive, it has no noise."""
        noisy = (variance > 0) & (third > 0)
        return cls(
            mean=mean,
            variance=jnp.where(noisy, variance, 0),
            lump=jnp.where(noisy, third / jnp.where(noisy, variance, 1), 0),
        )

    @property
    def floor(self) -> Float[Array, "..."]:
        """No draw is smaller than this."""
        return self.mean - _REACH * jnp.sqrt(self.variance)

    @property
    def ceiling(self) -> Float[Array, "..."]:
        """No draw is larger than this."""
        return self.mean + _REACH * (jnp.sqrt(self.variance) + self.lump)


def draw(
    moments: DemandMoments, key: UInt32[Array, "lane word"], now: Int[Array, " lane"], steps: int, form: Form
) -> Float[Array, "step lane point"]:
    """Return the bits spent in each of `steps` seconds from `now`.

    All points share a lane's uniform numbers, and at every rate a small one gives a large draw.
    """
    mean, variance, lump = moments
    elapsed = jnp.arange(steps, dtype=now.dtype)[:, None]

    def uniforms_from_now(*words: Array) -> Array:
        return uniforms(words, now[None] + elapsed)

    def skewed_normal(z: Array, deviation: Array, skew: Array) -> Array:
        z = z.astype(mean.dtype)[..., None]
        bits = mean[None] + deviation[None] * z + skew[None] * (z * z - 1)  # Cornish–Fisher
        return jnp.where(bits < 0, 0, bits)

    words = key.T[:, None]  # each with the axes (step, lane)
    uniform = form.call(uniforms_from_now, *words)
    if_many = form.call(skewed_normal, _normal(uniform, form), jnp.sqrt(variance), lump / 6)
    is_few = variance < _FEW * lump**2
    # Whole messages cost far more to draw, so a block does that only if one of its lanes needs it.
    return jax.lax.cond(
        is_few.any(), lambda: _with_whole_messages(moments, uniform, is_few, if_many, form), lambda: if_many
    )


def uniforms(key: tuple[UInt32[Array, "..."], ...], second: Int[Array, "..."]) -> Float[Array, "..."]:
    """Return a number strictly between 0 and 1 that depends only on the lane's `key` and the second.

    So neither skipping seconds nor batching changes any draw.
    """
    bits = _scramble(_scramble(second.astype(jnp.uint32) ^ key[0]) + key[1])
    top_bits = (bits >> (32 - _UNIFORM_BITS)).astype(jnp.int32)
    return (top_bits.astype(jnp.float32) + 0.5) * 2.0**-_UNIFORM_BITS


def _scramble(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Apply the finalizer of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _normal(uniform: Array, form: Form) -> Array:
    """Return the normal value with this much probability above it.

    It is right to 4.5e-4 (Abramowitz and Stegun, 26.2.23).
    """

    def log_tail(uniform: Array) -> Array:
        return jnp.log(jnp.where(uniform < 0.5, uniform, 1 - uniform))

    def quantile(uniform: Array, log_tail: Array) -> Array:
        t = jnp.sqrt(-2 * log_tail)
        numerator = 2.515517 + t * (0.802853 + t * 0.010328)
        denominator = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
        z = t - numerator / denominator
        return jnp.where(uniform < 0.5, z, -z)

    flat = uniform.ravel()
    return form.call(quantile, flat, form.call(log_tail, flat)).reshape(uniform.shape)


def _with_whole_messages(
    moments: DemandMoments,
    uniform: Float[Array, "step lane"],
    is_few: Bool[Array, "lane point"],
    otherwise: Float[Array, "step lane point"],
    form: Form,
) -> Float[Array, "step lane point"]:
    """Return draws from a Poisson count of lumps where `is_few`, and `otherwise` elsewhere."""
    mean, variance, lump = moments
    mean_count = jnp.where(is_few, variance / jnp.where(is_few, lump, 1) ** 2, 0)[None]
    count = _poisson(mean_count, uniform.astype(mean.dtype)[..., None], form)
    bits = mean[None] + lump[None] * (count - mean_count)
    return jnp.where(is_few[None], jnp.maximum(bits, 0), otherwise)


class _Counting(NamedTuple):
    """The search for Poisson counts N, as it comes to the count n."""

    chance: Array  # P(N = n)
    tail: Array  # P(N ≥ n)
    drawn: Array  # the highest count so far whose tail is above the uniform


def _poisson(mean: Float[Array, "1 lane point"], uniform: Float[Array, "step lane 1"], form: Form) -> Array:
    """Return Poisson counts for means below `_FEW`: the highest n with P(N ≥ n) above the uniform."""
    shape = jnp.broadcast_shapes(mean.shape, uniform.shape)
    mean = mean.ravel()
    uniform = jnp.broadcast_to(uniform, shape).reshape(len(uniform), -1)
    # Rounding leaves a little in every tail, which must not take a draw past `DemandMoments.ceiling`.
    most = mean + _REACH * (jnp.sqrt(mean) + 1)

    def try_count(search: _Counting, n: Array) -> tuple[_Counting, None]:
        drawn = jnp.where(uniform < jnp.where(n <= most, search.tail, 0)[None], n, search.drawn)
        return _Counting(search.chance * mean / (n + 1), search.tail - search.chance, drawn), None

    at_one = _Counting(chance=mean * jnp.exp(-mean), tail=-jnp.expm1(-mean), drawn=jnp.zeros_like(uniform))
    counts = jnp.arange(1, _FEW + _REACH * (_FEW**0.5 + 1), dtype=mean.dtype)
    search, _ = form.scan(try_count, at_one, counts)
    return search.drawn.reshape(shape)
