"""What every experiment says alike: whose availability it judges, and where its SLAs lie.

The grid, the tipping search, the scenarios and the others share these sentences and warnings, so that a
reader meets one wording of each.
"""

import itertools
from collections.abc import Iterable

from qkdjax.core.names import traffic_classes
from qkdjax.estimation.phrases import metric_name
from qkdjax.model.params import Params
from qkdjax.study import Study

_TARGET_DECIMALS = 15  # enough for any target, and few enough that 1 − 0.9999 reads 0.0001


def scope_sentence(params: Params) -> str:
    """Say whether availability is that of the worst site or a mean over sites."""
    if params.sla.scope == "worst":
        return "Availability is that of the worst site, so every site is held to the targets."
    return "Availability is a mean over sites; sla.scope=worst holds every site to the targets."


def sla_levels(params: Params, metric: str, traffic_class: str = "all") -> list[float]:
    """Return the values of `metric` at which an SLA is just met, lowest first. Most metrics have none."""
    if metric == "sla_ratio":
        return [1.0]
    targets = _availability_targets(params, traffic_class)
    if metric in ("unavailability", "max_unavailability"):
        return sorted(round(1 - target, _TARGET_DECIMALS) for target in targets)
    if metric in ("availability", "min_availability"):
        return sorted(targets)
    return []


def _availability_targets(params: Params, traffic_class: str) -> set[float]:
    """Return the target of one class or, for `all`, the distinct targets of the critical classes."""
    traffic = params.traffic
    targets = set()
    for name, is_critical in zip(traffic.classes, traffic.critical, strict=True):
        if name == traffic_class or (traffic_class == "all" and is_critical):
            targets.add(traffic.classes[name].availability_target)
    return targets


def pqc_floor(study: Study, metric: str, remedy: str) -> list[str]:
    """Return a warning if `metric` may only show the critical traffic that stays on PQC.

    `remedy` is the setting that picks a better metric, as the user would type it.
    """
    if metric not in ("min_availability", "max_unavailability"):
        return []
    traffic = study.params.traffic
    is_critical_on_pqc = study.topology.classes_on_pqc & traffic.critical
    classes = list(itertools.compress(traffic.classes, is_critical_on_pqc))
    if not classes:
        return []
    return [
        f"Some {traffic_classes(classes)} traffic stays on PQC, and may set the {metric_name(metric)} "
        f"whatever QKD does. {remedy} follows the class that is nearest to its SLA."
    ]


def levelled_pools(study: Study, keys: Iterable[str], varied_by: str) -> list[str]:
    """Warn of each key whose values differ between pools, since varying it gives them all one value.

    `varied_by` names what varies the keys, and opens a sentence.
    """
    return [
        f"{key} differs by {study.pool_noun} in this study. {varied_by} gives all of them one value."
        for key in study.params.unequal(keys)
    ]
