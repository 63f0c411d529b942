"""The cost and the constraints of a design, on one study's seeds."""

import numpy as np
from jaxtyping import Float

from qkdjax.economics.metrics import metric_columns
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.points import Changes
from qkdjax.estimation.simulation import Cotangents, Simulation, simulate
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.optimize.options import BUFFER, Options
from qkdjax.studies.optimize.space import Vector
from qkdjax.study import Study


class Objective:
    """`cost` and `classes` are the columns of the metric to minimise and of each class's unavailability."""

    def __init__(self, study: Study, options: Options) -> None:
        self.study, classes = study, study.params.traffic.classes
        self.columns = metric_columns(study.params)
        self.architecture = ARCHITECTURES.index(options.architecture)
        self.cost = self.columns.index((options.objective, "all"))
        self.classes = [self.columns.index(("unavailability", name)) for name in classes]
        self._buffer_keys = [f"buffer.{name}" for name in BUFFER]
        self._refresh_keys = [f"traffic.classes.{name}.refresh_hz" for name in classes]

    def point(self, design: Vector) -> Changes:
        buffers, refresh = np.split(design, [-len(self._refresh_keys)])
        by_site = zip(self._buffer_keys, buffers.reshape(len(BUFFER), 1, -1), strict=True)
        return dict(by_site) | dict(zip(self._refresh_keys, refresh[:, None], strict=True))

    def simulate(self, design: Vector, *, gradients: bool = False) -> Simulation:
        return simulate(self.study, self.point(design), gradients=gradients)

    def metrics(self, simulation: Simulation) -> Figures:
        """The chosen architecture's, by column."""
        return simulation.metrics()[0, self.architecture]

    def vjp(
        self, simulation: Simulation, weights: Float[np.ndarray, "sum column"]
    ) -> tuple[Float[np.ndarray, "sum variable"], Cotangents]:
        """The derivatives of weighted sums of the metrics: in the design, and in everything else."""
        everywhere = np.zeros((len(weights), len(ARCHITECTURES), len(self.columns)))
        everywhere[:, self.architecture] = weights
        cotangents = simulation.vjp(everywhere)
        keys = [*self._buffer_keys, *self._refresh_keys]
        return np.concatenate([cotangents.params[key][0] for key in keys], axis=1), cotangents
