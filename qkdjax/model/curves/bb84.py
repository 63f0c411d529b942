"""Decoy-state BB84 with a vacuum and a weak decoy: Ma, Qi, Zhao and Lo (2005), asymptotic."""

import math
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from qkdjax.core.declare import Real, param
from qkdjax.core.errors import InputError
from qkdjax.model.curves.base import Curve, curve_name
from qkdjax.model.curves.shapes import DARK_DB, NEPER_PER_DB, x_log_x

GYS = "the GYS parameter set of Ma et al. (2005)"
_RARE = 1e-16  # a floor under probabilities that divide; its inverse square fits float32


class BB84(Curve):
    """The rate is `clock_hz` times the secret bits per pulse."""

    name: str = curve_name("bb84")
    clock_hz: Real = param(1e9, "Hz", "Signal pulses a second", label="Pulse rate", low=0)
    eta_bob: Real = param(
        0.045,
        "",
        "Receiver transmittance and efficiency",
        label="Receiver efficiency",
        above=0,
        high=1,
        source=GYS,
    )
    y0: Real = param(
        1.7e-6, "", "Background counts a pulse", label="Background count rate", low=0, below=1, source=GYS
    )
    e_mis: Real = param(
        0.033, "", "Misalignment error rate", label="Misalignment error rate", low=0, high=0.5, source=GYS
    )
    mu: Real = param(
        0.48,
        "",
        "Mean photons in a signal pulse",
        label="Signal pulse intensity",
        above=0,
        high=10,
        source=GYS,
    )
    nu: Real = param(
        0.05, "", "Mean photons in a decoy pulse, below mu", label="Decoy pulse intensity", above=0, high=10
    )
    q_sift: Real = param(
        0.5,
        "",
        "Share of detections kept by sifting",
        label="Share kept by sifting",
        above=0,
        high=1,
        source=GYS,
    )
    f_ec: Real = param(
        1.22,
        "",
        "Error correction's leak over the Shannon limit",
        label="Error correction's overhead",
        low=1,
        source=GYS,
    )

    def checked(self, key: str) -> Self:
        if self.nu >= self.mu:
            raise InputError(
                f"{key}.nu: the decoy ({self.nu:g}) must be weaker than the signal. "
                f"Give a value below {key}.mu ({self.mu:g})."
            )
        return self

    def rate(self, loss_db: Float[Array, "..."]) -> Float[Array, "..."]:
        # The chance that a photon is detected, and that a signal or a decoy pulse has one that is.
        eta = self.eta_bob * jnp.exp(-NEPER_PER_DB * jnp.minimum(loss_db, DARK_DB))
        signal = -jnp.expm1(-eta * self.mu)
        decoy = -jnp.expm1(-eta * self.nu)
        # A signal pulse's chance of any count, and the share of counts in error. Half the background's are.
        gain = self.y0 + (1 - self.y0) * signal
        qber = (self.y0 / 2 + self.e_mis * signal) / jnp.maximum(gain, _RARE)

        # Only single photons give secret bits, and error correction leaks some of all counts.
        y1, e1 = self._single_photons(signal, decoy)
        private = self.mu * jnp.exp(-self.mu) * y1 * (1 - _entropy(e1))
        leaked = self.f_ec * gain * _entropy(qber)
        secret = private - leaked
        return jnp.where((secret > 0) & (loss_db < DARK_DB), self.clock_hz * self.q_sift * secret, 0)

    def _single_photons(self, signal: Array, decoy: Array) -> tuple[Array, Array]:
        """Return a lower bound on the yield Y1 of single photons, and an upper bound on their error rate e1.

        The terms in y0 are gathered, so that they do not cancel.
        """
        mu = self.mu
        nu = self.nu
        y0 = self.y0
        ratio = (nu / mu) ** 2
        background = y0 * (jnp.expm1(nu) - ratio * jnp.expm1(mu))
        light = (1 - y0) * (decoy * jnp.exp(nu) - ratio * signal * jnp.exp(mu))
        y1 = jnp.maximum(mu / (nu * (mu - nu)) * (background + light), 0)
        errors = y0 / 2 * jnp.expm1(nu) + self.e_mis * decoy * jnp.exp(nu)
        e1 = jnp.minimum(errors / jnp.maximum(y1 * nu, _RARE), 0.5)
        return y1, e1


def _entropy(p: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the binary entropy h, in bits."""
    return -(x_log_x(p) + x_log_x(1 - p)) / math.log(2)
