"""The sections of the page, with their captions."""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.report.cells import Cell
from qkdjax.report.pages.paper import costs, levers, reliability
from qkdjax.report.section import Plot, Section, Table
from qkdjax.studies.paper.checks import check_sentences
from qkdjax.studies.paper.claims import under
from qkdjax.studies.paper.plan import NETWORKS, OUTAGES

_MARKS = {"agrees": "good", "differs": "bad", "undecided": "open"}
_BOXES = "Markers are medians, bars span the quartiles and whiskers 5–95%."
_SPREAD = "Above, on one scale, with the medians written; below, each run against its own median."


def sections(result: Result) -> Iterator[Section]:
    tables, config, facts = result.tables, result.config, result.facts
    outage, claims = config["outage"], tables["claims"]
    runs, stressed, policy, scenarios = (
        tables[name][tables[name]["outage"] == outage] for name in ("runs", "stressed", "policy", "scenarios")
    )
    tolerance, alpha = facts["options"]["tolerance"], config["fiber"]["alpha"]
    curve, sharing = config["qkd"]["name"], config["supply"]["sharing"]
    least = wording.scientific(reliability.LEAST)

    yield Section(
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
        tables=[Table("Verdicts", _tally(claims))],
    )
    yield Section(
        "Reliability",
        figures=[
            Plot(
                "1_availability",
                f"Figure 1. Availability in each run, by network and class. {_BOXES} Within {least} of 1 is "
                "drawn as 1.",
                reliability.availability(runs, tables["classes"]),
            ),
            Plot(
                "2_delay",
                "Figure 2. Delay on metro over all sites and runs, from the delay equation.",
                reliability.delay(tables["delays"], tables["classes"]),
            ),
            Plot(
                "3_out_of_key",
                "Figure 3. Out-of-key probability at the 20 sites, of all networks, where QKD-only's is "
                "highest. PQC-only's is an assumption, equal at every site. Points are the first runs. "
                f"{_BOXES} Below {least} is drawn as 0.",
                reliability.out_of_key(stressed),
            ),
        ],
        tables=[_claims(claims, figure) for figure in (1, 2, 3)],
    )
    yield Section(
        "Cost",
        figures=[
            Plot(
                "4_lcosec",
                f"Figure 4. LCoSec if every month were like one run. {_SPREAD} {_BOXES}",
                costs.by_group(runs, "lcosec", "network", NETWORKS, rain=False),
            ),
            Plot(
                "5_eac",
                f"Figure 5. Equivalent annual cost. {_SPREAD} Points are the first runs.",
                costs.by_group(runs, "eac", "network", NETWORKS, rain=True),
            ),
            Plot(
                "6_increments",
                "Figure 6. Added cost against added secure output, as means with standard errors, which "
                "the markers may hide. The break-even lines ΔNPV = π·ΔPV curve because the cost axis is "
                "logarithmic. Left of zero, output is lost.",
                costs.increments(runs),
            ),
        ],
        tables=[_claims(claims, figure) for figure in (4, 5, 6)],
    )
    yield Section(
        "Sensitivity, on metro",
        figures=[
            Plot(
                "7_alpha_b_min",
                "Figure 7. Hybrid's lowest critical availability under both outage definitions, with "
                "contours at 0.999 and 0.9995 where it crosses them.",
                levers.reserve_map(tables["map"]),
            ),
            Plot(
                "8_refresh_burst",
                f"Figure 8. Hybrid's PMU availability by the PMU's refresh rate and burst factor. {_BOXES}",
                levers.policy(policy),
            ),
            Plot(
                "9_scenarios",
                f"Figure 9. LCoSec in the six scenarios. {_SPREAD} Points are the first runs.",
                costs.by_group(scenarios, "lcosec", "scenario", facts["scenarios"], rain=True),
            ),
        ],
        tables=[_claims(claims, figure) for figure in (7, 8, 9)],
    )
    yield Section("Four results checked against the paper's equations", check_sentences(tables["checks"]))

    sla = tables["sla"]
    design = [Table("Every SLA, by combination and architecture", sla, "sla", rows=len(sla), folded=True)]
    if "solver_check" in tables:
        headers = {"value": "1 s model", "event": "Event solver"}
        design.append(
            Table("The two solvers on metro", tables["solver_check"], "solver_check", headers=headers)
        )
    yield Section(
        "The whole design",
        "design.csv has every metric, with its 95% interval, for each network, band, curve and sharing "
        f"rule, from {facts['seeds']:,} seeds of the {facts['design_solver']} solver.",
        tables=design,
    )


def _tally(claims: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for outage in OUTAGES:
        for basis, group in under(claims, outage).groupby("basis"):
            rows.append((outage, basis, *(int((group["verdict"] == each).sum()) for each in _MARKS)))
    return pd.DataFrame(rows, columns=["outage", "basis", *_MARKS])


def _claims(claims: pd.DataFrame, figure: int) -> Table:
    own = claims[claims["figure"] == figure]
    shown = own[["claim", "paper", "ours", "verdict", "note"]].copy()
    shown["verdict"] = pd.Series([Cell(each, _MARKS[each]) for each in own["verdict"]], own.index, object)
    return Table(f"The claims of figure {figure}", shown, "claims", rows=len(shown), folded=True)
