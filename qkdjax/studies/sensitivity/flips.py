"""What would change the verdict: for each parameter and direction, the nearest value that does."""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.estimation.levers import is_design_choice
from qkdjax.estimation.simulation import MOST_POINTS
from qkdjax.estimation.tables import Estimate
from qkdjax.studies.sensitivity.nearby import Moves, Nearby
from qkdjax.studies.sensitivity.ray import Flip, Ray, nearest_first
from qkdjax.studies.sensitivity.verdict import NONE, Standing, standing_of, standing_slopes
from qkdjax.study import Study

_SCAN = math.log(3), math.log(100), math.inf  # distances; the last is the end of the declared range
_TRUSTED = math.log(10)  # how far a gradient is followed
# Half a bracket's width, as a share of the value. The flip is interpolated within it.
_PRICED_TOLERANCE, _SIMULATED_TOLERANCE = 1e-3, 5e-3
_MOST_ROUNDS = 5  # of simulation


class Flips(NamedTuple):
    """Both lists start with the nearest."""

    confirmed: list[Flip]
    predicted: list[Flip]  # neither confirmed nor ruled out; `flips_at` may be far off, so never show it
    left_out: list[str]  # keys with a value for each pool
    units: dict[str, str]


def find_flips(study: Study, estimate: Estimate, count: int, monitor: Monitor) -> Flips:
    """Search every parameter that needs no simulation, and the `count` most promising of the others."""
    nearby, standing = Nearby(study, estimate, monitor), standing_of(study, estimate.metrics)
    declared = {key: declaration for key, _, declaration in config.entries(study.settings)}
    left_out = [key for key, leaf in study.params.leaves().items() if np.ndim(leaf)]
    rays = [
        Ray(key, float(estimate.parameters[key]), declared[key], sign, standing, slope)
        for key, slope in standing_slopes(study, estimate).items()
        for sign in (-1, 1)
        if key not in left_out
    ]
    free = [ray for ray in rays if ray.end > 0 and nearby.is_free(ray.key)]
    _search_free(free, nearby)
    predictions = _predicted([ray for ray in rays if not nearby.is_free(ray.key)], nearby)
    _confirm(_promising(predictions, count), nearby)
    costly = list(predictions)

    unsettled = [ray for ray in costly if ray.is_open(_SIMULATED_TOLERANCE)]
    confirmed = nearest_first(
        ray.flip() for ray in free + costly if ray.is_bracketed and ray not in unsettled
    )
    predicted = nearest_first(ray.flip() for ray in unsettled)
    units = {flip.parameter: declared[flip.parameter].unit for flip in confirmed + predicted}
    return Flips(confirmed, predicted, left_out, units)


def _evaluate(probes: dict[Ray, Iterable[float]], standings: Callable[[Moves], Standing]) -> None:
    points = [(ray, distance) for ray, distances in probes.items() for distance in dict.fromkeys(distances)]
    moves = [(ray.key, ray.value_at(distance)) for ray, distance in points]
    for (ray, distance), standing in zip(points, standings(moves), strict=True):
        ray.add(distance, standing)


def _search_free(rays: list[Ray], nearby: Nearby) -> None:
    """Scan, since a delay bound has no gradient until it bites. Then close in on each change."""
    scans: dict[Ray, Iterable[float]] = {}
    for ray in rays:
        expected = ray.probes(_PRICED_TOLERANCE) if ray.crossing() else []
        scans[ray] = [*expected, *np.minimum(_SCAN, ray.end)]
    _evaluate(scans, nearby.priced)
    while rays := [ray for ray in rays if ray.is_open(_PRICED_TOLERANCE)]:
        # Even steps narrow a bracket where the prediction fails, and fill the batch.
        steps = max(MOST_POINTS // len(rays) - 2, 1)
        even = {ray: np.linspace(*ray.span, steps + 2)[1:-1] for ray in rays}
        _evaluate({ray: [*ray.probes(_PRICED_TOLERANCE), *even[ray]] for ray in rays}, nearby.priced)


def _predicted(rays: list[Ray], nearby: Nearby) -> dict[Ray, Flip]:
    """The rays along which the gradient predicts a flip, each with that flip."""
    predicted = {}
    for ray in rays:
        ray.end = min(ray.end, _TRUSTED)
        if ray.crossing():
            ray.keep_within(nearby.allows)
            if flip := ray.flip():
                predicted[ray] = flip
    return predicted


def _promising(predicted: dict[Ray, Flip], count: int) -> list[Ray]:
    """The `count` nearest rays, among them the nearest that leads to another architecture.

    A planner also wants to know which choice of their own leads to another one, so that comes on top.
    """
    if not count:
        return []
    order = sorted(predicted, key=lambda ray: predicted[ray].change)
    to_architecture = [ray for ray in order if predicted[ray].verdict_after != NONE]
    by_choice = [ray for ray in to_architecture if is_design_choice(ray.key)]
    nearest = list(dict.fromkeys(order[:1] + to_architecture[:1] + order))[:count]
    return list(dict.fromkeys(nearest[:2] + by_choice[:1] + nearest))


def _confirm(rays: list[Ray], nearby: Nearby) -> None:
    """Rays that need runs of their own share two runs for each ray, and the nearest spends first."""
    alone = [ray for ray in rays if nearby.needs_own_run(ray.key)]
    together = [ray for ray in rays if ray not in alone]
    for _ in range(_MOST_ROUNDS):
        if together := [ray for ray in together if ray.is_open(_SIMULATED_TOLERANCE)]:
            _evaluate({ray: ray.probes(_SIMULATED_TOLERANCE) for ray in together}, nearby.simulated)
    rounds = len(rays)
    for ray in alone:
        with contextlib.suppress(InputError):  # a study too large to run leaves its flip unconfirmed
            while rounds and ray.is_open(_SIMULATED_TOLERANCE):
                rounds -= 1
                _evaluate({ray: ray.probes(_SIMULATED_TOLERANCE)}, nearby.rerun)
