"""Expected cost, tail risk and the chance of meeting the SLAs, over a set of futures."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError, some
from qkdjax.core.result import Monitor, Result
from qkdjax.core.wording import NAMES
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation import rare, surprises
from qkdjax.estimation.caveats import scope_sentence, sla_levels
from qkdjax.estimation.estimate import with_fixed_seeds
from qkdjax.estimation.figures import verdict
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.reuse import Simulations, simulation_name
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.tables import Estimate, sla_table
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.scenarios import discrete
from qkdjax.studies.scenarios.cases import PAPER_SCENARIOS, Scenario, read_scenarios, scenario_changes
from qkdjax.studies.scenarios.findings import findings
from qkdjax.study import Study

# The sign that turns each summarised metric into a loss.
_LOSSES = {"lcosec": 1, "npv": 1, "eac": 1, "secval_pv": -1, "net_benefit": -1}
_WRITTEN = (*_LOSSES, "min_availability", "max_unavailability", "fallback", "unserved", "delta_lcosec", "cis")


class Options(Section):
    paper: bool = setting(True, "", "Start from the paper's six scenarios", source="")
    cases: Any = setting(
        None,
        "",
        "Scenarios by name, each with set, scale, probability and label; null removes one of the six",
        source="",
    )
    quantiles: tuple[float, ...] = setting(
        (0.05, 0.5, 0.95), "", "Quantiles to write", low=0, high=1, source=""
    )
    level: float = setting(0.95, "", "Level of VaR and CVaR", above=0, below=1)
    epsilon: float = setting(0.05, "", "Accepted chance ε that some SLA is missed", low=0, below=1)


def scenarios(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Evaluate every scenario on the same random scripts; `options` are the `scenarios.*` keys."""
    monitor = monitor or Monitor()
    chosen = config.update(Options(), options, "scenarios")
    cases = read_scenarios(chosen.cases, "scenarios.cases", paper=chosen.paper)
    studies = _studies(study, cases)
    fixed, warnings = with_fixed_seeds(study, monitor)
    if fixed is not study:
        studies = _studies(fixed, cases)

    names = {name: simulation_name(future) for name, future in studies.items()}
    distinct = list(dict.fromkeys(names.values()))
    simulations = Simulations(monitor, len(distinct))
    estimates = {name: _estimate(future, simulations) for name, future in studies.items()}
    simulations.finish()

    def by_scenario(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(frames, names=["scenario", None]).reset_index("scenario").reset_index(drop=True)
        table.insert(1, "probability", [cases[name].probability for name in table["scenario"]])
        return table

    values = by_scenario({name: estimate.table(_WRITTEN) for name, estimate in estimates.items()})
    sla = by_scenario({name: sla_table(studies[name], estimate) for name, estimate in estimates.items()})
    probabilities = np.array([case.probability for case in cases.values()])
    tables = {
        "summary": _summary(list(estimates.values()), probabilities, chosen),
        "scenarios": values[values["class"] == "all"].drop(columns="class").reset_index(drop=True),
        "chance": _chance(sla, cases, chosen.epsilon),
        "scenario_sla": sla,
        "scenario_set": pd.DataFrame(
            {
                "scenario": list(cases),
                "label": [case.label for case in cases.values()],
                "probability": probabilities,
                "simulation": [distinct.index(names[name]) + 1 for name in cases],
                "changes": [_described(case) for case in cases.values()],
            }
        ),
    }
    facts = {
        "options": config.to_mapping(chosen),
        "level": chosen.level,
        "epsilon": chosen.epsilon,
        "sla_levels": sla_levels(study.params, "min_availability"),
        "seeds": fixed.seeds,
        "simulations": simulations.count,
        "assumed": _assumed(cases),
        "notes": list(study.notes),
    }
    simulated = {names[name]: future for name, future in studies.items()}
    screens = {simulation: Screen(future) for simulation, future in simulated.items()}
    warnings += _warnings(screens, names, estimates)
    for name, future in studies.items():
        warnings += [f"In {name}: {doubt}" for doubt in future.doubts if doubt not in study.doubts]
    check = KeyCheck(study)
    failing = [name for name in cases if screens[names[name]].keys.faults not in ([], check.faults)]
    sentences = findings(tables, facts, _caveats(study, studies, failing))
    sentences.further.extend(surprises.in_scenarios(studies, estimates, monitor))
    result = Result("scenarios", tables, [], warnings, facts, config=study.config)
    return check.applied(sentences.put_in(result))


def _caveats(study: Study, studies: dict[str, Study], failing: list[str]) -> list[str]:
    """What the recommendation rests on. The `failing` scenarios' key networks have faults of their own."""
    sentences = []
    if failing:
        sentences.append(f"The key network has faults of its own in {some(failing)}: see the warnings.")
    sentences.append(scope_sentence(study.params))
    if others := [name for name, future in studies.items() if future.params.sla != study.params.sla]:
        sentences.append(f"The other sla.scope holds in {some(others)}.")
    return sentences


def _studies(study: Study, cases: dict[str, Scenario]) -> dict[str, Study]:
    studies = {}
    for name, case in cases.items():
        try:
            studies[name] = study.replace(scenario_changes(study, case))
        except InputError as error:
            raise InputError(f"scenarios.cases.{name}: {error}") from None
    return studies


def _estimate(study: Study, simulations: Simulations) -> Estimate:
    simulation = simulations.of(study)
    metrics, caution = simulation.metrics()[0].interval(), partial(rare.doubts, simulation)
    return Estimate(simulation.columns, study.seeds, metrics, simulation=simulation, caution=caution)


def _summary(estimates: list[Estimate], probabilities: np.ndarray, chosen: Options) -> pd.DataFrame:
    """Every statistic rises with each scenario's value, so the ends of the intervals carry through it."""
    rows = []
    for architecture in ARCHITECTURES:
        for metric, sign in _LOSSES.items():
            ends = np.array([estimate.get(metric, architecture)[:3] for estimate in estimates]).T
            statistics = [
                ("mean", None, [discrete.expectation(end, probabilities) for end in ends]),
                *(
                    ("quantile", level, [discrete.quantile(end, probabilities, level) for end in ends])
                    for level in chosen.quantiles
                ),
                *(
                    (
                        name,
                        chosen.level,
                        [sign * tail(sign * end, probabilities, chosen.level) for end in ends],
                    )
                    for name, tail in (("var", discrete.quantile), ("cvar", discrete.cvar))
                ),
            ]
            rows += [
                (
                    architecture,
                    metric,
                    name if level is None else f"{name}_{level:.12g}",
                    *figures,
                    METRICS[metric].unit,
                )
                for name, level, figures in statistics
                if np.isfinite(figures[0])
            ]
    columns = ["architecture", "metric", "statistic", "value", "ci_low", "ci_high", "unit"]
    return pd.DataFrame(rows, columns=columns)


def _chance(sla: pd.DataFrame, cases: dict[str, Scenario], epsilon: float) -> pd.DataFrame:
    """Eq. (44). The low end counts scenarios shown to meet the SLA, the high end those that may."""
    failing = {
        "probability": sla["availability"] < sla["target"],
        "probability_low": sla["verdict"] != "met",
        "probability_high": sla["verdict"] == "missed",
    }
    rows = []
    for architecture in ARCHITECTURES:
        for name in ("all", *sla["class"].unique()):
            chosen = (sla["architecture"] == architecture) & ((sla["class"] == name) | (name == "all"))
            chance, low, high = (
                round(
                    1
                    - sum(cases[case].probability or 0 for case in sla["scenario"][chosen & fails].unique()),
                    12,
                )
                + 0.0
                for fails in failing.values()
            )
            outcome = verdict(low, high, 1 - epsilon - discrete.ROUNDING)
            rows.append((architecture, name, chance, low, high, 1 - epsilon, outcome))
    return pd.DataFrame(rows, columns=["architecture", "class", *failing, "required", "verdict"])


def _described(case: Scenario) -> str:
    changes = [f"{key} = {value}" for key, value in case.set.items()]
    return "; ".join([*changes, *(f"{key} × {factor:g}" for key, factor in case.scale.items())]) or "none"


def _assumed(cases: dict[str, Scenario]) -> list[str]:
    """The paper's scenarios in use whose sizes the paper does not give."""
    return [
        name
        for name, case in PAPER_SCENARIOS.items()
        if name in cases and cases[name].scale == case.scale and name not in ("baseline", "low_capital")
    ]


def _warnings(
    screens: dict[str, Screen], simulations: dict[str, str], estimates: dict[str, Estimate]
) -> list[str]:
    said = {simulation: screen.warnings() for simulation, screen in screens.items()}
    for simulation, name in {simulation: name for name, simulation in simulations.items()}.items():
        said[simulation] += estimates[name].warnings
    warnings = []
    for warning in dict.fromkeys(warning for warnings in said.values() for warning in warnings):
        names = [name for name, simulation in simulations.items() if warning in said[simulation]]
        warnings.append(warning if len(names) == len(simulations) else f"In {some(names)}: {warning}")
    for architecture, label in NAMES.items():
        if dark := [
            name
            for name, estimate in estimates.items()
            if np.isinf(estimate.get("lcosec", architecture).value)
        ]:
            warnings.append(
                f"{label} serves nothing in {some(dark)}. Its LCoSec there, and each statistic that "
                "rests on it, is undefined and has no row."
            )
    return warnings
