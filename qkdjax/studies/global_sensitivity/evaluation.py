"""Draw the points of the Sobol design, and simulate the study at each of them.

Every point replays the same seeds and needs no interval, so its seeds form a single group.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.economics.metrics import Columns, metric_columns
from qkdjax.estimation.batching import Arrays, over_points
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.params import ARCHITECTURES
from qkdjax.solvers.base import Gradients
from qkdjax.studies.global_sensitivity import sobol
from qkdjax.studies.global_sensitivity.distributions import Marginal
from qkdjax.studies.global_sensitivity.options import KEY, USUAL_SEEDS, Options, Output
from qkdjax.study import Study

_ROUNDING = 1e-12  # a smaller relative spread is only float64's rounding


class Design(NamedTuple):
    """The uncertain parameters, and the points drawn for them, in the blocks of `sobol.py`."""

    marginals: dict[str, Marginal]
    points: Float[np.ndarray, "block sample key"]
    seed: int  # it also picks the bootstrap's resamples


@dataclass(frozen=True)
class Response:
    """One output as a function of the uncertain parameters."""

    output: Output
    values: Float[np.ndarray, "block sample"]
    gradients: Float[np.ndarray, "first key"]  # at the first samples of block A
    wants_logarithm: bool

    @property
    def is_defined(self) -> bool:
        """Whether the output is finite at every point. The members below need that."""
        return bool(np.isfinite(self.values).all())

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.values) <= _ROUNDING * np.abs(self.values).max())

    @property
    def scale(self) -> str:
        """The scale of the analysis: "log10" if that is wanted and possible, and else "linear"."""
        if self.wants_logarithm and not self.is_constant and self.values.min() > 0:
            return "log10"
        return "linear"

    def on_scale(self) -> tuple[Float[np.ndarray, "block sample"], Float[np.ndarray, "first key"]]:
        """Return the values and the gradients as they are analysed."""
        if self.is_constant:  # or the indices would share out rounding errors
            return np.zeros_like(self.values), np.zeros_like(self.gradients)
        if self.scale == "linear":
            return self.values, self.gradients
        differentiated = self.values[sobol.BLOCK_A, : len(self.gradients)]
        return np.log10(self.values), self.gradients / (np.log(10) * differentiated[:, None])


class Evaluation(NamedTuple):
    """The chosen architecture's metrics over the whole design."""

    columns: Columns
    values: Float[np.ndarray, "block sample column"]  # of every metric, not only the outputs
    gradients: Float[np.ndarray, "first output key"]  # at the first samples of block A
    responses: list[Response]  # one for each output

    def drawn(self, metric: str, traffic_class: str = "all") -> Float[np.ndarray, " draw"]:
        """Return a metric at the independent samples."""
        return sobol.independent(self.values[..., self.columns.index((metric, traffic_class))])


def draw_design(study: Study, marginals: dict[str, Marginal], samples: int) -> Design:
    """Draw the points, and refuse too many of them or any that the study could not take."""
    count = samples * (len(marginals) + sobol.INDEPENDENT_BLOCKS)
    if count > limits.GRID_POINTS:
        raise InputError(
            f"{KEY}.samples: that makes {count:,} points, and the limit is {limits.GRID_POINTS:,}. Use fewer."
        )
    seed = study.settings.run.seed
    points = sobol.design(list(marginals.values()), samples, seed)

    # The parameters are independent, so the rules that join them must hold between the extremes drawn. Those
    # rules are hardest to keep with the smallest b_max and the largest of everything else.
    extremes = {}
    for index, key in enumerate(marginals):
        drawn = points[..., index]
        extremes[key] = drawn.min() if key == "buffer.b_max" else drawn.max()
    try:
        study.check(study.params.leaves() | extremes)
    except InputError as error:
        raise InputError(f"{KEY}.parameters: the distributions reach too far. {error}") from None
    return Design(marginals, points, seed)


def study_for_samples(study: Study, options: Options) -> Study:
    """Return the study with the seeds and the solver that every point is simulated with."""
    changes: dict[str, int | str] = {"run.seeds": options.seeds or min(study.seeds, USUAL_SEEDS)}
    if options.solver == "event":
        changes["solver"] = "event"
    return study.replace(changes)


def evaluate_design(
    study: Study, design: Design, outputs: list[Output], options: Options, monitor: Monitor
) -> Evaluation:
    """Simulate every point of the design, and differentiate the outputs at the first few."""
    keys = list(design.marginals)
    architecture = ARCHITECTURES.index(options.architecture)
    columns = metric_columns(study.params)
    output_columns = [columns.index(output) for output in outputs]

    blocks, samples, _ = design.points.shape
    all_points = design.points.reshape(blocks * samples, len(keys))
    values = _metrics_at(study, keys, all_points, architecture, monitor).reshape(blocks, samples, -1)
    first_points = design.points[sobol.BLOCK_A, : options.gradient_samples]
    gradients = _gradients_at(study, keys, first_points, architecture, output_columns, monitor)

    responses = []
    for index, output in enumerate(outputs):
        wants_logarithm = output.metric in options.log_metrics
        responses.append(
            Response(output, values[..., output_columns[index]], gradients[:, index], wants_logarithm)
        )
    return Evaluation(columns, values, gradients, responses)


def _metrics_at(
    study: Study, keys: list[str], points: Float[np.ndarray, "point key"], architecture: int, monitor: Monitor
) -> Float[np.ndarray, "point column"]:
    """Return every metric of one architecture at each point."""

    def read(simulation: Simulation) -> Arrays:
        return {"figures": simulation.metrics().estimate[:, architecture]}

    changes = dict(zip(keys, points.T, strict=True))
    task = "Simulating the samples"
    return over_points(study, changes, read, monitor, reading=task, task=task, groups=1)["figures"]


def _gradients_at(
    study: Study,
    keys: list[str],
    points: Float[np.ndarray, "point key"],
    architecture: int,
    output_columns: list[int],
    monitor: Monitor,
) -> Float[np.ndarray, "point output key"]:
    """Return the gradients of some of one architecture's metrics at each point."""
    # `vjp` differentiates weighted sums of the metrics. Each sum here picks out one output.
    weights = np.zeros((len(output_columns), len(ARCHITECTURES), len(metric_columns(study.params))))
    for index, column in enumerate(output_columns):
        weights[index, architecture, column] = 1

    def read(simulation: Simulation) -> Arrays:
        by_key = simulation.vjp(weights).params
        # A sampled key takes one value at all pools, so its gradient is the sum of theirs.
        return {"figures": np.stack([by_key[key].sum(axis=-1) for key in keys], axis=-1)}

    changes = dict(zip(keys, points.T, strict=True))
    task = "Differentiating"
    arrays = over_points(
        study, changes, read, monitor, reading=task, task=task, groups=1, gradients=Gradients.of(keys)
    )
    return arrays["figures"]
