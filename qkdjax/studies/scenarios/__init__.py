"""Expected cost, tail risk and the chance of meeting the SLAs over a set of scenarios."""

from qkdjax.studies.scenarios.cases import PAPER_SCENARIOS, Scenario, scenario_changes
from qkdjax.studies.scenarios.experiment import Options, scenarios

__all__ = ["PAPER_SCENARIOS", "Options", "Scenario", "scenario_changes", "scenarios"]
