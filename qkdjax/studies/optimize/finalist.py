"""Turn the structure that the search chose into a judged design, unless the network as given beats it."""

from typing import NamedTuple

import numpy as np

from qkdjax.core import limits
from qkdjax.core.result import Monitor
from qkdjax.design.siting.appraisal import Appraisal, Appraiser
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.sizing.sizer import NEAR, Sizer
from qkdjax.design.sizing.space import Space, Vector, given_design
from qkdjax.studies.optimize import export
from qkdjax.studies.optimize.judging import Judge, Judged
from qkdjax.study import Study

_MORE_SEEDS = 4  # times as many, once, for a plan that the first leave undecided
_GIVEN_SEEDS = 512  # for the network that a plan replaces


class Finalist(NamedTuple):
    """A structure as a study with its buffers, and its figures on fresh seeds."""

    structure: Structure
    space: Space
    designed: Study
    judged: Judged
    front: list[Judged]
    is_given: bool = False  # it is the study's own network, with the study's own buffers

    @property
    def b_max(self) -> np.ndarray:
        return self.space.split(self.judged.design).b_max


def finalist(
    study: Study, candidates: Candidates, best: Appraisal, monitor: Monitor
) -> tuple[Finalist, Judged]:
    """Return the plan, and the figures of the network as given. `study` has the judge's seeds."""
    options = candidates.options
    judge = Judge(options, monitor)
    design, front = _design(study, candidates, best, monitor)
    plan = _judged(study, candidates, best.structure, design, judge)
    plan = plan._replace(front=judge.front(plan.designed, front, study.seeds))

    # Many pools of the network as given may be starved, which is slow to step through.
    quick = study.replace({"solver": "event", "run.seeds": min(plan.judged.simulation.seeds, _GIVEN_SEEDS)})
    given = judge("study", quick, None, plan.judged.metrics.group_count)
    if not _may_be_beaten(plan, given, candidates, monitor):
        return plan, given
    rival = _judged(study, candidates, candidates.given, _given_design(study, candidates), judge)
    is_cheaper = rival.judged.value(options.objective) < plan.judged.value(options.objective)
    if _meets_all(rival.judged) and (is_cheaper or not _meets_all(plan.judged)):
        if rival.designed.topology.device_pairs != study.topology.device_pairs:  # its nodes were evened out
            return rival, given
        return rival._replace(is_given=True), rival.judged
    return plan, given


def _design(
    study: Study, candidates: Candidates, best: Appraisal, monitor: Monitor
) -> tuple[Vector, list[Vector]]:
    """Return the ladder's design or, if the options ask for more than a ladder can choose, a descent's.

    The second result has the designs of the Pareto front.
    """
    options = candidates.options
    if not (options.uniform or options.phi or options.pareto_points or "refresh_hz" in options.moving):
        refresh_hz = [kind.refresh_hz for kind in study.params.traffic.classes.values()]
        return np.concatenate([*best.buffers, refresh_hz]), []

    sizer = Sizer(study, options, monitor)
    problem = sizer.problem(candidates.changes(best.structure), best.buffers.b_max)
    bit_price = candidates.worth.capital.bit
    if options.budget is not None and bit_price > 0:
        bits = (options.budget - candidates.new_capital(best.structure)) / bit_price
        stores = np.asarray(problem.objective.study.topology.stores)
        problem = problem._replace(space=problem.space.within(bits, stores))
    point = sizer.descend("Sizing the buffers by descent", problem, problem.space.given, NEAR)
    point = sizer.validated(problem, point)
    return point.design, [other.design for other in sizer.front(problem, point)]


def _judged(
    study: Study, candidates: Candidates, structure: Structure, design: Vector, judge: Judge
) -> Finalist:
    placed = study.replace(candidates.changes(structure))
    space = Space.unchecked(placed, candidates.options)
    design = export.rounded(space, design)
    designed = placed.replace(export.design_keys(placed, space, design))
    judged = judge("the plan", designed, design)
    if judged.classes_that("undecided"):
        more = designed.replace({"run.seeds": min(_MORE_SEEDS * study.seeds, limits.SEEDS)})
        judged = judge("the plan, with more", more, design)
    return Finalist(structure, space, designed, judged, front=[])


def _meets_all(judged: Judged) -> bool:
    return judged.status(search_met=True) == "met"


def _may_be_beaten(plan: Finalist, given: Judged, candidates: Candidates, monitor: Monitor) -> bool:
    """Return whether the network as given keeps the plan's rules, and may meet the SLAs for less."""
    options = candidates.options
    is_dearer = given.value(options.objective) >= plan.judged.value(options.objective)
    if given.classes_that("missed") or (is_dearer and _meets_all(plan.judged)):
        return False
    structure = candidates.given
    if (structure.chains < candidates.least).any() or structure.chains[candidates.marked("barred")].any():
        return False
    appraiser = Appraiser(candidates, monitor, options.budget)
    standing = appraiser.sketch(structure).standing
    if standing.exposed or standing.left_out:
        return False
    if options.budget is None:
        return True
    topology = given.study.topology
    b_max = np.where(topology.b_max.known, topology.b_max.value, given.study.params.buffer.b_max)
    storage = candidates.worth.capital.bit * (b_max @ topology.stores)
    is_affordable = candidates.new_capital(structure) + storage <= options.budget
    return is_affordable and standing.value >= appraiser.at_best(plan.structure).value


def _given_design(study: Study, candidates: Candidates) -> Vector:
    """Return the study's own design, with its pools in the order that `Candidates.changes` gives them."""
    design = given_design(study)
    if candidates.is_pairwise and study.chains:
        by_pool = design[: -len(candidates.classes)].reshape(-1, len(study.pools))
        by_pool[:] = by_pool[:, np.argsort(candidates.given_kinds(), kind="stable")]
    return design
