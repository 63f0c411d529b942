"""Declare the columns of a table, and recognise them in a header row.

Headers are compared *squashed*: in lower case and with only their letters and digits, so that `Length (km)`
and `length_km` are the same. The readers of graphs match the names of attributes in this way too.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from qkdjax.core.errors import InputError

_LONG_CELL = 200  # a cell with this many characters is no header
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}


def _spellings(units: Mapping[str, float]) -> dict[str, float]:
    """Give each of the words in a key of `units` an entry of its own."""
    factors = {}
    for names, factor in units.items():
        for name in names.split():
            factors[name] = factor
    return factors


def _with_prefixes(*names: str) -> dict[str, float]:
    """Return the factors of the spellings of one unit, alone and after k, M and G."""
    factors = {}
    for prefix, factor in _PREFIXES.items():
        for name in names:
            factors[prefix + name] = factor
    return factors


# Each table maps a unit's spelling to the factor that converts it to the unit in the table's name.
KM = _spellings(
    {
        "km kms kilometres kilometers": 1.0,
        "m metre meter metres meters": 1e-3,
        "mi mile miles": 1.609344,
        "ft feet": 3.048e-4,
    }
)
DB = {"dB": 1.0}
SECONDS = _spellings(
    {
        "s sec secs second seconds": 1.0,
        "ms milliseconds": 1e-3,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    }
)
BITS = _with_prefixes("bit", "bits")
BPS = _with_prefixes("bps", "bit/s", "b/s", "bits/s", "bit/sec", "bits/sec", "bit per s", "bits per second")

# Each of a column's names has two ranks: first that of a header with a unit, then that of one without.
_RANKS_PER_NAME = 2


class _Fit(NamedTuple):
    """How well a header fits a column, where a lower rank is better, and the unit that it states."""

    rank: int
    unit: str | None


@dataclass(frozen=True, order=True)
class Match:
    """A cell of the header row that fits a column. The best match sorts first.

    A header with an earlier name of the column has a lower `rank`. For one name, so has a header with a unit.
    """

    rank: int
    position: int  # in the row
    unit: str | None = field(compare=False)

    @property
    def name_place(self) -> int:
        """The place of the header's name among the column's names, which is the rank without the unit."""
        return self.rank // _RANKS_PER_NAME


@dataclass(frozen=True)
class Column:
    """A column headed by `name` or by a synonym, in any case and with any spacing or punctuation.

    Where several headers fit, the earliest name wins. A unit may follow the name (`Length (m)`, `length_m`)
    or a value (`12 m`).
    """

    name: str
    synonyms: tuple[str, ...] = ()  # the synonym "" lets a unit alone head the column
    required: bool = True
    number: bool = False  # its cells help to settle the table's decimal mark
    units: Mapping[str, float] = field(default_factory=dict)  # each with the factor that converts it
    unit: str | None = None  # is assumed where the file states none
    key: str | None = None  # the config key with which a user can name the header
    chosen: str | None = None  # the value of that key, which replaces all the names

    @property
    def is_text(self) -> bool:
        """Whether the column is declared neither as numbers nor with units."""
        return not (self.number or self.units)

    @cached_property
    def headers(self) -> dict[str, _Fit]:
        """Every header that fits, squashed, with its rank and its unit."""
        names = (self.name, *self.synonyms)
        if self.chosen:
            chosen_unit = self._unit_at_end(self.chosen)
            if chosen_unit:
                return {squash(self.chosen): _Fit(0, chosen_unit)}
            names = (self.chosen,)
        headers: dict[str, _Fit] = {}
        for place, name in enumerate(names):
            rank_with_unit = _RANKS_PER_NAME * place
            squashed = squash(name)
            if name:
                headers.setdefault(squashed, _Fit(rank_with_unit + 1, None))
            for unit in self.units:
                fit = _Fit(rank_with_unit, unit)
                headers.setdefault(squashed + squash(unit), fit)
                headers.setdefault(squashed + "in" + squash(unit), fit)
        return headers

    def _unit_at_end(self, header: str) -> str | None:
        """Return the unit with which a header such as `span_m` ends. In `per_100_km`, km is not its unit."""
        *words, last = snake(header).split("_")
        follows_number = bool(words) and words[-1].isdigit()
        if last in self.units and not follows_number:
            return last
        return None

    def factor(self, unit: str | None) -> float:
        """Return what converts `unit`, in any spelling. Raises `ValueError` as `numerals.parse` does."""
        if not unit:
            return 1.0
        for name, factor in self.units.items():
            if squash(name) == squash(unit):
                return factor
        raise ValueError("is not a number in a known unit. Write one such as 12.5")

    def refuse_unknown_unit(self, header: str, where: str) -> None:
        """Raise if `header`, which fits no column, is this one's name with something else in brackets."""
        bare = without_brackets(header)
        if not self.units or bare == header or squash(bare) not in self.headers:
            return
        first_spellings: dict[float, str] = {}
        for unit, factor in self.units.items():
            first_spellings.setdefault(factor, unit)
        known = ", ".join(first_spellings[factor] for factor in sorted(first_spellings))
        raise InputError(f"{where}: the unit of the column {header!r:.60} is unknown. Use one of: {known}.")


def snake(header: str) -> str:
    """Return a header in snake case: `Traffic (GOOSE)` becomes `traffic_goose`."""
    # Only case tells bytes from bits, so spell them out before it is lost.
    header = re.sub(r"(?<=[kKMG])B(?=/s|ps)|\bB(?=/s)", "byte", header)
    folded = unicodedata.normalize("NFKC", header).casefold()
    return re.sub(r"[\W_]+", "_", folded).strip("_")


def squash(header: str) -> str:
    """Return a header's letters and digits in lower case: `Traffic (GOOSE)` becomes `trafficgoose`."""
    return snake(header).replace("_", "")


def without_brackets(header: str) -> str:
    """Return the part of a header before its first round or square bracket."""
    return re.sub(r"[(\[].*", "", header, flags=re.DOTALL)


def match(header: Sequence[str], columns: Sequence[Column]) -> dict[str, list[Match]]:
    """Return the cells of a header row that fit each column, best first, by the column's name.

    A cell goes to the first column that it fits. The columns whose header the user has chosen come first.
    """
    chosen_first = sorted(columns, key=lambda column: not column.chosen)
    found: dict[str, list[Match]] = {}
    for position, cell in enumerate(header):
        if not 0 < len(cell) < _LONG_CELL:
            continue
        whole = squash(cell)
        bare = squash(without_brackets(cell))
        for column in chosen_first:
            fit = column.headers.get(whole)
            # Brackets hold a remark after a text column's name, but a unit after a number's.
            if fit is None and column.is_text:
                fit = column.headers.get(bare)
            if fit is not None:
                found.setdefault(column.name, []).append(Match(fit.rank, position, fit.unit))
                break
    return {name: sorted(matches) for name, matches in found.items()}
