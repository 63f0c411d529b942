"""The sections of the page, with their captions."""

from collections.abc import Iterator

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

_MARKS = {"agrees": "good", "differs": "bad", "undecided": "open"}
_BOXES = "Markers are medians, bars span the quartiles and whiskers 5–95%."
_SPREAD = "Above, on one scale, with the medians written; below, each run against its own median."
_LEAST = wording.scientific(reliability.LEAST)
# The name and the caption of each figure, by its number in the paper.
_FIGURES = {
    1: ("availability", f"Availability in each run, by network and class. {_BOXES} Within {_LEAST} of 1 is "
        "drawn as 1."),
    2: ("delay", "Delay on metro over all sites and runs, from the delay equation."),
    3: ("out_of_key", "Out-of-key probability at the 20 sites, of all networks, where QKD-only's is highest. "
        "PQC-only's is an assumption, equal at every site. Points are the first runs. "
        f"{_BOXES} Below {_LEAST} is drawn as 0."),
    4: ("lcosec", f"LCoSec if every month were like one run. {_SPREAD} {_BOXES}"),
    5: ("eac", f"Equivalent annual cost. {_SPREAD} Points are the first runs."),
    6: ("increments", "Added cost against added secure output, as means with standard errors, which the "
        "markers may hide. The break-even lines ΔNPV = π·ΔPV curve because the cost axis is logarithmic. "
        "Left of zero, output is lost."),
    7: ("alpha_b_min", "Hybrid's lowest critical availability under both outage definitions, with contours "
        "at the SLAs and at the paper's 0.999 and 0.9995, where it crosses them."),
    8: ("refresh_burst", f"Hybrid's PMU availability by the PMU's refresh rate and burst factor. {_BOXES}"),
    9: ("scenarios", f"LCoSec in the six scenarios. {_SPREAD} Points are the first runs."),
}  # fmt: skip


def sections(result: Result) -> Iterator[PageSection]:
    tables, config, facts = result.tables, result.config, result.facts
    outage, claims = config["outage"], tables["claims"]
    runs, stressed, policy, scenarios = (
        tables[name][tables[name]["outage"] == outage] for name in ("runs", "stressed", "policy", "scenarios")
    )
    tolerance, alpha = facts["options"]["tolerance"], config["fiber"]["alpha"]
    curve, sharing = config["qkd"]["name"], config["supply"]["sharing"]

    yield PageSection(
        "How the claims fare",
        [
            f"A number agrees if its 95% interval lies within a factor of {tolerance:g} of the paper's; for "
            "an availability the factor applies to 1 − A. An ordering agrees if the interval of every step "
            "has the paper's sign; a spread is wider only by 5% or more. A claim differs if an interval "
            "lies wholly outside, and is otherwise undecided.",
            "Only independent claims are evidence. The others rest on figures of the paper that guided our "
            "assumptions, or on a unit that the paper does not state.",
            f"The figures show {facts['runs']:,} runs of the event solver with α = {alpha:g} dB/km, "
            f"qkd={curve}, supply.sharing={sharing} and outage={outage}. "
            "PQC-only has no random input, so all its runs are equal and it is drawn as a marker.",
        ],
        tables=[PageTable("Verdicts", _tally(claims))],
    )
    figures = [
        reliability.availability(runs, tables["classes"]),
        reliability.delay(tables["delays"], tables["classes"]),
        reliability.out_of_key(stressed),
    ]
    yield _figures("Reliability", 1, figures, claims)
    figures = [
        costs.by_group(runs, "lcosec", "network", NETWORKS, rain=False),
        costs.by_group(runs, "eac", "network", NETWORKS, rain=True),
        costs.increments(runs),
    ]
    yield _figures("Cost", 4, figures, claims)
    figures = [
        levers.reserve_map(tables["map"], settings.critical_targets(config)),
        levers.policy(policy, config["traffic"]["classes"]["pmu"]["availability_target"]),
        costs.by_group(scenarios, "lcosec", "scenario", facts["scenarios"], rain=True),
    ]
    yield _figures("Sensitivity, on metro", 7, figures, claims)
    yield PageSection("Four results checked against the paper's equations", check_sentences(tables["checks"]))

    sla = tables["sla"]
    design = [PageTable("Every SLA, by combination and architecture", sla, "sla", rows=len(sla), folded=True)]
    if "solver_check" in tables:
        headers = {"value": "1 s model", "event": "Event solver"}
        solvers = tables["solver_check"]
        design.append(PageTable("The two solvers on metro", solvers, "solver_check", headers=headers))
    yield PageSection(
        "The whole design",
        "design.csv has every metric, with its 95% interval, for each network, band, curve and sharing "
        f"rule, from {facts['seeds']:,} seeds of the {facts['design_solver']} solver.",
        tables=design,
    )


def _figures(title: str, first: int, figures: list[Figure], claims: pd.DataFrame) -> PageSection:
    """Figures that are numbered from `first` on, with the claims of each."""
    plots, tables = [], []
    for number, figure in enumerate(figures, first):
        name, caption = _FIGURES[number]
        plots.append(Plot(f"{number}_{name}", f"Figure {number}. {caption}", figure))
        tables.append(_claims(claims, number))
    return PageSection(title, figures=plots, tables=tables)


def _tally(claims: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for outage in OUTAGES:
        for basis, group in under(claims, outage).groupby("basis"):
            rows.append((outage, basis, *(int((group["verdict"] == word).sum()) for word in _MARKS)))
    return pd.DataFrame(rows, columns=["outage", "basis", *_MARKS])


def _claims(claims: pd.DataFrame, figure: int) -> PageTable:
    rows = claims[claims["figure"] == figure]
    shown = rows[["claim", "paper", "ours", "verdict", "note"]].copy()
    shown["verdict"] = pd.Series([Cell(word, _MARKS[word]) for word in rows["verdict"]], rows.index, object)
    return PageTable(f"The claims of figure {figure}", shown, "claims", rows=len(shown), folded=True)
