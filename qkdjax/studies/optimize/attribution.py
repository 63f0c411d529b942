"""Which sites keep a class from its target, and why."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from qkdjax.model.service import FALLBACK
from qkdjax.studies.optimize.objective import unavailability
from qkdjax.study import Study

CAUSES = ("delay", "fallback", "unserved")
COLUMNS = ["class", "node", "unavailability", "share", "cause"]


def attribution(
    study: Study,
    architecture: int,
    shares: np.ndarray,
    classes: Collection[str],
    on_pqc: np.ndarray | None = None,
) -> pd.DataFrame:
    """Each site that exceeds a class's limit, the worst first, with its share of the unavailability.

    `on_pqc` gives, by site and class, the cause for traffic that a plan leaves unprotected.
    """
    if not classes:
        return pd.DataFrame([], columns=COLUMNS)
    fallback_alone = np.zeros_like(shares)
    fallback_alone[:, FALLBACK] = shares[:, FALLBACK]
    # The causes are added one by one.
    steps = (np.zeros_like(shares), fallback_alone, shares)
    by_cause = np.stack(
        [unavailability(study.params, study.topology, step)[architecture] for step in steps], axis=1
    )
    rows = []
    for k, (name, kind) in enumerate(study.params.traffic.classes.items()):
        if name in classes:
            down = np.where(study.topology.traffic[:, k] > 0, by_cause[:, -1, k], 0)
            cause = np.diff(by_cause[:, :, k], prepend=0).argmax(axis=1)
            over = down > 1 - kind.availability_target
            for i in np.argsort(-down, kind="stable")[: max(over.sum(), down.any())]:
                why = CAUSES[cause[i]] if on_pqc is None or not on_pqc[i, k] else str(on_pqc[i, k])
                rows.append((name, study.sites[i], down[i], down[i] / down.sum(), why))
    return pd.DataFrame(rows, columns=COLUMNS)
