"""GeoPackage, Shapefile and KML, with lengths from closed forms."""

import io
import math
import struct
import sys
import zipfile

import numpy as np
import pyogrio
import pytest
from test_network_formats import DEGREE_KM, lengths, load, noted  # noqa: F401

from qkdjax.cli import inputs
from qkdjax.core.config import update
from qkdjax.core.errors import InputError
from qkdjax.readers.options import NetworkOptions

# ruff: noqa: F811
RADIUS_M = 6_378_137  # of Web Mercator's sphere
NORTH_M = RADIUS_M * math.log(math.tan(math.radians(45 + 60 / 2)))
WEST, EAST = (0, NORTH_M), (RADIUS_M * math.radians(1), NORTH_M)  # one degree apart, at 60° north
ALONG_60_KM = 2 * math.degrees(math.asin(0.5 * math.sin(math.radians(0.5)))) * DEGREE_KM  # 55.6
KML = """<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document>
<Folder><name>Sites</name>
<Placemark id="ID_0"><name>Łódź</name><Point><coordinates>0,0,9</coordinates></Point></Placemark>
</Folder><Folder><name>Control</name>
<Placemark id="ID_0"><name>B</name><ExtendedData><Data name="role"><value>centre</value></Data></ExtendedData>
<Point><coordinates>0,1</coordinates></Point></Placemark>
</Folder><Folder><name>Routes</name>
<Placemark><ExtendedData><Data name="fixed_loss_db"><value>2.5</value></Data></ExtendedData>
<MultiGeometry><Point><coordinates>0,0.5</coordinates></Point>
<LineString><coordinates>0,0,5 0,0.4,5 0,1,5</coordinates></LineString></MultiGeometry></Placemark>
<Placemark><ExtendedData><Data name="start"><value>B</value></Data><Data name="end"><value>C</value></Data>
</ExtendedData><LineString><coordinates>0,1 0,3</coordinates></LineString></Placemark>
</Folder></Document></kml>"""


def point(x, y):
    return struct.pack("<BI2d", 1, 1, x, y)


def line(*vertices):
    return struct.pack("<BII", 1, 2, len(vertices)) + np.array(vertices, "<f8").tobytes()


def save(path, shapes, crs="EPSG:3857", *, layer=None, encoding=None, **columns):
    kind = {1: "Point", 2: "LineString"}[shapes[0][1]]
    cells = [np.array(column, object if isinstance(column[0], str) else float) for column in columns.values()]
    keys = {"layer": layer, "crs": crs, "encoding": encoding, "geometry_type": kind}
    pyogrio.raw.write(path, np.array(shapes, object), cells, list(columns), **keys)
    return path


def read(file, **keys):
    return update(NetworkOptions(), {"file": file} | keys, "network").load()


def test_a_geopackage_with_a_projection_for_each_layer(tmp_path):
    file = save(tmp_path / "n.gpkg", [line(WEST, EAST)], layer="fibre", loss_db=[14], length_km=[math.nan])
    save(file, [point(0, 60), point(1, 60)], "EPSG:4326", layer="sites", name=["Łódź", "B"])
    network = read(file)
    assert lengths(network) == [("Łódź–B", ALONG_60_KM)]
    assert network.links[0].loss_db == 14
    save(file, [line(WEST, (0, 0))], layer="power")
    with pytest.raises(InputError, match=r"several layers of lines: fibre, power.*network\.layers"):
        read(file)
    assert read(file, layers=["fibre", "sites"]).links == network.links
    with pytest.raises(InputError, match="Did you mean fibre"):
        read(file, layers=["fiber"])
    (tmp_path / "n.gpkg-wal").write_bytes(b"edits")
    with pytest.raises(InputError, match="Close it in your GIS program"):
        read(file)


def test_a_projection_in_feet(tmp_path):
    """California's zone 3 has a scale within 0.01% of 1, and the sphere is within 0.5% of the ellipsoid."""
    file = save(tmp_path / "n.shp", [line((6e6, 2e6), (6.06e6, 2.08e6))], "EPSG:2227")
    assert read(file).links[0].length_km == pytest.approx(30.48, rel=0.005)


def test_shapefiles_and_their_code_pages(tmp_path):
    save(tmp_path / "n.shp", [line(WEST, EAST)])
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("n!1"))  # which pyogrio would take for a path into an archive
    routes = tmp_path / "n!1.shp"
    sites = save(tmp_path / "s.shp", [point(*WEST), point(*EAST)], encoding="cp1250", SUBST=["Łódź", "Plzeň"])
    keys = {"sites_file": sites, "site_column": "subst"}
    expected = [("Łódź–Plzeň", ALONG_60_KM)]
    assert lengths(read(routes, **keys)) == expected
    (tmp_path / "s.cpg").unlink()
    assert noted(read(routes, **keys), "network.encoding")
    assert lengths(read(routes, encoding="cp1250", **keys)) == expected
    with pytest.raises(InputError, match="has no lines"):
        read(sites)


def test_projections_that_are_missing_or_wrong(tmp_path):
    file = save(tmp_path / "n.shp", [line((5e5, 5e6), (5.03e5, 5.004e6))], "EPSG:32632")
    with pytest.raises(InputError, match=r"UTM zone 32N\. Remove network\.coordinates"):
        read(file, coordinates="km")
    (tmp_path / "n.prj").unlink()
    with pytest.raises(InputError, match="declares no projection"):
        read(file)
    assert read(file, coordinates="m").links[0].length_km == pytest.approx(5)
    (tmp_path / "n.dbf").unlink()
    with pytest.raises(InputError, match=r"needs n\.dbf"):
        read(file)
    for crs, route in (("EPSG:32632", line((7, 47), (8, 47))), ("EPSG:4326", line(WEST, EAST))):
        with pytest.raises(InputError, match="does not fit coordinates"):
            read(save(tmp_path / "wrong.shp", [route], crs))


@pytest.mark.parametrize(("suffix", "kept"), [(".shp", 110), (".dbf", 0)])
def test_a_shapefile_that_is_cut_short(tmp_path, suffix, kept):
    part = save(tmp_path / "n.shp", [line(WEST, EAST)], start=["A"], end=["B"]).with_suffix(suffix)
    part.write_bytes(part.read_bytes()[:kept])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "n.shp", default_length_km=1)


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.kml", text)
    return data.getvalue()


@pytest.mark.parametrize("name", ["n.kml", "utf16.kml", "n.KMZ"])
def test_kml(load, name):
    network = load(name, {"n.kml": KML, "utf16.kml": KML.encode("utf-16"), "n.KMZ": zipped(doc=KML)}[name])
    assert lengths(network) == [("Łódź–B", DEGREE_KM), ("B–C", 2 * DEGREE_KM)]
    assert (network.links[0].fixed_loss_db, network.sites[1].role) == (2.5, "centre")
    assert not noted(network, "Not used")


BAD = [
    ("n.shp", "from,to\nA,B\n", "not a Shapefile"),
    ("n.gpkg", "<OGRVRTDataSource/>", "not a GeoPackage"),
    ("n.gpkg", "SQLite format 3\0 cut short", "cannot be read"),
    ("n.kml", "<OGRVRTDataSource/>", "not KML"),
    ("n.kml", KML[:-9], "broken XML"),
    ("n.kml", "<kml><NetworkLink><Link><href>more.kml</href></Link></NetworkLink></kml>", "not followed"),
    ("n.kml", '<!DOCTYPE kml [<!ENTITY a "b">]><kml/>', "XML entity"),
    ("n.kmz", "text", "not a readable KMZ"),
    ("n.kmz", zipped(a=KML, b=KML), "holds 2 KML files"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[message for *_, message in BAD])
def test_bad_files(load, name, content, message):
    with pytest.raises(InputError, match=message) as error:
        load(name, content)
    assert name in str(error.value) and "\n" not in str(error.value)


def test_without_the_extra(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"qkdjax\[gis\]"):
        load("n.kml", KML)


def test_a_run_folder_keeps_the_sidecars(tmp_path):
    file = save(tmp_path / "n.shp", [line(WEST, EAST)], start=["A"], end=["B"])
    (tmp_path / "n.prj").rename(tmp_path / "n.PRJ")
    described = inputs.describe([str(file)])
    inputs.keep(described, tmp_path / "sweep")
    inputs.keep(described, tmp_path / "sweep/0", tmp_path / "sweep")
    save(file, [line(WEST, EAST)], start=["A"], end=["C"])  # which changes only the .dbf
    assert inputs.describe([str(file)]) != described
    copy = tmp_path / "sweep/0" / described[str(file)]["copy"]
    assert lengths(read(copy)) == [("A–B", ALONG_60_KM)]
    assert inputs.describe([str(copy)])[str(copy)] == described[str(file)]
