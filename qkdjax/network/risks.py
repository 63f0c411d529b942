"""What the links of one risk group share: a duct or a line of towers, and so their cuts.

A *run* here is the links from one site to another: a single one, or the hops between trusted nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qkdjax.network.graph import Link

Runs = Sequence[Sequence[Link]]

_MOST_STRETCHES = 8  # of one group; every run lists each of its stretches, so more would slow a large group


class Stretch(NamedTuple):
    """A length of duct or line on which one cut stops several runs."""

    name: str
    km: float
    cuts_per_km_year: float | None  # the highest that its links state, if any does
    runs: list[int]


def group_name(written: str) -> str:
    """Return the name under which a group is known, whatever its capitals and spaces."""
    return " ".join(written.casefold().split())


def members(runs: Runs) -> dict[str, list[int]]:
    """Return the numbers of the runs that have a link in each group."""
    found: dict[str, list[int]] = {}
    for number, links in enumerate(runs):
        for group in dict.fromkeys(link.risk_group for link in links):
            if group is not None:
                found.setdefault(group, []).append(number)
    return found


def shared_stretches(runs: Runs) -> list[Stretch]:
    """Divide each group into stretches, on the assumption that its runs lie together as far as they can.

    Runs of 20 and 30 km share a stretch of 20 km, and the longer has a further one of 10 km to itself. So
    each is cut as often as it would be alone, and runs of one length are always cut together.
    """
    stretches = []
    for group, numbers in members(runs).items():
        in_group = {number: [link for link in runs[number] if link.risk_group == group] for number in numbers}
        km = {number: rounded(sum(link.length_km for link in links)) for number, links in in_group.items()}
        start = 0.0
        for place, end in enumerate(_ends_of_stretches(list(km.values()))):
            reaching = [number for number in numbers if km[number] > start]
            rates = [link.cuts_per_km_year for number in reaching for link in in_group[number]]
            highest = max((rate for rate in rates if rate is not None), default=None)
            stretches.append(Stretch(f"group {group} {place}", end - start, highest, reaching))
            start = end
    return stretches


def rounded(size: float) -> float:
    """Round a sum over hops, so that every division of a fibre into hops adds up to the very same size."""
    return float(f"{size:.12g}")


def _ends_of_stretches(lengths: list[float]) -> list[float]:
    """Return the distinct lengths in order or, if they are many, some that include the longest."""
    ends = np.unique(lengths)
    if len(ends) > _MOST_STRETCHES:
        shares = np.arange(1, _MOST_STRETCHES + 1) / _MOST_STRETCHES
        ends = np.unique(np.quantile(lengths, shares, method="higher"))
    return ends.tolist()
