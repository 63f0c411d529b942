"""Which sites keep a class from its target, and why."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qkdjax.core.precision import in_float64
from qkdjax.model.params import Params
from qkdjax.model.service import FALLBACK, Shares, exposure_of, site_unavailability
from qkdjax.model.topology import Topology
from qkdjax.study import Study

CAUSES = ("delay", "fallback", "unserved")
COLUMNS = ["class", "node", "unavailability", "share", "cause"]


@in_float64
def _by_site(params: Params, topology: Topology, shares: Shares) -> Float[Array, "architecture site class"]:
    return site_unavailability(params, topology, exposure_of(params, topology, shares))


def attribution(
    study: Study, architecture: int, shares: np.ndarray, classes: Collection[str]
) -> pd.DataFrame:
    """Each site that exceeds a class's limit, the worst first, with its share of the unavailability."""
    if not classes:
        return pd.DataFrame([], columns=COLUMNS)
    fallback_alone = np.zeros_like(shares)
    fallback_alone[:, FALLBACK] = shares[:, FALLBACK]
    # The causes are added one by one.
    steps = (np.zeros_like(shares), fallback_alone, shares)
    by_cause = np.stack(
        [_by_site(study.params, study.topology, step)[architecture] for step in steps], axis=1
    )
    rows = []
    for k, (name, kind) in enumerate(study.params.traffic.classes.items()):
        if name in classes:
            down = np.where(study.topology.traffic[:, k] > 0, by_cause[:, -1, k], 0)
            cause = np.diff(by_cause[:, :, k], prepend=0).argmax(axis=1)
            over = down > 1 - kind.availability_target
            for i in np.argsort(-down, kind="stable")[: max(over.sum(), down.any())]:
                rows.append((name, study.sites[i], down[i], down[i] / down.sum(), CAUSES[cause[i]]))
    return pd.DataFrame(rows, columns=COLUMNS)
