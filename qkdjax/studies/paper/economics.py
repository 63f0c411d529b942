"""The claims of the paper's figures 4 to 6 and 9: LCoSec, EAC, the increments and the scenarios."""

import itertools
from collections.abc import Iterator

import numpy as np

from qkdjax.core.wording import NAMES
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.plan import NETWORKS, SHADOW_PRICES, VALUATIONS
from qkdjax.studies.paper.rule import (
    NO_UNIT,
    ORDER_USED,
    PQC_USED,
    PRICES_SET,
    PRICES_USED,
    Claim,
    Evidence,
    Sample,
)
from qkdjax.studies.scenarios import PAPER_SCENARIOS

_KEYED = ("qkd", "hybrid")
_ORDER = "PQC-only / QKD-only / Hybrid"
_TAIL_NOTE = "A tail is light if the 99th percentile is within three interquartile ranges of the box."


def _by_network(found: Evidence, column: str) -> dict[tuple[str, str], Sample]:
    return {
        (network, each): found.sample("runs", column, network=network, architecture=each)
        for network, each in itertools.product(NETWORKS, NAMES)
    }


def lcosec_claims(found: Evidence) -> Iterator[Claim]:
    samples = _by_network(found, "lcosec")
    median = {key: sample.median() for key, sample in samples.items()}
    tests = [rule.positive(median[n, each] - median[n, "pqc"]) for n in NETWORKS for each in _KEYED]
    yield Claim(
        "PQC-only has the lowest LCoSec on every network",
        "holds in all",
        rule.count(tests),
        tests,
        PRICES_SET,
    )
    for network, figures in printed.LCOSEC.items():
        what, own = f"{NETWORKS[network]} median LCoSec", [median[network, each] for each in NAMES]
        for each, paper, ours in zip(NAMES, figures, own, strict=True):
            yield found.number(f"{what}, {NAMES[each]}", paper, rule.span(ours), NO_UNIT)
        for each, paper, ours in zip(_KEYED, figures[1:], own[1:], strict=True):
            claim = f"{what}, {NAMES[each]} over PQC-only"
            yield found.number(claim, paper / figures[0], rule.span(ours / own[0]), PRICES_SET)
        paper_text = " / ".join(map(rule.text, figures))
        yield Claim(
            f"{what} rises in the order {_ORDER}", paper_text, rule.listed(own), rule.rising(own), ORDER_USED
        )

    order = ("distribution", "metro", "longhaul")
    for i, each in enumerate(NAMES):
        own = [median[network, each] for network in order]
        yield Claim(
            f"{NAMES[each]}'s median LCoSec rises in the order distribution / metro / long-haul",
            " / ".join(rule.text(printed.LCOSEC[network][i]) for network in order),
            rule.listed(own),
            rule.rising(own),
        )
    for network in ("metro", "distribution"):
        widths = [samples[network, each].width() for each in _KEYED]
        yield Claim(
            f"{NETWORKS[network]} LCoSec is spread more widely for Hybrid than for QKD-only",
            "slightly wider",
            rule.listed(widths),
            [rule.wider(*widths[::-1])],
            note="The 5–95% range, QKD-only / Hybrid.",
        )
    qkd, hybrid = (samples["longhaul", each] for each in _KEYED)
    yield Claim(
        "Long-haul LCoSec of QKD-only and Hybrid is statistically close",
        "close",
        " / ".join(f"{s.quantile(0.05)[0]:.4g}–{s.quantile(0.95)[0]:.4g}" for s in (qkd, hybrid)),
        [rule.positive(a.quantile(0.95) - b.quantile(0.05)) for a, b in ((qkd, hybrid), (hybrid, qkd))],
        note="Their 5–95% ranges must overlap.",
    )


def eac_claims(found: Evidence) -> Iterator[Claim]:
    samples = _by_network(found, "eac")
    median = {key: sample.median() for key, sample in samples.items()}
    for network, name in NETWORKS.items():
        own = [median[network, each] for each in NAMES]
        claim = f"{name} median EAC rises in the order {_ORDER}"
        yield Claim(claim, "rises", rule.listed(own), rule.rising(own), ORDER_USED)
    for each, paper in zip(NAMES, printed.LONGHAUL_EAC, strict=True):
        yield found.number(
            f"Long-haul median EAC, {NAMES[each]}", paper, rule.span(median["longhaul", each]), NO_UNIT
        )
    *others, longhaul = ratios = [median[network, "hybrid"] / median[network, "pqc"] for network in NETWORKS]
    yield Claim(
        "The architectures' EACs are furthest apart on the long-haul network",
        "long-haul",
        rule.listed(ratios),
        [rule.positive(longhaul - other) for other in others],
        note="Hybrid over PQC-only, for metro / distribution / long-haul.",
    )
    tests = [samples[network, each].light_tail() for network in NETWORKS for each in _KEYED]
    yield Claim("EAC has no heavy tail", "holds in all", rule.count(tests), tests, note=_TAIL_NOTE)

    def shift(scenario: str, each: str) -> np.ndarray:
        return abs(
            found.sample("scenarios", "eac", scenario=scenario, architecture=each).median()
            - median["metro", each]
        )

    tests = [
        rule.positive(shift(scenario, each) - samples["metro", each].width())
        for scenario in ("low_capital", "high_lease")
        for each in _KEYED
    ]
    yield Claim(
        "Capital and lease rates move EAC more than chance does",
        "holds in all",
        rule.count(tests),
        tests,
        note="On metro, each of the two scenarios against the 5–95% range between runs.",
    )


def increment_claims(found: Evidence) -> Iterator[Claim]:
    gained, spent, output = (
        {key: sample.mean() for key, sample in _by_network(found, column).items()}
        for column in ("delta_secval_pv", "delta_npv", "secval_pv")
    )
    cases = list(itertools.product(NETWORKS, _KEYED))
    cis = {case: np.where(gained[case] > 0, spent[case] / gained[case], np.inf) for case in cases}
    low, high = SHADOW_PRICES

    def shown(chosen: list[tuple[str, str]]) -> str:
        return " / ".join("no gain" if np.isinf(cis[case][0]) else rule.text(cis[case][0]) for case in chosen)

    for each in _KEYED:
        shares = [gained[network, each] / output[network, "pqc"] for network in NETWORKS]
        yield Claim(
            f"{NAMES[each]} adds secure output over PQC-only on every network",
            "positive but modest",
            " / ".join(f"{rule.text(100 * share[0])}%" for share in shares),
            [rule.positive(share) for share in shares],
            PQC_USED,
            "ΔPV(SecVal) as a share of PQC-only's, for metro / distribution / long-haul.",
        )
    tests = [rule.positive(spent[case]) for case in cases]
    claim = "QKD-only and Hybrid have a higher NPV of costs than PQC-only"
    yield Claim(claim, "holds in all", rule.count(tests), tests, PRICES_SET)

    for each in _KEYED:
        metro = rule.span(cis["metro", each])
        near = found.number(
            f"Metro CIS is near the break-even price, {NAMES[each]}", low, metro, PRICES_USED, "See check 4."
        )
        yield near._replace(ours=shown([("metro", each)]))
        own = [(network, each) for network in NETWORKS]
        distance = [rule.span(abs(cis[case] - low)) for case in own]
        yield Claim(
            f"Of the three networks, metro is closest to break-even at π = {low}, {NAMES[each]}",
            "metro",
            shown(own),
            [rule.less(distance[0], other) for other in distance[1:]],
            PRICES_USED,
            "CIS for metro / distribution / long-haul.",
        )
    both = [("metro", each) for each in _KEYED]
    yield Claim(
        "On metro, Hybrid is nearer to break-even than QKD-only",
        "Hybrid",
        shown(both),
        [rule.less(rule.span(cis[both[1]]), rule.span(cis[both[0]]))],
        PRICES_USED,
        "CIS for QKD-only / Hybrid.",
    )
    both = [("distribution", each) for each in _KEYED]
    yield Claim(
        "Distribution lies between the two break-even lines",
        f"{low} to {high}",
        shown(both),
        [rule.within(rule.span(cis[case]), low, high) for case in both],
        PRICES_USED,
        "CIS for QKD-only / Hybrid.",
    )
    both = [("longhaul", each) for each in _KEYED]
    yield Claim(
        "Long-haul lies above both break-even lines",
        f"above {high}",
        shown(both),
        [rule.positive(spent[case] - price * gained[case]) for case in both for price in SHADOW_PRICES],
        PRICES_USED,
        "CIS for QKD-only / Hybrid. A higher cost with no gain lies above both lines.",
    )

    benefit = {
        key: found.sample("valuations", "net_benefit", scenario=key, architecture="hybrid").mean()
        for key in ("baseline", *VALUATIONS)
    }
    for key, words in zip(VALUATIONS, ("SLA risk", "confidentiality"), strict=True):
        pair = [benefit["baseline"], benefit[key]]
        yield Claim(
            f"Hybrid's appeal rises with the value put on {words}",
            "rises",
            " to ".join(f"{each[0] / 1e6:.5g} million" for each in pair).replace("-", "−"),
            rule.rising(pair),
            PQC_USED if key == "prices.sla_hour" else rule.INDEPENDENT,
            f"Net benefit over PQC-only on metro when {key} doubles.",
        )


def scenario_claims(found: Evidence) -> Iterator[Claim]:
    samples = {
        (scenario, each): found.sample("scenarios", "lcosec", scenario=scenario, architecture=each)
        for scenario, each in itertools.product(PAPER_SCENARIOS, NAMES)
    }
    shift = {key: sample.median() - samples["baseline", key[1]].median() for key, sample in samples.items()}
    change = f"Change in median LCoSec, {_ORDER}."

    def shifts(scenario: str) -> list[np.ndarray]:
        return [shift[scenario, each] for each in NAMES]

    for scenario, words in (("high_energy", "Dearer energy (S2)"), ("high_lease", "Dearer leases (S3)")):
        own = shifts(scenario)
        yield Claim(
            f"{words}: LCoSec rises",
            "rises",
            rule.listed(own),
            [rule.positive(each) for each in own],
            note=change,
        )
    ratios = [samples["low_discount", each].width() / samples["baseline", each].width() for each in _KEYED]
    yield Claim(
        "A lower discount rate (S4) narrows the spread of LCoSec",
        "narrows",
        rule.listed(ratios),
        [rule.positive(1 - rule.WIDER * ratio) for ratio in ratios],
        note="The 5–95% range over the baseline's, QKD-only / Hybrid.",
    )
    pqc, *keyed = own = shifts("threat_escalation")
    yield Claim(
        "Threat escalation (S5) raises PQC-only's LCoSec most, and the others' little",
        "PQC-only most",
        rule.listed(own),
        [rule.positive(pqc / found.tolerance - abs(each)) for each in keyed],
        note=f"{change} Little means less by the tolerance factor.",
    )
    pqc, *keyed = own = shifts("low_capital")
    yield Claim(
        "15% less capital (S6) helps QKD-only and Hybrid most, and brings them closer to PQC-only",
        "QKD-only and Hybrid most",
        rule.listed(own),
        [rule.positive(pqc - each) for each in keyed],
        note=change,
    )
    tests = [samples[scenario, each].light_tail() for scenario in PAPER_SCENARIOS for each in _KEYED]
    yield Claim(
        "LCoSec has no heavy tail in any scenario", "holds in all", rule.count(tests), tests, note=_TAIL_NOTE
    )
    tests = [
        rule.positive(
            np.ptp([shift[scenario, each] for scenario in PAPER_SCENARIOS], axis=0)
            - samples["baseline", each].width()
        )
        for each in NAMES
    ]
    yield Claim(
        "Scenarios move LCoSec more than chance does",
        "holds in all",
        rule.count(tests),
        tests,
        note="The range of the scenarios' medians against the baseline's 5–95% range.",
    )
    size = {scenario: abs(shift[scenario, "hybrid"]) for scenario in list(PAPER_SCENARIOS)[1:]}
    drivers = ("low_capital", "high_lease")
    ranked = sorted(size, key=lambda scenario: -size[scenario][0])
    yield Claim(
        "Capital and leases are the main drivers of LCoSec among the scenarios",
        "capital and leases",
        " > ".join(PAPER_SCENARIOS[scenario].label for scenario in ranked),
        [rule.positive(size[a] - size[b]) for a in drivers for b in size if b not in drivers],
        note="By the change in Hybrid's median. Only the size of the capital scenario is the paper's.",
    )
