"""Simulate the study under each scenario. Those that the buffers cannot tell apart share one simulation."""

from functools import partial
from typing import NamedTuple

from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.estimation import rare
from qkdjax.estimation.reuse import Simulations, simulation_name
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.tables import Estimate
from qkdjax.studies.scenarios.cases import Scenario, scenario_changes
from qkdjax.study import Study


class Outcome(NamedTuple):
    """What one scenario does to the study."""

    scenario: Scenario
    study: Study  # with the scenario's changes
    estimate: Estimate
    simulation_number: int  # counted from 1, and equal for scenarios that share a simulation
    screen: Screen  # one for all the scenarios that share a simulation

    @property
    def probability(self) -> float:
        assert self.scenario.probability is not None  # `read_scenarios` gives every scenario one
        return self.scenario.probability


def scenario_studies(study: Study, cases: dict[str, Scenario]) -> dict[str, Study]:
    """Return the study under each scenario. An error names the scenario whose changes were refused."""
    studies = {}
    for name, scenario in cases.items():
        try:
            studies[name] = study.replace(scenario_changes(study, scenario))
        except InputError as error:
            raise InputError(f"scenarios.cases.{name}: {error}") from None
    return studies


def simulate_scenarios(
    cases: dict[str, Scenario], studies: dict[str, Study], monitor: Monitor
) -> dict[str, Outcome]:
    """Return the outcome of each scenario, given its study from `scenario_studies`."""
    simulation_names = {name: simulation_name(study) for name, study in studies.items()}
    # The last scenario of each simulation stands for all that share it.
    representatives = {simulation_names[name]: study for name, study in studies.items()}
    numbers = {shared: number for number, shared in enumerate(representatives, start=1)}

    simulations = Simulations(monitor, len(representatives))
    estimates = {name: _estimate(study, simulations) for name, study in studies.items()}
    simulations.finish()

    screens = {shared: Screen(study) for shared, study in representatives.items()}
    outcomes = {}
    for name, shared in simulation_names.items():
        outcomes[name] = Outcome(
            cases[name], studies[name], estimates[name], numbers[shared], screens[shared]
        )
    return outcomes


def _estimate(study: Study, simulations: Simulations) -> Estimate:
    """Return the study's metrics, from a simulation that is only run if no earlier scenario has run it."""
    simulation = simulations.of(study)
    metrics = simulation.metrics()[0].interval()
    caution = partial(rare.doubts, simulation)
    return Estimate(simulation.columns, study.seeds, metrics, simulation=simulation, caution=caution)
