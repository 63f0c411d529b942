"""The rules that join several keys, which no single key's range can state. Each raises `InputError`.

The `values` of a check map keys to one value each, or to arrays of several points' values.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qkdjax.core import limits, units
from qkdjax.core.errors import InputError
from qkdjax.model.params import Params
from qkdjax.model.settings import HOUR, YEAR, Bursts
from qkdjax.model.topology import Topology
from qkdjax.model.traffic import Traffic
from qkdjax.solvers.base import Term


def reserves_fit(
    values: Mapping[str, Any], params: Params, topology: Topology, pools: Sequence[str], noun: str
) -> None:
    """Refuse a b_min above the b_max of its pool. `pools` and `noun` are for naming that pool."""
    b_min, b_max = np.broadcast_arrays(
        np.where(topology.b_min.known, topology.b_min.value, values["buffer.b_min"]),
        np.where(topology.b_max.known, topology.b_max.value, values["buffer.b_max"]),
    )
    too_high = b_min > b_max
    if not too_high.any():
        return
    first = tuple(np.argwhere(too_high)[0])
    point = first[:-1]
    pool = first[-1]
    where = "" if too_high[point].all() else f" at {noun} {pools[pool]}"
    doubts = units.doubts("buffer.b_max", b_max[first], params.declaration("buffer.b_max"))
    raise InputError(
        f"buffer.b_min: {b_min[first]:g} bit exceeds buffer.b_max, {b_max[first]:g} bit{where}. "
        + " ".join(["Lower b_min or raise b_max.", *doubts])
    )


def maintenance_fits(values: Mapping[str, Any]) -> None:
    """Refuse more maintenance in a year than a year holds."""
    hours = np.multiply(values["disturbances.maintenance_per_year"], values["disturbances.maintenance_hours"])
    if hours.max() * HOUR > YEAR:
        raise InputError("disturbances.maintenance_hours: the windows add up to over a year. Shorten them.")


def bursts_fit(values: Mapping[str, Any], traffic: Traffic) -> None:
    """Refuse bursts that alone exceed a class's mean rate, since its calm rate would be negative."""
    if not traffic.bursty:
        return
    share = Bursts(values["bursts.per_month"], values["bursts.minutes"]).share
    for name in traffic.classes:
        key = f"traffic.classes.{name}.burst_factor"
        if np.max(values[key] * share) > 1:
            raise InputError(
                f"{key}: bursts of {np.max(values[key]):g} times the mean for "
                f"{np.max(share):.3g} of the time exceed the mean. "
                "Lower it, bursts.per_month or bursts.minutes."
            )


def work_can_finish(terms: Sequence[Term], *, points: int, segments: float, pool_seconds: int) -> None:
    """Refuse a run beyond the limits. `segments` and `pool_seconds` measure one seed at one point."""
    if segments > limits.SEGMENTS_PER_SEED:
        raise InputError(
            f"run.days: one seed would hold about {segments:.2g} events, and the limit is "
            f"{limits.SEGMENTS_PER_SEED:.2g}. Shorten the run, or make disturbances and bursts rarer."
        )
    for term in terms:
        if term.steps:
            steps = pool_seconds * term.seeds * points
            _within_limit(steps, limits.STEPS_PER_RUN, "site-seconds", other_fix=", or solver=event")
        else:
            _within_limit(segments * term.seeds * points, limits.SEGMENTS_PER_RUN, "events")


def _within_limit(work: float, limit: float, unit: str, other_fix: str = "") -> None:
    if work > limit:
        raise InputError(
            f"run.seeds: the run would simulate about {work:.2g} {unit}, "
            f"and the limit is {limit:.2g}. Use fewer seeds, days or parameter points{other_fix}."
        )
