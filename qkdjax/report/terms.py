"""The words on a page that a planner may not know, with their meanings."""

import re

# A term, the pattern that finds it if that differs, and its meaning.
_TERMS = (
    ("QKD", "", "Quantum key distribution: a pair of devices makes secret key over a fibre."),
    ("PQC", "", "Post-quantum cryptography: algorithms that are meant to resist quantum computers."),
    ("Hybrid", "", "QKD, with part of the traffic moving to PQC while key runs low."),
    ("SLA", "SLAs?", "Service-level agreement: the availability that a class of traffic must have."),
    ("Availability", "[Aa]vailability", "The share of time in which messages arrive keyed and on time. "
        "0.999 allows 8.8 hours of downtime a year, and 0.9999 allows 53 minutes."),
    ("Critical", "critical", "The classes that operate the grid: by default GOOSE, SV, PMU and SCADA."),
    ("GOOSE", "", "Trip and status messages between protection relays."),
    ("SV", "", "Sampled values: streams of current and voltage readings for protection."),
    ("PMU", "", "Readings of phasor measurement units, for wide-area monitoring."),
    ("SCADA", "", "Supervisory control, and its telemetry."),
    ("M1–M5", "M[1-5]", "Business traffic: M1 metering, M2 market bids, M3 dispatch, M4 settlement and "
        "M5 audit."),
    ("SecVal", "SecVal|LCoSec|secure output", "The unit of secure output. By default it is an hour in which "
        "one class is served at one site, weighted by the importance of the class."),
    ("LCoSec", "", "Levelized cost of security: lifetime cost, with penalties and expected breaches, for "
        "each SecVal. Lower is better."),
    ("CIS", "", "Cost of incremental security: what is paid over PQC-only for each SecVal gained over it. "
        "It is undefined if none is gained."),
    ("Net benefit", "[Nn]et benefit", "The worth of the SecVal gained over PQC-only, at the shadow price "
        "(prices.shadow), less the added cost. Above 0, QKD pays."),
    ("NPV, PV", "N?PV", "Present value: future amounts, discounted to today. NPV is that of all costs."),
    ("Equivalent annual cost", "EAC|[Ee]quivalent annual", "The NPV, spread evenly over the years."),
    ("SNDL", "SNDL|[Ss]tore-now", "Store now, decrypt later: traffic is recorded today, and read once its "
        "cipher is broken."),
    ("VaR, CVaR", "C?VaR", "Value at risk is a cost that is rarely exceeded. CVaR is the mean of the worst "
        "cases, from there on."),
    ("b_max, b_min", "b_m(ax|in)", "A key buffer's capacity, and the reserve below which fallback starts. "
        "PQC-only has no such buffer."),
    ("φ", "", "The share of Hybrid's traffic that moves to PQC while a buffer is below its reserve."),
    ("Trusted node", "[Tt]rusted nodes?", "A guarded site that relays key where a fibre is too long for one "
        "device pair. It sees the key."),
    ("Pooled, pairwise keys", "pooled|pairwise", "Pooled keys let a site spend any link's key on any "
        "traffic. Pairwise keys are relayed link by link, as real devices do."),
    ("Elasticity", "[Ee]lasticity", "The percentage by which a figure changes when a parameter rises by 1%."),
    ("Kink", "kinks?", "A value at which lowering a parameter has another effect than raising it, so that "
        "no one elasticity holds."),
    ("Pareto front", "", "The cheapest designs found for each level of availability."),
    ("Seed", "seeds?", "One simulated period, with its own random failures and bursts. Fresh seeds are "
        "periods that the search did not see."),
    ("95% interval", "95% (interval|band)s?", "How far chance in the simulation may have moved a figure. It "
        "does not cover wrong assumptions."),
)  # fmt: skip


def used_in(markup: str) -> list[tuple[str, str]]:
    """The terms in the text of some HTML, each with its meaning."""
    text = re.sub(r"<[^>]*>", " ", markup)
    return [(term, meaning) for term, found, meaning in _TERMS if re.search(rf"\b({found or term})\b", text)]
