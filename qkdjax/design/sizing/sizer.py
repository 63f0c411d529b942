"""Size the buffers of a network by descent: on the search's seeds, and then with a check on others."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.result import Monitor
from qkdjax.design import seeds
from qkdjax.design.options import BUFFER, USUAL_SEEDS, Options
from qkdjax.design.sizing import drains, repairs
from qkdjax.design.sizing.descent import Goal, Point, descend
from qkdjax.design.sizing.drains import Drains
from qkdjax.design.sizing.objective import Objective, limits_of
from qkdjax.design.sizing.space import Space, Vector
from qkdjax.estimation.reuse import simulation_name
from qkdjax.study import Study

# The first step of a descent, as a share of each range.
FAR = 0.12  # from a rough start
NEAR = 0.06  # from a good one

_FRONT_SPAN = 30.0  # the front aims for at least this factor in unavailability
_NO_LIMIT = 2.0  # on an unavailability
_CORRECTIONS = 2
_NEARLY = 0.25  # the share of the margin that counts at each of many sites
_WORTH_CHECKING = 0.4  # an excess that the cautious allowance for repairs may well cover


class Problem(NamedTuple):
    """The sizing of one network, which the study keys `changes` give."""

    changes: dict[str, Any]
    objective: Objective
    space: Space
    goal: Goal

    def uniform(self) -> "Problem":
        """Return the problem in which all pools have the same buffer."""
        return self._replace(space=self.space.tying(BUFFER))


class Sizer:
    """Runs the descents of one search, with the event solver. `study` is the study on the search's seeds."""

    def __init__(self, study: Study, options: Options, monitor: Monitor) -> None:
        self.options = options
        self.judging_seeds = study.seeds
        self.seeds = options.seeds or max(min(study.seeds, USUAL_SEEDS), 2)
        self.study = study.replace(seeds.family(study, seeds.SEARCH, self.seeds))
        self._validation = seeds.family(study, seeds.VALIDATION, max(study.seeds, self.seeds))
        self._monitor = monitor
        self._numbers = itertools.count()

    def problem(self, changes: dict[str, Any], b_max: np.ndarray | None = None) -> Problem:
        """Return the problem of the study with these `changes`.

        The descent starts from the capacities `b_max`, if a ladder has chosen any. Where single sites are
        judged and links need repairs, it may not lower those, or else those that `Drains` asks for.
        """
        options = self.options
        study = self.study.replace(changes)
        space = Space.of(study, options)
        is_guarded = repairs.is_guarded(study)
        falls_back_early = repairs.still_drawn(study, options) < 1
        if b_max is not None:
            if "b_max" in options.uniform:
                b_max = np.full_like(b_max, b_max.max())
            space = space.holding(
                b_max, falls_back_early * options.reserve_share, np.full(len(b_max), is_guarded)
            )
        if not is_guarded:
            goal = Goal(limits_of(study), options.margin, seed_ratio=self.seeds / self.judging_seeds)
            return Problem(changes, Objective(study, options), space, goal)

        drained = Drains(study, options, self.judging_seeds)
        if b_max is None:
            space = space.holding(drained.enough_bits(), falls_back_early * drains.RESERVE, drained.short)
        left = drained.left_by_repairs(
            limits_of(study), space.split(np.minimum(space.given, space.high)).b_max
        )
        goal = Goal(left, _NEARLY * options.margin, seed_ratio=0.0)
        return Problem(changes, Objective(drains.without_repairs(study), options), space, goal)

    def descend(self, task: str, problem: Problem, start: Vector, rate: float, steps: int = 0) -> Point:
        """Return the best design of one descent. It has `options.steps` steps unless `steps` are given."""

        def compute() -> dict[str, np.ndarray]:
            point = descend(
                problem.objective,
                problem.space,
                problem.goal,
                start,
                steps=steps or self.options.steps,
                rate=rate,
                progress=partial(self._monitor.progress, task, total=1),
            )
            return {name: np.asarray(value) for name, value in point._asdict().items()}

        name = f"descent-{next(self._numbers)}-{simulation_name(problem.objective.study)}"
        return Point(**self._monitor.checkpoint(name, compute))

    def best_uniform(self, problem: Problem, start: Vector) -> Point | None:
        """Return the best design with one buffer for all pools, or None if the bounds allow none."""
        uniform = problem.uniform()
        if uniform.space.conflict(self.study):
            return None
        return self.descend("Finding the best uniform design", uniform, start, FAR)

    def validated(self, problem: Problem, point: Point) -> Point:
        """Check a design on other seeds, since it fits its own. If it falls short there, aim further in."""
        goal = problem.goal
        worth_checking = _WORTH_CHECKING if problem.objective.by_site else 0
        if not goal.margin or point.excess > worth_checking:
            return point
        other = Objective(self.study.replace(problem.changes | self._validation), self.options)
        if other.by_site:
            return self._enlarged(problem._replace(objective=other), point)
        aim = goal
        for _ in range(_CORRECTIONS):
            simulation = other.simulate(point.design)
            down = other.constraints(simulation, other.metrics(simulation))
            guarded = down.estimate + Goal(goal.limits, 1.0).margins(down)
            is_short = guarded > goal.limits
            if not is_short.any():
                break
            lower = (point.unavailability + point.margins) * goal.limits / np.where(is_short, guarded, 1)
            aim = aim._replace(limits=np.where(is_short, lower, aim.limits))
            safer = self.descend("Widening the margin", problem._replace(goal=aim), point.design, NEAR)
            if not safer.feasible:
                break
            point = safer
        return point

    def _enlarged(self, problem: Problem, point: Point) -> Point:
        """Go on descending on the other seeds, repairs included, if they show a site short.

        No buffer may shrink, or it would fit those seeds alone in turn. Among many sites a few come near
        their limit by chance, so only a part of the interval counts.
        """
        objective = problem.objective
        goal = Goal(limits_of(objective.study), _NEARLY)
        simulation = objective.simulate(point.design)
        down = objective.constraints(simulation, objective.metrics(simulation))
        if (down.estimate + goal.margins(down) <= goal.limits).all():
            return point._replace(excess=np.minimum(point.excess, 0))
        space = problem.space
        floor = space.low.copy()
        space.split(floor).b_max[:] = space.split(point.design).b_max
        wider = problem._replace(space=space._replace(low=floor), goal=goal)
        safer = self.descend(
            "Widening the margin", wider, point.design, NEAR, max(self.options.steps // 4, 4)
        )
        return safer._replace(position=space.position(safer.design))

    def front(self, problem: Problem, best: Point) -> list[Point]:
        """Return the cheapest designs under ever tighter limits on the critical classes, from none at all."""
        count = self.options.pareto_points
        if not count:
            return []
        critical = np.array(self.study.params.traffic.critical)

        def under(limit: float, start: Point, number: int) -> Point:
            tighter = problem._replace(goal=Goal(np.where(critical, limit, _NO_LIMIT)))
            task = f"Tracing the Pareto front, point {number}"
            return self.descend(task, tighter, start.design, FAR, self.options.steps // 2)

        targets_are_idle = best.feasible and best.multiplier == 0
        front = [best if targets_are_idle else under(_NO_LIMIT, best, 1)]
        loosest = front[0].unavailability[..., critical].max()
        chosen = best.unavailability[..., critical].max()
        if loosest == 0:
            return front
        # If the targets are out of reach, the search has already found the end of the front.
        tightest = min(loosest / _FRONT_SPAN, chosen / 2) if best.feasible else min(chosen, loosest)
        for limit in np.geomspace(loosest, tightest or loosest / _FRONT_SPAN, count)[1:]:
            front.append(under(limit, front[-1], len(front) + 1))
            if not front[-1].feasible:
                break
        return front
