"""The outcome of the scenarios in plain sentences, computed from their tables."""

from typing import Any

import pandas as pd

from qkdjax.core import digits
from qkdjax.core.errors import some
from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, counted, listing, percent
from qkdjax.estimation.caveats import scope_sentence
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.phrases import written
from qkdjax.studies.scenarios.evaluation import Outcome
from qkdjax.studies.scenarios.tables import statistic_name
from qkdjax.study import Study


def findings(tables: dict[str, pd.DataFrame], facts: dict[str, Any], caveats: list[str]) -> Findings:
    """Return the sentences. `caveats` qualify the recommendation, and follow it at once."""
    statistics = tables["summary"].query("metric == 'lcosec'").set_index(["architecture", "statistic"])
    chances = tables["chance"][tables["chance"]["class"] == "all"].set_index("architecture")
    cases = tables["scenario_set"].set_index("scenario")
    possible = tables["scenarios"].query("metric == 'lcosec' and probability > 0")
    costs = possible.pivot(index="scenario", columns="architecture", values="value")

    summary = [
        _recommendation(statistics, chances, facts["epsilon"]),
        *caveats,
        *_yearly_costs(tables["summary"]),
        *_cheapest(costs, cases),
    ]
    further = []
    for architecture in NAMES:
        on_cost = _cost_and_risk(architecture, statistics, costs, cases, facts["level"])
        further.append(f"{on_cost} {_sla_chance(chances.loc[architecture])}")
    return Findings(summary, further, [_method(cases, facts)])


def caveats(study: Study, key_check: KeyCheck, outcomes: dict[str, Outcome]) -> list[str]:
    """Say what the recommendation rests on: each scenario's key network, and whose availability is judged.

    `key_check` is that of `study` itself, whose faults are reported anyway.
    """
    with_own_faults = []
    with_other_scope = []
    for name, outcome in outcomes.items():
        faults = outcome.screen.keys.faults
        if faults and faults != key_check.faults:
            with_own_faults.append(name)
        if outcome.study.params.sla != study.params.sla:
            with_other_scope.append(name)

    sentences = []
    if with_own_faults:
        sentences.append(
            f"The key network has faults of its own in {some(with_own_faults)}: see the warnings."
        )
    sentences.append(scope_sentence(study.params))
    if with_other_scope:
        sentences.append(f"The other sla.scope holds in {some(with_other_scope)}.")
    return sentences


def _recommendation(statistics: pd.DataFrame, chances: pd.DataFrame, epsilon: float) -> str:
    """Name the architecture with the lowest expected LCoSec of those that are shown to meet the SLAs."""
    rule = "meet every SLA in every scenario"
    if epsilon:
        rule = f"meet every SLA with a chance of at least {percent(1 - epsilon, 6)}"
    verdicts = chances["verdict"]

    doubt = ""
    undecided = [label for architecture, label in NAMES.items() if verdicts[architecture] == "undecided"]
    if undecided:
        doubt = (
            f" {listing(undecided)} may, but this run cannot tell: raise run.seeds or, if outages are "
            "rare, try run.rare_events=true."
        )

    # An architecture that serves nothing in some scenario has no mean.
    meeting = [name for name in NAMES if verdicts[name] == "met" and (name, "mean") in statistics.index]
    if not meeting:
        return f"No architecture is shown to {rule}.{doubt}"
    best = min(meeting, key=lambda name: statistics["value"][name, "mean"])
    rank = "the only" if len(meeting) == 1 else "the cheapest"
    return f"{NAMES[best]} is {rank} architecture shown to {rule}.{doubt}"


def _yearly_costs(summary: pd.DataFrame) -> list[str]:
    """Give each architecture's expected cost a year. `summary` is `summary.csv`."""
    parts = [
        f"{written('eac', row.value, row.ci_low, row.ci_high).value} with {NAMES[row.architecture]}"
        for row in summary.query("metric == 'eac' and statistic == 'mean'").itertuples()
    ]
    if not parts:
        return []
    return [f"Over the scenarios, the expected cost is {listing(parts)}."]


def _cheapest(costs: pd.DataFrame, cases: pd.DataFrame) -> list[str]:
    """Name the architecture that is most likely the cheapest, and the scenarios in which another is.

    `costs` holds the LCoSec by scenario and architecture, and `cases` is `scenario_set.csv` by scenario.
    """
    if costs.empty:
        return []
    winners = costs.idxmin(axis=1)
    usual = cases["probability"].groupby(winners).sum().idxmax()
    exceptions = [
        f"{NAMES[winner]} in {cases['label'][case]}" for case, winner in winners.items() if winner != usual
    ]
    where = f", except for {listing(exceptions)}" if exceptions else " in every scenario"
    return [f"Leaving the SLAs aside, {NAMES[usual]} is the cheapest{where}."]


def _cost_and_risk(
    architecture: str, statistics: pd.DataFrame, costs: pd.DataFrame, cases: pd.DataFrame, level: float
) -> str:
    """Give one architecture's expected LCoSec, its VaR and CVaR, and the scenario in which it costs most."""
    label = NAMES[architecture]
    if (architecture, "mean") not in statistics.index:
        return f"{label} serves nothing in some scenario, so it has no expected LCoSec."
    expected = _written_statistic(statistics, architecture, "mean")
    var = _written_statistic(statistics, architecture, statistic_name("var", level))
    cvar = _written_statistic(statistics, architecture, statistic_name("cvar", level))
    sentences = (
        f"{label} has an expected LCoSec of {expected}. With a chance of {percent(level, 6)} it is at "
        f"most {var.value} (VaR), and in the worst futures it averages {cvar.value} (CVaR)."
    )
    if costs[architecture].nunique() > 1:
        dearest = costs[architecture].idxmax()
        sentences += f" It costs most in “{cases['label'][dearest]}”."
    return sentences


def _written_statistic(statistics: pd.DataFrame, architecture: str, name: str) -> digits.Written:
    value, low, high = statistics.loc[(architecture, name), ["value", "ci_low", "ci_high"]]
    return written("lcosec", value, low, high)


def _sla_chance(row: pd.Series) -> str:
    """Give the chance of meeting every SLA, from an architecture's row of `chance.csv`."""
    low = row["probability_low"]
    high = row["probability_high"]
    if low == high:
        return f"Its chance of meeting every SLA is {percent(low)}."
    return (
        f"Its chance of meeting every SLA is between {percent(low)} and {percent(high)}, because the "
        "seeds leave some scenarios undecided."
    )


def _method(cases: pd.DataFrame, facts: dict[str, Any]) -> str:
    """Count the work, and say which inputs are assumptions."""
    assumed = "The probabilities"
    if facts["assumed"]:
        assumed += f" and the sizes of {listing([cases['label'][name] for name in facts['assumed']])}"
    return (
        f"{counted(len(cases), 'scenario')} took {counted(facts['simulations'], 'simulation')} of "
        f"{counted(facts['seeds'], 'seed')}. {assumed} are assumptions, not the paper's."
    )
