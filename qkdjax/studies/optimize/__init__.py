"""The experiments `optimize` and `plan`: their searches are in `design`, and this package judges and reports.

`buffers` is the experiment that keeps the links as they are, and `links` the one that also chooses them.
"""

from qkdjax.design.options import Options
from qkdjax.studies.optimize.experiment import optimize

__all__ = ["Options", "optimize"]
