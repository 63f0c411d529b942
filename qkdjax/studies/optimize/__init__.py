"""The cheapest design that meets the SLAs."""

from qkdjax.studies.optimize.experiment import Options, optimize

__all__ = ["Options", "optimize"]
