"""The sections of the page of the paper's study, with their captions."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.report import settings
from qkdjax.report.cells import Cell
from qkdjax.report.pages.paper import costs, levers, reliability
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.studies.paper.checks import check_sentences
from qkdjax.studies.paper.claims import under
from qkdjax.studies.paper.plan import NETWORKS, OUTAGES
from qkdjax.studies.paper.rule import VERDICTS

_CSS_CLASSES = {"agrees": "good", "differs": "bad", "undecided": "open"}

# Parts that several captions share.
_BOXES = "Markers are medians, bars span the quartiles and whiskers 5–95%."
_SPREAD = "Above, on one scale, with the medians written; below, each run against its own median."
_LEAST = wording.scientific(reliability.LEAST_DRAWN)


class _Description(NamedTuple):
    file_name: str
    caption: str


# By the figure's number in the paper.
_FIGURES = {
    1: _Description(
        "availability",
        f"Availability in each run, by network and class. {_BOXES} Within {_LEAST} of 1 is drawn as 1.",
    ),
    2: _Description("delay", "Delay on metro over all sites and runs, from the delay equation."),
    3: _Description(
        "out_of_key",
        "Out-of-key probability at the 20 sites, of all networks, where QKD-only's is highest. "
        "PQC-only's is an assumption, equal at every site. Points are the first runs. "
        f"{_BOXES} Below {_LEAST} is drawn as 0.",
    ),
    4: _Description("lcosec", f"LCoSec if every month were like one run. {_SPREAD} {_BOXES}"),
    5: _Description("eac", f"Equivalent annual cost. {_SPREAD} Points are the first runs."),
    6: _Description(
        "increments",
        "Added cost against added secure output, as means with standard errors, which the "
        "markers may hide. The break-even lines ΔNPV = π·ΔPV curve because the cost axis is logarithmic. "
        "Left of zero, output is lost.",
    ),
    7: _Description(
        "alpha_b_min",
        "Hybrid's lowest critical availability under both outage definitions, with contours "
        "at the SLAs and at the paper's 0.999 and 0.9995, where it crosses them.",
    ),
    8: _Description(
        "refresh_burst", f"Hybrid's PMU availability by the PMU's refresh rate and burst factor. {_BOXES}"
    ),
    9: _Description("scenarios", f"LCoSec in the six scenarios. {_SPREAD} Points are the first runs."),
}


def sections(result: Result) -> Iterator[PageSection]:
    """Yield the sections one at a time, so that workers can render some figures while others are made."""
    yield _verdicts(result)
    yield _reliability(result)
    yield _cost(result)
    yield _sensitivity(result)
    checks = check_sentences(result.tables["checks"])
    yield PageSection("Four results checked against the paper's equations", checks)
    yield _design(result)


def _verdicts(result: Result) -> PageSection:
    """Return the section that states the verdict rule and counts the verdicts."""
    config = result.config
    tolerance = result.facts["options"]["tolerance"]
    paragraphs = [
        f"A number agrees if its 95% interval lies within a factor of {tolerance:g} of the paper's; for "
        "an availability the factor applies to 1 − A. An ordering agrees if the interval of every step "
        "has the paper's sign; a spread is wider only by 5% or more. A claim differs if an interval "
        "lies wholly outside, and is otherwise undecided.",
        "Only independent claims are evidence. The others rest on figures of the paper that guided our "
        "assumptions, or on a unit that the paper does not state.",
        f"The figures show {result.facts['runs']:,} runs of the event solver with "
        f"α = {config['fiber']['alpha']:g} dB/km, qkd={config['qkd']['name']}, "
        f"supply.sharing={config['supply']['sharing']} and outage={config['outage']}. "
        "PQC-only has no random input, so all its runs are equal and it is drawn as a marker.",
    ]
    tally = PageTable("Verdicts", _tally(result.tables["claims"]))
    return PageSection("How the claims fare", paragraphs, tables=[tally])


def _tally(claims: pd.DataFrame) -> pd.DataFrame:
    """Return the number of claims with each verdict, by definition of an outage and by basis."""
    rows = []
    for outage in OUTAGES:
        for basis, group in under(claims, outage).groupby("basis"):
            counts = [int((group["verdict"] == verdict).sum()) for verdict in VERDICTS]
            rows.append((outage, basis, *counts))
    return pd.DataFrame(rows, columns=["outage", "basis", *VERDICTS])


def _reliability(result: Result) -> PageSection:
    classes = result.tables["classes"]
    figures = {
        1: reliability.availability(_under_own_outage(result, "runs"), classes),
        2: reliability.delay(result.tables["delays"], classes),
        3: reliability.out_of_key(_under_own_outage(result, "stressed")),
    }
    return _figures_and_claims("Reliability", figures, result.tables["claims"])


def _cost(result: Result) -> PageSection:
    runs = _under_own_outage(result, "runs")
    figures = {
        4: costs.by_group(runs, "lcosec", "network", NETWORKS, rain=False),
        5: costs.by_group(runs, "eac", "network", NETWORKS, rain=True),
        6: costs.increments(runs),
    }
    return _figures_and_claims("Cost", figures, result.tables["claims"])


def _sensitivity(result: Result) -> PageSection:
    pmu_target = result.config["traffic"]["classes"]["pmu"]["availability_target"]
    scenarios = _under_own_outage(result, "scenarios")
    figures = {
        7: levers.reserve_map(result.tables["map"], settings.critical_targets(result.config)),
        8: levers.policy(_under_own_outage(result, "policy"), pmu_target),
        9: costs.by_group(scenarios, "lcosec", "scenario", result.facts["scenarios"], rain=True),
    }
    return _figures_and_claims("Sensitivity, on metro", figures, result.tables["claims"])


def _under_own_outage(result: Result, name: str) -> pd.DataFrame:
    """Return the rows of a table that use the study's own definition of an outage."""
    table = result.tables[name]
    return table[table["outage"] == result.config["outage"]]


def _figures_and_claims(title: str, figures: Mapping[int, Figure], claims: pd.DataFrame) -> PageSection:
    """Return a section with these figures, given by number, and a table of the claims of each."""
    plots = []
    tables = []
    for number, figure in figures.items():
        file_name, caption = _FIGURES[number]
        plots.append(Plot(f"{number}_{file_name}", f"Figure {number}. {caption}", figure))
        tables.append(_claims_of(number, claims))
    return PageSection(title, figures=plots, tables=tables)


def _claims_of(figure: int, claims: pd.DataFrame) -> PageTable:
    """Return a folded table of one figure's claims, with each verdict in its colour."""
    rows = claims[claims["figure"] == figure]
    verdicts = [Cell(verdict, _CSS_CLASSES[verdict]) for verdict in rows["verdict"]]
    shown = rows[["claim", "paper", "ours", "verdict", "note"]].copy()
    shown["verdict"] = pd.Series(verdicts, index=rows.index, dtype=object)
    return PageTable(f"The claims of figure {figure}", shown, "claims", rows=len(shown), folded=True)


def _design(result: Result) -> PageSection:
    """Return the section on the whole design, with the check on the event solver if that was run."""
    sla = result.tables["sla"]
    tables = [PageTable("Every SLA, by combination and architecture", sla, "sla", rows=len(sla), folded=True)]
    if "solver_check" in result.tables:
        solvers = result.tables["solver_check"]
        headers = {"value": "1 s model", "event": "Event solver"}
        tables.append(PageTable("The two solvers on metro", solvers, "solver_check", headers=headers))
    return PageSection(
        "The whole design",
        "design.csv has every metric, with its 95% interval, for each network, band, curve and sharing "
        f"rule, from {result.facts['seeds']:,} seeds of the {result.facts['design_solver']} solver.",
        tables=tables,
    )
