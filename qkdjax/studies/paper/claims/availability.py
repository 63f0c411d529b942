"""The claims of figure 1: availability by network, traffic class and architecture."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qkdjax.core.wording import NAMES, availability
from qkdjax.studies.paper import printed, rule
from qkdjax.studies.paper.plan import NETWORKS
from qkdjax.studies.paper.rule import INDEPENDENT, LEVEL_USED, PQC_USED, Claim, Evidence, Replicates

_HARD_REAL_TIME = ("goose", "sv", "pmu")
# The architectures that Hybrid is compared with, and how far each comparison counts as evidence.
_RIVALS = {"pqc": PQC_USED, "qkd": INDEPENDENT}


class _Case(NamedTuple):
    network: str
    traffic_class: str


_Statistics = Mapping[_Case, Mapping[str, Replicates]]  # by case, and then by architecture


def claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims about the median availability of the runs, and about its lower tail."""
    targets = evidence.tables["classes"].set_index("class")["availability_target"]
    medians: dict[_Case, dict[str, Replicates]] = {}
    tails: dict[_Case, dict[str, Replicates]] = {}
    for network, name in itertools.product(NETWORKS, targets.index):
        samples = {
            arch: evidence.sample("runs", f"availability_{name}", network=network, architecture=arch)
            for arch in NAMES
        }
        case = _Case(network, name)
        medians[case] = {arch: sample.median() for arch, sample in samples.items()}
        tails[case] = {arch: sample.quantile(0.05) for arch, sample in samples.items()}

    yield from _hybrid_is_best(medians)
    yield _largest_gain(medians)
    yield from _longhaul_levels(evidence, medians)
    yield _close_to_targets(evidence, _metro_and_distribution(medians), targets)
    yield from _shorter_tails(_metro_and_distribution(tails))


def _metro_and_distribution(statistics: _Statistics) -> _Statistics:
    return {case: values for case, values in statistics.items() if case.network != "longhaul"}


def _hybrid_is_best(medians: _Statistics) -> Iterator[Claim]:
    for rival, basis in _RIVALS.items():
        yield rule.in_all(
            f"Hybrid's median availability is above {NAMES[rival]}'s for every network and class",
            [rule.positive(median["hybrid"] - median[rival]) for median in medians.values()],
            basis,
        )


def _largest_gain(medians: _Statistics) -> Claim:
    """Test that the largest of Hybrid's gains is positive, and is in one of the cases the paper names."""
    gains = {case: median["hybrid"] - median["pqc"] for case, median in medians.items()}
    named_gains = []
    other_gains = []
    for case, gain in gains.items():
        if case.network == "longhaul" and case.traffic_class in _HARD_REAL_TIME:
            named_gains.append(gain)
        else:
            other_gains.append(gain)
    lead = np.max(named_gains, axis=0) - np.max(other_gains, axis=0)
    best = max(gains, key=lambda case: rule.actual(gains[case]))
    return Claim(
        "Hybrid gains most over PQC-only in hard real-time traffic on the long-haul network",
        paper="long-haul GOOSE and PMU",
        ours=f"{NETWORKS[best.network]} {best.traffic_class.upper()}: {rule.text(rule.actual(gains[best]))}",
        tests=[rule.positive(lead), rule.positive(gains[best])],
        basis=PQC_USED,
    )


def _longhaul_levels(evidence: Evidence, medians: _Statistics) -> Iterator[Claim]:
    """Yield a claim for each availability that the paper prints, and for their order within a class."""
    for name, figures in printed.AVAILABILITY.items():
        subject = f"Long-haul {name.upper()} median availability"
        median = medians[_Case("longhaul", name)]
        for arch, paper in zip(NAMES, figures, strict=True):
            basis = PQC_USED if arch == "pqc" else LEVEL_USED
            yield evidence.availability(f"{subject}, {NAMES[arch]}", paper, rule.span(median[arch]), basis)
        yield Claim(
            f"{subject} rises in the order {rule.ORDER}",
            paper=" / ".join(f"{paper:.4f}" for paper in figures),
            ours=" / ".join(availability(rule.actual(median[arch])) for arch in NAMES),
            tests=rule.rising(median[arch] for arch in NAMES),
            basis=PQC_USED,
        )


def _close_to_targets(evidence: Evidence, medians: _Statistics, targets: pd.Series) -> Claim:
    tests = []
    for case, median in medians.items():
        low, high = evidence.close_to(targets[case.traffic_class])
        tests += [rule.within(rule.span(median[arch]), low, high) for arch in NAMES]
    return rule.in_all(
        "Metro and distribution: median availabilities lie close to the SLA targets",
        tests,
        PQC_USED,
        note="Close means within the tolerance factor on 1 − A. The targets are ours; the paper lists none.",
    )


def _shorter_tails(tails: _Statistics) -> Iterator[Claim]:
    for rival, basis in _RIVALS.items():
        yield rule.in_all(
            f"Metro and distribution: Hybrid's lower tail is shorter than {NAMES[rival]}'s",
            [rule.positive(tail["hybrid"] - tail[rival]) for tail in tails.values()],
            basis,
            note="Compared at the 5th percentile.",
        )
