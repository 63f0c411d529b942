"""What would change the verdict: for each parameter and direction, the nearest value that does.

Each parameter has two rays, one down and one up. A *free* parameter, such as a price, needs no new
simulation, so its rays are searched to their ends. For any other the gradient predicts a flip, and only the
most promising predictions are confirmed by simulating.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from qkdjax.core import config
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.estimation.levers import is_design_choice
from qkdjax.estimation.padding import MOST_POINTS
from qkdjax.estimation.tables import Estimate
from qkdjax.studies.sensitivity.nearby import Moves, Nearby
from qkdjax.studies.sensitivity.ray import PROBES, Flip, Ray
from qkdjax.studies.sensitivity.verdict import NONE, Standing, standing_of, standing_slopes
from qkdjax.study import Study

# The distances at which every free ray is tried first: factors of 3 and 100, and the end of the key's range.
_SCAN = (math.log(3), math.log(100), math.inf)
_TRUSTED = math.log(10)  # the distance for which a gradient is followed
# Half a bracket's width, as a share of the value. The flip is interpolated within the bracket.
_PRICED_TOLERANCE = 1e-3
_SIMULATED_TOLERANCE = 5e-3
_MOST_ROUNDS = 5  # of simulation, for the rays that are simulated together


class Flips(NamedTuple):
    """What the search found. Both lists of flips start with the nearest."""

    confirmed: list[Flip]
    predicted: list[Flip]  # neither confirmed nor ruled out; `flips_at` may be far off, so never show it
    left_out: list[str]  # the keys with a value for each pool, which are not searched
    units: dict[str, str]  # of the parameters in both lists


def find_flips(study: Study, estimate: Estimate, count: int, monitor: Monitor) -> Flips:
    """Search every parameter that needs no simulation, and the `count` most promising of the others."""
    nearby = Nearby(study, estimate, monitor)
    standing = standing_of(study, estimate.metrics)
    declared = {key: declaration for key, _, declaration in config.entries(study.settings)}
    left_out = [key for key, leaf in study.params.leaves().items() if np.ndim(leaf) > 0]

    rays = []
    for key, slope in standing_slopes(study, estimate).items():
        if key not in left_out:
            value = float(estimate.parameters[key])
            rays += [Ray(key, value, declared[key], sign, standing, slope) for sign in (-1, 1)]

    free = [ray for ray in rays if nearby.is_free(ray.key) and ray.end > 0]
    _search_free(free, nearby)
    predictions = _predict([ray for ray in rays if not nearby.is_free(ray.key)], nearby)
    _confirm(_promising(predictions, count), nearby)

    unsettled = _still_open(list(predictions), _SIMULATED_TOLERANCE)
    settled = [ray for ray in [*free, *predictions] if ray.is_bracketed and ray not in unsettled]
    confirmed = _nearest_first(settled)
    predicted = _nearest_first(unsettled)
    units = {flip.parameter: declared[flip.parameter].unit for flip in confirmed + predicted}
    return Flips(confirmed, predicted, left_out, units)


def _search_free(rays: list[Ray], nearby: Nearby) -> None:
    """Scan each ray over its whole range, and then close in on its first change of verdict.

    The gradient alone would miss flips, since a delay bound has none until it bites.
    """
    scans = {}
    for ray in rays:
        expected = ray.probes(_PRICED_TOLERANCE) if ray.crossing() is not None else []
        scans[ray] = [*expected, *np.minimum(_SCAN, ray.end)]
    _evaluate(scans, nearby.priced)

    rays = _still_open(rays, _PRICED_TOLERANCE)
    while rays:
        # Even steps narrow a bracket where the prediction fails, and fill the batch.
        steps = max(MOST_POINTS // len(rays) - PROBES, 1)
        distances = {ray: [*ray.probes(_PRICED_TOLERANCE), *ray.even_steps(steps)] for ray in rays}
        _evaluate(distances, nearby.priced)
        rays = _still_open(rays, _PRICED_TOLERANCE)


def _predict(rays: list[Ray], nearby: Nearby) -> dict[Ray, Flip]:
    """Return the rays along which the gradient predicts a flip, each with that flip.

    The rays are shortened to where the gradient can be trusted and the study stays valid.
    """
    predictions = {}
    for ray in rays:
        ray.end = min(ray.end, _TRUSTED)
        if ray.crossing() is None:
            continue
        ray.keep_within(nearby.allows)
        flip = ray.flip()
        if flip is not None:
            predictions[ray] = flip
    return predictions


def _promising(predictions: dict[Ray, Flip], count: int) -> list[Ray]:
    """Return the `count` rays to confirm, the most wanted first.

    They are the nearest, the nearest that leads to another architecture, and then the next nearest. A planner
    also wants to know which choice of their own leads to another architecture, so that one comes on top.
    """
    if not count:
        return []
    by_change = sorted(predictions, key=lambda ray: predictions[ray].change)
    to_architecture = [ray for ray in by_change if predictions[ray].verdict_after != NONE]
    by_choice = [ray for ray in to_architecture if is_design_choice(ray.key)]
    nearest = _distinct(by_change[:1] + to_architecture[:1] + by_change)[:count]
    return _distinct(nearest[:2] + by_choice[:1] + nearest)


def _confirm(rays: list[Ray], nearby: Nearby) -> None:
    """Simulate along the rays until their flips are settled, or the rounds are spent."""
    alone = [ray for ray in rays if nearby.needs_own_run(ray.key)]
    together = [ray for ray in rays if ray not in alone]
    for _ in range(_MOST_ROUNDS):
        together = _still_open(together, _SIMULATED_TOLERANCE)
        if not together:
            break
        _evaluate({ray: ray.probes(_SIMULATED_TOLERANCE) for ray in together}, nearby.simulated)

    # Whole runs are dear. There is one round of two runs for each ray, and the most wanted ray spends first.
    rounds_left = len(rays)
    for ray in alone:
        with contextlib.suppress(InputError):  # a study too large to run leaves its flip unconfirmed
            while rounds_left and ray.is_open(_SIMULATED_TOLERANCE):
                rounds_left -= 1
                _evaluate({ray: ray.probes(_SIMULATED_TOLERANCE)}, nearby.rerun)


def _evaluate(distances: Mapping[Ray, list[float]], standings_at: Callable[[Moves], Standing]) -> None:
    """Get the standing at each ray's distances, in one call for all rays, and give each ray its own."""
    points = []
    for ray, wanted in distances.items():
        points += [(ray, distance) for distance in dict.fromkeys(wanted)]
    moves = [(ray.key, ray.value_at(distance)) for ray, distance in points]
    for (ray, distance), standing in zip(points, standings_at(moves), strict=True):
        ray.add(distance, standing)


def _still_open(rays: list[Ray], tolerance: float) -> list[Ray]:
    return [ray for ray in rays if ray.is_open(tolerance)]


def _distinct(rays: list[Ray]) -> list[Ray]:
    """Return the rays in their order, each only where it first stands."""
    return list(dict.fromkeys(rays))


def _nearest_first(rays: list[Ray]) -> list[Flip]:
    """Return the flips of those rays that have one, by their relative change."""
    flips = [ray.flip() for ray in rays]
    found = [flip for flip in flips if flip is not None]
    return sorted(found, key=lambda flip: flip.change)
