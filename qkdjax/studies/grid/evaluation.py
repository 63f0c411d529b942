"""Simulate every point of a grid, one slice at a time.

Points that differ only in *inner* keys are solved together. An *outer* key shapes the network or the
timeline, or is no leaf, so each of its values needs a study of its own. A *slice* is all the points at one
combination of the outer keys' values. A grid without outer keys is a single slice.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qkdjax.core.errors import some
from qkdjax.core.result import Monitor
from qkdjax.estimation.batching import expected_seconds_at
from qkdjax.estimation.estimate import estimate
from qkdjax.estimation.points import Points
from qkdjax.estimation.tables import Estimate
from qkdjax.model.params import TIMELINE_GROUPS
from qkdjax.studies.grid.axes import Axis
from qkdjax.study import Study


class SplitAxes(NamedTuple):
    """The values of each axis, with the inner keys apart from the outer ones."""

    inner: dict[str, np.ndarray]
    outer: dict[str, list[float]]


class Slice(NamedTuple):
    """The outcome at all the points that share their outer values."""

    outer_values: dict[str, float]
    study: Study  # with those values
    estimate: Estimate  # with a point for each combination of the inner keys' values


def split_axes(study: Study, axes: dict[str, Axis]) -> SplitAxes:
    """Sort the axes into inner and outer ones, and refuse an outer one whose ends are out of range."""
    leaves = study.params.leaves()
    inner = {}
    outer = {}
    for key, axis in axes.items():
        if key in leaves and key.partition(".")[0] not in TIMELINE_GROUPS:
            inner[key] = axis.values
        else:
            outer[key] = axis.values.tolist()
    # `replace` raises the error here, rather than after some slices have been simulated.
    for key, values in outer.items():
        study.replace({key: values[0]})
        study.replace({key: values[-1]})
    return SplitAxes(inner, outer)


def solve_slices(
    study: Study, axes: SplitAxes, gradient_keys: list[str], monitor: Monitor | None
) -> Iterator[Slice]:
    """Simulate the slices in turn. Each is yielded at once, so that only one study need be kept."""
    meshes = np.meshgrid(*axes.inner.values(), indexing="ij")
    points = {key: mesh.ravel() for key, mesh in zip(axes.inner, meshes, strict=True)}
    combinations = list(itertools.product(*axes.outer.values()))
    # `estimate` forecasts and reports the work of one slice. That of them all is added here.
    if axes.outer and monitor is not None:
        study.check_work(points=len(Points(study.params, points).simulated))
        monitor.expect(len(combinations) * expected_seconds_at(study, points, gradients=bool(gradient_keys)))

    for number, combination in enumerate(combinations, start=1):
        outer_values = dict(zip(axes.outer, combination, strict=True))
        slice_study = study.replace(outer_values)
        solved = estimate(slice_study, points, gradients=gradient_keys, monitor=monitor)
        yield Slice(outer_values, slice_study, solved)
        if axes.outer and monitor is not None:
            monitor.progress(f"Values of {some(axes.outer)}", number, len(combinations))
