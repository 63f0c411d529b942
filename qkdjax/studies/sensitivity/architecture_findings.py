"""The findings that compare the architectures: which to choose, what each costs, and how the sites fare.

`sla` and `service` are the tables of those names. A `verdict` is the architecture to choose, or `NONE`.
"""

import numpy as np
import pandas as pd

from qkdjax.core.names import SCOPES, traffic_classes
from qkdjax.core.wording import NAMES, counted, duration, listing, number
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.estimation.phrases import written
from qkdjax.estimation.tables import Estimate
from qkdjax.model.traffic import sla_ratio
from qkdjax.studies.sensitivity.verdict import NONE
from qkdjax.study import Study

_NO_DOWNTIME_HOURS = 1e-6  # a year; a few milliseconds
_CLEARLY_LONGER = 1.05  # a smaller ratio would be written as 1


def recommendation(estimate: Estimate, sla: pd.DataFrame, verdict: str) -> str:
    """Say which architecture to choose, and how its cost compares with the cheapest one's."""
    cost = _unit_costs(estimate)
    cheapest = min(cost, key=lambda architecture: cost[architecture])

    if verdict == NONE:
        undecided = [NAMES[name] for name in NAMES if not _classes_with(sla, name, "missed")]
        maybe = f" ({listing(undecided)} may, but this run cannot tell)" if undecided else ""
        return f"No architecture is shown to meet every SLA{maybe}. {NAMES[cheapest]} is the cheapest."

    name = NAMES[verdict]
    if verdict == cheapest:
        answer = "QKD does not pay" if verdict == "pqc" else "QKD pays"
        return f"On these assumptions {answer}: {name} is the cheapest architecture, and it suffices."

    rank = "the only" if len(_meeting_every_sla(sla)) == 1 else "the cheapest"
    sentence = f"{name} is {rank} architecture shown to meet every SLA"
    if cost[cheapest] != 0:
        ratio = cost[verdict] / cost[cheapest]
        sentence += f", at {ratio:.3g} times the cost of {NAMES[cheapest]} for the same service"
    return f"{sentence}."


def side_by_side(study: Study, estimate: Estimate, sla: pd.DataFrame, verdict: str) -> str:
    """Say how many SLAs each architecture meets at what yearly cost, and whether QKD earns its cost back."""
    parts = []
    for architecture, name in NAMES.items():
        met = len(_classes_with(sla, architecture, "met"))
        parts.append(f"{name} meets {met} for {_figure(estimate, 'eac', architecture)}")
    targets = counted(sla["class"].nunique(), "availability target")
    return f"Of {targets} (SLAs), {listing(parts)}. {_net_benefit(study, estimate, verdict)}"


def worst_site(study: Study, estimate: Estimate, sla: pd.DataFrame, service: pd.DataFrame) -> str:
    """Say how the sites fare under the cheapest architecture that meets the SLAs, or else under Hybrid."""
    cost = _unit_costs(estimate)
    architecture = min(_meeting_every_sla(sla), key=lambda name: cost[name], default="hybrid")
    rows = service[service["architecture"] == architecture]

    if study.params.sla.scope == "mean":
        scope = "Each SLA is judged by the mean over sites (sla.scope=worst judges every site)"
    else:
        scope = "Every site is held to each SLA"

    missing = rows["node"][rows["availability"] < rows["target"]].nunique()
    sites = f"{missing:,} of {counted(len(study.sites), 'site')}" if missing else "no site"
    miss = "miss" if missing > 1 else "misses"

    worst = rows.loc[sla_ratio(1 - rows["availability"], rows["target"]).idxmax()]
    allowed_hours = HOURS_A_YEAR * (1 - worst["target"])
    finding = (
        f"{scope}. Under {NAMES[architecture]}, {sites} {miss} a target. The worst is "
        f"site {worst['node']}, where {traffic_classes([worst['class']])} traffic is down "
        f"{duration(worst['hours_down_a_year'])} a year against {duration(allowed_hours)} allowed."
    )
    if architecture == "pqc":
        return finding
    return f"{finding} {_against_pqc(worst, service)}"


def profile(estimate: Estimate, sla: pd.DataFrame, architecture: str, scope: str) -> str:
    """Say which SLAs one architecture does not meet, how available it is, and what it costs."""
    class_count = sla["class"].nunique()
    shortfalls = []
    for outcome, verb in (("missed", "misses"), ("undecided", "is undecided on")):
        classes = _classes_with(sla, architecture, outcome)
        if len(classes) == class_count:
            shortfalls.append(f"{verb} every SLA")
        elif classes:
            shortfalls.append(f"{verb} the SLA of {traffic_classes(classes)}")
    standing = " and ".join(shortfalls) or "meets every SLA"

    cost = _figure(estimate, "eac", architecture)
    if np.isfinite(estimate.get("lcosec", architecture).value):
        cost += f", or {_figure(estimate, 'lcosec', architecture)} (LCoSec)"
    else:
        cost += " and serves nothing"
    return (
        f"{NAMES[architecture]} {standing}. Its lowest critical availability "
        f"{SCOPES[scope]} is {_figure(estimate, 'min_availability', architecture)}, and it costs {cost}."
    )


def added_output(estimate: Estimate, shadow_price: float) -> str:
    """Say what each keyed architecture pays for the secure output that it adds to PQC-only's."""
    parts = []
    for architecture in ("qkd", "hybrid"):
        cis = float(estimate.get("cis", architecture).value)
        if not np.isfinite(cis):
            gain = "adds no secure output, so its CIS is undefined"
        elif cis < 0:
            gain = "adds secure output and saves money"
        else:
            gain = f"pays {_figure(estimate, 'cis', architecture)} for the secure output that it adds (CIS)"
        benefit = _figure(estimate, "net_benefit", architecture)
        parts.append(f"{NAMES[architecture]} {gain}, for a net benefit of {benefit}")
    return f"Against PQC-only, if secure output is worth ${shadow_price:g}/SecVal: {'; '.join(parts)}."


def _net_benefit(study: Study, estimate: Estimate, verdict: str) -> str:
    """Give the net benefit of QKD-only if that is the verdict, and otherwise that of Hybrid."""
    architecture = "qkd" if verdict == "qkd" else "hybrid"
    years = counted(study.params.finance.years, "year")
    sentence = (
        f"Against PQC-only, {NAMES[architecture]}'s net benefit over {years} "
        f"is {_figure(estimate, 'net_benefit', architecture)}"
    )
    if estimate.get("net_benefit", architecture).high < 0:
        return f"{sentence}: it does not earn back its added cost."
    return f"{sentence}."


def _against_pqc(worst: pd.Series, service: pd.DataFrame) -> str:
    """Compare a worst site with PQC-only's in the same class, since the means may rank the other way."""
    baseline = service[(service["architecture"] == "pqc") & (service["class"] == worst["class"])]
    hours = baseline["hours_down_a_year"].max()
    if hours < _NO_DOWNTIME_HOURS:
        return "Under PQC-only no site has such downtime."
    ratio = worst["hours_down_a_year"] / hours
    if ratio < _CLEARLY_LONGER:
        return f"PQC-only's worst site is down {duration(hours)}."
    return f"It is down {number(ratio, 2)} times as long as PQC-only's worst site ({duration(hours)})."


def _classes_with(sla: pd.DataFrame, architecture: str, outcome: str) -> list[str]:
    """Return the classes whose SLA is `met`, `missed` or `undecided` under an architecture."""
    rows = sla[(sla["architecture"] == architecture) & (sla["verdict"] == outcome)]
    return rows["class"].tolist()


def _meeting_every_sla(sla: pd.DataFrame) -> list[str]:
    """Return the architectures that are shown to meet every SLA."""
    class_count = sla["class"].nunique()
    return [name for name in NAMES if len(_classes_with(sla, name, "met")) == class_count]


def _unit_costs(estimate: Estimate) -> dict[str, float]:
    """Return the LCoSec of each architecture."""
    return {architecture: float(estimate.get("lcosec", architecture).value) for architecture in NAMES}


def _figure(estimate: Estimate, metric: str, architecture: str) -> str:
    """Write the value of a metric with its unit, to the digits that its interval supports."""
    interval = estimate.get(metric, architecture)
    return written(metric, float(interval.value), float(interval.low), float(interval.high)).value
