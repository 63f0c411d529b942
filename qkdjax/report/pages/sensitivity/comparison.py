"""The section that sets the three architectures side by side."""

from collections import Counter

import pandas as pd

from qkdjax.core import names, wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.report import cells, labels, settings
from qkdjax.report.cells import Cell
from qkdjax.report.section import PageSection, PageTable
from qkdjax.report.tables import comparison

_EXPLAINED = (
    "PQC-only protects traffic with post-quantum algorithms. QKD-only uses quantum keys alone. Hybrid "
    "uses quantum keys, and moves part of its traffic to PQC while a key buffer is below its "
    "reserve, b_min. Secure output is counted in SecVal: hours of service at a site, weighted by the "
    "traffic's importance. LCoSec is the lifetime cost of one SecVal, and CIS the cost of each one "
    "gained over PQC-only. PQC-only's demand goes unserved while its key service is down."
)


def section(result: Result) -> PageSection:
    """Return the section, whose table has a column for each architecture."""
    scope = names.SCOPES[settings.sla_scope(result.config)]
    availability = comparison.Row(comparison.AVAILABILITY)
    rows = [
        _verdict_row(result),
        _metric_row(result, availability, f"{labels.metric(availability.metric)} {scope}"),
    ]
    for row in comparison.ROWS:
        rows.append(_metric_row(result, row, labels.metric(row.metric)))
    frame = pd.DataFrame(rows, columns=["", *NAMES])

    text = _EXPLAINED
    if comparison.ignores_faults(result):
        text += " The figures of QKD-only and Hybrid take no account of the key network's faults."
    table = PageTable("Side by side, with 95% intervals", frame, "metrics")
    return PageSection("The architectures", text, tables=[table])


def _metric_row(result: Result, row: comparison.Row, heading: str) -> list[Cell | str]:
    figures = [cells.number(entry.value, entry.interval) for entry in comparison.entries(result, row)]
    return [heading, *figures]


def _verdict_row(result: Result) -> list[Cell | str]:
    judged = "at every site" if settings.judges_worst_site(result.config) else "by the mean over sites"
    tallies = [_tally(counts) for counts in comparison.verdict_counts(result)]
    return [Cell("SLAs met", detail=judged), *tallies]


def _tally(counts: Counter[str]) -> Cell:
    """Say how many SLAs are met, above what became of the others, and mark it with the worst verdict."""
    others = [f"{counts[verdict]} {verdict}" for verdict in ("missed", "undecided") if counts[verdict]]
    met = f"{counts['met']} of {counts.total()}"
    return cells.judged(met, comparison.worst_verdict(counts), detail=", ".join(others))


def by_architecture(phrases: dict[str, str], preposition: str) -> str:
    """Join a phrase for each architecture into a clause that says each distinct phrase once.

    An example is "runs dry under QKD-only and Hybrid".
    """
    groups: dict[str, list[str]] = {}
    for architecture, phrase in phrases.items():
        groups.setdefault(phrase, []).append(NAMES[architecture])
    clauses = [f"{phrase} {preposition} {wording.listing(group)}" for phrase, group in groups.items()]
    return ", and ".join(clauses)
