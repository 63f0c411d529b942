"""What a site or a link may state, under which names, in a table or as a graph's attributes."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qkdjax.core.errors import InputError
from qkdjax.inputs import ends, numerals
from qkdjax.inputs.columns import BITS, BPS, DB, KM, Column, Match, match, snake, squash, without_brackets
from qkdjax.inputs.table import UNIT_HEADERS, Table
from qkdjax.network.graph import Role
from qkdjax.network.names import clean
from qkdjax.readers import per_km
from qkdjax.readers.raw import RawNetwork, Record
from qkdjax.readers.reading import ReadOptions

CLASS_PREFIX = "traffic_"
DEGREES = {"deg": 1.0, "degrees": 1.0}


def _text(name: str, synonyms: str = "") -> Column:
    return Column(name, tuple(synonyms.split()), required=False)


def _number(name: str, synonyms: str = "", units: Mapping[str, float] | None = None) -> Column:
    return Column(name, tuple(synonyms.split()), required=False, number=True, units=units or {})


# `start` and `end` come last, as they may also be dates.
FROM = Column("from", (*ends.FROM, "start", "u"), required=False, key="network.from_column")
TO = Column("to", (*ends.TO, "end", "v"), required=False, key="network.to_column")
GEOMETRY = _text("geometry", "wkt wkt_srid_4326 geom")
_LENGTHS = ("fibre length", "fiber length", "route length", "line length", "link length", "distance", "dist")
LENGTH = Column("length", (*_LENGTHS, "len", ""), required=False, number=True, units=KM)
LINK_DETAILS = (
    _number("fixed_loss", "connector_loss insertion_loss", DB),
    _number("extra_loss", "splitter_loss", DB),
    _number("loss", "measured_loss total_loss link_loss", DB),
    _number("rate", "key_rate measured_rate measured_key_rate secret_key_rate skr", BPS),
    per_km.LEASE,
    per_km.CUTS,
    _text("qkd"),
    _text("built", "already_built"),
    _text("in_service", "active br_status"),
    _text("status", "operational_status"),
    GEOMETRY,
)
SITE = (
    _text("name", "label site site_name node node_name bus bus_name substation station"),
    _text("id", "site_id node_id bus_id bus_i"),
    _text("role"),
    _number("traffic", "traffic_factor traffic_scale"),
    _number("b_min", "buffer_min", BITS),
    _number("b_max", "buffer_max buffer_size buffer", BITS),
    _number("phi"),
    _number("longitude", "lon lng long", DEGREES),
    _number("latitude", "lat", DEGREES),
    _number("x", "easting"),
    _number("y", "northing"),
    GEOMETRY,
)
_ROLE_WORDS: dict[Role, str] = {
    "centre": "centre center controlcentre controlcenter control cc",
    "hub": "hub aggregation aggregationpoint aggregator",
    "site": "site substation station node leaf",
    "trusted": "trusted trustednode trustedrelay relay repeater",
}
ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
# Power tables have losses in MW and ratings in MVA, so these are read only with their unit.
NEEDS_UNIT = {"loss", "rate"}
_UNIT_KEYS = {name + word for name in ("", "length", "distance") for word in UNIT_HEADERS}


def end_columns(options: ReadOptions, *, required: bool) -> tuple[Column, Column]:
    return (
        replace(FROM, required=required, chosen=options.from_column),
        replace(TO, required=required, chosen=options.to_column),
    )


def link_columns(options: ReadOptions) -> tuple[Column, ...]:
    length = replace(LENGTH, unit=options.length_unit, key="network.length_column")
    return (replace(length, chosen=options.length_column), *LINK_DETAILS)


def site_columns(options: ReadOptions) -> tuple[Column, ...]:
    name, *others = SITE
    return (replace(name, key="network.site_column", chosen=options.site_column), *others)


def _are_of_sites(columns: Sequence[Column]) -> bool:
    return any(column.name == "role" for column in columns)


def from_table(table: Table, columns: Sequence[Column], raw: RawNetwork) -> list[Record]:
    """One record a row, with the values that are not blank."""
    read: dict[str, Sequence[Any]] = {}
    for column in columns:
        name = column.name
        if name not in table:
            continue
        raw.named.add(column.key)
        if not column.number:
            read[name] = table.texts(name) if column.required else table.optional_texts(name)
        elif _is_usable(
            column, table.header(name), table.unit(name), table.optional_texts(name), table.where
        ):
            read[name] = table.optional_numbers(name)
        else:
            raw.unused[table.header(name)] = None
        if name == "length" and not column.unit and not table.unit(name):
            raw.bare_length |= numerals.any_bare(table.optional_texts(name))
    missing = [column for column in columns if column.name not in read]
    for name in table.extra:
        per_km.refuse_unread(table.header(name), missing, table.where)
        if _are_of_sites(columns) and name.startswith(CLASS_PREFIX):
            read[name] = table.optional_numbers(name)
        else:
            raw.unused[table.header(name)] = None
    raw.notes += table.notes
    records = []
    for row, line in enumerate(table.lines):
        values = {name: cells[row] for name, cells in read.items() if cells[row] not in (None, "")}
        records.append(Record(f"{table.where}, row {line}", values))
    return records


class Attributes:
    """Turns the attributes of nodes, edges or features into records, by the rules for tables."""

    def __init__(self, columns: Sequence[Column], raw: RawNetwork) -> None:
        self._columns, self._raw = columns, raw
        self._names = {column.name for column in columns}
        self._match = functools.cache(self._find)

    def record(self, where: str, attributes: Mapping[Any, Any]) -> Record:
        values: dict[str, Any] = {}
        ranks: dict[str, int] = {}
        read_from: dict[str, str] = {}
        for key, value in attributes.items():
            matched = self._match(key) if isinstance(key, str) else None
            if matched is None:
                if "length" not in self._names or not _length_unit({key: value}):
                    self._raw.unused[clean(key)[:40]] = None
                continue
            column, fit = matched
            if _is_blank(value, column):
                continue
            if rival := read_from.get(column.name):
                if str(attributes[rival]) != str(value):
                    self._raw.unused[key if ranks[column.name] <= fit.rank else rival] = None
                if ranks[column.name] <= fit.rank:
                    continue
            if column.name == "length" and not fit.unit and numerals.any_bare([str(value)]):
                value = f"{value} {_length_unit(attributes)}"
            if not column.number:
                values[column.name] = value if column is GEOMETRY else clean(value)
            elif _is_usable(column, key, fit.unit, [str(value)], where):
                values[column.name] = self._number(value, column, fit.unit, f"{where}: {key}")
            else:
                self._raw.unused[key] = None
            ranks[column.name], read_from[column.name] = fit.rank, key
        return Record(where, values)

    def _find(self, key: str) -> tuple[Column, Match] | None:
        matches = match([key], self._columns)
        for column in self._columns:
            if column.name in matches:
                self._raw.named.add(column.key)
                return column, matches[column.name][0]
            if column.units and squash(without_brackets(key)) in column.headers:
                raise InputError(
                    f"{self._raw.where}: the unit of {key!r:.60} is unknown. "
                    f"Name it {column.name}_{snake(next(iter(column.units)))}."
                )
        per_km.refuse_unread(key, self._columns, self._raw.where)
        if _are_of_sites(self._columns) and snake(key).startswith(CLASS_PREFIX):
            return _number(snake(key)), Match(0, 0, None)
        return None

    def _number(self, value: Any, column: Column, unit: str | None, where: str) -> float:
        numeral, stated = numerals.split_unit(str(value).strip())
        unit = stated or unit or column.unit
        try:
            factor = column.factor(unit)
            number = numerals.parse(numeral, None if "," in numeral else ".")
        except ValueError as cause:
            raise InputError(f"{where} {clean(value)!r:.40} {cause}.") from None
        self._raw.bare_length |= column.name == "length" and not unit
        return number * factor


def _length_unit(attributes: Mapping[Any, Any]) -> str:
    """The unit that an attribute of its own gives the length, or ""."""
    for key, value in attributes.items():
        if isinstance(value, str) and value.strip().lower() in KM and squash(str(key)) in _UNIT_KEYS:
            return value.strip()
    return ""


def _is_blank(value: Any, column: Column) -> bool:
    if isinstance(value, str):
        blanks = numerals.BLANKS - per_km.ZERO_OR_UNKNOWN if column.name in per_km.FIXES else numerals.BLANKS
        return value.strip().lower() in (blanks if column.number else {""})
    return value is None or (isinstance(value, numbers.Real) and value != value)


def _is_usable(column: Column, header: str, unit: str | None, cells: Sequence[str], where: str) -> bool:
    """False for a bare `loss` or `rate`. A header that surely means a key rate has to give its unit."""
    if column.name in per_km.FIXES:
        return per_km.is_usable(column.name, header, unit, cells, where)
    if column.name not in NEEDS_UNIT or unit or not numerals.any_bare(cells):
        return True
    if squash(header) == column.name:
        return False
    if column.name == "rate":
        raise InputError(f"{where}: {header!r} states no unit. Name it rate_bps, rate_kbps or rate_mbps.")
    return True
