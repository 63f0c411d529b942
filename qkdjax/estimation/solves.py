"""Divide the simulations of some points among calls of the solver, and put the results back in order.

One *solve* takes several simulations at once, if they share their timelines. Each number of simulations
compiles a program of its own, so a solve has either the whole `width` or just one. With a width of 8, and
seven simulations on two timelines:

    timelines    simulations    solves
    0            0 1 2 3 4 5    [0 1 2 3 4 5 5 5]
    1            6              [6]

The joined results are padded to the width too: 0 1 2 3 4 5 6 6. So a `Simulation` shows by its length for
which width it was made, and sizes its own batches to match.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Int

from qkdjax.estimation import stages
from qkdjax.estimation.batch_means import BatchMeans, Groups
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.padding import padded
from qkdjax.estimation.points import Points, first_places
from qkdjax.model.padding import without_padding
from qkdjax.model.rates import Rates
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

_LEAST_FILLED = 0.25  # simulations that fill no more of the width than this are solved one by one


class Solves:
    """All the solves that `points` need. `width` is raised to the number of their simulations."""

    def __init__(
        self, study: Study, points: Points, width: int, groups: Groups, gradients: Gradients
    ) -> None:
        width = max(width, len(points.simulated))
        rates = rates_of(study, points, points.padded_simulated(width))
        self._solves: list[BatchMeans] = []
        solved: list[int] = []  # the simulation in each place of each solve

        for timelines in range(points.timelines.max() + 1):
            sharing = np.flatnonzero(points.timelines == timelines)
            events = points.events(points.simulated[sharing[0]])
            study.check_work(points=len(sharing), events=events)
            for simulations in _divided(sharing, width, total=len(points.simulated)):
                own_rates = jax.tree.map(itemgetter((..., simulations)), rates)
                self._solves.append(BatchMeans(study, own_rates, events, groups, gradients))
                solved += simulations.tolist()
        # Where each simulation lies once the results of all solves stand side by side.
        self._places = padded(first_places(solved), width)

    @property
    def seeds(self) -> int:
        """The number of seeds that have been simulated, which is the same in every solve."""
        return self._solves[0].seeds[0]

    def extend(self, scale: float, progress: Callable[[float], None]) -> None:
        """Simulate up to `scale` times the study's seeds, and tell `progress` the share that is done."""

        def report(finished: int, share: float) -> None:
            progress((finished + share) / len(self._solves))

        for number, solve in enumerate(self._solves):
            solve.extend(scale, partial(report, number))

    def results(self) -> tuple[Figures, Jacobian | None]:
        """Return the shares and their Jacobian. Each array starts with the axes (row, simulation)."""
        shares, jacobians = zip(*(solve.figures() for solve in self._solves), strict=True)
        first, *others = shares
        return first.map(self._in_order, *others, is_share=True), jax.tree.map(self._in_order, *jacobians)

    def _in_order(self, *by_solve: np.ndarray) -> np.ndarray:
        """Join one array of each solve along the axis of simulations."""
        if len(by_solve) == 1:
            return by_solve[0]  # a single solve is in order, and padded to the width
        return np.concatenate(by_solve, axis=1)[:, self._places]


def rates_of(study: Study, points: Points, numbers: Int[np.ndarray, " point"]) -> Rates:
    """Return what the solvers need at the points with these `numbers`, with a last axis of those points."""
    topology = study.padded_topology
    rates = stages.rates(points.layout, topology, points.vectors(numbers))
    return without_padding(rates, topology)


def _divided(sharing: Int[np.ndarray, " simulation"], width: int, total: int) -> Iterator[np.ndarray]:
    """Yield the simulations of each solve, for those of the `total` that are `sharing` one timeline."""
    if len(sharing) == total or len(sharing) > _LEAST_FILLED * width:
        yield padded(sharing, width)
    else:
        for simulation in sharing:
            yield np.array([simulation])
