"""What less money would buy: the frontier, the order of building, and when a first link would pay."""

from typing import NamedTuple

import numpy as np

from qkdjax.studies.optimize.candidates import Candidates
from qkdjax.studies.optimize.search import Search
from qkdjax.studies.optimize.structure import Rules, Structure, protected_value

_TIME = 0.015  # of the time limit, for each of these programs
_SMALL = 30  # routes; up to this many, each point of the frontier is proved the best
_ROUNDS = 8


class BreakEven(NamedTuple):
    """The value of a key at which some QKD first pays. None if it does not within the key's range."""

    key: str
    value: float
    pays_at: float | None
    first: Structure


def stages(search: Search, plan: Structure, count: int) -> list[Structure]:
    """Parts of the plan for equal steps of its capital. Each holds the last, and protects the most it can."""
    built: list[Structure] = []
    for number in range(1, count if plan.pairs.any() else 0):
        limits = Rules(plan.capital * number / count, built[-1] if built else None, plan)
        stage = search.structure(f"Ordering stage {number}", limits, _TIME * search.time_limit_s)
        if stage is not None and stage.value > (built[-1].value if built else 0):
            built.append(stage)
    if built and np.array_equal(built[-1].pairs, plan.pairs):
        built.pop()
    return [*built, plan] if plan.pairs.any() else []


def frontier(search: Search, candidates: Candidates, count: int) -> list[Structure]:
    """The most that can be protected for each of `count` budgets, up to the one that protects all."""

    def best(number: int, budget: float) -> list[Structure]:
        seconds, prove = _TIME * search.time_limit_s, len(candidates.routes) <= _SMALL
        point = search.structure(f"Tracing the frontier, point {number}", Rules(budget), seconds, prove=prove)
        return [] if point is None else [point]

    if not count or not (everything := best(1, np.inf)):
        return []
    budgets = everything[0].capital * np.arange(1, count) / count
    points = [point for number, budget in enumerate(budgets, 2) for point in best(number, budget)]
    rising: list[Structure] = []
    # Two budgets may buy the same, and a solve that runs out of time may find less for more.
    for point in sorted([*points, *everything], key=lambda point: (round(point.capital), -point.value)):
        if point.value > (rising[-1].value * (1 + 1e-9) if rising else 0):
            rising.append(point)
    return rising


def break_evens(search: Search, candidates: Candidates) -> list[BreakEven]:
    """For a plan that builds nothing. Each is found with the other key at the study's value."""
    params, found = candidates.bare.params, []
    try:
        for key, other_end in (("risk.threat", 1e6), ("prices.qkd_link", 0.0)):
            own = float(params.leaves()[key])
            pays_at, first, at = None, None, own
            # The best structure at one break-even gives a nearer one, until they agree (Dinkelbach's method).
            for _ in range(_ROUNDS):
                candidates.priced_at(params.replace({key: at}))
                seconds = 2 * _TIME * search.time_limit_s
                structure = search.structure("Finding the first link to pay", Rules(something=True), seconds)
                if structure is None:
                    break
                first = first or structure
                nearer = _pays_at(candidates, structure, key, own, other_end if pays_at is None else pays_at)
                if nearer is None and at == own:
                    at = other_end  # what loses least now may never pay, while a larger structure does
                    continue
                if nearer is None or (pays_at is not None and np.isclose(nearer, pays_at, rtol=1e-4)):
                    break
                pays_at, first, at = nearer, structure, nearer
            found += [] if first is None else [BreakEven(key, own, pays_at, first)]
    finally:
        candidates.priced_at(params)
    return found


def _pays_at(
    candidates: Candidates, structure: Structure, key: str, loses: float, gains: float
) -> float | None:
    """Bisect between a value of the key at which `structure` `loses`, and one at which it should gain."""

    def pays(value: float) -> bool:
        candidates.priced_at(candidates.bare.params.replace({key: value}))
        return protected_value(candidates)[structure.protected].sum() >= structure.priced(candidates)

    if not pays(gains):
        return None
    while abs(gains - loses) > 1e-6 * max(gains, loses, 1e-9):
        middle = (gains + loses) / 2
        loses, gains = (loses, middle) if pays(middle) else (middle, gains)
    return gains
