"""The global sensitivity experiment: which uncertain parameters the answer owes its spread to.

`experiment.py` runs it. `options.py` declares the `global_sensitivity.*` keys, `distributions.py` reads the
parameters' distributions, and `assumptions.py` holds the default ones. `sobol.py` draws the points and
computes the indices, and `evaluation.py` simulates the points. `tables.py`, `warnings.py` and `findings.py`
report the outcome.
"""

from qkdjax.studies.global_sensitivity.experiment import global_sensitivity
from qkdjax.studies.global_sensitivity.options import Options

__all__ = ["Options", "global_sensitivity"]
