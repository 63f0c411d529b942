"""The headers and code pages of utilities' tables, and the keys that name the rest."""

import json

import openpyxl
import pytest
from test_network_formats import collection, feature, lengths, load, noted  # noqa: F401

from qkdjax.core.errors import InputError
from qkdjax.readers.logs.event_log import read_disturbances
from qkdjax.readers.logs.rate_log import read_rate_log

# ruff: noqa: F811
PAIR = "from,to,length_km\nA,B,30\n"
POLISH = "from,to,length_km\nŁódź,Plzeň,30\n"
ENDS = [
    "Node A,Node Z",
    "A-End,Z-End",
    "A Location,Z Location",
    "A_CLLI,Z_CLLI",
    "Site A Name,Site B Name",
    "From Substation,To Substation",
    "From Bus Number,To Bus Number",
    "SUB_1,SUB_2",
    "v_id_1,v_id_2",
    "StartNode,EndNode",
    "Near end,Far end",
    "bus0,bus1",
    "Bus1,Bus2",
    "node0,node1",
]


@pytest.mark.parametrize("header", ENDS)
def test_usual_headers_of_the_ends(load, header):
    assert lengths(load("n.csv", f"{header},Distance (km)\nA,B,30\n")) == [("A–B", 30)]


def test_dates_and_ids_beside_the_ends_do_not_replace_them(load):
    text = "Start,End,Node Z ID,Node A,Node A ID,Node Z,km\n2020,2040,2,A,1,B,30\n"
    assert lengths(load("n.csv", text)) == [("A–B", 30)]


def test_sites_by_vertex_id(load, tmp_path):
    (tmp_path / "s.csv").write_text("v_id,lon,lat,name\n1,9.5,52.3,North\n2,9.1,52.5,South\n")
    network = load("n.csv", "v_id_1,v_id_2,length_m\n1,2,30000\n", sites_file=tmp_path / "s.csv")
    assert lengths(network) == [("1–2", 30)]
    assert [site.y for site in network.sites] == [52.3, 52.5]


@pytest.mark.parametrize("units", [",-", "-,-", "[-],[–]"])
def test_a_row_of_dashes_is_a_row_of_units(load, tmp_path, units):
    (tmp_path / "s.csv").write_text(f"name,traffic\n{units}\nA,2\n", encoding="utf-8")
    network = load("n.csv", PAIR, sites_file=tmp_path / "s.csv")
    assert [site.traffic for site in network.sites] == [2, 1]
    assert not noted(network, "isolated")


def test_a_workbook_with_its_sites_first(load, tmp_path):
    def book(*header):
        book = openpyxl.Workbook()
        book.active.title = "Nodes"
        for row in [("City", "Latitude", "Longitude"), ("A", 47, 7), ("B", 47.2, 7)]:
            book.active.append(row)
        links = book.create_sheet("Links")
        links.append((*header, "Distance (km)"))
        links.append(("A", "B", 30))
        book.save(tmp_path / "saved.xlsx")
        return (tmp_path / "saved.xlsx").read_bytes()

    network = load("n.xlsx", book("Node A", "Node Z"))
    assert lengths(network) == [("A–B", 30)]
    assert [site.y for site in network.sites] == [47, 47.2]
    with pytest.raises(InputError, match=r"sheet Links has no column from.*network\.from_column"):
        load("n.xlsx", book("Head", "Tail"))


@pytest.mark.parametrize("span", ["Trasse (m)", "trasse_m", "Trasse"])
def test_keys_name_the_columns(load, tmp_path, span):
    (tmp_path / "s.csv").write_text("Anlage,name,traffic\nA,B,2\nB,A,3\n")
    keys = {"from_column": "von", "to_column": "Start", "length_column": span, "site_column": "Anlage"}
    text = "from,Von,Start,length_km,Trasse (m)\nsurvey,A,B,1,30000\n"
    network = load("n.csv", text, sites_file=tmp_path / "s.csv", **keys)
    assert lengths(network) == [("A–B", 30)]
    assert [site.traffic for site in network.sites] == [2, 3]


def test_keys_name_attributes(load):
    gml = 'graph [ node [ id 0 tag "A" ] node [ id 1 tag "B" ] edge [ source 0 target 1 weight 30 ] ]'
    assert lengths(load("n.gml", gml, length_column="weight", site_column="tag")) == [("A–B", 30)]
    line = collection(feature("LineString", [[0, 0], [0, 0.2]], von="A", nach="B", km=30))
    assert lengths(load("n.geojson", line, from_column="von", to_column="nach")) == [("A–B", 30)]


@pytest.mark.parametrize("encoding", ["cp1250", "iso-8859-2", "utf-8", "utf-16"])
def test_a_key_names_the_code_page_and_unicode_is_still_known(load, encoding):
    key = "cp1250" if encoding.startswith("utf") else encoding
    network = load("n.csv", POLISH.encode(encoding), encoding=key)
    assert lengths(network) == [("Łódź–Plzeň", 30)]
    assert not noted(network, "1252")


def test_the_code_page_reaches_every_text(load, tmp_path):
    assert noted(load("n.csv", POLISH.encode("cp1250")), "network.encoding=cp1250")
    line = json.loads(collection(feature("LineString", [[0, 0], [0, 0.2]], start="Москва", end="B", km=30)))
    texts = {
        "n.gml": 'graph [ node [ id 0 label "Москва" ] node [ id "B" ] edge [ source 0 target "B" km 30 ] ]',
        "n.geojson": json.dumps(line, ensure_ascii=False),
        "n.csv": PAIR.replace("A", "Москва"),
    }
    (tmp_path / "s.csv").write_bytes("name,traffic\nМосква,2\n".encode("cp1251"))
    for name, text in texts.items():
        network = load(name, text.encode("cp1251"), encoding="cp1251", sites_file=tmp_path / "s.csv")
        assert (network.sites[0].name, network.sites[0].traffic) == ("Москва", 2)
    log = tmp_path / "log.csv"
    log.write_bytes("Node A,Node Z,start_s,duration_s\nМосква,B,5,7\n".encode("cp1251"))
    assert read_disturbances(log, network, encoding="cp1251")[0][0].duration_s == 7
    log.write_bytes("from,to,time_s,rate_bps\nМосква,B,5,1\nМосква,B,6,2\n".encode("cp1251"))
    assert read_rate_log(log, network, encoding="cp1251")[0][0].start_s == 5
    with pytest.raises(InputError, match=r"disturbances\.encoding="):
        read_rate_log(log, network)


@pytest.mark.parametrize(
    ("name", "text", "keys", "message"),
    [
        ("n.csv", "Von,Nach,km\nA,B,1\n", {}, "network.from_column and network.to_column"),
        ("n.csv", "Von,Nach,km\nStation A,Station B,1\nC,D,2\n", {}, "'Station A' looks like a link"),
        ("n.csv", PAIR, {"to_column": "Nach"}, "no column 'Nach'; .* Correct network.to_column"),
        ("n.csv", "from,to,span\nA,B,1\n", {"length_column": "spam"}, "length_column. Did you mean span"),
        ("n.csv", PAIR, {"site_column": "Anlage"}, "no column 'Anlage' for network.site_column"),
        ("n.csv", PAIR, {"encoding": "klingon"}, "network.encoding: 'klingon' is unknown"),
        ("n.csv", POLISH.encode("cp1250"), {"encoding": "ascii"}, "line 2: the text is not ascii"),
        ("n.csv", PAIR + "B,C,\n", {}, "the coordinates of B, C in"),
        ("n.csv", PAIR, {"layers": ["fibre"]}, "has no layers"),
        ("n.csv", PAIR, {"sites_file": "s.shp"}, "Shapefile points do not go with CSV links"),
        ("n.json", '{"nodes": [], "links": []}', {}, "is read from CSV, .*pandapower JSON"),
        ("n.dot", "graph { a -- b }", {}, "is read from CSV, .*GeoPackage"),
        ("n.xml", "<network/>", {}, "is read from CSV, .*GraphML"),
    ],
)
def test_errors_point_to_the_fix(load, name, text, keys, message):
    with pytest.raises(InputError, match=message):
        load(name, text, **keys)
