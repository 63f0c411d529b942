"""The key that a site's messages spend in one second.

The exact law is a sum over classes of bits × Poisson counts. It is drawn as shift + lump × Poisson(count),
with the same mean, variance and third cumulant; that is exact when all classes spend equal bits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

FEW = 16.0  # below this mean count, draws are whole messages; above it, a skewed normal
_REACH = 5.5  # no draw is this many standard deviations out: the uniforms have 23 bits


class Law(NamedTuple):
    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    lump: Float[Array, "..."]

    @classmethod
    def of(cls, mean: Array, variance: Array, third: Array) -> "Law":
        noisy = (variance > 0) & (third > 0)
        return cls(
            mean, jnp.where(noisy, variance, 0), jnp.where(noisy, third / jnp.where(noisy, variance, 1), 0)
        )

    @property
    def ceiling(self) -> Float[Array, "..."]:
        """No draw is larger."""
        return self.mean + _REACH * (jnp.sqrt(self.variance) + self.lump)


def _scramble(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The finalizer of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniforms(key: UInt32[Array, "lane 2"], second: Int[Array, "step lane"]) -> Float[Array, "step lane"]:
    """A function of the lane and the second alone, so skipping seconds or batching changes no draw."""
    bits = _scramble(_scramble(second.astype(jnp.uint32) ^ key[None, :, 0]) + key[None, :, 1])
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def draw(law: Law, uniform: Float[Array, "step lane"]) -> Float[Array, "step lane point"]:
    """Bits spent. A small uniform gives a large draw, at every rate."""
    mean, variance, lump = (each[None] for each in law)
    uniform = uniform.astype(mean.dtype)[..., None]
    z = jnp.sqrt(2.0).astype(mean.dtype) * jax.lax.erf_inv(1 - 2 * uniform)
    many = jnp.maximum(mean + jnp.sqrt(variance) * z + lump / 6 * (z * z - 1), 0)  # Cornish–Fisher
    few = variance < FEW * lump**2

    def with_few() -> Array:
        count = jnp.where(few, variance / jnp.where(few, lump, 1) ** 2, 0)
        return jnp.where(few, jnp.maximum(mean + lump * (_poisson(count, uniform) - count), 0), many)

    return jax.lax.cond(few.any(), with_few, lambda: many)


def _poisson(mean: Float[Array, "1 lane point"], uniform: Float[Array, "step lane 1"]) -> Array:
    """Invert the distribution: count the n for which the uniform is below P(N ≥ n)."""
    most, smallest = mean + _REACH * (jnp.sqrt(mean) + 1), uniform.min(axis=0, keepdims=True)

    def reached(n: Array, tail: Array, uniform: Array) -> Array:
        return (uniform < tail) & (n <= most)

    def count(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        n, chance, tail, drawn = carry
        return n + 1, chance * mean / (n + 1), tail - chance, drawn + reached(n, tail, uniform)

    start = jnp.ones((), mean.dtype), mean * jnp.exp(-mean), -jnp.expm1(-mean), jnp.zeros_like(mean * uniform)
    return jax.lax.while_loop(lambda carry: reached(carry[0], carry[2], smallest).any(), count, start)[3]
