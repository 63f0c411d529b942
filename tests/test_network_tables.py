"""Link and site tables, the length rules, and the treatment of awkward networks."""

import math

import pytest

from qkdjax.core import limits
from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.network.graph import Link, Site
from qkdjax.readers.options import NetworkOptions

DEGREE_KM = 6371.0088 * math.pi / 180
HEAD = "from,to,length_km\n"
PAIR = HEAD + "A,B,10\n"


@pytest.fixture
def load(tmp_path):
    def load(links, sites=None, **keys):
        for key, text in (("file", links), ("sites_file", sites)):
            if text is not None:
                keys[key] = tmp_path / f"{key}.csv"
                keys[key].write_bytes(text if isinstance(text, bytes) else text.encode())
        return update(NetworkOptions(), keys, "network").load()

    return load


def noted(network, words):
    return any(words in note for note in network.notes)


def roles(network):
    return {site.name: site.role for site in network.sites}


@pytest.mark.parametrize(
    "text",
    [
        "from,to,length_km,fixed_loss_db\nZürich,001,12.5,3\nNA,001,7,\n",
        "Fibres\n\nFixed loss (dB);Target;Source;Length (m)\r\n3,0;001; Zürich ;12500\r\n;001;NA;7000".encode(
            "utf-16"
        ),
        "bus0\tbus1\tkm\tfixed_loss_db\nZürich\t001\t12.5\t3\nNA\t001\t7\t\n".encode("cp1252"),
    ],
    ids=["plain", "utf-16", "cp1252"],
)
def test_a_link_table_gives_exactly_its_sites_and_links(load, text):
    network = load(text)
    assert network.sites == (Site("Zürich"), Site("001", "centre"), Site("NA"))
    assert network.links == (Link("Zürich", "001", 12.5, fixed_loss_db=3), Link("NA", "001", 7))


@pytest.mark.parametrize(
    ("header", "keys", "km"),
    [
        ("length_m", {}, 0.5),
        ("Distance (miles)", {}, 804.672),
        ("length", {"length_unit": "m"}, 0.5),
        ("length", {}, 500),
        ("length_km", {"length_scale": 0.1}, 50),
    ],
)
def test_length_units(load, header, keys, km):
    network = load(f"from,to,{header}\nA,B,500\n", **keys)
    assert network.links[0].length_km == pytest.approx(km)
    assert noted(network, "read as km") == (header == "length" and not keys)


def test_lengths_come_from_the_column_then_geometry_then_coordinates_then_the_default(load):
    route = "'LINESTRING (0 0, 0 1, 0 0.5)'"
    links = f"from,to,length_km,geometry\nA,B,5,{route}\nA,C,,{route}\nB,C,,LINESTRING EMPTY\nC,D,,\n"
    network = load(links, "name,lat,lon\nA,0,0\nB,0,1\nC,0,3\n", default_length_km=9, detour=1.5)
    assert [link.length_km for link in network.links] == pytest.approx([5, 1.5 * DEGREE_KM, 3 * DEGREE_KM, 9])
    assert noted(network, "times 1.5") and noted(network, "Gave 1 link (C–D) the default length of 9 km")
    assert noted(network, "no row for 1 site (D)")


def test_x_and_y_give_lengths_only_once_their_unit_is_stated(load):
    tables = "from,to\nA,B\n", "name,x,y\nA,0,0\nB,3000,4000\n"
    with pytest.raises(InputError, match="state the unit of x and y"):
        load(*tables)
    assert load(*tables, coordinates="m").links[0].length_km == pytest.approx(5 * 1.3)


def test_optional_columns(load):
    network = load(
        "from,to,length_km,loss_db,key_rate_kbps,splitter_loss_db,qkd,in_service,owner\n"
        "A,B,1,7.5,,,,,us\nB,C,2,,40,3,yes,1,us\nC,A,3,,,,no,,us\nC,A,4,,,,,0,us\n",
        "Site,Role,Traffic,Traffic (GOOSE),b_min (Mbit),b_max,phi\nC,Control Center,2,0,5,9e6,0.5\nB,hub\n",
    )
    assert network.links == (
        Link("A", "B", 1, loss_db=7.5),
        Link("B", "C", 2, extra_loss_db=3, rate_bps=40_000),
        Link("C", "A", 3, qkd=False),
    )
    assert network.sites == (
        Site("A"),
        Site("B", "hub"),
        Site("C", "centre", 2, (("goose", 0),), 5e6, 9e6, 0.5),
    )
    assert noted(network, "Not used from the input: owner.") and noted(network, "1 out-of-service link (C–A)")


def test_a_loss_or_rate_without_a_unit_is_not_taken_for_an_optical_one(load):
    network = load("from,to,length_km,loss,rate\nA,B,1,3,250\n")
    assert network.links == (Link("A", "B", 1),) and noted(network, "Not used from the input: loss, rate.")


def test_a_site_table_may_be_keyed_by_id(load):
    network = load(HEAD + "1,2,5\n", "id,name,traffic\n2,Bern,3\n1,Basel,4\n")
    assert [(site.name, site.traffic) for site in network.sites] == [("1", 4), ("2", 3)]


@pytest.mark.parametrize("title", ["Sites", "Tabelle2"])
def test_a_workbook_holds_both_tables(load, tmp_path, title):
    book = pytest.importorskip("openpyxl").Workbook()
    sheets = {
        title: [["name", "role", "traffic"], [7, "centre", 2.5]],
        "Old": [["from", "to", "km"], ["A", 7, 1]],
        "New": [["Planned fibre"], ["name", "from", "to", "km"], ["L1", "A", 7, 12.345]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "grid.xlsx")
    network = load(None, file=tmp_path / "grid.xlsx", sheet="New")
    assert (network.sites, network.links) == (
        (Site("A"), Site("7", "centre", 2.5)),
        (Link("A", "7", 12.345),),
    )


def test_awkward_parts_are_treated_and_noted(load):
    links = HEAD + "A,B,10\nB,A,8\nB,C,0\nC,C,1\nD,D,1\nE,F,5\n"
    network = load(links, "name\nA\nB\nC\nD\nE\nF\nG\n")
    assert [link.label for link in network.links] == ["A–B", "B–A", "B–C", "E–F"]
    assert roles(network) == {"A": "site", "B": "centre", "C": "site", "E": "centre", "F": "site"}
    for words in (
        "1 parallel link (B–A)",
        "1 zero-length link (B–C)",
        "2 self-loops (C–C, D–D)",
        "1 isolated site (D)",
        "1 isolated site (G)",
        "2 separate components, of 3, 2 sites",
        "control centre: B, E",
    ):
        assert noted(network, words), words
    merged = load(links, parallel="merge", centre="C")
    assert [link.length_km for link in merged.links] == [8, 0, 5]
    assert [name for name, role in roles(merged).items() if role == "centre"] == ["C", "E"]


def test_trusted_nodes_that_are_not_on_a_chain_become_sites(load):
    links = HEAD + "A,T,1\nT,B,1\nB,U,1\nA,V,1\nV,W,1\nW,A,1\nX,Y,1\nY,X,1\n"
    network = load(links, "name,role\n" + "".join(f"{name},trusted\n" for name in "TUVWXY"))
    assert [name for name, role in roles(network).items() if role == "trusted"] == ["T"]
    assert noted(network, "ordinary sites of 5 trusted nodes (U, V, W, X, Y)")


@pytest.mark.parametrize(
    ("links", "sites", "keys", "message"),
    [
        ("from,to,lenght\nA,B,1\n", None, {}, "row 2: the link A–B has no length.*default_length_km.*lenght"),
        (PAIR + "B,C,-1\n", None, {}, "row 3, length: -1 is out of range"),
        (PAIR + "B,C,inf\n", None, {}, "row 3: length_km 'inf'"),
        (PAIR + ",C,1\n", None, {}, "row 3: from has no value"),
        (HEAD + "A,A,1\n", None, {}, "no link in service between two different sites"),
        ("from,to,length\nA,B,43379\n", None, {}, "row 2: .* Set network.length_unit"),
        ("from,to,length\nA,B,900\n", "name,lat,lon\nA,0,0\nB,0,0.008\n", {}, "times the distances"),
        (PAIR, None, {"length_unit": "m"}, "contradicts network.length_unit"),
        ("from,to,km,key_rate\nA,B,1,5\n", None, {}, "'key_rate' states no unit"),
        ("from,to,km,qkd\nA,B,1,maybe\n", None, {}, "row 2: qkd is 'maybe'"),
        ("from,to,wkt\nA,B,LINESTRING (0 0\n", None, {}, "row 2: the geometry .* is not WKT"),
        (PAIR, "name,role\nA,boss\n", {}, "sites_file.csv, row 2: the role 'boss' is unknown"),
        (PAIR, "name,traffic\nA,1\nA,2\n", {}, "row 3: 'A' is listed twice"),
        (PAIR, "name,b_min,b_max\nA,5,4\n", {}, "row 2: b_min .* is above b_max"),
        (PAIR, "name,phi\nA,2\n", {}, "row 2, phi: 2 is out of range"),
        (PAIR, "name,lat,lon\nA,95,0\n", {}, "row 2: .* is not a longitude and latitude"),
        (PAIR, "name,lat,lon\nA,45,\n", {}, "row 2: only one of longitude and latitude"),
        (PAIR, "name\nX\n", {}, "none of its sites"),
        (PAIR, "traffic\n1\n", {}, "no column of site names"),
        (None, None, {"file": "absent.csv"}, "absent.csv does not exist"),
        (None, None, {"file": "lines.dxf"}, ".dxf files are not read"),
    ],
)
def test_bad_tables(load, links, sites, keys, message):
    with pytest.raises(InputError, match=message) as error:
        load(links, sites, **keys)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("limit", ["SITES", "LINKS"])
def test_size_limits(load, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="limit of 2 "):
        load(PAIR + "B,C,1\nC,D,1\n")
