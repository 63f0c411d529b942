"""The claims of the paper's figures 1 to 3: availability, delay and out-of-key probability."""

import itertools
from collections.abc import Iterator

import numpy as np

from qkdjax.core.wording import NAMES, availability
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.delays import at_exceedance
from qkdjax.studies.paper.plan import NETWORKS, SHOWN_CLASSES
from qkdjax.studies.paper.rule import INDEPENDENT, LEVEL_USED, PQC_SET, PQC_USED, Bootstrap, Claim, Evidence

_REAL_TIME = ("goose", "sv", "pmu")


def availability_claims(evidence: Evidence) -> Iterator[Claim]:
    targets = evidence.tables["classes"].set_index("class")["availability_target"]
    median: dict[tuple[str, ...], np.ndarray] = {}
    tail: dict[tuple[str, ...], np.ndarray] = {}
    for network, name, arch in itertools.product(NETWORKS, targets.index, NAMES):
        sample = evidence.sample("runs", f"availability_{name}", network=network, architecture=arch)
        median[network, name, arch] = sample.median().copy()
        tail[network, name, arch] = sample.quantile(0.05).copy()
    cases = list(itertools.product(NETWORKS, targets.index))
    near = [(network, name) for network, name in cases if network != "longhaul"]

    for other, basis in (("pqc", PQC_USED), ("qkd", INDEPENDENT)):
        tests = [rule.positive(median[*case, "hybrid"] - median[*case, other]) for case in cases]
        claim = f"Hybrid's median availability is above {NAMES[other]}'s for every network and class"
        yield rule.in_all(claim, tests, basis)

    gain = {case: median[*case, "hybrid"] - median[*case, "pqc"] for case in cases}
    named = [(network, name) for network, name in cases if network == "longhaul" and name in _REAL_TIME]
    others = [gain[case] for case in cases if case not in named]
    lead = np.max([gain[case] for case in named], axis=0) - np.max(others, axis=0)
    network, name = best = max(cases, key=lambda case: gain[case][0])
    yield Claim(
        "Hybrid gains most over PQC-only in hard real-time traffic on the long-haul network",
        "long-haul GOOSE and PMU",
        f"{NETWORKS[network]} {name.upper()}: {rule.text(gain[best][0])}",
        [rule.positive(lead), rule.positive(gain[best])],
        PQC_USED,
    )

    for name, figures in printed.AVAILABILITY.items():
        medians = [median["longhaul", name, arch] for arch in NAMES]
        for arch, paper, ours in zip(NAMES, figures, medians, strict=True):
            claim = f"Long-haul {name.upper()} median availability, {NAMES[arch]}"
            basis = PQC_USED if arch == "pqc" else LEVEL_USED
            yield evidence.availability(claim, paper, rule.span(ours), basis)
        yield Claim(
            f"Long-haul {name.upper()} median availability rises in the order {rule.ORDER}",
            " / ".join(f"{paper:.4f}" for paper in figures),
            " / ".join(availability(ours[0]) for ours in medians),
            rule.rising(medians),
            PQC_USED,
        )

    tests = [
        evidence.availability("", targets[name], rule.span(median[network, name, arch])).tests[0]
        for network, name in near
        for arch in NAMES
    ]
    yield rule.in_all(
        "Metro and distribution: median availabilities lie close to the SLA targets",
        tests,
        PQC_USED,
        "Close means within the tolerance factor on 1 − A. The targets are ours; the paper lists none.",
    )
    for other, basis in (("pqc", PQC_USED), ("qkd", INDEPENDENT)):
        tests = [rule.positive(tail[*case, "hybrid"] - tail[*case, other]) for case in near]
        claim = f"Metro and distribution: Hybrid's lower tail is shorter than {NAMES[other]}'s"
        yield rule.in_all(claim, tests, basis, "Compared at the 5th percentile.")


def delay_claims(evidence: Evidence) -> Iterator[Claim]:
    for name in SHOWN_CLASSES:
        late = {
            arch: evidence.sample("runs", f"late_{name}", network="metro", architecture=arch).mean()
            for arch in printed.EXCEEDANCE
        }
        for arch, figures in printed.EXCEEDANCE.items():
            claim = f"Metro {name.upper()} P(delay > bound), {NAMES[arch]}"
            yield evidence.number(claim, figures[name], rule.span(late[arch]), note="See check 1.")
        yield Claim(
            f"Metro {name.upper()} P(delay > bound) is lower for Hybrid than for PQC-only",
            f"{printed.EXCEEDANCE['hybrid'][name]} / {printed.EXCEEDANCE['pqc'][name]}",
            rule.listed([late["hybrid"], late["pqc"]]),
            rule.rising([late["hybrid"], late["pqc"]]),
            note="Hybrid / PQC-only.",
        )

    def delay(name: str, architecture: str, late: float) -> float:
        return at_exceedance(evidence.tables["delays"], name, architecture, late, "delay_ms")

    def width(name: str, architecture: str) -> float:
        return delay(name, architecture, 0.05) - delay(name, architecture, 0.95)

    tests: list[rule.Test] = [delay(name, "qkd", 0.5) < delay(name, "pqc", 0.5) for name in SHOWN_CLASSES]
    yield rule.in_all("Metro median delay is lower for QKD-only than for PQC-only", tests, paper="typically")
    tests = [width(name, "qkd") > rule.WIDER * width(name, "pqc") for name in SHOWN_CLASSES]
    claim = "Metro delay is spread more widely for QKD-only than for PQC-only"
    note = "By the 5–95% range. Without fallback, the delay equation has no term for key supply."
    yield rule.in_all(claim, tests, note=note, paper="typically")


def key_claims(evidence: Evidence) -> Iterator[Claim]:
    stressed = evidence.tables["stressed"]
    by_run = stressed.pivot(index="run", columns="rank", values=list(NAMES))
    samples = [Bootstrap(by_run[arch].to_numpy()) for arch in NAMES]
    for level, figures in printed.OUT_OF_KEY.items():
        what = f"Out-of-key probability at the 20 stressed sites, {100 * level:g}th percentile"
        quantiles = [sample.quantile(level) for sample in samples]
        for arch, paper, ours in zip(NAMES, figures, quantiles, strict=True):
            basis = LEVEL_USED if arch != "pqc" else PQC_SET if level == 0.5 else PQC_USED
            yield evidence.number(f"{what}, {NAMES[arch]}", paper, rule.span(ours), basis)
        yield Claim(
            f"{what}: falls in the order {rule.ORDER}",
            " / ".join(map(rule.text, figures)),
            rule.listed(quantiles),
            rule.rising(quantiles[::-1]),
            PQC_USED,
        )
    _, qkd, hybrid = (sample.quantile(0.9) for sample in samples)
    _, paper_qkd, paper_hybrid = printed.OUT_OF_KEY[0.9]
    claim = "Hybrid tightens that tail tenfold: its 90th percentile over QKD-only's"
    yield evidence.number(claim, paper_hybrid / paper_qkd, rule.span(hybrid / qkd), LEVEL_USED)
