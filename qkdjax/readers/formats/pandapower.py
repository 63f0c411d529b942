"""The JSON that `pandapower.to_json` writes, from version 2. It is read as data: nothing in it is run."""

import re
from collections.abc import Iterator
from typing import Any

from qkdjax.core.errors import InputError
from qkdjax.core.wording import counted
from qkdjax.inputs.text import read_bytes, read_text
from qkdjax.network.names import clean
from qkdjax.readers import fields
from qkdjax.readers.formats.geojson import parse_json
from qkdjax.readers.raw import RawNetwork, Record
from qkdjax.readers.reading import ReadOptions

KEY = "network.file"
# The columns of the buses that each element joins. The first bus is joined to each of the others.
ROUTES = {
    "line": ("from_bus", "to_bus"),
    "line_dc": ("from_bus_dc", "to_bus_dc"),
    "dcline": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
}
IN_SUBSTATION = {
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "switch": ("bus", "element"),
    "tcsc": ("from_bus", "to_bus"),
    "vsc": ("bus", "bus_dc"),
    "vsc_stacked": ("bus", "bus_dc_plus", "bus_dc_minus"),
    "vsc_bipolar": ("bus", "bus_dc_plus", "bus_dc_minus"),
}
Row = dict[str, Any]


def is_net(file: str) -> bool:
    try:
        data = read_bytes(file, KEY).replace(b"\0", b"")  # which makes UTF-16 searchable
    except InputError:
        return False
    return re.search(rb'"_class"\s*:\s*"pandapowerNet"', data) is not None


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    document = parse_json(read_text(file, KEY, raw.notes, options.text_encoding), raw.where)
    try:
        net = _content(document, raw)
        buses = _add_buses(net, raw, options)
        _add_links(net, buses, raw, options)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{raw.where}: its tables are not as pandapower writes them. Save it again with to_json."
        ) from None
    if not options.named_columns.keys() - raw.named:
        raw.unused.clear()  # the electrical columns, of which every net has dozens


def _content(wrapped: Any, raw: RawNetwork) -> Any:
    content = wrapped["_object"]
    return parse_json(content, raw.where) if isinstance(content, str) else content


def _rows(net: Row, name: str, raw: RawNetwork) -> Iterator[tuple[str, Row]]:
    """Each row of a table with its index. A net has only the tables of its version."""
    if name in net:
        table = _content(net[name], raw)
        for index, cells in zip(table["index"], table["data"], strict=True):
            yield clean(index), dict(zip(table["columns"], cells, strict=True))


def _bus(column: str, index: Any) -> str:
    """DC buses are numbered apart from the others."""
    return f"dc{clean(index)}" if "_dc" in column else clean(index)


def _is_live(row: Row) -> bool:
    return row.get("in_service") not in (False, 0)


def _add_buses(net: Row, raw: RawNetwork, options: ReadOptions) -> dict[str, Row]:
    sources = [row for _, row in _rows(net, "ext_grid", raw)]
    sources += [row for _, row in _rows(net, "gen", raw) if row.get("slack")]
    slacks = {clean(row["bus"]) for row in sources if _is_live(row)}
    attributes, buses = fields.Attributes(fields.site_columns(options), raw), {}
    for table in ("bus", "bus_dc"):
        places = dict(_rows(net, f"{table}_geodata", raw))  # before version 3
        for index, row in _rows(net, table, raw):
            where, place = f"{raw.where}, {table} {index}", places.get(index, {})
            x, y = place.get("x"), place.get("y")
            if point := row.get("geo"):
                x, y, *_ = (parse_json(point, where) if isinstance(point, str) else point)["coordinates"]
            site, bus = attributes.record(where, {"x": x, "y": y} | row), _bus(table, index)
            if bus in slacks and "role" not in row:
                site.values["role"] = "centre"
            raw.add_site(bus, site)
            buses[bus] = row
    return buses


def _add_links(net: Row, buses: dict[str, Row], raw: RawNetwork, options: ReadOptions) -> None:
    attributes = fields.Attributes(fields.link_columns(options), raw)
    lines, couplers, opened = [], 0, 0
    for table, columns in (ROUTES | IN_SUBSTATION).items():
        for index, row in _rows(net, table, raw):
            if table == "switch":
                opened += not row["closed"]
                if row["et"] != "b":  # a switch on a line or a transformer
                    continue
                couplers += 1
            stated = attributes.record(f"{raw.where}, {table} {index}", row)
            first, *others = (_bus(column, row[column]) for column in columns)
            for other in others:
                a, b = buses.get(first, {}), buses.get(other, {})
                live = all(map(_is_live, (row, a, b)))
                values = stated.values | {"from": first, "to": other, "in_service": str(live)}
                if table in IN_SUBSTATION or (table == "impedance" and a.get("vn_kv") != b.get("vn_kv")):
                    values.update(length=0.0, transformer=True)
                raw.add_link(Record(stated.where, values))
                if table == "line":
                    lines.append(values)
    if len(lines) > 1 and all(line.get("length") == 1 for line in lines):
        for line in lines:
            del line["length"]
        remark = "every line has 1 km, as in a converted case without lengths"
        if options.default_length_km is None and not (options.sites_file or options.coordinates):
            raise InputError(
                f"{raw.where}: {remark}. Set network.default_length_km, or give the sites' coordinates in "
                "network.sites_file."
            )
        raw.notes.append(f"Took the lines' lengths as unknown: {remark}.")
    if couplers:
        raw.notes.append(f"Counted {counted(couplers, 'bus coupler')} among the transformers.")
    if opened:
        raw.notes.append(f"Took open switches ({opened:,}) as closed: a switch cuts no fibre.")
