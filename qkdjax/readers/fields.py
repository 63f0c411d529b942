"""What a site or a link may state, under which names, in a table or as a graph's attributes.

The columns are declared once, here. `from_table` reads them from the rows of a table, and `Attributes` from
nodes, edges and features. Both give `Record`s, whose numbers are in the model's units.
"""

import functools
import itertools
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
    """Declare an optional column of text. Spaces part its `synonyms`."""
    return Column(name, tuple(synonyms.split()), required=False)


def _number(name: str, synonyms: str = "", units: Mapping[str, float] | None = None) -> Column:
    """Declare an optional column of numbers. `units` has the factor from each unit to the model's."""
    return Column(name, tuple(synonyms.split()), required=False, number=True, units=units or {})


# `start` and `end` come last, as they may also be dates.
FROM = Column("from", (*ends.FROM, "start", "u"), required=False, key="network.from_column")
TO = Column("to", (*ends.TO, "end", "v"), required=False, key="network.to_column")
GEOMETRY = _text("geometry", "wkt wkt_srid_4326 geom")
_LENGTHS = ("fibre length", "fiber length", "route length", "line length", "link length", "distance", "dist")
# With the empty synonym, a unit alone, such as `km`, heads the lengths.
LENGTH = Column("length", (*_LENGTHS, "len", ""), required=False, number=True, units=KM)
LINK_DETAILS = (
    _number("fixed_loss", "connector_loss insertion_loss", DB),
    _number("extra_loss", "splitter_loss", DB),
    _number("loss", "measured_loss total_loss link_loss", DB),
    _number("rate", "key_rate measured_rate measured_key_rate secret_key_rate skr", BPS),
    per_km.LEASE,
    per_km.CUTS,
    _text("risk_group", "shared_risk_group srlg"),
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
# The role that each word means, as `squash` spells it.
ROLES: dict[str, Role] = {
    **dict.fromkeys(["centre", "center", "controlcentre", "controlcenter", "control", "cc"], "centre"),
    **dict.fromkeys(["hub", "aggregation", "aggregationpoint", "aggregator"], "hub"),
    **dict.fromkeys(["site", "substation", "station", "node", "leaf"], "site"),
    **dict.fromkeys(["trusted", "trustednode", "trustedrelay", "relay", "repeater"], "trusted"),
}
# Power tables have losses in MW and ratings in MVA, so these are read only with their unit.
NEEDS_UNIT = {"loss", "rate"}
# Attributes that give the unit of the length, such as `unit` and `length_unit`.
_UNIT_KEYS = {name + word for name, word in itertools.product(("", "length", "distance"), UNIT_HEADERS)}


def end_columns(options: ReadOptions, *, required: bool) -> tuple[Column, Column]:
    """Return the columns of a link's two ends, with any headers that the user has named."""
    return (
        replace(FROM, required=required, chosen=options.from_column),
        replace(TO, required=required, chosen=options.to_column),
    )


def link_columns(options: ReadOptions) -> tuple[Column, ...]:
    """Return a link's columns besides its ends, with any header and unit that the user gave the length."""
    length = replace(
        LENGTH, unit=options.length_unit, key="network.length_column", chosen=options.length_column
    )
    return (length, *LINK_DETAILS)


def site_columns(options: ReadOptions) -> tuple[Column, ...]:
    """Return a site's columns, with any header that the user gave the name."""
    name, *others = SITE
    return (replace(name, key="network.site_column", chosen=options.site_column), *others)


def _are_of_sites(columns: Sequence[Column]) -> bool:
    return any(column.name == "role" for column in columns)


def from_table(table: Table, columns: Sequence[Column], raw: RawNetwork) -> list[Record]:
    """Return a record for each row, with the values that are not blank. `raw` learns what was not used."""
    cells_by_column: dict[str, Sequence[Any]] = {}
    for column in columns:
        if column.name not in table:
            continue
        raw.named.add(column.key)
        cells = _read_column(table, column)
        if cells is None:
            raw.note_unused(table.header(column.name))
        else:
            cells_by_column[column.name] = cells
        if column.name == "length" and not column.unit and not table.unit("length"):
            raw.bare_length |= numerals.any_bare(table.optional_texts("length"))

    missing = [column for column in columns if column.name not in cells_by_column]
    for name in table.extra:
        per_km.refuse_unread(table.header(name), missing, table.where)
        if _are_of_sites(columns) and name.startswith(CLASS_PREFIX):
            cells_by_column[name] = table.optional_numbers(name)
        else:
            raw.note_unused(table.header(name))
    raw.notes += table.notes

    records = []
    for row, line in enumerate(table.lines):
        values = {name: cells[row] for name, cells in cells_by_column.items() if cells[row] not in (None, "")}
        records.append(Record(f"{table.where}, row {line}", values))
    return records


def _read_column(table: Table, column: Column) -> Sequence[Any] | None:
    """Return a column's texts or numbers, or None if its header turns out to mean something else."""
    name = column.name
    if column.number:
        if _is_usable(column, table.header(name), table.unit(name), table.optional_texts(name), table.where):
            return table.optional_numbers(name)
        return None
    if column.required:
        return table.texts(name)
    return table.optional_texts(name)


class Attributes:
    """Turns the attributes of nodes, edges or features into records, by the rules for tables."""

    def __init__(self, columns: Sequence[Column], raw: RawNetwork) -> None:
        self._columns = columns
        self._raw = raw
        self._has_length = any(column.name == "length" for column in columns)
        # Thousands of records have the same few keys, so each is matched once.
        self._column_of = functools.cache(self._find_column)

    def record(self, where: str, attributes: Mapping[Any, Any]) -> Record:
        """Return the record of one node, edge or feature.

        If several attributes fit one column, the best-ranked counts, and the first of those on a tie.
        """
        values: dict[str, Any] = {}
        sources: dict[str, tuple[str, int]] = {}  # by column, the attribute that was read and its rank
        for key, value in attributes.items():
            matched = self._column_of(key) if isinstance(key, str) else None
            if matched is None:
                if not (self._has_length and _length_unit({key: value})):
                    self._raw.note_unused(clean(key)[:40])
                continue
            column, fit = matched
            if _is_blank(value, column):
                continue
            if column.name in sources:
                rival, rival_rank = sources[column.name]
                rival_wins = rival_rank <= fit.rank
                if str(attributes[rival]) != str(value):
                    self._raw.note_unused(key if rival_wins else rival)
                if rival_wins:
                    continue
            sources[column.name] = (key, fit.rank)

            if column.name == "length" and not fit.unit and numerals.any_bare([str(value)]):
                value = f"{value} {_length_unit(attributes)}"
            if column is GEOMETRY:
                values[column.name] = value
            elif not column.number:
                values[column.name] = clean(value)
            elif _is_usable(column, key, fit.unit, [str(value)], where):
                values[column.name] = self._parse_number(value, column, fit.unit, f"{where}: {key}")
            else:
                self._raw.note_unused(key)
        return Record(where, values)

    def _find_column(self, key: str) -> tuple[Column, Match] | None:
        """Return the column that an attribute's key means, and how it fits. An unknown unit is refused."""
        matches = match([key], self._columns)
        for column in self._columns:
            if column.name in matches:
                self._raw.named.add(column.key)
                return column, matches[column.name][0]
            if column.units and squash(without_brackets(key)) in column.headers:
                usual_unit = next(iter(column.units))
                raise InputError(
                    f"{self._raw.where}: the unit of {key!r:.60} is unknown. "
                    f"Name it {column.name}_{snake(usual_unit)}."
                )
        per_km.refuse_unread(key, self._columns, self._raw.where)
        if _are_of_sites(self._columns) and snake(key).startswith(CLASS_PREFIX):
            return _number(snake(key)), Match(0, 0, None)
        return None

    def _parse_number(self, value: Any, column: Column, key_unit: str | None, where: str) -> float:
        """Return `value` in the model's unit. A unit after the number goes before that of the key."""
        numeral, own_unit = numerals.split_unit(str(value).strip())
        unit = own_unit or key_unit or column.unit
        # A comma may be a decimal mark or part thousands, which the numeral itself then has to show.
        decimal_mark = None if "," in numeral else "."
        try:
            factor = column.factor(unit)
            number = numerals.parse(numeral, decimal_mark)
        except ValueError as cause:
            raise InputError(f"{where} {clean(value)!r:.40} {cause}.") from None
        if column.name == "length" and not unit:
            self._raw.bare_length = True
        return number * factor


def _length_unit(attributes: Mapping[Any, Any]) -> str:
    """Return the unit that an attribute such as `length_unit` gives the length, or "" if none does."""
    for key, value in attributes.items():
        if isinstance(value, str) and value.strip().lower() in KM and squash(str(key)) in _UNIT_KEYS:
            return value.strip()
    return ""


def _is_blank(value: Any, column: Column) -> bool:
    """Return whether an attribute states nothing: it is None, NaN, empty, or a word such as `n/a`."""
    if not isinstance(value, str):
        is_nan = isinstance(value, numbers.Real) and value != value
        return value is None or is_nan
    word = value.strip().lower()
    if not column.number:
        return word == ""  # `NA` may be a name
    if column.name in per_km.FIXES and word in per_km.ZERO_OR_UNKNOWN:
        return False  # so that `per_km.is_usable` sees it, and refuses it
    return word in numerals.BLANKS


def _is_usable(column: Column, header: str, unit: str | None, cells: Sequence[str], where: str) -> bool:
    """Return whether the `cells` under `header` can be read as this column of numbers.

    A bare `loss` or `rate` cannot. A header that surely means a key rate is refused without a unit.
    """
    if column.name in per_km.FIXES:
        return per_km.is_usable(column.name, header, unit, cells, where)
    if column.name not in NEEDS_UNIT or unit or not numerals.any_bare(cells):
        return True
    if squash(header) == column.name:
        return False
    if column.name == "rate":
        raise InputError(f"{where}: {header!r} states no unit. Name it rate_bps, rate_kbps or rate_mbps.")
    return True  # a header such as `measured_loss` is surely in dB
