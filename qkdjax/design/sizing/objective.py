"""The cost and the constraints of a design, on one study's seeds."""

import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.precision import in_float64
from qkdjax.design.options import BUFFER, Options
from qkdjax.design.sizing.space import Vector
from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.points import Changes
from qkdjax.estimation.simulation import Cotangents, Simulation, simulate
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.model.service import Shares, exposure_of, site_unavailability
from qkdjax.model.topology import Topology
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study


@in_float64
def unavailability(
    params: Params, topology: Topology, shares: Shares
) -> Float[Array, "architecture site class"]:
    """Return each site's unavailability, if the pools lose these shares."""
    return site_unavailability(params, topology, exposure_of(params, topology, shares))


def limits_of(study: Study) -> Float[np.ndarray, "*site class"]:
    """Return the most that each constraint may be. Traffic that is left on PQC is allowed what PQC gives."""
    params = study.params
    topology = study.topology
    if topology.protected is None:
        return params.traffic.allowed
    if params.sla.scope == "worst":
        return np.where(topology.protected, params.traffic.allowed, np.inf)
    never_short = np.zeros((topology.pools, 2, 2))
    on_pqc = unavailability(params, topology, never_short)[ARCHITECTURES.index("pqc")]
    by_site = np.where(topology.protected, params.traffic.allowed, on_pqc * (1 + 1e-9))
    has = np.asarray(topology.traffic) > 0
    return np.maximum(params.traffic.allowed, (by_site * has).sum(axis=0) / has.sum(axis=0))


class Objective:
    """Simulates the designs of one study.

    `cost` and `classes` are the columns of the metric to minimise and of each class's unavailability.
    """

    def __init__(self, study: Study, options: Options) -> None:
        classes = study.params.traffic.classes
        self.study = study.with_fixed_bursts()
        self.columns = metric_columns(study.params)
        self.by_site = study.params.sla.scope == "worst"
        self.architecture = ARCHITECTURES.index(options.architecture)
        self.cost = self.columns.index((options.objective, "all"))
        self.classes = [self.columns.index(("unavailability", name)) for name in classes]
        self._buffer_keys = [f"buffer.{name}" for name in BUFFER]
        self._refresh_keys = [f"traffic.classes.{name}.refresh_hz" for name in classes]

    def point(self, design: Vector) -> Changes:
        """Return a design as one point of a simulation."""
        buffers, refresh = np.split(design, [-len(self._refresh_keys)])
        by_pool = zip(self._buffer_keys, buffers.reshape(len(BUFFER), 1, -1), strict=True)
        return dict(by_pool) | dict(zip(self._refresh_keys, refresh[:, None], strict=True))

    def simulate(self, design: Vector, *, gradients: bool = False) -> Simulation:
        return simulate(self.study, self.point(design), gradients=Gradients(gradients))

    def metrics(self, simulation: Simulation) -> Figures:
        """Return the chosen architecture's metrics, by column."""
        return simulation.metrics()[0, self.architecture]

    def constraints(self, simulation: Simulation, metrics: Figures) -> Figures:
        """Return the unavailabilities that the targets bind: by class, or by site and class."""
        if self.by_site:
            return simulation.by_site().unavailability[0, self.architecture]
        return metrics[self.classes]

    def vjp(
        self, simulation: Simulation, weights: Float[np.ndarray, "*site class"]
    ) -> tuple[Float[np.ndarray, "sum variable"], Cotangents]:
        """Return the derivatives of the cost and of a weighted sum of the constraints.

        The first result has those in the design, and the second all of them.
        """
        on_metrics = np.zeros((2, len(ARCHITECTURES), len(self.columns)))
        on_metrics[0, self.architecture, self.cost] = 1
        on_sites = None
        if self.by_site:
            on_sites = np.zeros((2, len(ARCHITECTURES), *weights.shape))
            on_sites[1, self.architecture] = weights
        else:
            on_metrics[1, self.architecture, self.classes] = weights
        cotangents = simulation.vjp(on_metrics, on_sites)
        return self.in_design(cotangents), cotangents

    def in_design(self, cotangents: Cotangents) -> Float[np.ndarray, "sum variable"]:
        """Return those of some derivatives that are in the variables of a design."""
        keys = [*self._buffer_keys, *self._refresh_keys]
        return np.concatenate([cotangents.params[key][0] for key in keys], axis=1)
