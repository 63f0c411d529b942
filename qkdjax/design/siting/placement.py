"""The search of `optimize` over trusted nodes, with one chain on every link.

The program picks the nodes and a descent sizes the buffers. If a buffer is why an SLA is missed, or costs
more than a chain, the next program must give that pool more key for its load.
"""

from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.linear_program import Stop
from qkdjax.core.result import Monitor
from qkdjax.design.clock import Clock
from qkdjax.design.siting import covers
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.covers import STORED
from qkdjax.design.siting.pools import kind_of_chains
from qkdjax.design.siting.program import Rules
from qkdjax.design.siting.solver import Solver
from qkdjax.design.sizing.descent import Point
from qkdjax.design.sizing.sizer import FAR, Problem, Sizer
from qkdjax.estimation.screen import Screen

_CLOSER = 0.01  # while the targets are out of reach, another network must close this share of the gap
_BLAMED = 0.2  # then, the pools with at least this share of the largest burden count as weak
_EASED = 0.7  # of what a pool that proved weak had to carry


class Placed(NamedTuple):
    """A placement of trusted nodes, with the buffers that a descent found for it."""

    structure: Structure
    problem: Problem
    point: Point


class Placement:
    """One such search. `trials` lists what it has simulated, each with whether it was the best so far."""

    def __init__(self, sizer: Sizer, monitor: Monitor, clock: Clock) -> None:
        self.candidates = Candidates(sizer.study, sizer.options, sizer.judging_seeds)
        self.trials: list[tuple[Placed, bool]] = []
        self.warnings: list[str] = []
        self._sizer = sizer
        self._clock = clock
        self._solver = Solver(monitor, clock)
        self._covers = covers.for_slas(self.candidates, rings=False)

    def best(self, problem: Problem, point: Point) -> Placed:
        """Return the best placement, given the study's own problem and its design."""
        candidates = self.candidates
        key = candidates.options.key
        best = Placed(candidates.given, problem, point)
        tried = {best.structure.name: best}
        for number in range(1, candidates.options.trusted_trials + 1):
            self._clock.restart()
            answer = self._solver.solve(f"network {number}", candidates, self._covers, Rules())
            if answer.estimate is None:
                if answer.stop == Stop.NODES:
                    self.warnings.append(
                        f"The program found no trusted nodes within its limit. Raise {key}.nodes."
                    )
                return best
            structure = best.structure._replace(chains=answer.estimate.structure.chains)
            if structure.name not in tried:
                placed = self._sized(f"Sizing network {number}", structure, best.point)
                tried[structure.name] = placed
                is_kept = placed.point.beats(best.point, _CLOSER)
                self.trials.append((placed, is_kept))
                if is_kept:
                    best = placed
            if not self._ease_weak_pools(tried[structure.name]):
                return best
        self.warnings.append(f"Another network might do better. Raise {key}.trusted_trials.")
        return best

    def _sized(self, task: str, structure: Structure, start: Point) -> Placed:
        sizer = self._sizer
        problem = sizer.problem(self._changes(structure))
        point = sizer.descend(task, problem, start.design, FAR, sizer.options.steps // 2)
        if not point.feasible:  # a short descent may be at fault, and not the network
            again = sizer.descend(task, problem, point.design, FAR)
            if again.beats(point):
                point = again
        return Placed(structure, problem, point)

    def _changes(self, structure: Structure) -> dict[str, Any]:
        """Return the study keys that place a structure's trusted nodes."""
        candidates = self.candidates
        placed = {}
        for kind in np.flatnonzero(structure.chains * candidates.trusted):
            for number in candidates.runs[candidates.run[kind]].links:
                link = candidates.bare.network.links[number]
                placed[frozenset(link.ends)] = [link.source, link.target, int(candidates.trusted[kind])]
        return candidates.bare_keys | {"network.trusted": list(placed.values())}

    def _ease_weak_pools(self, placed: Placed) -> bool:
        """Ask more of the next program where a pool was weak, and return whether any was."""
        candidates = self.candidates
        burden = placed.point.burden
        bearable = candidates.price(candidates.worth.npv)[placed.structure.chains > 0].min()
        if not placed.point.feasible:
            bearable = _BLAMED * max(burden.max(), 0)
        weak = np.flatnonzero(burden > bearable)
        if len(weak) == 0:
            return False

        pools = Screen(placed.problem.objective.study).pools.iloc[weak]
        demand_bps = pools["demand_bps"].to_numpy()
        if candidates.is_pairwise:
            kinds = kind_of_chains(placed.structure)[weak]
            np.minimum.at(self._covers.capacity_bps[:, STORED], kinds, np.maximum(_EASED * demand_bps, 1e-3))
        else:
            had = pools["supply_bps"].to_numpy() / np.maximum(demand_bps, 1e-9)
            self._covers.headroom[weak] = np.maximum(self._covers.headroom[weak], had) / _EASED
        return True
