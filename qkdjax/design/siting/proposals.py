"""The structures from which a search starts."""

import numpy as np

from qkdjax.design.siting import covers
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.covers import RING, STORED, Covers
from qkdjax.design.siting.program import Rules
from qkdjax.design.siting.solver import Answer, Solver
from qkdjax.design.siting.tree import NO_RUN, grow_tree, run_prices

TREE = "a tree"
RINGS = "rings where they pay"
SURVIVOR = "a way round every link"
EVERY_LINK = "every link"
GIVEN = "the network as given"
BUILT = "no new link"
UNBUDGETED = "the plan without a budget"

_LEFT_TO_MEND = 0.9  # the share of a budget that the inner part of a dearer plan may take


class Proposals:
    """The program's answers, and the structures that need no program, each by the name of its sort."""

    def __init__(self, candidates: Candidates, solver: Solver, budget: float | None) -> None:
        self._candidates = candidates
        self._solver = solver
        self.answers: dict[str, Answer] = {}
        self.structures: dict[str, Structure] = {}

        without_rings = covers.for_slas(candidates, rings=False)
        if candidates.is_small:
            self._ask(TREE, without_rings, Rules(budget))
            with_rings = covers.for_slas(candidates, rings=True)
            if _rings_may_pay(with_rings):
                self._ask(RINGS, with_rings, Rules(budget))
            if candidates.can_be_ringed.any():
                self._ask(SURVIVOR, with_rings, Rules(budget, survives=True))
        else:
            # The program cannot place rings in a large network, so the search thins out every link instead.
            tree = grow_tree(candidates, run_prices(candidates, without_rings))
            self._ask(TREE, without_rings, Rules(budget, tree=tree))
        self.structures[EVERY_LINK] = self._every_link()
        self.structures[GIVEN] = candidates.nearest_allowed(candidates.given)
        self.structures[BUILT] = candidates.built

    def _ask(self, name: str, assumed: Covers, rules: Rules) -> None:
        """Ask the program. A budget that can meet every SLA must, even if other traffic is worth more."""
        candidates = self._candidates
        if rules.budget is None:
            answer = self._solver.solve(name, candidates, assumed, rules)
        else:
            answer = self._solver.most_value(name, candidates, assumed, rules._replace(meets_slas=True))
            if answer.estimate is None:
                answer = self._solver.most_value(name, candidates, assumed, rules)
        self.answers[name] = answer
        if answer.estimate is not None:
            self.structures[name] = answer.estimate.structure

    def _every_link(self) -> Structure:
        """Return a chain on every run between the sites that need QKD, or that the tree equips."""
        candidates = self._candidates
        tree = self.structures.get(TREE, candidates.built)
        sites = candidates.equipped(tree)
        if candidates.needed.any():
            sites = np.ones_like(sites)
        between_sites = sites[candidates.graph.site_ends].all(axis=1) & (candidates.km > 0)
        is_added = (between_sites | (candidates.by_run(tree.chains) > 0)) & (
            candidates.by_run(candidates.least) == 0
        )
        chains = candidates.least.copy()
        chains[candidates.usual_kind[is_added & candidates.live]] += 1
        return candidates.nearest_allowed(Structure(chains, tree.protected | candidates.needed))


def _rings_may_pay(with_rings: Covers) -> bool:
    """Return whether a way round would save any link some storage, or a second chain."""
    can_store = with_rings.capacity_bps[:, STORED] > 0
    stores_nothing = (
        can_store[with_rings.capacity_bps[:, RING] > 0].all() and not with_rings.bits_per_bps.any()
    )
    return not stores_nothing


def inner_part(candidates: Candidates, plan: Structure, capital: float, budget: float) -> Structure:
    """Return the part of a plan that lies nearest to its centres and fits a budget, with all its rings.

    `capital` is that of the whole plan, with its storage.
    """
    used = candidates.by_run(plan.chains) > 0
    tree = grow_tree(candidates, np.where(used, 1.0, np.inf))
    depth = np.zeros(len(tree))
    nodes = np.flatnonzero(tree != NO_RUN)
    parent = candidates.graph.ends[tree[nodes]].sum(axis=1) - nodes
    for _ in nodes:  # each round settles the nodes that are one link further out
        depth[nodes] = depth[parent] + 1 + candidates.km[tree[nodes]]
    reached_at = depth[candidates.graph.ends].max(axis=1)

    order = np.argsort(reached_at, kind="stable")
    run_capital = candidates.by_run(
        candidates.price(candidates.worth.capital) * (plan.chains - candidates.least)
    )
    spent = np.cumsum(run_capital[order]) * capital / max(run_capital.sum(), 1e-9)
    is_kept = np.isin(candidates.run, order[spent <= _LEFT_TO_MEND * budget])
    return candidates.nearest_allowed(plan._replace(chains=np.where(is_kept, plan.chains, 0)))
