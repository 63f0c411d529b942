"""The estimator on the host, which every experiment uses.

simulation = simulate(study, points, gradients=True)
simulation.metrics().interval()
(simulation.metrics() - other.metrics()).interval()
simulation.gradients(keys).interval()
"""

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from qkdjax.core import limits
from qkdjax.economics.metrics import METRICS, Columns, metric_columns
from qkdjax.estimation import stages
from qkdjax.estimation.batch_means import USUAL_GROUPS, BatchMeans, Groups
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.points import Changes, Points, even_size, in_batches, padded
from qkdjax.estimation.unseen import peers, unseen_share
from qkdjax.model.padding import NOWHERE, without_padding
from qkdjax.model.params import enters_simulation
from qkdjax.model.rates import Rates
from qkdjax.solvers.adjoint import Jacobian, many_jvps
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

MOST_POINTS, _MOST_KEYS = 64, 32  # handled together; more would only spill out of a CPU's cache
_HEADLINES = (("max_unavailability", "all"), ("lcosec", "all"))  # what `run.precision` applies to


class Cotangents(NamedTuple):
    """Derivatives of some weighted sums of the metrics. Every array starts with the axes (point, sum)."""

    params: dict[str, Float[np.ndarray, "point sum value"]]  # one value, or one for each pool
    shares: Float[np.ndarray, "point sum pool share keyed"]
    loss_db: Float[np.ndarray, "point sum hop"]


class SiteFigures(NamedTuple):
    """Each site's service, end to end."""

    unavailability: Figures  # point, architecture, site, class; 0 where the site does not have the class
    shares: Figures  # point, site, share, keyed


@dataclasses.dataclass(frozen=True)
class Simulation:
    """What the buffers did at some points. Prices, delays and the definition of an outage come afterwards."""

    study: Study
    points: Points
    seeds: int
    shares: Figures  # simulation, pool, share, keyed
    jacobian: Jacobian | None  # row, simulation, ...

    @property
    def columns(self) -> Columns:
        return metric_columns(self.study.params)

    def priced_as(self, study: Study) -> Self:
        """The same simulation for a study whose buffers follow the same paths."""
        return dataclasses.replace(self, study=study, points=Points(study.params, self.points.changes))

    def at(self, points: Changes) -> Self:
        """A simulation of one point, at others that differ from it only in what the buffers never see."""
        assert len(self.points) == 1 and not any(map(enters_simulation, points))
        return dataclasses.replace(self, points=Points(self.study.params, points))

    def pool_shares(self) -> Figures:
        """With the axes (point, pool, share, keyed)."""
        shares, unseen = self._with_unseen(np.ones((1, 1)))
        return shares.map(lambda rows: rows + unseen[..., None], is_share=True)[self.points.source]

    def by_site(self, *, cautious: bool = True) -> SiteFigures:
        """With pairwise keys, `cautious` adds up the losses of a route's pools; else the largest counts."""
        parts = [self._by_site(rows, cautious) for rows in self._batches()]
        return SiteFigures._make(self._joined(field) for field in zip(*parts, strict=True))

    def metrics(self) -> Figures:
        """With the axes (point, architecture, column)."""
        points, topology, parts = self.points, self.study.padded_topology, []
        shares, unseen = self._with_unseen(peers(self.study))
        is_share = np.array([METRICS[metric].is_share for metric, _ in self.columns])
        for rows in self._batches():
            worst = None
            if self.study.params.sla.scope == "worst":
                worst = self._by_site(rows, True).unavailability.largest(axis=-2).rows
            simulated = shares.rows[:, points.source[rows]], unseen[:, points.source[rows]], worst
            values = stages.metrics(points.layout, topology, points.vectors(rows), *simulated)
            parts.append(dataclasses.replace(shares, rows=values, is_share=is_share))
        return self._joined(parts)

    def gradients(
        self, keys: Sequence[str], *, together: int = _MOST_KEYS, in_proportion: bool = False
    ) -> Figures:
        """With the axes (point, key, architecture, column).

        A key with a value for each pool moves by as much at all of them, or `in_proportion` to its values.
        With `together=1`, any number of keys shares one compiled shape.
        """
        by_point = [
            self._tangents(point, list(keys), together, in_proportion) for point in range(len(self.points))
        ]
        figures = self.shares.map(lambda _: np.stack(by_point, axis=1))
        if figures.group_count > 1 or not self.study.is_random:
            return figures
        unknown = np.zeros(figures.estimate.shape)
        unknown[..., 1:, :] = np.inf  # PQC-only is not simulated
        return figures.with_unseen(figures.estimate - unknown, figures.estimate + unknown)

    def vjp(
        self,
        weights: Float[np.ndarray, "sum architecture column"],
        site_weights: Float[np.ndarray, "sum architecture site class"] | None = None,
    ) -> Cotangents:
        """The cheap way to the gradients of a few figures in many parameters. It gives no intervals.

        Each figure is a weighted sum of the metrics, and of the sites' unavailabilities.
        """
        points, topology, parts = self.points, self.study.padded_topology, []
        entry_pool = topology.entry_pool
        for rows in in_batches(len(points), self._batch_size(1000 * len(entry_pool) + self._priced_bytes)):
            source = points.source[rows]
            simulated = self.shares.estimate[source], self.padded_jacobian(source), entry_pool
            parts.append(
                stages.cotangents(
                    points.layout, topology, points.vectors(rows), *simulated, weights, site_weights
                )
            )
        theta, shares, loss_db = (np.concatenate(part)[: len(points)] for part in zip(*parts, strict=True))
        return Cotangents({key: theta[..., span] for key, span in points.slices.items()}, shares, loss_db)

    def padded_jacobian(self, source: int | np.ndarray) -> Jacobian | None:
        """The estimate's Jacobian in one simulation or several, with zeros for the table's padded entries."""
        if self.jacobian is None:
            return None
        jacobian = jax.tree.map(lambda leaf: leaf[0, source], self.jacobian)
        is_real = self.study.padded_topology.entry_pool != NOWHERE
        if is_real.all():
            return jacobian
        *simulations, _, channels, shares, keyed = jacobian.table.shape
        table = np.zeros((*simulations, len(is_real), channels, shares, keyed))
        table[..., is_real, :, :, :] = jacobian.table
        return jacobian._replace(table=table)

    @property
    def _priced_bytes(self) -> int:
        topology = self.study.padded_topology
        legs = topology.spending.legs
        by_class = (24 if self.study.params.sla.scope == "worst" else 4) * topology.traffic.size
        return 8 * (len(self.shares.rows) + 2) * (12 * (topology.pools + legs) + by_class)

    def _fitting(self, item_bytes: int, most: int) -> int:
        """A quarter of the memory budget goes to each stage."""
        return max(1, min(most, self.study.chunks.budget // 4 // item_bytes))

    def _batch_size(self, point_bytes: int) -> int:
        """All the batches of one estimate get the same size, or at most a few, to compile seldom."""
        most = self._fitting(point_bytes, MOST_POINTS)
        return even_size(min(max(len(self.points), len(self.shares.estimate)), most), most)

    def _batches(self) -> Iterator[np.ndarray]:
        return in_batches(len(self.points), self._batch_size(self._priced_bytes))

    def _joined(self, batches: Sequence[Figures]) -> Figures:
        rows = np.concatenate([batch.rows for batch in batches], axis=1)
        return dataclasses.replace(batches[0], rows=rows[:, : len(self.points)])

    def _with_unseen(
        self, peers: np.ndarray
    ) -> tuple[Figures, Float[np.ndarray, "row simulation site reach"]]:
        """The shares with rows for the two extremes, and what each row adds for outages that no seed saw."""
        # One group says no more about the spread than one seed does.
        allowance = unseen_share(
            self.study, self.seeds if self.shares.group_count > 1 else 1, peers, self.points, self.shares
        )
        allowance = padded(allowance, len(self.shares.estimate))
        seen = np.where(allowance.max(axis=(1, 2))[:, None, None, None] < 1, self.shares.estimate, 0)
        unseen = np.zeros((len(self.shares.rows) + 2, *allowance.shape))
        unseen[-1] = allowance
        return self.shares.with_unseen(seen, seen), unseen

    def _by_site(self, rows: np.ndarray, cautious: bool) -> SiteFigures:
        points = self.points
        shares, unseen = self._with_unseen(np.ones((1, 1)))
        simulated = shares.rows[:, points.source[rows]], unseen[:, points.source[rows]]
        figures = stages.by_site(
            points.layout, self.study.padded_topology, points.vectors(rows), *simulated, cautious
        )
        return SiteFigures._make(dataclasses.replace(shares, rows=field) for field in figures)

    def _tangents(
        self, point: int, keys: list[str], together: int, in_proportion: bool
    ) -> Float[np.ndarray, "row key architecture column"]:
        points = self.points
        topology = self.study.padded_topology
        entry_pool = self.study.topology.entry_pool
        (theta,), source = points.vectors(np.array([point])), points.source[point]
        shares, along = self.shares.rows[:, source], theta if in_proportion else None
        jacobian = jax.tree.map(lambda leaf: leaf[:, source], self.jacobian)

        def by_key(keys: list[str], key_bytes: int, compute: Callable[[list[str]], np.ndarray]) -> dict:
            size = even_size(len(keys), self._fitting(key_bytes, together)) if keys else 1
            batches = ([keys[i] for i in rows] for rows in in_batches(len(keys), size))
            return {key: row for batch in batches for key, row in zip(batch, compute(batch), strict=True)}

        def of_shares(keys: list[str]) -> np.ndarray:
            assert jacobian is not None, "Simulate with gradients."
            table, events = stages.input_tangents(
                points.layout, topology, theta, points.directions(keys, along)
            )
            return many_jvps(jacobian, without_padding(table, topology, axis=2), events, entry_pool)

        def of_metrics(keys: list[str]) -> np.ndarray:
            tangents = np.stack([moved.get(key, np.zeros_like(shares)) for key in keys])
            directions = points.directions(keys, along)
            return stages.metric_tangents(points.layout, topology, theta, directions, shares, tangents)

        physical = [key for key in keys if enters_simulation(key)]
        moved = by_key(physical, 64 * (shares.size + 4 * len(entry_pool)), of_shares)
        tangents = by_key(keys, self._priced_bytes, of_metrics)
        return np.stack([tangents[key] for key in keys], axis=1)


def rates_at(study: Study, points: Changes | None = None) -> Any:
    """The solvers' `Rates` as NumPy arrays, with a last axis of `points`, or of the study's own point."""
    flat = Points(study.params, points or {})
    return _rates(study, flat, np.arange(len(flat)))


def _rates(study: Study, points: Points, rows: np.ndarray) -> Rates:
    rates = stages.rates(points.layout, study.padded_topology, points.vectors(rows))
    return without_padding(rates, study.padded_topology)


def simulate(
    study: Study,
    points: Changes | None = None,
    *,
    groups: Groups = USUAL_GROUPS,
    gradients: Gradients = Gradients.NONE,
    width: int = 0,
    budget_s: float | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Simulation:
    """Simulate the study's seeds at each of `points`, all at once and on the same random scripts.

    `groups` is the most groups of seeds to keep apart: 1 is cheapest and gives no interval, and "seed"
    keeps every seed, as the model draws it. `gradients` says how much of the Jacobian to keep.
    The points are padded to `width`. With `budget_s`, seeds are added until that time is spent or
    `run.precision` is reached.

    All points have the study's trusted nodes, and routes that follow the tangent of the study's own.
    `batching.over_points` gives each point those of a separate run.
    """
    if groups == "seed" and study.settings.run.rare_events:
        study = study.replace({"run.rare_events": False})
    flat = Points(study.params, points or {})
    runs = _Runs(study, flat, max(width, len(flat.simulated)), groups, gradients)
    wanted, deadline = study.settings.run.precision, time.monotonic() + (budget_s or 0)
    done, scale = 0.0, 1.0  # multiples of the study's seeds
    while True:
        began = time.monotonic()
        simulation = runs.extended(scale, progress)
        if budget_s is None:
            return simulation
        reached = precision(simulation.metrics(), simulation.columns).max()
        if reached <= (wanted or 0):
            return simulation
        growth = np.clip(1.1 * (reached / wanted) ** 2, 1.25, 4) if wanted else 4
        now = time.monotonic()
        affordable = scale + 0.9 * (deadline - now) * (scale - done) / (now - began)
        done, scale = scale, min(scale * growth, affordable, limits.SEEDS / study.seeds)
        if round(scale * study.seeds) <= 1.05 * simulation.seeds:
            return simulation


class _Runs:
    """Points share a solve where they share their events. To compile seldom, it has all places or one."""

    def __init__(
        self, study: Study, points: Points, width: int, groups: Groups, gradients: Gradients
    ) -> None:
        self._study, self._points, self._runs = study, points, list[BatchMeans]()
        rates = _rates(study, points, padded(points.simulated, width))
        solved: list[int] = []
        for number in range(points.timelines.max() + 1):
            alike = np.flatnonzero(points.timelines == number)
            study.check_work(points=len(alike), events=(events := points.events(points.simulated[alike[0]])))
            together = 4 * len(alike) > width or len(alike) == len(points.simulated)
            for places in [padded(alike, width)] if together else alike[:, None]:
                own = jax.tree.map(lambda leaf, places=places: leaf[..., places], rates)
                self._runs.append(BatchMeans(study, own, events, groups, gradients))
                solved += places.tolist()
        self._order = padded(np.unique(solved, return_index=True)[1], width)

    def extended(self, scale: float, progress: Callable[[float], None]) -> Simulation:
        for number, run in enumerate(self._runs):
            run.extend(scale, lambda share: progress((number + share) / len(self._runs)))  # noqa: B023
        shares, jacobian = zip(*(run.figures() for run in self._runs), strict=True)

        def joined(*parts: np.ndarray) -> np.ndarray:
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)[:, self._order]

        figures = shares[0].map(joined, *shares[1:], is_share=True)
        return Simulation(
            self._study, self._points, self._runs[0].seeds[0], figures, jax.tree.map(joined, *jacobian)
        )


def precision(metrics: Figures, columns: Columns) -> Float[np.ndarray, " point"]:
    """The widest relative half-width among the headline figures. An undefined figure has none."""
    interval = metrics[..., [columns.index(column) for column in _HEADLINES]].interval()
    value, low, high, _ = np.where(np.isfinite(interval.value)[None], interval, 0)
    reach = np.maximum(high - value, value - low)
    relative = np.divide(reach, np.abs(value), where=value != 0, out=np.where(reach > 0, np.inf, 0))
    return relative.max(axis=(1, 2))
