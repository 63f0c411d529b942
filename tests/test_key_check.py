"""The check of the key network, and its routes, against brute force and NetworkX."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest
from cases import ONLY_PMU, script

from qkdjax import Study, check, estimate
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.network import keyflow
from qkdjax.network.capacity import Capacity
from qkdjax.network.detours import detours
from qkdjax.network.keyflow import CENTRE, NEIGHBOUR
from qkdjax.network.keygraph import KeyGraph


def _trunk(folder, changes=None):
    """X – Centre – H – Leaf, with the trunk from the centre to H cut all month."""
    graph = nx.Graph()
    nx.add_path(graph, ["X", "Centre", "H", "Leaf"], length_km=10)
    cut = {"disturbances": "none", "disturbances.file": script(folder, "cut,Centre,H,0,3000000,")}
    base = {"network.centre": "Centre", "solver": "event", "run.seeds": 4}
    return Study(base | cut | (changes or {}), graph=graph)


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_the_cut_trunk_fails_the_check(tmp_path, keys):
    result = check(_trunk(tmp_path, {"keys": keys}))
    assert "but the key network fails its check: replayed events cut 2 sites off" in result.findings[0]
    assert result.findings[1].startswith("Mend the key network first: build a second way round Centre–H.")
    assert any("H, Leaf" in warning for warning in result.warnings)
    hours = result.tables["margins"].set_index("node")["hours_cut_off"]
    assert hours.to_dict() == {"X": 0, "Centre": 0, "H": 29 * 24, "Leaf": 29 * 24}
    assert result.tables["links"]["dependent_sites"].tolist() == [1, 2, 1]


def test_the_cut_trunk_serves_half_the_sites(tmp_path):
    found = estimate(_trunk(tmp_path, {"keys": "pairwise"}))
    assert found.get("availability", "qkd", "scada").value == pytest.approx(0.5, abs=1e-6)
    assert found.get("availability", "hybrid", "scada").value == pytest.approx(0.75 - 5e-4 / 4, abs=1e-6)
    assert any("H, Leaf" in warning for warning in found.warnings)


def test_a_sound_trunk_passes(tmp_path):
    keys = KeyCheck(_trunk(tmp_path, {"disturbances.file": None}))
    assert keys.faults == keys.warnings() == []


def test_the_six_links_of_metros_centre_bind():
    study = Study()
    keys = KeyCheck(study)
    (centre,) = (site.name for site in study.network.sites if site.role == "centre")
    assert round(keys.centre.share, 3) == 0.654
    assert keys.binding.tolist() == [centre in chain.ends for chain in study.chains]
    assert keys.binding.sum() == 6
    assert [len(group) for group in keys.remedies] == [1] * 6


def _random_network(seed):
    """Up to three centres, shared buildings, parallel and dark links, idle sites, and perhaps no link."""
    rng = np.random.default_rng(seed)
    sites = rng.integers(2, 10)
    chains = 0 if seed % 20 == 0 else rng.integers(1, 3 * sites)
    ends = np.array([rng.choice(sites, 2, replace=False) for _ in range(chains)], np.int32).reshape(-1, 2)
    node = np.arange(sites)
    node[-1] = rng.choice([0, sites - 1], p=[0.2, 0.8])
    centres = np.unique(node[rng.choice(sites, rng.choice([1, 1, 2, 3]))])
    centre = rng.choice(centres, sites)
    centre[centres] = centres
    graph = KeyGraph(
        ends,
        rng.integers(1, 4, chains),
        np.arange(chains),
        np.full(chains, np.inf),
        np.zeros(chains, bool),
        node,
        centre[node],
    )
    rate = rng.integers(1, 100, chains) * (rng.random(chains) > 0.15) * 1e3
    demand = rng.integers(1, rng.choice([10, 40, 100]), (sites, 2)) * (rng.random((sites, 2)) > 0.2) * 1e3
    return graph, rate, demand


NETWORKS = [_random_network(seed) for seed in range(120)]


def _joined(graph, live):
    joined = nx.MultiGraph(graph.ends[live].tolist())
    joined.add_nodes_from(graph.node.tolist())
    return joined


def _cut_off(graph, live):
    joined = _joined(graph, live)
    return np.array([not nx.has_path(joined, *ends) for ends in zip(graph.node, graph.centre, strict=True)])


def _maximum_flow(arcs):
    network = nx.DiGraph()
    network.add_nodes_from(["source", "sink"])
    network.add_edges_from((*arc, {"capacity": size}) for arc, size in arcs.items())
    return nx.maximum_flow_value(network, "source", "sink")


def _flow_to(centre, graph, rate, demand):
    arcs = Counter({(centre, "sink"): demand.sum()})
    for (a, b), size in zip(graph.ends.tolist(), rate, strict=True):
        arcs.update({(a, b): size, (b, a): size})
    for site in np.flatnonzero((graph.centre == centre) & (graph.node != centre)):
        arcs["source", graph.node[site]] += demand[site, CENTRE]
    return _maximum_flow(arcs)


def _flow_to_neighbours(graph, rate, demand):
    arcs = {("source", site): size for site, size in enumerate(demand[:, NEIGHBOUR])}
    for chain, ends in enumerate(graph.site_ends.tolist()):
        arcs |= {(site, f"chain {chain}"): rate[chain] for site in ends} | {
            (f"chain {chain}", "sink"): rate[chain]
        }
    return _maximum_flow(arcs)


def _end_of(graph, node, chains):
    for chain in chains:
        assert node in graph.ends[chain]
        node = graph.ends[chain].sum() - node
    return node


def test_what_is_cut_off_equals_brute_force():
    for graph, rate, demand in NETWORKS:
        live, counted = rate > 0, demand[:, CENTRE] > 0
        without = [live & (np.arange(len(live)) != chain) for chain in range(len(live))]
        parts, cut_off = nx.number_connected_components(_joined(graph, live)), _cut_off(graph, live)
        assert graph.cut_off(live).tolist() == cut_off.tolist()
        bridges = [nx.number_connected_components(_joined(graph, rest)) > parts for rest in without]
        assert graph.bridges(live).tolist() == bridges
        dependants = [(_cut_off(graph, rest) & ~cut_off & counted).sum() for rest in without]
        assert graph.dependants(live, counted).tolist() == dependants


def test_capacity_is_the_maximum_flow():
    """Several centres compete for the links, so their separate maximum flows only bound it."""
    for graph, rate, demand in NETWORKS:
        flows = [_flow_to(centre, graph, rate, demand) for centre in np.unique(graph.centre)]
        bound = demand[graph.node != graph.centre, CENTRE].sum()
        best = Capacity(graph, rate, demand * [1, 0])
        assert max(flows) - 0.01 <= best.share * bound <= sum(flows) + 0.01
        if best.binding.any() and len(flows) == 1:
            assert _flow_to(graph.centre[0], graph, rate + best.binding, demand) > flows[0]
        nearby = Capacity(graph, rate, demand * [0, 1]).share * demand[:, NEIGHBOUR].sum()
        assert nearby == pytest.approx(_flow_to_neighbours(graph, rate, demand))


def _tied_network(seed):
    """A sparse network whose rates and demands take so few values that many of them tie."""
    rng = np.random.default_rng(seed)
    sites = rng.integers(3, 12)
    tree = [(rng.integers(max(site - 2, 0), site), site) for site in range(1, sites)]
    more = [rng.choice(sites, 2, replace=False) for _ in range(rng.integers(4))]
    ends = np.array(tree + more, np.int32)
    chains = len(ends)
    centres = np.unique([0, *rng.choice(sites, rng.choice([0, 0, 1, 2]))])
    centre = rng.choice(centres, sites)
    centre[centres] = centres
    graph = KeyGraph(
        ends,
        np.ones(chains, int),
        np.arange(chains),
        np.full(chains, np.inf),
        np.zeros(chains, bool),
        np.arange(sites),
        centre,
    )
    rate = rng.choice([0, 1e3, 2e3], chains, p=[0.03, 0.77, 0.2])
    demand = rng.choice([0, 1e3, 3e3], (sites, 2), p=[0.6, 0.2, 0.2]) * [1, rng.integers(2)]
    return graph, rate, demand


def _helps(chains, share, graph, rate, demand):
    """Whether a separate solve keys more than `share`, once these chains make twice the key."""
    raised = rate.copy()
    raised[chains] *= 2
    return Capacity(graph, raised, demand).share > share + 1e-6


def test_each_remedy_raises_the_share_and_needs_all_its_links():
    sizes = Counter()
    for network in map(_tied_network, range(60)):
        _, rate, _ = network
        best = Capacity(*network)
        assert bool(best.remedies) == best.binding.any() == _helps(rate > 0, best.share, *network)
        for group in best.remedies:
            sizes[len(group)] += 1
            assert best.binding[group].all()
            assert _helps(group, best.share, *network)
            assert not any(_helps(group[group != chain], best.share, *network) for chain in group)
        for chain in np.flatnonzero(~best.binding) if best.remedies else ():
            assert not _helps([chain], best.share, *network)
    assert min(sizes[1], sizes[2], sizes[3]) > 0


def _row(*rates_bps):
    """The centre A, sites without traffic, and then one that needs more key than any link makes."""
    names = "ABCDEFGH"[: len(rates_bps) + 1]
    graph = nx.Graph()
    graph.add_nodes_from(names[1:-1], traffic=0)
    for source, target, rate in zip(names[:-1], names[1:], rates_bps, strict=True):
        graph.add_edge(source, target, length_km=10, rate_bps=rate)
    return check(Study(ONLY_PMU | {"network.centre": "A", "keys": "pairwise"}, graph=graph))


@pytest.mark.parametrize("last", [500, 501], ids=["equal", "nearly equal"])
def test_links_in_series_are_named_together(last):
    result = _row(500, 900, last)
    facts = result.facts["key_network"]
    (group,) = facts["remedies"]
    assert [set(name.split("–")) for name in group] == [{"A", "B"}, {"C", "D"}]
    assert facts["binding"] == group
    assert f"on {group[0]} and {group[1]} together, or spend" in result.findings[1]
    assert result.tables["links"]["binds"].sum() == 2
    share = facts["centre_share"]
    assert _row(800, 900, last).facts["key_network"]["centre_share"] == pytest.approx(share * last / 500)
    assert _row(800, 900, 800).facts["key_network"]["centre_share"] == pytest.approx(share * 800 / 500)


def test_routes_join_site_and_centre_and_overload_no_link_if_all_fits():
    fitted = 0
    for graph, rate, given in NETWORKS:
        linked = np.isin(range(len(given)), graph.site_ends[rate > 0])
        routable = np.stack([~_cut_off(graph, rate > 0), linked], axis=1)
        for demand in (given * routable, given * routable * [1, 0]):
            routed, load = np.zeros(demand.shape), np.zeros(len(rate))
            for site, reach, share, chains, _ in keyflow.route(graph, rate, demand, demand >= 0).routes:
                if reach == CENTRE:
                    assert _end_of(graph, graph.node[site], chains) == graph.centre[site]
                else:
                    assert len(chains) == 1 and site in graph.site_ends[chains[0]]
                assert share > 0 and rate[list(chains)].all()
                routed[site, reach] += share
                load[list(chains)] += share * demand[site, reach]
            np.testing.assert_allclose(routed, routable)
            if Capacity(graph, rate, demand).share == 1:
                fitted += 1
                assert np.all(load <= rate * 1.001)  # a sliver of a flow is merged into its other routes
    assert len(NETWORKS) / 2 < fitted < 2 * len(NETWORKS)


def test_detours_join_their_links_ends_and_share_no_leg():
    for graph, spare, _ in NETWORKS:
        ways = detours(graph, np.full(len(spare), 60e3), spare, 3)
        for chain, (start, goal) in enumerate(graph.ends.tolist()):
            own = [way.legs for way in ways if way.chain == chain]
            others = (spare > 0) & (np.arange(len(spare)) != chain)
            assert bool(own) == (start != goal and nx.has_path(_joined(graph, others), start, goal))
            assert all(_end_of(graph, start, legs) == goal for legs in own)
            legs = [leg for legs in own for leg in legs]
            assert len(set(legs)) == len(legs) and others[legs].all()


@pytest.mark.parametrize("link", [{"qkd": False}, {"rate_bps": 0}], ids=["no QKD", "dark"])
def test_without_key_only_the_centres_own_traffic_is_served(link):
    graph = nx.Graph([("A", "B", {"length_km": 10} | link)])
    changes = {"keys": "pairwise", "network.centre": "A", "solver": "event", "run.seeds": 2, "run.days": 2}
    study = Study(ONLY_PMU | changes, graph=graph)
    assert estimate(study).get("availability", "qkd", "pmu").value == pytest.approx(0.5)
    assert check(study).facts["key_network"]["cut_off"] == ["B"]
