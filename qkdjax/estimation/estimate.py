"""Metrics and gradients with 95% intervals, at one parameter point or at many with common random numbers."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from qkdjax.core import config, limits, units
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.core.traced import refuse_traced
from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation import kinks, rare
from qkdjax.estimation.batching import Arrays, over_points
from qkdjax.estimation.evaluate import checked_params
from qkdjax.estimation.figures import Figures, Interval
from qkdjax.estimation.points import Points
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import Simulation, precision
from qkdjax.estimation.tables import Estimate
from qkdjax.model.events import switched_off
from qkdjax.model.params import Params
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

_USUAL_BUDGET_S = 600.0  # if a precision is asked for without a budget


def estimate(
    study: Study,
    points: Mapping[str, ArrayLike] | Params | None = None,
    *,
    gradients: bool | Sequence[str] = False,
    monitor: Monitor | None = None,
) -> Estimate:
    """The study's metrics with 95% intervals.

    `points` maps differentiable parameters to equally long lists of values; every point replays the
    same random scripts, and points that differ only in money or delays share one simulation.
    It may instead be one `Params`, as for `evaluate`.
    `gradients` is True for every parameter, or a list of keys.
    """
    params = study.params
    if isinstance(points, Params):
        params = _checked_params(study, points)
        changes, listed = _as_point(study, params), {}
    else:
        changes = listed = _checked_points(study, {} if points is None else points)
    keys = _checked_keys(study, gradients, changes)
    unequal = params.unequal(key for key in keys if key not in listed)
    columns, run = metric_columns(study.params), study.settings.run
    count = max(map(len, changes.values()), default=1)
    if (needed := 96 * count * (1 + len(keys)) * len(columns)) > max(study.chunks.budget, 1e7):
        raise InputError(
            f"run.memory_mb: the results of {count:,} points and {len(keys)} gradients take "
            f"{needed / 1e6:,.0f} MB. Raise it, or ask for fewer."
        )

    def read(simulation: Simulation) -> Arrays:
        figures = {"metrics": simulation.metrics()}
        if keys:
            figures["gradients"] = simulation.gradients(keys)
        if unequal:
            figures["in_proportion"] = simulation.gradients(keys, in_proportion=True)
        arrays = {name: np.stack(figure.interval(), axis=1) for name, figure in figures.items()}
        if keys:
            arrays |= kinks.kept(simulation, keys)
        if not changes:
            arrays |= {name: array[None] for name, array in simulation.shares.arrays().items()}
        seeds = np.full(len(simulation.points), simulation.seeds)
        if run.rare_events:
            arrays["effective"] = rare.effective_seeds(simulation, figures["metrics"])
        return arrays | {"seeds": seeds, "precision": precision(figures["metrics"], columns)}

    arrays = over_points(
        study,
        changes,
        read,
        monitor or Monitor(),
        reading=keys,
        gradients=Gradients.of(keys),
        budget_s=(run.budget_s or _USUAL_BUDGET_S) if run.grows else None,
    )
    at: Any = slice(None) if listed else 0
    intervals = {
        name: Interval(*np.moveaxis(arrays[name], 1, 0)[:, at])
        for name in ("metrics", "gradients", "in_proportion")
        if name in arrays
    }
    leaves, seeds = params.leaves(), int(arrays["seeds"].min())
    simulation, effective = None, float(arrays["effective"].min()) if run.rare_events else None
    if not changes:
        shares = Figures.restored({name: array[0] for name, array in arrays.items()})
        simulation = Simulation(study, Points(study.params, {}), seeds, shares, None)
    return Estimate(
        columns=columns,
        metrics=intervals["metrics"],
        gradients=intervals.get("gradients"),
        in_proportion=intervals.get("in_proportion"),
        find_sides=partial(kinks.restored, arrays, simulation, keys, at) if keys else None,
        simulation=simulation,
        parameters={key: listed.get(key, np.full(count, np.mean(leaves[key])))[at] for key in keys},
        points=listed,
        seeds=seeds,
        effective_seeds=effective,
        caution=partial(
            _warnings, study, seeds, effective, arrays["precision"].max(), None if listed else params
        ),
    )


def with_fixed_seeds(study: Study, monitor: Monitor) -> tuple[Study, list[str]]:
    """Settle `run.precision` and `run.budget_s` once, so that every later simulation has the same seeds."""
    if not study.settings.run.grows:
        alone = study.seeds < 2 and study.is_random
        return study, ["One seed says nothing about the spread. Raise run.seeds."] if alone else []
    pilot = estimate(study, monitor=monitor)
    return with_seeds(study, pilot.seeds), list(pilot.warnings)


def with_seeds(study: Study, seeds: int) -> Study:
    """The study that simulates, at once, what an estimate that ended with `seeds` did."""
    if not study.settings.run.grows:
        return study
    changes = {"run.seeds": seeds, "run.precision": None, "run.budget_s": None}
    if correction := getattr(study.settings.solver, "correction_seeds", 0):
        changes["solver.correction_seeds"] = round(min(correction, study.seeds) * seeds / study.seeds) or 2
    return study.replace(changes)


def _checked_params(study: Study, params: Params) -> Params:
    for key, value in params.leaves().items():
        refuse_traced(value, key, key)
    params = checked_params(study, params)
    if len({jax.tree.structure(params), jax.tree.structure(study.params)}) > 1:
        raise InputError("params: these are not this study's. Start from study.params.replace({...}).")
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[()], params)


def _as_point(study: Study, params: Params) -> dict[str, np.ndarray]:
    """The leaves that are not the study's own, each with a first axis of one point."""
    own = study.params.leaves()
    return {key: np.array([value]) for key, value in params.leaves().items() if np.any(value != own[key])}


def _checked_points(study: Study, points: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    if not hasattr(points, "items"):
        raise InputError('points: give keys with lists, as in {"fiber.alpha": [0.2, 0.3]}, or one Params.')
    checked = {}
    for key, given in points.items():
        declaration = study.params.declaration(key)
        refuse_traced(given, key, key)
        given = units.converted(given, declaration.unit, key)
        try:
            values = np.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{key}: give its points as a list of numbers.") from None
        if values.ndim != 1 or not 1 <= len(values) <= limits.GRID_POINTS:
            raise InputError(f"{key}: give a flat list of 1 to {limits.GRID_POINTS:,} values.")
        config.number(values.min(), declaration, key)
        config.number(values.max(), declaration, key)
        checked[key] = values
    if len({len(values) for values in checked.values()}) > 1:
        raise InputError(
            f"points: give {' and '.join(checked)} the same number of values, one for each point."
        )
    block = max(1, 1_000_000 // len(study.pools))
    for start in range(0, max(map(len, checked.values()), default=0), block):
        study.check(
            study.params.leaves()
            | {key: values[start : start + block, None] for key, values in checked.items()}
        )
    return checked


def _checked_keys(
    study: Study, gradients: bool | Sequence[str], changes: Mapping[str, np.ndarray]
) -> list[str]:
    unknown = switched_off(study.params.replace({key: values.min() for key, values in changes.items()}))
    if isinstance(gradients, bool):
        return [key for key in study.params.leaves() if gradients and key not in unknown]
    keys = list(dict.fromkeys([gradients] if isinstance(gradients, str) else gradients))
    for key in keys:
        study.params.declaration(key)
        if key in unknown:
            raise InputError(
                f"{key}: at 0 no seed has such an event, so it has no gradient. Give it a small value."
            )
    return keys


def _warnings(
    study: Study, seeds: int, effective: float | None, reached: float, screened: Params | None
) -> Iterator[str]:
    wanted = study.settings.run.precision
    if wanted is not None and reached > wanted:
        yield (
            f"The time budget ran out at {seeds:,} seeds, with a relative half-width of {reached:.2g} "
            f"against run.precision={wanted:g}. Raise run.budget_s."
        )
    if study.seeds < 2 and study.is_random:
        yield "One seed says nothing about the spread, so the intervals rule nothing out. Raise run.seeds."
    if effective is not None:
        yield from rare.warnings(seeds, effective)
    if screened is not None:
        yield from Screen(study.at(screened.leaves()), screened).warnings()
        yield from study.doubts
