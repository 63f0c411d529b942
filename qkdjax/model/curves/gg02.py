"""Gaussian-modulated CV-QKD: Lodewyck et al. (2007) and Fossier et al. (2009), asymptotic.

Reverse reconciliation with a trusted detector. As published, the Holevo bound is a difference of order
T between entropies of order 1, which float32 loses by 30 dB. Here each symplectic eigenvalue λ is
carried as u = λ² − 1, and the differences are expanded so that the terms of order 1 never appear.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real, param, setting
from qkdjax.model.curves.base import Curve, curve_name
from qkdjax.model.curves.shapes import DARK_DB, NEPER_PER_DB, x_log_x

Values = Float[Array, "..."]


class GG02(Curve):
    """The rate is `clock_hz` times the secret bits per symbol. Variances are in shot-noise units (SNU)."""

    name: str = curve_name("gg02")
    detection: str = setting("homodyne", "", "The receiver", choices=("homodyne", "heterodyne"))
    clock_hz: Real = param(1e8, "Hz", "Key symbols a second", label="Pulse rate", low=0)
    va_snu: Real = param(4.0, "SNU", "Modulation variance", label="Modulation variance", above=0, high=1000)
    xi_input_snu: Real = param(
        0.01, "SNU", "Excess noise at the channel input", label="Excess noise", low=0, high=10
    )
    eta: Real = param(0.6, "", "Detector efficiency", low=0.001, high=1)
    v_el_snu: Real = param(0.05, "SNU", "Electronic noise", label="Electronic noise", low=0, high=100)
    beta: Real = param(
        0.95, "", "Reconciliation efficiency", label="Reconciliation efficiency", above=0, high=1
    )

    def rate(self, loss_db: Values) -> Values:
        nepers = NEPER_PER_DB * jnp.minimum(loss_db, DARK_DB)
        t = jnp.exp(-nepers)  # the transmittance
        lost = -jnp.expm1(-nepers)  # 1 − t, which stays accurate at a small loss
        # `cd` is the detector's noise, referred to its input.
        if self.detection == "homodyne":
            quadratures = 1
            cd = (1 - self.eta + self.v_el_snu) / self.eta
        else:
            quadratures = 2
            cd = (2 - self.eta + 2 * self.v_el_snu) / self.eta
        # The key is what reconciliation gets of Alice's and Bob's mutual information, less Eve's bound.
        mutual = quadratures / 2 * jnp.log1p(t * self.va_snu / (1 + t * self.xi_input_snu + cd))
        secret = (self.beta * mutual - self._holevo(t, lost, cd)) / math.log(2)
        return jnp.where((secret > 0) & (loss_db < DARK_DB), self.clock_hz * secret, 0)

    def _holevo(self, t: Values, lost: Values, cd: Real) -> Values:
        """Return χ_BE in nats, at the transmittance `t` = 1 − `lost` and the detector noise `cd`.

        It is G(λ1) + G(λ2) − G(λ3) − G(λ4): Eve's entropy before Bob measures, less that after. Each pair of
        eigenvalues is found from its sum and its product. A, b, C and D are the published coefficients.
        """
        va = self.va_snu
        noise = t * self.xi_input_snu  # the excess noise that reaches Bob
        u0 = va * (va + 2)  # V² − 1
        received = t * va + noise  # Bob's variance, less the vacuum's
        n = 1 + received + cd  # Bob's variance with the detector's noise

        # Before Bob measures: u1 + u2 = A − 2, and u1·u2 = b² − A + 1.
        from_noise = noise * (2 * va * t + 2 + noise)
        total = va * lost * (va * lost + 2) + from_noise
        product = u0 * noise * (2 * lost + noise)

        # After: u3 + u4 = C − 2, u3·u4 = D − C + 1, and `drop` = A − C.
        m = u0 * (lost + noise)
        excess = total * received - va**2 * t * lost + from_noise - u0 * noise  # total·(1 + received) − m
        if self.detection == "homodyne":
            total_after = (m + total * cd) / n
            product_after = product * cd / n
            drop = excess / n
        else:
            gap = (va * lost - noise) * (va + 2 + received)  # V² less the square of Bob's variance
            total_after = (total * cd**2 + 2 * cd * m + product + gap) / n**2
            product_after = product * (cd**2 - 1) / n**2
            shift = from_noise - va * t * (va * (1 + lost) + 2)  # total − u0
            drop = (2 * cd * excess + (total + 1) * received * (received + 2) + shift - product) / n**2

        u1, u2 = _roots(total, product)
        u3, u4 = _roots(total_after, product_after)
        # u1 and u3 are nearly equal at a high loss, so their difference is taken from `drop`.
        return _entropy_gap(u1, u3, drop - (u2 - u4)) + _entropy(u2) - _entropy(u4)


def _roots(total: Values, product: Values) -> tuple[Values, Values]:
    """Return the larger and the smaller number with this sum and product."""
    # The floors keep gradients finite.
    total = jnp.maximum(total, 1e-10)
    larger = total * (1 + jnp.sqrt(jnp.maximum(1 - 4 * product / total / total, 1e-12))) / 2
    return larger, product / larger


def _photons(u: Values) -> Values:
    """Return the mean photon number y = (λ − 1)/2 of a mode, without the subtraction."""
    return u / (2 * (jnp.sqrt(1 + u) + 1))


def _entropy(u: Values) -> Values:
    """Return a mode's entropy G(λ) = (1 + y)·ln(1 + y) − y·ln y, in nats."""
    y = _photons(u)
    return (1 + y) * jnp.log1p(y) - x_log_x(y)


def _entropy_gap(u1: Values, u3: Values, gap: Values) -> Values:
    """Return G(λ1) − G(λ3) in nats, from an accurate `gap` = u1 − u3."""
    y1 = _photons(u1)
    y3 = _photons(u3)
    dy = jnp.maximum(gap, 0) / (2 * (jnp.sqrt(1 + u1) + jnp.sqrt(1 + u3)))  # y1 − y3
    return dy * jnp.log1p(1 / y1) + (1 + y3) * jnp.log1p(dy / (1 + y3)) - y3 * jnp.log1p(dy / y3)
