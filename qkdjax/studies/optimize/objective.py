"""Simulate one design on one study's seeds, keeping the groups of seeds apart for paired intervals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation import flat, tally
from qkdjax.estimation.linearised import linearised
from qkdjax.estimation.tally import ESTIMATE, GROUPS, BatchMeans
from qkdjax.model.params import ARCHITECTURES
from qkdjax.model.topology import Topology
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.studies.optimize.options import BUFFER, Options
from qkdjax.studies.optimize.space import Space, Vector, decode
from qkdjax.study import Study

_HOPS = 64  # hops are padded to a multiple of this, so that adding a trusted node seldom compiles anew


class Measured(NamedTuple):
    """The metrics of the chosen architecture."""

    rows: Float[np.ndarray, "row column"]  # replicates, as in `tally`
    unseen: Float[np.ndarray, " column"]  # with the outages that the seeds could all have missed
    shares: Float[np.ndarray, "site 2 2"]

    @property
    def value(self) -> np.ndarray:
        return self.rows[ESTIMATE]

    @property
    def half_width(self) -> np.ndarray:
        return tally.half_width(self.rows[GROUPS])

    def interval(self, column: int) -> tuple[float, float, float]:
        value, half, unseen = self.value[column], self.half_width[column], self.unseen[column]
        if not np.isfinite(value):
            return value, value, value
        return value, min(value - half, unseen), max(value + half, unseen)


class Pulls(NamedTuple):
    """Derivatives of some weighted sums of the metrics."""

    position: Float[np.ndarray, "sum variable"]
    theta: Float[np.ndarray, "sum value"]
    shares: Float[np.ndarray, "sum site 2 2"]
    trusted_node: Float[np.ndarray, " sum"]  # through its price and that of its device pair alone


class Objective:
    def __init__(self, study: Study, options: Options) -> None:
        self.study, self._topology = study, _padded(study.topology)
        params, sites = study.params, len(study.sites)
        keys = [f"buffer.{name}" for name in BUFFER]
        params = params.replace({key: np.broadcast_to(params.leaves()[key], sites) for key in keys})
        keys += [f"traffic.classes.{name}.refresh_hz" for name in params.traffic.classes]
        self.layout = flat.Layout.of(params)
        self.theta = self.layout.vectors(params, {}, np.zeros(1, int))[0]
        slices = self.layout.slices
        self.index = np.concatenate([np.arange(len(self.theta))[slices[key]] for key in keys])
        self.columns = metric_columns(params)
        self.architecture = ARCHITECTURES.index(options.architecture)
        self.objective = self.columns.index((options.objective, "all"))
        self.classes = [self.columns.index(("unavailability", name)) for name in params.traffic.classes]

    def measure(self, design: Vector, progress: Callable[[float], None] = lambda _: None) -> Measured:
        return self._simulate(design, False, progress)[0]

    def linearise(self, design: Vector) -> tuple[Measured, Jacobian]:
        measured, slopes = self._simulate(design, True, lambda _: None)
        return measured, Jacobian(*(each[0, ESTIMATE] for each in slopes))  # type: ignore[arg-type]

    def pulls(
        self,
        space: Space,
        position: Vector,
        measured: Measured,
        slopes: Jacobian,
        weights: Float[np.ndarray, "sum column"],
    ) -> Pulls:
        seeds = np.zeros((len(weights), len(ARCHITECTURES), len(self.columns)))
        seeds[:, self.architecture] = weights
        simulated = measured.shares, slopes, self.study.topology.entry_site
        return Pulls(
            *_pulls(self.layout, self._topology, space, self.index, self.theta, position, simulated, seeds)
        )

    def _simulate(
        self, design: Vector, slopes: bool, progress: Callable[[float], None]
    ) -> tuple[Measured, list[np.ndarray]]:
        theta = self.theta[None].copy()
        theta[0, self.index] = design
        sums = BatchMeans(self.study, flat.tables(self.layout, self._topology, theta), slopes=slopes)
        sums.extend(1.0, progress)
        shares, *rest = sums.replicates()
        unseen = tally.unseen(self.study, shares[:, ESTIMATE], tally.resolution(self.study, self.study.seeds))
        found = flat.metrics(self.layout, self._topology, theta, np.concatenate([shares, unseen], axis=1))
        rows = found.values[0, :, self.architecture]
        return Measured(rows[:-2], rows[-1], shares[0, ESTIMATE]), rest


def _padded(topology: Topology) -> Topology:
    """A chain delivers its slowest hop's rate, so repeating a hop changes nothing."""
    count = len(topology.hop_condition)
    rows = np.minimum(np.arange(-(-count // _HOPS) * _HOPS), count - 1)
    longer = jax.tree.map(lambda leaf: leaf[rows], (topology.hops, topology.hop_condition))
    return eqx.tree_at(lambda each: (each.hops, each.hop_condition), topology, longer)


@partial(flat.in_float64, static=("layout",))
def _pulls(
    layout: flat.Layout,
    topology: Topology,
    space: Space,
    index: Array,
    theta: Array,
    position: Array,
    simulated: tuple[Array, Jacobian, Array],
    seeds: Float[Array, "sum 3 column"],
) -> tuple[Array, ...]:
    shares, slopes, entry_site = simulated

    def metrics(theta: Array, shares: Array, nodes: Array) -> Array:
        counts = topology.device_pairs + nodes, topology.trusted_nodes + nodes
        own = eqx.tree_at(lambda each: (each.device_pairs, each.trusted_nodes), topology, counts)
        return linearised(layout.params(theta), own, shares, slopes, entry_site)

    design, to_position = jax.vjp(lambda own: decode(space, own)[0], position)
    pulled = jax.vmap(jax.vjp(metrics, theta.at[index].set(design), shares, 0.0)[1])(seeds)
    return *jax.vmap(to_position)(pulled[0][:, index]), *pulled
