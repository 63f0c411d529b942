"""The `grid.*` keys."""

from typing import Any

from qkdjax.core.declare import Section, setting
from qkdjax.core.errors import InputError
from qkdjax.economics.metrics import METRICS
from qkdjax.model.events import rate_keys
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.studies.grid.axes import Axis


class Options(Section):
    axes: Any = setting(
        None,
        "",
        "Keys with a list, {linear:[low,high,count]} or {log:[low,high,count]}; if null, α × b_min",
        source="",
    )
    metric: str = setting("min_availability", "", "The metric to draw", choices=tuple(METRICS), source="")
    architecture: str = setting(
        "hybrid", "", "Its architecture, in a heatmap", choices=ARCHITECTURES, source=""
    )
    traffic_class: str = setting("all", "", "Its class, if it has one", source="")
    contours: tuple[float, ...] | None = setting(
        None, "", "Levels to mark on an availability; if null, the study's SLAs", above=0, below=1, source=""
    )
    metrics: tuple[str, ...] = setting(
        ("min_availability", "availability", "fallback", "unserved", "npv", "eac", "lcosec", "net_benefit"),
        "",
        "Further metrics to write",
        choices=tuple(METRICS),
        source="",
    )
    gradients: Any = setting(
        False, "", "true for gradients along the axes, or a list of parameters", source=""
    )


def read_gradient_keys(wanted: Any, axes: dict[str, Axis], params: Params) -> list[str]:
    """Return the keys that `grid.gradients` asks for: the differentiable axes, none, or a list."""
    if wanted is False:
        return []
    if wanted is True:
        differentiable = [key for key, axis in axes.items() if _is_differentiable(key, axis, params)]
        if not differentiable:
            raise InputError(
                "grid.gradients: no axis is differentiable. List the parameters, as [fiber.alpha]."
            )
        return differentiable
    if not isinstance(wanted, list) or not all(isinstance(key, str) for key in wanted):
        raise InputError("grid.gradients: give true, false or a list of parameters, such as [fiber.alpha].")
    return wanted


def _is_differentiable(key: str, axis: Axis, params: Params) -> bool:
    """Return whether the key has a gradient at every value of its axis."""
    if key in rate_keys(params) and 0 in axis.values:  # no seed holds an event whose rate is 0
        return False
    return key in params.leaves()
