"""What a scenario is, the paper's six, and how the user's own are read from `scenarios.cases`."""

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
_SLACK = 1e-6  # how far the sum of the probabilities may be from 1


@dataclasses.dataclass(frozen=True)
class Scenario:
    """One future: the keys in `set` take new values, and then those in `scale` are multiplied."""

    label: str
    set: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    scale: Mapping[str, float] = dataclasses.field(default_factory=dict)
    probability: float | None = None  # if None, an equal share of what the other scenarios leave


_CAPITAL_PRICES = ("qkd_link", "trusted_node", "kms_site", "storage_mbit", "pqc_site")
# The paper gives the size of the last change only. The other factors are assumptions.
PAPER_SCENARIOS = {
    "baseline": Scenario("Baseline"),
    "high_energy": Scenario("High energy", scale={"prices.energy_kwh": 2.0}),
    "high_lease": Scenario("High lease", scale={"prices.lease_km_year": 1.5, "prices.channel_km_year": 1.5}),
    "low_discount": Scenario("Low discount", scale={"finance.discount_rate": 0.5}),
    "threat_escalation": Scenario("Threat escalation", scale={"risk.threat": 3.0}),
    "low_capital": Scenario("Capital −15%", scale={f"prices.{item}": 0.85 for item in _CAPITAL_PRICES}),
}
_SIZED_BY_PAPER = ("baseline", "low_capital")


def scenario_changes(study: Study, scenario: Scenario) -> dict[str, Any]:
    """Return the values that `scenario` gives to `study`'s keys, for `study.replace`."""
    changes = dict(scenario.set)
    # Factors apply to the values as `set` leaves them.
    before_scaling = study
    if scenario.set and scenario.scale:
        before_scaling = study.replace(changes)
    values = {key: value for key, value, _ in config.entries(before_scaling.settings)}
    values |= before_scaling.params.leaves()
    for key, factor in scenario.scale.items():
        if key not in values:
            raise InputError(f"{key}: unknown key. {suggest(key, values)}")
        value = values[key]
        if isinstance(value, bool) or not isinstance(value, int | float | np.ndarray):
            raise InputError(f"{key}: only a number can be scaled. Give it a value under `set`.")
        changes[key] = value * factor
    return changes


def with_assumed_sizes(scenarios: dict[str, Scenario]) -> list[str]:
    """Return the names of the paper's scenarios that are in use with an assumed factor."""
    return [
        name
        for name, original in PAPER_SCENARIOS.items()
        if name in scenarios and scenarios[name].scale == original.scale and name not in _SIZED_BY_PAPER
    ]


def read_scenarios(cases: Any, key: str, *, paper: bool) -> dict[str, Scenario]:
    """Return the paper's six, if wanted, as amended by `cases`. Every scenario returned has its probability.

    Errors name `key`, the option that gave `cases`.
    """
    if cases is None:
        cases = {}
    if not isinstance(cases, Mapping):
        raise InputError(f"{key}: give scenarios by name, as {key}={_EXAMPLE}.")
    scenarios = dict(PAPER_SCENARIOS) if paper else {}
    for given_name, case in cases.items():
        name = str(given_name)  # YAML reads a name such as 2030 as a number
        if case is not None:
            scenarios[name] = _read_scenario(name, case, f"{key}.{name}")
        elif name in scenarios:
            del scenarios[name]
        else:
            hint = suggest(name, scenarios) if scenarios else ""
            raise InputError(f"{key}.{name}: null removes a scenario, and there is none of this name. {hint}")
    if not scenarios:
        raise InputError(f"{key}: no scenario is left. Add one, as {key}={_EXAMPLE}.")
    return _with_probabilities(scenarios, key)


def _read_scenario(name: str, case: Any, key: str) -> Scenario:
    """Return the scenario that `case` describes. One of the paper's keeps its changes unless given others."""
    if isinstance(case, Scenario):
        case = dataclasses.asdict(case)
    _check_fields(case, key)
    if "set" in case or "scale" in case:
        scale = {}
        for scaled_key, factor in config.dotted(case.get("scale") or {}):
            scale[scaled_key] = config.number(factor, _FACTOR, f"{key}.scale.{scaled_key}")
        scenario = Scenario(name, dict(case.get("set") or {}), scale)
    elif name in PAPER_SCENARIOS:
        scenario = PAPER_SCENARIOS[name]
    else:
        raise InputError(
            f"{key}: a new scenario needs set or scale; set:{{}} changes nothing. "
            f"{suggest(name, PAPER_SCENARIOS)}"
        )
    probability = case.get("probability")
    if probability is not None:
        probability = config.number(probability, _PROBABILITY, f"{key}.probability")
    label = str(case.get("label") or scenario.label)
    return dataclasses.replace(scenario, label=label, probability=probability)


def _check_fields(case: Any, key: str) -> None:
    """Refuse a case of the wrong form, or one that changes the run or the solver."""
    if not isinstance(case, Mapping):
        raise InputError(f"{key}: give set, scale or probability, as in {_EXAMPLE}.")
    for field in case:
        if field not in _FIELDS:
            raise InputError(
                f"{key}.{field}: unknown field; keys go under set or scale. {suggest(str(field), _FIELDS)}"
            )
    for field in ("set", "scale"):
        changes = case.get(field)
        if changes is None:
            continue
        if not isinstance(changes, Mapping):
            raise InputError(f"{key}.{field}: give keys and values, as {{prices.energy_kwh:3}}.")
        for changed in changes:
            if str(changed).partition(".")[0] in ("run", "solver"):
                raise InputError(
                    f"{key}.{field}.{changed}: all scenarios share one run and solver. Set it for the study."
                )


def _with_probabilities(scenarios: dict[str, Scenario], key: str) -> dict[str, Scenario]:
    """Give every scenario a probability. Those without one share equally what the others leave."""
    stated_total = math.fsum(scenario.probability or 0 for scenario in scenarios.values())
    unstated = [name for name, scenario in scenarios.items() if scenario.probability is None]
    if stated_total > 1 + _SLACK or (not unstated and stated_total < 1 - _SLACK):
        raise InputError(
            f"{key}: the probabilities add up to {stated_total:.7g}. Make them add up to 1, or leave one out."
        )
    if unstated and stated_total > 1 - _SLACK:
        raise InputError(
            f"{key}: the probabilities given leave nothing for {unstated[0]}. Lower them, remove it "
            "with null, or set scenarios.paper=false to use your scenarios alone."
        )

    weighted = {}
    for name, scenario in scenarios.items():
        if scenario.probability is None:
            probability = (1 - stated_total) / len(unstated)
        elif unstated:
            probability = scenario.probability
        else:  # the stated ones may miss 1 by the slack
            probability = scenario.probability / stated_total
        weighted[name] = dataclasses.replace(scenario, probability=probability)
    return weighted
