"""The paper's whole study, and each of its claims set beside our result.

`experiment.paper` is the entry point, and works in three steps:

1. `plan` makes and checks every study that the paper's design calls for.
2. `design`, `runs` and `delays` simulate those studies, and return plain tables.
3. `claims`, `checks` and `findings` read only those tables. `printed` holds the paper's own numbers, and
   `rule` says when ours agree with them.

A *run* is the paper's word for one seed.
"""

from qkdjax.studies.paper.experiment import paper
from qkdjax.studies.paper.plan import Options

__all__ = ["Options", "paper"]
