"""Run the paper's study: simulate, then judge its claims from the tables."""

from collections.abc import Callable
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
    """The paper's design on its three networks; `options` are the `paper.*` keys.

    The study gives every key that the design does not vary.
    """
    chosen = config.update(Options(), options, "paper")
    plan = Plan(study, chosen)
    screens = {name: Screen(network) for name, network in plan.reference.items()}
    warnings = [f"{NETWORKS[name]}: {said}" for name, screen in screens.items() for said in screen.warnings()]
    simulated = _simulate(plan, monitor or Monitor(), warnings)
    tables = {
        "claims": claims_table(simulated, chosen.tolerance),
        "checks": checks_table(simulated),
        "sla": sla_table(simulated["design"], simulated["classes"]),
        **simulated,
    }
    if chosen.quick:
        warnings.insert(0, f"This is the quick setting, with {plan.seeds} seeds. Do not quote its figures.")
    facts = {
        "options": config.to_mapping(chosen),
        "seeds": plan.seeds,
        "runs": plan.runs,
        "design_solver": plan.design["metro"].settings.solver.name,
        "scenarios": {name: case.label for name, case in PAPER_SCENARIOS.items()},
        "notes": list(dict.fromkeys(note for network in plan.reference.values() for note in network.notes)),
    }
    checks = {NETWORKS[name]: screen.keys for name, screen in screens.items()}
    failing = [name for name, check in checks.items() if check.faults]
    caveats = [_also_fails(name, checks[name]) for name in failing[1:]]
    sentences = findings(tables, study.params.outage, plan.runs, [*caveats, scope_sentence(study.params)])
    result = Result("paper", tables, [], list(dict.fromkeys(warnings)), facts, config=study.config)
    first = failing[0] if failing else NETWORKS["metro"]
    return checks[first].applied(sentences.put_in(result), f"the {first.lower()} key network")


def _also_fails(name: str, check: KeyCheck) -> str:
    return f"The {name.lower()} key network fails too: {listing([fault.what for fault in check.faults])}."


class _Part(Monitor):
    """Keeps checkpoints, but leaves the progress to the whole study."""

    def __init__(self, whole: Monitor) -> None:
        self._whole = whole

    def expect(self, seconds: float) -> None:
        self._whole.expect(seconds)

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return self._whole.checkpoint(name, compute)


def _simulate(plan: Plan, monitor: Monitor, warnings: list[str]) -> dict[str, pd.DataFrame]:
    part, metro, cells = _Part(monitor), plan.reference["metro"], []
    cells_each = len(plan.cells) // len(plan.design)
    monitor.expect(sum(expected_seconds(study, times=cells_each) for study in plan.design.values()))
    monitor.progress("The design", 0, len(plan.cells))
    for table, cautions in design.design_cells(plan, part):
        cells.append(table)
        warnings += cautions
        monitor.progress("The design", len(cells), len(plan.cells))

    by_seed = {name: runs.simulate(study, part) for name, study in plan.reference.items()}
    steps: dict[str, Callable[[], pd.DataFrame]] = {
        "classes": lambda: _classes(metro),
        "runs": lambda: runs.network_runs(plan, by_seed),
        "delays": lambda: delay_table(metro, part),
        "stressed": lambda: runs.stressed_runs(plan, by_seed),
        "map": lambda: design.reserve_map(plan, part),
        "policy": lambda: runs.policy_runs(plan, part),
        "scenarios": lambda: runs.priced_runs(plan.scenarios, by_seed["metro"], ["lcosec", "eac"]),
        "valuations": lambda: runs.priced_runs(plan.valuations, by_seed["metro"], ["net_benefit"]),
    }
    if (stepped := plan.stepped) is not None:
        steps["solver_check"] = lambda: design.solver_check(stepped, part)
    tables = {"design": pd.concat(cells, ignore_index=True)}
    for done, (name, step) in enumerate(steps.items()):
        monitor.progress("The figures' data", done, len(steps))
        tables[name] = step()
    monitor.progress("The figures' data", len(steps), len(steps))
    return tables


def _classes(study: Study) -> pd.DataFrame:
    classes = study.params.traffic.classes
    rows = [(name, each.availability_target, float(each.delay_bound_ms)) for name, each in classes.items()]
    return pd.DataFrame(rows, columns=["class", "availability_target", "delay_bound_ms"])
