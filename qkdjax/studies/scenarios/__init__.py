"""The scenarios experiment: expected cost, tail risk and the chance of meeting the SLAs over some futures.

`experiment.py` runs it. `options.py` declares the `scenarios.*` keys, `cases.py` reads the scenarios, and
`evaluation.py` simulates them. `tables.py`, `warnings.py` and `findings.py` report the outcome, with the
statistics of `discrete.py`.
"""

from qkdjax.studies.scenarios.cases import PAPER_SCENARIOS, Scenario, scenario_changes
from qkdjax.studies.scenarios.experiment import scenarios
from qkdjax.studies.scenarios.options import Options

__all__ = ["PAPER_SCENARIOS", "Options", "Scenario", "scenario_changes", "scenarios"]
