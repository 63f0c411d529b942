"""The tipping experiment: the value at which the answer flips, and boundaries in two parameters.

`experiment.py` runs it. The other modules, in the order in which a search uses them:

- `options.py` declares the `tipping.*` keys. `question.py` and `ranges.py` check them and fill in defaults.
- `residual.py` measures how far the metric is from its target, on the scale that `gap.py` chooses.
- `locate.py` finds the root and its interval, by the general root finder of `roots.py`.
- `boundary.py` follows the root along a second key.
- `tables.py`, `slas.py`, `warnings.py`, `findings.py` and `surprises.py` report what was found.
"""

from qkdjax.studies.tipping.experiment import tipping
from qkdjax.studies.tipping.options import SEARCHES, Options

__all__ = ["SEARCHES", "Options", "tipping"]
