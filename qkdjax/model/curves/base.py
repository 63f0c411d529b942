"""What every loss-to-rate curve R = g(L; θ) provides."""

import abc
from typing import Any

from jaxtyping import Array, Float

from qkdjax.core.declare import Section, setting


def curve_name(name: str) -> Any:
    """Declare the name by which `qkd=` picks a curve."""
    return setting(name, "", "The curve; choose it with `qkd=`", source="")


class Curve(Section):
    """A key rate that never rises with loss. Its `param` fields are θ."""

    name: str = curve_name("")

    @abc.abstractmethod
    def rate(self, loss_db: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return the secret key rate in bit/s.

        It must be zero past the cut-off, and have finite gradients at every loss from 0 dB up.
        """
