"""The search: a program picks the network, a descent sizes its buffers, and what fails goes back in."""

import itertools
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.core.wording import money
from qkdjax.estimation.screen import Screen
from qkdjax.studies.optimize import sizing
from qkdjax.studies.optimize.candidates import Candidates
from qkdjax.studies.optimize.descent import Goal, Point, descend
from qkdjax.studies.optimize.objective import Objective, limits_of
from qkdjax.studies.optimize.options import BUFFER, USUAL_SEEDS, Options
from qkdjax.studies.optimize.space import Space, Vector
from qkdjax.studies.optimize.structure import Rules, Structure, best_structure
from qkdjax.study import Study

_FAR, _NEAR = 0.12, 0.06  # first steps, as shares of a range, from a rough start and from a good one
_FRONT_SPAN = 30.0  # the front aims for at least this factor in unavailability
_SEARCH, _VALIDATION = 1 << 40, 1 << 41  # bits of `run.seed` to flip for other families of scripts
_CORRECTIONS = 2
_CLOSER = 0.01  # while the targets are out of reach, another network must close this share of the gap
_NEARLY = 0.25  # the share of the margin that counts at each of many sites
_WORTH_CHECKING = 0.4  # an excess that the cautious allowance for cuts may well cover
_BLAMED = 0.2  # then, the pools with at least this share of the largest burden count as weak
_PROGRAM_TIME, _DESCENT_TIME = 0.15, 0.2  # the most of the time limit that one of each may take


class Problem(NamedTuple):
    """The sizing of one network, which the study keys `changes` give."""

    changes: dict[str, Any]
    objective: Objective
    space: Space
    goal: Goal


class Trial(NamedTuple):
    problem: Problem
    point: Point
    structure: Structure | None = None  # None for the study's own network


class Optimum(NamedTuple):
    best: Trial
    uniform: Point | None
    front: list[Point]


class Search:
    """It uses the event solver, on seeds that the study's own runs never see."""

    def __init__(self, study: Study, options: Options, monitor: Monitor) -> None:
        self._options, self._monitor, self._numbers = options, monitor, itertools.count()
        self._began, self.time_limit_s = time.monotonic(), options.time_limit(study)
        self.seeds = options.seeds or max(min(study.seeds, USUAL_SEEDS), 2)
        seed, self._judging_seeds = study.settings.run.seed, study.seeds
        run = {"solver": "event", "run.seeds": self.seeds, "run.seed": seed ^ _SEARCH}
        self._study = study.replace(run)
        self._validation = {"run.seeds": max(study.seeds, self.seeds), "run.seed": seed ^ _VALIDATION}
        self.warnings: list[str] = []
        self.trials: list[tuple[Trial, bool]] = []  # each with whether it was the best so far
        self.candidates: Candidates | None = None
        self._own = None if options.plans else self._problem({})
        if options.plans:
            self.candidates = Candidates(self._study, options, study.seeds)
        elif "trusted" in options.moving and options.trusted_trials and study.chains:
            self.candidates = self._movable_nodes()
        self._study.check_work(points=(2 + options.trusted_trials + options.pareto_points) * options.steps)

    def run(self) -> Optimum:
        if self._own is None:
            best = self._networks(None)
            return Optimum(best, None, self._front(best.problem, best.point))
        problem, sizing_each = self._own, f"Sizing each {self._study.pool_noun}"
        if conflict := problem.space.tying(BUFFER).conflict(self._study):
            self.warnings.append(f"No uniform design keeps the bounds, so none is compared. {conflict}")
        uniform = self._uniform(problem, problem.space.given)
        start = problem.space.given if uniform is None else uniform.design
        if uniform is None or problem.space.by_pool:
            best = Trial(problem, self._descend(sizing_each, problem, start, _FAR))
        else:
            best = Trial(problem, uniform)
        if self.candidates is not None and (best := self._networks(best)).structure is not None:
            problem = best.problem
            uniform = self._uniform(problem, start)
            best = best._replace(point=self._descend(sizing_each, problem, best.point.design, _NEAR))
        point = best.point if uniform is None or best.point.beats(uniform) else uniform
        front, point = self._front(problem, point), self._validated(problem, point)
        if uniform is not None:
            flat = problem._replace(space=problem.space.tying(BUFFER))
            uniform = self._validated(flat, uniform) if problem.space.by_pool else point
        return Optimum(best._replace(point=point), uniform, front)

    def structure(self, task: str, limits: Rules, seconds: float, *, prove: bool = True) -> Structure | None:
        """The program's answer, kept for a resumed run, since a time limit makes it vary."""
        candidates, progress = self.candidates, partial(self._monitor.progress, task, total=1)
        assert candidates is not None

        def compute() -> dict[str, np.ndarray]:
            structure = best_structure(candidates, limits, seconds, progress, prove=prove)
            return {} if structure is None else _arrays(structure)

        arrays: dict[str, Any] = self._monitor.checkpoint(f"structure-{next(self._numbers)}", compute)
        return Structure(**{name: array[()] for name, array in arrays.items()}) if arrays else None

    def _movable_nodes(self) -> Candidates | None:
        if self._study.settings.network.build is not None:
            self.warnings.append(
                "The trusted nodes stay as network.build has them; +experiment=plan moves them."
            )
            return None
        try:
            return Candidates(self._study, self._options, self._judging_seeds)
        except InputError as error:
            self.warnings.append(f"The trusted nodes stay as they are, since without them: {error}")
            return None

    def _problem(self, changes: dict[str, Any], storage_bits: float = np.inf) -> Problem:
        study, options = self._study.replace(changes), self._options
        space = Space.of(study, options)
        guarded, goal = sizing.is_guarded(study), Goal(limits_of(study), options.margin)
        if guarded or options.plans:
            drains = sizing.Drains(study, options, self._judging_seeds)
            reserve = sizing.RESERVE if sizing.still_drawn(study, options) < 1 else 0
            space = space.holding(drains.enough_bits(), reserve, drains.short & guarded)
            space = space.within(storage_bits, np.asarray(study.topology.stores))
        if not guarded:
            goal = goal._replace(seed_ratio=self.seeds / self._judging_seeds)
            return Problem(changes, Objective(study, options), space, goal)
        left = drains.left_by_cuts(goal.limits, space.split(np.minimum(space.given, space.high)).b_max)
        return Problem(
            changes,
            Objective(sizing.without_repairs(study), options),
            space,
            Goal(left, _NEARLY * options.margin, 0.0),
        )

    def _descend(self, task: str, problem: Problem, start: Vector, rate: float, steps: int = 0) -> Point:
        def compute() -> dict[str, np.ndarray]:
            point = descend(
                problem.objective,
                problem.space,
                problem.goal,
                start,
                steps=steps or self._options.steps,
                seconds=_DESCENT_TIME * self.time_limit_s if self._options.plans else np.inf,
                rate=rate,
                progress=partial(self._monitor.progress, task, total=1),
            )
            return _arrays(point)

        return Point(**self._monitor.checkpoint(f"descent-{next(self._numbers)}", compute))

    def _uniform(self, problem: Problem, start: Vector) -> Point | None:
        flat = problem._replace(space=problem.space.tying(BUFFER))
        if flat.space.conflict(self._study):
            return None
        return self._descend("Finding the best uniform design", flat, start, _FAR)

    def _validated(self, problem: Problem, point: Point) -> Point:
        """A design fits its own seeds. If others show it short of a target, aim that much further in."""
        limits, aim = problem.goal.limits, problem.goal
        if not aim.margin or point.excess > (_WORTH_CHECKING if problem.objective.by_site else 0):
            return point
        other = Objective(self._study.replace(problem.changes | self._validation), self._options)
        if other.by_site:
            return self._enlarged(problem._replace(objective=other), point)
        for _ in range(_CORRECTIONS):
            simulation = other.simulate(point.design)
            down = other.constraints(simulation, other.metrics(simulation))
            guarded = down.estimate + Goal(limits, 1.0).margins(down)
            if not (short := guarded > limits).any():
                break
            lower = (point.unavailability + point.margins) * limits / np.where(short, guarded, 1)
            aim = aim._replace(limits=np.where(short, lower, aim.limits))
            safer = self._descend("Widening the margin", problem._replace(goal=aim), point.design, _NEAR)
            if not safer.feasible:
                break
            point = safer
        return point

    def _enlarged(self, problem: Problem, point: Point) -> Point:
        """If these other seeds, cuts included, show a site short, go on descending on them.

        No buffer may shrink, or it would fit those seeds alone in turn. Among many sites a few come near
        their limit by chance, so only a part of the interval counts.
        """
        objective, goal = problem.objective, Goal(limits_of(problem.objective.study), _NEARLY)
        simulation = objective.simulate(point.design)
        down = objective.constraints(simulation, objective.metrics(simulation))
        if (down.estimate + goal.margins(down) <= goal.limits).all():
            return point._replace(excess=np.minimum(point.excess, 0))
        space, floor = problem.space, problem.space.low.copy()
        space.split(floor).b_max[:] = space.split(point.design).b_max
        wider = problem._replace(space=space._replace(low=floor), goal=goal)
        safer = self._descend(
            "Widening the margin", wider, point.design, _NEAR, max(self._options.steps // 4, 4)
        )
        return safer._replace(position=space.position(safer.design))

    def _networks(self, best: Trial | None) -> Trial:
        """Try the program's network, tell it which pools proved weak, and ask again."""
        candidates, options = self.candidates, self._options
        assert candidates is not None
        tried = {} if best is None else {(candidates.given.tobytes(), candidates.has.tobytes()): best}
        longest = 0.0
        for number in range(1, max(options.trusted_trials, 1) + 1):
            began = time.monotonic()
            if best is not None and options.plans and self._too_late(number, began + longest):
                self.warnings.append(f"Another network might do better. Raise {options.key}.time_limit_s.")
                break
            choose = partial(
                self.structure, f"Choosing network {number}", seconds=_PROGRAM_TIME * self.time_limit_s
            )
            # A budget that can meet every SLA must, even if other traffic is worth more.
            structure = None if options.budget is None else choose(Rules(options.budget, meets_slas=True))
            if (structure := structure or choose(Rules(options.budget))) is None:
                break
            protected = structure.protected if options.plans else candidates.has
            if (trial := tried.get(key := (structure.pairs.tobytes(), protected.tobytes()))) is None:
                trial = tried[key] = self._trial(number, structure, best)
                self.trials.append((trial, kept := best is None or self._beats(trial, best)))
                best = trial if kept else best
            if not self._fed_back(trial, structure):
                break
            longest = max(longest, time.monotonic() - began)
        else:
            self.warnings.append(f"Another network might do better. Raise {options.key}.trusted_trials.")
        if best is None and options.budget is not None and candidates.least.any():
            rest = " and a way round them" if options.survive_cut else ""
            raise InputError(
                f"{options.key}.budget: {money(options.budget)} does not cover key storage for the links "
                f"that are already built{rest}. Raise it."
            )
        if best is None:
            raise InputError(
                f"{options.key}.time_limit_s: no network was found in {self.time_limit_s:g} s. "
                "Raise it, or drop a rule such as survive_cut."
            )
        return best

    def _too_late(self, number: int, end: float) -> bool:
        """A resumed run must decide as the first did, or it would take up the wrong checkpoints."""
        late = np.array(end > self._began + self.time_limit_s)
        return bool(self._monitor.checkpoint(f"late-{number}", lambda: {"late": late})["late"])

    def _trial(self, number: int, structure: Structure, best: Trial | None) -> Trial:
        candidates, options, task = self.candidates, self._options, f"Sizing network {number}"
        assert candidates is not None
        changes = candidates.changes(structure.pairs, structure.protected)
        if best is not None and not options.plans:
            problem = self._problem(changes)
            point = self._descend(task, problem, best.point.design, _FAR, options.steps // 2)
            if not point.feasible:  # a short descent may be at fault, and not the network
                again = self._descend(task, problem, point.design, _FAR)
                point = again if again.beats(point) else point
            return Trial(problem, point, structure)
        storage_bits = np.inf
        if options.budget is not None and (price := candidates.worth.capital.bit) > 0:
            storage_bits = (
                options.budget - candidates.equipment(structure.pairs, structure.protected)
            ) / price
        problem = self._problem(changes, storage_bits)
        point = self._descend(
            task, problem, problem.space.given, _NEAR if problem.objective.by_site else _FAR
        )
        return Trial(problem, self._validated(problem, point), structure)

    def _beats(self, trial: Trial, best: Trial) -> bool:
        if self._options.budget is not None and trial.point.feasible and best.point.feasible:
            assert trial.structure is not None and best.structure is not None
            return trial.structure.value > best.structure.value
        return trial.point.beats(best.point, _CLOSER)

    def _fed_back(self, trial: Trial, structure: Structure) -> bool:
        """Whether any pool is weak: it keeps a target out of reach, or costs more than a chain."""
        candidates, burden = self.candidates, trial.point.burden
        assert candidates is not None
        if not structure.pairs.any():
            return False
        chain = candidates.price(candidates.worth.npv)[structure.pairs > 0].min()
        weak = np.flatnonzero(burden > (chain if trial.point.feasible else _BLAMED * max(burden.max(), 0)))
        pools = Screen(trial.problem.objective.study).pools if len(weak) else None
        if pools is not None:
            candidates.tighten(
                weak, structure.pairs, pools["demand_bps"].to_numpy(), pools["supply_bps"].to_numpy()
            )
        return pools is not None

    def _front(self, problem: Problem, best: Point) -> list[Point]:
        """The cheapest designs under ever tighter limits on the critical classes, from none at all."""
        count, critical = self._options.pareto_points, np.array(self._study.params.traffic.critical)
        if not count:
            return []

        def under(limit: float, start: Point, number: int) -> Point:
            tighter = problem._replace(goal=Goal(np.where(critical, limit, 2.0)))
            task = f"Tracing the Pareto front, point {number}"
            return self._descend(task, tighter, start.design, _FAR, self._options.steps // 2)

        front = [best if best.feasible and best.multiplier == 0 else under(2.0, best, 1)]
        loosest, chosen = (point.unavailability[..., critical].max() for point in (front[0], best))
        if loosest > 0:
            # If the targets are out of reach, the search has already found the end of the front.
            tightest = min(loosest / _FRONT_SPAN, chosen / 2) if best.feasible else min(chosen, loosest)
            tightest = tightest or loosest / _FRONT_SPAN
            for limit in np.geomspace(loosest, tightest, count)[1:]:
                front.append(under(limit, front[-1], len(front) + 1))
                if not front[-1].feasible:
                    break
        return front


def _arrays(record: Point | Structure) -> dict[str, np.ndarray]:
    return {name: np.asarray(value) for name, value in record._asdict().items()}
