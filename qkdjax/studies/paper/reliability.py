"""The claims of the paper's figures 1 to 3: availability, delay and out-of-key probability."""

import itertools
from collections.abc import Iterator

import numpy as np

from qkdjax.core.wording import NAMES, availability
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.delays import at_exceedance
from qkdjax.studies.paper.plan import NETWORKS, SHOWN_CLASSES
from qkdjax.studies.paper.rule import INDEPENDENT, LEVEL_USED, PQC_SET, PQC_USED, Claim, Evidence, Sample

_REAL_TIME = ("goose", "sv", "pmu")
_ORDER = "PQC-only / QKD-only / Hybrid"


def availability_claims(found: Evidence) -> Iterator[Claim]:
    targets = found.tables["classes"].set_index("class")["availability_target"]
    median, tail = {}, {}
    for key in itertools.product(NETWORKS, targets.index, NAMES):
        sample = found.sample("runs", f"availability_{key[1]}", network=key[0], architecture=key[2])
        median[key], tail[key] = sample.median().copy(), sample.quantile(0.05).copy()
    cases = list(itertools.product(NETWORKS, targets.index))
    near = [(network, name) for network, name in cases if network != "longhaul"]

    for other, basis in (("pqc", PQC_USED), ("qkd", INDEPENDENT)):
        tests = [rule.positive(median[*case, "hybrid"] - median[*case, other]) for case in cases]
        claim = f"Hybrid's median availability is above {NAMES[other]}'s for every network and class"
        yield Claim(claim, "holds in all", rule.count(tests), tests, basis)

    gain = {case: median[*case, "hybrid"] - median[*case, "pqc"] for case in cases}
    named = [case for case in cases if case[0] == "longhaul" and case[1] in _REAL_TIME]
    lead = np.max([gain[case] for case in named], axis=0) - np.max(
        [gain[case] for case in cases if case not in named], axis=0
    )
    best = max(cases, key=lambda case: gain[case][0])
    yield Claim(
        "Hybrid gains most over PQC-only in hard real-time traffic on the long-haul network",
        "long-haul GOOSE and PMU",
        f"{NETWORKS[best[0]]} {best[1].upper()}: {rule.text(gain[best][0])}",
        [rule.positive(lead), rule.positive(gain[best])],
        PQC_USED,
    )

    for name, figures in printed.AVAILABILITY.items():
        own = [median["longhaul", name, each] for each in NAMES]
        for each, paper, ours in zip(NAMES, figures, own, strict=True):
            claim = f"Long-haul {name.upper()} median availability, {NAMES[each]}"
            yield found.availability(claim, paper, rule.span(ours), PQC_USED if each == "pqc" else LEVEL_USED)
        yield Claim(
            f"Long-haul {name.upper()} median availability rises in the order {_ORDER}",
            " / ".join(f"{each:.4f}" for each in figures),
            " / ".join(availability(each[0]) for each in own),
            rule.rising(own),
            PQC_USED,
        )

    tests = [
        found.availability("", targets[case[1]], rule.span(median[*case, each])).tests[0]
        for case in near
        for each in NAMES
    ]
    yield Claim(
        "Metro and distribution: median availabilities lie close to the SLA targets",
        "holds in all",
        rule.count(tests),
        tests,
        PQC_USED,
        "Close means within the tolerance factor on 1 − A. The targets are ours; the paper lists none.",
    )
    for other, basis in (("pqc", PQC_USED), ("qkd", INDEPENDENT)):
        tests = [rule.positive(tail[*case, "hybrid"] - tail[*case, other]) for case in near]
        claim = f"Metro and distribution: Hybrid's lower tail is shorter than {NAMES[other]}'s"
        yield Claim(claim, "holds in all", rule.count(tests), tests, basis, "Compared at the 5th percentile.")


def delay_claims(found: Evidence) -> Iterator[Claim]:
    for name in SHOWN_CLASSES:
        late = {
            each: found.sample("runs", f"late_{name}", network="metro", architecture=each).mean()
            for each in printed.EXCEEDANCE
        }
        for each, figures in printed.EXCEEDANCE.items():
            claim = f"Metro {name.upper()} P(delay > bound), {NAMES[each]}"
            yield found.number(claim, figures[name], rule.span(late[each]), note="See check 1.")
        yield Claim(
            f"Metro {name.upper()} P(delay > bound) is lower for Hybrid than for PQC-only",
            f"{printed.EXCEEDANCE['hybrid'][name]} / {printed.EXCEEDANCE['pqc'][name]}",
            rule.listed([late["hybrid"], late["pqc"]]),
            rule.rising([late["hybrid"], late["pqc"]]),
            note="Hybrid / PQC-only.",
        )

    def delay(name: str, architecture: str, late: float) -> float:
        return at_exceedance(found.tables["delays"], name, architecture, late, "delay_ms")

    def width(name: str, architecture: str) -> float:
        return delay(name, architecture, 0.05) - delay(name, architecture, 0.95)

    tests: list[rule.Test] = [delay(name, "qkd", 0.5) < delay(name, "pqc", 0.5) for name in SHOWN_CLASSES]
    yield Claim(
        "Metro median delay is lower for QKD-only than for PQC-only", "typically", rule.count(tests), tests
    )
    tests = [width(name, "qkd") > rule.WIDER * width(name, "pqc") for name in SHOWN_CLASSES]
    yield Claim(
        "Metro delay is spread more widely for QKD-only than for PQC-only",
        "typically",
        rule.count(tests),
        tests,
        note="By the 5–95% range. Without fallback, the delay equation has no term for key supply.",
    )


def key_claims(found: Evidence) -> Iterator[Claim]:
    stressed = found.tables["stressed"]
    samples = [Sample(stressed.pivot(index="run", columns="rank", values=each).to_numpy()) for each in NAMES]
    for level, figures in printed.OUT_OF_KEY.items():
        what = f"Out-of-key probability at the 20 stressed sites, {100 * level:g}th percentile"
        own = [sample.quantile(level) for sample in samples]
        for each, paper, ours in zip(NAMES, figures, own, strict=True):
            basis = LEVEL_USED if each != "pqc" else PQC_SET if level == 0.5 else PQC_USED
            yield found.number(f"{what}, {NAMES[each]}", paper, rule.span(ours), basis)
        yield Claim(
            f"{what}: falls in the order {_ORDER}",
            " / ".join(map(rule.text, figures)),
            rule.listed(own),
            rule.rising(own[::-1]),
            PQC_USED,
        )
    _, qkd, hybrid = (sample.quantile(0.9) for sample in samples)
    _, paper_qkd, paper_hybrid = printed.OUT_OF_KEY[0.9]
    yield found.number(
        "Hybrid tightens that tail tenfold: its 90th percentile over QKD-only's",
        paper_hybrid / paper_qkd,
        rule.span(hybrid / qkd),
        LEVEL_USED,
    )
