"""The keys `optimize.*`, which `plan.*` repeats with other defaults."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from qkdjax.core import config, limits
from qkdjax.core.declare import Declaration, Section, setting
from qkdjax.core.errors import InputError, suggest
from qkdjax.design.clock import Clock
from qkdjax.model.params import Buffer
from qkdjax.model.traffic import Traffic
from qkdjax.network.names import site_name
from qkdjax.study import Study

BUFFER = ("b_min", "b_max", "phi")
VARIABLES = (*BUFFER, "refresh_hz", "trusted")
USUAL_SEEDS = 256
_RATE = Declaration(0, "1/s", "", low=0, high=1e6)


class Options(Section):
    """What a search may change, within which bounds, and how long it may go on."""

    key: ClassVar[str] = "optimize"  # the experiment, under whose name the keys stand
    objective: str = setting("lcosec", "", "What to minimise", choices=("lcosec", "npv"))
    architecture: str = setting("hybrid", "", "The architecture to design", choices=("hybrid", "qkd"))
    variables: tuple[str, ...] = setting(
        VARIABLES, "", "What may change; the rest keeps the study's values", choices=(*VARIABLES, "links")
    )
    uniform: tuple[str, ...] = setting((), "", "Variables that take one value in all pools", choices=BUFFER)
    b_min: tuple[float, ...] = setting((1e6, 1e9), "bit", "Bounds on the reserve", low=0, high=1e15)
    b_max: tuple[float, ...] = setting((5e6, 1e9), "bit", "Bounds on the capacity", low=1, high=1e15)
    phi: tuple[float, ...] | None = setting(
        None, "", "Bounds on φ; if null, from 0 to a policy cap of the study's own φ", low=0, high=1
    )
    reserve_share: float = setting(0.9, "", "The most of b_max that b_min may take", above=0, high=1)
    refresh_floor_hz: Any = setting(
        None, "1/s", "Policy floor on f: a number, or a mapping by class; if null, each class's own rate"
    )
    refresh_ceiling_hz: float = setting(
        10.0, "1/s", "Upper bound on f, unless the floor is higher", low=0, high=1e6
    )
    max_key_age_hours: float | None = setting(
        24.0, "h", "Policy limit on b_max / mean demand; null for none", above=0, high=1e9
    )
    max_trusted: int = setting(5, "", "The most trusted nodes to try on one link", low=0, high=50)
    trusted_trials: int = setting(6, "", "The most networks to simulate", low=0, high=1000)
    seeds: int | None = setting(
        None,
        "",
        f"Seeds that the search uses; if null, `run.seeds` up to {USUAL_SEEDS}, or more for a plan",
        low=2,
        high=limits.SEEDS,
    )
    steps: int = setting(40, "", "Gradient steps in one descent", low=4, high=100_000)
    margin: float = setting(
        1.5, "", "Factor on the statistical margin kept below each limit", low=0, high=100
    )
    pareto_points: int = setting(6, "", "Points on the Pareto front; 0 for none", low=0, high=100)
    nodes: int | None = setting(
        None, "", "The most branch-and-bound nodes in one program; if null, 20,000/links²", low=1, high=10**9
    )
    time_limit_s: float | None = setting(
        None,
        "s",
        "A guard on each search, which warns if it strikes; if null, 600 and 2 more for each site",
        above=0,
        high=1e7,
    )
    sketches: int | None = setting(
        None,
        "",
        "With `links`: the most networks to compare by formula; if null, 8,000/√links up to 1,000",
        low=0,
        high=10**7,
    )
    budget: float | None = setting(
        None, "$", "With `links`: protect the most value for this much capital", low=0, high=1e15, typical=3e6
    )
    protect: str = setting(
        "needed",
        "",
        "With `links`: put on QKD what its SLA needs or what pays, or all traffic",
        choices=("needed", "all"),
    )
    max_pairs: int = setting(8, "", "With `links`: the most chains of devices on one link", low=1, high=1000)
    built: Any = setting((), "", "With `links`: links that already have QKD, as [[from,to],…]")
    barred: Any = setting((), "", "With `links`: links that must not get QKD, as [[from,to],…]")
    survive_cut: bool = setting(False, "", "With `links`: give every link a way round, with key to spare")
    stages: int = setting(
        5, "", "With `links`: steps of the order of building and the frontier", low=0, high=100
    )

    cache_price: float = setting(
        2000.0,
        "$",
        "With `links`: a cache of PQC keys at one site, as an alternative to QKD",
        low=0,
        high=1e12,
    )

    def checked(self, key: str) -> Self:
        marked: dict[str, Any] = {
            name: _links(getattr(self, name), f"{key}.{name}") for name in ("built", "barred")
        }
        for ends in marked["barred"]:
            if set(ends) in map(set, marked["built"]):
                raise InputError(f"{key}.barred: {'–'.join(sorted(ends))} is in {key}.built too. Keep one.")
        if not self.plans and (self.budget is not None or self.survive_cut or any(marked.values())):
            raise InputError(
                f"{key}.variables: budget, built, barred and survive_cut apply to the choice of links. "
                "Add links to the list, or use +experiment=plan."
            )
        if self.budget is not None and self.protect == "all":
            raise InputError(f"{key}.protect: with a budget, the money decides what is protected. Drop one.")
        for name in BUFFER:
            bounds = getattr(self, name)
            if bounds is not None and (len(bounds) != 2 or bounds[0] > bounds[1]):
                raise InputError(f"{key}.{name}: give two bounds in order, as [low,high].")
        if not self.moving:
            where = " in QKD-only" if self.variables else ""
            raise InputError(
                f"{key}.variables: nothing is left to choose{where}. List some of {', '.join(VARIABLES)}."
            )
        for name in self.uniform:
            if name not in self.variables:
                raise InputError(
                    f"{key}.uniform: {name} is not in {key}.variables. Add it there, or drop it."
                )
        if self.pareto_points == 1:
            raise InputError(f"{key}.pareto_points: one point is no front. Give 0, or 2 or more.")
        return dataclasses.replace(self, **marked)

    @property
    def plans(self) -> bool:
        """Whether the links, and the traffic to protect, are chosen."""
        return "links" in self.variables

    def clock(self, study: Study) -> Clock:
        """Start the guard on the time of a search."""
        return Clock(self.time_limit_s or 600 + 2 * len(study.sites), f"{self.key}.time_limit_s")

    def highest_phi(self, buffer: Buffer) -> float:
        """Return the most that φ may be, given the study's own `buffer`."""
        if self.phi is not None and "phi" in self.moving:
            return self.phi[1]
        return float(np.max(buffer.phi))

    @property
    def moving(self) -> tuple[str, ...]:
        """The variables that may change. QKD-only has no fallback, and so no φ."""
        return tuple(name for name in self.variables if name != "phi" or self.architecture == "hybrid")

    def floors(self, traffic: Traffic) -> np.ndarray:
        """Return the lowest refresh rate allowed for each class."""
        key = f"{self.key}.refresh_floor_hz"
        given = self.refresh_floor_hz
        floors = {name: float(traffic_class.refresh_hz) for name, traffic_class in traffic.classes.items()}
        if isinstance(given, Mapping):
            for name, value in given.items():
                if name not in floors:
                    raise InputError(f"{key}: there is no class {name}. {suggest(str(name), floors)}")
                floors[name] = config.number(value, _RATE, f"{key}.{name}")
        elif given is not None:
            floors = dict.fromkeys(floors, config.number(given, _RATE, key))
        return np.array(list(floors.values()))


def _links(given: Any, key: str) -> tuple[tuple[str, ...], ...]:
    pairs = () if given is None else given
    if not isinstance(pairs, list | tuple) or any(
        not isinstance(ends, list | tuple) or len(ends) != 2 for ends in pairs
    ):
        raise InputError(f"{key}: expected a list of [from, to], such as [[A,B]], got {given!r:.60}.")
    return tuple(tuple(site_name(end, key) for end in ends) for ends in pairs)
