"""The verdict rule, by which a claim of the paper agrees with our result, differs or is undecided.

A claim is one or more tests on 95% intervals. A test is True if its whole interval supports it, False if
none of it does, and None otherwise. One False makes the claim differ; it agrees only if all are True.

Most intervals come from a bootstrap over the runs. A statistic is then held as `Replicates`, on which
ordinary arithmetic gives the replicates of a difference or a ratio. `span` turns them into an interval.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qkdjax.core.wording import NAMES, availability, minus
from qkdjax.studies.paper.plan import NETWORKS

RESAMPLES = 400
WIDER = 1.05  # a smaller difference between two spreads would not show in a figure
VERDICTS = ("agrees", "differs", "undecided")
ORDER = "PQC-only / QKD-only / Hybrid"
KEYED = ("qkd", "hybrid")
LIGHT_TAIL_NOTE = "A tail is light if the 99th percentile is within three interquartile ranges of the box."

_ROUNDS_TO_ONE = 0.99995  # the least availability that four decimals print as 1

Test = bool | None
Replicates = np.ndarray  # a statistic of the actual runs, followed by that of each resample


class Basis(NamedTuple):
    """How far a verdict counts as evidence, and why."""

    kind: str
    reason: str


# In these names, `SET` means that a default was set to give the claimed figure, and `USED` that the claim
# rests in part on such a default.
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
    """One statement of the paper, with the tests that decide it."""

    claim: str
    paper: str  # the paper's figure, as text
    ours: str  # our figure, as text
    tests: Sequence[Test]
    basis: Basis = INDEPENDENT
    note: str = ""

    @property
    def verdict(self) -> str:
        if False in self.tests:
            return "differs"
        if None in self.tests:
            return "undecided"
        return "agrees"


class Span(NamedTuple):
    """A figure and its 95% interval."""

    value: float
    low: float
    high: float


ZERO = Span(0, 0, 0)


class Bootstrap:
    """One figure from each run, resampled so that its statistics come as `Replicates`.

    Every sample is resampled alike, so differences between replicates are paired by seed.
    """

    def __init__(self, values: np.ndarray) -> None:
        """The first axis of `values` is the run. A second holds further values of it, such as its sites."""
        runs = len(values)
        resampled_runs = np.random.default_rng(0).integers(runs, size=(RESAMPLES, runs))
        picks = np.vstack([np.arange(runs), resampled_runs])
        # There is a row for each replicate. It is sorted once, so that any quantile is a column.
        self._sorted = np.sort(values[picks].reshape(len(picks), -1), axis=1)

    def mean(self) -> Replicates:
        return self._sorted.mean(axis=1)

    def quantile(self, level: float) -> Replicates:
        """Return the value of the nearest rank, without interpolation."""
        rank = round(level * (self._sorted.shape[1] - 1))
        return self._sorted[:, rank].copy()  # a view would keep all the resamples in memory

    def median(self) -> Replicates:
        return self.quantile(0.5)

    def width(self) -> Replicates:
        """Return the range from the 5th to the 95th percentile, which the paper's whiskers show."""
        return self.quantile(0.95) - self.quantile(0.05)

    def light_tail(self) -> Test:
        """Test whether the 99th percentile is inside Tukey's outer fence, three interquartile ranges up."""
        upper_quartile = self.quantile(0.75)
        interquartile_range = upper_quartile - self.quantile(0.25)
        beyond_fence = self.quantile(0.99) - upper_quartile - 3 * interquartile_range
        return within(span(beyond_fence), -math.inf, 0)


class Evidence:
    """The simulated tables under one definition of an outage, and the tolerance for judging numbers."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], outage: str, tolerance: float) -> None:
        self.tolerance = tolerance
        self.tables = dict(tables)
        for name, table in tables.items():
            if "outage" in table:
                self.tables[name] = table[table["outage"] == outage]

    def rows(self, table: str, **labels: object) -> pd.DataFrame:
        """Return the rows of `table` that have the given value in each of the named columns."""
        rows = self.tables[table]
        for column, label in labels.items():
            rows = rows[rows[column] == label]
        return rows

    def sample(self, table: str, column: str, **labels: object) -> Bootstrap:
        """Return the bootstrap of `column`. `labels` must select one row for each run."""
        return Bootstrap(self.rows(table, **labels)[column].to_numpy())

    def by_network(self, column: str) -> dict[tuple[str, str], Bootstrap]:
        """Return the bootstrap of a column of `runs.csv` for each network and architecture."""
        return {
            (network, architecture): self.sample("runs", column, network=network, architecture=architecture)
            for network, architecture in itertools.product(NETWORKS, NAMES)
        }

    def number(
        self, claim: str, paper: float, ours: Span, basis: Basis = INDEPENDENT, note: str = ""
    ) -> Claim:
        """Return the claim that our figure is within the tolerance factor of the paper's."""
        low = paper / self.tolerance
        high = paper * self.tolerance
        ranges = f"95% interval {text(ours.low)} to {text(ours.high)}; accepted {text(low)} to {text(high)}."
        tests = [within(ours, low, high)]
        return Claim(claim, text(paper), text(ours.value), tests, basis, f"{ranges} {note}")

    def availability(self, claim: str, paper: float, ours: Span, basis: Basis = INDEPENDENT) -> Claim:
        """Return the claim that our availability is close to the paper's."""
        low, high = self.close_to(paper)
        note = (
            f"95% interval {_availability_range(ours.low, ours.high)}; "
            f"accepted {_availability_range(low, high)}."
        )
        return Claim(claim, f"{paper:.4f}", availability(ours.value), [within(ours, low, high)], basis, note)

    def close_to(self, available: float) -> tuple[float, float]:
        """Return the lowest and the highest availability that count as close to `available`.

        The tolerance factor applies to 1 − A. A printed 1 stands for anything that rounds to it in four
        decimals.
        """
        unavailable = 1 - available
        if unavailable == 0:
            return _ROUNDS_TO_ONE, 1.0
        return 1 - unavailable * self.tolerance, 1 - unavailable / self.tolerance


def actual(replicates: Replicates) -> float:
    """Return the statistic of the actual runs, rather than of a resample."""
    return float(replicates[0])


def span(replicates: Replicates) -> Span:
    """Return the statistic with its percentile interval, widened if need be to hold the statistic.

    If the statistic is undefined in any resample, the interval is unbounded, and so decides nothing.
    """
    value = actual(replicates)
    if np.isnan(replicates).any():
        return Span(value, -math.inf, math.inf)
    low, high = np.quantile(replicates[1:], [0.025, 0.975], method="nearest")
    return Span(value, min(float(low), value), max(float(high), value))


def within(ours: Span, low: float, high: float) -> Test:
    """Test whether a figure lies between `low` and `high`, both included."""
    if ours.high < low or ours.low > high:
        return False
    if low <= ours.low and ours.high <= high:
        return True
    return None


def less(first: Span, second: Span) -> Test:
    """Test whether one figure is less than another, from unpaired intervals. A tie is not less."""
    if first.high < second.low:
        return True
    if first.low >= second.high:
        return False
    return None


def positive(replicates: Replicates) -> Test:
    """Test whether a statistic is above 0. Given a difference, this is the paired test of an ordering."""
    return less(ZERO, span(replicates))


def rising(statistics: Iterable[Replicates]) -> list[Test]:
    """Test, for each statistic after the first, whether it is above the one before it."""
    return [positive(after - before) for before, after in itertools.pairwise(statistics)]


def wider(first: Replicates, second: Replicates) -> Test:
    """Test whether the first spread is visibly wider than the second."""
    return positive(first - WIDER * second)


def in_all(
    claim: str, tests: Sequence[Test], basis: Basis = INDEPENDENT, note: str = "", paper: str = "holds in all"
) -> Claim:
    """Return a claim about many cases, with one test for each. Our figure is how many of them hold."""
    ours = f"holds in {tests.count(True)} of {len(tests)}"
    if None in tests:
        ours += f", undecided in {tests.count(None)}"
    return Claim(claim, paper, ours, tests, basis, note)


def text(value: float) -> str:
    """Write a number to three significant digits. A large one is written out, without an exponent."""
    if math.isnan(value):
        return "undefined"
    size = float(f"{abs(value):.3g}")
    if math.isinf(size):
        digits = "∞"
    elif size >= 1000:
        digits = f"{size:.0f}"
    else:
        digits = f"{size:g}"
    return minus(value) + digits


def listed(statistics: Iterable[Replicates]) -> str:
    """Write our value of each statistic, with slashes between them."""
    return " / ".join(text(actual(replicates)) for replicates in statistics)


def _availability_range(low: float, high: float) -> str:
    """Write a range of availabilities. An end below 0, such as that of an unbounded interval, reads 0."""
    return f"{availability(max(low, 0))} to {availability(max(high, 0))}"
