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
from qkdjax.estimation.points import in_batches
from qkdjax.estimation.simulation import Simulation
from qkdjax.solvers.adjoint import Jacobian

# A share of the parameter's value. It must part two sites that only the solver's float32 rounding tells
# apart, and yet leave a smooth slope as it is.
_STEP = 1e-6
_LEAST_JUMP = 0.01  # as a share of the steeper slope
_LEAST_ELASTICITY = 1e-4  # a jump that changes the elasticity by less misleads nobody
_PROBES = 16  # taken together; always the same, so that any number of keys shares one compiled shape


class Sides(NamedTuple):
    """The slopes just below and just above each parameter's value, and whether they differ.

    At an end of a parameter's range, the gradient itself stands for the side that does not exist.
    """

    below: Float[np.ndarray, "*point key architecture column"]
    above: Float[np.ndarray, "*point key architecture column"]
    kink: Bool[np.ndarray, "*point key architecture column"]


def sides(simulation: Simulation, keys: Sequence[str]) -> Sides:
    """Look for kinks in every figure, at each point of a simulation that has the gradients in `keys`."""
    by_point = [_sides_at(simulation, point, keys) for point in range(len(simulation.points))]
    return Sides._make(np.stack(field) for field in zip(*by_point, strict=True))


def kept(simulation: Simulation, keys: Sequence[str]) -> dict[str, np.ndarray]:
    """What an estimate must keep of a simulation for `restored`, with a first axis of points.

    At the study's own point that is the Jacobian, so that only those who ask for the sides pay for them.
    The Jacobians of many points would take too much memory, so their sides are found at once.
    """
    if simulation.points.changes:
        return sides(simulation, keys)._asdict()
    fields = {} if simulation.jacobian is None else simulation.jacobian._asdict()
    return {f"jacobian_{name}": np.asarray(rows[:1]) for name, rows in fields.items() if rows is not None}


def restored(
    arrays: Mapping[str, np.ndarray], own: Simulation | None, keys: Sequence[str], at: int | slice
) -> Sides:
    """The sides at the points `at`, from what was `kept`. `own` simulates the study's own point."""
    if own is None:
        return Sides._make(arrays[name][at] for name in Sides._fields)
    if "jacobian_table" in arrays:
        jacobian = Jacobian._make(arrays.get(f"jacobian_{name}") for name in Jacobian._fields)
        own = dataclasses.replace(own, jacobian=jacobian)
    return _sides_at(own, 0, keys)


def _sides_at(simulation: Simulation, point: int, keys: Sequence[str]) -> Sides:
    (theta,) = simulation.points.vectors(np.array([point]))
    declared = {key: declaration for key, _, declaration in config.entries(simulation.study.params)}
    scales = np.zeros(len(keys))
    down = np.zeros(len(keys))
    up = np.zeros(len(keys))
    for row, key in enumerate(keys):
        values = theta[simulation.points.slices[key]]
        scales[row] = abs(values.mean()) or 1.0
        step = _STEP * scales[row]
        if declared[key].admits(values.min() - step):
            down[row] = -step
        if declared[key].admits(values.max() + step):
            up[row] = step

    figures, slopes = _probe(simulation, point, [*keys, *keys], np.concatenate([down, up]))
    below, above = np.split(slopes, 2)
    size = np.abs(figures[: len(keys), :, _elasticity_bases(simulation.columns)])
    with np.errstate(invalid="ignore"):  # an undefined figure has no kink
        jump = np.abs(above - below)
        differs = jump > _LEAST_JUMP * np.maximum(np.abs(below), np.abs(above))
        matters = jump * scales[:, None, None] > _LEAST_ELASTICITY * size
    return Sides(below, above, differs & matters)


def _probe(
    simulation: Simulation, point: int, keys: Sequence[str], steps: Float[np.ndarray, " probe"]
) -> tuple[Float[np.ndarray, "probe architecture column"], Float[np.ndarray, "probe architecture column"]]:
    """The figures and their slopes in each key, after that key alone has taken its step."""
    points = simulation.points
    topology = simulation.study.padded_topology
    (theta,) = points.vectors(np.array([point]))
    source = points.source[point]
    shares = simulation.shares.estimate[source]
    jacobian = simulation.padded_jacobian(source)
    fixed = points.layout, topology, theta, shares, jacobian, topology.entry_pool
    batches = [
        stages.slopes_nearby(*fixed, points.directions([keys[row] for row in rows]), steps[rows])
        for rows in in_batches(len(keys), _PROBES)
    ]
    figures, slopes = (np.concatenate(part)[: len(keys)] for part in zip(*batches, strict=True))
    return figures, slopes


def _elasticity_bases(columns: Columns) -> list[int]:
    """For each column, the one that its elasticity is relative to: for an availability A, that of 1 − A."""
    return [columns.index((METRICS[metric].complement or metric, of_class)) for metric, of_class in columns]
