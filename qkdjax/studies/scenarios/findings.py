"""The outcome of the scenarios in plain sentences, computed from their tables."""

from typing import Any

import pandas as pd

from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, counted, listing, percent
from qkdjax.estimation.phrases import written


def findings(tables: dict[str, pd.DataFrame], facts: dict[str, Any], caveats: list[str]) -> Findings:
    summary = tables["summary"].query("metric == 'lcosec'").set_index(["architecture", "statistic"])
    chance = tables["chance"][tables["chance"]["class"] == "all"].set_index("architecture")
    cases = tables["scenario_set"].set_index("scenario")
    possible = tables["scenarios"].query("metric == 'lcosec' and probability > 0")
    costs = possible.pivot(index="scenario", columns="architecture", values="value")
    means = {name: summary["value"][name, "mean"] for name in NAMES if (name, "mean") in summary.index}
    answer = [
        _recommendation(means, chance, facts["epsilon"]),
        *caveats,
        *_yearly(tables["summary"]),
        *_cheapest(costs, cases),
    ]
    further = [
        f"{_cost(name, summary, costs, cases, facts['level'])} {_chance(chance.loc[name])}" for name in NAMES
    ]
    return Findings(answer, further, [_basis(cases, facts)])


def _yearly(summary: pd.DataFrame) -> list[str]:
    parts = [
        f"{written('eac', row.value, row.ci_low, row.ci_high).value} with {NAMES[row.architecture]}"
        for row in summary.query("metric == 'eac' and statistic == 'mean'").itertuples()
    ]
    return [f"Over the scenarios, the expected cost is {listing(parts)}."] if parts else []


def _recommendation(means: dict[str, float], chance: pd.DataFrame, epsilon: float) -> str:
    where = f"with a chance of at least {percent(1 - epsilon, 6)}" if epsilon else "in every scenario"
    rule = f"meet every SLA {where}"
    meeting = [name for name in means if chance["verdict"][name] == "met"]
    undecided = [NAMES[name] for name in NAMES if chance["verdict"][name] == "undecided"]
    maybe = (
        f" {listing(undecided)} may, but this run cannot tell: raise run.seeds or, if outages are "
        "rare, try run.rare_events=true."
        if undecided
        else ""
    )
    if not meeting:
        return f"No architecture is shown to {rule}.{maybe}"
    best = min(meeting, key=means.__getitem__)
    kind = "the only" if len(meeting) == 1 else "the cheapest"
    return f"{NAMES[best]} is {kind} architecture shown to {rule}.{maybe}"


def _cost(name: str, summary: pd.DataFrame, costs: pd.DataFrame, cases: pd.DataFrame, level: float) -> str:
    if (name, "mean") not in summary.index:
        return f"{NAMES[name]} serves nothing in some scenario, so it has no expected LCoSec."
    expected, var, cvar = (
        written("lcosec", *summary.loc[(name, statistic), ["value", "ci_low", "ci_high"]])
        for statistic in ("mean", f"var_{level:.12g}", f"cvar_{level:.12g}")
    )
    worst = (
        f" It costs most in “{cases['label'][costs[name].idxmax()]}”." if costs[name].nunique() > 1 else ""
    )
    return (
        f"{NAMES[name]} has an expected LCoSec of {expected}. With a chance of {percent(level, 6)} it is at "
        f"most {var.value} (VaR), and in the worst futures it averages {cvar.value} (CVaR).{worst}"
    )


def _chance(row: pd.Series) -> str:
    low, high = row["probability_low"], row["probability_high"]
    if low == high:
        return f"Its chance of meeting every SLA is {percent(low)}."
    return (
        f"Its chance of meeting every SLA is between {percent(low)} and {percent(high)}, because the "
        "seeds leave some scenarios undecided."
    )


def _cheapest(costs: pd.DataFrame, cases: pd.DataFrame) -> list[str]:
    if costs.empty:
        return []
    winners = costs.idxmin(axis=1)
    usual = cases["probability"].groupby(winners).sum().idxmax()
    others = [f"{NAMES[name]} in {cases['label'][case]}" for case, name in winners.items() if name != usual]
    where = f", except for {listing(others)}" if others else " in every scenario"
    return [f"Leaving the SLAs aside, {NAMES[usual]} is the cheapest{where}."]


def _basis(cases: pd.DataFrame, facts: dict[str, Any]) -> str:
    assumed = listing([cases["label"][name] for name in facts["assumed"]])
    return (
        f"{counted(len(cases), 'scenario')} took {counted(facts['simulations'], 'simulation')} of "
        f"{counted(facts['seeds'], 'seed')}. The probabilities"
        f"{f' and the sizes of {assumed}' if assumed else ''} are assumptions, not the paper's."
    )
