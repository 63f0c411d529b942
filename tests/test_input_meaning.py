"""Cells, columns and attributes that change what a file means are applied, named or refused."""

import json
import math
import sys

import pytest

from qkdjax import Study
from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.estimation.screen import Screen
from qkdjax.inputs.rate_table import read_rate_table
from qkdjax.network.graph import Link
from qkdjax.network.placing import map_places
from qkdjax.readers import crs
from qkdjax.readers.formats import arithmetic
from qkdjax.readers.logs.rate_log import read_rate_log
from qkdjax.readers.options import NetworkOptions
from qkdjax.report.plots.network import map_caption

DEGREE_KM = 6371.0088 * math.pi / 180
SITES = "name,lat,lon\nA,34,-114\nB,34.43,-114\nC,34.72,-114\n"  # 47.8 km and 32.2 km apart
AT_60_NORTH = [[1113195, 8399738], [1224514, 8399738]]  # 10° and 11° east, in Web Mercator


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return write


@pytest.fixture
def load(write):
    def load(name, text, sites=None, **keys):
        if sites:
            keys["sites_file"] = write("sites.csv", sites)
        return opened(write(name, text), **keys)

    return load


def opened(file, **keys):
    return update(NetworkOptions(), {"file": file, "detour": 1} | keys, "network").load()


def km(network):
    return [link.length_km for link in network.links]


def said(sentences, words):
    return any(words in sentence for sentence in sentences)


def line(points, system=None, **properties):
    shape = points if isinstance(points, dict) else {"type": "LineString", "coordinates": points}
    declared = {"crs": {"type": "name", "properties": {"name": system}}} if system else {}
    feature = {"type": "Feature", "properties": properties, "geometry": shape}
    return json.dumps({"type": "FeatureCollection", "features": [feature]} | declared)


def test_lengths_in_miles_are_found_out(load):
    links = "from,to,Length\nA,B,30\nB,C,20\n"
    with pytest.raises(InputError, match=r"seem to be in miles\. Set network\.length_unit=mi"):
        load("n.csv", links, SITES)
    network = load("n.csv", links, SITES, length_unit="mi")
    assert sum(km(network)) == pytest.approx(80.467, abs=1e-3) and not network.warnings
    assert said(load("n.csv", links, SITES, length_unit="km").warnings, "about 0.624 times")
    with pytest.raises(InputError, match="in miles"):
        load("n.csv", 'from,to,length,wkt\nA,B,70,"LINESTRING (0 0, 0 1)"\n')


def test_single_lengths_that_cannot_be_are_named(load):
    network = load("n.csv", "from,to,km\nA,B,55\nB,C,35\nA,C,9\nA,B,550\nB,C,36\n", SITES)
    short, long = network.warnings
    assert "A–C (9 km for 80.1 km)" in short and "A–B (550 km for 47.8 km)" in long


def test_coordinates_that_mean_something_else(load):
    network = load("n.csv", "from,to\nA,B\nB,D\n", SITES + "D,0,0\n", default_length_km=7)
    assert km(network)[1] == 7 and said(network.notes, "no position for 1 site (D)")
    network = load("n.csv", "from,to\nA,B\n", "name,x,y\nA,7,47\nB,8,47\n", coordinates="m")
    assert said(network.warnings, "look like degrees")


@pytest.mark.parametrize("keys", [{}, {"coordinates": "m"}])
def test_mercator_needs_no_package(load, monkeypatch, keys):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    true = [pytest.approx(DEGREE_KM / 2, rel=1e-4)]
    assert km(load("n.geojson", line(AT_60_NORTH, "urn:ogc:def:crs:EPSG::3857"), **keys)) == true
    route = "SRID=3857;LINESTRING (1113195 8399738, 1224514 8399738)"
    assert km(load("n.csv", f'from,to,wkt\nA,B,"{route}"\n', **keys)) == true
    assert km(load("n.geojson", line([[5e5, 0], [503e3, 4e3]], "EPSG:32632"), **keys)) == [5]


def test_a_declared_system_is_held_against_the_key_and_the_numbers(load):
    degrees, metres = [[0, 50], [0, 51]], [[5e5, 0], [503e3, 4e3]]
    for points, system, unit in ((AT_60_NORTH, "EPSG:3857", "km"), (degrees, "OGC:CRS84", "m")):
        with pytest.raises(InputError, match=f"contradicts network.coordinates={unit}"):
            load("n.geojson", line(points, system), coordinates=unit)
    assert km(load("n.geojson", line(degrees, "EPSG:3857"))) == [pytest.approx(DEGREE_KM)]
    assert km(load("n.geojson", line(metres, "EPSG:4326"), coordinates="m")) == [5]
    with pytest.raises(InputError, match="the projection Ours is not known"):
        load("n.geojson", line(metres, "Ours"))
    assert said(load("n.geojson", line(metres, "Ours"), coordinates="m").notes, "true to scale")


@pytest.mark.parametrize(
    ("code", "west", "south"), [(3395, 10, 60), (2263, -74, 40.7), (27700, -1, 52), (3034, 10, 50)]
)
def test_projections_against_pyproj(load, code, west, south):
    pyproj = pytest.importorskip("pyproj")
    forward = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform
    points = [forward(west, south), forward(west, south + 0.1)]
    assert km(load("n.geojson", line(points, f"EPSG:{code}"))) == [pytest.approx(DEGREE_KM / 10, rel=3e-3)]
    if code == 3395:
        assert crs.to_degrees(*points[0], "EPSG:3395") == pytest.approx((west, south), abs=1e-8)


def test_a_geometry_collection_is_its_lines(load):
    members = [{"type": "LineString", "coordinates": [[0, y], [0, y + 1]]} for y in (0, 1)]
    network = load("n.geojson", line({"type": "GeometryCollection", "geometries": members}))
    assert km(network) == [pytest.approx(2 * DEGREE_KM)]


def test_a_unit_in_a_column_or_attribute_of_its_own(load):
    assert km(load("n.csv", "from,to,length,Unit\nA,B,10,mi\nB,C,500,m\n")) == pytest.approx([16.09344, 0.5])
    with pytest.raises(InputError, match=r"row 2: length '10 chains' is not a number in a known unit"):
        load("n.csv", "from,to,length,length_unit\nA,B,10,chains\n")
    assert km(load("n.csv", "from,to,length,unit\nA,B,10,North\n")) == [10]
    twice = load("n.csv", "from,to,loss,unit,length,unit\nA,B,3,dB,500,m\n")
    assert twice.links == (Link("A", "B", 0.5, loss_db=3),)
    assert km(load("n.geojson", line([[0, 0], [0, 0.1]], length=10, units="miles"))) == [16.09344]


def test_status(load):
    network = load("n.csv", "from,to,km,Status\nA,B,1,In service\nB,C,2,planned\nC,A,3,Decommissioned\n")
    assert km(network) == [1, 2] and said(network.notes, "1 link (B–C) with the status 'planned'")


def test_graphml_directions_and_defaults(load):
    text = """<graphml><key id="length_km" for="edge"><default>4</default></key>
    <graph edgedefault="{}"><node id="A"/><node id="B"/><edge source="A" target="B" {own}/>
    <edge source="B" target="A" {own}><data key="length_km">5</data></edge></graph></graphml>"""
    assert km(load("n.graphml", text.format("directed", own='directed="false"'))) == [4, 5]
    network = load("n.graphml", text.format("undirected", own='directed="true"'))
    assert km(network) == [4] and said(network.warnings, "state different values")
    with pytest.raises(InputError, match="locator"):
        load("n.graphml", "<graphml><graph><locator/></graph></graphml>")


def case(first_kv, second_kv, more=""):
    buses = f"1 REF 0 0 0 0 1 1 0 {first_kv}; 2 1 0 0 0 0 1 1 0 {second_kv}"
    return f"mpc.bus = [{buses}];\nmpc.branch = [1 2 0 0.1 0 0 0 0 1 0 1];\n{more}"


def test_matpower_expressions_and_statements(load):
    def read(*cells):
        return load("n.m", case(*cells), default_length_km=10)

    assert km(read("132/sqrt(3)", "11/sqrt(3)")) == [0]
    assert km(read("0.4*1e3", "20^2")) == km(read("Vb", "Vb")) == [10]
    with pytest.raises(InputError, match="line 2: the base voltage 'Vb' is not a number"):
        read("Vb", 11)
    assert said(read(0, 0).notes, "with a ratio of 1 as lines")
    assert said(read(11, 11, "mpc.bus_name = {'a'; 'b'};").notes, "Not used from the input: mpc.bus_name")
    assert not read(11, 11, "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / 2;").warnings
    for statement in ("mpc.branch(1, BR_STATUS) = 0;", "mpc.branch(1, :) = [];"):
        assert said(read(11, 11, statement).warnings, "line 3 may change")
    assert all(math.isnan(arithmetic.value(cell)) for cell in ("1/0", "9^999", "sqrt(-1)", "(", "e", "()"))


def test_pypsa_stores_carriers_and_slack(write, tmp_path):
    buses = "Olten,7.9,47.35,AC\nBern,7.45,46.95,AC\nBasel,7.59,47.56,AC\nCell,7.45,46.95,battery\n"
    write("buses.csv", "name,x,y,carrier\n" + buses)
    write("generators.csv", "name,bus,control\nG0,Olten,PQ\nG1,Basel,Slack\n")
    write("lines.csv", "name,bus0,bus1,length,num_parallel\nL1,Olten,Bern,61,2\nL2,Olten,Basel,42,1\n")
    write("links.csv", "name,bus0,bus1\nin,Bern,Cell\nout,Cell,Bern\n")
    network = opened(tmp_path)
    roles = {site.name: site.role for site in network.sites}
    assert roles == {"Olten": "site", "Bern": "site", "Basel": "centre"}
    assert km(network) == [61, 42] and said(network.notes, "(Cell)") and said(network.notes, "num_parallel")

    write("buses.csv", "name,x,y,carrier\n" + buses.replace("battery", ""))
    write("stores.csv", "name,bus\nS,Cell\n")
    write("links.csv", "bus0,bus1,length\nBern,Cell,0\nCell,Bern,0\nBern,Basel,0\nBasel,Bern,90\n")
    assert opened(tmp_path).links[2:] == (Link("Bern", "Basel", 90),)


def test_pypsa_srid(write, tmp_path):
    write("network.csv", "name,srid\n,3857\n")
    write("buses.csv", "name,x,y\na,1113195,8399738\nb,1224514,8399738\n")
    write("lines.csv", "name,bus0,bus1\n1,a,b\n")
    assert km(opened(tmp_path)) == [pytest.approx(DEGREE_KM / 2, rel=1e-4)]


@pytest.fixture
def sheet(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()

    def saved():
        book.save(tmp_path / "n.xlsx")
        return opened(tmp_path / "n.xlsx")

    return book.active, saved


@pytest.mark.parametrize(
    ("row", "cell"), [(["B", "#REF!", 4], "B3"), (["#N/A", "C", 4], "A3"), (["B", "C", "#DIV/0!"], "C3")]
)
def test_error_cells_are_refused(load, sheet, row, cell):
    cells, saved = sheet
    rows = [["from", "to", "length_km"], ["A", "B", 3], row]
    for values in rows:
        cells.append(values)
    for read in (saved, lambda: load("n.csv", "\n".join(",".join(map(str, values)) for values in rows))):
        with pytest.raises(InputError, match=f"row 3: the cell {cell}, .* holds the error #"):
            read()


def test_what_a_sheet_shows(sheet):
    cells, saved = sheet
    for row in (["from", "to", "length", "qkd", "loss_db"], ["A", "B", 1.234, "no", "#N/A"], ["B", "C", 500]):
        cells.append(row)
    cells["C2"].number_format, cells["C3"].number_format = '0.0 "mi"', r"#,##0\ \m"
    cells.merge_cells("D2:D3")
    cells.row_dimensions[3].hidden = True
    cells["A2"].font = pytest.importorskip("openpyxl.styles").Font(strike=True)
    network = saved()
    assert network.links == (Link("A", "B", 1.234 * 1.609344, qkd=False), Link("B", "C", 0.5, qkd=False))
    for words in ("D3 took the value", "row 3 is hidden", "row 2 is struck", "#N/A under 'loss_db'"):
        assert said(network.notes, words), words


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Fibre_km,VOA_dB,SecureKeyRate_bps\n50,0,60000\n50,5,15000\n", "include the fibre in 'Fibre_km'"),
        ("Spool (km),VOA (dB),rate_bps\n25,10,600\n25,15,150\n", "include the fibre"),
        ("fibre_loss_db,voa_db,rate_bps\n9,0,600\n9,5,150\n", "include the fibre"),
        ("model,loss_db,rate_bps\nX,0,900\nX,9,90\nY,0,200\nY,9,20\n", "'model' tells 2 curves apart"),
        ("loss_db,rate_bps\n0,1e6\n20,50\n21,5000\n", "the rate rises from 50"),
    ],
)
def test_rate_tables_that_are_not_one_curve_of_total_loss(write, text, message):
    with pytest.raises(InputError, match=message):
        read_rate_table(write("t.csv", text), "qkd.file")


def test_rate_tables_that_are(write):
    def read(text):
        return read_rate_table(write("t.csv", text), "qkd.file")

    head = "loss_db,rate_bps\n10,2000\n14,1000\n17,100\n"
    assert read(head + "17.5,50\n17.6,80\n").rate_bps == (2000, 1000, 100, 65, 65)
    table = read(head + "17.5,0\n17.6,80\n18,0\n")
    assert (table.rate_bps[3:], table.cutoff_db) == ((40, 40), 18)
    assert said(read(head + "10,200\n").notes, "range from 200 to 2000")
    table = read("distance_km,voa_db,loss_db,rate_bps\n50,0,10,600\n50,5,15,150\n")
    assert table.loss_db == (10, 15) and said(table.notes, "not used: 'distance_km'")


def test_a_log_of_several_series_is_not_averaged(load, write):
    network = load("n.csv", "from,to,km\nA,B,1\nA,B,2\n")
    log = "time_s,{},rate_bps\n0,1,100\n0,2,900\n60,1,100\n60,2,900\n"
    with pytest.raises(InputError, match="'device' tells 2 series apart"):
        read_rate_log(write("log.csv", log.format("device")), network, link=("A", "B"))
    events, _ = read_rate_log(write("log.csv", log.format("parallel")), network, link=("A", "B"))
    assert [(event.link, event.value) for event in events] == [(0, 100), (1, 900)]


def test_a_log_without_effect_is_a_warning_with_its_fix(write):
    log = "time,rate_bps\n2024-03-01 10:00,3000\n2024-03-01 11:00,0\n2024-03-01 12:00,3000\n"
    script = {"rate_log": write("log.csv", log), "rate_log_link": ["A", "B"]}
    study = Study({"network.file": write("n.csv", "from,to,km\nA,B,30\n"), "disturbances": script})
    warning = Screen(study).warnings()[0]
    assert "disturbances.rate_log has no effect" in warning and "run.warmup_hours=0" in warning
    assert "24 h later" in warning
    for fix in ({"run.warmup_hours": 0}, {"disturbances.origin": "2024-02-29 10:00"}):
        assert not study.replace(fix).input_warnings
    late = write("cuts.csv", "from,to,start_d,duration_h\nA,B,40,1\n")
    assert said(study.replace({"disturbances.file": late}).input_warnings, "run.days=41")


def test_sites_keep_their_places_when_others_have_none(load, write):
    links = "from,to,km\nA,B,50\nB,C,40\nC,X,10\n"
    files = {"file": write("n.csv", links), "sites_file": write("sites.csv", SITES)}
    study = Study({"network": files})
    sites = Screen(study).layout()["map_sites"]
    assert list(sites["y"][:3]) == [34, 34.43, 34.72] and list(sites["placed"]) == [True, True, True, False]
    assert map_caption(sites).endswith("neighbours: X.") and said(study.notes, "no position for 1 site (X)")
    assert len(set(map_places(load("n.csv", links + "Y,Z,1\n", SITES)).values())) == 6
