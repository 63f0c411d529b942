"""The claims of figure 9: how the six scenarios move LCoSec on metro."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from qkdjax.core.wording import NAMES
from qkdjax.studies.paper import rule
from qkdjax.studies.paper.rule import KEYED, Bootstrap, Claim, Evidence, Replicates
from qkdjax.studies.scenarios import PAPER_SCENARIOS

_SHIFT_NOTE = f"Change in median LCoSec, {rule.ORDER}."

# Both are by scenario and architecture. A shift is the median LCoSec less that of the baseline.
_Samples = Mapping[tuple[str, str], Bootstrap]
_Shifts = Mapping[tuple[str, str], Replicates]


def claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims about each scenario, and then those about all of them together."""
    samples = {
        (scenario, arch): evidence.sample("scenarios", "lcosec", scenario=scenario, architecture=arch)
        for scenario, arch in itertools.product(PAPER_SCENARIOS, NAMES)
    }
    shifts = {
        (scenario, arch): sample.median() - samples["baseline", arch].median()
        for (scenario, arch), sample in samples.items()
    }

    yield _raises_lcosec(shifts, "high_energy", "Dearer energy (S2)")
    yield _raises_lcosec(shifts, "high_lease", "Dearer leases (S3)")
    yield _low_discount_narrows_the_spread(samples)
    yield _threat_hits_pqc_most(shifts, evidence.tolerance)
    yield _low_capital_helps_qkd_most(shifts)
    tests = [samples[case].light_tail() for case in itertools.product(PAPER_SCENARIOS, KEYED)]
    yield rule.in_all("LCoSec has no heavy tail in any scenario", tests, note=rule.LIGHT_TAIL_NOTE)
    yield _scenarios_outweigh_chance(samples, shifts)
    yield _main_drivers(shifts)


def _raises_lcosec(shifts: _Shifts, scenario: str, title: str) -> Claim:
    return Claim(
        f"{title}: LCoSec rises",
        paper="rises",
        ours=rule.listed(shifts[scenario, arch] for arch in NAMES),
        tests=[rule.positive(shifts[scenario, arch]) for arch in NAMES],
        note=_SHIFT_NOTE,
    )


def _low_discount_narrows_the_spread(samples: _Samples) -> Claim:
    ratios = [samples["low_discount", arch].width() / samples["baseline", arch].width() for arch in KEYED]
    return Claim(
        "A lower discount rate (S4) narrows the spread of LCoSec",
        paper="narrows",
        ours=rule.listed(ratios),
        tests=[rule.positive(1 - rule.WIDER * ratio) for ratio in ratios],
        note="The 5–95% range over the baseline's, QKD-only / Hybrid.",
    )


def _threat_hits_pqc_most(shifts: _Shifts, tolerance: float) -> Claim:
    shift = {arch: shifts["threat_escalation", arch] for arch in NAMES}
    return Claim(
        "Threat escalation (S5) raises PQC-only's LCoSec most, and the others' little",
        paper="PQC-only most",
        ours=rule.listed(shift.values()),
        tests=[rule.positive(shift["pqc"] / tolerance - abs(shift[arch])) for arch in KEYED],
        note=f"{_SHIFT_NOTE} Little means less by the tolerance factor.",
    )


def _low_capital_helps_qkd_most(shifts: _Shifts) -> Claim:
    shift = {arch: shifts["low_capital", arch] for arch in NAMES}
    return Claim(
        "15% less capital (S6) helps QKD-only and Hybrid most, and brings them closer to PQC-only",
        paper="QKD-only and Hybrid most",
        ours=rule.listed(shift.values()),
        tests=[rule.positive(shift["pqc"] - shift[arch]) for arch in KEYED],
        note=_SHIFT_NOTE,
    )


def _scenarios_outweigh_chance(samples: _Samples, shifts: _Shifts) -> Claim:
    tests = []
    for arch in NAMES:
        range_of_medians = np.ptp([shifts[scenario, arch] for scenario in PAPER_SCENARIOS], axis=0)
        tests.append(rule.positive(range_of_medians - samples["baseline", arch].width()))
    return rule.in_all(
        "Scenarios move LCoSec more than chance does",
        tests,
        note="The range of the scenarios' medians against the baseline's 5–95% range.",
    )


def _main_drivers(shifts: _Shifts) -> Claim:
    """Test that capital and leases each move Hybrid's LCoSec more than any other scenario does."""
    sizes = {name: abs(shifts[name, "hybrid"]) for name in PAPER_SCENARIOS if name != "baseline"}
    drivers = ("low_capital", "high_lease")
    others = [name for name in sizes if name not in drivers]
    largest_first = sorted(sizes, key=lambda name: -rule.actual(sizes[name]))
    return Claim(
        "Capital and leases are the main drivers of LCoSec among the scenarios",
        paper="capital and leases",
        ours=" > ".join(PAPER_SCENARIOS[name].label for name in largest_first),
        tests=[
            rule.positive(sizes[driver] - sizes[other])
            for driver, other in itertools.product(drivers, others)
        ],
        note="By the change in Hybrid's median. Only the size of the capital scenario is the paper's.",
    )
