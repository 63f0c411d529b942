"""Screens that need no simulation: the margin condition, and the Cramér–Lundberg exponent.

They run on the host. `noise_matters` and `clearance` also tell where a solver's approximation is poor.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# Where noise alone crosses the headroom with a probability above about e^(−15), the event solver may mislead.
NOISE_EXPONENT = 15.0
# It also ignores the order of drawing and refilling within a second, which shows in very shallow buffers.
SHALLOW_STEPS = 10.0
# The least half-width of the smoothed indicator, in steps' demand. While sliding on b_min a tangent is
# multiplied by up to 1 − 0.75·demand/width each step, which explodes below 0.375; the rest is room for noise.
NARROWEST = 2.0

_ROUNDING = 1e-9
_LARGEST_POWER = 300.0  # of e, which keeps a sum of such terms within float64
_SMALL_POWER = 1e-4  # below this, e^x − 1 − x cancels, and its series is used
_LOG_KAPPA_RANGE = (-200.0, 0.0)

Bits = TypeVar("Bits", np.ndarray, Array)


def clearance(b_min: Bits, b_max: Bits) -> Bits:
    """Return how far b_min is from the nearer of an empty and a full buffer.

    A b_min of 0 is never crossed, so then only the full buffer counts.
    """
    where = np.where if isinstance(b_min, np.ndarray) else jnp.where
    nearer_empty = (b_min > 0) & (2 * b_min < b_max)
    return where(nearer_empty, b_min, b_max - b_min)


def meets_margin(supply: np.ndarray, demand: np.ndarray, margin: float) -> Bool[np.ndarray, " site"]:
    """Eqs. (10), (22): E[A] ≥ E[D] + δ, with δ = margin·E[D]."""
    # Max–min sharing meets it exactly, so rounding is allowed for.
    return supply >= demand * (1 + margin) * (1 - _ROUNDING)


def lundberg_exponent(
    margin_bps: Float[np.ndarray, " site"],
    rate_hz: Float[np.ndarray, "site class"],
    bits: Float[np.ndarray, " class"],
) -> Float[np.ndarray, " site"]:
    """Return the κ > 0, per bit, with Λ(−κ) = 0 under Poisson arrivals and undisturbed supply.

    Λ(−κ) = Σ λ_k·(e^(κ·bits_k) − 1 − κ·bits_k) − κ·margin. κ is 0 without a positive margin, and is
    cut off at 1, where a few hundred bits of headroom already give certainty.
    """

    def excess(kappa: np.ndarray, site: np.ndarray) -> np.ndarray:
        """Return a number with the sign of Λ(−κ). Its logarithms keep it well scaled for the search."""
        x = np.minimum(kappa[..., None] * bits, _LARGEST_POWER)
        curvature = np.where(x < _SMALL_POWER, x**2 / 2 * (1 + x / 3), np.expm1(x) - x)
        return np.log1p((rate_hz[site] * curvature).sum(axis=-1) / kappa) - np.log1p(margin_bps[site])

    kappa = np.zeros(len(margin_bps))
    with_margin = np.flatnonzero(margin_bps > 0)
    kappa[with_margin] = 1.0
    # Only where Λ is already positive at the cut-off does the root lie below it.
    sites = with_margin[excess(kappa[with_margin], with_margin) > 0]
    if len(sites):
        from scipy.optimize.elementwise import find_root  # a mistyped key should not wait for it

        root = find_root(
            lambda log_kappa, site: excess(np.exp(log_kappa), site), _LOG_KAPPA_RANGE, args=(sites,)
        )
        kappa[sites] = np.where(root.success, np.exp(root.x), 0)
    return kappa


def lundberg_bound(kappa: np.ndarray, b_min: np.ndarray, b_max: np.ndarray) -> Float[np.ndarray, " site"]:
    """Eq. (23): P(B < b_min) ≲ exp(−κ·distance), where the distance is from a full buffer to b_min."""
    return np.exp(-kappa * (b_max - b_min))


def noise_matters(
    margin_bps: Float[np.ndarray, "state site"],
    variance: Float[np.ndarray, "state site"],
    step_bits: Float[np.ndarray, " site"],
    b_min: Float[np.ndarray, " site"],
    b_max: Float[np.ndarray, " site"],
) -> Bool[np.ndarray, " site"]:
    """Return whether the event solver, which ignores noise, may be far from the 1 s model.

    That is so if the buffer is shallow, or if κ·headroom is small in any state, with κ ≈ 2·|margin|/σ².
    """
    headroom = b_max - b_min
    wanders = (2 * np.abs(margin_bps) * headroom[None] < NOISE_EXPONENT * variance).any(axis=0)
    shallow = clearance(b_min, b_max) < SHALLOW_STEPS * step_bits
    return wanders | shallow
