"""Metrics and gradients with 95% intervals, at one parameter point or at many with common random numbers.

`estimate` checks its arguments, has `over_points` simulate the points in batches, reads plain arrays from
each batch, which a checkpoint can hold, and makes an `Estimate` of them.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from qkdjax.core import config, limits, units
from qkdjax.core.background import meanwhile
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.core.traced import refuse_traced
from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation import kinks, rare
from qkdjax.estimation.batching import Arrays, over_points
from qkdjax.estimation.evaluate import FOREIGN_PARAMS, checked_params
from qkdjax.estimation.figures import Figures, Interval
from qkdjax.estimation.growth import relative_error
from qkdjax.estimation.points import Changes, Points, point_count
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import Simulation
from qkdjax.estimation.tables import Estimate
from qkdjax.model.events import switched_off
from qkdjax.model.params import Params
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

_USUAL_BUDGET_S = 600.0  # if a precision is asked for without a budget
_COLUMN_BYTES = 96  # of one result: 3 architectures × the 4 fields of an `Interval`, in float64
_ALWAYS_ALLOWED_BYTES = 1e7  # results up to this size are not held against the memory budget
_CHECKED_AT_ONCE = 1_000_000  # points × pools, which bounds the memory that checking them takes
_FEWEST_CORRECTION_SEEDS = 2


class _Request(NamedTuple):
    """The checked arguments of `estimate`."""

    params: Params  # the study's own, or those given in place of points
    changes: dict[str, np.ndarray]  # what to simulate; it is empty for the study's own point
    listed: dict[str, np.ndarray]  # the same if the points were given as lists, and otherwise empty
    keys: list[str]  # those whose gradients are wanted
    finds_kinks: bool = False  # at once, even if they could wait until somebody asks

    @property
    def shown_points(self) -> Any:
        """The index that keeps an array's axis of points if they were listed, and otherwise drops it."""
        return slice(None) if self.listed else 0


def estimate(
    study: Study,
    points: Mapping[str, ArrayLike] | Params | None = None,
    *,
    gradients: bool | Sequence[str] = False,
    monitor: Monitor | None = None,
) -> Estimate:
    """Return the study's metrics with 95% intervals.

    `points` maps differentiable parameters to equally long lists of values; every point replays the
    same random scripts, and points that differ only in money or delays share one simulation.
    It may instead be one `Params`, as for `evaluate`.
    `gradients` is True for every parameter, or a list of keys.
    """
    return _estimate(study, _checked_request(study, points, gradients), monitor or Monitor())


def estimate_for_levers(study: Study, monitor: Monitor) -> Estimate:
    """Return the estimate with every gradient, for a caller who will surely ask for their kinks too."""
    request = _checked_request(study, None, gradients=True)
    return _estimate(study, request._replace(finds_kinks=True), monitor)


def _estimate(study: Study, request: _Request, monitor: Monitor) -> Estimate:
    run = study.settings.run
    budget_s = None
    if run.grows:
        budget_s = run.budget_s or _USUAL_BUDGET_S
    arrays = over_points(
        study,
        request.changes,
        partial(_read, request),
        monitor,
        reading=(request.keys, request.finds_kinks),
        gradients=Gradients.of(request.keys),
        budget_s=budget_s,
    )
    return _assemble(study, request, arrays)


def with_fixed_seeds(study: Study, monitor: Monitor) -> tuple[Study, list[str]]:
    """Settle `run.precision` and `run.budget_s` once, so that every later simulation has the same seeds.

    Return the study with that number of seeds, and any warnings.
    """
    if study.settings.run.grows:
        pilot = estimate(study, monitor=monitor)
        return with_seeds(study, pilot.seeds), list(pilot.warnings)
    if _has_no_spread(study):
        return study, ["One seed says nothing about the spread. Raise run.seeds."]
    return study, []


def with_seeds(study: Study, seeds: int) -> Study:
    """Return the study that simulates, at once, what an estimate that ended with `seeds` did in rounds."""
    if not study.settings.run.grows:
        return study
    changes = {"run.seeds": seeds, "run.precision": None, "run.budget_s": None}
    correction_seeds = getattr(study.settings.solver, "correction_seeds", 0)  # only multilevel has any
    if correction_seeds:
        # The correction's seeds grew by the same factor as the others.
        grown = round(min(correction_seeds, study.seeds) * seeds / study.seeds)
        changes["solver.correction_seeds"] = grown or _FEWEST_CORRECTION_SEEDS
    return study.replace(changes)


def _read(request: _Request, simulation: Simulation) -> Arrays:
    """Take from one batch all that the estimate needs. Every array has a first axis of points."""
    keys = request.keys
    # Both the kinks and the gradients take time to compile, and each needs only one core.
    with meanwhile(partial(kinks.kept, simulation, keys, at_once=request.finds_kinks)) as kept:
        metrics = simulation.metrics()
        arrays = {
            "metrics": _packed(metrics),
            "seeds": np.full(len(simulation.points), simulation.seeds),
            "precision": relative_error(metrics, simulation.columns),
        }
        if keys:
            arrays["gradients"] = _packed(simulation.gradients(keys))
        arrays |= kept.result()
    # An elasticity raises all pools' values by one factor. Where they differ, that is another direction.
    if request.params.unequal(key for key in keys if key not in request.listed):
        arrays["in_proportion"] = _packed(simulation.gradients(keys, in_proportion=True))
    if not request.changes:
        arrays |= {name: array[None] for name, array in simulation.shares.arrays().items()}
    if simulation.study.settings.run.rare_events:
        arrays["effective"] = rare.effective_seeds(simulation, metrics)
    return arrays


def _packed(figures: Figures) -> np.ndarray:
    """Return the figures' intervals as one array, whose second axis has the fields of `Interval`."""
    return np.stack(figures.interval(), axis=1)


def _unpacked(packed: np.ndarray, at: Any) -> Interval:
    """Return the intervals that `_packed` stored, for the points `at`."""
    by_field = np.moveaxis(packed, 1, 0)
    return Interval._make(field[at] for field in by_field)


def _assemble(study: Study, request: _Request, arrays: Arrays) -> Estimate:
    """Make the estimate out of what `_read` took from all batches."""
    at = request.shown_points
    seeds = int(arrays["seeds"].min())
    intervals = {}
    for name in ("metrics", "gradients", "in_proportion"):
        if name in arrays:
            intervals[name] = _unpacked(arrays[name], at)

    simulation = None
    if not request.changes:
        shares = Figures.restored({name: array[0] for name, array in arrays.items()})
        simulation = Simulation(study, Points(study.params, {}), seeds, shares, jacobian=None)
    find_sides = None
    if request.keys:
        find_sides = partial(kinks.restored, arrays, simulation, request.keys, at)
    effective = None
    if study.settings.run.rare_events:
        effective = float(arrays["effective"].min())
    screened = None if request.listed else request.params

    return Estimate(
        columns=metric_columns(study.params),
        metrics=intervals["metrics"],
        gradients=intervals.get("gradients"),
        in_proportion=intervals.get("in_proportion"),
        find_sides=find_sides,
        simulation=simulation,
        parameters=_differentiated_values(request),
        points=request.listed,
        seeds=seeds,
        effective_seeds=effective,
        caution=partial(_warnings, study, seeds, effective, arrays["precision"].max(), screened),
    )


def _differentiated_values(request: _Request) -> dict[str, np.ndarray]:
    """Return the value of each differentiated key at each point, as a mean over pools if it has several."""
    leaves = request.params.leaves()
    values = {}
    for key in request.keys:
        if key in request.listed:
            by_point = request.listed[key]
        else:
            by_point = np.full(point_count(request.changes), np.mean(leaves[key]))
        values[key] = by_point[request.shown_points]
    return values


def _warnings(
    study: Study, seeds: int, effective: float | None, reached: float, screened: Params | None
) -> Iterator[str]:
    """Yield the warnings about an estimate that ended with these `seeds` and the precision `reached`.

    `effective` is its effective sample, with `run.rare_events`. `screened` are the parameters whose pools
    are screened for trouble. A list of points has none.
    """
    wanted = study.settings.run.precision
    if wanted is not None and reached > wanted:
        yield (
            f"The time budget ran out at {seeds:,} seeds, with a relative half-width of {reached:.2g} "
            f"against run.precision={wanted:g}. Raise run.budget_s."
        )
    if _has_no_spread(study):
        yield "One seed says nothing about the spread, so the intervals rule nothing out. Raise run.seeds."
    if effective is not None:
        yield from rare.warnings(seeds, effective)
    if screened is not None:
        yield from Screen(study.at(screened.leaves()), screened).warnings()
        yield from study.doubts


def _has_no_spread(study: Study) -> bool:
    """Return whether the study has chance in it, but only one seed to show that."""
    return study.seeds < 2 and study.is_random


def _checked_request(
    study: Study, points: Mapping[str, ArrayLike] | Params | None, gradients: bool | Sequence[str]
) -> _Request:
    """Check the arguments of `estimate`, and bring their several forms into one."""
    params = study.params
    listed: dict[str, np.ndarray] = {}
    if isinstance(points, Params):
        params = _checked_params(study, points)
        changes = _as_point(study, params)
    else:
        if points is not None:
            listed = _checked_points(study, points)
        changes = listed
    keys = _checked_keys(study, gradients, changes)
    _check_results_fit(study, point_count(changes), len(keys))
    return _Request(params, changes, listed, keys)


def _checked_params(study: Study, params: Params) -> Params:
    """Check `params` as `evaluate` does, refuse traced values too, and return them in NumPy's float64."""
    for key, value in params.leaves().items():
        refuse_traced(value, key, key)
    params = checked_params(study, params)
    structure: Any = jax.tree.structure(params)
    if structure != jax.tree.structure(study.params):
        raise InputError(FOREIGN_PARAMS)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[()], params)


def _as_point(study: Study, params: Params) -> dict[str, np.ndarray]:
    """Return the leaves that are not the study's own, each with a first axis of one point."""
    own = study.params.leaves()
    return {key: np.array([value]) for key, value in params.leaves().items() if np.any(value != own[key])}


def _checked_points(study: Study, points: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Check a user's lists of values, and return them as arrays in their keys' own units."""
    if not hasattr(points, "items"):
        raise InputError('points: give keys with lists, as in {"fiber.alpha": [0.2, 0.3]}, or one Params.')
    checked = {key: _checked_values(study, key, given) for key, given in points.items()}
    if not checked:
        return checked
    if len({len(values) for values in checked.values()}) > 1:
        raise InputError(
            f"points: give {' and '.join(checked)} the same number of values, one for each point."
        )

    # Some rules join several leaves, such as b_min ≤ b_max. They want a last axis of pools.
    size = max(1, _CHECKED_AT_ONCE // len(study.pools))
    for start in range(0, point_count(checked), size):
        block = {key: values[start : start + size, None] for key, values in checked.items()}
        study.check(study.params.leaves() | block)
    return checked


def _checked_values(study: Study, key: str, given: ArrayLike) -> np.ndarray:
    """Return one key's values as an array, if they are a list of numbers within its range."""
    declaration = study.params.declaration(key)
    refuse_traced(given, key, key)
    converted = units.converted(given, declaration.unit, key)
    try:
        values = np.asarray(converted, float)
    except (TypeError, ValueError):
        raise InputError(f"{key}: give its points as a list of numbers.") from None
    if values.ndim != 1 or not 1 <= len(values) <= limits.GRID_POINTS:
        raise InputError(f"{key}: give a flat list of 1 to {limits.GRID_POINTS:,} values.")
    config.number(values.min(), declaration, key)
    config.number(values.max(), declaration, key)
    return values


def _checked_keys(study: Study, gradients: bool | Sequence[str], changes: Changes) -> list[str]:
    """Return the keys to differentiate, each once.

    A rate of events that is 0 at any point has no gradient. `True` leaves it out; a list may not name it.
    """
    at_lowest = study.params.replace({key: values.min() for key, values in changes.items()})
    without_gradient = switched_off(at_lowest)
    if isinstance(gradients, bool):
        if not gradients:
            return []
        return [key for key in study.params.leaves() if key not in without_gradient]

    if isinstance(gradients, str):
        gradients = [gradients]
    keys = list(dict.fromkeys(gradients))
    for key in keys:
        study.params.declaration(key)  # refuses a key that is not a leaf
        if key in without_gradient:
            raise InputError(
                f"{key}: at 0 no seed has such an event, so it has no gradient. Give it a small value."
            )
    return keys


def _check_results_fit(study: Study, points: int, gradients: int) -> None:
    """Refuse so many `points` and `gradients` that their results alone would overrun the memory budget."""
    needed = _COLUMN_BYTES * points * (1 + gradients) * len(metric_columns(study.params))
    if needed > max(study.chunks.budget, _ALWAYS_ALLOWED_BYTES):
        raise InputError(
            f"run.memory_mb: the results of {points:,} points and {gradients} gradients take "
            f"{needed / 1e6:,.0f} MB. Raise it, or ask for fewer."
        )
