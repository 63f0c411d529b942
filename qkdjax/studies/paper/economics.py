"""The claims of the paper's figures 4 to 6 and 9: LCoSec, EAC, the increments and the scenarios."""

import itertools
from collections.abc import Iterator

import numpy as np

from qkdjax.core.wording import NAMES
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.plan import NETWORKS, SHADOW_PRICES, VALUATIONS
from qkdjax.studies.paper.rule import NO_UNIT, PRICES_SET, PRICES_USED, Bootstrap, Claim, Evidence
from qkdjax.studies.scenarios import PAPER_SCENARIOS

_KEYED = ("qkd", "hybrid")
_TAIL_NOTE = "A tail is light if the 99th percentile is within three interquartile ranges of the box."


def _by_network(evidence: Evidence, column: str) -> dict[tuple[str, str], Bootstrap]:
    return {
        (network, arch): evidence.sample("runs", column, network=network, architecture=arch)
        for network, arch in itertools.product(NETWORKS, NAMES)
    }


def lcosec_claims(evidence: Evidence) -> Iterator[Claim]:
    samples = _by_network(evidence, "lcosec")
    median = {key: sample.median() for key, sample in samples.items()}
    tests = [rule.positive(median[n, arch] - median[n, "pqc"]) for n in NETWORKS for arch in _KEYED]
    yield rule.in_all("PQC-only has the lowest LCoSec on every network", tests, PRICES_SET)
    for network, figures in printed.LCOSEC.items():
        what, medians = f"{NETWORKS[network]} median LCoSec", [median[network, arch] for arch in NAMES]
        for arch, paper, ours in zip(NAMES, figures, medians, strict=True):
            yield evidence.number(f"{what}, {NAMES[arch]}", paper, rule.span(ours), NO_UNIT)
        for arch, paper, ours in zip(_KEYED, figures[1:], medians[1:], strict=True):
            claim = f"{what}, {NAMES[arch]} over PQC-only"
            yield evidence.number(claim, paper / figures[0], rule.span(ours / medians[0]), PRICES_SET)
        claim, stated = f"{what} rises in the order {rule.ORDER}", " / ".join(map(rule.text, figures))
        yield Claim(claim, stated, rule.listed(medians), rule.rising(medians), rule.ORDER_USED)

    order = ("distribution", "metro", "longhaul")
    for i, arch in enumerate(NAMES):
        medians = [median[network, arch] for network in order]
        yield Claim(
            f"{NAMES[arch]}'s median LCoSec rises in the order distribution / metro / long-haul",
            " / ".join(rule.text(printed.LCOSEC[network][i]) for network in order),
            rule.listed(medians),
            rule.rising(medians),
        )
    for network in ("metro", "distribution"):
        narrow, wide = samples[network, "qkd"].width(), samples[network, "hybrid"].width()
        claim = f"{NETWORKS[network]} LCoSec is spread more widely for Hybrid than for QKD-only"
        tests, note = [rule.wider(wide, narrow)], "The 5–95% range, QKD-only / Hybrid."
        yield Claim(claim, "slightly wider", rule.listed([narrow, wide]), tests, note=note)
    qkd, hybrid = (samples["longhaul", arch] for arch in _KEYED)
    yield Claim(
        "Long-haul LCoSec of QKD-only and Hybrid is statistically close",
        "close",
        " / ".join(f"{s.quantile(0.05)[0]:.4g}–{s.quantile(0.95)[0]:.4g}" for s in (qkd, hybrid)),
        [rule.positive(a.quantile(0.95) - b.quantile(0.05)) for a, b in ((qkd, hybrid), (hybrid, qkd))],
        note="Their 5–95% ranges must overlap.",
    )


def eac_claims(evidence: Evidence) -> Iterator[Claim]:
    samples = _by_network(evidence, "eac")
    median = {key: sample.median() for key, sample in samples.items()}
    for network, name in NETWORKS.items():
        medians = [median[network, arch] for arch in NAMES]
        claim = f"{name} median EAC rises in the order {rule.ORDER}"
        yield Claim(claim, "rises", rule.listed(medians), rule.rising(medians), rule.ORDER_USED)
    for arch, paper in zip(NAMES, printed.LONGHAUL_EAC, strict=True):
        ours = rule.span(median["longhaul", arch])
        yield evidence.number(f"Long-haul median EAC, {NAMES[arch]}", paper, ours, NO_UNIT)
    *others, longhaul = ratios = [median[network, "hybrid"] / median[network, "pqc"] for network in NETWORKS]
    yield Claim(
        "The architectures' EACs are furthest apart on the long-haul network",
        "long-haul",
        rule.listed(ratios),
        [rule.positive(longhaul - other) for other in others],
        note="Hybrid over PQC-only, for metro / distribution / long-haul.",
    )
    tests = [samples[network, arch].light_tail() for network in NETWORKS for arch in _KEYED]
    yield rule.in_all("EAC has no heavy tail", tests, note=_TAIL_NOTE)

    def shift(scenario: str, arch: str) -> np.ndarray:
        moved = evidence.sample("scenarios", "eac", scenario=scenario, architecture=arch)
        return abs(moved.median() - median["metro", arch])

    tests = [
        rule.positive(shift(scenario, arch) - samples["metro", arch].width())
        for scenario in ("low_capital", "high_lease")
        for arch in _KEYED
    ]
    note = "On metro, each of the two scenarios against the 5–95% range between runs."
    yield rule.in_all("Capital and lease rates move EAC more than chance does", tests, note=note)


def increment_claims(evidence: Evidence) -> Iterator[Claim]:
    gained, spent, output = (
        {key: sample.mean() for key, sample in _by_network(evidence, column).items()}
        for column in ("delta_secval_pv", "delta_npv", "secval_pv")
    )
    cases = list(itertools.product(NETWORKS, _KEYED))
    cis = {case: np.where(gained[case] > 0, spent[case] / gained[case], np.inf) for case in cases}
    low, high = SHADOW_PRICES

    def shown(chosen: list[tuple[str, str]]) -> str:
        return " / ".join("no gain" if np.isinf(cis[case][0]) else rule.text(cis[case][0]) for case in chosen)

    for arch in _KEYED:
        shares = [gained[network, arch] / output[network, "pqc"] for network in NETWORKS]
        yield Claim(
            f"{NAMES[arch]} adds secure output over PQC-only on every network",
            "positive but modest",
            " / ".join(f"{rule.text(100 * share[0])}%" for share in shares),
            [rule.positive(share) for share in shares],
            rule.PQC_USED,
            "ΔPV(SecVal) as a share of PQC-only's, for metro / distribution / long-haul.",
        )
    tests = [rule.positive(spent[case]) for case in cases]
    claim = "QKD-only and Hybrid have a higher NPV of costs than PQC-only"
    yield rule.in_all(claim, tests, PRICES_SET)

    for arch in _KEYED:
        claim = f"Metro CIS is near the break-even price, {NAMES[arch]}"
        near = evidence.number(claim, low, rule.span(cis["metro", arch]), PRICES_USED, "See check 4.")
        yield near._replace(ours=shown([("metro", arch)]))
        networks = [(network, arch) for network in NETWORKS]
        metro, *others = (rule.span(abs(cis[case] - low)) for case in networks)
        claim = f"Of the three networks, metro is closest to break-even at π = {low}, {NAMES[arch]}"
        tests = [rule.less(metro, other) for other in others]
        note = "CIS for metro / distribution / long-haul."
        yield Claim(claim, "metro", shown(networks), tests, PRICES_USED, note)

    def on(network: str, claim: str, paper: str, tests: list[rule.Test], note: str = "") -> Claim:
        ours = shown([(network, arch) for arch in _KEYED])
        return Claim(claim, paper, ours, tests, PRICES_USED, f"CIS for QKD-only / Hybrid. {note}".strip())

    tests = [rule.less(rule.span(cis["metro", "hybrid"]), rule.span(cis["metro", "qkd"]))]
    yield on("metro", "On metro, Hybrid is nearer to break-even than QKD-only", "Hybrid", tests)
    tests = [rule.within(rule.span(cis["distribution", arch]), low, high) for arch in _KEYED]
    yield on("distribution", "Distribution lies between the two break-even lines", f"{low} to {high}", tests)
    tests = [
        rule.positive(spent["longhaul", arch] - price * gained["longhaul", arch])
        for arch, price in itertools.product(_KEYED, SHADOW_PRICES)
    ]
    note = "A higher cost with no gain lies above both lines."
    yield on("longhaul", "Long-haul lies above both break-even lines", f"above {high}", tests, note)

    benefit = {
        key: evidence.sample("valuations", "net_benefit", scenario=key, architecture="hybrid").mean()
        for key in ("baseline", *VALUATIONS)
    }
    for key, words in zip(VALUATIONS, ("SLA risk", "confidentiality"), strict=True):
        pair = [benefit["baseline"], benefit[key]]
        yield Claim(
            f"Hybrid's appeal rises with the value put on {words}",
            "rises",
            " to ".join(f"{mean[0] / 1e6:.5g} million" for mean in pair).replace("-", "−"),
            rule.rising(pair),
            rule.PQC_USED if key == "prices.sla_hour" else rule.INDEPENDENT,
            f"Net benefit over PQC-only on metro when {key} doubles.",
        )


def scenario_claims(evidence: Evidence) -> Iterator[Claim]:
    samples = {
        (scenario, arch): evidence.sample("scenarios", "lcosec", scenario=scenario, architecture=arch)
        for scenario, arch in itertools.product(PAPER_SCENARIOS, NAMES)
    }
    shift = {
        (scenario, arch): sample.median() - samples["baseline", arch].median()
        for (scenario, arch), sample in samples.items()
    }
    change = f"Change in median LCoSec, {rule.ORDER}."

    def shifts(scenario: str) -> list[np.ndarray]:
        return [shift[scenario, arch] for arch in NAMES]

    for scenario, words in (("high_energy", "Dearer energy (S2)"), ("high_lease", "Dearer leases (S3)")):
        tests = [rule.positive(moved) for moved in shifts(scenario)]
        yield Claim(f"{words}: LCoSec rises", "rises", rule.listed(shifts(scenario)), tests, note=change)
    ratios = [samples["low_discount", arch].width() / samples["baseline", arch].width() for arch in _KEYED]
    yield Claim(
        "A lower discount rate (S4) narrows the spread of LCoSec",
        "narrows",
        rule.listed(ratios),
        [rule.positive(1 - rule.WIDER * ratio) for ratio in ratios],
        note="The 5–95% range over the baseline's, QKD-only / Hybrid.",
    )
    pqc, *keyed = shifts("threat_escalation")
    yield Claim(
        "Threat escalation (S5) raises PQC-only's LCoSec most, and the others' little",
        "PQC-only most",
        rule.listed([pqc, *keyed]),
        [rule.positive(pqc / evidence.tolerance - abs(other)) for other in keyed],
        note=f"{change} Little means less by the tolerance factor.",
    )
    pqc, *keyed = shifts("low_capital")
    yield Claim(
        "15% less capital (S6) helps QKD-only and Hybrid most, and brings them closer to PQC-only",
        "QKD-only and Hybrid most",
        rule.listed([pqc, *keyed]),
        [rule.positive(pqc - other) for other in keyed],
        note=change,
    )
    tests = [samples[scenario, arch].light_tail() for scenario in PAPER_SCENARIOS for arch in _KEYED]
    yield rule.in_all("LCoSec has no heavy tail in any scenario", tests, note=_TAIL_NOTE)
    tests = []
    for arch in NAMES:
        reach = np.ptp([shift[scenario, arch] for scenario in PAPER_SCENARIOS], axis=0)
        tests.append(rule.positive(reach - samples["baseline", arch].width()))
    note = "The range of the scenarios' medians against the baseline's 5–95% range."
    yield rule.in_all("Scenarios move LCoSec more than chance does", tests, note=note)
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
