"""What a scenario is, the paper's six, and how the user's own are read."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qkdjax.core import config
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, suggest
from qkdjax.study import Study

_PROBABILITY = Declaration(0, "", "", low=0, high=1)
_FACTOR = Declaration(1, "", "", low=0)
_FIELDS = ("set", "scale", "probability", "label")
_EXAMPLE = "{drought:{scale:{prices.energy_kwh:3},probability:0.1}}"
_SLACK = 1e-6  # in the sum of the probabilities


@dataclasses.dataclass(frozen=True)
class Scenario:
    """One future: the keys in `set` take new values, and then those in `scale` are multiplied."""

    label: str
    set: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    scale: Mapping[str, float] = dataclasses.field(default_factory=dict)
    probability: float | None = None


_CAPITAL = ("qkd_link", "trusted_node", "kms_site", "storage_mbit", "pqc_site")
# The paper gives the size of the last change only. The other factors are assumptions.
PAPER_SCENARIOS = {
    "baseline": Scenario("Baseline"),
    "high_energy": Scenario("High energy", scale={"prices.energy_kwh": 2.0}),
    "high_lease": Scenario("High lease", scale={"prices.lease_km_year": 1.5, "prices.channel_km_year": 1.5}),
    "low_discount": Scenario("Low discount", scale={"finance.discount_rate": 0.5}),
    "threat_escalation": Scenario("Threat escalation", scale={"risk.threat": 3.0}),
    "low_capital": Scenario("Capital −15%", scale={f"prices.{item}": 0.85 for item in _CAPITAL}),
}


def scenario_changes(study: Study, scenario: Scenario) -> dict[str, Any]:
    """The values that `scenario` gives to `study`'s keys, for `study.replace`."""
    changes = dict(scenario.set)
    start = study.replace(changes) if changes and scenario.scale else study
    values = {key: value for key, value, _ in config.entries(start.settings)} | start.params.leaves()
    for key, factor in scenario.scale.items():
        if key not in values:
            raise InputError(f"{key}: unknown key. {suggest(key, values)}")
        if isinstance(values[key], bool) or not isinstance(values[key], int | float | np.ndarray):
            raise InputError(f"{key}: only a number can be scaled. Give it a value under `set`.")
        changes[key] = values[key] * factor
    return changes


def read_scenarios(cases: Any, key: str, *, paper: bool) -> dict[str, Scenario]:
    """The paper's six, if wanted, amended by `cases`. Every scenario returned has its probability."""
    if not isinstance(cases, Mapping | None):
        raise InputError(f"{key}: give scenarios by name, as {key}={_EXAMPLE}.")
    scenarios = dict(PAPER_SCENARIOS) if paper else {}
    for given, case in (cases or {}).items():
        name = str(given)
        if case is not None:
            scenarios[name] = _scenario(name, case, f"{key}.{name}")
        elif scenarios.pop(name, None) is None:
            hint = suggest(name, scenarios) if scenarios else ""
            raise InputError(f"{key}.{name}: null removes a scenario, and there is none of this name. {hint}")
    if not scenarios:
        raise InputError(f"{key}: no scenario is left. Add one, as {key}={_EXAMPLE}.")
    return _with_probabilities(scenarios, key)


def _scenario(name: str, case: Any, key: str) -> Scenario:
    case = dataclasses.asdict(case) if isinstance(case, Scenario) else case
    if not isinstance(case, Mapping):
        raise InputError(f"{key}: give set, scale or probability, as in {_EXAMPLE}.")
    for field in case:
        if field not in _FIELDS:
            raise InputError(
                f"{key}.{field}: unknown field; keys go under set or scale. {suggest(str(field), _FIELDS)}"
            )
    for field in ("set", "scale"):
        if not isinstance(case.get(field), Mapping | None):
            raise InputError(f"{key}.{field}: give keys and values, as {{prices.energy_kwh:3}}.")
        for changed in case.get(field) or {}:
            if str(changed).partition(".")[0] in ("run", "solver"):
                raise InputError(
                    f"{key}.{field}.{changed}: all scenarios share one run and solver. Set it for the study."
                )
    if "set" in case or "scale" in case:
        factors = config.dotted(case.get("scale") or {})
        scale = {path: config.number(factor, _FACTOR, f"{key}.scale.{path}") for path, factor in factors}
        scenario = Scenario(name, dict(case.get("set") or {}), scale)
    elif name in PAPER_SCENARIOS:
        scenario = PAPER_SCENARIOS[name]
    else:
        raise InputError(
            f"{key}: a new scenario needs set or scale; set:{{}} changes nothing. "
            f"{suggest(name, PAPER_SCENARIOS)}"
        )
    if (probability := case.get("probability")) is not None:
        probability = config.number(probability, _PROBABILITY, f"{key}.probability")
    label = str(case.get("label") or scenario.label)
    return dataclasses.replace(scenario, label=label, probability=probability)


def _with_probabilities(scenarios: dict[str, Scenario], key: str) -> dict[str, Scenario]:
    """Scenarios without a probability share equally what the others leave."""
    total = math.fsum(case.probability or 0 for case in scenarios.values())
    unstated = [name for name, case in scenarios.items() if case.probability is None]
    if total > 1 + _SLACK or (not unstated and total < 1 - _SLACK):
        raise InputError(
            f"{key}: the probabilities add up to {total:.7g}. Make them add up to 1, or leave one out."
        )
    if unstated and total > 1 - _SLACK:
        raise InputError(
            f"{key}: the probabilities given leave nothing for {unstated[0]}. Lower them, remove it "
            "with null, or set scenarios.paper=false to use your scenarios alone."
        )
    share, whole = ((1 - total) / len(unstated), 1.0) if unstated else (0.0, total)
    weighted = {}
    for name, case in scenarios.items():
        probability = share if case.probability is None else case.probability / whole
        weighted[name] = dataclasses.replace(case, probability=probability)
    return weighted
