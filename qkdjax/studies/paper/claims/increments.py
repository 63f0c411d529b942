"""The claims of figure 6: what QKD-only and Hybrid add to PQC-only's cost and secure output.

CIS is the added cost for each unit of added secure output. An architecture breaks even where its CIS equals
the shadow price π, of which the paper draws two.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from qkdjax.core.wording import NAMES
from qkdjax.studies.paper import rule
from qkdjax.studies.paper.plan import NETWORKS, SHADOW_PRICES, VALUATIONS
from qkdjax.studies.paper.rule import KEYED, PQC_USED, PRICES_SET, PRICES_USED, Claim, Evidence, Replicates

_LOW_PRICE, _HIGH_PRICE = SHADOW_PRICES
_CIS_NOTE = "CIS for QKD-only / Hybrid."

_Means = Mapping[tuple[str, str], Replicates]  # by network and architecture


def claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims about the mean increments, about break-even, and about the value of Hybrid."""
    added_output = _means(evidence, "delta_secval_pv")
    added_cost = _means(evidence, "delta_npv")
    output = _means(evidence, "secval_pv")
    cases = list(itertools.product(NETWORKS, KEYED))
    # Without a gain in output, no price makes up for the cost.
    cis = {
        case: np.where(added_output[case] > 0, added_cost[case] / added_output[case], np.inf)
        for case in cases
    }

    for arch in KEYED:
        yield _adds_output(added_output, output, arch)
    tests = [rule.positive(added_cost[case]) for case in cases]
    yield rule.in_all("QKD-only and Hybrid have a higher NPV of costs than PQC-only", tests, PRICES_SET)
    for arch in KEYED:
        yield from _metro_breaks_even(evidence, cis, arch)
    yield from _places_against_the_lines(cis, added_cost, added_output)
    yield from _appeal_of_hybrid(evidence)


def _means(evidence: Evidence, column: str) -> _Means:
    return {case: sample.mean() for case, sample in evidence.by_network(column).items()}


def _listed_cis(statistics: Iterable[Replicates]) -> str:
    """Write our value of each CIS, with slashes between them."""
    values = [rule.actual(cis) for cis in statistics]
    return " / ".join("no gain" if math.isinf(value) else rule.text(value) for value in values)


def _adds_output(added_output: _Means, output: _Means, arch: str) -> Claim:
    shares = [added_output[network, arch] / output[network, "pqc"] for network in NETWORKS]
    return Claim(
        f"{NAMES[arch]} adds secure output over PQC-only on every network",
        paper="positive but modest",
        ours=" / ".join(f"{rule.text(100 * rule.actual(share))}%" for share in shares),
        tests=[rule.positive(share) for share in shares],
        basis=PQC_USED,
        note="ΔPV(SecVal) as a share of PQC-only's, for metro / distribution / long-haul.",
    )


def _metro_breaks_even(evidence: Evidence, cis: _Means, arch: str) -> Iterator[Claim]:
    """Yield the claims that metro's CIS is near the lower price, and nearer than the other networks'."""
    near = evidence.number(
        f"Metro CIS is near the break-even price, {NAMES[arch]}",
        paper=_LOW_PRICE,
        ours=rule.span(cis["metro", arch]),
        basis=PRICES_USED,
        note="See check 4.",
    )
    yield near._replace(ours=_listed_cis([cis["metro", arch]]))

    distance = {network: rule.span(abs(cis[network, arch] - _LOW_PRICE)) for network in NETWORKS}
    yield Claim(
        f"Of the three networks, metro is closest to break-even at π = {_LOW_PRICE}, {NAMES[arch]}",
        paper="metro",
        ours=_listed_cis(cis[network, arch] for network in NETWORKS),
        tests=[rule.less(distance["metro"], distance[other]) for other in ("distribution", "longhaul")],
        basis=PRICES_USED,
        note="CIS for metro / distribution / long-haul.",
    )


def _places_against_the_lines(cis: _Means, added_cost: _Means, added_output: _Means) -> Iterator[Claim]:
    """Yield a claim for each network about where it lies relative to the two break-even lines."""
    yield Claim(
        "On metro, Hybrid is nearer to break-even than QKD-only",
        paper="Hybrid",
        ours=_listed_cis(cis["metro", arch] for arch in KEYED),
        tests=[rule.less(rule.span(cis["metro", "hybrid"]), rule.span(cis["metro", "qkd"]))],
        basis=PRICES_USED,
        note=_CIS_NOTE,
    )
    yield Claim(
        "Distribution lies between the two break-even lines",
        paper=f"{_LOW_PRICE} to {_HIGH_PRICE}",
        ours=_listed_cis(cis["distribution", arch] for arch in KEYED),
        tests=[rule.within(rule.span(cis["distribution", arch]), _LOW_PRICE, _HIGH_PRICE) for arch in KEYED],
        basis=PRICES_USED,
        note=_CIS_NOTE,
    )
    yield Claim(
        "Long-haul lies above both break-even lines",
        paper=f"above {_HIGH_PRICE}",
        ours=_listed_cis(cis["longhaul", arch] for arch in KEYED),
        tests=[
            rule.positive(added_cost["longhaul", arch] - price * added_output["longhaul", arch])
            for arch, price in itertools.product(KEYED, SHADOW_PRICES)
        ],
        basis=PRICES_USED,
        note=f"{_CIS_NOTE} A higher cost with no gain lies above both lines.",
    )


def _appeal_of_hybrid(evidence: Evidence) -> Iterator[Claim]:
    """Yield, for each price of `VALUATIONS`, the claim that doubling it raises Hybrid's net benefit."""
    baseline = evidence.sample("valuations", "net_benefit", scenario="baseline", architecture="hybrid").mean()
    for key, valued in VALUATIONS.items():
        doubled = evidence.sample("valuations", "net_benefit", scenario=key, architecture="hybrid").mean()
        yield Claim(
            f"Hybrid's appeal rises with the value put on {valued}",
            paper="rises",
            ours=f"{_millions(baseline)} to {_millions(doubled)}",
            tests=rule.rising([baseline, doubled]),
            basis=PQC_USED if key == "prices.sla_hour" else rule.INDEPENDENT,
            note=f"Net benefit over PQC-only on metro when {key} doubles.",
        )


def _millions(dollars: Replicates) -> str:
    return f"{rule.actual(dollars) / 1e6:.5g} million".replace("-", "−")
