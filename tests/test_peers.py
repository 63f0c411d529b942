"""`traffic.peers=linked`: traffic to a neighbour is keyed end to end."""

import networkx as nx
import numpy as np
import pytest
from cases import kite
from coupled import KeyNetwork
from test_pairwise import _MESH, CALM, _assert_conserved, _assert_same_rates, bounds, mesh

from qkdjax import Study, check, estimate
from qkdjax.estimation.screen import Screen
from qkdjax.network.keyflow import NEIGHBOUR
from qkdjax.report import keynetwork

LINKED = {"traffic.peers": "linked"}


def loads(study):
    return dict(zip(study.pools, Screen(study).pools["demand_bps"], strict=True))


def triangle(changes=None, bare=("AB",), **rates):
    """Each site sends 1,000 bit/s to its neighbours, and nothing else."""
    graph = nx.Graph()
    for ends in ("CA", "CB", "AB"):
        graph.add_edge(*ends, length_km=10, qkd=ends not in bare, rate_bps=rates.get(ends))
    goose = {"rate_hz": 10, "mac_bits": 100, "refresh_hz": 0, "delay_bound_ms": 1e5}
    classes = dict.fromkeys(("sv", "pmu", "scada", "m1", "m2", "m3", "m4", "m5")) | {"goose": goose}
    base = {"keys": "pairwise", "network.centre": "C", "traffic.classes": classes, "traffic.arrivals": "mean"}
    base |= {"disturbances": "none", "solver": "event", "run": {"days": 1, "warmup_hours": 0, "seeds": 2}}
    return Study(base | LINKED | (changes or {}), graph=graph)


def test_a_pair_without_a_link_is_relayed_and_loads_every_leg():
    assert loads(triangle()) == pytest.approx({"C–A": 2000, "C–B": 2000})
    assert loads(triangle(bare=())) == pytest.approx({"C–A": 1000, "C–B": 1000, "A–B": 1000})
    assert loads(triangle({"traffic.peers": "any"})) == pytest.approx({"C–A": 1500, "C–B": 1500})
    assert triangle().topology.relays[:, NEIGHBOUR].tolist() == [0, 0.5, 0.5]
    assert "Of 3 pairs of neighbours, key is relayed for 1," in Screen(triangle()).keys.summary()


def test_a_peer_without_a_key_path_loses_its_part_and_fails_the_check():
    study = triangle(bare=("AB", "CB"))
    by_site = estimate(study).sites.unavailability.estimate[1, :, 0]
    assert dict(zip(study.sites, by_site, strict=True)) == pytest.approx({"C": 0.5, "A": 0.5, "B": 1})
    screen = Screen(study)
    assert screen.keys.faults[0].what == "no key can pass between 2 pairs of neighbours"
    assert screen.keys.overall.share == pytest.approx(1 / 3)
    assert not screen.sites["key_path"].any()

    result = check(study)
    assert keynetwork.panel(result).sites["cut_off"].all()
    assert (
        "From 3 sites, none leads to one of the neighbours"
        in keynetwork.section(result, "margins", []).text[0]
    )


def test_the_check_counts_relayed_key_on_every_leg():
    """C–A carries its own pair's 1,000 bit/s, and has 500 left for the 1,000 between A and B."""
    check = Screen(triangle(CA=1500, CB=9000)).keys
    assert check.overall.share == pytest.approx(2500 / 3000)
    assert check.remedies == [["C–A"]]
    assert Screen(triangle({"traffic.peers": "any"}, CA=1500, CB=9000)).keys.overall.share == 1


def test_pooled_keys_ignore_the_peers():
    np.testing.assert_array_equal(estimate(kite(LINKED)).metrics.value, estimate(kite()).metrics.value)


@pytest.mark.parametrize("seed", range(8))
def test_every_route_leads_to_a_peer_and_each_peer_gets_an_equal_part(seed):
    random = np.random.default_rng(seed)
    fibre = nx.connected_watts_strogatz_graph(9, 4, 0.4, seed=seed)
    graph = nx.MultiGraph()
    for source, target in fibre.edges:
        for _ in range(random.integers(1, 3)):
            graph.add_edge(
                str(source), str(target), length_km=random.uniform(20, 60), qkd=random.random() < 0.4
            )
    study = Study({"keys": "pairwise"} | LINKED, graph=graph)
    keyed = nx.Graph(chain.ends for chain in study.chains)
    keyed.add_nodes_from(graph)

    routes = study.topology.relaying
    shares = {}
    for route, (site, reach) in enumerate(zip(*np.divmod(routes.route_flow, 2), strict=True)):
        if reach == NEIGHBOUR:
            here = study.sites[site]
            for pool in routes.leg_pool[routes.leg_route == route]:
                (here,) = set(study.chains[pool].ends) - {here}
            pair = study.sites[site], here
            shares[pair] = shares.get(pair, 0) + routes.route_share[route]
    expected = {
        (site, peer): 1 / len(graph[site])
        for site in graph
        for peer in graph[site]
        if nx.has_path(keyed, site, peer)
    }
    assert shares == pytest.approx(expected)


def test_the_coupled_simulator_confirms_linked_peers():
    study = mesh(CALM | LINKED, _MESH | {"AD": 5, "BE": 5}, bare=("AD", "BE"))
    network = KeyNetwork(study)
    assert network.crosses[network.flow % 2 == NEIGHBOUR].sum(axis=1).max() == 2
    _assert_same_rates(study, network, 4)
    coupled, (_, cautious) = network.run(), bounds(study)
    _assert_conserved(coupled.ledger)
    # The simulator notices b_min up to a second late, whenever a pool's supply changes.
    changes = 1 + (np.diff(network.supply, axis=0) != 0).any(axis=2).sum(axis=0)
    rounding = changes[:, None, None, None] / 4320
    assert np.all(coupled.unserved <= cautious.unserved + rounding * [0, 0.5] + 1e-6)
    assert cautious.unserved[:, :, NEIGHBOUR].mean() < 1.5 * coupled.unserved[:, :, NEIGHBOUR].mean()


def test_parallel_chains_share_the_traffic_between_two_peers():
    """An idle chain that relays key for its twin would charge any shortfall to next to no traffic."""
    graph = nx.Graph([("C", "A", {"length_km": 10.0})])
    keys = {"keys": "pairwise", "traffic.peers": "linked", "deployment.on_pqc": {"pmu": "all"}}
    study = Study(keys | {"network.build": [{"from": "C", "to": "A", "pairs": 3}]}, graph=graph)
    loads = Screen(study).pools["demand_bps"]
    assert loads.to_numpy() == pytest.approx(loads.sum() / 3, rel=0.02)  # but for the traffic to the centre
