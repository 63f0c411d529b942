"""The descents that make up a search: uniform, by site, over trusted nodes, and along the Pareto front."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.studies.optimize.descent import Goal, Point, descend
from qkdjax.studies.optimize.objective import Objective
from qkdjax.studies.optimize.options import BUFFER, USUAL_SEEDS, Options
from qkdjax.studies.optimize.relays import Counts, Pair, Relays
from qkdjax.studies.optimize.space import Space, Vector
from qkdjax.study import Study

_FAR, _NEAR = 0.12, 0.06  # first steps, as shares of a range, from a rough start and from a good one
_FRONT_SPAN = 30.0  # the front aims for at least this factor in unavailability
_SEARCH, _VALIDATION = 1 << 40, 1 << 41  # bits of `run.seed` to flip for other families of scripts
_CORRECTIONS = 2
_CLOSER = 0.01  # while the targets are out of reach, new nodes must close this share of the gap


class Optimum(NamedTuple):
    best: Point
    uniform: Point | None
    network: dict[str, Any]  # the keys that place the chosen trusted nodes
    counts: Counts
    front: list[Point]


class Search:
    """It uses the event solver, on seeds that the study's own runs never see."""

    def __init__(self, study: Study, options: Options, monitor: Monitor) -> None:
        self._options, self._monitor, self._descents = options, monitor, itertools.count()
        self.seeds = options.seeds or max(min(study.seeds, USUAL_SEEDS), 2)
        seed, self._judging_seeds = study.settings.run.seed, study.seeds
        self._study = study.replace({"solver": "event", "run.seeds": self.seeds, "run.seed": seed ^ _SEARCH})
        self._validation = {"run.seeds": max(study.seeds, self.seeds), "run.seed": seed ^ _VALIDATION}
        self.space = Space.of(study, options)
        self._flat = self.space.tying(BUFFER)
        self.goal = Goal(study.params.traffic.allowed, options.margin, self.seeds / study.seeds)
        self.warnings: list[str] = []
        self.trials: list[tuple[Any, ...]] = []
        self.relays: Relays | None = None
        if "trusted" in options.moving:
            try:
                self.relays = Relays(self._study, options.max_trusted)
            except InputError as error:
                self.warnings.append(f"The trusted nodes stay as they are, since without them: {error}")
        if conflict := self._flat.conflict(study):
            self.warnings.append(f"No uniform design keeps the bounds, so none is compared. {conflict}")
        self.has_uniform = not conflict
        per_site = zip(self.space.tied, self.space.split(self.space.free), strict=False)
        self.by_site = any(not tied and free.sum() > 1 for tied, free in per_site)
        rounds = 2 + options.trusted_trials + options.pareto_points
        self._study.check_work(points=rounds * options.steps)

    def run(self) -> Optimum:
        objective = Objective(self._study, self._options)
        counts: Counts = self.relays.given if self.relays else {}
        uniform = self._uniform(objective, self.space.given)
        start = self.space.given if uniform is None else uniform.design
        if uniform is None or self.by_site:
            best = self._descend(f"Sizing each {self._study.pool_noun}", objective, start, _FAR)
        else:
            best = uniform
        network = {}
        if self.relays is not None:
            objective, best, counts = self._place(self.relays, objective, best)
            if counts != self.relays.given:
                network = self.relays.changes(counts)
                uniform = self._uniform(objective, start)
                best = self._descend(f"Sizing each {self._study.pool_noun}", objective, best.design, _NEAR)
        if uniform is not None:
            best = best if best.beats(uniform) else uniform
        front, best = self._front(objective, best), self._validated(objective, best, self.space)
        if uniform is not None:
            uniform = self._validated(objective, uniform, self._flat) if self.by_site else best
        return Optimum(best, uniform, network, counts, front)

    def _descend(self, task: str, objective: Objective, start: Vector, rate: float, **changes: Any) -> Point:
        settings = {"space": self.space, "goal": self.goal, "steps": self._options.steps} | changes
        progress = partial(self._monitor.progress, task, total=1)

        def compute() -> dict[str, np.ndarray]:
            point = descend(objective, start=start, rate=rate, progress=progress, **settings)  # type: ignore[arg-type]
            return {name: np.asarray(value) for name, value in point._asdict().items()}

        return Point(**self._monitor.checkpoint(f"descent-{next(self._descents)}", compute))

    def _uniform(self, objective: Objective, start: Vector) -> Point | None:
        if not self.has_uniform:
            return None
        return self._descend("Finding the best uniform design", objective, start, _FAR, space=self._flat)

    def _validated(self, objective: Objective, point: Point, space: Space) -> Point:
        """A design fits its own seeds. If others show it short of a target, aim that much further in."""
        limits, aim = self.goal.limits, self.goal
        other = Objective(objective.study.replace(self._validation), self._options)
        for _ in range(_CORRECTIONS if point.feasible and aim.margin else 0):
            simulation = other.simulate(point.design)
            down = other.constraints(simulation, other.metrics(simulation))
            guarded = down.estimate + Goal(limits, 1.0).margins(down)
            if not (short := guarded > limits).any():
                break
            if objective.by_site:
                return self._enlarged(other, point, space)
            lower = (point.unavailability + point.margins) * limits / np.where(short, guarded, 1)
            aim = aim._replace(limits=np.where(short, lower, aim.limits))
            safer = self._descend(
                "Widening the margin", objective, point.design, _NEAR, space=space, goal=aim
            )
            if not safer.feasible:
                break
            point = safer
        return point

    def _enlarged(self, objective: Objective, point: Point, space: Space) -> Point:
        """The search's seeds may hold no outage at all at a site that is short, so go on with the others.

        No buffer may shrink, or it would fit those seeds alone in turn.
        """
        floor = space.low.copy()
        space.split(floor).b_max[:] = space.split(point.design).b_max
        goal = self.goal._replace(seed_ratio=objective.study.seeds / self._judging_seeds)
        changes = {
            "space": space._replace(low=floor),
            "goal": goal,
            "steps": max(self._options.steps // 4, 4),
        }
        safer = self._descend("Widening the margin", objective, point.design, _NEAR, **changes)
        return safer._replace(position=space.position(safer.design))

    def _place(self, relays: Relays, objective: Objective, best: Point) -> tuple[Objective, Point, Counts]:
        """Try promising moves together. Those that did not pay at their own sites are not tried again."""
        counts: Counts = relays.given
        barred: set[tuple[Pair, int]] = set()
        for trial in range(1, self._options.trusted_trials + 1):
            if not (moves := relays.promising(counts, best, barred)):
                return objective, best, counts
            tried = {**counts, **{move.pair: move.nodes for move in moves}}
            try:
                placed = Objective(self._study.replace(relays.changes(tried)), self._options)
            except InputError as error:
                self.warnings.append(
                    f"The search over trusted nodes stopped at a network it cannot run: {error}"
                )
                return objective, best, counts
            task = f"Trying trusted nodes, network {trial}"
            point = self._descend(task, placed, best.design, _FAR, steps=self._options.steps // 2)
            kept = point.beats(best, _CLOSER)
            self.trials += [
                (trial, *move.pair, counts[move.pair], move.nodes, float(point.cost), point.feasible, kept)
                for move in moves
            ]
            if kept:
                barred |= {(move.pair, counts[move.pair]) for move in moves if len(moves) == 1}
                objective, best, counts = placed, point, tried
            else:
                moves.sort(key=lambda move: move.saving(best, point))
                failed = [move for move in moves if move.saving(best, point) <= 0] or moves[:1]
                barred |= {(move.pair, move.nodes) for move in failed}
        if self._options.trusted_trials and relays.promising(counts, best, barred):
            self.warnings.append(
                "Other placements of trusted nodes might still pay. Raise optimize.trusted_trials "
                "to try them."
            )
        return objective, best, counts

    def _front(self, objective: Objective, best: Point) -> list[Point]:
        """The cheapest designs under ever tighter limits on the critical classes, from none at all."""
        count, critical = self._options.pareto_points, np.array(self._study.params.traffic.critical)
        if not count:
            return []

        def under(limit: float, start: Point, number: int) -> Point:
            task, goal = f"Tracing the Pareto front, point {number}", Goal(np.where(critical, limit, 2.0))
            return self._descend(
                task, objective, start.design, _FAR, goal=goal, steps=self._options.steps // 2
            )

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
