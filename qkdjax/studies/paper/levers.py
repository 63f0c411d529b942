"""The claims of the paper's figures 7 and 8: attenuation, reserve, refresh rate and bursts."""

import itertools
import math
from collections.abc import Iterator

from qkdjax.core.wording import availability
from qkdjax.studies.paper import rule
from qkdjax.studies.paper.plan import BURST_FACTORS, CONTOURS, REFRESH_HZ
from qkdjax.studies.paper.rule import MAP_SET, Claim, Evidence, Span

_LOW_LOSS, _HIGH_LOSS = 0.21, 0.28  # dB/km


def map_claims(evidence: Evidence) -> Iterator[Claim]:
    table, target = evidence.tables["map"], CONTOURS[0]
    cells = {
        (row.alpha, row.b_min / 1e6): Span(row.min_availability, row.ci_low, row.ci_high)
        for row in table.itertuples()
    }
    alphas, reserves = sorted({alpha for alpha, _ in cells}), sorted({b_min for _, b_min in cells})

    def needed(alpha: float) -> Span:
        """The least b_min on the grid that meets the target. The best availability needs the least."""

        def first(end: str) -> float:
            enough = [b_min for b_min in reserves if getattr(cells[alpha, b_min], end) >= target]
            return min(enough, default=math.inf)

        return Span(first("value"), low=first("high"), high=first("low"))

    def words(b_min: float) -> str:
        if math.isinf(b_min):
            return f"none up to {reserves[-1]:g} Mbit"
        return f"{b_min:g} Mbit or less" if b_min == reserves[0] else f"{b_min:g} Mbit"

    def gain(start: float, end: float) -> Span:
        before, after = cells[_LOW_LOSS, start], cells[_LOW_LOSS, end]
        return Span(after.value - before.value, after.low - before.high, after.high - before.low)

    tests = [rule.less(cells[alphas[-1], b_min], cells[alphas[0], b_min]) for b_min in reserves]
    yield rule.in_all("Hybrid's lowest availability falls with α", tests, MAP_SET, paper="at every b_min")
    tests = [rule.less(cells[alpha, 5], cells[alpha, 35]) for alpha in alphas]
    claim = "Hybrid's lowest availability rises with b_min"
    yield rule.in_all(claim, tests, MAP_SET, "From 5 to 35 Mbit. See check 3.", paper="at every α")

    low, high = needed(_LOW_LOSS), needed(_HIGH_LOSS)
    yield Claim(
        f"The b_min needed for {target} rises with α",
        "rises steeply",
        f"{words(low.value)} at {_LOW_LOSS}; {words(high.value)} at {_HIGH_LOSS}",
        [rule.less(low, high), rule.within(high, 0, reserves[-1])],
        MAP_SET,
    )
    moderate = [cells[alpha, 15] for alpha in alphas if alpha <= _LOW_LOSS]
    yield Claim(
        f"Up to α = {_LOW_LOSS}, a b_min of 10–15 Mbit is enough for {target}",
        f"at least {target}",
        availability(min(cell.value for cell in moderate)),
        [rule.within(cell, target, 1) for cell in moderate],
        MAP_SET,
        "The lowest availability at 15 Mbit.",
    )
    claim = f"The b_min needed for {target} at α = {_HIGH_LOSS}"
    yield evidence.number(claim, 35, high, MAP_SET)._replace(paper="35 Mbit", ours=words(high.value))
    early, late = gain(5, 15), gain(25, 35)
    yield Claim(
        "Beyond 25 Mbit, more b_min buys little",
        "diminishing returns",
        f"gains of {rule.text(early.value)} / {rule.text(late.value)}",
        [rule.less(Span(0, 0, 0), early), rule.less(late, early)],
        MAP_SET,
        f"At α = {_LOW_LOSS}, from 5 to 15 / from 25 to 35 Mbit.",
    )


def policy_claims(evidence: Evidence) -> Iterator[Claim]:
    mean, tail, width = {}, {}, {}
    for beta, f in itertools.product(BURST_FACTORS, REFRESH_HZ):
        sample = evidence.sample("policy", "availability_pmu", burst_factor=beta, refresh_hz=f)
        mean[beta, f], width[beta, f] = sample.mean(), sample.width()
        tail[beta, f] = sample.quantile(0.05).copy()

    betas, rates = BURST_FACTORS, REFRESH_HZ
    yield rule.in_all(
        "Raising f from 0.1 to 1 /s lifts Hybrid's PMU availability",
        [rule.positive(mean[beta, 1] - mean[beta, 0.1]) for beta in betas],
        note="The mean, at each β. See check 2.",
    )
    yield rule.in_all(
        "Raising f from 0.1 to 1 /s narrows its spread",
        [rule.wider(width[beta, 0.1], width[beta, 1]) for beta in betas],
        note="The 5–95% range, at each β.",
    )
    yield rule.in_all(
        "An f of 2–5 /s lengthens its lower tail",
        [rule.positive(tail[beta, 1] - tail[beta, f]) for beta in betas for f in (2, 5)],
        note="The 5th percentile against that at 1 /s, at each β.",
    )
    yield rule.in_all(
        "An f of 1 /s is the best of those tried",
        [rule.positive(mean[beta, 1] - mean[beta, f]) for beta in betas for f in rates if f != 1],
        note="By mean availability. The equations give refreshing no benefit, such as integrity. "
        "See check 2.",
    )
    yield rule.in_all(
        "An f of 1 /s adds little key pressure",
        [rule.positive(1.1 * (1 - mean[beta, 0.1]) - (1 - mean[beta, 1])) for beta in betas],
        note="Under 10% more unavailability than at 0.1 /s, at each β.",
    )
    yield rule.in_all(
        "Each rise in β lowers Hybrid's PMU availability, so β = 3 is worst",
        [test for f in rates for test in rule.rising(mean[beta, f] for beta in betas[::-1])],
        note="The mean, at each f.",
    )
    yield rule.in_all(
        "Raising β from 1 to 3 widens its spread",
        [rule.wider(width[betas[-1], f], width[betas[0], f]) for f in rates],
        note="The 5–95% range, at each f.",
    )
