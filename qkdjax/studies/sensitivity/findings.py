"""The answer of the main job in plain sentences, computed from its tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qkdjax.core import config, digits
from qkdjax.core.errors import some
from qkdjax.core.names import SCOPES, traffic_classes
from qkdjax.core.result import Findings
from qkdjax.core.wording import (
    NAMES,
    availability,
    counted,
    duration,
    flip_values,
    listing,
    number,
    percent,
    short_quantity,
)
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.levers import ROUNDING, is_design_choice, kinked, ranked, ranked_figures
from qkdjax.estimation.phrases import keyed, written
from qkdjax.estimation.tables import Estimate
from qkdjax.model.events import switched_off
from qkdjax.model.params import enters_simulation
from qkdjax.model.traffic import sla_ratio
from qkdjax.studies.sensitivity.flips import Flips
from qkdjax.studies.sensitivity.ray import Flip
from qkdjax.studies.sensitivity.verdict import NONE, standing_of, verdict_of
from qkdjax.study import Study

_NAMED_FLIPS = 3
_NO_DOWNTIME_HOURS = 1e-6  # a year; a few milliseconds
_CLEARLY_LONGER = 1.05  # a smaller ratio would be written as 1


def findings(
    study: Study, estimate: Estimate, tables: dict[str, pd.DataFrame], keys: KeyCheck, flips: Flips
) -> Findings:
    sla, service = tables["sla"], tables["service"]
    best = str(verdict_of(standing_of(study, estimate.metrics)))
    nearest, *other_flips = _flips(flips, best)
    scope = study.params.sla.scope
    levers = _first_levers(tables["levers"], scope, "next" if keys.faults else "first")
    summary = [
        _recommendation(estimate, sla, best),
        f"{_side_by_side(estimate, sla)} {_net_benefit(study, estimate, best)}",
        *_sites(study, estimate, sla, service),
        nearest,
        *levers[:1],
        *_undecided(estimate, sla),
    ]
    further = [
        *(_architecture(estimate, sla, name, scope) for name in NAMES),
        _increment(estimate, float(study.params.prices.shadow)),
        *levers[1:],
        *other_flips,
        keys.summary(),
    ]
    method = [
        _confidence(estimate, scope),
        *_rare_events(estimate),
        *_bounds(study, service),
        *_unsearched(flips),
        *_kinks(tables["levers"]),
        *_unranked(without_gradient(study)),
    ]
    return Findings(summary, further, method)


def _figure(estimate: Estimate, metric: str, architecture: str) -> str:
    return written(metric, *map(float, estimate.get(metric, architecture)[:3])).value


def _side_by_side(estimate: Estimate, sla: pd.DataFrame) -> str:
    met = (sla["verdict"] == "met").groupby(sla["architecture"]).sum()
    parts = [f"{NAMES[name]} meets {met[name]} for {_figure(estimate, 'eac', name)}" for name in NAMES]
    return f"Of {counted(sla['class'].nunique(), 'availability target')} (SLAs), {listing(parts)}."


def _net_benefit(study: Study, estimate: Estimate, best: str) -> str:
    """That of the recommended architecture if it uses QKD, and otherwise Hybrid's."""
    name = "qkd" if best == "qkd" else "hybrid"
    sentence = (
        f"Against PQC-only, {NAMES[name]}'s net benefit over {counted(study.params.finance.years, 'year')} "
        f"is {_figure(estimate, 'net_benefit', name)}"
    )
    if estimate.get("net_benefit", name).high < 0:
        return f"{sentence}: it does not earn back its added cost."
    return f"{sentence}."


def _recommendation(estimate: Estimate, sla: pd.DataFrame, best: str) -> str:
    cost = {name: float(estimate.get("lcosec", name).value) for name in NAMES}
    verdicts = {name: set(sla["verdict"][sla["architecture"] == name]) for name in NAMES}
    cheapest = min(cost, key=cost.__getitem__)
    meeting = [name for name in NAMES if verdicts[name] == {"met"}]
    if best == NONE:
        open_ = [NAMES[name] for name in NAMES if "missed" not in verdicts[name]]
        maybe = f" ({listing(open_)} may, but this run cannot tell)" if open_ else ""
        return f"No architecture is shown to meet every SLA{maybe}. {NAMES[cheapest]} is the cheapest."
    if best == cheapest:
        answer = "QKD does not pay" if best == "pqc" else "QKD pays"
        return f"On these assumptions {answer}: {NAMES[best]} is the cheapest architecture, and it suffices."
    kind = "the only" if len(meeting) == 1 else "the cheapest"
    ratio = (
        f", at {cost[best] / cost[cheapest]:.3g} times the cost of {NAMES[cheapest]} for the same service"
        if cost[cheapest]
        else ""
    )
    return f"{NAMES[best]} is {kind} architecture shown to meet every SLA{ratio}."


def _sites(study: Study, estimate: Estimate, sla: pd.DataFrame, service: pd.DataFrame) -> Iterator[str]:
    """How the sites fare under the cheapest architecture that meets the SLAs, or else under Hybrid."""
    meeting = [name for name in NAMES if (sla["verdict"][sla["architecture"] == name] == "met").all()]
    name = min(meeting, key=lambda name: float(estimate.get("lcosec", name).value), default="hybrid")
    rows = service[service["architecture"] == name]
    excess = sla_ratio(1 - rows["availability"], rows["target"])
    worst, missing = rows.loc[excess.idxmax()], rows["node"][rows["availability"] < rows["target"]].nunique()
    count = f"{missing:,} of {counted(len(study.sites), 'site')}" if missing else "no site"
    hours = worst["hours_down_a_year"]
    scope = "Every site is held to each SLA"
    if study.params.sla.scope == "mean":
        scope = "Each SLA is judged by the mean over sites (sla.scope=worst judges every site)"
    yield (
        f"{scope}. Under {NAMES[name]}, {count} {'miss' if missing > 1 else 'misses'} a target. The worst is "
        f"site {worst['node']}, where {traffic_classes([worst['class']])} traffic is down "
        f"{duration(hours)} a year against "
        f"{duration(HOURS_A_YEAR * (1 - worst['target']))} allowed." + _against_pqc(worst, service)
    )


def _against_pqc(worst: pd.Series, service: pd.DataFrame) -> str:
    """Compare a worst site with PQC-only's in the same class, since the means may rank the other way."""
    if worst["architecture"] == "pqc":
        return ""
    baseline = service[(service["architecture"] == "pqc") & (service["class"] == worst["class"])]
    hours = baseline["hours_down_a_year"].max()
    if hours < _NO_DOWNTIME_HOURS:
        return " Under PQC-only no site has such downtime."
    ratio = worst["hours_down_a_year"] / hours
    if ratio < _CLEARLY_LONGER:
        return f" PQC-only's worst site is down {duration(hours)}."
    return f" It is down {number(ratio, 2)} times as long as PQC-only's worst site ({duration(hours)})."


def _direction(flip: Flip) -> str:
    return "falls" if flip.flips_at < flip.value else "rises"


def _move(flip: Flip, flips: Flips) -> str:
    now, then = flip_values(flip.value, flip.flips_at, flips.units[flip.parameter])
    return f"{keyed(flip.parameter)} {_direction(flip)} from {now} to {then}"


def _kind(flip: Flip) -> tuple[bool, bool]:
    """Whether a flip starts from a value of 0, and whether a planner can choose it."""
    return flip.value == 0, is_design_choice(flip.parameter)


def _flips(flips: Flips, best: str) -> Iterator[str]:
    """First the nearest that leads to each outcome. Then the next few, and the nearest of each kind."""
    outcomes: dict[str, list[Flip]] = {}
    for rank, flip in enumerate(flips.confirmed):
        alike = [other for other in outcomes.get(flip.verdict_after, []) if _kind(other) == _kind(flip)]
        if rank < _NAMED_FLIPS or (flip.verdict_after != NONE and not alike):
            outcomes.setdefault(flip.verdict_after, []).append(flip)
    nearest, others = [], []
    for after, named in outcomes.items():
        outcome = "No architecture is shown" if after == NONE else f"{NAMES[after]} becomes the cheapest"
        first, *rest = (_move(flip, flips) for flip in named)
        nearest.append(f"{outcome} to meet every SLA if {first}.")
        if rest:
            others.append(f"{outcome} to meet every SLA also if {', or if '.join(rest)}.")
    if nearest:
        yield f"One change can overturn the verdict. {' '.join(nearest)}"
    else:
        aim = "lets an architecture meet every SLA" if best == NONE else "overturns the verdict"
        yield f"No change of one parameter was found that {aim}."
    yield from others


def _unsearched(flips: Flips) -> Iterator[str]:
    limits = []
    if flips.predicted:
        nearest = flips.predicted[0]
        limits.append(
            f"The gradients predict {counted(len(flips.predicted), 'unconfirmed flip')}, which flips.csv "
            f"leaves out; the nearest is if {keyed(nearest.parameter)} {_direction(nearest)}. "
            "Raise sensitivity.flips to confirm more."
        )
    elif not any(enters_simulation(flip.parameter) for flip in flips.confirmed):
        limits.append(
            "Fibre, key rates, buffers, demand and events were searched only where their "
            "gradients point to a flip. "
            "A large change in them may still give one."
        )
    if flips.left_out:
        limits.append(f"Not searched, for having a value for each pool: {listing(flips.left_out)}.")
    if limits:
        yield " ".join(limits)


def _bounds(study: Study, service: pd.DataFrame) -> Iterator[str]:
    rows = service[service["architecture"] == "hybrid"]
    by_class = rows.groupby("class", sort=False)[["availability", "best_case"]].agg(
        "min" if study.params.sla.scope == "worst" else "mean"
    )
    name = (by_class["best_case"] - by_class["availability"]).idxmax()
    cautious, best = map(availability, by_class.loc[name])
    if cautious != best:
        yield (
            "These figures add up the losses of the links on a route. If the links ran dry together, "
            f"Hybrid's availability of {traffic_classes([name])} would be {best} and not {cautious}."
        )


def _architecture(estimate: Estimate, sla: pd.DataFrame, name: str, scope: str) -> str:
    rows = sla[sla["architecture"] == name]
    parts = []
    for verdict, words in (("missed", "misses"), ("undecided", "is undecided on")):
        if classes := rows["class"][rows["verdict"] == verdict].tolist():
            which = "every SLA" if len(classes) == len(rows) else f"the SLA of {traffic_classes(classes)}"
            parts.append(f"{words} {which}")
    unit_cost = " and serves nothing"
    if np.isfinite(estimate.get("lcosec", name).value):
        unit_cost = f", or {_figure(estimate, 'lcosec', name)} (LCoSec)"
    return (
        f"{NAMES[name]} {' and '.join(parts) or 'meets every SLA'}. Its lowest critical availability "
        f"{SCOPES[scope]} is {_figure(estimate, 'min_availability', name)}, and it costs "
        f"{_figure(estimate, 'eac', name)}{unit_cost}."
    )


def _increment(estimate: Estimate, shadow_price: float) -> str:
    parts = []
    for name in ("qkd", "hybrid"):
        cis = float(estimate.get("cis", name).value)
        if not np.isfinite(cis):
            gain = "adds no secure output, so its CIS is undefined"
        elif cis < 0:
            gain = "adds secure output and saves money"
        else:
            gain = f"pays {_figure(estimate, 'cis', name)} for the secure output that it adds (CIS)"
        parts.append(f"{NAMES[name]} {gain}, for a net benefit of {_figure(estimate, 'net_benefit', name)}")
    return f"Against PQC-only, if secure output is worth ${shadow_price:g}/SecVal: {'; '.join(parts)}."


def _first_levers(levers: pd.DataFrame, scope: str, when: str) -> list[str]:
    sentences = []
    for metric, figure in ranked_figures(levers, scope).items():
        rows = ranked(levers, "hybrid", metric)
        rows = rows[rows["design"] & (rows["elasticity"].abs() >= ROUNDING)]
        if len(rows):
            top = rows.iloc[0]
            saving = digits.estimate(*top[["elasticity", "elasticity_low", "elasticity_high"]]).value
            verb = "lowering" if top["elasticity"] > 0 else "raising"
            unsure = top["elasticity_low"] < 0 < top["elasticity_high"]
            sentences.append(
                f"To cut Hybrid's {figure}, change {keyed(top['parameter'])} {when}: {verb} it by 1% from "
                f"{short_quantity(top['value'], top['unit'])} saves {saving.removeprefix('−')}%."
                + (" But this run cannot rule out no gain; raise run.seeds." if unsure else "")
            )
    return sentences


def _kinks(levers: pd.DataFrame) -> Iterator[str]:
    keys = list(kinked(levers, "hybrid")["parameter"].unique())
    if keys:
        yield (
            f"Hybrid's figures have a kink in {some(keys)}: lowering one has another effect than raising "
            "it, as when two classes or sites tie. Those rows of levers.csv are marked, and are not ranked."
        )


def _confidence(estimate: Estimate, scope: str) -> str:
    subject = f"Hybrid's highest critical unavailability {SCOPES[scope]}"
    value, low, high, correction = map(float, estimate.get("max_unavailability"))
    figure = written("max_unavailability", value, low, high)
    if low == high:
        return f"{subject}, {figure}, has no sampling error."
    corrected = ""
    if correction:
        corrected = f" Of that, {percent(correction, 2)} is the 1 s model's correction to the event solver."
    return (
        f"From {counted(estimate.seeds, 'seed')}, {subject} is {figure}.{corrected} "
        "Intervals cover chance, not error in the assumptions."
    )


def without_gradient(study: Study) -> list[str]:
    """The continuous keys that describe the system, but have no gradient."""
    unused = {"network.snap_m", "network.detour"} if study.settings.network.file is None else set()
    unused |= set() if study.settings.network.insert_trusted else {"network.min_rate_bps"}
    fixed = [
        key
        for key, value, declared in config.entries(study.settings)
        if not (declared.leaf or key in unused or key.startswith(("run.", "solver.")))
        and isinstance(value[0] if isinstance(value, tuple) and value else value, float)
    ]
    return [*switched_off(study.params), *fixed]


def _unranked(keys: list[str]) -> Iterator[str]:
    named = ["the SLA targets" if key.endswith(".availability_target") else key for key in keys]
    yield (
        "These have no gradient, so the levers and flips leave them out: "
        f"{listing(list(dict.fromkeys(named)))}. "
        "A sweep can vary them."
    )


def _rare_events(estimate: Estimate) -> Iterator[str]:
    if estimate.effective_seeds is not None:
        yield (
            "The outages were drawn by importance sampling, with an effective sample of "
            f"{estimate.effective_seeds:,.0f}."
        )


def _undecided(estimate: Estimate, sla: pd.DataFrame) -> Iterator[str]:
    if estimate.effective_seeds is None and (sla["verdict"] == "undecided").any():
        yield "More run.seeds may settle an undecided SLA. If its outages are rare, try run.rare_events=true."
