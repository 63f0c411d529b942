"""Which sites keep a class from its target, and why."""

from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qkdjax.estimation.flat import in_float64
from qkdjax.model.params import Params
from qkdjax.model.service import service_levels
from qkdjax.model.topology import Given, Topology
from qkdjax.study import Study

CAUSES = ("delay", "fallback", "unserved")
COLUMNS = ["class", "node", "unavailability", "share", "cause"]


def blame(study: Study, architecture: int, shares: np.ndarray, classes: Collection[str]) -> pd.DataFrame:
    """Each site that exceeds a class's limit, the worst first, with its share of the unavailability."""
    rows = []
    steps = _by_site(study.params, study.topology, shares)[:, :, architecture] if classes else np.zeros(0)
    for k, (name, each) in enumerate(study.params.traffic.classes.items()):
        if name in classes:
            down = np.where(study.topology.traffic[:, k] > 0, steps[:, -1, k], 0)
            cause = np.diff(steps[:, :, k], prepend=0).argmax(axis=1)
            over = down > 1 - each.availability_target
            for i in np.argsort(-down, kind="stable")[: max(over.sum(), down.any())]:
                rows.append((name, study.sites[i], down[i], down[i] / down.sum(), CAUSES[cause[i]]))
    return pd.DataFrame(rows, columns=COLUMNS)


@in_float64
def _by_site(params: Params, topology: Topology, shares: Array) -> Float[Array, "site cause 3 class"]:
    """Each site's unavailability as a network of its own, as the causes are added one by one."""
    phi = topology.phi.otherwise(params.buffer.phi)
    params = params.replace({"buffer.phi": 0.0})

    def alone(centre_km: Array, neighbour_km: Array, phi: Array, shares: Array) -> Array:
        own = (
            jnp.ones_like(topology.traffic[:1]),
            centre_km[None],
            neighbour_km[None],
            Given(phi[None], np.ones(1, bool)),
        )
        site = eqx.tree_at(
            lambda each: (each.traffic, each.centre_km, each.neighbour_km, each.phi), topology, own
        )
        steps = jnp.array([[0, 0], [1, 0], [1, 1]])[:, None, :, None] * shares[None, None]
        return jax.vmap(lambda step: service_levels(params, site, step).unavailability)(steps)

    return jax.vmap(alone)(jnp.asarray(topology.centre_km), jnp.asarray(topology.neighbour_km), phi, shares)
