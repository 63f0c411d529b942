"""Find a plan: run the search without any budget and then with it, and explain what is missed."""

from typing import NamedTuple

from qkdjax.core.errors import InputError
from qkdjax.core.result import Monitor
from qkdjax.core.wording import money
from qkdjax.design.clock import Clock
from qkdjax.design.siting import causes, proposals
from qkdjax.design.siting.aim import Aim
from qkdjax.design.siting.appraisal import Appraisal, Appraiser
from qkdjax.design.siting.candidates import Candidates
from qkdjax.design.siting.causes import Remedy
from qkdjax.design.siting.proposals import Proposals
from qkdjax.design.siting.search import Search
from qkdjax.design.siting.solver import Answer, Solver


class Plan(NamedTuple):
    """The best structure with its buffers, and how it was found."""

    best: Appraisal
    search: Search
    answers: dict[str, Answer]  # the program's, by proposal
    remedies: list[Remedy]


def find_plan(candidates: Candidates, monitor: Monitor, clock: Clock) -> Plan:
    """Return the best plan, or raise `InputError` if the budget or the clock leaves none."""
    budget = candidates.options.budget
    if (
        budget is not None
        and Appraiser(candidates, monitor, budget).sketch(candidates.built).standing.overspent
    ):
        raise _budget_error(candidates, "key storage for the links that are already built")
    solver = Solver(monitor, clock)
    proposed = Proposals(candidates, solver, budget=None)
    search = Search(candidates, Aim(), monitor, clock)
    best = search.confirmed(search.best(proposed.structures))

    # The plan without a budget tells which SLAs a budget can be asked to meet, and be blamed for.
    unbudgeted = best
    if budget is not None:
        clock.restart()
        proposed = Proposals(candidates, solver, budget)
        starts = proposed.structures | {proposals.UNBUDGETED: unbudgeted.structure}
        if unbudgeted.capital > budget:
            starts[proposals.UNBUDGETED] = proposals.inner_part(candidates, unbudgeted.structure, budget)
        search = Search(candidates, Aim(budget, unbudgeted.standing.shortfall), monitor, clock)
        best = search.confirmed(search.best(starts))
        # The budget must gain some value to change a plan that it covers, and not just the luck of seeds.
        gains_value = best.standing.value > unbudgeted.standing.value
        is_better = gains_value and search.improver.rank(best) < search.improver.rank(unbudgeted)
        if unbudgeted.capital <= budget and not is_better:
            best = unbudgeted

    # "Build nothing" is an answer only if the search was complete.
    if clock.cut_short and (best.standing.exposed or not best.structure.protected.any()):
        raise InputError(
            f"{clock.key}: the limit of {clock.seconds:g} s struck before a plan was found. Raise it."
        )
    if best.standing.exposed > unbudgeted.standing.exposed:
        raise _budget_error(candidates, "a way round the links that are already built")

    found = list(causes.remedies(candidates, best, unbudgeted, monitor, clock))
    # The search for the causes may come upon a better network that needs no limit lifted.
    better = min([best, *(remedy.network for remedy in found if not remedy.needs)], key=search.improver.rank)
    if better is not best:
        best = better
        found = list(causes.remedies(candidates, best, best, monitor, clock))
    return Plan(best, search, proposed.answers, [remedy for remedy in found if remedy.needs])


def _budget_error(candidates: Candidates, what: str) -> InputError:
    options = candidates.options
    assert options.budget is not None
    return InputError(f"{options.key}.budget: {money(options.budget)} does not cover {what}. Raise it.")
