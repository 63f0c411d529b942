"""The warnings of a grid: about its axes, and about the study at its corners."""

import itertools

import numpy as np

from qkdjax.core.declare import Declaration
from qkdjax.core.errors import some
from qkdjax.core.units import doubts
from qkdjax.estimation.caveats import levelled_pools, pqc_floor
from qkdjax.estimation.screen import Screen
from qkdjax.model.params import enters_simulation
from qkdjax.studies.grid.axes import Axis
from qkdjax.studies.grid.evaluation import Slice
from qkdjax.study import Study

_SCREENED_CORNERS = 16  # the most in one slice; their number doubles with each axis
_KIND_LENGTH = 12  # warnings that share this many first characters count as one kind


def input_warnings(
    study: Study, axes: dict[str, Axis], declared: dict[str, Declaration], metric: str
) -> list[str]:
    """Warn of axes that may have lost their unit or that level the pools, and of a misleading metric."""
    warnings = []
    for key, axis in axes.items():
        warnings += doubts(f"The top of the axis {key}", axis.values[-1], declared[key])
    warnings += pqc_floor(study, metric, "grid.metric=sla_ratio")
    return warnings + levelled_pools(study, axes, "The grid")


def slice_warnings(part: Slice, inner_axes: dict[str, np.ndarray]) -> list[str]:
    """Return the warnings of a slice's estimate, and those of its corners if it has several points."""
    warnings = list(part.estimate.warnings)
    if inner_axes:
        warnings += _corner_warnings(part, inner_axes)
    return warnings


def _corner_warnings(part: Slice, inner_axes: dict[str, np.ndarray]) -> list[str]:
    """Return each kind of warning once, from the first corner of the slice that has it."""
    ends = {}
    for key, values in inner_axes.items():
        if enters_simulation(key):
            ends[key] = np.unique([values[0], values[-1]])

    by_kind: dict[str, str] = {}
    for corner in itertools.islice(itertools.product(*ends.values()), _SCREENED_CORNERS):
        changes = dict(zip(ends, corner, strict=True))
        place = some(f"{key}={value:g}" for key, value in (part.outer_values | changes).items())
        prefix = f"At {place}: " if place else ""
        screen = Screen(part.study.at(changes), part.study.params.replace(changes))
        for warning in screen.warnings():
            by_kind.setdefault(warning[:_KIND_LENGTH], prefix + warning)
    return list(by_kind.values())
