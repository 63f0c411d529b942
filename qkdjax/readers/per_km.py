"""The two link columns that are per km and year: the lease price and the cut rate.

A wrong guess at their unit is out by a factor of 12 or 1,000, so the header has to state all of it.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from qkdjax.core.errors import InputError
from qkdjax.core.wording import counted
from qkdjax.inputs.columns import KM, Column, snake
from qkdjax.network.graph import Link
from qkdjax.readers.raw import itemised

# The words of a unit, each with its size in km or in years.
_LENGTHS = {"km": 1.0, "mile": KM["mi"], "mi": KM["mi"]}
_LONG_LENGTHS = {"100 km": 100.0, "1000 km": 1000.0, "1000 miles": 1000 * KM["mi"]}
_YEARS = dict.fromkeys(["year", "years", "yr", "a"], 1.0)
_MONTHS = dict.fromkeys(["month", "mo"], 1 / 12)
MANY_CUTS = 0.05  # per km-year. Field figures are far below this, and the same per 1,000 km above it.
ZERO_OR_UNKNOWN = {"-", "–", "—", "none"}  # a spreadsheet's accounting format shows 0 as a dash


def _units(prefixes: Sequence[str], kms: Mapping[str, float], years: Mapping[str, float]) -> dict[str, float]:
    """Return spellings such as `per km-year`, each with the factor that turns it into one per km and year.

    Punctuation is not compared, so `km-year` also stands for `$/km/year`.
    """
    factors = {}
    for prefix, length, joint, period in itertools.product(prefixes, kms, ("-", " per "), years):
        factors[f"{prefix}{length}{joint}{period}"] = 1 / (kms[length] * years[period])
    return factors


LEASE = Column(
    "lease",
    ("lease price", "lease cost", "lease rate", "fibre lease", "fiber lease"),
    required=False,
    number=True,
    units=_units(("per ", "", "USD/", "USD per "), _LENGTHS, _YEARS | _MONTHS),
)
CUTS = Column(
    "cuts",
    # Without the "per", failures are more likely those of the power line.
    ("cut rate", "fibre cuts", "fiber cuts", "failures per", "failure rate per"),
    required=False,
    number=True,
    units=_units(("per ", "", "1/"), _LENGTHS | _LONG_LENGTHS, _YEARS),
)
# By column, the advice with which a refusal ends.
FIXES = {
    "lease": "Give a price for each km and year, in the currency of prices.*, and name it lease_km_year.",
    "cuts": "Name it cuts_per_km_year or cuts_per_1000_km_years, with values to match.",
}
# A header in snake case is meant as one of the two columns if it has its topic and looks like a rate.
_TOPICS = {"lease": re.compile(r"(^|_)lease_"), "cuts": re.compile(r"(^|_)(cuts|cut_rate)_")}
_A_RATE = re.compile(r"_per_|_(km|mi|miles?)_(years?|yr|months?)")


def is_usable(name: str, header: str, unit: str | None, cells: Sequence[str], where: str) -> bool:
    """Return whether the `cells` under `header` can be read as the column `name`.

    A column of words, such as `lease` with yes and no, cannot. Numbers that may be misread are refused.
    """
    if not unit:
        if any(character.isdigit() for character in "".join(cells)):
            raise InputError(f"{where}: {header!r:.60} states no unit. {FIXES[name]}")
        return False
    # Headers are matched without their signs, but these change the meaning.
    for sign in header:
        is_other_currency = unicodedata.category(sign) == "Sc" and sign != "$"
        if sign in "%‰" or is_other_currency:
            raise InputError(f"{where}: {header!r:.60} is in {sign}, which is not converted. {FIXES[name]}")
    for cell in cells:
        if cell.strip().lower() in ZERO_OR_UNKNOWN:
            raise InputError(
                f"{where}: {cell!r} under {header!r:.60} may mean 0 or unknown. "
                "Write 0, or leave it empty for the study's value."
            )
    return True


def refuse_unread(header: str, missing: Iterable[Column], where: str) -> None:
    """Raise if `header`, which fits no column, is meant as one that is `missing`: `cuts_per_year`, say."""
    words = snake(header.replace("/", " per "))
    for column in missing:
        if column.name in _TOPICS and _TOPICS[column.name].search(words) and _A_RATE.search(words):
            raise InputError(f"{where}: the unit of {header!r:.60} is unknown. {FIXES[column.name]}")


def notes(links: Sequence[Link]) -> list[str]:
    """Say which keys the links' own values replace, and name cut rates that look like ones per 1,000 km."""
    quantum = [link for link in links if link.qkd]
    remarks = []
    priced = sum(link.lease_km_year is not None for link in quantum)
    if priced:
        remarks.append(f"A stated lease replaces prices.lease_km_year on {counted(priced, 'link')}.")
    rated = sum(link.cuts_per_km_year is not None for link in quantum)
    if rated:
        remarks.append(
            f"A stated cut rate replaces disturbances.cuts_per_km_year on {counted(rated, 'link')}."
        )
    fragile = [link.label for link in quantum if (link.cuts_per_km_year or 0) > MANY_CUTS]
    if fragile:
        remarks.append(
            f"Check the cut rate of {itemised(fragile, 'link')}: it is over {MANY_CUTS:g} for each km and "
            "year. If the figures are per 1,000 km, name them cuts_per_1000_km_years."
        )
    return remarks
