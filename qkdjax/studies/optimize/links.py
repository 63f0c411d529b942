"""`+experiment=plan`: which links to equip, in which order, and what else would meet the SLAs."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.errors import some
from qkdjax.core.linear_program import Stop
from qkdjax.core.result import Monitor, Result
from qkdjax.core.wording import listing
from qkdjax.design import seeds
from qkdjax.design.options import Options
from qkdjax.design.siting import causes, proposals
from qkdjax.design.siting.candidates import Candidates
from qkdjax.design.siting.planner import Plan, find_plan
from qkdjax.design.siting.rollout import Rollout
from qkdjax.design.siting.solver import Solver
from qkdjax.design.sizing.space import Space
from qkdjax.estimation.duration import expected_seconds
from qkdjax.estimation.screen import Screen
from qkdjax.model.keys import chain_names
from qkdjax.studies.optimize import alternatives, export, judging, plan_findings, plan_tables, tables
from qkdjax.studies.optimize.attribution import attribution
from qkdjax.studies.optimize.finalist import Finalist, finalist
from qkdjax.study import Study


def best_links(study: Study, options: Options, monitor: Monitor) -> Result:
    """Search for a plan, judge it beside the network as given, and set the cheaper cures beside it."""
    on_enough_seeds = study.replace({"run.seeds": seeds.enough_to_judge(study)})
    monitor.expect(expected_seconds(on_enough_seeds, times=1))  # the judging alone
    clock = options.clock(study)
    candidates = _candidates(on_enough_seeds, options)
    plan = find_plan(candidates, monitor, clock)
    chosen, given = finalist(on_enough_seeds, candidates, plan.best, monitor)
    structure = chosen.structure
    judged = chosen.judged
    status = judged.status(search_met=not plan.best.standing.shortfall and _all_can_meet(candidates))

    clock.restart()
    rollout = Rollout(candidates, Solver(monitor, clock))
    stages = rollout.stages(structure, chosen.b_max)
    # With a budget, nothing is built because the money is too little, and not because it would not pay.
    does_not_pay = not structure.chains.any() and status == "met" and options.budget is None
    break_evens = rollout.break_evens() if does_not_pay else []

    screen = Screen(chosen.designed)
    slopes = plan_tables.slopes(chosen.designed, options)
    cures = alternatives.cures(candidates)
    is_searched = structure is plan.best.structure and not chosen.is_given
    remedies = plan.remedies if is_searched else []
    protection = plan_tables.protection(candidates, structure, stages, judged)
    frames = {
        **tables.of_designs({"optimized": judged, "study": given}, chosen.space, screen),
        "variables": tables.variables(
            chosen.space, judged, chosen.space.position(judged.design), slopes.in_design
        ),
        "trusted": tables.trusted(candidates, structure),
        "trusted_trials": tables.trials(candidates, list(_tried(plan))),
        "pareto": tables.pareto(chosen.space, chosen.front, options.objective),
        "blame": attribution(judged, causes.causes(candidates, structure, remedies)),
        "plan_links": plan_tables.links(candidates, structure, stages, screen),
        "protection": protection,
        "materials": plan_tables.materials(candidates, structure, chosen.designed, chosen.b_max),
        "stages": plan_tables.stages(candidates, stages, protection),
        "frontier": plan_tables.rollout(candidates, rollout.frontier(), "point"),
        "routes": plan_tables.routes(chosen.designed),
        "upgrades": plan_tables.upgrades(chosen.designed, slopes.in_loss_db),
        "links": screen.links,
        **Screen(candidates.bare).layout(),
        "networks": plan_tables.networks(candidates, plan.search.trials),
    }
    frames["alternatives"] = alternatives.table(cures, judged, frames["materials"])
    if status in ("missed", "infeasible") and only_pqc_misses(
        protection, frames["sla"], study.params.sla.scope
    ):
        status = "infeasible" if options.budget is None else "partial"

    facts = {
        "status": status,
        "options": config.to_mapping(options),
        "notes": list(chosen.designed.notes),
        "break_even": {found.key: found.pays_at for found in break_evens},
        "alternatives": alternatives.facts(cures, judged),
        "remedies": [plan_findings.remedy_facts(remedy, candidates) for remedy in remedies],
        **_search_facts(candidates, plan, chosen),
    }
    warnings = [*clock.warnings(), *rollout.warnings(), *_unanswered(plan, options), *screen.warnings()]
    if is_searched:
        warnings += _exposed(candidates, plan)
    warnings += judging.warnings(study, options, judged, status, frames["sites"])
    files = {"design.yaml": export.design_file(chosen.designed, options.key, names_model=True)}
    result = Result(options.key, frames, warnings=warnings, facts=facts, files=files, config=study.config)
    result = plan_findings.findings(chosen.designed, frames, options, facts, break_evens).put_in(result)
    result = screen.keys.applied(result)
    # The key check may put its remedy second, but a cheaper cure matters more.
    first, *rest = result.findings
    return dataclasses.replace(result, findings=[first, *plan_findings.cheaper_cures(frames, facts), *rest])


def _candidates(study: Study, options: Options) -> Candidates:
    """Return what may be built. Bounds that leave no buffer are refused here, before the search."""
    if "refresh_hz" in options.moving:  # links are chosen for the lowest rates, where those usually end
        floors = zip(study.params.traffic.classes, options.floors(study.params.traffic).tolist(), strict=True)
        study = study.replace({f"traffic.classes.{name}.refresh_hz": floor for name, floor in floors})
    candidates = Candidates(study, options, study.seeds)
    Space.of(candidates.bare, options)
    return candidates


def _all_can_meet(candidates: Candidates) -> bool:
    """Return whether PQC or QKD could meet the SLA of all traffic."""
    worth = candidates.worth
    return bool((np.minimum(worth.on_pqc, worth.best_on_qkd) <= candidates.bare.params.traffic.allowed).all())


def _tried(plan: Plan) -> Iterator[tables.Tried]:
    for _, appraisal, kept in plan.search.trials:
        standing = appraisal.standing
        yield tables.Tried(appraisal.structure, standing.objective, not standing.shortfall, kept)


def _search_facts(candidates: Candidates, plan: Plan, chosen: Finalist) -> dict[str, Any]:
    """Return the facts about the search and about the capital."""
    worth = candidates.worth
    stored_bits = chosen.b_max @ np.asarray(chosen.designed.topology.stores)
    pqc_misses = candidates.has & (worth.on_pqc > candidates.bare.params.traffic.allowed)
    facts = {
        "seeds": chosen.judged.simulation.seeds,
        "search_seeds": plan.search.improver.appraiser.seeds_for(len(chosen.b_max)),
        "sketches": len(plan.search.improver.sketches),
        "as_given": chosen.is_given,
        "targets_bind": plan.best.targets_bind and not chosen.is_given,
        "capital": candidates.new_capital(chosen.structure) + float(worth.capital.bit * stored_bits),
        "capital_spent": candidates.equipment(candidates.built, worth.capital),
        "links_allowed": int(candidates.live.sum()),
        "pqc_npv": float(worth.pqc_npv),
        "pqc_sites_missing": int(pqc_misses.any(axis=1).sum()),
        "programs": {name: answer.stop.name.lower() for name, answer in plan.answers.items()},
        "gap": None,
        "gap_share": None,
    }
    freest = plan.answers.get(proposals.RINGS, plan.answers[proposals.TREE])
    if freest.estimate is not None and np.isfinite(freest.gap):
        objective = freest.estimate.value
        if candidates.options.budget is None:
            objective = worth.pqc_npv + freest.estimate.cost - freest.estimate.value
        facts |= {"gap": float(freest.gap), "gap_share": float(freest.gap / max(objective, 1e-300))}
    return facts


def _unanswered(plan: Plan, options: Options) -> Iterator[str]:
    """Warn of the proposals that the limit on nodes has cost. The clock warns for itself."""
    lost = [
        name for name, answer in plan.answers.items() if answer.estimate is None and answer.stop == Stop.NODES
    ]
    if lost:
        yield (
            f"The program reached its limit on nodes before it found {listing(lost)}. "
            f"Raise {options.key}.nodes."
        )


def _exposed(candidates: Candidates, plan: Plan) -> Iterator[str]:
    """Warn of the links that break the rule `survive_cut`, which only links that are built already can."""
    if plan.best.is_exposed.any():
        names = np.array(chain_names(candidates.runs))[plan.best.is_exposed]
        key = candidates.options.key
        yield f"No way round with enough key was found for {some(names)}. Raise {key}.max_pairs."


def only_pqc_misses(protection: pd.DataFrame, sla: pd.DataFrame, scope: str) -> bool:
    """Return whether traffic that stays on PQC is to blame for every SLA that the plan misses."""
    missed = sla["class"][(sla["design"] == "optimized") & (sla["verdict"] == "missed")]
    rows = protection[protection["class"].isin(missed)]
    keyed = rows[rows["protected_by"] == "qkd"]
    over_sites = "min" if scope == "worst" else "mean"
    best_case = keyed.groupby("class")[["ci_high", "target"]].agg(over_sites)
    left = set(rows["class"][rows["protected_by"] == "pqc"])
    return left == set(missed) and bool((best_case["ci_high"] >= best_case["target"]).all())
