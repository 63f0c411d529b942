"""A link's own lease price and cut rate, from the file to the NPV and the downtime."""

import json

import networkx as nx
import numpy as np
import pytest
from cases import critical, pair, standard_error

from qkdjax import Study, estimate
from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.network.graph import Link
from qkdjax.readers.convert import from_networkx, to_networkx
from qkdjax.readers.options import NetworkOptions

MILE = 1.609344


@pytest.fixture
def load(tmp_path):
    def load(text, name="links.csv", **keys):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return update(NetworkOptions(), {"file": tmp_path / name} | keys, "network").load()

    return load


@pytest.fixture(params=["table", "graph"])
def one_link(request, load):
    """The network of one link with one further column or attribute."""
    if request.param == "table":
        return lambda header, cell: load(f'from,to,length_km,"{header}"\nA,B,10,{cell}\n')
    return lambda header, cell: from_networkx(nx.Graph([("A", "B", {"length_km": 10, header: cell})]))


def pair_with(changes=None, **attributes):
    graph = nx.Graph([("A", "B", {"length_km": 10.0, "fixed_loss_db": 0.0} | attributes)])
    return Study(pair(changes).config, graph=graph)


def test_spellings_and_units(one_link):
    for header, lease, cuts in [
        ("lease_km_year", 6, None),
        ("Lease ($/km/year)", 6, None),
        ("Fibre lease [USD per km per month]", 72, None),
        ("lease_price_per_mile_yr", 6 / MILE, None),
        ("cuts_per_km_year", None, 6),
        ("Cut rate (1/km/a)", None, 6),
        ("cuts_per_1000_km_years", None, 0.006),
        ("Failures per 1,000 km-years", None, 0.006),
        ("Fiber cuts / 1000 miles / year", None, 0.006 / MILE),
        ("Failure rate (1/yr)", None, None),
        ("lease_end_year", None, None),
    ]:
        (link,) = one_link(header, 6).links
        assert (link.lease_km_year, link.cuts_per_km_year) == pytest.approx((lease, cuts)), header
    assert "Not used from the input: lease." in one_link("lease", "yes").notes
    assert one_link("lease_km_year", "NA").links == (Link("A", "B", 10),)


def test_what_may_be_misread_is_refused(one_link):
    for header, cell, message in [
        ("lease", 300, "states no unit.* lease_km_year"),
        ("Cut rate", 2.13, "states no unit.* cuts_per_1000_km_years"),
        ("lease_per_km", 300, "unknown.* lease_km_year"),
        ("lease_eur_km_year", 300, "unknown.* lease_km_year"),
        ("cuts/year", 1, "unknown.* cuts_per_km_year"),
        ("Lease (k$/km/year)", 1, "unknown.*km.year"),
        ("Lease (€/km/year)", 300, "in €, which is not converted"),
        ("Cuts (%/km/year)", 1, "in %, which is not converted"),
        ("lease_km_year", "-", "may mean 0 or unknown"),
        ("cuts_per_km_year", "None", "may mean 0 or unknown"),
        ("lease_km_year", -1, "out of range"),
    ]:
        with pytest.raises(InputError, match=message):
            one_link(header, cell)


def test_a_row_of_units_and_a_suspect_rate(load):
    network = load("from,to,length,lease,cuts\n,,km,$/km/month,per 1000 km-years\nA,B,10,25,2\n")
    assert network.links == (Link("A", "B", 10, lease_km_year=300, cuts_per_km_year=0.002),)
    assert not any("Check the cut rate" in note for note in network.notes)
    pasted = load("from,to,length_km,cuts_per_km_year\nA,B,10,0.085\n")
    assert any("Check the cut rate of 1 link (A–B)" in note for note in pasted.notes)


def test_every_format_carries_the_values(load, tmp_path):
    values = {"length_km": 10, "lease_km_year": 0, "cuts_per_km_year": 8.5e-5}
    graph = nx.Graph([("A", "B", values)])
    line = {"type": "LineString", "coordinates": [[0, 0], [0, 0.1]]}
    feature = {"type": "Feature", "properties": values, "geometry": line}
    (tmp_path / "buses.csv").write_text("name\nA\nB\n")
    (tmp_path / "lines.csv").write_text("bus0,bus1,length,lease_km_year,cuts_per_km_year\nA,B,10,0,8.5e-5\n")
    for network in (
        load("\n".join(nx.generate_gml(graph)), "n.gml"),
        load("\n".join(nx.generate_graphml(graph)), "n.graphml"),
        load(json.dumps({"type": "FeatureCollection", "features": [feature]}), "n.geojson"),
        NetworkOptions(file=str(tmp_path)).load(),
        from_networkx(to_networkx(from_networkx(graph))),
    ):
        assert [(link.lease_km_year, link.cuts_per_km_year) for link in network.links] == [(0, 8.5e-5)]


def test_the_values_survive_merging_and_splitting(load):
    text = "from,to,length_km,lease_km_year,cuts_per_km_year\nA,B,90,450,0.002\nB,A,60,0,0.0001\n"
    options = update(NetworkOptions(), {"trusted": [["A", "B", 2]]}, "network")
    split = options.with_trusted(load(text, parallel="merge"), alpha=0.2, fixed_loss_db=2, max_loss_db=0)
    assert [(hop.length_km, hop.lease_km_year, hop.cuts_per_km_year) for hop in split.links] == [
        (20, 0, 0.0001)
    ] * 3


@pytest.mark.parametrize("lease", [0, 1000])
def test_a_stated_lease_moves_the_npv_by_a_growing_annuity(lease):
    changes = {"finance": {"years": 15, "discount_rate": 0.06, "lease_growth": 0.02}}
    usual, stated = estimate(pair_with(changes)), estimate(pair_with(changes, lease_km_year=lease))
    difference = (lease - 300) * 10 * (1 - (1.02 / 1.06) ** 15) / (0.06 - 0.02)
    for architecture, expected in (("pqc", 0), ("qkd", difference), ("hybrid", difference)):
        moved = stated.get("npv", architecture).value - usual.get("npv", architecture).value
        assert moved == pytest.approx(expected, rel=1e-6)


ONLY_CUTS = {
    "disturbances": {
        "name": "default",
        "outages_per_month": 0,
        "maintenance_per_year": 0,
        "loss_steps_per_month": 0,
    },
    "run.days": 30,
}


def test_downtime_follows_the_stated_cut_rate():
    """A link that is cut at the rate λ and mended in a mean time m is down λm/(1 + λm) of the time."""
    no_buffer = {"buffer.b_min": 0, "buffer.b_max": 1, "run.seeds": 1000}  # so that unserved is downtime
    unserved = estimate(pair_with(ONLY_CUTS | no_buffer, cuts_per_km_year=12)).get("unserved", "qkd")
    odds = 12 * 10 * 8 / 8760
    assert unserved.value == pytest.approx(odds / (1 + odds), abs=critical(1, 32) * standard_error(unserved))
    assert standard_error(unserved) < 0.025 * unserved.value


def test_a_stated_rate_draws_what_the_key_would_and_none_draws_nothing():
    by_key = pair_with(ONLY_CUTS).replace({"disturbances.cuts_per_km_year": 12})
    by_column = pair_with(ONLY_CUTS, cuts_per_km_year=12)
    seeds = np.arange(3)
    for expected, drawn in zip(by_key.sampler.sample(seeds), by_column.sampler.sample(seeds), strict=True):
        np.testing.assert_array_equal(drawn, expected)
    assert by_column.is_random
    assert not by_column.replace({"disturbances": "none"}).is_random
    assert not pair_with(ONLY_CUTS, cuts_per_km_year=0).is_random
