"""The estimator on the host, which every experiment uses.

`simulate` runs the solver, which is the costly part, and keeps each pool's shares by group of seeds. The
`Simulation` that it returns then *prices* them: it applies delays, prices and the definition of an outage.

    simulation = simulate(study, points, gradients=Gradients.of(keys))
    simulation.metrics().interval()
    (simulation.metrics() - other.metrics()).interval()
    simulation.gradients(keys).interval()

Three things are padded on the way, each so that a compiled program can be used again:

- The *simulations* are padded to a width, for the solver (`solves.py`). The shares keep that padding, but
  `Points.source` never refers to it.
- The *points* are priced in batches of one size (`padding.py`). No result holds that padding.
- The *routes*, and so the rate table, are padded to lengths that related studies share (`model.padding`).
  The `stages` work with that padding, and the solver and its Jacobian without it.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from qkdjax.economics.metrics import METRICS, Columns, metric_columns
from qkdjax.estimation import stages
from qkdjax.estimation.batch_means import USUAL_GROUPS, Groups
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.growth import Growth, relative_error
from qkdjax.estimation.padding import MOST_POINTS, equal_batch_size, in_batches, joined, most_that_fit, padded
from qkdjax.estimation.points import Changes, Points
from qkdjax.estimation.solves import Solves, rates_of
from qkdjax.estimation.tangents import Tangents
from qkdjax.estimation.unseen import peers, unseen_share
from qkdjax.model.padding import NOWHERE
from qkdjax.model.params import ARCHITECTURES, enters_simulation
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

_MOST_KEYS = 32  # in one batch of gradients; more would only spill out of a CPU's cache
_VJP_BYTES_PER_ENTRY = 1000  # roughly what `vjp` needs at one point for each entry of the rate table
_NO_PEERS = np.ones((1, 1))  # a single pool's or site's figure is not a mean over several sites


class Cotangents(NamedTuple):
    """Derivatives of some weighted sums of the metrics. Every array starts with the axes (point, sum)."""

    params: dict[str, Float[np.ndarray, "point sum value"]]  # by key: one value, or one for each pool
    shares: Float[np.ndarray, "point sum pool share keyed"]
    loss_db: Float[np.ndarray, "point sum hop"]


class SiteFigures(NamedTuple):
    """Each site's service, end to end."""

    unavailability: Figures  # point, architecture, site, class; 0 where the site does not have the class
    shares: Figures  # point, site, share, keyed


@dataclasses.dataclass(frozen=True)
class Simulation:
    """What the buffers did at some points, and the metrics and gradients that follow from that.

    Several points may share a simulation. `points.source` gives each point's place in `shares`.
    """

    study: Study
    points: Points
    seeds: int
    shares: Figures  # simulation, pool, share, keyed
    jacobian: Jacobian | None  # of the shares; each field starts with the axes (row, simulation)

    @property
    def columns(self) -> Columns:
        """The metric and the traffic class of each column of the figures."""
        return metric_columns(self.study.params)

    def priced_as(self, study: Study) -> Self:
        """Return the same simulation for another study, whose buffers must follow the same paths."""
        return dataclasses.replace(self, study=study, points=Points(study.params, self.points.changes))

    def at(self, points: Changes) -> Self:
        """Move a simulation of one point to others, which may differ only in what the buffers never see."""
        assert len(self.points) == 1
        assert not any(enters_simulation(key) for key in points)
        return dataclasses.replace(self, points=Points(self.study.params, points))

    def metrics(self) -> Figures:
        """Return every metric, with the axes (point, architecture, column)."""
        points = self.points
        shares, unseen = self._with_unseen(peers(self.study))
        batches = []
        for numbers in self._batches():
            worst = None
            if self.study.params.sla.scope == "worst":
                # The worst site's interval must allow for picking it among many, which `largest` does.
                unavailability = self._sites_at(numbers, cautious=True).unavailability
                worst = unavailability.largest(axis=-2).rows
            source = points.source[numbers]
            batch = stages.metrics(
                points.layout,
                self.study.padded_topology,
                points.vectors(numbers),
                shares.rows[:, source],
                unseen[:, source],
                worst,
            )
            batches.append(batch)
        is_share = np.array([METRICS[metric].is_share for metric, _ in self.columns])
        return dataclasses.replace(shares, rows=joined(batches, len(points), axis=1), is_share=is_share)

    def pool_shares(self) -> Figures:
        """Return each pool's shares, with the axes (point, pool, share, keyed)."""
        shares, unseen = self._with_unseen(_NO_PEERS)
        by_simulation = shares.map(lambda rows: rows + unseen[..., None], is_share=True)
        return by_simulation[self.points.source]

    def by_site(self, *, cautious: bool = True) -> SiteFigures:
        """Return each site's unavailability and shares.

        With pairwise keys, `cautious` adds up the losses of a route's pools. Otherwise the largest counts.
        """
        batches = [self._sites_at(numbers, cautious=cautious) for numbers in self._batches()]
        return SiteFigures(
            unavailability=self._joined([batch.unavailability for batch in batches]),
            shares=self._joined([batch.shares for batch in batches]),
        )

    def gradients(
        self, keys: Sequence[str], *, together: int = _MOST_KEYS, in_proportion: bool = False
    ) -> Figures:
        """Return every metric's derivative in `keys`, with the axes (point, key, architecture, column).

        A key with a value for each pool moves by as much at all of them, or `in_proportion` to its values.
        A batch holds at most `together` keys. With 1, any number of keys shares one compiled program.
        """
        by_point = []
        for point in range(len(self.points)):
            tangents = Tangents(
                self.study, self.points, self.shares, self.jacobian, point=point, in_proportion=in_proportion
            )
            by_point.append(tangents.of_metrics(keys, together))
        figures = dataclasses.replace(self.shares, rows=np.stack(by_point, axis=1), is_share=False)
        if figures.group_count > 1 or not self.study.is_random:
            return figures

        # One group has no spread, so it rules nothing out. Only PQC-only is exact: it is not simulated.
        doubt = np.full(figures.estimate.shape, np.inf)
        doubt[..., ARCHITECTURES.index("pqc"), :] = 0
        return figures.with_unseen(figures.estimate - doubt, figures.estimate + doubt)

    def vjp(
        self,
        weights: Float[np.ndarray, "sum architecture column"],
        site_weights: Float[np.ndarray, "sum architecture site class"] | None = None,
    ) -> Cotangents:
        """Return the derivatives of a few figures in all parameters. This is cheap, but gives no intervals.

        Each figure is a sum of the metrics times `weights`, and of the sites' unavailabilities times
        `site_weights`.
        """
        points = self.points
        topology = self.study.padded_topology
        batches = []
        for numbers in self._batches(further_bytes=_VJP_BYTES_PER_ENTRY * len(topology.entry_pool)):
            source = points.source[numbers]
            batch = stages.cotangents(
                points.layout,
                topology,
                points.vectors(numbers),
                self.shares.estimate[source],
                self.padded_jacobian(source),
                topology.entry_pool,
                weights,
                site_weights,
            )
            batches.append(batch)
        on_theta, on_shares, on_loss = (joined(field, len(points)) for field in zip(*batches, strict=True))
        on_params = {key: on_theta[..., span] for key, span in points.slices.items()}
        return Cotangents(params=on_params, shares=on_shares, loss_db=on_loss)

    def padded_jacobian(self, source: int | np.ndarray) -> Jacobian | None:
        """Return the Jacobian of the estimate in the simulation `source`, or in several, for the stages.

        Their rate table has the padded routes' entries too, which no solver saw. Those get zeros.
        """
        if self.jacobian is None:
            return None
        jacobian = jax.tree.map(lambda rows: rows[0, source], self.jacobian)  # the first row is the estimate
        is_real = self.study.padded_topology.entry_pool != NOWHERE
        if is_real.all():
            return jacobian
        *simulations, _, channels, shares, keyed = jacobian.table.shape
        table = np.zeros((*simulations, len(is_real), channels, shares, keyed))
        table[..., is_real, :, :, :] = jacobian.table
        return jacobian._replace(table=table)

    @property
    def _width(self) -> int:
        """The number of simulations in `shares`, with their padding."""
        return len(self.shares.estimate)

    def _batches(self, further_bytes: int = 0) -> Iterator[Int[np.ndarray, " point"]]:
        """Yield the points' numbers in padded batches. A point needs `further_bytes` beside its pricing."""
        point_bytes = stages.pricing_bytes(self.study, rows=len(self.shares.rows)) + further_bytes
        most = most_that_fit(self.study, point_bytes, MOST_POINTS)
        # Fewer points than the width get a batch of the width all the same. Then the short last
        # `Simulation` of a long list of points is priced by the same program as those before it.
        wanted = max(len(self.points), self._width)
        return in_batches(len(self.points), equal_batch_size(min(wanted, most), most))

    def _joined(self, batches: Sequence[Figures]) -> Figures:
        """Join the figures of all batches of points, without their padding."""
        rows = joined([batch.rows for batch in batches], len(self.points), axis=1)
        return dataclasses.replace(batches[0], rows=rows)

    def _sites_at(self, numbers: Int[np.ndarray, " point"], *, cautious: bool) -> SiteFigures:
        """Return the sites' figures for one batch of points."""
        points = self.points
        source = points.source[numbers]
        shares, unseen = self._with_unseen(_NO_PEERS)
        unavailability, site_shares = stages.by_site(
            points.layout,
            self.study.padded_topology,
            points.vectors(numbers),
            shares.rows[:, source],
            unseen[:, source],
            cautious,
        )
        return SiteFigures(
            unavailability=dataclasses.replace(shares, rows=unavailability),
            shares=dataclasses.replace(shares, rows=site_shares),
        )

    def _with_unseen(
        self, peers: np.ndarray
    ) -> tuple[Figures, Float[np.ndarray, "row simulation site reach"]]:
        """Return the shares with two more rows, for the fewest and the most outages that may be true.

        The second result is the share of time that each row loses to outages that no seed saw. It is 0 in
        all rows but the last. It is kept apart because it is added to each site's traffic, and not to each
        pool on the way. `peers` is as for `unseen_share`.
        """
        # One group says no more about the spread than one seed does.
        seeds = self.seeds if self.shares.group_count > 1 else 1
        allowance = unseen_share(self.study, seeds, peers, self.points, self.shares)
        allowance = padded(allowance, self._width)

        # An allowance of 1 means that the seeds rule nothing out, so there the extremes are 0 and 1.
        is_resolved = allowance.max(axis=(1, 2)) < 1
        seen = np.where(is_resolved[:, None, None, None], self.shares.estimate, 0)
        shares = self.shares.with_unseen(fewest=seen, most=seen)
        unseen = np.zeros((len(shares.rows), *allowance.shape))
        unseen[-1] = allowance
        return shares, unseen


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

    - `groups` is the most groups of seeds to keep apart. 1 is cheapest and gives no interval, and "seed"
      keeps every seed, as the model draws it.
    - `gradients` says how much of the Jacobian to keep.
    - The simulations are padded to `width`, so that calls with one width share their programs.
    - With `budget_s`, seeds are added until that time is spent or `run.precision` is reached.
    - `progress` is told which share of the seeds under way is done.

    All points have the study's trusted nodes, and routes that follow the tangent of the study's own.
    `batching.over_points` gives each point those of a separate run.
    """
    if groups == "seed" and study.settings.run.rare_events:
        # A seed with extra events means nothing without its weight.
        study = study.replace({"run.rare_events": False})
    all_points = Points(study.params, points or {})
    solves = Solves(study, all_points, width, groups, gradients)

    def simulate_up_to(scale: float) -> Simulation:
        solves.extend(scale, progress)
        shares, jacobian = solves.results()
        return Simulation(study, all_points, solves.seeds, shares, jacobian)

    if budget_s is None:
        return simulate_up_to(1.0)
    growth = Growth(study, budget_s)
    while True:
        simulation = simulate_up_to(growth.scale)
        reached = relative_error(simulation.metrics(), simulation.columns).max()
        if not growth.plan_next_round(simulation.seeds, reached):
            return simulation


def rates_at(study: Study, points: Changes | None = None) -> Any:
    """Return the solvers' `Rates` in NumPy, with a last axis of `points` or of the study's own point."""
    all_points = Points(study.params, points or {})
    return rates_of(study, all_points, np.arange(len(all_points)))
