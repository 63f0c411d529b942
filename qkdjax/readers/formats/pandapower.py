"""Read the JSON that `pandapower.to_json` writes, from version 2. It is only data: nothing in it is run."""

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
BETWEEN_SUBSTATIONS = {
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
    """Return whether a JSON file is pandapower's. One that cannot be read is left to another reader."""
    try:
        data = read_bytes(file, KEY).replace(b"\0", b"")  # which makes UTF-16 searchable
    except InputError:
        return False
    return re.search(rb'"_class"\s*:\s*"pandapowerNet"', data) is not None


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Add a site for each bus to `raw`, and links for the elements that join buses."""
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
    # Every net has dozens of electrical columns. They are named only as hints for a header that is missing.
    if all(key in raw.named for key in options.named_columns):
        raw.unused.clear()


def _content(wrapped: Any, raw: RawNetwork) -> Any:
    """Unwrap the net or one of its tables, which pandapower may write as a text of JSON within the JSON."""
    return _parsed(wrapped["_object"], raw.where)


def _parsed(value: Any, where: str) -> Any:
    if isinstance(value, str):
        return parse_json(value, where)
    return value


def _rows(net: Row, name: str, raw: RawNetwork) -> Iterator[tuple[str, Row]]:
    """Yield each row of a table with its index. A net has only the tables of its version."""
    if name in net:
        table = _content(net[name], raw)
        for index, cells in zip(table["index"], table["data"], strict=True):
            yield clean(index), dict(zip(table["columns"], cells, strict=True))


def _bus(column: str, index: Any) -> str:
    """Return the id of the bus that a column or a table names. DC buses have numbers of their own."""
    if "_dc" in column:
        return f"dc{clean(index)}"
    return clean(index)


def _is_in_service(row: Row) -> bool:
    return row.get("in_service") not in (False, 0)


def _slack_buses(net: Row, raw: RawNetwork) -> set[str]:
    """Return the buses of the external grids and slack generators that are in service."""
    sources = [row for _, row in _rows(net, "ext_grid", raw)]
    sources += [row for _, row in _rows(net, "gen", raw) if row.get("slack")]
    return {clean(row["bus"]) for row in sources if _is_in_service(row)}


def _add_buses(net: Row, raw: RawNetwork, options: ReadOptions) -> dict[str, Row]:
    """Add the sites, with the slack buses as centres, and return the row of each by its id."""
    slacks = _slack_buses(net, raw)
    attributes = fields.Attributes(fields.site_columns(options), raw)
    buses = {}
    for table in ("bus", "bus_dc"):
        geodata = dict(_rows(net, f"{table}_geodata", raw))
        for index, row in _rows(net, table, raw):
            where = f"{raw.where}, {table} {index}"
            site = attributes.record(where, _position(row, geodata.get(index, {}), where) | row)
            bus = _bus(table, index)
            if bus in slacks and "role" not in row:
                site.values["role"] = "centre"
            raw.add_site(bus, site)
            buses[bus] = row
    return buses


def _position(bus: Row, geodata: Row, where: str) -> Row:
    """Return a bus's x and y: from the GeoJSON point in its `geo` or, before version 3, its `geodata`."""
    if bus.get("geo"):
        x, y, *_ = _parsed(bus["geo"], where)["coordinates"]
        return {"x": x, "y": y}
    return {"x": geodata.get("x"), "y": geodata.get("y")}


def _add_links(net: Row, buses: dict[str, Row], raw: RawNetwork, options: ReadOptions) -> None:
    """Add the links of every element that joins buses, and note how switches were treated."""
    attributes = fields.Attributes(fields.link_columns(options), raw)
    lines = []
    couplers = 0
    open_switches = 0
    for table, columns in (BETWEEN_SUBSTATIONS | IN_SUBSTATION).items():
        for index, row in _rows(net, table, raw):
            if table == "switch":
                if not row["closed"]:
                    open_switches += 1
                if row["et"] != "b":  # a switch on a line or a transformer
                    continue
                couplers += 1
            element = attributes.record(f"{raw.where}, {table} {index}", row)
            first, *others = [_bus(column, row[column]) for column in columns]
            for other in others:
                link = _link(table, row, element, (first, other), buses)
                raw.add_link(link)
                if table == "line":
                    lines.append(link)
    _forget_placeholder_lengths(lines, raw, options)
    if couplers:
        raw.notes.append(f"Counted {counted(couplers, 'bus coupler')} among the transformers.")
    if open_switches:
        raw.notes.append(f"Took open switches ({open_switches:,}) as closed: a switch cuts no fibre.")


def _link(table: str, row: Row, element: Record, ends: tuple[str, str], buses: dict[str, Row]) -> Record:
    """Return the link between two buses of an element, whose `row` in `table` was read as `element`."""
    source, target = ends
    source_bus = buses.get(source, {})  # `assemble` refuses an unknown bus
    target_bus = buses.get(target, {})
    in_service = _is_in_service(row) and _is_in_service(source_bus) and _is_in_service(target_bus)
    values = element.values | {"from": source, "to": target, "in_service": str(in_service)}
    link = Record(element.where, values)
    changes_voltage = source_bus.get("vn_kv") != target_bus.get("vn_kv")
    if table in IN_SUBSTATION or (table == "impedance" and changes_voltage):
        link.mark_transformer()
    return link


def _forget_placeholder_lengths(lines: list[Record], raw: RawNetwork, options: ReadOptions) -> None:
    """Remove the lengths if every line has 1 km, which is what a case converted from MATPOWER gets."""
    if len(lines) < 2 or any(line.values.get("length") != 1 for line in lines):
        return
    for line in lines:
        del line.values["length"]
    remark = "every line has 1 km, as in a converted case without lengths"
    if options.default_length_km is None and not (options.sites_file or options.coordinates):
        raise InputError(
            f"{raw.where}: {remark}. Set network.default_length_km, or give the sites' coordinates in "
            "network.sites_file."
        )
    raw.notes.append(f"Took the lines' lengths as unknown: {remark}.")
