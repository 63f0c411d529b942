"""Run the paper's study: simulate, then judge its claims from the tables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.result import Monitor, Result
from qkdjax.core.wording import listing
from qkdjax.estimation.caveats import scope_sentence
from qkdjax.estimation.duration import expected_seconds
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.screen import Screen
from qkdjax.studies.paper import design, runs
from qkdjax.studies.paper.checks import checks_table
from qkdjax.studies.paper.claims import claims_table
from qkdjax.studies.paper.delays import delay_table
from qkdjax.studies.paper.findings import findings, sla_table
from qkdjax.studies.paper.plan import NETWORKS, Options, Plan
from qkdjax.studies.scenarios import PAPER_SCENARIOS
from qkdjax.study import Study


def paper(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Run the paper's design on its three networks, and judge its claims. `options` are the `paper.*` keys.

    The study gives every key that the design does not vary.
    """
    monitor = monitor or Monitor()
    chosen = config.update(Options(), options, "paper")
    plan = Plan(study, chosen)
    screens = {name: Screen(reference) for name, reference in plan.reference.items()}

    warnings = []
    if chosen.quick:
        warnings.append(f"This is the quick setting, with {plan.seeds} seeds. Do not quote its figures.")
    for name, screen in screens.items():
        warnings += [f"{NETWORKS[name]}: {warning}" for warning in screen.warnings()]

    design_table, design_warnings = _simulate_design(plan, monitor)
    warnings += design_warnings
    simulated = {"design": design_table, **_simulate_figures(plan, monitor)}
    tables = {
        "claims": claims_table(simulated, chosen.tolerance),
        "checks": checks_table(simulated),
        "sla": sla_table(design_table, simulated["classes"]),
        **simulated,
    }

    distinct_warnings = list(dict.fromkeys(warnings))
    result = Result("paper", tables, [], distinct_warnings, _facts(plan, chosen), config=study.config)
    key_checks = {name: screen.keys for name, screen in screens.items()}
    return _with_findings(result, study, plan, key_checks)


class _WithoutProgress(Monitor):
    """A monitor for one part of the study. It keeps checkpoints, but leaves the progress to the whole."""

    def __init__(self, whole: Monitor) -> None:
        self._whole = whole

    def expect(self, seconds: float) -> None:
        self._whole.expect(seconds)

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return self._whole.checkpoint(name, compute)


def _simulate_design(plan: Plan, monitor: Monitor) -> tuple[pd.DataFrame, list[str]]:
    """Simulate every cell of the design, and return `design.csv` and the cells' warnings."""
    cells_per_network = len(plan.cells) // len(plan.design)
    monitor.expect(sum(expected_seconds(study, times=cells_per_network) for study in plan.design.values()))
    monitor.progress("The design", 0, len(plan.cells))
    tables = []
    warnings: list[str] = []
    for table, cell_warnings in design.design_cells(plan, _WithoutProgress(monitor)):
        tables.append(table)
        warnings += cell_warnings
        monitor.progress("The design", len(tables), len(plan.cells))
    return pd.concat(tables, ignore_index=True), warnings


def _simulate_figures(plan: Plan, monitor: Monitor) -> dict[str, pd.DataFrame]:
    """Return the tables behind the nine figures, and the check on the event solver, by name."""
    quiet = _WithoutProgress(monitor)
    metro = plan.reference["metro"]
    simulations = {name: runs.simulate(study, quiet) for name, study in plan.reference.items()}

    # The steps are listed before any is taken, so that progress can count them.
    steps: dict[str, Callable[[], pd.DataFrame]] = {
        "classes": lambda: _classes_table(metro),
        "runs": lambda: runs.network_runs(plan, simulations),
        "delays": lambda: delay_table(metro, quiet),
        "stressed": lambda: runs.stressed_runs(plan, simulations),
        "map": lambda: design.reserve_map(plan, quiet),
        "policy": lambda: runs.policy_runs(plan, quiet),
        "scenarios": lambda: runs.priced_runs(plan.scenarios, simulations["metro"], ["lcosec", "eac"]),
        "valuations": lambda: runs.priced_runs(plan.valuations, simulations["metro"], ["net_benefit"]),
    }
    stepped = plan.stepped
    if stepped is not None:
        steps["solver_check"] = lambda: design.solver_check(stepped, quiet)

    tables = {}
    for done, (name, step) in enumerate(steps.items()):
        monitor.progress("The figures' data", done, len(steps))
        tables[name] = step()
    monitor.progress("The figures' data", len(steps), len(steps))
    return tables


def _classes_table(study: Study) -> pd.DataFrame:
    """Return each traffic class's availability target and delay bound."""
    rows = [
        (name, traffic.availability_target, float(traffic.delay_bound_ms))
        for name, traffic in study.params.traffic.classes.items()
    ]
    return pd.DataFrame(rows, columns=["class", "availability_target", "delay_bound_ms"])


def _facts(plan: Plan, options: Options) -> dict[str, Any]:
    """Return what the page needs to know besides the tables."""
    notes: list[str] = []
    for study in plan.reference.values():
        notes += study.notes
    return {
        "options": config.to_mapping(options),
        "seeds": plan.seeds,
        "runs": plan.runs,
        "design_solver": plan.design["metro"].settings.solver.name,
        "scenarios": {name: scenario.label for name, scenario in PAPER_SCENARIOS.items()},
        "notes": list(dict.fromkeys(notes)),
    }


def _with_findings(result: Result, study: Study, plan: Plan, key_checks: Mapping[str, KeyCheck]) -> Result:
    """Return `result` with its findings, qualified by the check of each network's key network.

    A result carries only one check: that of the first network that fails, or else metro's. Each further
    network that fails gets a sentence.
    """
    failing = [network for network, check in key_checks.items() if check.faults]
    caveats = []
    for network in failing[1:]:
        faults = listing([fault.what for fault in key_checks[network].faults])
        caveats.append(f"The {NETWORKS[network].lower()} key network fails too: {faults}.")
    caveats.append(scope_sentence(study.params))
    result = findings(result.tables, study.params.outage, plan.runs, caveats).put_in(result)

    leading = failing[0] if failing else "metro"
    return key_checks[leading].applied(result, f"the {NETWORKS[leading].lower()} key network")
