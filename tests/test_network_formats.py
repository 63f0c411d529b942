"""GraphML, GML, GeoJSON, MATPOWER, PyPSA and NetworkX, in the shapes that real files have."""

import json
import math

import networkx as nx
import numpy as np
import pytest

from qkdjax.core import limits
from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.network.graph import Link, Site
from qkdjax.readers import formats
from qkdjax.readers.convert import from_networkx
from qkdjax.readers.options import NetworkOptions
from qkdjax.readers.raw import Record

DEGREE_KM = 6371.0088 * math.pi / 180

GRAPHML = """<?xml version="1.0" encoding="{encoding}"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="n" for="node" attr.name="label"/><key id="y" for="node" attr.name="Latitude"/>
  <key id="x" for="node" attr.name="Longitude"/><key id="l" for="edge" attr.name="length_m"/>
  <key id="f" for="edge" attr.name="fixed_loss_db"><default>2</default></key>
  <graph edgedefault="undirected"><data key="n">Title</data>
    <edge source="2" target="3"><data key="l">1500</data><data key="f">4</data></edge>
    <node id="0"><data key="n">Łódź</data><data key="x">0</data><data key="y">0</data></node>
    <node id="1"><data key="n">R&amp;D</data><data key="x">0</data><data key="y">1</data></node>
    <node id="2"><data key="n">None</data></node><node id="3"><data key="n">None</data></node>
    <node id="4"/><edge source="0" target="1"/><edge source="1" target="1"/>
  </graph>
</graphml>"""

GML = """Creator "a program" # a comment with "one quote
graph [
  node [ id 0 label "Z&#252;rich [A]" Longitude 0 Latitude 0 graphics [ x 5 y 6 ] ]
  node [ id 1 label "Kraków" Longitude 1.0E0 Latitude 0 ]
  node [ id 2 label "Kraków" ]
  node [ id 3 ]
  edge [ source 0 target 1 ] edge [ source 0 target 1 length_km 3 ]
  edge [ source 2 target 3 ]
]"""

MATPOWER = """%% A banner, with mpc.bus = [ in it
function mpc = small
%{
mpc.branch = [ 9 9 ];
%}
mpc.bus = [ % id type ...
\t1\t 1 0 0 0 0 1 1 0 138 1 Inf 0.9;
  2, 3, 0, 0, 0, 0, 1, 1, 0, 138, 1, 1.1, 0.9
  30 1 0 0 0 0 1 1 0 ... continued
     230 1 1.1 0.9; 4 4 0 0 0 0 1 1 0 138 1 1.1 0.9;
];
mpc.branch = [
  1 2  0 1/3 0 Inf 0 0 1 0 1 -30 30;
  2 30 0 0.1 0 Inf 0 0 0 0 1 -30 30;
  1 30 0 0.1 0 Inf 0 0 0 0 0 -30 30;
  1 4  0 0.1 0 Inf 0 0 0 0 1 -30 30];
mpc.branch(:, 3) = mpc.branch(:, 3) / 2;
"""


@pytest.fixture
def load(tmp_path):
    def load(name, content, **keys):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return update(NetworkOptions(), {"file": tmp_path / name, "detour": 1} | keys, "network").load()

    return load


def lengths(network):
    return [(link.label, pytest.approx(link.length_km, rel=1e-6)) for link in network.links]


def noted(network, words):
    return any(words in note for note in network.notes)


def feature(kind, coordinates, **properties):
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": kind, "coordinates": coordinates},
    }


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.mark.parametrize(("declared", "actual"), [("utf-8",) * 2, ("utf-8", "utf-16"), ("iso-8859-2",) * 2])
def test_graphml(load, declared, actual):
    network = load("n.graphml", GRAPHML.format(encoding=declared).encode(actual))
    assert lengths(network) == [("2–3", 1.5), ("Łódź–R&D", DEGREE_KM)]
    assert [link.fixed_loss_db for link in network.links] == [4, 2]
    assert noted(network, "1 isolated site (4)") and noted(network, "1 self-loop")


def test_gml(load):
    network = load("n.GML", GML, default_length_km=8)
    assert lengths(network) == [
        ("Zürich [A]–Kraków_1", DEGREE_KM),
        ("Zürich [A]–Kraków_1", 3),
        ("Kraków_2–3", 8),
    ]
    assert noted(network, "repeated label of 2 sites")


@pytest.mark.parametrize(("name", "write"), [("n.gml", nx.generate_gml), ("n.graphml", nx.generate_graphml)])
def test_an_edge_and_its_reverse_are_one_link(load, name, write):
    graph = nx.Graph([("A", "Bâle", {"length_km": 1e-5})]).to_directed()
    assert load(name, "\n".join(write(graph))).links == (Link("A", "Bâle", 1e-5),)
    assert from_networkx(graph).links == (Link("A", "Bâle", 1e-5),)


def test_geojson(load):
    text = collection(
        feature("LineString", [[0, 0.0001], [0, 2], [0, 1]], source="survey"),
        feature("Point", [0, 0, 350], id="a", name="A", role="centre"),
        feature("MultiPoint", [[0, 1]], id="b", name="B"),
        feature("LineString", [], start={"id": "a"}, end={"id": "b"}),
        feature("LineString", [[0, 0], [0, 1]], **{"from": "B", "to": "A", "length_km": 120}),
        feature("MultiLineString", [[[0, 1], [0, 2]], [[0, 2], [0, 3]]]),
        feature("LineString", [[0, 3.0001], [0, 4]], source="survey"),
        feature("LineString", [[0, 0], [0, 0.0001]]),
        feature("LineString", []),
        feature("Polygon", [[[0, 0], [1, 1], [0, 1], [0, 0]]]),
    )
    network = load("n.geojson", text)
    assert lengths(network) == [
        ("A–B", 2.9999 * DEGREE_KM),
        ("A–B", DEGREE_KM),
        ("B–A", 120),
        ("B–end1", 2 * DEGREE_KM),
        ("end1–end2", 0.9999 * DEGREE_KM),
    ]
    assert network.sites[0] == Site("A", "centre", x=0, y=0)
    assert noted(network, "1 self-loop (A–A)") and noted(network, "Skipped 2 features (number 9, number 10)")


def test_projected_geojson_with_its_points_in_a_second_file(load, tmp_path):
    ends = [[500_000, 0], [503_000, 4_000]]
    points = tmp_path / "points.geojson"
    points.write_text(collection(feature("Point", ends[0], name="A"), feature("Point", ends[1], name="B")))
    lines = collection(feature("LineString", ends))
    with pytest.raises(InputError, match=r"feature 1: .* set network\.coordinates"):
        load("n.json", lines)
    assert lengths(load("n.json", lines, coordinates="m", sites_file=points)) == [("A–B", 5)]


def test_matpower(load, tmp_path):
    network = load("case.m", MATPOWER, default_length_km=25)
    assert network.links == (Link("1", "2", 25), Link("2", "30", 0))
    assert network.sites == (Site("1"), Site("2", "centre"), Site("30"))
    assert noted(network, "2 out-of-service links") and noted(
        network, "statements that change the tables, on line 17"
    )

    (tmp_path / "buses.csv").write_text("bus,role,lon,lat\n1,centre,0,0\n2,,1,0\n")
    placed = load("case.m", MATPOWER, sites_file=tmp_path / "buses.csv")
    assert lengths(placed) == [("1–2", DEGREE_KM), ("2–30", 0)]
    assert [site.role for site in placed.sites] == ["centre", "site", "site"]


def test_pypsa(tmp_path):
    tables = {
        "buses": "name,x,y,control\na,1,0,PQ\nb,2,0,Slack\nb_220kV,2,0,PQ\nc,3,0,PQ\nd,0,0,PQ\n",
        "lines": 'name,bus0,bus1,length,wkt_srid_4326,length_m\n1,a,b,120.5,"LINESTRING(1 0,2 0)",9\n'
        '2,b_220kV,c,0,"SRID=4326;LINESTRING(2 0,4 0,3 0)",\n3,c,d,0,,\n',
        "transformers": "name,bus0,bus1,x\nt,b,b_220kV,0.1\n",
        "links": "name,bus0,bus1,active\ndc,a,c,True\nold,a,b,False\n",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    network = update(
        NetworkOptions(), {"file": tmp_path, "detour": 1, "default_length_km": 7}, "network"
    ).load()
    assert lengths(network) == [
        ("a–b", 120.5),
        ("b_220kV–c", 3 * DEGREE_KM),
        ("c–d", 7),
        ("a–c", 2 * DEGREE_KM),
        ("b–b_220kV", 0),
    ]
    assert [site.name for site in network.sites if site.role == "centre"] == ["b"]
    (tmp_path / "buses.csv").unlink()
    with pytest.raises(InputError, match="folder without PyPSA's"):
        NetworkOptions(file=str(tmp_path)).load()


def test_networkx():
    graph = nx.MultiGraph()
    graph.add_node(1, traffic=np.float32(2), traffic_pmu=3, pos=np.array([0.0, 0.0]))
    graph.add_node((0, 1), pos=(3, 4))
    graph.add_edge(1, (0, 1), length_km=math.nan, weight=9)
    graph.add_edge(1, "B", length=np.int64(2), qkd=False)
    options = NetworkOptions(coordinates="km", detour=1, length_unit="mi", centre="B")
    network = from_networkx(graph, options)
    assert network.sites[0] == Site("1", "site", 2, (("pmu", 3),), x=0, y=0)
    assert network.links == (Link("1", "(0, 1)", 5), Link("1", "B", 2 * 1.609344, qkd=False))
    assert network.sites[2].role == "centre" and noted(network, "Not used from the input: weight.")
    with pytest.raises(InputError, match="edge 0–1: the link 0–1 has no length"):
        from_networkx(nx.path_graph(2))
    with pytest.raises(InputError, match="edge 0–1: length_km 'far' is not a finite number"):
        from_networkx(nx.Graph([(0, 1, {"length_km": "far"})]))


BAD = [
    (
        "n.graphml",
        '<!DOCTYPE graphml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>',
        "entity",
    ),
    ("n.graphml", "<graphml>" + "<graph>" * 1000, "nested deeper than the limit of 64"),
    ("n.graphml", "<graphml>\n<graph></graphml>", "line 2: broken XML"),
    ("n.graphml", "<graphml><graph/><graph/></graphml>", "a second graph"),
    ("n.graphml", "<graphml><graph><hyperedge/></graph></graphml>", "hyperedge"),
    (
        "n.graphml",
        '<graphml><graph><edge source="a" target="b"/></graph></graphml>',
        "'a', which is no site's id",
    ),
    ("n.graphml", "", "is empty"),
    ("n.geojson", "", "is empty"),
    ("n.geojson", collection(feature("Point", [0, 0], name="\x1b[32mA")), "control character"),
    ("n.xml", "<html/>", "not GraphML"),
    ("n.gml", "a [ " * 1000, "nested deeper"),
    ("n.gml", "graph [\nnode [ id 1 ]", "line 1: this graph is never closed"),
    ("n.gml", 'graph [\nnode [ label "A ] ]', "line 2: .* is out of place"),
    ("n.gml", "graph [ node [ id 1 ]\nnode [ id 1 ] ]", "line 2: an earlier site also has the id '1'"),
    ("n.gml", "graph [ edge [ source 1 ] ]", "lacks its source or target"),
    ("n.gml", "<gml:FeatureCollection/>", "is XML"),
    ("n.gml", "", "0 graph"),
    ("n.geojson", "[" * 100_000, "nested deeper"),
    ("n.geojson", '{\n"type": }', "line 2: broken JSON"),
    ("n.geojson", "[1]", "not a GeoJSON FeatureCollection"),
    ("n.geojson", collection(3), "feature 1: .* not GeoJSON"),
    ("n.geojson", collection(feature("LineString", [1, 2])), "feature 1: .* not GeoJSON"),
    ("n.geojson", collection(feature("Point", [math.nan, 2])), "not a position"),
    (
        "n.geojson",
        collection(feature("MultiLineString", [[[0, 0], [0, 1]], [[5, 5], [5, 6]]])),
        "do not join",
    ),
    ("n.m", MATPOWER, "line 13: the link 1–2 has no length"),
    ("n.m", "disp(1)", "no table mpc.bus"),
    ("n.m", MATPOWER.replace("];", ""), "line 6: the bus table is never closed"),
    ("n.m", MATPOWER.replace("2 30 0 0.1", "2 30 0.1"), "line 14: the row has 12 values instead of 13"),
    ("n.m", MATPOWER.replace("2 30 0", "2 n 0"), "line 14: 'n' is not a bus number"),
]


@pytest.mark.parametrize(
    ("name", "text", "message"), BAD, ids=[f"{name}-{message}" for name, _, message in BAD]
)
def test_bad_files(load, name, text, message):
    with pytest.raises(InputError, match=message) as error:
        load(name, text)
    assert name in str(error.value) and "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("name", "text"), [("n.graphml", GRAPHML), ("n.gml", GML), ("n.m", MATPOWER)], ids=["graphml", "gml", "m"]
)
def test_too_many_sites(load, monkeypatch, name, text):
    monkeypatch.setattr(limits, "SITES", 3)
    with pytest.raises(InputError, match="limit of 3 sites"):
        load(name, text)


def test_a_new_format_is_one_row(load, monkeypatch):
    def read(file, raw, options):
        raw.add_link(Record(file, {"from": "A", "to": "B", "length": 3.0}))
        raw.declare_ends()

    def is_ours(file):
        with open(file, encoding="utf-8") as lines:
            return lines.read() == "ours"

    row = formats.Format("Ours", read, (".kml", ".json"), recognises=is_ours)
    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, row))
    for name in ("n.kml", "n.json"):
        assert load(name, "ours").links == (Link("A", "B", 3.0),)
    with pytest.raises(InputError, match="not a GeoJSON"):
        load("n.json", "[]")
    with pytest.raises(InputError, match=r"Export CSV, .* or Ours\."):
        load("n.dxf", "ours")
