"""The claims of figures 7 and 8: attenuation against reserve, and refresh rate against burst factor."""

import itertools
import math
from collections.abc import Iterator, Mapping

import pandas as pd

from qkdjax.core.wording import availability
from qkdjax.studies.paper import rule
from qkdjax.studies.paper.plan import BURST_FACTORS, CONTOURS, REFRESH_HZ
from qkdjax.studies.paper.rule import MAP_SET, Claim, Evidence, Replicates, Span

# The two attenuations that the paper's text discusses, in dB/km.
_LOW_LOSS = 0.21
_HIGH_LOSS = 0.28
_TARGET = min(CONTOURS)

_ByPolicy = Mapping[tuple[float, float], Replicates]  # by burst factor β and refresh rate f


class _ReserveMap:
    """Hybrid's lowest critical availability by α in dB/km and b_min in Mbit.

    The cells bring their own intervals from `map.csv`, so comparisons between them are not paired.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.cells = {
            (row.alpha, row.b_min / 1e6): Span(row.min_availability, row.ci_low, row.ci_high)
            for row in table.itertuples()
        }
        self.alphas = sorted({alpha for alpha, _ in self.cells})
        self.reserves = sorted({b_min for _, b_min in self.cells})

    def needed_reserve(self, alpha: float) -> Span:
        """Return the least b_min on the grid that meets the target, which is infinite if none does."""
        cells = [self.cells[alpha, b_min] for b_min in self.reserves]
        # The high end of the availability needs the least reserve, so the ends change places.
        return Span(
            value=self._first_to_meet_target([cell.value for cell in cells]),
            low=self._first_to_meet_target([cell.high for cell in cells]),
            high=self._first_to_meet_target([cell.low for cell in cells]),
        )

    def _first_to_meet_target(self, availabilities: list[float]) -> float:
        for b_min, available in zip(self.reserves, availabilities, strict=True):
            if available >= _TARGET:
                return b_min
        return math.inf

    def written(self, b_min: float) -> str:
        """Write a needed reserve, allowing that the true one may lie beyond either end of the grid."""
        if math.isinf(b_min):
            return f"none up to {max(self.reserves):g} Mbit"
        if b_min == min(self.reserves):
            return f"{b_min:g} Mbit or less"
        return f"{b_min:g} Mbit"

    def gain(self, alpha: float, start: float, end: float) -> Span:
        """Return the rise in availability as b_min goes from `start` to `end`, with its widest interval."""
        before = self.cells[alpha, start]
        after = self.cells[alpha, end]
        return Span(after.value - before.value, after.low - before.high, after.high - before.low)


def map_claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims of figure 7."""
    grid = _ReserveMap(evidence.tables["map"])
    yield from _trends(grid)
    yield from _needed_reserves(evidence, grid)

    early_gain = grid.gain(_LOW_LOSS, 5, 15)
    late_gain = grid.gain(_LOW_LOSS, 25, 35)
    yield Claim(
        "Beyond 25 Mbit, more b_min buys little",
        paper="diminishing returns",
        ours=f"gains of {rule.text(early_gain.value)} / {rule.text(late_gain.value)}",
        tests=[rule.less(rule.ZERO, early_gain), rule.less(late_gain, early_gain)],
        basis=MAP_SET,
        note=f"At α = {_LOW_LOSS}, from 5 to 15 / from 25 to 35 Mbit.",
    )


def _trends(grid: _ReserveMap) -> Iterator[Claim]:
    """Yield the claims about the direction in which α and b_min each move the availability."""
    cells = grid.cells
    best_fibre = min(grid.alphas)
    worst_fibre = max(grid.alphas)
    yield rule.in_all(
        "Hybrid's lowest availability falls with α",
        [rule.less(cells[worst_fibre, b_min], cells[best_fibre, b_min]) for b_min in grid.reserves],
        MAP_SET,
        paper="at every b_min",
    )
    yield rule.in_all(
        "Hybrid's lowest availability rises with b_min",
        [rule.less(cells[alpha, 5], cells[alpha, 35]) for alpha in grid.alphas],
        MAP_SET,
        note="From 5 to 35 Mbit. See check 3.",
        paper="at every α",
    )


def _needed_reserves(evidence: Evidence, grid: _ReserveMap) -> Iterator[Claim]:
    """Yield the claims about the b_min that meets the target on good fibre and on poor fibre."""
    at_low_loss = grid.needed_reserve(_LOW_LOSS)
    at_high_loss = grid.needed_reserve(_HIGH_LOSS)
    yield Claim(
        f"The b_min needed for {_TARGET} rises with α",
        paper="rises steeply",
        ours=f"{grid.written(at_low_loss.value)} at {_LOW_LOSS}; "
        f"{grid.written(at_high_loss.value)} at {_HIGH_LOSS}",
        tests=[rule.less(at_low_loss, at_high_loss), rule.within(at_high_loss, 0, max(grid.reserves))],
        basis=MAP_SET,
    )

    at_15_mbit = [grid.cells[alpha, 15] for alpha in grid.alphas if alpha <= _LOW_LOSS]
    yield Claim(
        f"Up to α = {_LOW_LOSS}, a b_min of 10–15 Mbit is enough for {_TARGET}",
        paper=f"at least {_TARGET}",
        ours=availability(min(cell.value for cell in at_15_mbit)),
        tests=[rule.within(cell, _TARGET, 1) for cell in at_15_mbit],
        basis=MAP_SET,
        note="The lowest availability at 15 Mbit.",
    )

    claim = evidence.number(f"The b_min needed for {_TARGET} at α = {_HIGH_LOSS}", 35, at_high_loss, MAP_SET)
    yield claim._replace(paper="35 Mbit", ours=grid.written(at_high_loss.value))


def policy_claims(evidence: Evidence) -> Iterator[Claim]:
    """Yield the claims of figure 8, which are all about Hybrid's PMU availability on metro."""
    mean = {}
    width = {}
    tail = {}
    for beta, f in itertools.product(BURST_FACTORS, REFRESH_HZ):
        sample = evidence.sample("policy", "availability_pmu", burst_factor=beta, refresh_hz=f)
        mean[beta, f] = sample.mean()
        width[beta, f] = sample.width()
        tail[beta, f] = sample.quantile(0.05)
    yield from _refresh_claims(mean, width, tail)
    yield from _burst_claims(mean, width)


def _refresh_claims(mean: _ByPolicy, width: _ByPolicy, tail: _ByPolicy) -> Iterator[Claim]:
    """Yield the claims that compare a refresh rate of 1 /s with the others."""
    yield rule.in_all(
        "Raising f from 0.1 to 1 /s lifts Hybrid's PMU availability",
        [rule.positive(mean[beta, 1] - mean[beta, 0.1]) for beta in BURST_FACTORS],
        note="The mean, at each β. See check 2.",
    )
    yield rule.in_all(
        "Raising f from 0.1 to 1 /s narrows its spread",
        [rule.wider(width[beta, 0.1], width[beta, 1]) for beta in BURST_FACTORS],
        note="The 5–95% range, at each β.",
    )
    high_rates = itertools.product(BURST_FACTORS, (2, 5))
    yield rule.in_all(
        "An f of 2–5 /s lengthens its lower tail",
        [rule.positive(tail[beta, 1] - tail[beta, f]) for beta, f in high_rates],
        note="The 5th percentile against that at 1 /s, at each β.",
    )
    yield rule.in_all(
        "An f of 1 /s is the best of those tried",
        [rule.positive(mean[beta, 1] - mean[beta, f]) for beta, f in mean if f != 1],
        note="By mean availability. The equations give refreshing no benefit, such as integrity. "
        "See check 2.",
    )
    unavailability = {policy: 1 - available for policy, available in mean.items()}
    yield rule.in_all(
        "An f of 1 /s adds little key pressure",
        [rule.positive(1.1 * unavailability[beta, 0.1] - unavailability[beta, 1]) for beta in BURST_FACTORS],
        note="Under 10% more unavailability than at 0.1 /s, at each β.",
    )


def _burst_claims(mean: _ByPolicy, width: _ByPolicy) -> Iterator[Claim]:
    """Yield the claims about a rise in the burst factor."""
    tests = []
    for f in REFRESH_HZ:
        tests += rule.rising(mean[beta, f] for beta in reversed(BURST_FACTORS))
    yield rule.in_all(
        "Each rise in β lowers Hybrid's PMU availability, so β = 3 is worst",
        tests,
        note="The mean, at each f.",
    )
    yield rule.in_all(
        "Raising β from 1 to 3 widens its spread",
        [rule.wider(width[3, f], width[1, f]) for f in REFRESH_HZ],
        note="The 5–95% range, at each f.",
    )
