"""What less money would buy: the order of building, the frontier, and when a first link would pay.

All three are the program's estimates, and none is simulated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qkdjax.core.linear_program import Stop
from qkdjax.core.wording import listing
from qkdjax.design.siting import covers, program
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.covers import COVERS, Covers
from qkdjax.design.siting.pools import kind_of_chains
from qkdjax.design.siting.program import Estimate, Rules
from qkdjax.design.siting.solver import Solver
from qkdjax.design.siting.tree import grow_tree, run_prices

# The keys for which a break-even is sought, each with the end of its range at which QKD pays best.
_BEST_FOR_QKD = {"risk.threat": 1e6, "prices.qkd_link": 0.0}
_ROUNDS = 8
_PRECISION = 1e-6  # of a break-even


class BreakEven(NamedTuple):
    """The value of a key at which the structure `first` pays, or None if none does within the key's range."""

    key: str
    value: float
    pays_at: float | None
    first: Structure


class Rollout:
    """Asks the program about the parts of a plan, and about other budgets."""

    def __init__(self, candidates: Candidates, solver: Solver) -> None:
        self._candidates = candidates
        self._solver = solver
        self._unanswered: list[str] = []

    def warnings(self) -> Iterator[str]:
        """Yield a warning if the limit on nodes has cost an answer. The clock warns for itself."""
        if self._unanswered:
            yield (
                f"The program reached its limit on nodes before it found {listing(self._unanswered)}. "
                f"Raise {self._candidates.options.key}.nodes."
            )

    def stages(self, plan: Structure, b_max: np.ndarray) -> list[Estimate]:
        """Return parts of a plan for equal steps of its capital, each of which holds the one before."""
        candidates = self._candidates
        if not plan.chains.any():
            return []
        as_sized = _as_sized(candidates, plan, b_max)
        whole = program.estimate(candidates, as_sized, plan, np.zeros((len(candidates.runs), COVERS)))
        count = candidates.options.stages
        built: list[Estimate] = []
        for number in range(1, count):
            at_least = built[-1].structure if built else None
            rules = Rules(whole.capital * number / count, at_least=at_least, at_most=plan)
            stage = self._most_value(f"stage {number}", as_sized, rules)
            if stage is not None and stage.value > (built[-1].value if built else 0):
                built.append(stage)
        if built and np.array_equal(built[-1].structure.chains, plan.chains):
            built.pop()
        return [*built, whole]

    def frontier(self) -> list[Estimate]:
        """Return the most that can be protected for each of some budgets, up to the one that protects all."""
        count = self._candidates.options.stages
        if not count:
            return []
        assumed = covers.least_storage(self._candidates)
        everything = self._most_value("the end of the frontier", assumed, Rules(np.inf))
        if everything is None:
            return []
        points = [everything]
        for number in range(1, count):
            rules = Rules(everything.capital * number / count)
            point = self._most_value(f"point {number} of the frontier", assumed, rules)
            if point is not None:
                points.append(point)
        # Two budgets may buy the same, and a search that stops early may find less for more.
        rising: list[Estimate] = []
        for point in sorted(points, key=lambda point: (round(point.capital), -point.value)):
            if point.value > (rising[-1].value * (1 + 1e-9) if rising else 0):
                rising.append(point)
        return rising

    def break_evens(self) -> list[BreakEven]:
        """Return where a first link would pay, for each key with the other at the study's value."""
        found = [self._break_even(key, best_value) for key, best_value in _BEST_FOR_QKD.items()]
        return [break_even for break_even in found if break_even is not None]

    def _most_value(self, task: str, assumed: Covers, rules: Rules) -> Estimate | None:
        candidates = self._candidates
        if candidates.is_small:
            answer = self._solver.most_value(task, candidates, assumed, rules)
        else:
            price = run_prices(candidates, assumed)
            if rules.at_most is not None:
                price[candidates.by_run(rules.at_most.chains) == 0] = np.inf
            on_a_tree = rules._replace(tree=grow_tree(candidates, price))
            answer = self._solver.rounded(task, candidates, assumed, on_a_tree)
        if answer.estimate is None and answer.stop == Stop.NODES:
            self._unanswered.append(task)
        return answer.estimate

    def _break_even(self, key: str, best_value: float) -> BreakEven | None:
        """Find where the best structure breaks even, then the best structure there, until the two agree.

        That is Dinkelbach's method. The result is None if the program stopped before it could tell.
        """
        task = f"the break-even in {key}"
        assumed = covers.for_slas(self._candidates, rings=self._candidates.is_small)
        rules = Rules(something=True)
        if not self._candidates.is_small:
            rules = rules._replace(tree=grow_tree(self._candidates, run_prices(self._candidates, assumed)))
        own = float(self._candidates.bare.params.leaves()[key])
        found = None
        at = own
        for _ in range(_ROUNDS):
            answer = self._solver.solve(task, self._priced(key, at), assumed, rules)
            if answer.estimate is None or answer.stop == Stop.CLOCK:
                if answer.stop == Stop.NODES:
                    self._unanswered.append(task)
                return None
            found = found or BreakEven(key, own, None, answer.estimate.structure)
            gains_at = best_value if found.pays_at is None else found.pays_at
            nearer = self._pays_at(answer.estimate, assumed, key, loses_at=own, gains_at=gains_at)
            if nearer is None and at == own:
                at = best_value  # what loses least now may never pay, while a larger structure does
                continue
            if nearer is None or (found.pays_at is not None and np.isclose(nearer, found.pays_at, rtol=1e-4)):
                break
            found = BreakEven(key, own, nearer, answer.estimate.structure)
            at = nearer
        return found

    def _pays_at(
        self, estimate: Estimate, assumed: Covers, key: str, *, loses_at: float, gains_at: float
    ) -> float | None:
        """Bisect between a value of the key at which a structure loses, and one at which it should gain."""

        def pays(value: float) -> bool:
            there = program.estimate(self._priced(key, value), assumed, estimate.structure, estimate.load_bps)
            return there.value >= there.cost

        if not pays(gains_at):
            return None
        while abs(gains_at - loses_at) > _PRECISION * max(gains_at, loses_at, 1e-9):
            middle = (gains_at + loses_at) / 2
            if pays(middle):
                gains_at = middle
            else:
                loses_at = middle
        return gains_at

    def _priced(self, key: str, value: float) -> Candidates:
        return self._candidates.priced_at(self._candidates.bare.params.replace({key: value}))


def _as_sized(candidates: Candidates, plan: Structure, b_max: np.ndarray) -> Covers:
    """Return the covers under which each part of a plan is bought with the storage that it has in the end."""
    assumed = covers.least_storage(candidates)
    if not candidates.is_pairwise:
        return assumed._replace(site_bits=b_max)
    bits = np.bincount(kind_of_chains(plan), b_max, len(plan.chains))
    return assumed._replace(chain_bits=bits / np.maximum(plan.chains, 1))
