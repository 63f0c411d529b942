"""What every experiment says alike: whose availability it judges, and where its SLAs lie."""

import itertools
from collections.abc import Iterable

from qkdjax.core.names import traffic_classes
from qkdjax.estimation.phrases import metric_name
from qkdjax.model.params import Params
from qkdjax.study import Study


def scope_sentence(params: Params) -> str:
    if params.sla.scope == "worst":
        return "Availability is that of the worst site, so every site is held to the targets."
    return "Availability is a mean over sites; sla.scope=worst holds every site to the targets."


def sla_levels(params: Params, metric: str, traffic_class: str = "all") -> list[float]:
    """Where the study's own SLAs lie on the scale of a metric. Most metrics have none."""
    if metric == "sla_ratio":
        return [1.0]
    traffic = params.traffic
    targets = {
        kind.availability_target
        for (name, kind), critical in zip(traffic.classes.items(), traffic.critical, strict=True)
        if name == traffic_class or (traffic_class == "all" and critical)
    }
    if metric in ("unavailability", "max_unavailability"):
        return sorted(round(1 - target, 15) for target in targets)
    return sorted(targets) if metric in ("availability", "min_availability") else []


def pqc_floor(study: Study, metric: str, remedy: str) -> list[str]:
    """A warning, if `metric` may only show the critical traffic that stays on PQC."""
    if metric not in ("min_availability", "max_unavailability"):
        return []
    traffic = study.params.traffic
    classes = list(itertools.compress(traffic.classes, study.topology.classes_on_pqc & traffic.critical))
    if not classes:
        return []
    return [
        f"Some {traffic_classes(classes)} traffic stays on PQC, and may set the {metric_name(metric)} "
        f"whatever QKD does. {remedy} follows the class that is nearest to its SLA."
    ]


def levelled_pools(study: Study, keys: Iterable[str], varied_by: str) -> list[str]:
    """Warn of each key whose values differ between pools, since varying it gives them all one value."""
    return [
        f"{key} differs by {study.pool_noun} in this study. {varied_by} gives all of them one value."
        for key in study.params.unequal(keys)
    ]
