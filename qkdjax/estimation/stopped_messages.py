"""The share of time for which cuts stop a site's messages themselves, so that no key could serve them.

Availability counts only the lack of key, as in the paper. So the key check names the sites at which the
cuts of their fibre alone exceed an SLA. One cut at a time is counted, which makes the share a lower bound.
"""

import numpy as np
from jaxtyping import Float

from qkdjax.model import demand
from qkdjax.model.params import Params
from qkdjax.model.settings import HOUR, YEAR
from qkdjax.model.traffic import REACHES
from qkdjax.network import risks
from qkdjax.network.keyflow import CENTRE, NEIGHBOUR
from qkdjax.network.keygraph import KeyGraph, far_end, neighbour_pairs
from qkdjax.network.routing import fibre_runs
from qkdjax.study import Study


def beyond_sla(study: Study, params: Params) -> Float[np.ndarray, " site"]:
    """Return each site's largest share of time stopped, of those that exceed their class's SLA, or else 0."""
    stopped = demand.by_class(params.traffic, stopped_shares(study, params))
    is_missed = (np.asarray(study.topology.traffic) > 0) & (stopped > params.traffic.allowed[None])
    return np.where(is_missed, stopped, 0).max(axis=1)


def stopped_shares(study: Study, params: Params) -> Float[np.ndarray, "site reach"]:
    """Return the share of time that cuts part each site from its centre, and from a typical neighbour."""
    script = params.disturbances
    stretch = float(params.network.length_scale / study.params.network.length_scale)

    def share_down(km: float, own_rate: float | None) -> float:
        return script.cuts_a_year(stretch * km, own_rate) * float(script.repair_hours) * HOUR / YEAR

    graph, runs = _fibre_graph(study)
    every_run = np.ones(len(runs), bool)
    alone = np.zeros(len(runs))
    for run in np.flatnonzero(graph.bridges(every_run)).tolist():
        ungrouped = [link for link in runs[run] if link.risk_group is None]
        alone[run] = sum(share_down(link.length_km, link.cuts_per_km_year) for link in ungrouped)
    shares = _behind_bridges(graph, alone)

    for shared in risks.shared_stretches(runs):
        left = every_run.copy()
        left[shared.runs] = False
        down = share_down(shared.km, shared.cuts_per_km_year)
        shares[:, CENTRE] += down * graph.cut_off(left)
        shares[:, NEIGHBOUR] += down * _mean_over_peers(graph, graph.peers, graph.parted_peers(left))
    return np.minimum(shares, 1)


def _fibre_graph(study: Study) -> tuple[KeyGraph, risks.Runs]:
    """Return the graph of the fibre, with or without QKD, in which a run takes the place of a chain."""
    number = {name: index for index, name in enumerate(study.sites)}
    runs = fibre_runs(study.fibre)
    ends = np.array([[number[end] for end in run.ends] for run in runs], int).reshape(-1, 2)
    graph = KeyGraph(
        site_ends=ends,
        hops=np.ones(len(runs), int),
        fibre=np.arange(len(runs)),
        planned_bps=np.full(len(runs), np.inf),
        standby=np.zeros(len(runs), bool),
        node=np.arange(len(number)),
        centre=study.key_graph.centre,
        peers=neighbour_pairs(ends),
    )
    return graph, [[study.fibre.links[link] for link in run.links] for run in runs]


def _behind_bridges(graph: KeyGraph, down: Float[np.ndarray, " run"]) -> Float[np.ndarray, "site reach"]:
    """Return what the sites lose if each run that has no way round is `down` for this share of the time."""
    shares = np.zeros((len(graph.node), len(REACHES)))
    if not down.any():
        return shares
    shares[:, NEIGHBOUR] = _mean_over_peers(graph, graph.site_ends, down)
    ends = graph.site_ends.tolist()
    # Such a run is on every path of the sites behind it, so one path each will do.
    for centre, onward in graph.towards_centres(np.ones(len(down), bool)):
        on_path = np.zeros(len(graph.node))
        for site, run in onward.items():
            on_path[site] = down[run] + on_path[far_end(ends[run], site)]
        shares[:, CENTRE] += np.where(graph.centre == centre, on_path, 0)
    return shares


def _mean_over_peers(
    graph: KeyGraph, pairs: np.ndarray | None, lost: np.ndarray
) -> Float[np.ndarray, " site"]:
    """Sum what is `lost` between some `pairs` of sites at both their ends, as a mean over a site's peers."""
    assert pairs is not None and graph.peers is not None
    sites = len(graph.node)
    peer_count = np.bincount(graph.peers.ravel(), minlength=sites)
    return np.bincount(pairs.ravel(), np.repeat(lost * 1.0, 2), sites) / np.maximum(peer_count, 1)
