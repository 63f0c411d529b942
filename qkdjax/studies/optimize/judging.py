"""Measure designs on the study's own seeds, which no search has seen, and say whether they meet the SLAs."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qkdjax.core import config
from qkdjax.core.errors import some
from qkdjax.core.result import Monitor
from qkdjax.design.options import Options
from qkdjax.design.sizing.objective import Objective
from qkdjax.design.sizing.space import Vector, given_design
from qkdjax.estimation import rare
from qkdjax.estimation.batch_means import USUAL_GROUPS
from qkdjax.estimation.figures import Figures, verdict
from qkdjax.estimation.reuse import checkpointed
from qkdjax.estimation.simulation import Simulation
from qkdjax.estimation.unseen import too_few_seeds
from qkdjax.study import Study


class Judged(NamedTuple):
    """A design, measured on seeds that the search did not use."""

    objective: Objective
    design: Vector
    simulation: Simulation
    metrics: Figures

    @property
    def study(self) -> Study:
        return self.objective.study

    @property
    def shares(self) -> np.ndarray:
        return self.simulation.shares.estimate[0]

    def figure(self, metric: str, traffic_class: str = "all") -> Figures:
        return self.metrics[self.objective.columns.index((metric, traffic_class))]

    def value(self, metric: str) -> float:
        return float(self.figure(metric).estimate)

    def interval(self, metric: str, traffic_class: str = "all") -> tuple[float, float, float]:
        """Return a figure and the two ends of its interval."""
        interval = self.figure(metric, traffic_class).interval()
        return float(interval.value), float(interval.low), float(interval.high)

    def classes_that(self, outcome: str) -> list[str]:
        """Return the classes whose SLA is `met`, `missed` or `undecided`."""
        classes = []
        for name, traffic_class in self.study.params.traffic.classes.items():
            _, low, high = self.interval("availability", name)
            if verdict(low, high, traffic_class.availability_target) == outcome:
                classes.append(name)
        return classes

    def status(self, *, search_met: bool) -> str:
        """Return the design's status, given whether it met the SLAs during the search."""
        if self.classes_that("missed"):
            return "missed" if search_met else "infeasible"
        return "undecided" if self.classes_that("undecided") else "met"


class Judge:
    """Simulates the designs of one experiment."""

    def __init__(self, options: Options, monitor: Monitor) -> None:
        self._options = options
        self._monitor = monitor

    def __call__(self, name: str, study: Study, design: Vector | None, groups: int = USUAL_GROUPS) -> Judged:
        """Measure a design on the study's seeds. Without a `design`, measure the study's own."""
        progress = partial(self._monitor.progress, f"Judging on fresh seeds: {name}", total=1)
        objective = Objective(study, self._options)
        if design is None:
            design = given_design(study)
        point = objective.point(design)
        simulation = checkpointed(objective.study, self._monitor, point, groups=groups, progress=progress)
        return Judged(objective, design, simulation, objective.metrics(simulation))

    def front(self, study: Study, designs: list[Vector], seeds: int) -> list[Judged]:
        """Measure the designs of a Pareto front, for which the event solver is exact enough."""
        if not designs:
            return []
        quick = study.replace({"solver": "event", "run.seeds": seeds})
        return [self(f"pareto-{number}", quick, design) for number, design in enumerate(designs, 1)]


def warnings(
    study: Study, options: Options, judged: Judged, status: str, pools: pd.DataFrame
) -> Iterator[str]:
    """Yield the warnings about the chosen design. `pools` is its table `sites`."""
    key = options.key
    too_few = too_few_seeds(study, judged.simulation.seeds)
    if status == "undecided" and too_few:
        yield too_few
    elif status in ("missed", "undecided"):
        yield (
            f"The fresh seeds do not confirm every target. Raise {key}.margin, {key}.seeds or run.seeds; "
            f"if buffers hold only seconds of key, raise the lower bounds {key}.b_min and {key}.b_max."
        )
    is_too_old = pools["key_age_h"] > 1.001 * (options.max_key_age_hours or np.inf)
    if is_too_old.any():
        places = some(pools["node"][is_too_old])
        yield f"A b_max that was not optimized exceeds {key}.max_key_age_hours at {places}."
    if study.settings.run.grows:
        yield (
            f"{key} compares designs on one fixed set of seeds, so it ignores run.precision and run.budget_s."
        )
    yield from rare.doubts(judged.simulation)
    yield from study.doubts
    yield from config.doubts(options, key)
