"""Metrics and gradients with 95% intervals, at one parameter point or at many with common random numbers."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qkdjax.core import config, limits
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.estimation import tally
from qkdjax.estimation.batching import Distinct, even_size, in_order
from qkdjax.estimation.intervals import Estimate, Interval
from qkdjax.estimation.job import Job
from qkdjax.estimation.screen import Screen
from qkdjax.study import Study


def estimate(
    study: Study,
    points: Mapping[str, ArrayLike] | None = None,
    *,
    gradients: bool | Sequence[str] = False,
    monitor: Monitor | None = None,
) -> Estimate:
    """The study's metrics with 95% intervals.

    `points` maps differentiable parameters to equally long lists of values; every point replays the
    same random scripts, and points that differ only in money or delays share one simulation.
    `gradients` is True for every parameter, or a list of keys.
    """
    monitor = monitor or Monitor()
    job = Job(study, _checked_points(study, points or {}), _checked_keys(study, gradients))
    distinct = Distinct(job.points)
    study.check_work(points=len(distinct))
    if (needed := 96 * job.count * (1 + len(job.keys)) * len(job.columns)) > max(study.chunks.budget, 1e7):
        raise InputError(
            f"run.memory_mb: the results of {job.count:,} points and {len(job.keys)} gradients take "
            f"{needed / 1e6:,.0f} MB. Raise it, or ask for fewer."
        )
    batches, pieces = distinct.batches(even_size(len(distinct), job.most_simulated)), []
    for number, batch in enumerate(batches):

        def progress(share: float, number: int = number) -> None:
            monitor.progress("Simulating", number + share, len(batches))

        progress(0)
        compute = partial(job.run, batch, 1 / len(batches), progress)
        pieces.append(monitor.checkpoint(_label(job, batch.members), compute))
        progress(1)
    joined = {name: in_order(batches, [piece[name] for piece in pieces]) for name in pieces[0]}
    at: Any = slice(None) if points else 0
    leaves = study.params.leaves()
    values = {key: job.points.get(key, np.full(job.count, np.mean(leaves[key])))[at] for key in job.keys}
    return Estimate(
        columns=job.columns,
        metrics=Interval(*np.moveaxis(joined["metrics"], 1, 0)[:, at]),
        gradients=Interval(*np.moveaxis(joined["gradients"], 1, 0)[:, at]),
        shares=None if points else Interval(*joined["shares"][0]),
        parameters=values,
        points=job.points,
        seeds=int(joined["seeds"].min()),
        caution=partial(_warnings, study, int(joined["seeds"].min()), joined["precision"].max(), not points),
    )


def _checked_points(study: Study, points: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    checked = {}
    for key, given in points.items():
        declaration = study.params.declaration(key)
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
    block = max(1, 1_000_000 // len(study.sites))
    for start in range(0, max(map(len, checked.values()), default=0), block):
        study.check(
            study.params.leaves() | {key: each[start : start + block, None] for key, each in checked.items()}
        )
    return checked


def _checked_keys(study: Study, gradients: bool | Sequence[str]) -> list[str]:
    if isinstance(gradients, bool):
        return list(study.params.leaves()) if gradients else []
    keys = list(dict.fromkeys([gradients] if isinstance(gradients, str) else gradients))
    for key in keys:
        study.params.declaration(key)
    return keys


def _label(job: Job, members: np.ndarray) -> str:
    """Names a piece of work by everything that its result depends on."""
    digest = hashlib.sha256(repr((job.study.config, job.keys, list(job.points))).encode())
    for values in job.points.values():
        digest.update(values[members].tobytes())
    return f"points-{digest.hexdigest()[:24]}"


def _warnings(study: Study, seeds: int, precision: float, screen: bool) -> Iterator[str]:
    wanted = study.settings.run.precision
    if wanted is not None and precision > wanted:
        yield (
            f"The time budget ran out at {seeds:,} seeds, with a relative half-width of {precision:.2g} "
            f"against run.precision={wanted:g}. Raise run.budget_s."
        )
    if study.seeds < 2 and tally.is_random(study):
        yield "One seed says nothing about the spread, so the intervals rule nothing out. Raise run.seeds."
    if screen:
        yield from Screen(study).warnings()
