"""The three architectures side by side, from a result of `sensitivity`: their figures and their SLAs."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.estimation import keycheck, phrases
from qkdjax.model.traffic import sla_ratio
from qkdjax.report import keykinds

if TYPE_CHECKING:
    import pandas as pd

VERDICTS = ("met", "undecided", "missed")  # of an SLA, from the best to the worst
AVAILABILITY = "min_availability"  # the comparison's first row, whose label depends on `sla.scope`


class Row(NamedTuple):
    """A further metric to compare. The page labels it as the metric is declared."""

    metric: str
    terminal_label: str = ""  # empty if only the page has this row
    terminal_interval: bool = False  # the page gives every interval, and the terminal only these
    for_pqc: str = ""  # stands in place of PQC-only's figure, where that has no meaning


ROWS = (
    Row("unserved", "Demand unserved"),
    Row("fallback", "Time in fallback", for_pqc="no buffer"),
    Row("eac", "Annual cost (EAC), $"),
    Row("npv"),
    Row("lcosec", "LCoSec, $/SecVal", terminal_interval=True),
    Row("cis", for_pqc="baseline"),
    Row("net_benefit", "Net benefit, $", for_pqc="baseline"),
)


class Entry(NamedTuple):
    """One architecture's figure in one row, written without its unit."""

    value: str  # the figure, or the reason why there is none
    interval: str = ""  # empty if its ends would read the same
    is_exact: bool = False
    correction: float = 0.0  # the part of the figure that is the multilevel correction
    is_figure: bool = True


def entries(result: Result, row: Row) -> list[Entry]:
    """Return the row's figure over all classes for each architecture, in the order of `NAMES`."""
    metrics = result.tables["metrics"]
    overall = metrics[(metrics["metric"] == row.metric) & (metrics["class"] == "all")]
    overall = overall.set_index("architecture")
    found = []
    for architecture in NAMES:
        if architecture == "pqc" and row.for_pqc:
            found.append(Entry(row.for_pqc, is_figure=False))
        elif architecture in overall.index:
            found.append(_entry(row.metric, overall.loc[architecture]))
        else:
            found.append(Entry("undefined", is_figure=False))
    return found


def _entry(metric: str, figure: pd.Series) -> Entry:
    low = figure["ci_low"]
    high = figure["ci_high"]
    written = phrases.written(metric, figure["value"], low, high, unit=False)
    return Entry(written.value, written.interval, low == high, figure["correction"])


def verdict_counts(result: Result) -> list[Counter[str]]:
    """Return how many SLAs have each verdict for each architecture, in the order of `NAMES`."""
    sla = result.tables["sla"]
    return [Counter(sla["verdict"][sla["architecture"] == name]) for name in NAMES]


def worst_verdict(verdicts: Counter[str]) -> str:
    """Return the worst of the verdicts that were counted."""
    return next(verdict for verdict in reversed(VERDICTS) if verdicts[verdict])


def worst_first(rows: pd.DataFrame, availability: str) -> pd.DataFrame:
    """Sort rows by their downtime against what their SLA `target` allows, the most first.

    `availability` names the column to judge.
    """
    excess = sla_ratio(1 - rows[availability], rows["target"])
    return rows.assign(excess=excess).sort_values("excess", ascending=False, kind="stable")


def hours_down(availability: float) -> str:
    """Write an availability as its downtime in hours a year."""
    return wording.number(HOURS_A_YEAR * (1 - availability), 2, keep_nines=False)


def ignores_faults(result: Result) -> bool:
    """Tell whether the key network fails its check in ways that the compared figures do not show."""
    return keycheck.failed(result) and not keykinds.of(result).follows_routes
