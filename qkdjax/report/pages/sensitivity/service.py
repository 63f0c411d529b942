"""The section on service levels: each traffic class's availability against its SLA."""

from typing import Any

import pandas as pd

from qkdjax.core import digits, wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.report import cells, labels, settings
from qkdjax.report.cells import Cell
from qkdjax.report.plots.availability import MOST_CLASSES, availability_by_class
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.report.tables.comparison import hours_down

_LONGEST_SITE_NAME = 20


def section(result: Result) -> PageSection:
    """Return the section, whose tables have a row for each class and a column for each architecture."""
    sla = result.tables["sla"]
    every_site = settings.judges_worst_site(result.config)
    if every_site:
        judged = "at the worst site"
        rule = "Each SLA is judged by its worst site, and the interval allows for picking the worst of many."
    else:
        judged = "as a mean over sites"
        rule = "Each SLA is judged by the mean over sites, so single sites may miss one that is met."
    text = (
        f"{rule} An SLA is met if the whole 95% interval reaches its target, and missed if all of it falls "
        "short. Otherwise it is undecided, and more seeds may settle it."
    )

    caption = "Availability of each traffic class, with 95% intervals. Further right is better."
    if sla["class"].nunique() > MOST_CLASSES:
        caption += f" The first {MOST_CLASSES} classes."
    plot = Plot("availability", caption, availability_by_class(sla, every_site=every_site))

    tables = [_verdicts(sla, judged)]
    if "worst_node" in sla:  # folders from the first release do not name the worst site
        tables.append(_worst_sites(sla))
    return PageSection("Service levels", text, [plot], tables)


def _verdicts(sla: pd.DataFrame, judged: str) -> PageTable:
    marked = []
    for row in sla.itertuples():
        written = digits.availability(row.availability, row.ci_low, row.ci_high)
        marked.append(cells.judged(written.value, row.verdict, detail=row.verdict))
    classes = sla.drop_duplicates("class")[["class", "critical", "target"]]
    frame = classes.join(_by_class(sla, marked), on="class")
    return PageTable(f"Availability {judged}, and the verdict", frame, "sla", rows=MOST_CLASSES)


def _worst_sites(sla: pd.DataFrame) -> PageTable:
    classes = sla.drop_duplicates("class")
    allowed = [cells.number(hours_down(target)) for target in classes["target"]]
    marked = [_worst_site(row) for row in sla.itertuples()]
    frame = classes[["class"]].assign(allowed=allowed).join(_by_class(sla, marked), on="class")
    title = "The worst site's downtime in hours a year, as estimated from this run"
    return PageTable(title, frame, "sla", rows=MOST_CLASSES)


def _worst_site(row: Any) -> Cell:
    """Return the worst site's downtime for a row of `sla.csv`, above its name and how many sites miss."""
    hours = hours_down(row.worst_availability)
    where = ""
    if row.worst_availability < 1:
        where = f"site {labels.shortened(str(row.worst_node), _LONGEST_SITE_NAME)}; "
    if not row.nodes_missing:
        return cells.number(hours, f"{where}no site misses")
    verb = "misses" if row.nodes_missing == 1 else "miss"
    return cells.judged(hours, "missed", f"{where}{wording.counted(row.nodes_missing, 'site')} {verb}")


def _by_class(sla: pd.DataFrame, marked: list[Cell]) -> pd.DataFrame:
    """Arrange one cell for each row of `sla` with classes down and architectures across."""
    pivoted = sla.assign(cell=marked).pivot(index="class", columns="architecture", values="cell")
    return pivoted[list(NAMES)]
