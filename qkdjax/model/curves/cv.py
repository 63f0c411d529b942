"""A long-distance continuous-variable experiment, fitted by scripts/fit_curves.py."""

from jaxtyping import Array, Float

from qkdjax.core.declare import Real, param
from qkdjax.model.curves.base import Curve, curve_name
from qkdjax.model.curves.shapes import cliff, exponential

FIT = "fit to Zhang et al. 2020, arXiv:2001.02555, Table I"


class CV(Curve):
    """The rate falls exponentially with loss, and then over a cliff.

    The measurements run from 4 to 32 dB, which does not settle the knee's width.
    """

    name: str = curve_name("cv")
    r0_bps: Real = param(1.424e6, "bit/s", "Key rate at 0 dB", label="Key rate at 0 dB", low=0, source=FIT)
    eta: Real = param(
        0.1451,
        "1/dB",
        "Decades of key rate lost per dB, before the knee",
        label="Key-rate slope η",
        low=0,
        source=FIT,
    )
    cutoff_db: Real = param(
        33.69, "dB", "Loss at which key ends", label="Key-rate cut-off", low=0.1, high=1000, source=FIT
    )
    knee_db: Real = param(
        5.0, "dB", "Width of the fall to the cut-off", label="Key-rate knee width", low=0.01, high=1000
    )

    def rate(self, loss_db: Float[Array, "..."]) -> Float[Array, "..."]:
        return exponential(loss_db, self.r0_bps, self.eta) * cliff(loss_db, self.cutoff_db, self.knee_db)
