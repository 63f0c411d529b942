"""The `Study`, which every estimate and experiment starts from.

A study is made in three steps: its network, the layout of that, and its routes and timelines. `replace` makes
a *relative*, which takes over from the earlier study each step that its changes leave as it is.
"""

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Bool

from qkdjax.core import config, limits
from qkdjax.model.demand import by_class
from qkdjax.model.events import Events, events_of, kinds_of
from qkdjax.model.keys import Pairwise, RoutedFor
from qkdjax.model.params import Params, enters_simulation, moves_rates
from qkdjax.model.replay import Replay
from qkdjax.model.topology import Topology
from qkdjax.network.graph import Network
from qkdjax.network.keygraph import KeyGraph
from qkdjax.network.routing import Chain
from qkdjax.sampling.catalogue import catalogue
from qkdjax.sampling.timeline import Sampler
from qkdjax.solvers import maintenance
from qkdjax.solvers.base import Gradients, Term
from qkdjax.solvers.chunks import Chunks
from qkdjax.study import checks
from qkdjax.study.layout import Layout, Networks, equip, lay_out, load_network, own_copy, timeline_inputs
from qkdjax.study.settings import Config, params_of, updated

if TYPE_CHECKING:
    import networkx as nx

_FEWEST_TO_GROW = 16  # the first seeds fix the number of groups, whose spread says when to stop
_FLOAT32_ROUNDING = 1e-7  # a value that differs by no more than this share has not changed


class Study:
    """One network under one config.

    `changes` maps the command line's keys, dotted or nested, to values: `{"network": "longhaul",
    "fiber.alpha": 0.25}`. `graph` is a NetworkX graph to use as the network. Bad input raises
    `InputError` here, before anything is simulated.

    `params` is the pytree to differentiate, and `sites` names the sites. `pools` names the key buffers in
    the order of the `buffer.*` arrays: they are the sites or, with pairwise keys, the links.
    """

    settings: Config
    params: Params
    topology: Topology
    padded_topology: Topology  # the same, in the array lengths that relatives share
    sampler: Sampler
    chunks: Chunks

    _graph: "nx.Graph | None"
    _networks: Networks
    _layout: Layout
    _timeline_inputs: tuple[Any, ...] | None  # None if no relative may take the timelines over
    _routed_for: RoutedFor
    _first: "Study | None"  # the relative whose array lengths this study follows

    def __init__(self, changes: Mapping[str, Any] | None = None, *, graph: "nx.Graph | None" = None) -> None:
        settings = updated(Config(), {} if changes is None else changes)
        if graph is not None:
            graph = own_copy(graph)
        self._set_up(settings, graph, earlier=None)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Return the study as if these keys had been given with the earlier ones.

        The two studies share their timelines where they can.
        """
        study = object.__new__(type(self))  # `__init__` would begin from the defaults
        study._set_up(updated(self.settings, changes), self._graph, earlier=self)
        return study

    def moves_layout(self, key: str) -> bool:
        """Return whether a run with another value of this leaf may have other routes or trusted nodes."""
        moves_trusted_nodes = self.settings.network.insert_trusted and moves_rates(key)
        return moves_trusted_nodes or self.settings.keys.moves_routes(key)

    def at(self, values: Mapping[str, Any]) -> Self:
        """Return the study with the routes and trusted nodes of a separate run at these values of its leaves.

        It is this study itself unless one of the values moves those. Its buffers and prices stay as they are.
        """
        own = self.params.leaves()
        changed = {}
        for key, value in values.items():
            shapes_timelines = enters_simulation(key) and not key.startswith("buffer.")
            if shapes_timelines and not math.isclose(value, own[key], rel_tol=_FLOAT32_ROUNDING):
                changed[key] = float(value)
        if not any(self.moves_layout(key) for key in changed):
            return self
        return self.replace(changed)

    def with_fixed_bursts(self) -> Self:
        """Return a study whose timelines leave out the bursts that move no key.

        It is quicker to simulate, but only right for work that changes no burst factor.
        """
        topology = self.topology
        traffic = self.params.traffic
        class_surges = np.array([kind.burst_factor > 1 for kind in traffic.classes.values()])
        surging = np.where(class_surges, topology.keyed_traffic, 0)
        draw_surging = surging[topology.draw_site] * by_class(traffic, topology.draw_share)
        bursting = draw_surging.any(axis=1)
        if bursting.all():
            return self
        study = copy.copy(self)
        study._timeline_inputs = None  # a relative may have other burst factors
        study._make_timelines(topology, bursting)
        return study

    @property
    def network(self) -> Network:
        """The network that is simulated, with its trusted nodes and its build."""
        return self._networks.built

    @property
    def fibre(self) -> Network:
        """The network that carries the messages, before `network.build` lays its chains of devices."""
        return self._networks.fibre

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the sites, without the trusted nodes."""
        return self._layout.sites

    @property
    def pools(self) -> tuple[str, ...]:
        """The names of the key buffers."""
        return self._layout.pools

    @property
    def chains(self) -> list[Chain]:
        return self._layout.chains

    @property
    def key_graph(self) -> KeyGraph:
        return self._layout.key_graph

    @property
    def replay(self) -> Replay:
        """When the replayed events change each chain."""
        return self._layout.replay

    @property
    def input_warnings(self) -> list[str]:
        """The warnings about the network and the logs."""
        return self._layout.warnings

    @property
    def config(self) -> dict[str, Any]:
        """Every key with its value, nested; `Study(config)` repeats the study."""
        mapping = config.to_mapping(self.settings)
        mapping["run"]["seeds"] = self.seeds
        return mapping

    @property
    def seeds(self) -> int:
        """The number of seeds to simulate or, if the run may add seeds, to begin with."""
        seeds = self.settings.run.seeds or self.settings.solver.usual_seeds
        if self.settings.run.grows:
            return max(seeds, _FEWEST_TO_GROW)
        return seeds

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about, or done to, the input files."""
        curve_notes = getattr(self.settings.qkd, "notes", ())  # only a curve from a file has any
        return (*self.network.notes, *curve_notes, *self._layout.notes)

    @property
    def doubts(self) -> list[str]:
        """A question about each value that may have lost its unit."""
        return config.doubts(self.settings)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The signed means over seeds that make up the solver's estimate."""
        return self.settings.solver.terms(self.seeds)

    def terms_for(self, gradients: Gradients, events: Events) -> tuple[Term, ...]:
        """Return the solver's terms, and any that only the derivatives in maintenance need."""
        if gradients == Gradients.ALL and len(self.chains) > 0:
            return self.terms + maintenance.differences(self.seeds, events)
        return self.terms

    @property
    def is_random(self) -> bool:
        """Whether seeds differ from each other."""
        has_events = self.sampler.longest_episode_s(self.sampler.events) > 0
        return has_events or self.params.traffic.noisy

    @property
    def highest_b_min(self) -> float:
        """The most that `buffer.b_min` may be: the smallest b_max of the pools to which it applies."""
        given = self.topology.b_max
        b_max = np.where(given.known, given.value, self.params.buffer.b_max)
        applies = ~self.topology.b_min.known
        return float(b_max[applies].min(initial=b_max.max()))

    @property
    def is_pairwise(self) -> bool:
        """Whether the keys are pairwise. Prefer a question to `settings.keys` or `topology.spending`."""
        return isinstance(self.settings.keys, Pairwise)

    @property
    def pool_noun(self) -> str:
        """What has a pool, in messages: a "site" or a "link"."""
        return self.settings.keys.noun

    def __repr__(self) -> str:
        run = f"{self.settings.run.days:g} days, {self.seeds} seeds, {self.settings.solver.name} solver"
        return f"<Study of {self.network.name}: {len(self.sites)} sites, {run}>"

    def check(self, values: Mapping[str, Any]) -> None:
        """Check the rules that join several leaves. A value's last axis, if it has any, is of pools."""
        checks.reserves_fit(values, self.params, self.topology, self.pools, self.pool_noun)
        checks.maintenance_fits(values)
        checks.bursts_fit(values, self.params.traffic)

    def check_work(self, *, points: int, events: Events | None = None) -> None:
        """Refuse a run of so many `points` if it could never finish, at these `events` or the study's own."""
        checks.work_can_finish(
            self.terms,
            points=points,
            segments=self.chunks.segments_at(events),
            pool_seconds=len(self.pools) * self.settings.run.end_s,
        )

    def _set_up(self, settings: Config, graph: "nx.Graph | None", earlier: "Study | None") -> None:
        """Assign every field, and take from the `earlier` study what `settings` leave as it is."""
        self.settings = settings
        self._graph = graph
        keys = settings.keys

        if earlier is not None and earlier.settings.network == settings.network:
            given = earlier._networks.given
        else:
            given = load_network(settings, graph)
        self._networks = equip(settings, given)

        self._timeline_inputs = timeline_inputs(settings, self.network, self.seeds)
        if earlier is not None and earlier._timeline_inputs == self._timeline_inputs:
            self._layout = earlier._layout
        else:
            self._layout = lay_out(settings, self._networks)
        self.params = params_of(settings, keys.by_pool(settings.buffer, self.sites, self.chains))

        self._first = self._first_relative(earlier)
        self._routed_for = keys.routed_for(self.params, self._layout.pooled)
        if earlier is not None and self._has_routes_of(earlier):
            self.topology = earlier.topology
            self.padded_topology = earlier.padded_topology
            self.sampler = earlier.sampler
            self.chunks = earlier.chunks
        else:
            topology = keys.topology(self._layout.pooled, self.key_graph, self._routed_for)
            self._make_timelines(topology, bursting=np.ones(len(topology.draw_site), bool))

        self.check(self.params.leaves())
        self.check_work(points=1)

    def _has_routes_of(self, earlier: "Study") -> bool:
        """Return whether this study has the layout of the `earlier` one, and would choose the same routes."""
        if self._layout is not earlier._layout:
            return False
        pairs = zip(self._routed_for, earlier._routed_for, strict=True)
        return all(np.array_equal(own, theirs) for own, theirs in pairs)

    def _first_relative(self, earlier: "Study | None") -> "Study | None":
        """Return the relative whose array lengths this study should follow, to share its programs."""
        # Lengths vary only if some leaf moves the layout, and if any does then the attenuation does.
        if earlier is None or not self.moves_layout("fiber.alpha"):
            return None
        is_alike = (
            earlier.settings.keys == self.settings.keys
            and earlier.settings.run == self.settings.run
            and earlier.pools == self.pools
        )
        if not is_alike:
            return None
        return earlier._first or earlier

    def _make_timelines(self, topology: Topology, bursting: Bool[np.ndarray, " draw"]) -> None:
        """Take `topology`, and make the source of its timelines. Only the `bursting` draws get bursts."""
        settings = self.settings
        first_topology = None
        first_chunks = None
        if self._first is not None:
            first_topology = self._first.topology
            first_chunks = self._first.chunks
        self.topology = topology
        self.padded_topology = settings.keys.padded(topology, first_topology)

        bursting_sites = self.sites if settings.traffic.bursty else ()
        length_scale = float(settings.network.length_scale)
        kinds = kinds_of(settings)
        sources, source_chain = catalogue(kinds, self.network, self.chains, bursting_sites, length_scale)
        self.sampler = Sampler(
            sources,
            source_chain,
            events_of(settings),
            topology,
            self.replay,
            pools=self.pools,
            run=settings.run,
            load=self._layout.load,
            bursting=bursting,
        )
        most_seeds = limits.SEEDS if settings.run.grows else self.seeds
        self.chunks = Chunks(self.sampler, topology.entry_pool, most_seeds, first_chunks)
