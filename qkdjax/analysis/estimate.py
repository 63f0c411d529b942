"""Metrics and gradients with 95% intervals, at one parameter point or at many with common random numbers."""

import hashlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from qkdjax import config, limits
from qkdjax.analysis import flat, tally
from qkdjax.analysis.intervals import Estimate, Interval
from qkdjax.analysis.tally import ESTIMATE, GROUPS, UNCORRECTED, Tally
from qkdjax.economics.metrics import METRICS, metric_columns
from qkdjax.errors import InputError
from qkdjax.model.params import enters_simulation
from qkdjax.result import Monitor
from qkdjax.solvers.adjoint import Slopes
from qkdjax.study import Study

_MOST_POINTS = 64  # solved together; more would only spill out of a CPU's cache
_USUAL_BUDGET_S = 600.0  # if a precision is asked for without a budget
_PRECISE = (("max_unavailability", "all"), ("lcosec", "all"))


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
    job = _Job(study, _checked_points(study, points or {}), _checked_keys(study, gradients))
    batches = list(job.batches())
    pieces = []
    for number, (simulated, members, sources) in enumerate(batches):

        def progress(share: float, number: int = number) -> None:
            monitor.progress("Simulating", number + share, len(batches))

        progress(0)
        compute = partial(job.run, simulated, members, sources, 1 / len(batches), progress)
        pieces.append(monitor.piece(job.label(members), compute) if points else compute())
        progress(1)
    order = np.argsort(np.concatenate([members for _, members, _ in batches]))
    joined = {name: np.concatenate([piece[name] for piece in pieces])[order] for name in pieces[0]}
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
        warnings=tuple(_warnings(study, int(joined["seeds"].min()), float(joined["precision"].max()))),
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


def _even_size(count: int, most: int) -> int:
    """The size of the fewest equal batches. Whole vector registers make a few padded points free."""
    size = math.ceil(count / math.ceil(count / max(most, 1)))
    return min(-(-size // 8) * 8, most) if size > 8 else size


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat the last row, so that every batch has one shape and compiles once."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


class _Job:
    def __init__(self, study: Study, points: dict[str, np.ndarray], keys: list[str]) -> None:
        self.study, self.points, self.keys = study, points, keys
        self.count = max(map(len, points.values()), default=1)
        self.layout = flat.Layout.of(study.params)
        self.columns = metric_columns(study.params)
        self.physical = [key for key in keys if enters_simulation(key)]
        self.rows = tally.group_count(study.terms) + 4
        self.entry_site = study.plant.entry_site
        self.room = study.chunks.budget // 4

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """(the points to simulate, all points that they serve, and which of them serves each)."""
        physical = [values for key, values in self.points.items() if enters_simulation(key)]
        table = np.stack(physical or [np.zeros(self.count)], axis=1)
        _, distinct, source = np.unique(table, axis=0, return_index=True, return_inverse=True)
        self.study.check_work(points=len(distinct))
        entries, sites = len(self.entry_site), len(self.study.sites)
        copies = len(self.study.terms) + 3
        point_bytes = 160 * entries + 32 * copies * self.rows * (
            sites + bool(self.physical) * (3 * entries + 4 * sites)
        )
        size = _even_size(len(distinct), max(1, min(_MOST_POINTS, self.room // point_bytes)))
        by_source = np.argsort(source, kind="stable")
        for start in range(0, len(distinct), size):
            members = by_source[slice(*np.searchsorted(source, [start, start + size], sorter=by_source))]
            yield _padded(distinct[start : start + size], size), members, source[members] - start

    def label(self, members: np.ndarray) -> str:
        """Names a piece of work by everything that its result depends on."""
        digest = hashlib.sha256(repr((self.study.config, self.keys, list(self.points))).encode())
        for values in self.points.values():
            digest.update(values[members].tobytes())
        return f"points-{digest.hexdigest()[:24]}"

    def run(
        self,
        simulated: np.ndarray,
        members: np.ndarray,
        sources: np.ndarray,
        budget_share: float,
        progress: Callable[[float], None],
    ) -> dict[str, np.ndarray]:
        study, run = self.study, self.study.settings.run
        dtype = jax.dtypes.canonicalize_dtype(float)
        rates = flat.tables(self.layout, study.plant, self._theta(simulated))
        sums = Tally(study, jax.tree.map(lambda leaf: leaf.astype(dtype), rates), slopes=bool(self.physical))

        deadline = time.monotonic() + (run.budget_s or _USUAL_BUDGET_S) * budget_share
        done, scale = 0.0, 1.0
        while True:
            began = time.monotonic()
            sums.extend(scale, progress)
            shares, *slopes = sums.replicates()
            floor = tally.resolution(study, sums.seeds[0])
            metrics = self._metrics(members, sources, shares, floor)
            precision = self._precision(metrics)
            if (run.precision is None and run.budget_s is None) or precision.max() <= (run.precision or 0):
                break
            wanted = scale * (
                min(max(1.1 * (precision.max() / run.precision) ** 2, 1.25), 4) if run.precision else 4
            )
            affordable = scale + 0.9 * (deadline - time.monotonic()) * (scale - done) / (
                time.monotonic() - began
            )
            done, scale = scale, min(wanted, affordable, limits.SEEDS / study.seeds)
            if round(scale * study.seeds) <= 1.05 * sums.seeds[0]:
                break

        gradients = [
            self._gradients(theta, shares[source], [each[source] for each in slopes])
            for theta, source in zip(self._theta(members) if self.keys else [], sources, strict=False)
        ]
        piece = {
            "metrics": metrics,
            "gradients": np.stack(gradients)
            if self.keys
            else np.zeros((len(members), 4, 0, *metrics.shape[2:])),
            "seeds": np.full(len(members), sums.seeds[0]),
            "precision": precision,
        }
        if not self.points:
            value, low, high, correction = _interval(shares[0])
            low, high = (np.zeros_like(low) if floor == 1 else low), np.maximum(high, value + floor)
            piece["shares"] = np.stack([*np.clip([value, low, high], 0, 1), correction])[None]
        return piece

    def _theta(self, rows: np.ndarray) -> np.ndarray:
        return self.layout.vectors(self.study.params, self.points, rows)

    def _metrics(
        self, members: np.ndarray, sources: np.ndarray, shares: np.ndarray, floor: float
    ) -> np.ndarray:
        shares = np.concatenate([shares, tally.unseen(shares[:, ESTIMATE], floor)], axis=1)
        most = max(1, min(_MOST_POINTS, self.room // self._row_bytes()))
        size = _even_size(self.count, most)
        is_share = np.array([METRICS[metric][0] == "share" for metric, _ in self.columns])
        parts = []
        for start in range(0, len(members), size):
            rows = _padded(np.arange(start, min(start + size, len(members))), size)
            values = flat.metrics(
                self.layout, self.study.plant, self._theta(members[rows]), shares[sources[rows]]
            )
            replicates = np.moveaxis(values.values, 1, 0)
            value, low, high, correction = _interval(replicates[:-2])
            low, high = (
                np.minimum(low, replicates[-2:].min(axis=0)),
                np.maximum(high, replicates[-2:].max(axis=0)),
            )
            low, high = (np.where(is_share, np.clip(each, 0, 1), each) for each in (low, high))
            parts.append(np.stack([value, low, high, correction], axis=1))
        return np.concatenate(parts)[: len(members)]

    def _row_bytes(self) -> int:
        """Working memory for all the replicates of one point or direction."""
        return 8 * self.rows * len(self.study.sites) * (12 + 4 * len(self.study.params.traffic.classes))

    def _precision(self, metrics: np.ndarray) -> np.ndarray:
        """Each point's widest relative half-width among the headline figures."""
        value, low, high, _ = np.moveaxis(metrics[..., [self.columns.index(each) for each in _PRECISE]], 1, 0)
        known = np.isfinite(value)
        reach = np.maximum(
            *(np.subtract(a, b, where=known, out=np.zeros_like(a)) for a, b in ((high, value), (value, low)))
        )
        return np.divide(
            reach, np.abs(value), where=known & (value != 0), out=np.where(reach > 0, np.inf, 0)
        ).max(axis=(1, 2))

    def _gradients(self, theta: np.ndarray, shares: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
        layout, plant = self.layout, self.study.plant

        def in_batches(
            keys: list[str], key_bytes: int, compute: Callable[[list[str]], np.ndarray]
        ) -> dict[str, np.ndarray]:
            size = _even_size(len(keys), max(1, min(32, self.room // key_bytes))) if keys else 1
            batches = (
                _padded(np.array(keys[i : i + size]), size).tolist() for i in range(0, len(keys), size)
            )
            return {key: row for batch in batches for key, row in zip(batch, compute(batch), strict=True)}

        moved = in_batches(
            self.physical,
            64 * self.rows * len(self.entry_site),
            lambda keys: flat.share_tangents(
                layout, plant, theta, layout.directions(keys), Slopes(*slopes), self.entry_site
            ),  # type: ignore[arg-type]
        )
        still = np.zeros_like(shares)
        tangents = in_batches(
            self.keys,
            self._row_bytes(),
            lambda keys: flat.metric_tangents(
                layout,
                plant,
                theta,
                layout.directions(keys),
                shares,
                np.stack([moved.get(key, still) for key in keys]),
            ),
        )
        value, low, high, correction = _interval(np.stack([tangents[key] for key in self.keys], axis=1))
        if len(shares[GROUPS]) < 2 and tally.is_random(self.study):
            low[:, 1:], high[:, 1:] = -np.inf, np.inf  # PQC-only is not simulated
        return np.stack([value, low, high, correction])


def _interval(replicates: np.ndarray) -> Interval:
    value, half = replicates[ESTIMATE], tally.half_width(replicates[GROUPS])
    known = np.isfinite(value) & np.isfinite(replicates[UNCORRECTED])
    half = np.where(np.isfinite(value), half, 0)
    correction = np.subtract(value, replicates[UNCORRECTED], where=known, out=np.zeros_like(value))
    return Interval(value, value - half, value + half, correction)


def _warnings(study: Study, seeds: int, precision: float) -> Iterator[str]:
    wanted = study.settings.run.precision
    if wanted is not None and precision > wanted:
        yield (
            f"The time budget ran out at {seeds:,} seeds, with a relative half-width of {precision:.2g} "
            f"against run.precision={wanted:g}. Raise run.budget_s."
        )
    if study.seeds < 2 and tally.is_random(study):
        yield "One seed says nothing about the spread, so the intervals are as wide as can be. Raise run.seeds."
