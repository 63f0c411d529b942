"""Declare the columns of a table, and recognise them in a header row."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from qkdjax.core.errors import InputError


def _spellings(units: Mapping[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in units.items() for name in names.split()}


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
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
BITS = {prefix + unit: factor for prefix, factor in _PREFIXES.items() for unit in ("bit", "bits")}
BPS = {
    prefix + unit: factor
    for prefix, factor in _PREFIXES.items()
    for unit in ("bps", "bit/s", "b/s", "bits/s", "bit/sec", "bits/sec", "bit per s", "bits per second")
}


@dataclass(frozen=True)
class Column:
    """A column headed by `name` or by a synonym, in any case and with any spacing or punctuation.

    Where several headers fit, the earliest name wins. `units` maps each unit that may follow the name
    (`Length (m)`, `length_m`) or a value (`12 m`) to the factor that converts it; `unit` is assumed
    where there is none. The synonym "" lets a unit alone head the column. A `required` column has to
    be there; a `number` column helps to settle the table's decimal mark. `key` is the config key with
    which a user can name the header, and `chosen` its value, which then replaces all the names.
    """

    name: str
    synonyms: tuple[str, ...] = ()
    required: bool = True
    number: bool = False
    units: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    key: str | None = None
    chosen: str | None = None

    @cached_property
    def headers(self) -> dict[str, tuple[int, str | None]]:
        """Every header that fits, squashed, with its rank and its unit."""
        headers: dict[str, tuple[int, str | None]] = {}
        if self.chosen:
            *words, last = snake(self.chosen).split("_")
            if last in self.units and not (words and words[-1].isdigit()):  # as in `span_m`
                return {squash(self.chosen): (0, last)}
        for rank, name in enumerate((self.chosen,) if self.chosen else (self.name, *self.synonyms)):
            if name:
                headers.setdefault(squash(name), (2 * rank + 1, None))
            for unit in self.units:
                headers.setdefault(squash(name) + squash(unit), (2 * rank, unit))
                headers.setdefault(squash(name) + "in" + squash(unit), (2 * rank, unit))
        return headers

    def factor(self, unit: str | None) -> float:
        """What converts `unit`, however it is spelled. Raises `ValueError` as `numerals.parse` does."""
        if not unit:
            return 1.0
        for name, factor in self.units.items():
            if squash(name) == squash(unit):
                return factor
        raise ValueError("is not a number in a known unit. Write one such as 12.5")

    def refuse_unknown_unit(self, header: str, where: str) -> None:
        """Raise if `header`, which fits no column, is this one's name with something else in brackets."""
        bare = without_brackets(header)
        if self.units and bare != header and squash(bare) in self.headers:
            units = {factor: unit for unit, factor in reversed(list(self.units.items()))}
            known = ", ".join(units[factor] for factor in sorted(units))
            raise InputError(
                f"{where}: the unit of the column {header!r:.60} is unknown. Use one of: {known}."
            )


@dataclass(frozen=True, order=True)
class Match:
    """A header that fits a column. The best match sorts first.

    `rank` is twice the place of the name among the column's names, plus one if the header has no unit.
    """

    rank: int
    position: int
    unit: str | None = field(compare=False)


def snake(header: str) -> str:
    """`Traffic (GOOSE)` as `traffic_goose`."""
    # Only case tells bytes from bits, so spell them out before it is lost.
    header = re.sub(r"(?<=[kKMG])B(?=/s|ps)|\bB(?=/s)", "byte", header)
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", header).casefold()).strip("_")


def squash(header: str) -> str:
    return snake(header).replace("_", "")


def without_brackets(header: str) -> str:
    return re.sub(r"[(\[].*", "", header, flags=re.DOTALL)


def match(header: Sequence[str], columns: Sequence[Column]) -> dict[str, list[Match]]:
    """The headers that fit each column, best first. A header goes to the first column that it fits."""
    fits: dict[str, list[Match]] = {}
    columns = sorted(columns, key=lambda column: not column.chosen)
    for position, cell in enumerate(header):
        if not 0 < len(cell) < 200:
            continue
        whole, bare = squash(cell), squash(without_brackets(cell))
        for column in columns:
            # Brackets hold a remark after a text column's name, but a unit after a number's.
            remark = not (column.number or column.units)
            if fit := column.headers.get(whole) or (remark and column.headers.get(bare)):
                rank, unit = fit
                fits.setdefault(column.name, []).append(Match(rank, position, unit))
                break
    return {name: sorted(matches) for name, matches in fits.items()}
