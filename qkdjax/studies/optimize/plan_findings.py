"""A plan in plain sentences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from qkdjax.core.errors import some
from qkdjax.core.names import traffic_classes
from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, counted, listing, money, number, percent, rough_money
from qkdjax.studies.optimize.findings import blame, figure, scope
from qkdjax.studies.optimize.options import Options
from qkdjax.studies.optimize.rollout import BreakEven
from qkdjax.study import Study

Tables = Mapping[str, pd.DataFrame]


def plan_findings(
    study: Study, tables: Tables, options: Options, facts: Mapping[str, Any], break_evens: Sequence[BreakEven]
) -> Findings:
    if not tables["plan_links"]["chains"].any():
        summary = [_nothing(options, facts), *blame(tables), *_break_evens(break_evens)]
        return Findings(summary, [], [_gap(facts)])
    summary = [
        _headline(tables, options, facts),
        *blame(tables),
        _money(tables, options, facts),
        *_left_on_pqc(tables["protection"], len(study.sites)),
        *_first_stage(tables),
        scope(tables["sla"], study),
    ]
    further = [
        *_against_given(tables),
        *_single_cuts(tables["links"], tables["plan_links"], options),
        *_upgrade(tables["upgrades"]),
    ]
    judged = f"The plan was judged on {counted(facts['seeds'], 'fresh seed')}."
    return Findings(summary, further, [judged, _gap(facts)])


def _nothing(options: Options, facts: Mapping[str, Any]) -> str:
    if options.budget is not None:
        fares = {"met": "meets every SLA", "undecided": "leaves SLAs undecided"}.get(
            facts["status"], "misses SLAs"
        )
        return (
            f"Build nothing: {money(options.budget)} buys no link that protects anything. PQC alone {fares}."
        )
    if facts["status"] == "met":
        return "Build nothing: PQC alone meets every SLA, and no QKD link pays for itself."
    return "No plan meets every SLA, and no QKD link would help."


def _headline(tables: Tables, options: Options, facts: Mapping[str, Any]) -> str:
    links, sla = tables["plan_links"], tables["sla"].query("design == 'optimized'")
    nodes = int(links["trusted_nodes"].sum())
    built = (
        f"{(links['chains'] > 0).sum():,} of {counted(len(links), 'link')} with "
        f"{counted(int(links['device_pairs'].sum()), 'device pair')}"
        + (f" and {counted(nodes, 'trusted node')}" if nodes else "")
    )
    missed, unsure = (
        traffic_classes(sla["class"][sla["verdict"] == verdict]) for verdict in ("missed", "undecided")
    )
    return {
        "met": f"Equip {built}: that meets every SLA.",
        "partial": (
            f"Equip {built}: no protected traffic misses its SLA, but some of {missed} stays on PQC and does."
        ),
        "undecided": f"The plan equips {built}, but this run leaves the SLAs of {unsure} undecided.",
        "missed": f"The plan equips {built}, but misses the SLAs of {missed}.",
        "infeasible": (
            f"No plan was found that meets the SLAs of {missed or unsure}. The closest equips {built}."
        ),
    }[facts["status"]]


def _money(tables: Tables, options: Options, facts: Mapping[str, Any]) -> str:
    figures = tables["designs"].set_index(["design", "metric"])["value"]
    npv, extra = figure(tables, "optimized", "npv"), figures["optimized", "npv"] - facts["pqc_npv"]
    budget = "" if options.budget is None else f" of the {money(options.budget)} allowed"
    short = facts["pqc_sites_missing"]
    return (
        f"Its QKD takes {money(facts['capital'])}{budget} in capital. Over its life, with losses, "
        f"{NAMES[options.architecture]} then costs {npv} (NPV): {money(abs(extra))} "
        f"{'more' if extra > 0 else 'less'} than PQC alone, which "
        + (f"misses an SLA at {counted(short, 'site')}." if short else "meets every SLA.")
    )


def _against_given(tables: Tables) -> Iterator[str]:
    planned, given = (figure(tables, design, "lcosec") for design in ("optimized", "study"))
    if planned and given:
        missing = tables["sla"].query("design == 'study' and verdict == 'missed'")
        fares = f", which misses {counted(len(missing), 'SLA')}" if len(missing) else ""
        yield f"The plan's LCoSec is {planned}, against {given} for the network as given{fares}."


def _left_on_pqc(protection: pd.DataFrame, sites: int) -> Iterator[str]:
    left = protection[protection["protected_by"] == "pqc"]
    if left.empty:
        yield "QKD protects every class at every site."
        return
    equipped = protection["node"][protection["protected_by"] == "qkd"].unique()
    whole, part = left["node"][~left["node"].isin(equipped)].unique(), left[left["node"].isin(equipped)]
    parts = [f"{len(whole):,} of {counted(sites, 'site')} ({some(whole, 5)})"] if len(whole) else []
    parts += [
        f"{traffic_classes([name])} at {counted(len(rows), 'site')}"
        for name, rows in part.groupby("class", sort=False)
    ]
    yield f"These stay on PQC, with its availability and its exposure: {listing(parts)}."


def _first_stage(tables: Tables) -> Iterator[str]:
    if len(stages := tables["stages"]) > 1 and stages["value_pv"].iloc[-1] > 0:
        first, links = stages.iloc[0], tables["plan_links"].query("stage == 1 and already_built == 0")
        what = f"builds {some(links['from'] + '–' + links['to'], 5)}" if len(links) else "adds no link"
        yield (
            f"Of {len(stages)} stages, the first {what}. For about {rough_money(first['capital'])} it gains "
            f"{percent(first['value_pv'] / stages['value_pv'].iloc[-1], 2)} of the plan's protected value."
        )


def _single_cuts(links: pd.DataFrame, routes: pd.DataFrame, options: Options) -> Iterator[str]:
    weak = links.drop_duplicates("pool") if "pool" in links else links
    if not (weak["dependent_sites"] > 0).any():
        yield "No one cut parts a site from its control centre."
        return
    cause = (
        "the fibre offers no way round those"
        if options.survive_cut
        else f"{options.key}.survive_cut=true avoids that wherever the fibre offers a way round"
    )
    yield (
        f"One cut can part up to {counted(int(weak['dependent_sites'].max()), 'site')} from the "
        "control centre "
        f"until it is repaired, and stored key has to bridge it; {cause}."
    )


def _upgrade(upgrades: pd.DataFrame) -> Iterator[str]:
    if (top := upgrades.iloc[0])["saving_per_db"] >= 1:
        yield (
            f"The link most worth upgrading is {top['link']}: each dB less loss saves "
            f"{money(top['saving_per_db'])} "
            f"in present value, or ${number(top['saving_per_kbps'], keep_nines=False)} for each kbit/s."
        )


def _break_evens(break_evens: Sequence[BreakEven]) -> Iterator[str]:
    for key, value, pays_at, first in break_evens:
        sites = counted(int(first.protected.any(axis=1).sum()), "site")
        if key == "risk.threat" and pays_at is None:
            yield "No threat level makes a link pay."
        elif key == "risk.threat":
            yield (
                f"QKD would first pay, at {sites}, at a threat level of {pays_at:.3g}; this study "
                f"has {value:g}."
            )
        elif pays_at is None:
            yield "At this threat level no link would pay even if the devices were free."
        else:
            yield (
                f"QKD would first pay, at {sites}, if a device pair cost {money(pays_at)} and not "
                f"{money(value)}."
            )


def _gap(facts: Mapping[str, Any]) -> str:
    if facts["gap"] is None:
        return "The time ran out before there was a bound on the best choice of links."
    if facts["gap"] < 1:
        return "By the estimates that chose the links, no other choice is better."
    return (
        f"By the estimates that chose the links, no other choice is better by more than "
        f"{money(facts['gap'])}, or {percent(facts['gap_share'], 2)}."
    )
