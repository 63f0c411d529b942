"""From a config to its network, and from that to the sites, chains and replayed events of a study.

A `Layout` takes time to make, since it reads the logs and walks the whole network. So `Study.replace` hands
it on to the new study whenever it still fits.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from qkdjax.core.errors import InputError, suggest
from qkdjax.core.traced import refuse_traced
from qkdjax.model.events import kinds_of
from qkdjax.model.history import History
from qkdjax.model.pooled import pooled_topology
from qkdjax.model.replay import Replay, conditions, on_built_pairs
from qkdjax.model.script import Replayed
from qkdjax.model.supply import reach_db
from qkdjax.model.topology import Topology, buffered_sites
from qkdjax.network import risks
from qkdjax.network.build import build, read_build
from qkdjax.network.graph import Network
from qkdjax.network.keygraph import KeyGraph
from qkdjax.network.routing import Chain, centre_paths, chains
from qkdjax.readers.convert import from_networkx
from qkdjax.readers.logs.coverage import report_uncounted
from qkdjax.readers.logs.event_log import read_disturbances
from qkdjax.readers.logs.rate_log import read_rate_log
from qkdjax.sampling.catalogue import catalogue
from qkdjax.sampling.timeline import hourly_load
from qkdjax.study.settings import Config

if TYPE_CHECKING:
    import networkx as nx

_DAYS_A_YEAR = 365


class Networks(NamedTuple):
    """A study's network at the three stages of its making."""

    given: Network  # as it was loaded
    fibre: Network  # with the trusted nodes that `network.*` adds; logs name the links of this one
    built: Network  # with the chains that `network.build` lays on that fibre; this one is simulated


@dataclass(frozen=True)
class Layout:
    """All that a study makes of its network before any route is chosen."""

    sites: tuple[str, ...]
    pools: tuple[str, ...]
    chains: list[Chain]
    key_graph: KeyGraph
    pooled: Topology  # with a pool at each site, whatever the kind of keys
    replay: Replay
    load: Float[np.ndarray, " hour"] | None  # the load profile's factors, or None if it is flat
    notes: list[str]  # what was assumed about the logs and the profile
    warnings: list[str]  # about the network and the logs


def own_copy(graph: "nx.Graph") -> "nx.Graph":
    """Check a user's graph and copy it, so that later edits to it change no study."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError("graph: expected a NetworkX graph. Name a file with the key network.file.")
    attributes = [graph.graph, *graph.nodes.values(), *graph.edges.values()]
    refuse_traced(attributes, "graph", "network.length_scale")
    return graph.copy()


def load_network(settings: Config, graph: "nx.Graph | None") -> Network:
    """Return the network of the user's `graph` or, without one, the network that the settings name."""
    options = settings.network
    if graph is None:
        return options.load()
    if options.file is not None or options.name != Config().network.name:
        raise InputError("network: a graph was given, so choose no other network and no network.file.")
    return from_networkx(graph, options)


def equip(settings: Config, given: Network) -> Networks:
    """Add to the `given` network the trusted nodes and the build that the settings ask for."""
    options = settings.network
    fixed_loss_db = float(settings.fiber.fixed_loss_db)
    max_loss_db = 0.0
    if options.insert_trusted:
        max_loss_db = reach_db(settings.qkd, options.min_rate_bps)
    fibre = options.with_trusted(
        given, alpha=float(settings.fiber.alpha), fixed_loss_db=fixed_loss_db, max_loss_db=max_loss_db
    )
    if options.build is None:
        return Networks(given, fibre, built=fibre)
    equipped = read_build(options.build, "network.build")
    return Networks(given, fibre, built=build(fibre, equipped, fixed_loss_db))


def timeline_inputs(settings: Config, network: Network, seeds: int) -> tuple[Any, ...]:
    """Return all that a study's layout and timelines depend on, apart from its routes.

    Two studies for which this is equal can share them.
    """
    traffic = settings.traffic
    return (
        network,
        settings.keys,
        settings.deployment,
        settings.disturbances,
        settings.bursts,
        settings.profile,
        settings.run,
        seeds,
        traffic.name,
        traffic.arrivals,
        traffic.aggregation,
        traffic.peers,
        tuple(traffic.classes),
    )


def lay_out(settings: Config, networks: Networks) -> Layout:
    """Find the chains and pools of the built network, and put the replayed events on them."""
    settings.keys.check_traffic(settings.traffic)
    _check_groups(settings, networks.given)
    network = networks.built
    run = settings.run
    length_scale = float(settings.network.length_scale)
    all_chains = chains(network)
    paths = centre_paths(network)
    key_graph = KeyGraph.of(
        network, all_chains, paths, links_peers=settings.keys.links_peers(settings.traffic)
    )
    sites = tuple(site.name for site in buffered_sites(network))

    logs = _read_logs(settings, networks.fibre)
    events = logs.events
    if settings.network.build is not None:
        events = on_built_pairs(events, network, all_chains)
    all_conditions, replay = conditions(all_chains, events, run.end_s)

    load = hourly_load(settings.profile, run.end_s)
    kinds = kinds_of(settings)
    sources, source_chain = catalogue(kinds, network, all_chains, (), length_scale)
    history = History.of(
        source_chain,
        sources.kind,
        sources.size,
        kinds=kinds,
        chains=len(all_chains),
        conditions=len(all_conditions),
        replay=replay,
        load=load,
        run=run,
    )
    pooled = pooled_topology(
        network,
        all_chains,
        paths,
        key_graph,
        settings.traffic,
        all_conditions,
        protected=settings.deployment.protected(sites, list(settings.traffic.classes)),
        length_scale=length_scale,
        history=history,
        peak_load=1.0 if load is None else float(load.max()),
    )
    return Layout(
        sites=sites,
        pools=settings.keys.pools(sites, all_chains),
        chains=all_chains,
        key_graph=key_graph,
        pooled=pooled,
        replay=replay,
        load=load,
        notes=[*logs.notes, *_profile_notes(settings)],
        warnings=[*networks.given.warnings, *logs.warnings],
    )


def _check_groups(settings: Config, network: Network) -> None:
    """Refuse an event that strikes a risk group without QKD links."""
    known = list(risks.members([[link] for link in network.links if link.qkd]))
    for name, event in settings.disturbances.events.items():
        key = f"disturbances.events.{name}"
        if event.strikes == "group" and not known:
            raise InputError(f"{key}.strikes: no QKD link is in a group. Give the links a column risk_group.")
        for group in event.groups:
            if group not in known:
                raise InputError(
                    f"{key}.groups: no QKD link has the risk_group {group}. {suggest(group, known)}"
                )


class _Logs(NamedTuple):
    """The events in a study's logs, with what their readers have to tell the user."""

    events: list[Replayed]
    notes: list[str]
    warnings: list[str]


def _read_logs(settings: Config, network: Network) -> _Logs:
    """Read the log of events and the log of key rates, if the settings name them."""
    script = settings.disturbances
    reading: dict[str, Any] = {
        "origin": script.origin,
        "date_order": script.date_order,
        "encoding": script.encoding,
    }
    logs = _Logs(events=[], notes=[], warnings=[])
    if script.file is not None:
        events, notes = read_disturbances(script.file, network, **reading)
        logs.events.extend(events)
        logs.notes.extend(notes)
        report_uncounted("disturbances.file", events, settings.run, logs.notes, logs.warnings)
    if script.rate_log is not None:
        gaps: dict[str, Any] = {"max_gap_s": script.rate_log_max_gap_s, "gaps": script.rate_log_gaps}
        events, notes = read_rate_log(script.rate_log, network, link=script.rate_log_link, **reading, **gaps)
        logs.events.extend(events)
        logs.notes.extend(notes)
        report_uncounted("disturbances.rate_log", events, settings.run, logs.notes, logs.warnings)
    return logs


def _profile_notes(settings: Config) -> list[str]:
    """Return a note if the run sees only a part of a seasonal profile."""
    days = settings.run.days
    if not settings.profile.seasonal or days >= _DAYS_A_YEAR:
        return []
    return [
        f"The run covers {days:g} days from day {settings.profile.start_day} of the seasonal "
        "profile, and every year is priced like them. Set run.days=366 for a whole year."
    ]
