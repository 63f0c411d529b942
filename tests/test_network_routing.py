"""Chains, routes and the placing of trusted nodes."""

import itertools

import pytest

from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.network.graph import Link, Network, Site
from qkdjax.network.routing import Chain, centre_paths, chains
from qkdjax.readers.options import NetworkOptions


def network(*links, **roles):
    names = dict.fromkeys([*(end for link in links for end in (link.source, link.target)), *roles])
    return Network("test", tuple(Site(name, roles.get(name, "site")) for name in names), links)


def with_trusted(*links, max_loss_db=12.0, **keys):
    options = update(NetworkOptions(), keys, "network")
    return options.with_trusted(
        network(*links, A="centre"), alpha=0.2, fixed_loss_db=2, max_loss_db=max_loss_db
    )


def test_chains_run_through_trusted_nodes_whatever_the_order_of_the_links():
    links = (
        Link("U", "T", 1),
        Link("B", "U", 2),
        Link("T", "A", 4),
        Link("A", "B", 9),
        Link("B", "C", 3, qkd=False),
    )
    mixed = network(*links, A="centre", T="trusted", U="trusted")
    assert chains(mixed) == [Chain(("B", "A"), (1, 0, 2)), Chain(("A", "B"), (3,))]
    paths = centre_paths(mixed)
    assert paths.parent == {"A": None, "B": "A", "C": "B"}
    assert paths.centre_km == {"A": 0, "B": 7, "C": 10}
    assert paths.neighbour_km == pytest.approx({"A": 8, "B": 19 / 3, "C": 3})


def test_routes_lead_to_the_nearest_centre_also_over_zero_lengths():
    links = Link("A", "B", 0), Link("B", "C", 0), Link("C", "D", 5), Link("D", "E", 4), Link("E", "F", 0)
    paths = centre_paths(network(*links, A="centre", E="centre", F="centre", G="centre"))
    assert paths.parent == {"A": None, "B": "A", "C": "B", "D": "E", "E": None, "F": None, "G": None}
    assert paths.neighbour_km["G"] == 0


def test_routes_along_a_line_of_many_sites():
    links = (Link(str(a), str(b), 1) for a, b in itertools.pairwise(range(5_000)))
    assert centre_paths(network(*links, **{"0": "centre"})).centre_km["4999"] == 4_999


def test_networks_built_in_python_are_checked():
    with pytest.raises(InputError, match="trusted node B needs exactly two links"):
        chains(network(Link("A", "B", 1), A="centre", B="trusted"))
    with pytest.raises(InputError, match="no path leads from A, B to a centre"):
        centre_paths(network(Link("A", "B", 1)))


def test_listed_trusted_nodes_split_a_link_evenly():
    result = with_trusted(
        Link("A", "B", 90, 1.5, 3), Link("B", "C", 10), trusted=[["B", "A", 2], ["B", "C", 0]]
    )
    assert result.links == (
        Link("A", "A-B.T1", 30, 1.5, 3),
        Link("A-B.T1", "A-B.T2", 30, 1.5),
        Link("A-B.T2", "B", 30, 1.5),
        Link("B", "C", 10),
    )
    assert [site.role for site in result.sites] == ["centre", "site", "site", "trusted", "trusted"]
    assert result.notes == ("Placed 2 trusted nodes on A–B (2).",)


@pytest.mark.parametrize(
    ("link", "hops"),
    [
        (Link("A", "B", 50), 1),
        (Link("A", "B", 50.1), 2),
        (Link("A", "B", 150), 3),
        (Link("A", "B", 150, fixed_loss_db=7), 6),
        (Link("A", "B", 50, extra_loss_db=5), 2),
        (Link("A", "B", 1, loss_db=32), 3),
        (Link("A", "B", 500, rate_bps=10), 1),
        (Link("A", "B", 500, qkd=False), 1),
    ],
)
def test_insertion_uses_the_fewest_hops_within_the_loss(link, hops):
    assert len(with_trusted(link, insert_trusted=True).links) == hops
    assert with_trusted(link).links == (link,)


def test_hops_share_a_measured_loss_but_each_has_the_fixed_loss():
    result = with_trusted(Link("A", "B", 1, loss_db=32), insert_trusted=True)
    assert [link.loss_db for link in result.links] == [12, 12, 12]


def test_insertion_names_links_that_it_cannot_help():
    result = with_trusted(Link("A", "B", 50, fixed_loss_db=13), insert_trusted=True)
    assert len(result.links) == 1 and "cannot bring A–B within 12.0 dB" in result.notes[0]


def test_a_trusted_node_takes_no_site_s_name():
    result = with_trusted(Link("A", "B", 80), Link("B", "A-B.T1", 1), insert_trusted=True)
    assert result.sites[-1].name == "A-B.T2"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"trusted": [["A", "C", 1]]}, "no QKD link joins A and C. A is linked to B."),
        ({"trusted": [["A", "B", 1], ["B", "A", 2]]}, "listed twice"),
        ({"insert_trusted": True, "max_loss_db": 2 + 1e-12}, "past the limit of 50,000 sites"),
    ],
)
def test_bad_placements(keys, message):
    with pytest.raises(InputError, match=message):
        with_trusted(Link("A", "B", 80), **keys)
