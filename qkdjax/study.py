"""A study: a checked config, with its network and its source of timelines."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import networkx as nx
import numpy as np

from qkdjax.core import config, limits
from qkdjax.core.declare import variant
from qkdjax.core.errors import InputError, suggest
from qkdjax.model.disturbances.event_log import read_disturbances
from qkdjax.model.disturbances.rate_log import read_rate_log
from qkdjax.model.disturbances.script import Replayed
from qkdjax.model.params import Params
from qkdjax.model.settings import SCRIPTS, Bursts, Disturbances, Profile, Run
from qkdjax.model.supply import reach_db
from qkdjax.model.timeline import Sampler, hourly_load
from qkdjax.model.topology import buffered_sites, build_topology
from qkdjax.network.convert import from_networkx
from qkdjax.network.graph import Network
from qkdjax.network.options import NETWORKS, NetworkOptions
from qkdjax.network.routing import chains
from qkdjax.solvers import SOLVERS
from qkdjax.solvers.base import Solver, Term
from qkdjax.solvers.chunks import Chunks

_FEWEST_TO_GROW = 16  # the first seeds fix the number of groups, whose spread says when to stop


class Config(Params):
    """Every key of a study."""

    network: NetworkOptions = variant(NETWORKS, "metro")
    disturbances: Disturbances = variant(SCRIPTS, "default")
    bursts: Bursts = Bursts()
    profile: Profile = Profile()
    run: Run = Run()
    solver: Solver = variant(SOLVERS, "multilevel")


class Study:
    """One network under one config.

    `changes` maps the command line's keys, dotted or nested, to values: `{"network": "longhaul",
    "fiber.alpha": 0.25}`. `graph` is a NetworkX graph to use as the network. Bad input raises
    `InputError` here, before anything is simulated.

    `params` is the pytree to differentiate, and `sites` names the sites in the order of per-site arrays.
    """

    def __init__(self, changes: Mapping[str, Any] | None = None, *, graph: nx.Graph | None = None) -> None:
        self._build(config.update(Config(), changes or {}), None if graph is None else graph.copy(), None)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """As if these keys had been given with the earlier ones. Timelines are shared where they can be."""
        study = object.__new__(type(self))
        study._build(config.update(self.settings, changes), self._graph, self)
        return study

    @property
    def config(self) -> dict[str, Any]:
        """Every key with its value, nested; `Study(config)` repeats the study."""
        mapping = config.to_mapping(self.settings)
        mapping["run"]["seeds"] = self.seeds
        return mapping

    @property
    def seeds(self) -> int:
        seeds = self.settings.run.seeds or self.settings.solver.usual_seeds
        return max(seeds, _FEWEST_TO_GROW) if self.settings.run.grows else seeds

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about, or done to, the input files."""
        return *self.network.notes, *getattr(self.settings.qkd, "notes", ()), *self._log_notes

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.settings.solver.terms(self.seeds)

    @property
    def is_random(self) -> bool:
        """Whether seeds differ from each other."""
        return self.sampler.random or self.params.traffic.noisy

    def __repr__(self) -> str:
        run = f"{self.settings.run.days:g} days, {self.seeds} seeds, {self.settings.solver.name} solver"
        return f"<Study of {self.network.name}: {len(self.sites)} sites, {run}>"

    def _build(self, settings: Config, graph: nx.Graph | None, earlier: "Study | None") -> None:
        self.settings, self._graph = settings, graph
        options = settings.network
        if graph is not None and (options.file is not None or options.name != Config().network.name):
            raise InputError("network: a graph was given, so choose no other network and no network.file.")
        if earlier is not None and earlier.settings.network == options:
            self._given: Network = earlier._given
        else:
            self._given = options.load() if graph is None else from_networkx(graph, options)
        self.network = options.with_trusted(
            self._given,
            alpha=float(settings.fiber.alpha),
            fixed_loss_db=float(settings.fiber.fixed_loss_db),
            max_loss_db=reach_db(settings.qkd, options.min_rate_bps) if options.insert_trusted else 0.0,
        )
        self.sites = tuple(site.name for site in buffered_sites(self.network))
        self.params = _params(settings, self.sites)
        self._shape: tuple[Any, ...] = (
            self.network,
            *(getattr(settings, name) for name in ("disturbances", "bursts", "profile", "run")),
            (self.seeds, settings.traffic.arrivals, settings.traffic.aggregation, *settings.traffic.classes),
        )
        if earlier is not None and earlier._shape == self._shape:
            for name in ("_log_notes", "topology", "sampler", "chunks"):
                setattr(self, name, getattr(earlier, name))
        else:
            self._lay_out()
        self.check(self.params.leaves())
        self.check_work(points=1)

    def _lay_out(self) -> None:
        settings, network = self.settings, self.network
        events, self._log_notes = _replayed(settings, network)
        load, links = hourly_load(settings.profile, settings.run.end_s), chains(network)
        bursts = settings.bursts if settings.traffic.arrivals == "mmpp" else None
        self.topology, replay = build_topology(
            network,
            links,
            settings.traffic,
            events,
            end_s=settings.run.end_s,
            loss_step_db=settings.disturbances.loss_step_db,
            burst_share=0.0 if bursts is None else bursts.share,
            peak_load=1.0 if load is None else float(load.max()),
        )
        self.sampler = Sampler(
            network,
            links,
            self.topology,
            replay,
            run=settings.run,
            disturbances=settings.disturbances,
            bursts=bursts,
            load=load,
        )
        self.chunks = Chunks(
            self.sampler, self.topology.entry_site, limits.SEEDS if settings.run.grows else self.seeds
        )

    def check(self, values: Mapping[str, Any]) -> None:
        """Check the rules that join several leaves. A value's last axis, if it has any, is of sites."""
        topology = self.topology
        b_min, b_max = np.broadcast_arrays(
            np.where(topology.b_min.known, topology.b_min.value, values["buffer.b_min"]),
            np.where(topology.b_max.known, topology.b_max.value, values["buffer.b_max"]),
        )
        if (wrong := b_min > b_max).any():
            at = tuple(np.argwhere(wrong)[0])
            where = "" if wrong[at[:-1]].all() else f" at site {self.sites[at[-1]]}"
            raise InputError(
                f"buffer.b_min: {b_min[at]:g} bit exceeds buffer.b_max, {b_max[at]:g} bit{where}. "
                "Lower b_min or raise b_max."
            )
        for name in self.params.traffic.classes:
            key = f"traffic.classes.{name}.burst_factor"
            if np.max(values[key]) * topology.burst_share > 1:
                raise InputError(
                    f"{key}: bursts of {np.max(values[key]):g} times the mean for "
                    f"{topology.burst_share:.3g} of the time exceed the mean. "
                    "Lower it, bursts.per_month or bursts.minutes."
                )

    def check_work(self, *, points: int) -> None:
        """Refuse a run that could never finish."""
        segments, seconds = self.chunks.segments_per_seed, len(self.sites) * self.settings.run.end_s
        if segments > limits.SEGMENTS_PER_SEED:
            raise InputError(
                f"run.days: one seed would hold about {segments:.2g} events, and the limit is "
                f"{limits.SEGMENTS_PER_SEED:.2g}. Shorten the run, or make disturbances and bursts rarer."
            )
        for term in self.terms:
            work, limit, unit = (
                (seconds, limits.STEPS_PER_RUN, "site-seconds")
                if term.steps
                else (segments, limits.SEGMENTS_PER_RUN, "events")
            )
            if work * term.seeds * points > limit:
                fix = ", or solver=event" if term.steps else ""
                raise InputError(
                    f"run.seeds: the run would simulate about {work * term.seeds * points:.2g} {unit}, "
                    f"and the limit is {limit:.2g}. Use fewer seeds, days or parameter points{fix}."
                )


def _params(settings: Config, sites: tuple[str, ...]) -> Params:
    """The study's parameters, with per-site values as arrays in site order."""
    resolved = {}
    for key, value, declared in config.entries(settings.buffer):
        if isinstance(value, dict):
            if unknown := [name for name in value if name != "default" and name not in set(sites)]:
                raise InputError(f"buffer.{key}: there is no site {unknown[0]}. {suggest(unknown[0], sites)}")
            value = np.array([value.get(site, value.get("default", declared.default)) for site in sites])
        if np.ndim(value) and len(value) != len(sites):
            raise InputError(
                f"buffer.{key}: give one value, or one for each of the {len(sites)} sites, not {len(value)}."
            )
        resolved[key] = value
    fields = {field.name: getattr(settings, field.name) for field in dataclasses.fields(Params)}
    fields["buffer"] = dataclasses.replace(settings.buffer, **resolved)
    params = Params(**fields)
    return jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else float(leaf), params)


def _replayed(settings: Config, network: Network) -> tuple[list[Replayed], list[str]]:
    script, run = settings.disturbances, settings.run
    dates: dict[str, Any] = {"origin": script.origin, "date_order": script.date_order}
    events: list[Replayed] = []
    notes: list[str] = []
    if script.file is not None:
        events, notes = read_disturbances(script.file, network, **dates)
    if script.rate_log is not None:
        gaps: dict[str, Any] = {"max_gap_s": script.rate_log_max_gap_s, "gaps": script.rate_log_gaps}
        rates, remarks = read_rate_log(script.rate_log, network, link=script.rate_log_link, **dates, **gaps)
        events, notes = [*events, *rates], [*notes, *remarks]
    if missed := sum(
        event.start_s + event.duration_s <= run.warmup_s or event.start_s >= run.end_s for event in events
    ):
        notes.append(
            f"{missed:,} of {len(events):,} replayed intervals lie within the warm-up or outside the run, "
            "and are not counted. See run.days, run.warmup_hours and disturbances.origin."
        )
    if settings.profile.seasonal and run.days < 365:
        notes.append(
            f"The run covers {run.days:g} days from day {settings.profile.start_day} of the seasonal "
            "profile, and every year is priced like them. Set run.days=366 for a whole year."
        )
    return events, notes
