"""The warnings of the scenarios. Each names the scenarios that it applies to, unless it applies to all."""

import itertools

import numpy as np

from qkdjax.core.errors import some
from qkdjax.core.wording import NAMES
from qkdjax.studies.scenarios.evaluation import Outcome
from qkdjax.study import Study


def scenario_warnings(study: Study, outcomes: dict[str, Outcome]) -> list[str]:
    """Return the warnings about the scenarios' simulations, their undefined costs and their values."""
    warnings = _simulation_warnings(outcomes) + _nothing_served_warnings(outcomes)
    for name, outcome in outcomes.items():
        warnings += [f"In {name}: {doubt}" for doubt in outcome.study.doubts if doubt not in study.doubts]
    return warnings


def _simulation_warnings(outcomes: dict[str, Outcome]) -> list[str]:
    """Return each warning of a screen or an estimate once, however many scenarios have it."""
    # The last scenario of each simulation stands for all that share it.
    representatives = {outcome.simulation_number: outcome for outcome in outcomes.values()}
    by_simulation = {
        number: [*outcome.screen.warnings(), *outcome.estimate.warnings]
        for number, outcome in representatives.items()
    }
    warnings = []
    for warning in dict.fromkeys(itertools.chain.from_iterable(by_simulation.values())):
        names = [
            name for name, outcome in outcomes.items() if warning in by_simulation[outcome.simulation_number]
        ]
        if len(names) == len(outcomes):
            warnings.append(warning)
        else:
            warnings.append(f"In {some(names)}: {warning}")
    return warnings


def _nothing_served_warnings(outcomes: dict[str, Outcome]) -> list[str]:
    """Warn of each architecture that serves nothing in some scenario, where its LCoSec is infinite."""
    warnings = []
    for architecture, label in NAMES.items():
        names = [
            name
            for name, outcome in outcomes.items()
            if np.isinf(outcome.estimate.get("lcosec", architecture).value)
        ]
        if names:
            warnings.append(
                f"{label} serves nothing in {some(names)}. Its LCoSec there, and each statistic that "
                "rests on it, is undefined and has no row."
            )
    return warnings
