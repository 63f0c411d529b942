"""The structures from which a search starts."""

import bisect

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

_MOST_POOLED_RUNS = 250  # pooled keys need no routes, so up to this size the program may choose any tree
_LEFT_TO_MEND = 0.9  # the share of a budget that an inner part may take before its storage and its mending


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
            tree = None
            if candidates.is_pairwise or len(candidates.runs) > _MOST_POOLED_RUNS:
                tree = grow_tree(candidates, run_prices(candidates, without_rings))
            self._ask(TREE, without_rings, Rules(budget, tree=tree))
        self.structures[EVERY_LINK] = self._every_link()
        if budget is not None and candidates.new_capital(self.structures[EVERY_LINK]) > budget:
            self.structures[EVERY_LINK] = inner_part(candidates, self.structures[EVERY_LINK], budget)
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
        """Return a chain on every run or, if nothing calls for QKD everywhere, between the tree's sites."""
        candidates = self._candidates
        tree = self.structures.get(TREE, candidates.built)
        sites = candidates.equipped(tree)
        if candidates.needed.any() or candidates.options.budget is not None:
            sites = np.ones_like(sites)
        between_sites = sites[candidates.graph.site_ends].all(axis=1) & (candidates.km > 0)
        is_wanted = between_sites | (candidates.by_run(tree.chains) > 0)
        is_added = is_wanted & (candidates.by_run(candidates.least) == 0)
        chains = candidates.least.copy()
        chains[candidates.usual_kind[is_added & candidates.live]] += 1
        return candidates.nearest_allowed(Structure(chains, tree.protected | candidates.needed))


def _rings_may_pay(with_rings: Covers) -> bool:
    """Return whether a way round would save any link some storage, or a second chain."""
    can_store = with_rings.capacity_bps[:, STORED] > 0
    can_be_ringed = with_rings.capacity_bps[:, RING] > 0
    return bool(with_rings.bits_per_bps.any() or (can_be_ringed & ~can_store).any())


def inner_part(candidates: Candidates, whole: Structure, budget: float) -> Structure:
    """Return the part of a structure that lies nearest to its centres and fits a budget, with its rings.

    Under `survive_cut`, the part also leaves out every link whose ring it would cut open.
    """
    used = candidates.by_run(whole.chains) > 0
    tree = grow_tree(candidates, np.where(used, 1.0, np.inf))
    nodes = np.flatnonzero(tree != NO_RUN)
    parent = candidates.graph.ends[tree[nodes]].sum(axis=1) - nodes
    depth = np.zeros(len(tree))
    for _ in nodes:  # each round settles the nodes that are one link further out
        depth[nodes] = depth[parent] + 1 + candidates.km[tree[nodes]]
    runs = np.flatnonzero(used)
    nearest_first = runs[np.argsort(depth[candidates.graph.ends[runs]].max(axis=1), kind="stable")]

    def part(count: int) -> Structure:
        is_kept = np.isin(np.arange(len(used)), nearest_first[:count])
        if candidates.options.survive_cut:
            is_kept &= ~(candidates.graph.bridges(is_kept) & candidates.can_be_ringed)
        return candidates.nearest_allowed(whole._replace(chains=whole.chains * is_kept[candidates.run]))

    counts = range(1, len(runs) + 1)
    affordable = bisect.bisect_right(
        counts, _LEFT_TO_MEND * budget, key=lambda n: candidates.new_capital(part(n))
    )
    return part(affordable)
