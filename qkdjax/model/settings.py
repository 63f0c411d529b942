"""The sections that shape the random timeline: the run, disturbances, bursts and the load profile.

Changing one of these keys draws a new timeline. The units of time that they use are here too.
"""

import dataclasses
from collections import OrderedDict
from typing import Self

from qkdjax.core import limits
from qkdjax.core.declare import REQUIRED, Real, Section, collection, param, setting, with_default
from qkdjax.core.errors import InputError
from qkdjax.network.risks import group_name

# In seconds.
MINUTE = 60
HOUR = 3_600
DAY = 86_400
MONTH = 30 * DAY
YEAR = 365 * DAY

MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


class Lengths(Section):
    """The part of the `network` section that can be differentiated."""

    length_scale: Real = param(
        1.0, "", "Factor on every link's length.", label="Factor on link lengths", above=0, high=1e4
    )


class Run(Section):
    """These keys say how long a run is, and how many random scripts it simulates."""

    seed: int = setting(0, "", "Picks the family of random scripts", low=0, high=2**53, source="")
    seeds: int | None = setting(
        None,
        "",
        "Scripts to simulate; if null 2048, or 32 with `solver=step`",
        low=1,
        high=limits.SEEDS,
        source="",
    )
    days: float = setting(30.0, "day", "Length, with the warm-up", above=0, high=limits.DAYS, source="paper")
    warmup_hours: float = setting(24.0, "h", "Left out of the statistics", low=0, source="paper")
    start: str = setting(
        "steady",
        "",
        "Whether the run begins after years in service, or with buffers that are still full",
        choices=("steady", "full"),
        source="",
    )
    precision: float | None = setting(
        None,
        "",
        "Add seeds until `max_unavailability` and LCoSec have this relative half-width",
        above=0,
        source="",
    )
    budget_s: float | None = setting(None, "s", "Add seeds for at most this long", above=0, source="")
    rare_events: bool = setting(
        False, "", "Draw more and longer events, and weight them, to resolve rare outages", source=""
    )
    sampler: str = setting(
        "auto",
        "",
        "Where events are drawn; `auto` is the host in the `cpu` layout, and the device in the `gpu` layout",
        choices=("auto", "host", "device"),
        source="",
    )
    memory_mb: float = setting(512.0, "MB", "Working memory for timelines and batches", low=1, source="")
    layout: str = setting(
        "auto",
        "",
        "The form of the solvers' programs; `auto` suits JAX's devices, and either form runs on any",
        choices=("auto", "cpu", "gpu"),
        source="",
    )
    device_memory_mb: float | None = setting(
        None,
        "MB",
        "Working memory of each device in the `gpu` layout; if null, what the device has",
        low=1,
        source="",
    )

    @property
    def grows(self) -> bool:
        """Whether seeds may be added."""
        return self.precision is not None or self.budget_s is not None

    @property
    def end_s(self) -> int:
        """The length of the run with its warm-up, in whole seconds."""
        return round(self.days * DAY)

    @property
    def warmup_s(self) -> int:
        return round(self.warmup_hours * HOUR)

    def checked(self, key: str) -> Self:
        if self.warmup_s >= self.end_s:
            raise InputError(
                f"{key}.warmup_hours: {self.warmup_hours:g} h leaves nothing of {key}.days={self.days:g}. "
                "Shorten the warm-up or lengthen the run."
            )
        return self


class Event(Section):
    """A kind of random event. Its waits and its durations are exponential."""

    strikes: str = setting(
        REQUIRED,
        "",
        "What fails: each device pair, each km of fibre, each site with all its links, or each risk group",
        choices=("hop", "km", "site", "group"),
    )
    per_year: Real = param(
        REQUIRED, "1/year", "Its rate, for each thing that it strikes", label="rate", low=0, high=1e7
    )
    hours: Real = param(REQUIRED, "h", "Its mean duration", label="duration", above=0, high=1e6)
    loss_db: Real | None = param(
        None, "dB", "The loss that it adds; if null, it stops the key", label="loss", low=0, high=200
    )
    groups: tuple[str, ...] = setting((), "", "The risk groups that it strikes; if empty, all", source="")

    def checked(self, key: str) -> Self:
        if self.groups and self.strikes != "group":
            raise InputError(f"{key}.groups: this needs {key}.strikes=group. Set that, or name no groups.")
        return dataclasses.replace(self, groups=tuple(map(group_name, self.groups)))


def _failing_devices() -> OrderedDict[str, Event]:
    """Assume that a pair of devices fails once in 10 years, and takes three days to swap."""
    return OrderedDict(device=Event(strikes="hop", per_year=0.1, hours=72.0))


class DisturbanceRates(Section):
    """The part of the `disturbances` section that can be differentiated.

    Rates are per QKD hop while it works. Durations are exponential, except for maintenance.
    """

    name: str = setting("default", "", "The script; choose it with `disturbances=`", source="")
    outages_per_month: Real = param(
        2.0, "1/month", "Key-rate outages, such as recalibration", label="Rate of key outages", low=0
    )
    outage_minutes: Real = param(45.0, "min", "Their mean duration", label="Length of a key outage", above=0)
    maintenance_per_year: Real = param(
        4.0, "1/year", "Evenly spaced maintenance windows", label="Rate of maintenance stops", low=0
    )
    maintenance_hours: Real = param(2.0, "h", "Their duration", label="Length of a maintenance stop", above=0)
    loss_steps_per_month: Real = param(
        0.5, "1/month", "Temporary steps in loss", label="Rate of loss steps", low=0
    )
    loss_step_hours: Real = param(6.0, "h", "Their mean duration", label="Length of a loss step", above=0)
    loss_step_db: Real = param(3.0, "dB", "Their size", label="Size of a loss step", low=0, high=200)
    cuts_per_km_year: Real = param(
        3e-3, "1/km/year", "Cuts of the quantum channel", label="Rate of fibre cuts", low=0
    )
    repair_hours: Real = param(8.0, "h", "Mean time to repair a cut", label="Time to repair a cut", above=0)
    events: OrderedDict[str, Event] = collection(OrderedDict, Event)

    def checked(self, key: str) -> Self:
        if len(self.events) > limits.EVENT_KINDS:
            raise InputError(f"{key}.events: declare at most {limits.EVENT_KINDS} kinds.")
        if sum(event.loss_db is not None for event in self.events.values()) > limits.LOSSY_KINDS:
            raise InputError(
                f"{key}.events: at most {limits.LOSSY_KINDS} kinds may have a loss_db. Merge some."
            )
        return self

    @property
    def has_own_cuts(self) -> Real:
        """The factor, 1 or 0, on the rates of cuts that links state for themselves.

        `disturbances=none` stops those cuts too, unless `cuts_per_km_year` turns cuts on again.
        """
        if self.name != "none":
            return 1.0
        return 1.0 * (self.cuts_per_km_year != 0)  # the rate may be traced, which an `if` cannot test

    def cuts_a_year(self, km: float, own_rate: float | None) -> float:
        """Return how often a year some fibre is cut, at its `own_rate` or else at the usual one."""
        per_km = self.cuts_per_km_year
        if own_rate is not None:
            per_km = own_rate * self.has_own_cuts
        return float(per_km) * km


class Disturbances(DisturbanceRates):
    """The whole `disturbances` section: the random events, and the logs to replay on top of them."""

    file: str | None = setting(None, "", "Events or a dated log to replay on top", path=True, source="")
    rate_log: str | None = setting(None, "", "A key-rate log to replay", path=True, source="")
    rate_log_link: tuple[str, ...] = setting(
        (), "", "The link to replay it on, as [from,to]; picks its rows from a log of several", source=""
    )
    rate_log_max_gap_s: float | None = setting(None, "s", "A longer silence is a gap", above=0, source="")
    rate_log_gaps: str = setting("zero", "", "In a gap: no key, or the curve's", choices=("zero", "model"))
    origin: str | None = setting(None, "", "The date and time in the logs that is time 0", source="")
    date_order: str | None = setting(None, "", "How to read 01/02/2024", choices=("dmy", "mdy"), source="")
    encoding: str | None = setting(None, "", "Code page of logs that are not Unicode", source="")


class Field(Disturbances):
    """The default script, and devices that fail."""

    name: str = with_default(Disturbances, "name", "field")
    events: OrderedDict[str, Event] = collection(_failing_devices, Event)


SCRIPTS = {
    "default": Disturbances,
    "field": Field,
    "none": lambda: Disturbances(
        name="none",
        outages_per_month=0.0,
        maintenance_per_year=0.0,
        loss_steps_per_month=0.0,
        cuts_per_km_year=0.0,
    ),
}


class Bursts(Section):
    """Each site is either calm or in a burst, which multiplies the rate of each of its classes by its β."""

    per_month: Real = param(
        6.0, "1/month", "Rate at which a calm site enters a burst", label="Rate of traffic bursts", low=0
    )
    minutes: Real = param(30.0, "min", "Mean duration of a burst", label="Length of a traffic burst", above=0)

    @property
    def share(self) -> Real:
        """The long-run share of time in a burst."""
        odds = self.per_month * self.minutes * MINUTE / MONTH
        return odds / (1 + odds)


class Profile(Section):
    """These factors multiply every message rate. Each list is scaled to a mean of 1; an empty one is flat."""

    daily: tuple[float, ...] = setting((), "", "24 hourly factors, from midnight", low=0, source="")
    seasonal: tuple[float, ...] = setting((), "", "12 monthly factors, from January", low=0, source="")
    start_day: int = setting(1, "", "Day of the year at time 0", low=1, high=365, source="")

    def checked(self, key: str) -> Self:
        for name, factors, size in (("daily", self.daily, 24), ("seasonal", self.seasonal, 12)):
            if factors and (len(factors) != size or not any(factors)):
                raise InputError(f"{key}.{name}: give {size} factors that are not all 0, or [] for none.")
        return self
