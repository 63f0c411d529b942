"""The table of the kinds of random events: what each strikes, how often, for how long, and with what effect.

This is the only description of an event. The sampler, the likelihood, the long-run supply and the planner's
sizing all read it, so a kind that a user declares needs no code of its own.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qkdjax.core.traced import is_traced
from qkdjax.model.params import Params
from qkdjax.model.settings import HOUR, MINUTE, MONTH, YEAR, Event

# The numbers of the table, which are all that a timeline knows of `Params`.
Events: TypeAlias = Float[np.ndarray | Array, "rate_or_duration kind"]
# Its rows.
RATE = 0  # in 1/s
DURATION = 1  # in s
# The column of the only kind that is periodic, and that of the only kind that strikes the traffic.
MAINTENANCE = 1
BURST = 5


class Kind(NamedTuple):
    """One row of the table.

    Each thing that it `strikes` is a *source* of such events. That is one of:

    - a `hop`, with its pair of devices;
    - a `km` of fibre; `usual_km` and `rated_km` are only the fibre without and with a cut rate of its own;
    - a `site`, which stops every chain that ends or passes there;
    - a `group` of links;
    - a site's `traffic`.
    """

    stream: str  # picks the random numbers, so a change to it changes every script
    strikes: str
    per_s: Any  # for each source that is not struck already; for fibre, a factor on the source's size
    lasts_s: Any
    rate_key: str | None
    loss_db: Any = None  # what it adds to the loss, or None if it stops the key
    is_periodic: bool = False  # otherwise the waits and the durations are exponential
    is_repair: bool = False  # it may be rare and long, so a plan sizes buffers for it in closed form
    groups: tuple[str, ...] = ()  # the only groups that it strikes, if it names any

    @property
    def stops_key(self) -> bool:
        return self.strikes != "traffic" and self.loss_db is None


def kinds_of(params: Params) -> list[Kind]:
    """Return the table: the built-in kinds, and then those of `disturbances.events`."""
    script = params.disturbances
    stretch = params.network.length_scale
    repair_s = script.repair_hours * HOUR
    built_in = [
        Kind(
            "outage",
            "hop",
            per_s=script.outages_per_month / MONTH,
            lasts_s=script.outage_minutes * MINUTE,
            rate_key="disturbances.outages_per_month",
        ),
        Kind(
            "maintenance",
            "hop",
            per_s=script.maintenance_per_year / YEAR,
            lasts_s=script.maintenance_hours * HOUR,
            rate_key="disturbances.maintenance_per_year",
            is_periodic=True,
        ),
        Kind(
            "step",
            "hop",
            per_s=script.loss_steps_per_month / MONTH,
            lasts_s=script.loss_step_hours * HOUR,
            rate_key="disturbances.loss_steps_per_month",
            loss_db=script.loss_step_db,
        ),
        Kind(
            "cut",
            "usual_km",
            per_s=stretch * script.cuts_per_km_year / YEAR,
            lasts_s=repair_s,
            rate_key="disturbances.cuts_per_km_year",
            is_repair=True,
        ),
        Kind(
            "cut",
            "rated_km",
            per_s=stretch * script.has_own_cuts / YEAR,
            lasts_s=repair_s,
            rate_key=None,
            is_repair=True,
        ),
        Kind(
            "burst",
            "traffic",
            per_s=params.bursts.per_month / MONTH,
            lasts_s=params.bursts.minutes * MINUTE,
            rate_key="bursts.per_month",
        ),
    ]
    return built_in + [_declared(name, event, stretch) for name, event in script.events.items()]


def _declared(name: str, event: Event, stretch: Any) -> Kind:
    """Return the row of a declared event. `stretch` is the factor on all lengths."""
    per_year = event.per_year
    if event.strikes == "km":
        per_year = stretch * per_year
    return Kind(
        f"event {name}",
        event.strikes,
        per_s=per_year / YEAR,
        lasts_s=event.hours * HOUR,
        rate_key=f"disturbances.events.{name}.per_year",
        loss_db=event.loss_db,
        # The closed form knows one chain at a time, so an event at a site or in a group is left to the seeds.
        is_repair=event.loss_db is None and event.strikes in ("hop", "km"),
        groups=event.groups,
    )


def events_of(params: Params) -> Events:
    """Return the rate and the mean duration of each kind of event: in NumPy, unless one of them is traced."""
    kinds = kinds_of(params)
    rows = [[kind.per_s for kind in kinds], [kind.lasts_s for kind in kinds]]
    if is_traced(rows):
        return jnp.array(rows)
    return np.array(rows, float)


def lossy(kinds: list[Kind]) -> list[int]:
    """Return the numbers of the kinds that add loss. Each has one bit of a chain's *loss state*, in order."""
    return [number for number, kind in enumerate(kinds) if kind.loss_db is not None]


def loss_state_bits(lossy_kinds: int) -> Float[np.ndarray, "loss_state lossy_kind"]:
    """Return a matrix that is 1 where a kind of loss is on in a loss state. In the first state, none is."""
    states = np.arange(2**lossy_kinds)
    return (states[:, None] >> np.arange(lossy_kinds)[None]) % 2 * 1.0


def rate_keys(params: Params) -> list[str]:
    """Return the keys of the events' rates."""
    return [kind.rate_key for kind in kinds_of(params) if kind.rate_key is not None]


def switched_off(params: Params) -> list[str]:
    """Return the keys of the rates that are 0. No seed holds such an event, so none tells what one would do.

    The rate of bursts is left out if the traffic has none anyway.
    """
    leaves = params.leaves()
    at_zero = [key for key in rate_keys(params) if leaves[key] == 0]
    if params.traffic.bursty:
        return at_zero
    return [key for key in at_zero if not key.startswith("bursts.")]
