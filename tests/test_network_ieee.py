"""The built-in networks, and the script that derives their tables."""

import csv
import math
import runpy
from pathlib import Path
from statistics import fmean

import networkx as nx
import pytest

from qkdjax.core.config import to_mapping, update
from qkdjax.core.errors import InputError
from qkdjax.network import ieee
from qkdjax.network.routing import centre_paths, chains
from qkdjax.readers.convert import from_networkx, to_networkx
from qkdjax.readers.options import NETWORKS

DATA = Path(ieee.__file__).parent / "data"


def load(name, **keys):
    return update(NETWORKS[name](), keys, "network").load()


def rows(name, folder=DATA):
    return list(csv.DictReader((folder / f"{name}.csv").read_text(encoding="utf-8").splitlines()))


def named(network, role):
    return [site.name for site in network.sites if site.role == role]


def test_metro_is_a_ring_through_every_bus_with_the_other_power_lines_as_chords():
    links = rows("metro_links")
    ring = nx.Graph((row["from"], row["to"]) for row in links if row["part"] == "ring")
    assert nx.is_isomorphic(ring, nx.cycle_graph(118))
    power = nx.Graph((row["from"], row["to"]) for row in links if row["circuits"] != "0")
    assert (power.number_of_edges(), sum(int(row["circuits"]) for row in links)) == (179, 186)
    assert (len(list(nx.bridges(power))), sum(degree == 1 for _, degree in power.degree)) == (9, 7)
    assert sum(float(row["load_mw"]) for row in rows("metro_sites")) == 4242

    network = load("metro")
    assert [site.name for site in network.sites] == [str(bus) for bus in range(1, 119)]
    assert (len(network.links), named(network, "centre"), network.notes) == (194, ["69"], ())
    assert not nx.has_bridges(nx.Graph(to_networkx(network)))
    km = [link.length_km for link in network.links]
    assert (min(km), fmean(km), max(km)) == pytest.approx((10, 36.6, 65), abs=0.05)


@pytest.mark.parametrize("name", ["metro", "longhaul"])
def test_traffic_follows_the_buses_mildly(name):
    traffic = [float(row["traffic"]) for row in rows(f"{name}_sites")]
    assert (min(traffic), fmean(traffic), max(traffic)) == pytest.approx((0.6, 1, 1.6), abs=1e-3)


def test_the_feeder_table_has_the_published_totals():
    nodes = rows("distribution_nodes")
    km = [float(row["length_km"]) for row in nodes if row["upstream"]]
    assert (len(nodes), sum(length > 0 for length in km)) == (123, 118)
    assert sum(km) == pytest.approx(11.9, abs=0.05)
    assert sum(float(row["load_kw"]) for row in nodes) == 3490


@pytest.mark.parametrize("count", range(4, 9))
def test_distribution_is_a_tree_of_two_tiers(count):
    network = load("distribution", aggregation_points=count)
    graph, hubs, paths = to_networkx(network), named(network, "hub"), centre_paths(network)
    assert nx.is_tree(graph) and len(hubs) == count
    assert {paths.parent[hub] for hub in hubs} == {"150"}
    assert {paths.parent[name] for name in named(network, "site")} == set(hubs)
    assert max(paths.centre_km.values()) == pytest.approx(1.9, abs=0.01)
    for link in network.links:
        fan_out = 1 if link.source == "150" else graph.degree[link.source] - 1
        assert link.extra_loss_db == pytest.approx(10 * math.log10(fan_out))
    assert all(0.1 <= site.traffic <= 0.25 for site in network.sites if site.role == "site")


def test_longhaul_has_two_areas_that_only_the_intertie_joins():
    network = load("longhaul", intertie_km=240)
    graph = to_networkx(network)
    graph.remove_nodes_from(["G4", "G16", *named(network, "trusted")])
    assert sorted(map(len, nx.connected_components(graph))) == [14, 25]
    assert graph.number_of_edges() == 46 - 3
    assert all(10 <= km <= 40 for _, _, km in graph.edges(data="length_km"))
    assert sum(float(row["load_mw"]) for row in rows("longhaul_sites")) == pytest.approx(6254, abs=0.5)
    (intertie,) = [chain for chain in chains(network) if {"G4", "G16"} & set(chain.ends)]
    assert intertie.ends == ("G4", "G16")
    assert [network.links[index].length_km for index in intertie.links] == [60] * 4
    assert centre_paths(network).parent["G16"] == "16"


@pytest.mark.parametrize("count", [0, 1, 5])
def test_a_dual_chain_doubles_the_intertie_and_its_length_moves_nothing_else(count):
    short, long = (load("longhaul", trusted_nodes=count, dual_chain=True, intertie_km=km) for km in (20, 900))
    assert [len(chain.links) for chain in chains(long) if chain.ends == ("G4", "G16")] == [count + 1] * 2
    assert short.sites == long.sites
    assert [link.label for link in short.links] == [link.label for link in long.links]


@pytest.mark.parametrize("name", NETWORKS)
def test_networks_can_be_drawn_and_survive_networkx(name):
    network = load(name)
    assert len({(site.x, site.y) for site in network.sites}) == len(network.sites)
    back = from_networkx(to_networkx(network))

    def links(each):
        return {frozenset((link.source, link.target)): list(vars(link).values())[2:] for link in each.links}

    assert (back.name, back.sites, links(back)) == (name, network.sites, links(network))


def test_centre_and_length_scale_apply_to_a_built_in_network():
    network = load("metro", centre=[12, "100"], length_scale=2)
    assert named(network, "centre") == ["12", "100"]
    assert max(link.length_km for link in network.links) == 130


def test_options_are_static_and_can_be_saved():
    options = update(NETWORKS["metro"](), {"centre": 12, "trusted": [[1, 2, 3]]}, "network")
    assert hash(options) == hash(update(NETWORKS["metro"](), to_mapping(options), "network"))


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("metro", {"centre": "699"}, "network.centre: no linked site is named '699'. Did you mean"),
        ("metro", {"sites_file": "s.csv"}, "Set network.file too"),
        ("metro", {"trusted": [1, 2, 3]}, r"network.trusted: expected a list of \[from, to, count\]"),
        ("metro", {"trusted": [[1, 2, 1.5]]}, "whole number"),
        ("metro", {"trusted": [[1, 2, -1]]}, "out of range"),
        ("distribution", {"aggregation_points": 9}, "out of range"),
        ("longhaul", {"intertie_km": 0}, "out of range"),
        ("longhaul", {"intertie_km": 250, "file": "n.csv"}, "network.intertie_km: this shapes the built-in"),
    ],
)
def test_bad_options(name, keys, message):
    with pytest.raises(InputError, match=message):
        load(name, **keys)


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "derive_ieee.py"))


def test_the_script_ranks_the_feeders_hubs_as_the_table_does(script):
    nodes = rows("distribution_nodes")
    tree = nx.DiGraph((row["upstream"], row["name"]) for row in nodes if row["upstream"])
    ranked = {int(row["hub_rank"]): row["name"] for row in nodes if row["hub_rank"]}
    assert dict(enumerate(script["hub_order"](tree), 1)) == ranked


def test_the_scripts_ring_is_one_cycle_though_two_would_be_cheaper(script):
    candidates = nx.Graph()
    nx.add_cycle(candidates, "ABC", cost=1)
    nx.add_cycle(candidates, "DEF", cost=1)
    candidates.add_weighted_edges_from([("A", "D", 5), ("B", "E", 6), ("C", "F", 7)], weight="cost")
    assert nx.utils.edges_equal(script["cheapest_ring"](candidates).edges, nx.cycle_graph("ACBEFD").edges)
