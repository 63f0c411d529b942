"""The paper's approximation R = R0·10^(−ηL)."""

from jaxtyping import Array, Float

from qkdjax.core.declare import Real, param
from qkdjax.model.curves.base import Curve, curve_name
from qkdjax.model.curves.shapes import exponential


class Exponential(Curve):
    """The rate is a straight line on a logarithmic plot, with no cut-off."""

    name: str = curve_name("exponential")
    r0_bps: Real = param(
        3e6, "bit/s", "Key rate at 0 dB", label="Key rate at 0 dB", low=0, source="the dv fit, rounded"
    )
    eta: Real = param(
        0.1,
        "1/dB",
        "Decades of key rate lost per dB",
        label="Key-rate slope η",
        above=0,
        source="the dv fit, rounded",
    )

    def rate(self, loss_db: Float[Array, "..."]) -> Float[Array, "..."]:
        return exponential(loss_db, self.r0_bps, self.eta)
