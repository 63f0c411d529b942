"""pandapower's JSON, written here as `to_json` lays it out."""

import json

import pytest
from test_network_formats import lengths, load, noted  # noqa: F401

from qkdjax.core.errors import InputError


# ruff: noqa: F811
def table(columns, rows):
    content = {"columns": columns.split(), "index": list(rows), "data": list(rows.values())}
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(content)}


def net(**changes):
    point = json.dumps({"coordinates": [7.5, 47.0], "type": "Point"})
    buses = {0: ["A", 110, True, point], 5: ["B", 110, True, None], 6: [None, 20, True, None]}
    buses |= {7: ["C", 20, True, None], 8: ["D", 10, True, None], 9: ["Off", 20, False, None]}
    lines = {0: [0, 5, 30.0, True], 1: [6, 7, 4.0, True], 2: [7, 9, 2.0, True], 3: [0, 7, 9.0, False]}
    tables = {
        "bus": table("name vn_kv in_service geo", buses),
        "line": table("from_bus to_bus length_km in_service", lines),
        "trafo": table("hv_bus lv_bus in_service", {0: [5, 6, True]}),
        "switch": table("bus element et closed", {0: [7, 8, "b", True], 1: [5, 0, "l", False]}),
        "ext_grid": table("bus in_service", {0: [0, True], 1: [7, False]}),
    }
    return json.dumps(
        {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": tables | changes}
    )


def test_buses_lines_transformers_and_switches(load):
    network = load("n.json", net())
    assert lengths(network) == [("A–B", 30), ("6–C", 4), ("B–6", 0), ("C–D", 0)]
    assert [site.name for site in network.sites if site.role == "centre"] == ["A"]
    assert (network.sites[0].x, network.sites[0].y) == (7.5, 47)
    assert noted(network, "2 out-of-service links") and noted(network, "a switch cuts no fibre")
    assert lengths(load("n.json", net().encode("utf-16"), transformers="merge")) == [("A–B", 30), ("B–C", 4)]


def test_other_branches_older_positions_and_own_columns(load):
    text = net(
        line=table("from_bus to_bus length_km fixed_loss_db", {0: [0, 5, 30.0, 2.5]}),
        trafo=table("hv_bus lv_bus", {}),
        switch=table("bus", {}),
        trafo3w=table("hv_bus mv_bus lv_bus", {0: [5, 6, 8]}),
        impedance=table("from_bus to_bus", {0: [6, 7], 1: [7, 8]}),
        bus_geodata=table("x y", {6: [0, 0], 7: [3000, 4000]}),
        bus_dc=table("name", {0: ["P"], 1: ["Q"]}),
        line_dc=table("from_bus_dc to_bus_dc length_km", {0: [0, 1, 70]}),
        vsc=table("bus bus_dc", {0: [5, 0]}),
    )
    network = load("n.json", text, coordinates="m", default_length_km=1)
    routes, inside = [("A–B", 30), ("P–Q", 70), ("6–C", 5)], ["C–D", "B–6", "B–D", "B–P"]
    assert lengths(network) == routes + [(label, 0) for label in inside]
    assert network.links[0].fixed_loss_db == 2.5


def test_a_converted_case_has_no_lengths(load):
    text = net(line=table("from_bus to_bus length_km", {0: [0, 5, 1.0], 1: [6, 7, 1.0]}))
    with pytest.raises(InputError, match=r"every line has 1 km.*default_length_km"):
        load("n.json", text)
    assert lengths(load("n.json", text, default_length_km=12))[:2] == [("A–B", 12), ("6–C", 12)]


@pytest.mark.parametrize("line", [3, table("from_bus", {0: [0]}), table("from_bus to_bus", {0: [0]})])
def test_damaged_tables(load, line):
    with pytest.raises(InputError, match="not as pandapower writes them"):
        load("n.json", net(line=line))
