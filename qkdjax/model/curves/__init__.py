"""Loss-to-rate curves R = g(L; θ), under the names that `qkd=` takes."""

from qkdjax.model.curves.base import Curve
from qkdjax.model.curves.bb84 import BB84
from qkdjax.model.curves.cv import CV
from qkdjax.model.curves.dv import DV
from qkdjax.model.curves.exponential import Exponential
from qkdjax.model.curves.gg02 import GG02
from qkdjax.model.curves.table import Tabulated

__all__ = ["BB84", "CURVES", "CV", "DV", "GG02", "Curve", "Exponential", "Tabulated"]

_CLASSES: tuple[type[Curve], ...] = (DV, CV, Exponential, BB84, GG02, Tabulated)
CURVES = {curve().name: curve for curve in _CLASSES}
