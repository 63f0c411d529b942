"""A study: a checked config, with its network and its source of timelines."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from qkdjax.core import config, limits, units
from qkdjax.core.declare import variant
from qkdjax.core.errors import InputError
from qkdjax.core.traced import refuse_traced
from qkdjax.model import pairwise
from qkdjax.model.demand import by_class
from qkdjax.model.deployment import Deployment
from qkdjax.model.events import Events, events_of
from qkdjax.model.history import History
from qkdjax.model.keys import KEYS, Keys, Pairwise
from qkdjax.model.padding import padded_like
from qkdjax.model.params import (
    TIMELINE_GROUPS,
    Buffer,
    Origin,
    Params,
    as_leaf,
    enters_simulation,
    moves_demand,
    moves_rates,
)
from qkdjax.model.replay import conditions, on_built_pairs
from qkdjax.model.script import Replayed
from qkdjax.model.settings import (
    HOUR,
    SCRIPTS,
    YEAR,
    Bursts,
    DisturbanceRates,
    Disturbances,
    Lengths,
    Profile,
    Run,
)
from qkdjax.model.supply import reach_db
from qkdjax.model.topology import Topology, buffered_sites, build_topology
from qkdjax.network.build import build, read_build
from qkdjax.network.graph import Network
from qkdjax.network.keygraph import KeyGraph
from qkdjax.network.routing import centre_paths, chains
from qkdjax.readers.convert import from_networkx
from qkdjax.readers.logs.coverage import report_uncounted
from qkdjax.readers.logs.event_log import read_disturbances
from qkdjax.readers.logs.rate_log import read_rate_log
from qkdjax.readers.options import NETWORKS, NetworkOptions
from qkdjax.sampling.catalogue import catalogue
from qkdjax.sampling.timeline import Sampler, hourly_load
from qkdjax.solvers import SOLVERS, maintenance
from qkdjax.solvers.base import Gradients, Solver, Term
from qkdjax.solvers.chunks import Chunks

if TYPE_CHECKING:
    import networkx as nx

_FEWEST_TO_GROW = 16  # the first seeds fix the number of groups, whose spread says when to stop


class Config(Params):
    """Every key of a study."""

    network: NetworkOptions = variant(NETWORKS, "metro")
    keys: Keys = variant(KEYS, "pooled")
    deployment: Deployment = Deployment()
    disturbances: Disturbances = variant(SCRIPTS, "default")
    profile: Profile = Profile()
    run: Run = Run()
    solver: Solver = variant(SOLVERS, "multilevel")


class Study:
    """One network under one config.

    `changes` maps the command line's keys, dotted or nested, to values: `{"network": "longhaul",
    "fiber.alpha": 0.25}`. `graph` is a NetworkX graph to use as the network. Bad input raises
    `InputError` here, before anything is simulated.

    `params` is the pytree to differentiate, and `sites` names the sites. `pools` names the key buffers in
    the order of the `buffer.*` arrays: they are the sites or, with pairwise keys, the links.
    """

    chunks: Chunks
    topology: Topology
    padded_topology: Topology  # the same, in the lengths that related studies share
    _routed_for: pairwise.Steady
    _first: "Study | None"  # the relative whose array sizes this one follows

    def __init__(self, changes: Mapping[str, Any] | None = None, *, graph: "nx.Graph | None" = None) -> None:
        settings = _updated(Config(), {} if changes is None else changes)
        self._build(settings, None if graph is None else _own_copy(graph), None)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """As if these keys had been given with the earlier ones. Timelines are shared where they can be."""
        study = object.__new__(type(self))
        study._build(_updated(self.settings, changes), self._graph, self)
        return study

    def moves_layout(self, key: str) -> bool:
        """Whether a run with another value of this leaf may have other routes or other trusted nodes."""
        if moves_rates(key):
            return self.is_pairwise or self.settings.network.insert_trusted
        return self.is_pairwise and moves_demand(key)

    def at(self, values: Mapping[str, Any]) -> Self:
        """The study with the routes and trusted nodes of a separate run at these values of its leaves.

        It is this study itself unless one of the values moves those. Its buffers and prices stay as they are.
        """
        own = self.params.leaves()
        changed = {}
        for key, value in values.items():
            shapes_timelines = enters_simulation(key) and not key.startswith("buffer.")
            # Rounding to float32 is no change.
            if shapes_timelines and not math.isclose(value, own[key], rel_tol=1e-7):
                changed[key] = float(value)
        if not any(map(self.moves_layout, changed)):
            return self
        return self.replace(changed)

    def with_fixed_bursts(self) -> Self:
        """For work that changes no burst factor: its timelines leave out the bursts that move no key."""
        topology, traffic = self.topology, self.params.traffic
        surging = np.asarray(topology.keyed_traffic) * [
            kind.burst_factor > 1 for kind in traffic.classes.values()
        ]
        bursting = (surging[topology.draw_site] * by_class(traffic, topology.draw_share)).any(axis=1)
        if bursting.all():
            return self
        study = copy.copy(self)
        study._shape = ()  # so that no other study takes these timelines over
        study._sample(topology, bursting)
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
    def doubts(self) -> list[str]:
        """A question about each value that may have lost its unit."""
        return config.doubts(self.settings)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.settings.solver.terms(self.seeds)

    def terms_for(self, gradients: Gradients, events: Events) -> tuple[Term, ...]:
        """With those that only these derivatives need."""
        wanted = gradients == Gradients.ALL and len(self.chains) > 0
        return self.terms + (maintenance.differences(self.seeds, events) if wanted else ())

    @property
    def is_random(self) -> bool:
        """Whether seeds differ from each other."""
        return self.sampler.longest_episode_s(self.sampler.events) > 0 or self.params.traffic.noisy

    @property
    def highest_b_min(self) -> float:
        """The most that `buffer.b_min` may be: the smallest b_max of the pools to which it applies."""
        given = self.topology.b_max
        b_max = np.where(given.known, given.value, self.params.buffer.b_max)
        return float(b_max[~self.topology.b_min.known].min(initial=b_max.max()))

    @property
    def is_pairwise(self) -> bool:
        return isinstance(self.settings.keys, Pairwise)

    @property
    def pool_noun(self) -> str:
        return self.settings.keys.noun

    def __repr__(self) -> str:
        run = f"{self.settings.run.days:g} days, {self.seeds} seeds, {self.settings.solver.name} solver"
        return f"<Study of {self.network.name}: {len(self.sites)} sites, {run}>"

    def _build(self, settings: Config, graph: "nx.Graph | None", earlier: "Study | None") -> None:
        self.settings, self._graph = settings, graph
        options = settings.network
        if graph is not None and (options.file is not None or options.name != Config().network.name):
            raise InputError("network: a graph was given, so choose no other network and no network.file.")
        if earlier is not None and earlier.settings.network == options:
            self._given: Network = earlier._given
        else:
            self._given = options.load() if graph is None else from_networkx(graph, options)
        self.network = self._fibre = options.with_trusted(
            self._given,
            alpha=float(settings.fiber.alpha),
            fixed_loss_db=float(settings.fiber.fixed_loss_db),
            max_loss_db=reach_db(settings.qkd, options.min_rate_bps) if options.insert_trusted else 0.0,
        )
        if options.build is not None:
            equipped = read_build(options.build, "network.build")
            self.network = build(self._fibre, equipped, float(settings.fiber.fixed_loss_db))
        traffic = settings.traffic
        self._shape: tuple[Any, ...] = (
            self.network,
            *(
                getattr(settings, name)
                for name in ("keys", "deployment", "disturbances", "bursts", "profile", "run")
            ),
            (self.seeds, traffic.name, traffic.arrivals, traffic.aggregation, *traffic.classes),
        )
        fresh = earlier is None or earlier._shape != self._shape
        if not fresh:
            vars(self).update(vars(earlier) | vars(self))
        else:
            self._lay_out()
        self._first = (earlier._first or earlier) if earlier and self._shares_shapes(earlier) else None
        self.params = _params(settings, settings.keys.by_pool(settings.buffer, self.sites, self.chains))
        if isinstance(settings.keys, Pairwise):
            with jax.ensure_compile_time_eval():
                steady = pairwise.steady(_params(settings, Buffer()), self._pooled)
            if fresh or not all(map(np.array_equal, steady, self._routed_for)):
                self._routed_for = steady
                self._sample(
                    pairwise.with_pairwise_keys(self._pooled, self.key_graph, steady, settings.keys.detours)
                )
        elif fresh:
            self._sample(self._pooled)
        self.check(self.params.leaves())
        self.check_work(points=1)

    def _shares_shapes(self, earlier: "Study") -> bool:
        """Whether to pad this study's arrays, whose lengths vary with the parameters, like its relative's."""
        settings = self.settings
        lengths_vary = self.is_pairwise or settings.network.insert_trusted
        same_run = earlier.settings.keys == settings.keys and earlier.settings.run == settings.run
        return bool(lengths_vary and same_run and earlier.pools == self.pools)

    def _lay_out(self) -> None:
        """All that no differentiable parameter changes."""
        settings, network = self.settings, self.network
        if self.is_pairwise and settings.traffic.aggregation == "routed":
            raise InputError(
                "traffic.aggregation: keys=pairwise already routes all traffic. Set it to local."
            )
        self.chains, paths = chains(network), centre_paths(network)
        self.key_graph = KeyGraph.of(network, self.chains, paths)
        self.sites = tuple(site.name for site in buffered_sites(network))
        self.pools = settings.keys.pools(self.sites, self.chains)
        self.input_warnings = list(self._given.warnings)
        events, self._log_notes = _replayed(settings, self._fibre, self.input_warnings)
        if settings.network.build is not None:
            events = on_built_pairs(events, network, self.chains)
        replayed, self.replay = conditions(self.chains, events, settings.run.end_s)
        self._load = hourly_load(settings.profile, settings.run.end_s)
        sources, source_chain = catalogue(network, self.chains, (), float(settings.network.length_scale))
        history = History.of(
            source_chain,
            sources.kind,
            sources.size,
            chains=len(self.chains),
            conditions=len(replayed),
            replay=self.replay,
            load=self._load,
            run=settings.run,
        )
        self._pooled = build_topology(
            network,
            self.chains,
            paths,
            self.key_graph,
            settings.traffic,
            replayed,
            protected=settings.deployment.protected(self.sites, list(settings.traffic.classes)),
            length_scale=float(settings.network.length_scale),
            history=history,
            peak_load=1.0 if self._load is None else float(self._load.max()),
        )

    def _sample(self, topology: Topology, bursting: np.ndarray | None = None) -> None:
        settings, self.topology = self.settings, topology
        sites = self.sites if settings.traffic.bursty else ()
        self.sampler = Sampler(
            *catalogue(self.network, self.chains, sites, float(settings.network.length_scale)),
            events_of(settings),
            topology,
            self.replay,
            pools=self.pools,
            run=settings.run,
            load=self._load,
            bursting=np.ones(len(topology.draw_site), bool) if bursting is None else bursting,
        )
        most_seeds = limits.SEEDS if settings.run.grows else self.seeds
        first_chunks = None if self._first is None else self._first.chunks
        self.chunks = Chunks(self.sampler, topology.entry_pool, most_seeds, first_chunks)
        self.padded_topology = topology
        if isinstance(settings.keys, Pairwise):
            first = None if self._first is None else self._first.topology
            self.padded_topology = padded_like(topology, first, settings.keys.detours)

    def check(self, values: Mapping[str, Any]) -> None:
        """Check the rules that join several leaves. A value's last axis, if it has any, is of pools."""
        topology = self.topology
        b_min, b_max = np.broadcast_arrays(
            np.where(topology.b_min.known, topology.b_min.value, values["buffer.b_min"]),
            np.where(topology.b_max.known, topology.b_max.value, values["buffer.b_max"]),
        )
        if (wrong := b_min > b_max).any():
            at = tuple(np.argwhere(wrong)[0])
            where = "" if wrong[at[:-1]].all() else f" at {self.pool_noun} {self.pools[at[-1]]}"
            doubts = units.doubts("buffer.b_max", b_max[at], self.params.declaration("buffer.b_max"))
            raise InputError(
                f"buffer.b_min: {b_min[at]:g} bit exceeds buffer.b_max, {b_max[at]:g} bit{where}. "
                + " ".join(["Lower b_min or raise b_max.", *doubts])
            )
        windows = np.multiply(
            values["disturbances.maintenance_per_year"], values["disturbances.maintenance_hours"]
        )
        if windows.max() * HOUR > YEAR:
            raise InputError(
                "disturbances.maintenance_hours: the windows add up to over a year. Shorten them."
            )
        bursts = Bursts(values["bursts.per_month"], values["bursts.minutes"])
        for name in self.params.traffic.classes if self.params.traffic.bursty else ():
            key = f"traffic.classes.{name}.burst_factor"
            if np.max(values[key] * bursts.share) > 1:
                raise InputError(
                    f"{key}: bursts of {np.max(values[key]):g} times the mean for "
                    f"{np.max(bursts.share):.3g} of the time exceed the mean. "
                    "Lower it, bursts.per_month or bursts.minutes."
                )

    def check_work(self, *, points: int, events: Events | None = None) -> None:
        """Refuse a run that could never finish."""
        segments, seconds = self.chunks.segments_at(events), len(self.pools) * self.settings.run.end_s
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


def _updated(settings: Config, changes: Mapping[str, Any]) -> Config:
    if not hasattr(changes, "items"):
        import networkx as nx

        fixes = {Params: "params.leaves()", nx.Graph: "a graph as Study(graph=...)"}
        fix = next((fix for kind, fix in fixes.items() if isinstance(changes, kind)), '{"fiber.alpha": 0.25}')
        raise InputError(f"changes: expected keys with values, got a {type(changes).__name__}. Give {fix}.")
    return config.update(settings, changes)


def _own_copy(graph: "nx.Graph") -> "nx.Graph":
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError("graph: expected a NetworkX graph. Name a file with the key network.file.")
    attributes = [graph.graph, *graph.nodes.values(), *graph.edges.values()]
    refuse_traced(attributes, "graph", "network.length_scale")
    return graph.copy()


def _params(settings: Config, buffer: Buffer) -> Params:
    """Without the keys that name files or lay the network out."""
    narrowed = {
        "network": _part(Lengths, settings.network),
        "disturbances": _part(DisturbanceRates, settings.disturbances),
    }
    params = dataclasses.replace(_part(Params, settings), buffer=buffer, **narrowed)
    params = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else as_leaf(float(leaf)), params)
    own = {key: value for key, value in params.leaves().items() if key.startswith(TIMELINE_GROUPS)}
    return dataclasses.replace(params, origin=Origin(own))


def _part(base: type[Any], section: Any) -> Any:
    return base(**{field.name: getattr(section, field.name) for field in dataclasses.fields(base)})


def _replayed(settings: Config, network: Network, warnings: list[str]) -> tuple[list[Replayed], list[str]]:
    script, run = settings.disturbances, settings.run
    reading = {name: getattr(script, name) for name in ("origin", "date_order", "encoding")}
    events: list[Replayed] = []
    notes: list[str] = []
    if script.file is not None:
        events, notes = read_disturbances(script.file, network, **reading)
        report_uncounted("disturbances.file", events, run, notes, warnings)
    if script.rate_log is not None:
        gaps: dict[str, Any] = {"max_gap_s": script.rate_log_max_gap_s, "gaps": script.rate_log_gaps}
        rates, remarks = read_rate_log(script.rate_log, network, link=script.rate_log_link, **reading, **gaps)
        events, notes = [*events, *rates], [*notes, *remarks]
        report_uncounted("disturbances.rate_log", rates, run, notes, warnings)
    if settings.profile.seasonal and run.days < 365:
        notes.append(
            f"The run covers {run.days:g} days from day {settings.profile.start_day} of the seasonal "
            "profile, and every year is priced like them. Set run.days=366 for a whole year."
        )
    return events, notes
