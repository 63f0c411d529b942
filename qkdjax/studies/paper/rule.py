"""The verdict rule.

A claim is one or more tests on 95% intervals. A test is True if its whole interval supports it, False if
none of it does, and None otherwise. One False makes the claim differ; it agrees only if all are True.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qkdjax.core.wording import availability, minus

RESAMPLES = 400
WIDER = 1.05  # a smaller difference between two spreads would not show in a figure
VERDICTS = ("agrees", "differs", "undecided")
ORDER = "PQC-only / QKD-only / Hybrid"
Test = bool | None


class Basis(NamedTuple):
    """How far a verdict counts as evidence, and why."""

    kind: str
    reason: str


INDEPENDENT = Basis("independent", "")
PQC_SET = Basis("calibrated", "No evidence: pqc.unavailability was set to this figure.")
PQC_USED = Basis("partly calibrated", "Weak evidence: pqc.unavailability was set from the paper.")
MAP_SET = Basis(
    "calibrated",
    "No evidence: the default outage definition, fixed loss, φ, SV's key demand and the bursts were chosen "
    "to give a map like the paper's.",
)
PRICES_SET = Basis("calibrated", "No evidence: prices were chosen with the paper's cost ratio in view.")
PRICES_USED = Basis(
    "partly calibrated",
    "Weak evidence: π is the paper's, which also guided the prices and pqc.unavailability.",
)
ORDER_USED = Basis("partly calibrated", "PQC-only's place is no evidence: the paper guided the prices.")
LEVEL_USED = Basis(
    "partly calibrated", "Weak evidence: the paper's map guided the fixed loss, φ and the bursts."
)
NO_UNIT = Basis("unit unknown", "No evidence: the paper states neither its prices nor its unit of output.")


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    tests: Sequence[Test]
    basis: Basis = INDEPENDENT
    note: str = ""

    @property
    def verdict(self) -> str:
        return "differs" if False in self.tests else "undecided" if None in self.tests else "agrees"


class Span(NamedTuple):
    """A figure and its 95% interval."""

    value: float
    low: float
    high: float


class Bootstrap:
    """One figure from each run. Its statistics are replicates: the statistic, then its bootstrap copies.

    Every sample is resampled alike, so differences between replicates are paired by seed.
    """

    def __init__(self, values: np.ndarray) -> None:
        """A second axis holds further values of the same run, such as its sites."""
        runs = len(values)
        picks = np.vstack([np.arange(runs), np.random.default_rng(0).integers(runs, size=(RESAMPLES, runs))])
        self._sorted = np.sort(values[picks].reshape(len(picks), -1), axis=1)

    def mean(self) -> np.ndarray:
        return self._sorted.mean(axis=1)

    def quantile(self, level: float) -> np.ndarray:
        return self._sorted[:, round(level * (self._sorted.shape[1] - 1))]

    def median(self) -> np.ndarray:
        return self.quantile(0.5)

    def width(self) -> np.ndarray:
        """From the 5th to the 95th percentile, as the paper's whiskers."""
        return self.quantile(0.95) - self.quantile(0.05)

    def light_tail(self) -> Test:
        """Whether the 99th percentile is inside Tukey's outer fence, three interquartile ranges up."""
        upper = self.quantile(0.75)
        return within(span(self.quantile(0.99) - upper - 3 * (upper - self.quantile(0.25))), -math.inf, 0)


class Evidence:
    """The simulated tables under one outage definition."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], outage: str, tolerance: float) -> None:
        self.tables = {
            name: table[table["outage"] == outage] if "outage" in table else table
            for name, table in tables.items()
        }
        self.tolerance = tolerance

    def rows(self, table: str, **labels: object) -> pd.DataFrame:
        rows = self.tables[table]
        for column, label in labels.items():
            rows = rows[rows[column] == label]
        return rows

    def sample(self, table: str, column: str, **labels: object) -> Bootstrap:
        return Bootstrap(self.rows(table, **labels)[column].to_numpy())

    def number(
        self, claim: str, paper: float, ours: Span, basis: Basis = INDEPENDENT, note: str = ""
    ) -> Claim:
        """Ours must be within the tolerance factor of the paper's."""
        low, high = paper / self.tolerance, paper * self.tolerance
        ranges = f"95% interval {text(ours.low)} to {text(ours.high)}; accepted {text(low)} to {text(high)}."
        return Claim(
            claim, text(paper), text(ours.value), [within(ours, low, high)], basis, f"{ranges} {note}"
        )

    def availability(self, claim: str, paper: float, ours: Span, basis: Basis = INDEPENDENT) -> Claim:
        """The factor applies to 1 − A. A printed 1 stands for anything that rounds to it in four decimals."""
        gap = 1 - paper
        low, high = (1 - gap * self.tolerance, 1 - gap / self.tolerance) if gap else (0.99995, 1.0)
        ends = [availability(max(end, 0)) for end in (ours.low, ours.high, low, high)]
        note = "95% interval {} to {}; accepted {} to {}.".format(*ends)
        return Claim(claim, f"{paper:.4f}", availability(ours.value), [within(ours, low, high)], basis, note)


def span(replicates: np.ndarray) -> Span:
    """The percentile interval. If a figure is undefined in any resample, it says nothing."""
    if np.isnan(replicates).any():
        return Span(float(replicates[0]), -math.inf, math.inf)
    low, high = np.quantile(replicates[1:], [0.025, 0.975], method="nearest")
    value = float(replicates[0])
    return Span(value, min(float(low), value), max(float(high), value))


def within(ours: Span, low: float, high: float) -> Test:
    if ours.high < low or ours.low > high:
        return False
    return True if low <= ours.low and ours.high <= high else None


def less(first: Span, second: Span) -> Test:
    """For unpaired intervals. A tie is not less."""
    return True if first.high < second.low else False if first.low >= second.high else None


def positive(replicates: np.ndarray) -> Test:
    return less(Span(0, 0, 0), span(replicates))


def rising(replicates: Iterable[np.ndarray]) -> list[Test]:
    return [positive(after - before) for before, after in itertools.pairwise(replicates)]


def wider(first: np.ndarray, second: np.ndarray) -> Test:
    return positive(first - WIDER * second)


def text(value: float) -> str:
    if math.isnan(value):
        return "undefined"
    size = float(f"{abs(value):.3g}")
    return minus(value) + (f"{size:.0f}" if size >= 1000 else f"{size:g}").replace("inf", "∞")


def listed(replicates: Iterable[np.ndarray]) -> str:
    return " / ".join(text(figure[0]) for figure in replicates)


def in_all(
    claim: str, tests: Sequence[Test], basis: Basis = INDEPENDENT, note: str = "", paper: str = "holds in all"
) -> Claim:
    """A claim about many cases, with one test for each. Our figure is how many of them hold."""
    undecided = f", undecided in {tests.count(None)}" if None in tests else ""
    return Claim(claim, paper, f"holds in {tests.count(True)} of {len(tests)}{undecided}", tests, basis, note)
