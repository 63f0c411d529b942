"""The claims of figures 4 and 5: LCoSec and the equivalent annual cost (EAC) on each network."""

import itertools
from collections.abc import Iterator, Mapping

from qkdjax.core.wording import NAMES
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.plan import NETWORKS
from qkdjax.studies.paper.rule import KEYED, NO_UNIT, ORDER_USED, PRICES_SET, Bootstrap, Claim, Evidence

_Samples = Mapping[tuple[str, str], Bootstrap]  # by network and architecture


def lcosec_claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims of figure 4."""
    samples = evidence.by_network("lcosec")
    tests = [
        rule.positive(samples[network, arch].median() - samples[network, "pqc"].median())
        for network, arch in itertools.product(NETWORKS, KEYED)
    ]
    yield rule.in_all("PQC-only has the lowest LCoSec on every network", tests, PRICES_SET)
    for network in printed.LCOSEC:
        yield from _lcosec_levels(evidence, samples, network)
    for arch in NAMES:
        yield _order_of_networks(samples, arch)
    for network in ("metro", "distribution"):
        yield _hybrid_spreads_more(samples, network)
    yield _close_on_longhaul(samples)


def _lcosec_levels(evidence: Evidence, samples: _Samples, network: str) -> Iterator[Claim]:
    """Yield the claims about one network's median LCoSec: its levels, its ratios and its order."""
    subject = f"{NETWORKS[network]} median LCoSec"
    paper = printed.LCOSEC[network]._asdict()
    ours = {arch: samples[network, arch].median() for arch in NAMES}
    for arch in NAMES:
        yield evidence.number(f"{subject}, {NAMES[arch]}", paper[arch], rule.span(ours[arch]), NO_UNIT)
    for arch in KEYED:
        yield evidence.number(
            f"{subject}, {NAMES[arch]} over PQC-only",
            paper=paper[arch] / paper["pqc"],
            ours=rule.span(ours[arch] / ours["pqc"]),
            basis=PRICES_SET,
        )
    yield Claim(
        f"{subject} rises in the order {rule.ORDER}",
        paper=" / ".join(rule.text(paper[arch]) for arch in NAMES),
        ours=rule.listed(ours.values()),
        tests=rule.rising(ours.values()),
        basis=ORDER_USED,
    )


def _order_of_networks(samples: _Samples, arch: str) -> Claim:
    order = ("distribution", "metro", "longhaul")
    medians = [samples[network, arch].median() for network in order]
    return Claim(
        f"{NAMES[arch]}'s median LCoSec rises in the order distribution / metro / long-haul",
        paper=" / ".join(rule.text(getattr(printed.LCOSEC[network], arch)) for network in order),
        ours=rule.listed(medians),
        tests=rule.rising(medians),
    )


def _hybrid_spreads_more(samples: _Samples, network: str) -> Claim:
    qkd_width = samples[network, "qkd"].width()
    hybrid_width = samples[network, "hybrid"].width()
    return Claim(
        f"{NETWORKS[network]} LCoSec is spread more widely for Hybrid than for QKD-only",
        paper="slightly wider",
        ours=rule.listed([qkd_width, hybrid_width]),
        tests=[rule.wider(hybrid_width, qkd_width)],
        note="The 5–95% range, QKD-only / Hybrid.",
    )


def _close_on_longhaul(samples: _Samples) -> Claim:
    low = {arch: samples["longhaul", arch].quantile(0.05) for arch in KEYED}
    high = {arch: samples["longhaul", arch].quantile(0.95) for arch in KEYED}
    return Claim(
        "Long-haul LCoSec of QKD-only and Hybrid is statistically close",
        paper="close",
        ours=" / ".join(f"{rule.actual(low[arch]):.4g}–{rule.actual(high[arch]):.4g}" for arch in KEYED),
        tests=[rule.positive(high["qkd"] - low["hybrid"]), rule.positive(high["hybrid"] - low["qkd"])],
        note="Their 5–95% ranges must overlap.",
    )


def eac_claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims of figure 5."""
    samples = evidence.by_network("eac")
    for network, name in NETWORKS.items():
        medians = [samples[network, arch].median() for arch in NAMES]
        yield Claim(
            f"{name} median EAC rises in the order {rule.ORDER}",
            paper="rises",
            ours=rule.listed(medians),
            tests=rule.rising(medians),
            basis=ORDER_USED,
        )
    for arch, paper in zip(NAMES, printed.LONGHAUL_EAC, strict=True):
        ours = rule.span(samples["longhaul", arch].median())
        yield evidence.number(f"Long-haul median EAC, {NAMES[arch]}", paper, ours, NO_UNIT)
    yield _furthest_apart_on_longhaul(samples)
    tests = [samples[network, arch].light_tail() for network, arch in itertools.product(NETWORKS, KEYED)]
    yield rule.in_all("EAC has no heavy tail", tests, note=rule.LIGHT_TAIL_NOTE)
    yield _prices_outweigh_chance(evidence, samples)


def _furthest_apart_on_longhaul(samples: _Samples) -> Claim:
    ratios = {
        network: samples[network, "hybrid"].median() / samples[network, "pqc"].median()
        for network in NETWORKS
    }
    return Claim(
        "The architectures' EACs are furthest apart on the long-haul network",
        paper="long-haul",
        ours=rule.listed(ratios.values()),
        tests=[rule.positive(ratios["longhaul"] - ratios[other]) for other in ("metro", "distribution")],
        note="Hybrid over PQC-only, for metro / distribution / long-haul.",
    )


def _prices_outweigh_chance(evidence: Evidence, samples: _Samples) -> Claim:
    tests = []
    for scenario, arch in itertools.product(("low_capital", "high_lease"), KEYED):
        baseline = samples["metro", arch]
        repriced = evidence.sample("scenarios", "eac", scenario=scenario, architecture=arch)
        shift = abs(repriced.median() - baseline.median())
        tests.append(rule.positive(shift - baseline.width()))
    return rule.in_all(
        "Capital and lease rates move EAC more than chance does",
        tests,
        note="On metro, each of the two scenarios against the 5–95% range between runs.",
    )
