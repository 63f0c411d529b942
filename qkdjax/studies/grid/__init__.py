"""The grid experiment: metrics over every combination of some parameters' values.

`experiment.py` runs it. `options.py` declares the `grid.*` keys, `axes.py` reads the axes, and
`evaluation.py` simulates the points. `tables.py`, `warnings.py` and `findings.py` report the outcome.
"""

from qkdjax.studies.grid.experiment import grid
from qkdjax.studies.grid.options import Options

__all__ = ["Options", "grid"]
