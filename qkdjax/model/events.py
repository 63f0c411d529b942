"""How often each kind of random event starts and how long it lasts: all that a timeline knows of `Params`."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.model.params import Params
from qkdjax.model.settings import HOUR, MINUTE, MONTH, YEAR

Events: TypeAlias = Float[np.ndarray | Array, "rate_or_duration kind"]
# The rows of `Events`.
RATE = 0  # in 1/s
DURATION = 1  # in s
# Its columns. A `CUT` comes at the usual rate for each km, and an `OWN_CUT` at the one that its link states.
KINDS = range(6)
OUTAGE, MAINTENANCE, LOSS_STEP, CUT, OWN_CUT, BURST = KINDS

RATE_KEYS = (
    "disturbances.outages_per_month",
    "disturbances.maintenance_per_year",
    "disturbances.loss_steps_per_month",
    "disturbances.cuts_per_km_year",
    "bursts.per_month",
)


class _Timing(NamedTuple):
    per_s: Any
    lasts_s: Any


def events_of(params: Params) -> Events:
    """Return the rate and the mean duration of each kind of event: in NumPy, unless one of them is traced.

    The rates of cuts are factors on a source's size, which grows with the length of its fibre.
    """
    script = params.disturbances
    bursts = params.bursts
    stretch = params.network.length_scale
    repair_s = script.repair_hours * HOUR
    timing = {
        OUTAGE: _Timing(script.outages_per_month / MONTH, script.outage_minutes * MINUTE),
        MAINTENANCE: _Timing(script.maintenance_per_year / YEAR, script.maintenance_hours * HOUR),
        LOSS_STEP: _Timing(script.loss_steps_per_month / MONTH, script.loss_step_hours * HOUR),
        CUT: _Timing(stretch * script.cuts_per_km_year / YEAR, repair_s),
        OWN_CUT: _Timing(stretch * script.has_own_cuts / YEAR, repair_s),
        BURST: _Timing(bursts.per_month / MONTH, bursts.minutes * MINUTE),
    }
    rows = [[timing[kind].per_s for kind in KINDS], [timing[kind].lasts_s for kind in KINDS]]
    if any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(rows)):
        return jnp.array(rows)
    return np.array(rows, float)


def switched_off(params: Params) -> list[str]:
    """Return the keys of the rates that are 0. No seed holds such an event, so none tells what one would do.

    The rate of bursts is left out if the traffic has none anyway.
    """
    leaves = params.leaves()
    at_zero = [key for key in RATE_KEYS if leaves[key] == 0]
    if params.traffic.bursty:
        return at_zero
    return [key for key in at_zero if not key.startswith("bursts.")]
