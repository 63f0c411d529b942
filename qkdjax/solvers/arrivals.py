"""The key that a pool's messages spend in one second.

The exact law is a sum over classes of bits × Poisson counts. It is drawn as shift + lump × Poisson(count),
with the same mean, variance and third cumulant; that is exact when all classes spend equal bits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from qkdjax.solvers import fused

FEW = 8.0  # below this mean count, draws are whole messages; above it, a skewed normal
_REACH = 5.5  # no draw is this many standard deviations out: the uniforms have 23 bits


class DemandMoments(NamedTuple):
    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    lump: Float[Array, "..."]

    @classmethod
    def of(cls, mean: Array, variance: Array, third: Array) -> "DemandMoments":
        noisy = (variance > 0) & (third > 0)
        return cls(
            mean, jnp.where(noisy, variance, 0), jnp.where(noisy, third / jnp.where(noisy, variance, 1), 0)
        )

    @property
    def floor(self) -> Float[Array, "..."]:
        """No draw is smaller."""
        return self.mean - _REACH * jnp.sqrt(self.variance)

    @property
    def ceiling(self) -> Float[Array, "..."]:
        """No draw is larger."""
        return self.mean + _REACH * (jnp.sqrt(self.variance) + self.lump)


def _scramble(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The finalizer of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniforms(key: tuple[UInt32[Array, "..."], ...], second: Int[Array, "..."]) -> Float[Array, "..."]:
    """A function of the lane's key and the second alone, so skipping seconds or batching changes no draw."""
    bits = _scramble(_scramble(second.astype(jnp.uint32) ^ key[0]) + key[1])
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _normal(uniform: Array) -> Array:
    """The point with this much probability above it, to 4.5e-4 (Abramowitz and Stegun, 26.2.23)."""

    def log_tail(uniform: Array) -> Array:
        return jnp.log(jnp.where(uniform < 0.5, uniform, 1 - uniform))

    def point(uniform: Array, log_tail: Array) -> Array:
        t = jnp.sqrt(-2 * log_tail)
        top = 2.515517 + t * (0.802853 + t * 0.010328)
        z = t - top / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
        return jnp.where(uniform < 0.5, z, -z)

    flat = uniform.ravel()
    return fused.call(point, flat, fused.call(log_tail, flat)).reshape(uniform.shape)


def draw(
    moments: DemandMoments, key: UInt32[Array, "lane word"], now: Int[Array, " lane"], steps: int
) -> Float[Array, "step lane point"]:
    """Bits spent in each of `steps` seconds from `now`. A small uniform gives a large draw, at every rate."""
    mean, variance, lump = moments
    # In several short passes: a CPU overlaps their iterations, but not those of one long formula.
    seconds = jnp.arange(steps, dtype=now.dtype)[:, None]
    uniform = fused.call(lambda *halves: uniforms(halves, now[None] + seconds), *key.T[:, None])

    def skewed(z: Array, spread: Array, skew: Array) -> Array:
        z = z.astype(mean.dtype)[..., None]
        bits = mean[None] + spread[None] * z + skew[None] * (z * z - 1)  # Cornish–Fisher
        return jnp.where(bits < 0, 0, bits)

    many, few = fused.call(skewed, _normal(uniform), jnp.sqrt(variance), lump / 6), variance < FEW * lump**2

    def with_few() -> Array:
        count = jnp.where(few, variance / jnp.where(few, lump, 1) ** 2, 0)[None]
        counted = mean[None] + lump[None] * (_poisson(count, uniform.astype(mean.dtype)[..., None]) - count)
        return jnp.where(few[None], jnp.maximum(counted, 0), many)

    return jax.lax.cond(few.any(), with_few, lambda: many)


def _poisson(mean: Float[Array, "1 lane point"], uniform: Float[Array, "step lane 1"]) -> Array:
    """Invert the distribution: count the n for which the uniform is below P(N ≥ n)."""
    shape = jnp.broadcast_shapes(mean.shape, uniform.shape)
    mean, uniform = mean.ravel(), jnp.broadcast_to(uniform, shape).reshape(len(uniform), -1)
    most = mean + _REACH * (jnp.sqrt(mean) + 1)

    def count(carry: tuple[Array, Array, Array], n: Array) -> tuple[tuple[Array, Array, Array], None]:
        chance, tail, drawn = carry
        drawn = jnp.where(uniform < jnp.where(n <= most, tail, 0)[None], n, drawn)
        return (chance * mean / (n + 1), tail - chance, drawn), None

    start = mean * jnp.exp(-mean), -jnp.expm1(-mean), jnp.zeros_like(uniform)
    counts = jnp.arange(1, FEW + _REACH * (FEW**0.5 + 1), dtype=mean.dtype)
    return fused.scan(count, start, counts)[0][2].reshape(shape)
