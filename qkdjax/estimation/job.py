"""One batch of an estimate: simulate, add seeds if asked, and turn the sums into intervals."""

import time
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from qkdjax.core import limits
from qkdjax.economics.metrics import METRICS, metric_columns
from qkdjax.estimation import flat, tally
from qkdjax.estimation.batching import Batch, even_size, in_batches
from qkdjax.estimation.tally import ESTIMATE, GROUPS, BatchMeans
from qkdjax.model.params import enters_simulation
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.study import Study

_MOST_POINTS, _MOST_KEYS = 64, 32  # handled together; more would only spill out of a CPU's cache
_USUAL_BUDGET_S = 600.0  # if a precision is asked for without a budget
_PRECISE = (("max_unavailability", "all"), ("lcosec", "all"))


class Job:
    """In its results, an axis of 4 holds the fields of an `Interval`."""

    def __init__(self, study: Study, points: dict[str, np.ndarray], keys: list[str]) -> None:
        self.study, self.points, self.keys = study, points, keys
        self.count = max(map(len, points.values()), default=1)
        self.columns = metric_columns(study.params)
        self._layout, self._entry_site = flat.Layout.of(study.params), study.topology.entry_site
        self._physical = [key for key in keys if enters_simulation(key)]

        # How many points or keys fit in a quarter of the memory budget, at each stage.
        room, rows = study.chunks.budget // 4, tally.group_count(study, slopes=bool(self._physical)) + 4
        entries, sites, classes = len(self._entry_site), len(study.sites), len(study.params.traffic.classes)
        sums = sites + bool(self._physical) * (3 * entries + 4 * sites)
        self.most_simulated = min(
            _MOST_POINTS, room // (160 * entries + 32 * (len(study.terms) + 3) * rows * sums)
        )
        self._most_priced = room // (8 * rows * sites * (12 + 4 * classes))
        self._most_pushed = room // (64 * rows * entries)

    def run(
        self, batch: Batch, budget_share: float, progress: Callable[[float], None]
    ) -> dict[str, np.ndarray]:
        study, run = self.study, self.study.settings.run
        rates = flat.tables(self._layout, study.topology, self._theta(batch.simulated))
        sums = BatchMeans(study, rates, slopes=bool(self._physical))

        deadline = time.monotonic() + (run.budget_s or _USUAL_BUDGET_S) * budget_share
        done, scale = 0.0, 1.0  # multiples of the study's seeds
        while True:
            began = time.monotonic()
            sums.extend(scale, progress)
            shares, *slopes = sums.replicates()
            floor = tally.resolution(study, sums.seeds[0])
            metrics = self._metrics(batch, shares, floor)
            precision = self._precision(metrics)
            if not run.grows or precision.max() <= (run.precision or 0):
                break
            growth = np.clip(1.1 * (precision.max() / run.precision) ** 2, 1.25, 4) if run.precision else 4
            now = time.monotonic()
            affordable = scale + 0.9 * (deadline - now) * (scale - done) / (now - began)
            done, scale = scale, min(scale * growth, affordable, limits.SEEDS / study.seeds)
            if round(scale * study.seeds) <= 1.05 * sums.seeds[0]:
                break

        gradients = np.zeros((len(batch.members), 4, len(self.keys), *metrics.shape[2:]))
        for i, source in enumerate(batch.sources if self.keys else ()):
            (theta,) = self._theta(batch.members[i : i + 1])
            gradients[i] = self._gradients(theta, shares[source], [each[source] for each in slopes])
        seeds = np.full(len(batch.members), sums.seeds[0])
        piece = {"metrics": metrics, "gradients": gradients, "seeds": seeds, "precision": precision}
        if not self.points:
            value = shares[0, ESTIMATE]
            *figures, correction = tally.interval(shares[0], np.stack([value * (floor < 1), value + floor]))
            piece["shares"] = np.stack([*np.clip(figures, 0, 1), correction])[None]
        return piece

    def _theta(self, rows: np.ndarray) -> np.ndarray:
        return self._layout.vectors(self.study.params, self.points, rows)

    def _metrics(
        self, batch: Batch, shares: np.ndarray, floor: float
    ) -> Float[np.ndarray, "point 4 3 column"]:
        shares = np.concatenate([shares, tally.unseen(self.study, shares[:, ESTIMATE], floor)], axis=1)
        is_share = np.array([METRICS[metric].is_share for metric, _ in self.columns])
        parts = []
        for rows in in_batches(
            len(batch.members), even_size(self.count, min(_MOST_POINTS, self._most_priced))
        ):
            theta, own = self._theta(batch.members[rows]), shares[batch.sources[rows]]
            replicates = np.moveaxis(flat.metrics(self._layout, self.study.topology, theta, own).values, 1, 0)
            value, low, high, correction = tally.interval(replicates[:-2], replicates[-2:])
            low, high = (np.where(is_share, np.clip(each, 0, 1), each) for each in (low, high))
            parts.append(np.stack([value, low, high, correction], axis=1))
        return np.concatenate(parts)[: len(batch.members)]

    def _precision(self, metrics: np.ndarray) -> Float[np.ndarray, " point"]:
        """The widest relative half-width among the headline figures. An undefined figure has none."""
        headline = metrics[..., [self.columns.index(each) for each in _PRECISE]]
        value, low, high, _ = np.moveaxis(np.where(np.isfinite(headline[:, :1]), headline, 0), 1, 0)
        reach = np.maximum(high - value, value - low)
        relative = np.divide(reach, np.abs(value), where=value != 0, out=np.where(reach > 0, np.inf, 0))
        return relative.max(axis=(1, 2))

    def _gradients(
        self, theta: np.ndarray, shares: np.ndarray, slopes: list[np.ndarray]
    ) -> Float[np.ndarray, "4 key 3 column"]:
        layout, topology = self._layout, self.study.topology

        def by_key(
            keys: list[str], most: int, compute: Callable[[list[str]], np.ndarray]
        ) -> dict[str, np.ndarray]:
            size = even_size(len(keys), min(_MOST_KEYS, most)) if keys else 1
            batches = ([keys[i] for i in rows] for rows in in_batches(len(keys), size))
            return {key: row for own in batches for key, row in zip(own, compute(own), strict=True)}

        def of_shares(keys: list[str]) -> np.ndarray:
            directions = layout.directions(keys)
            return flat.share_tangents(
                layout, topology, theta, directions, Jacobian._make(slopes), self._entry_site
            )

        moved, still = by_key(self._physical, self._most_pushed, of_shares), np.zeros_like(shares)

        def of_metrics(keys: list[str]) -> np.ndarray:
            tangents = np.stack([moved.get(key, still) for key in keys])
            return flat.metric_tangents(layout, topology, theta, layout.directions(keys), shares, tangents)

        tangents = by_key(self.keys, self._most_priced, of_metrics)
        value, low, high, correction = tally.interval(np.stack([tangents[key] for key in self.keys], axis=1))
        if len(shares[GROUPS]) < 2 and tally.is_random(self.study):
            low[:, 1:], high[:, 1:] = -np.inf, np.inf  # PQC-only is not simulated
        return np.stack([value, low, high, correction])
