"""The search for a plan: the program proposes, and the simulation chooses.

Every proposal is sketched, mended and improved link by link. The most promising of all the sketches are then
simulated, until none promises more than the best that has been simulated.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qkdjax.core.result import Monitor
from qkdjax.design.clock import Clock
from qkdjax.design.siting import moves
from qkdjax.design.siting.aim import Aim
from qkdjax.design.siting.appraisal import Appraisal
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.improving import Improver
from qkdjax.design.siting.mending import Mender

_PATIENCE = 3  # simulations in a row that bring nothing, once the best misses no SLA
_SURPRISE = 0.005  # the share of its objective that a sketch must overlook for leaner ones to be made
_LEANER = 0.97  # a structure with less than this share of another's traffic may fare quite differently
_CONFIRMATIONS = 3
_WORTH_SIMULATING = 2e-4  # the least share of the objective that a further sketch must promise to save


class Trial(NamedTuple):
    """A structure that was simulated."""

    origin: str  # the start from which it was made
    appraisal: Appraisal
    kept: bool  # it was the best so far


class Search:
    """One search. `trials` lists what it has simulated."""

    def __init__(self, candidates: Candidates, aim: Aim, monitor: Monitor, clock: Clock) -> None:
        self.improver = Improver(candidates, aim, monitor, clock)
        self.trials: list[Trial] = []
        self._candidates = candidates
        self._aim = aim
        self._monitor = monitor
        self._clock = clock

    def best(self, starts: Mapping[str, Structure]) -> Appraisal:
        """Return the best structure that these named starts lead to, as it was simulated."""
        improver = self.improver
        improver.explore(starts)
        best = self._simulate(min(improver.sketches.values(), key=improver.rank), best=None)
        mender = Mender(self._candidates)
        while self._may_go_on(best):
            # What the last simulation found wanting is mended first.
            last = self.trials[-1].appraisal
            mended = mender.next_after(last)
            sketch = None if mended is None else improver.sketch_after(last, mended)
            if sketch is None or not self._promises_more(sketch, best):
                mender = Mender(self._candidates)
                sketch = self._most_promising(best)
            if sketch is None or self._clock.stops("the simulation of further networks"):
                break
            best = min(best, self._simulate(sketch, best), key=improver.rank)
        return best

    def confirmed(self, best: Appraisal) -> Appraisal:
        """Simulate the winner on more and other seeds, and mend it if those find it wanting.

        It may have won by the luck of its seeds. This ladder is also finer at its buffers than the first.
        """
        improver = self.improver
        mender = Mender(self._candidates)
        rounds: list[Appraisal] = []
        guess = best
        for number in range(1, _CONFIRMATIONS + 1):
            task = f"Confirming the best network, round {number}"
            self._monitor.progress(task, 0, 1)
            rounds.append(improver.appraiser.simulate(guess, confirming=True))
            self._monitor.progress(task, 1, 1)
            mended = (
                mender.next_after(rounds[-1]) if rounds[-1].standing.missing > best.standing.missing else None
            )
            if mended is None or self._clock.stops("the mending of the best network"):
                break
            guess = improver.sketch_after(best, mended)
        return min(rounds, key=improver.rank)

    def _may_go_on(self, best: Appraisal) -> bool:
        is_gaining = any(trial.kept for trial in self.trials[-_PATIENCE:])
        has_trials_left = len(self.trials) < self._candidates.options.trusted_trials
        return has_trials_left and (is_gaining or best.standing.missing > 0)

    def _most_promising(self, best: Appraisal) -> Appraisal | None:
        promising = [
            sketch for sketch in self.improver.sketches.values() if self._promises_more(sketch, best)
        ]
        return min(promising, key=lambda sketch: self._aim.rank(sketch.hoped), default=None)

    def _promises_more(self, sketch: Appraisal, best: Appraisal) -> bool:
        """Return whether a sketch may beat the `best` simulated structure.

        A sketch overlooks some costs. It is charged half of what the sketch of `best` overlooked. If its
        chains have been simulated with about as much traffic, it is charged what was overlooked there.
        """
        overlooked = self._overlooked(best) / 2
        for _, simulated, _ in self.trials:
            if simulated.structure.name == sketch.structure.name:
                return False
            if self._is_alike(sketch.structure, simulated.structure):
                overlooked = max(overlooked, self._overlooked(simulated))
        objective = sketch.hoped.objective * (1 + _WORTH_SIMULATING) + overlooked
        hoped = sketch.hoped._replace(objective=objective)
        return self._aim.rank(hoped) < self.improver.rank(best)

    def _overlooked(self, simulated: Appraisal) -> float:
        sketch = self.improver.sketches[simulated.structure.name]
        return max(simulated.standing.objective - sketch.standing.objective, 0)

    def _is_alike(self, structure: Structure, simulated: Structure) -> bool:
        """Return whether a structure has the chains of a `simulated` one, and not clearly less traffic."""
        demand_bps = self._candidates.worth.demand_bps
        is_leaner = demand_bps[structure.protected].sum() < _LEANER * demand_bps[simulated.protected].sum()
        return np.array_equal(structure.chains, simulated.chains) and not is_leaner

    def _simulate(self, sketch: Appraisal, best: Appraisal | None) -> Appraisal:
        improver = self.improver
        task = f"Simulating network {len(self.trials) + 1}"
        self._monitor.progress(task, 0, 1)
        simulated = improver.appraiser.simulate(sketch)
        self._monitor.progress(task, 1, 1)
        kept = best is None or improver.rank(simulated) < improver.rank(best)
        self.trials.append(Trial(improver.origins[sketch.structure.name], simulated, kept))
        # What a sketch overlooks mostly comes from crowded links, which less traffic relieves.
        if self._overlooked(simulated) > _SURPRISE * sketch.standing.objective or simulated.standing.missing:
            for share in (0.5, 1.0):
                improver.sketch_after(sketch, moves.leaner(self._candidates, sketch.structure, share))
        return simulated
