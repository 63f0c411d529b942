"""The cheapest design that meets every class's availability target, judged on fresh seeds."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core import config, limits
from qkdjax.core.errors import InputError, some
from qkdjax.core.result import Monitor, Result
from qkdjax.estimation import rare
from qkdjax.estimation.batch_means import USUAL_GROUPS
from qkdjax.estimation.duration import expected_seconds
from qkdjax.estimation.reuse import checkpointed
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.unseen import too_few_seeds
from qkdjax.studies.optimize import export, planning, rollout, tables
from qkdjax.studies.optimize.attribution import attribution
from qkdjax.studies.optimize.findings import findings
from qkdjax.studies.optimize.objective import Objective
from qkdjax.studies.optimize.options import Options
from qkdjax.studies.optimize.plan_findings import plan_findings
from qkdjax.studies.optimize.search import Search, Trial
from qkdjax.studies.optimize.space import Vector, given_design
from qkdjax.studies.optimize.tables import Judged
from qkdjax.study import Study

_MORE_SEEDS = 4  # times as many, once, for a plan that the first leave undecided
_GIVEN_SEEDS = 512  # for the network that a plan replaces


def optimize(study: Study, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Search for the cheapest design; `options` are the `optimize.*` keys.

    The search runs on other seeds than the study's. The study's own solver and seeds then judge the
    result, the best uniform design and the study's own design. `files["design.yaml"]` holds the result.
    """
    return optimized(study, config.update(Options(), options, "optimize"), monitor or Monitor())


def optimized(study: Study, options: Options, monitor: Monitor) -> Result:
    if study.seeds < 2 and study.is_random:
        raise InputError("run.seeds: one seed cannot show that a target is met. Give at least 2.")
    monitor.expect(expected_seconds(study, times=1 if options.plans else 3))  # the judging alone
    search = Search(study, options, monitor)
    best, uniform, front = search.run()
    space, judge = best.problem.space, partial(_judge, options=options, monitor=monitor)

    placed, design = study.replace(best.problem.changes), export.rounded(space, best.point.design)
    designed = placed.replace(export.design_keys(placed, space, design))
    judged = {"optimized": judge("optimized", designed, design)}
    if options.plans and "undecided" in set(tables.sla(judged)["verdict"]):
        more = designed.replace({"run.seeds": min(_MORE_SEEDS * study.seeds, limits.SEEDS)})
        judged["optimized"] = judge("optimized, with more", more, design)
    seeds = judged["optimized"].simulation.seeds  # the others meet the same, for paired intervals
    if uniform is best.point:
        judged["uniform"] = judged["optimized"]
    elif uniform is not None:
        judged["uniform"] = judge(
            "uniform", placed.replace({"run.seeds": seeds}), export.rounded(space, uniform.design)
        )
    given = study
    if options.plans:  # many of its pools may be starved, which is slow to step through
        given = study.replace({"solver": "event", "run.seeds": min(seeds, _GIVEN_SEEDS)})
    judged["study"] = judge("study", given, None, judged["optimized"].metrics.group_count)
    quick = placed.replace({"solver": "event", "run.seeds": study.seeds}) if front else placed
    pareto = [judge(f"pareto-{i + 1}", quick, point.design) for i, point in enumerate(front)]

    screen, chosen, sla = Screen(designed), judged["optimized"], tables.sla(judged)
    verdicts = sla[sla["design"] == "optimized"].set_index("class")["verdict"]
    missed, causes = set(verdicts.index[verdicts == "missed"]), None
    if options.plans and search.candidates is not None and best.structure is not None:
        causes = planning.why_on_pqc(search.candidates, best.structure)
    frames = {
        "designs": tables.designs(judged),
        "gains": tables.gains(judged),
        "sla": sla,
        "sites": tables.sites(space, chosen, screen.pools),
        "variables": tables.variables(space, chosen, best.point),
        "trusted": tables.trusted(search.candidates, best.structure),
        "trusted_trials": tables.trials(search.candidates, search.trials),
        "pareto": tables.pareto(space, pareto, options.objective),
        "blame": attribution(designed, chosen.objective.architecture, chosen.shares, missed, causes),
    }
    facts = {
        "status": _status(set(verdicts), best.point.feasible),
        "options": config.to_mapping(options),
        "seeds": seeds,
        "search_seeds": search.seeds,
        "targets_bind": bool(best.point.multiplier > 0),
        "notes": list(designed.notes),
    }
    files = {"design.yaml": export.design_file(designed, options.key)}
    result = Result(options.key, frames, [], [], facts, files, study.config)
    if options.plans:
        result = _with_plan(result, search, best, chosen, screen)
    else:
        result = findings(frames, options, str(facts["status"]), study, space.by_pool).put_in(result)
    warnings = [*_warnings(study, options, result.facts, frames["sites"]), *rare.doubts(chosen.simulation)]
    warnings += [*study.doubts, *config.doubts(options, options.key)]
    return screen.keys.applied(
        dataclasses.replace(result, warnings=[*search.warnings, *screen.warnings(), *warnings])
    )


def _with_plan(result: Result, search: Search, best: Trial, judged: Judged, screen: Screen) -> Result:
    candidates, plan, designed = search.candidates, best.structure, judged.objective.study
    assert candidates is not None and plan is not None
    options, pools = candidates.options, result.tables["sites"]
    stages, frontier = (
        rollout.stages(search, plan, options.stages),
        rollout.frontier(search, candidates, options.stages),
    )
    # With a budget, nothing is built because the money is too little, not because it would not pay.
    unprofitable = not plan.pairs.any() and result.facts["status"] == "met" and options.budget is None
    break_evens = rollout.break_evens(search, candidates) if unprofitable else []
    protection = planning.protection(candidates, plan, stages, judged)
    frames = result.tables | {
        "plan_links": planning.links(candidates, plan, stages, screen),
        "protection": protection,
        "materials": planning.materials(candidates, plan, designed, pools),
        "stages": planning.rollout(candidates, stages, "stage"),
        "frontier": planning.rollout(candidates, frontier, "point"),
        "routes": planning.routes(designed),
        "upgrades": planning.upgrades(designed, candidates.architecture),
        "links": screen.links,
        **Screen(candidates.bare).layout(),
    }
    stored = float(pools["b_max"].to_numpy() @ np.asarray(designed.topology.stores))
    objective = (
        plan.value if options.budget is not None else candidates.worth.pqc_npv + plan.cost - plan.value
    )
    allowed = designed.params.traffic.allowed
    facts = result.facts | {
        "capital": candidates.equipment(plan.pairs, plan.protected)
        + float(candidates.worth.capital.bit) * stored,
        "pqc_npv": float(candidates.worth.pqc_npv),
        "pqc_sites_missing": int((candidates.has & (candidates.worth.on_pqc > allowed)).any(axis=1).sum()),
        "gap": float(plan.gap) if np.isfinite(plan.gap) else None,
        "gap_share": float(plan.gap / max(objective, 1e-300)) if np.isfinite(plan.gap) else None,
        "break_even": {found.key: found.pays_at for found in break_evens},
    }
    misses = facts["status"] in ("missed", "infeasible")
    if misses and _only_pqc_misses(protection, frames["sla"], designed.params.sla.scope):
        facts["status"] = "infeasible" if options.budget is None else "partial"
    sentences = plan_findings(designed, frames, options, facts, break_evens)
    return sentences.put_in(dataclasses.replace(result, tables=frames, facts=facts))


def _only_pqc_misses(protection: pd.DataFrame, sla: pd.DataFrame, scope: str) -> bool:
    """Whether traffic that stays on PQC is to blame for every SLA that the plan misses."""
    missed = sla["class"][(sla["design"] == "optimized") & (sla["verdict"] == "missed")]
    rows = protection[protection["class"].isin(missed)]
    keyed = rows[rows["protected_by"] == "qkd"]
    best_case = keyed.groupby("class")[["ci_high", "target"]].agg("min" if scope == "worst" else "mean")
    left = set(rows["class"][rows["protected_by"] == "pqc"])
    return left == set(missed) and bool((best_case["ci_high"] >= best_case["target"]).all())


def _judge(
    name: str,
    study: Study,
    design: Vector | None,
    groups: int = USUAL_GROUPS,
    *,
    options: Options,
    monitor: Monitor,
) -> Judged:
    """Without a `design`, the study's own."""
    progress = partial(monitor.progress, f"Judging on fresh seeds: {name}", total=1)
    objective = Objective(study, options)
    design = given_design(study) if design is None else design
    simulation = checkpointed(
        objective.study, monitor, objective.point(design), groups=groups, progress=progress
    )
    return Judged(objective, design, simulation, objective.metrics(simulation))


def _status(verdicts: set[str], feasible: bool) -> str:
    if "missed" in verdicts:
        return "missed" if feasible else "infeasible"
    return "undecided" if "undecided" in verdicts else "met"


def _warnings(study: Study, options: Options, facts: dict[str, Any], sites: pd.DataFrame) -> Iterator[str]:
    status = facts["status"]
    if status == "undecided" and (too_few := too_few_seeds(study, facts["seeds"])):
        yield too_few
    elif status in ("missed", "undecided"):
        yield (
            f"The fresh seeds do not confirm every target. Raise {options.key}.margin, {options.key}.seeds "
            "or run.seeds; "
            f"if buffers hold only seconds of key, raise the lower bounds {options.key}.b_min and "
            f"{options.key}.b_max."
        )
    if (old := sites["key_age_h"] > 1.001 * (options.max_key_age_hours or np.inf)).any():
        yield (
            f"A b_max that was not optimized exceeds {options.key}.max_key_age_hours at "
            f"{some(sites['node'][old])}."
        )
    if options.plans and study.key_graph.peers is not None:
        yield (
            "The links were chosen as if traffic to neighbours could take any link. The simulation keyed it "
            "to each peer, so the verdicts hold, but a cheaper or a better plan may exist."
        )
    if study.settings.run.precision is not None or study.settings.run.budget_s is not None:
        yield (
            f"{options.key} compares designs on one fixed set of seeds, so it ignores run.precision and "
            "run.budget_s."
        )
