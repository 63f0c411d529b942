"""Expected cost, tail risk and the chance of meeting the SLAs over a set of scenarios."""

from qkdjax.analysis.scenarios.cases import PAPER_SCENARIOS, Scenario, scenario_changes
from qkdjax.analysis.scenarios.experiment import Options, scenarios

__all__ = ["PAPER_SCENARIOS", "Options", "Scenario", "scenario_changes", "scenarios"]
