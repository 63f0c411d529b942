"""How often each kind of random event starts and how long it lasts: all that a timeline knows of `Params`."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.model.params import Params
from qkdjax.model.settings import HOUR, MINUTE, MONTH, YEAR

# A cut is at the usual rate for each km, or at the link's own.
KINDS = OUTAGE, MAINTENANCE, LOSS_STEP, CUT, OWN_CUT, BURST = range(6)
RATE, DURATION = 0, 1  # in 1/s and in s
Events: TypeAlias = Float[np.ndarray | Array, "rate_or_duration kind"]

RATE_KEYS = (
    "disturbances.outages_per_month",
    "disturbances.maintenance_per_year",
    "disturbances.loss_steps_per_month",
    "disturbances.cuts_per_km_year",
    "bursts.per_month",
)


def events_of(params: Params) -> Events:
    """In NumPy, unless one of them is traced. The rates of cuts are factors on a source's size."""
    script, bursts, stretch = params.disturbances, params.bursts, params.network.length_scale
    rows: list[list[Any]] = [
        [
            script.outages_per_month / MONTH,
            script.maintenance_per_year / YEAR,
            script.loss_steps_per_month / MONTH,
            stretch * script.cuts_per_km_year / YEAR,
            stretch * script.has_own_cuts / YEAR,
            bursts.per_month / MONTH,
        ],
        [
            script.outage_minutes * MINUTE,
            script.maintenance_hours * HOUR,
            script.loss_step_hours * HOUR,
            script.repair_hours * HOUR,
            script.repair_hours * HOUR,
            bursts.minutes * MINUTE,
        ],
    ]
    traced = any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(rows))
    return jnp.array(rows) if traced else np.array(rows, float)


def switched_off(params: Params) -> list[str]:
    """The rates that are 0. No seed holds such an event, so none can tell what a first one would do."""
    leaves = params.leaves()
    return [key for key in RATE_KEYS if leaves[key] == 0 and (params.traffic.bursty or "bursts" not in key)]
