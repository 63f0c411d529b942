"""Metrics over every combination of some parameters' values."""

from qkdjax.studies.grid.experiment import Options, grid

__all__ = ["Options", "grid"]
