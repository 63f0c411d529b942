"""The words on a page that a planner may not know, with their meanings.

The template hands the finished body of the page to `used_in`, and explains only the terms that it uses.
"""

import re
from typing import NamedTuple


class _Term(NamedTuple):
    name: str
    meaning: str
    pattern: str = ""  # a regular expression that finds the term, if its name alone does not


_TERMS = (
    _Term("QKD", "Quantum key distribution: a pair of devices makes secret key over a fibre."),
    _Term("PQC", "Post-quantum cryptography: algorithms that are meant to resist quantum computers."),
    _Term("Hybrid", "QKD, with part of the traffic moving to PQC while key runs low."),
    _Term(
        "SLA", "Service-level agreement: the availability that a class of traffic must have.", pattern="SLAs?"
    ),
    _Term(
        "Availability",
        "The share of time in which messages arrive keyed and on time. 0.999 allows 8.8 hours of downtime a "
        "year, and 0.9999 allows 53 minutes.",
        pattern="[Aa]vailability",
    ),
    _Term(
        "Critical",
        "The classes that operate the grid: by default GOOSE, SV, PMU and SCADA.",
        pattern="critical",
    ),
    _Term("GOOSE", "Trip and status messages between protection relays."),
    _Term("SV", "Sampled values: streams of current and voltage readings for protection."),
    _Term("PMU", "Readings of phasor measurement units, for wide-area monitoring."),
    _Term("SCADA", "Supervisory control, and its telemetry."),
    _Term(
        "M1–M5",
        "Business traffic: M1 metering, M2 market bids, M3 dispatch, M4 settlement and M5 audit.",
        pattern="M[1-5]",
    ),
    _Term(
        "SecVal",
        "The unit of secure output. By default it is an hour in which one class is served at one site, "
        "weighted by the importance of the class.",
        pattern="SecVal|LCoSec|secure output",
    ),
    _Term(
        "LCoSec",
        "Levelized cost of security: lifetime cost, with penalties and expected breaches, for each SecVal. "
        "Lower is better.",
    ),
    _Term(
        "CIS",
        "Cost of incremental security: what is paid over PQC-only for each SecVal gained over it. It is "
        "undefined if none is gained.",
    ),
    _Term(
        "Net benefit",
        "The worth of the SecVal gained over PQC-only, at the shadow price (prices.shadow), less the added "
        "cost. Above 0, QKD pays.",
        pattern="[Nn]et benefit",
    ),
    _Term(
        "NPV, PV",
        "Present value: future amounts, discounted to today. NPV is that of all costs.",
        pattern="N?PV",
    ),
    _Term(
        "Equivalent annual cost", "The NPV, spread evenly over the years.", pattern="EAC|[Ee]quivalent annual"
    ),
    _Term(
        "SNDL",
        "Store now, decrypt later: traffic is recorded today, and read once its cipher is broken.",
        pattern="SNDL|[Ss]tore-now",
    ),
    _Term(
        "VaR, CVaR",
        "Value at risk is a cost that is rarely exceeded. CVaR is the mean of the worst cases, from there "
        "on.",
        pattern="C?VaR",
    ),
    _Term(
        "b_max, b_min",
        "A key buffer's capacity, and the reserve below which fallback starts. PQC-only has no such buffer.",
        pattern="b_m(ax|in)",
    ),
    _Term("φ", "The share of Hybrid's traffic that moves to PQC while a buffer is below its reserve."),
    _Term(
        "Trusted node",
        "A guarded site that relays key where a fibre is too long for one device pair. It sees the key.",
        pattern="[Tt]rusted nodes?",
    ),
    _Term(
        "Pooled, pairwise keys",
        "Pooled keys let a site spend any link's key on any traffic. Pairwise keys are relayed link by "
        "link, as real devices do.",
        pattern="pooled|pairwise",
    ),
    _Term(
        "Elasticity",
        "The percentage by which a figure changes when a parameter rises by 1%.",
        pattern="[Ee]lasticity",
    ),
    _Term(
        "Kink",
        "A value at which lowering a parameter has another effect than raising it, so that no one "
        "elasticity holds.",
        pattern="kinks?",
    ),
    _Term("Pareto front", "The cheapest designs found for each level of availability."),
    _Term(
        "Seed",
        "One simulated period, with its own random failures and bursts. Fresh seeds are periods that the "
        "search did not see.",
        pattern="seeds?",
    ),
    _Term(
        "95% interval",
        "How far chance in the simulation may have moved a figure. It does not cover wrong assumptions.",
        pattern="95% (interval|band)s?",
    ),
)


def used_in(markup: str) -> list[tuple[str, str]]:
    """Return the name and the meaning of each term that the text of some HTML uses as a whole word."""
    text = re.sub(r"<[^>]*>", " ", markup)
    used = []
    for term in _TERMS:
        pattern = term.pattern or term.name
        if re.search(rf"\b({pattern})\b", text):
            used.append((term.name, term.meaning))
    return used
