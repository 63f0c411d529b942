"""A plan in plain sentences."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core.errors import some
from qkdjax.core.names import traffic_classes
from qkdjax.core.result import Findings
from qkdjax.core.wording import NAMES, counted, cure_words, listing, money, number, percent, rough_money
from qkdjax.design.options import Options
from qkdjax.design.siting.candidates import Candidates
from qkdjax.design.siting.causes import Remedy
from qkdjax.design.siting.rollout import BreakEven
from qkdjax.studies.optimize.findings import blame, figure, scope
from qkdjax.study import Study

Tables = Mapping[str, pd.DataFrame]
Facts = Mapping[str, Any]
_MAY_MEET = ("met", "undecided")  # the statuses of a plan that misses no SLA


def findings(
    study: Study, tables: Tables, options: Options, facts: Facts, break_evens: Sequence[BreakEven]
) -> Findings:
    """Return a plan's findings, apart from the one that `cheaper_cures` gives."""
    why_missed = [*blame(tables), *_remedies(options, facts)]
    if not tables["plan_links"]["chains"].any():
        summary = [
            _nothing(options, facts) + _but_cheaper(tables, facts),
            *why_missed,
            *_break_evens(break_evens),
        ]
        return Findings(summary, [], [_searched(tables, facts)])
    summary = [
        _headline(tables, facts) + _but_cheaper(tables, facts),
        *why_missed,
        _money(tables, options, facts),
        *_left_on_pqc(tables["protection"], len(study.sites)),
        *_first_stage(tables),
        scope(tables["sla"], study),
    ]
    further = [
        *_against_given(tables, facts),
        *_single_cuts(tables["links"], options),
        *_upgrade(tables["upgrades"]),
    ]
    judged = f"The plan was judged on {counted(facts['seeds'], 'fresh seed')}."
    return Findings(summary, further, [judged, _searched(tables, facts)])


def cheaper_cures(tables: Tables, facts: Facts) -> Iterator[str]:
    """Yield the finding on the cures that meet every SLA, and on the prices at which they would lose."""
    alternatives = tables["alternatives"].set_index("alternative")
    sentences = []
    for name in _better_cures(tables, facts):
        cure = facts["alternatives"][name]
        item = "a site" if name == "pqc_cached" else "a server"
        sentence = (
            f"With {cure_words(name, cure)}, PQC alone costs {rough_money(alternatives['npv'][name])} (NPV)"
        )
        sentence += f" at an assumed {money(cure['price'])} {item}"
        if facts["status"] in _MAY_MEET and cure["loses_at"] is not None:
            sentence += f", and would lose to the plan at {rough_money(cure['loses_at'])} {item}"
        sentences.append(sentence + ".")
    if sentences:
        yield " ".join(sentences)


def _better_cures(tables: Tables, facts: Facts) -> list[str]:
    """List the cures that meet every SLA and cost less than the plan, or meet more. The cheapest leads."""
    alternatives = tables["alternatives"].set_index("alternative")
    if alternatives["slas_missed"]["pqc"] == 0:  # there is nothing to cure
        return []
    cures = alternatives.loc[list(facts["alternatives"])].query("slas_missed == 0")
    if facts["status"] in _MAY_MEET:
        cures = cures[cures["npv"] < alternatives["npv"]["plan"]]
    return list(cures.sort_values("npv", kind="stable").index)


def _but_cheaper(tables: Tables, facts: Facts) -> str:
    """Return a sentence to add to the first finding, if PQC can meet every SLA for less than the plan."""
    alternatives = tables["alternatives"].set_index("alternative")
    better = _better_cures(tables, facts)
    name = better[0] if better else "pqc"
    saving = alternatives["npv"]["plan"] - alternatives["npv"][name]
    is_cheaper = saving >= 1 and tables["plan_links"]["chains"].any()
    for_less = f" for {money(saving)} less" if is_cheaper else ""
    if is_cheaper and facts["capital_spent"]:
        for_less += f", counting the {money(facts['capital_spent'])} that is spent already"
    if better:
        return (
            f" But PQC alone with {cure_words(name, facts['alternatives'][name])} meets every SLA{for_less}."
        )
    if is_cheaper and alternatives["slas_missed"]["pqc"] == 0:
        return f" But PQC alone meets every SLA{for_less}."
    return ""


def remedy_facts(remedy: Remedy, candidates: Candidates) -> dict[str, Any]:
    """Return what `run.json` keeps of a remedy."""
    sites = np.array(candidates.bare.sites)[remedy.mended.any(axis=1)]
    return {
        "limit": remedy.limit,
        "sites": sites.tolist(),
        "is_whole": remedy.is_whole,
        "needs": remedy.needs,
        "added_npv": remedy.added_npv,
    }


def _remedies(options: Options, facts: Facts) -> Iterator[str]:
    """Say for each limit whose lifting helps how far it must be lifted."""
    if facts["status"] == "met":
        return
    for remedy in facts["remedies"]:
        raised = [_raised(options, name, value) for name, value in remedy["needs"].items()]
        sites = f"{counted(len(remedy['sites']), 'site')} ({some(remedy['sites'], 5)})"
        change = "more" if remedy["added_npv"] >= 0 else "less"
        lifted = listing(raised)
        slas = "every SLA" if remedy["is_whole"] else "more SLAs"
        yield (
            f"With {lifted}, a simulated network meets {slas} at {sites}, for about "
            f"{rough_money(abs(remedy['added_npv']))} {change} (NPV)."
        )


def _raised(options: Options, name: str, value: float) -> str:
    """Say which value an option would need."""
    key = f"{options.key}.{name}"
    if name in ("b_min", "b_max"):
        return f"{key} up to {math.ceil(value / 1e6):,} Mbit"
    return f"a {key} of {money(value)}" if name == "budget" else f"{key}={value}"


def _nothing(options: Options, facts: Facts) -> str:
    fares = {"met": "meets every SLA", "undecided": "leaves SLAs undecided"}.get(
        facts["status"], "misses SLAs"
    )
    if not facts["links_allowed"]:
        return f"Build nothing: every link is barred, or can make no key. PQC alone {fares}."
    if options.budget is not None:
        return (
            f"Build nothing: by the search's estimates, {money(options.budget)} buys no link that protects "
            f"anything. PQC alone {fares}."
        )
    if facts["status"] == "met":
        return (
            "Build nothing: PQC alone meets every SLA, and by the search's estimates no QKD link pays for "
            "itself."
        )
    return "No plan meets every SLA among those that were tried, and no QKD link was found to help."


def _headline(tables: Tables, facts: Facts) -> str:
    links = tables["plan_links"]
    built = f"{(links['chains'] > 0).sum():,} of {counted(len(links), 'link')}"
    built += f" with {counted(int(links['device_pairs'].sum()), 'device pair')}"
    nodes = int(links["trusted_nodes"].sum())
    if nodes:
        built += f" and {counted(nodes, 'trusted node')}"
    sla = tables["sla"].query("design == 'optimized'")
    missed = traffic_classes(sla["class"][sla["verdict"] == "missed"])
    unsure = traffic_classes(sla["class"][sla["verdict"] == "undecided"])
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


def _money(tables: Tables, options: Options, facts: Facts) -> str:
    npv = tables["designs"].set_index(["design", "metric"])["value"]["optimized", "npv"]
    extra = npv - facts["pqc_npv"]
    budget = "" if options.budget is None else f" of the {money(options.budget)} allowed"
    pqc_fares = "meets every SLA"
    if facts["pqc_sites_missing"]:
        pqc_fares = f"misses an SLA at {counted(facts['pqc_sites_missing'], 'site')}"
    return (
        f"The plan's QKD takes {money(facts['capital'])}{budget} in capital. Over its life, with losses, "
        f"{NAMES[options.architecture]} then costs {figure(tables, 'optimized', 'npv')} (NPV): "
        f"{money(abs(extra))} {'more' if extra > 0 else 'less'} than PQC alone, which {pqc_fares}."
    )


def _against_given(tables: Tables, facts: Facts) -> Iterator[str]:
    planned = figure(tables, "optimized", "lcosec")
    given = figure(tables, "study", "lcosec")
    if facts["as_given"]:
        yield "The plan is the network as given, since no cheaper one was shown to meet every SLA."
    elif planned and given:
        missing = tables["sla"].query("design == 'study' and verdict == 'missed'")
        fares = f", which misses {counted(len(missing), 'SLA')}" if len(missing) else ""
        yield f"The plan's LCoSec is {planned}, against {given} for the network as given{fares}."


def _left_on_pqc(protection: pd.DataFrame, sites: int) -> Iterator[str]:
    left = protection[protection["protected_by"] == "pqc"]
    if left.empty:
        yield "QKD protects every class at every site."
        return
    equipped = protection["node"][protection["protected_by"] == "qkd"].unique()
    whole = left["node"][~left["node"].isin(equipped)].unique()
    part = left[left["node"].isin(equipped)]
    parts = [f"{len(whole):,} of {counted(sites, 'site')} ({some(whole, 5)})"] if len(whole) else []
    parts += [
        f"{traffic_classes([name])} at {counted(len(rows), 'site')}"
        for name, rows in part.groupby("class", sort=False)
    ]
    yield f"These stay on PQC, with its availability and its exposure: {listing(parts)}."


def _first_stage(tables: Tables) -> Iterator[str]:
    stages = tables["stages"]
    if len(stages) > 1 and stages["value_pv"].iloc[-1] > 0:
        first = stages.iloc[0]
        links = tables["plan_links"].query("stage == 1 and already_built == 0")
        what = f"builds {some(links['from'] + '–' + links['to'], 5)}" if len(links) else "adds no link"
        yield (
            f"Of {len(stages)} stages, the first {what}. For about {rough_money(first['capital'])} it gains "
            f"{percent(first['value_pv'] / stages['value_pv'].iloc[-1], 2)} of the plan's protected value."
        )


def _single_cuts(links: pd.DataFrame, options: Options) -> Iterator[str]:
    weak = links.drop_duplicates("pool") if "pool" in links else links
    if not (weak["dependent_sites"] > 0).any():
        yield "No one cut parts a site from its control centre."
        return
    cause = (
        "no way round those is allowed, or was found"
        if options.survive_cut
        else f"{options.key}.survive_cut=true avoids that wherever the fibre offers a way round"
    )
    yield (
        f"One cut can part up to {counted(int(weak['dependent_sites'].max()), 'site')} from the "
        "control centre "
        f"until it is repaired, and stored key has to bridge it; {cause}."
    )


def _upgrade(upgrades: pd.DataFrame) -> Iterator[str]:
    top = upgrades.iloc[0]
    if top["saving_per_db"] >= 1:
        yield (
            f"The link most worth upgrading is {top['link']}: each dB less loss saves "
            f"{money(top['saving_per_db'])} "
            f"in present value, or ${number(top['saving_per_kbps'], keep_nines=False)} for each kbit/s."
        )


def _break_evens(break_evens: Sequence[BreakEven]) -> Iterator[str]:
    for key, value, pays_at, first in break_evens:
        sites = counted(int(first.protected.any(axis=1).sum()), "site")
        if key == "risk.threat" and pays_at is None:
            yield "No threat level was found that makes a link pay."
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


def _searched(tables: Tables, facts: Facts) -> str:
    return (
        f"The search compared {counted(facts['sketches'], 'network')} by formula, and simulated the most "
        f"promising {len(tables['networks']):,}. It is no proof that none is better."
    )
