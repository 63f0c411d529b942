"""Which sites keep a class from its target, and why."""

import numpy as np
import pandas as pd

from qkdjax.design.sizing.objective import unavailability
from qkdjax.model.service import FALLBACK
from qkdjax.studies.optimize.judging import Judged

COLUMNS = ["class", "node", "unavailability", "share", "cause"]
_CAUSES = ("delay", "managers", "fallback", "unserved")


def attribution(judged: Judged, known_causes: np.ndarray | None = None) -> pd.DataFrame:
    """List each site that exceeds a missed class's limit, the worst first, with its share of the downtime.

    `known_causes` has by site and class what a plan has found out, and "" elsewhere. Any other cause is
    the largest part of the site's unavailability.
    """
    missed = judged.classes_that("missed")
    if not missed:
        return pd.DataFrame([], columns=COLUMNS)
    study = judged.study
    so_far = _with_each_further_cause(judged)
    cause = np.array(_CAUSES, object)[np.diff(so_far, axis=0, prepend=0).argmax(axis=0)]
    if known_causes is not None:
        cause = np.where(known_causes != "", known_causes, cause)
    down_by_class = np.where(np.asarray(study.topology.traffic) > 0, so_far[-1], 0).T

    rows = []
    for number, (name, traffic_class) in enumerate(study.params.traffic.classes.items()):
        if name not in missed:
            continue
        down = down_by_class[number]
        over_limit = np.sum(down > 1 - traffic_class.availability_target)
        for site in np.argsort(-down, kind="stable")[: max(over_limit, down.any())]:
            rows.append((name, study.sites[site], down[site], down[site] / down.sum(), cause[site, number]))
    return pd.DataFrame(rows, columns=COLUMNS)


def _with_each_further_cause(judged: Judged) -> np.ndarray:
    """Return the unavailability by cause, site and class, where each cause comes on top of those before."""
    params = judged.study.params
    never_short = np.zeros_like(judged.shares)
    fallback_alone = never_short.copy()
    fallback_alone[:, FALLBACK] = judged.shares[:, FALLBACK]
    steps = [
        (params.replace({"keys.manager_unavailability": 0.0}), never_short),
        (params, never_short),
        (params, fallback_alone),
        (params, judged.shares),
    ]
    by_step = [unavailability(at, judged.study.topology, shares) for at, shares in steps]
    return np.stack(by_step)[:, judged.objective.architecture]
