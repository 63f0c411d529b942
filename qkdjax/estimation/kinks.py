"""Find kinks: points where a figure has one slope as a parameter falls, and another as it rises.

Classes tie in `min_availability`, sites tie under `sla.scope=worst`, and a delay may equal its bound. JAX
then gives a mean of the slopes, which holds for neither direction. Taking the slope a tiny step to each
side finds all such cases alike, with no list of them and no further simulation.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qkdjax.core import config
from qkdjax.economics.metrics import METRICS, Columns
from qkdjax.estimation import stages
from qkdjax.estimation.padding import in_batches, joined
from qkdjax.estimation.simulation import Simulation
from qkdjax.solvers.adjoint import Jacobian

# The step to each side, as a share of the parameter's value. It must part two sites that only the solver's
# float32 rounding tells apart, and yet leave a smooth slope as it is.
_STEP = 1e-6
_LEAST_JUMP = 0.01  # between the two slopes at a kink, as a share of the steeper one
_LEAST_ELASTICITY = 1e-4  # a jump that changes the elasticity by less misleads nobody
_PROBES = 16  # in one batch; it is always the same, so that any number of keys shares one program


class Sides(NamedTuple):
    """The slopes just below and just above each parameter's value, and whether they differ.

    At an end of a parameter's range, the gradient itself stands for the side that does not exist.
    """

    below: Float[np.ndarray, "*point key architecture column"]
    above: Float[np.ndarray, "*point key architecture column"]
    kink: Bool[np.ndarray, "*point key architecture column"]


class _Steps(NamedTuple):
    """The steps by which to probe each key. A step is 0 if it would leave the key's range."""

    down: Float[np.ndarray, " key"]
    up: Float[np.ndarray, " key"]
    scale: Float[np.ndarray, " key"]  # the size of the key's value, or 1 if that is 0


def sides(simulation: Simulation, keys: Sequence[str]) -> Sides:
    """Look for kinks in every figure, at each point of a simulation that has the gradients in `keys`."""
    by_point = [_sides_at(simulation, point, keys) for point in range(len(simulation.points))]
    return Sides._make(np.stack(field) for field in zip(*by_point, strict=True))


def kept(simulation: Simulation, keys: Sequence[str], *, at_once: bool) -> dict[str, np.ndarray]:
    """Return what an estimate must keep of a simulation for `restored`, with a first axis of points.

    At the study's own point that is the Jacobian, so that only those who ask for the sides pay for them.
    The Jacobians of many points would take too much memory, so their sides are always found `at_once`.
    """
    if not keys:
        return {}
    if at_once or simulation.points.changes:
        return sides(simulation, keys)._asdict()
    arrays = {}
    if simulation.jacobian is not None:
        for name, rows in simulation.jacobian._asdict().items():
            if rows is not None:
                # Only the estimate's row is needed. Its axis of length 1 passes for that of the points.
                arrays[f"jacobian_{name}"] = np.asarray(rows[:1])
    return arrays


def restored(
    arrays: Mapping[str, np.ndarray], own: Simulation | None, keys: Sequence[str], at: int | slice
) -> Sides:
    """Return the sides at the points `at`, from the `arrays` that were `kept`.

    `own` is the simulation of the study's own point, without its Jacobian. It is None for any other points.
    """
    if own is None or "kink" in arrays:
        return Sides._make(arrays[name][at] for name in Sides._fields)
    if "jacobian_table" in arrays:
        jacobian = Jacobian._make(arrays.get(f"jacobian_{name}") for name in Jacobian._fields)
        own = dataclasses.replace(own, jacobian=jacobian)
    return _sides_at(own, 0, keys)


def _sides_at(simulation: Simulation, point: int, keys: Sequence[str]) -> Sides:
    """Return the slopes on both sides of one point, and mark where they differ enough to matter."""
    steps = _steps(simulation, point, keys)
    # Each key is probed twice: first all of them below their values, and then all above.
    figures, slopes = _probe(simulation, point, [*keys, *keys], np.concatenate([steps.down, steps.up]))
    below, above = np.split(slopes, 2)
    figures_below, _ = np.split(figures, 2)
    base = np.abs(figures_below[:, :, _elasticity_bases(simulation.columns)])

    with np.errstate(invalid="ignore"):  # an undefined figure has no kink
        jump = np.abs(above - below)
        differs = jump > _LEAST_JUMP * np.maximum(np.abs(below), np.abs(above))
        matters = jump * steps.scale[:, None, None] > _LEAST_ELASTICITY * base
    return Sides(below, above, kink=differs & matters)


def _steps(simulation: Simulation, point: int, keys: Sequence[str]) -> _Steps:
    """Choose a tiny step to each side of one point, for each of `keys`."""
    theta = simulation.points.vector(point)
    declarations = {key: declaration for key, _, declaration in config.entries(simulation.study.params)}
    steps = _Steps(down=np.zeros(len(keys)), up=np.zeros(len(keys)), scale=np.zeros(len(keys)))
    for row, key in enumerate(keys):
        values = theta[simulation.points.slices[key]]  # one, or one for each pool
        steps.scale[row] = abs(values.mean()) or 1.0
        step = _STEP * steps.scale[row]
        if declarations[key].admits(values.min() - step):
            steps.down[row] = -step
        if declarations[key].admits(values.max() + step):
            steps.up[row] = step
    return steps


def _probe(
    simulation: Simulation, point: int, keys: Sequence[str], steps: Float[np.ndarray, " probe"]
) -> tuple[Float[np.ndarray, "probe architecture column"], Float[np.ndarray, "probe architecture column"]]:
    """Return the figures and their slopes in each key, after that key alone has taken its step."""
    points = simulation.points
    topology = simulation.study.padded_topology
    theta = points.vector(point)
    source = points.source[point]
    shares = simulation.shares.estimate[source]
    jacobian = simulation.padded_jacobian(source)

    figures = []
    slopes = []
    for probes in in_batches(len(keys), _PROBES):
        directions = points.directions([keys[probe] for probe in probes])
        batch_figures, batch_slopes = stages.slopes_nearby(
            points.layout, topology, theta, shares, jacobian, topology.entry_pool, directions, steps[probes]
        )
        figures.append(batch_figures)
        slopes.append(batch_slopes)
    return joined(figures, len(keys)), joined(slopes, len(keys))


def _elasticity_bases(columns: Columns) -> list[int]:
    """Return for each column the one that its elasticity is relative to.

    That is the column itself, except that for an availability A it is the column of 1 − A.
    """
    bases = []
    for metric, traffic_class in columns:
        base = METRICS[metric].complement or metric
        bases.append(columns.index((base, traffic_class)))
    return bases
