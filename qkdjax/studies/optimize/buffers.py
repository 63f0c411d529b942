"""`+experiment=optimize`: the buffers and trusted nodes of a network whose links stay as they are."""

import dataclasses
from typing import NamedTuple

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor, Result
from qkdjax.design.clock import Clock
from qkdjax.design.options import Options
from qkdjax.design.siting.candidates import Structure
from qkdjax.design.siting.placement import Placement
from qkdjax.design.sizing.descent import Point
from qkdjax.design.sizing.sizer import FAR, NEAR, Problem, Sizer
from qkdjax.estimation.duration import expected_seconds
from qkdjax.estimation.screen import Screen
from qkdjax.studies.optimize import export, judging, tables
from qkdjax.studies.optimize.attribution import attribution
from qkdjax.studies.optimize.findings import findings
from qkdjax.studies.optimize.judging import Judge
from qkdjax.study import Study


class _Optimum(NamedTuple):
    """What the search found."""

    problem: Problem
    point: Point
    uniform: Point | None  # None if the bounds allow no uniform design
    front: list[Point]
    structure: Structure | None  # None if the trusted nodes were not searched


def best_buffers(study: Study, options: Options, monitor: Monitor) -> Result:
    """Search for the cheapest design, and judge it beside the best uniform one and the study's own."""
    monitor.expect(expected_seconds(study, times=3))  # the judging alone
    sizer = Sizer(study, options, monitor)
    clock = options.clock(study)
    warnings: list[str] = []
    own = sizer.problem({})
    placement = _placement(sizer, monitor, clock, warnings)
    sizer.study.check_work(points=(2 + options.trusted_trials + options.pareto_points) * options.steps)
    conflict = own.uniform().space.conflict(sizer.study)
    if conflict:
        warnings.append(f"No uniform design keeps the bounds, so none is compared. {conflict}")
    best = _search(sizer, own, placement)

    judge = Judge(options, monitor)
    space = best.problem.space
    placed = study.replace(best.problem.changes)
    design = export.rounded(space, best.point.design)
    designed = placed.replace(export.design_keys(placed, space, design))
    chosen = judge("optimized", designed, design)
    judged = {"optimized": chosen}
    if best.uniform is best.point:
        judged["uniform"] = chosen
    elif best.uniform is not None:
        judged["uniform"] = judge("uniform", placed, export.rounded(space, best.uniform.design))
    judged["study"] = judge("study", study, None, chosen.metrics.group_count)
    front = judge.front(placed, [point.design for point in best.front], study.seeds)

    screen = Screen(designed)
    candidates = None if placement is None else placement.candidates
    trials = [] if placement is None else placement.trials
    tried = [
        tables.Tried(one.structure, float(one.point.cost), one.point.feasible, kept) for one, kept in trials
    ]
    frames = {
        **tables.of_designs(judged, space, screen),
        "variables": tables.variables(space, chosen, best.point.position, best.point.prices),
        "trusted": tables.trusted(candidates, best.structure),
        "trusted_trials": tables.trials(candidates, tried),
        "pareto": tables.pareto(space, front, options.objective),
        "blame": attribution(chosen),
    }
    status = chosen.status(search_met=best.point.feasible)
    facts = {
        "status": status,
        "options": config.to_mapping(options),
        "seeds": chosen.simulation.seeds,
        "search_seeds": sizer.seeds,
        "targets_bind": bool(best.point.multiplier > 0),
        "notes": list(designed.notes),
    }
    warnings += [] if placement is None else placement.warnings
    warnings += [*clock.warnings(), *screen.warnings()]
    warnings += judging.warnings(study, options, chosen, status, frames["sites"])
    files = {"design.yaml": export.design_file(designed, options.key)}
    result = Result(options.key, frames, facts=facts, files=files, config=study.config)
    result = findings(frames, options, status, study, space.by_pool).put_in(result)
    return screen.keys.applied(dataclasses.replace(result, warnings=warnings))


def _placement(sizer: Sizer, monitor: Monitor, clock: Clock, warnings: list[str]) -> Placement | None:
    """Return the search over trusted nodes, if they may move. If they should but cannot, add a warning."""
    options = sizer.options
    if "trusted" not in options.moving or not options.trusted_trials or not sizer.study.chains:
        return None
    if sizer.study.settings.network.build is not None:
        warnings.append("The trusted nodes stay as network.build has them; +experiment=plan moves them.")
        return None
    try:
        return Placement(sizer, monitor, clock)
    except InputError as error:
        warnings.append(f"The trusted nodes stay as they are, since without them: {error}")
        return None


def _search(sizer: Sizer, problem: Problem, placement: Placement | None) -> _Optimum:
    """Size all buffers alike and then each by itself. If other trusted nodes do better, do so again."""
    sizing_each = f"Sizing each {sizer.study.pool_noun}"
    uniform = sizer.best_uniform(problem, problem.space.given)
    start = problem.space.given if uniform is None else uniform.design
    point = uniform
    if point is None or problem.space.by_pool:
        point = sizer.descend(sizing_each, problem, start, FAR)

    structure = None
    if placement is not None:
        placed = placement.best(problem, point)
        structure = placed.structure
        if placed.problem is not problem:
            problem = placed.problem
            uniform = sizer.best_uniform(problem, start)
            point = sizer.descend(sizing_each, problem, placed.point.design, NEAR)

    if uniform is not None and not point.beats(uniform):
        point = uniform
    front = sizer.front(problem, point)
    point = sizer.validated(problem, point)
    if uniform is not None:
        uniform = sizer.validated(problem.uniform(), uniform) if problem.space.by_pool else point
    return _Optimum(problem, point, uniform, front, structure)
