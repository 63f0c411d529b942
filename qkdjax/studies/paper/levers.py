"""The claims of the paper's figures 7 and 8: attenuation, reserve, refresh rate and bursts."""

import itertools
import math
from collections.abc import Iterator

from qkdjax.core.wording import availability
from qkdjax.studies.paper import rule
from qkdjax.studies.paper.plan import BURST_FACTORS, CONTOURS, REFRESH_HZ
from qkdjax.studies.paper.rule import MAP_SET, Claim, Evidence, Span

_LOW_LOSS, _HIGH_LOSS = 0.21, 0.28  # dB/km


def map_claims(found: Evidence) -> Iterator[Claim]:
    table, target = found.tables["map"], CONTOURS[0]
    cells = {
        (row.alpha, row.b_min / 1e6): Span(row.min_availability, row.ci_low, row.ci_high)
        for row in table.itertuples()
    }
    alphas, reserves = (sorted({key[i] for key in cells}) for i in range(2))

    def needed(alpha: float) -> Span:
        """The least b_min on the grid that meets the target. The best availability needs the least."""
        columns = zip(*(cells[alpha, b_min] for b_min in reserves), strict=True)
        value, most, least = (
            next((b_min for b_min, each in zip(reserves, column, strict=True) if each >= target), math.inf)
            for column in columns
        )
        return Span(value, least, most)

    def words(b_min: float) -> str:
        if math.isinf(b_min):
            return f"none up to {reserves[-1]:g} Mbit"
        return f"{b_min:g} Mbit{' or less' * (b_min == reserves[0])}"

    def gain(start: float, end: float) -> Span:
        before, after = cells[_LOW_LOSS, start], cells[_LOW_LOSS, end]
        return Span(after.value - before.value, after.low - before.high, after.high - before.low)

    tests = [rule.less(cells[alphas[-1], b_min], cells[alphas[0], b_min]) for b_min in reserves]
    yield Claim(
        "Hybrid's lowest availability falls with α", "at every b_min", rule.count(tests), tests, MAP_SET
    )
    tests = [rule.less(cells[alpha, 5], cells[alpha, 35]) for alpha in alphas]
    claim = "Hybrid's lowest availability rises with b_min"
    yield Claim(claim, "at every α", rule.count(tests), tests, MAP_SET, "From 5 to 35 Mbit. See check 3.")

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
        availability(min(each.value for each in moderate)),
        [rule.within(each, target, 1) for each in moderate],
        MAP_SET,
        "The lowest availability at 15 Mbit.",
    )
    claim = f"The b_min needed for {target} at α = {_HIGH_LOSS}"
    yield found.number(claim, 35, high, MAP_SET)._replace(paper="35 Mbit", ours=words(high.value))
    early, late = gain(5, 15), gain(25, 35)
    yield Claim(
        "Beyond 25 Mbit, more b_min buys little",
        "diminishing returns",
        f"gains of {rule.text(early.value)} / {rule.text(late.value)}",
        [rule.less(Span(0, 0, 0), early), rule.less(late, early)],
        MAP_SET,
        f"At α = {_LOW_LOSS}, from 5 to 15 / from 25 to 35 Mbit.",
    )


def policy_claims(found: Evidence) -> Iterator[Claim]:
    mean, tail, width = {}, {}, {}
    for key in itertools.product(BURST_FACTORS, REFRESH_HZ):
        sample = found.sample("policy", "availability_pmu", burst_factor=key[0], refresh_hz=key[1])
        mean[key], tail[key], width[key] = sample.mean(), sample.quantile(0.05).copy(), sample.width()

    def claim(words: str, tests: list[rule.Test], note: str) -> Claim:
        return Claim(words, "holds in all", rule.count(tests), tests, note=note)

    betas, rates = BURST_FACTORS, REFRESH_HZ
    yield claim(
        "Raising f from 0.1 to 1 /s lifts Hybrid's PMU availability",
        [rule.positive(mean[beta, 1] - mean[beta, 0.1]) for beta in betas],
        "The mean, at each β. See check 2.",
    )
    yield claim(
        "Raising f from 0.1 to 1 /s narrows its spread",
        [rule.wider(width[beta, 0.1], width[beta, 1]) for beta in betas],
        "The 5–95% range, at each β.",
    )
    yield claim(
        "An f of 2–5 /s lengthens its lower tail",
        [rule.positive(tail[beta, 1] - tail[beta, f]) for beta in betas for f in (2, 5)],
        "The 5th percentile against that at 1 /s, at each β.",
    )
    yield claim(
        "An f of 1 /s is the best of those tried",
        [rule.positive(mean[beta, 1] - mean[beta, f]) for beta in betas for f in rates if f != 1],
        "By mean availability. The equations give refreshing no benefit, such as integrity. See check 2.",
    )
    yield claim(
        "An f of 1 /s adds little key pressure",
        [rule.positive(1.1 * (1 - mean[beta, 0.1]) - (1 - mean[beta, 1])) for beta in betas],
        "Under 10% more unavailability than at 0.1 /s, at each β.",
    )
    yield claim(
        "Each rise in β lowers Hybrid's PMU availability, so β = 3 is worst",
        [test for f in rates for test in rule.rising(mean[beta, f] for beta in betas[::-1])],
        "The mean, at each f.",
    )
    yield claim(
        "Raising β from 1 to 3 widens its spread",
        [rule.wider(width[betas[-1], f], width[betas[0], f]) for f in rates],
        "The 5–95% range, at each f.",
    )
