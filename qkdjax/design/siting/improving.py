"""Mend the proposals and improve them link by link, by their sketches alone."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from qkdjax.core.result import Monitor
from qkdjax.design.clock import Clock
from qkdjax.design.siting import moves
from qkdjax.design.siting.aim import Aim, Rank
from qkdjax.design.siting.appraisal import Appraisal, Appraiser
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.mending import Mender
from qkdjax.design.siting.moves import Move, Places

_SKETCHES_BY_ROOT_OF_RUNS = 8000  # the default of `options.sketches` is this over the root of the runs
_MOST_SKETCHES = 1000  # or this, if that is less
_FIRST_LOOK = 0.2  # the share of the sketches that each lead may take before the best gets the rest
_CATCHING_UP = 1.25  # about the most that thinning out a large network divides its cost by
_MENDING_ROUNDS = 10
_TASK = "Improving link by link"


class Improver:
    """Makes and keeps the sketches of one search. A *lead* is the best sketch so far from one start.

    `sketches` and `origins` are by the structure's name. An origin is the name of a start.
    """

    def __init__(self, candidates: Candidates, aim: Aim, monitor: Monitor, clock: Clock) -> None:
        self.appraiser = Appraiser(candidates, monitor, aim.budget)
        self.sketches: dict[str, Appraisal] = {}
        self.origins: dict[str, str] = {}
        self._candidates = candidates
        self._aim = aim
        self._monitor = monitor
        self._clock = clock
        self._places = Places(candidates)
        self._most = min(round(_SKETCHES_BY_ROOT_OF_RUNS / math.sqrt(len(candidates.runs))), _MOST_SKETCHES)
        if candidates.options.sketches is not None:
            self._most = candidates.options.sketches
        self._until = 0.0  # the count of sketches at which the present lead must stop
        self._leads: dict[str, Appraisal] = {}
        self._finished: set[str] = set()  # the structures that no move improves

    def explore(self, starts: Mapping[str, Structure]) -> None:
        """Mend each of the named starts, and then improve each, the best first."""
        leads = self._leads
        for origin, structure in starts.items():
            leads[origin] = self._mended(self.sketch(structure, origin))
        for share in (_FIRST_LOOK, 1.0):
            for origin in sorted(leads, key=lambda origin: self.rank(leads[origin])):
                if self._may_catch_up(leads[origin]):
                    self._until = min(len(self.sketches) + share * self._most, self._most)
                    leads[origin] = self._improved(leads[origin])
        self._monitor.progress(_TASK, 1, 1)

    def sketch(self, structure: Structure, origin: str) -> Appraisal:
        """Return the sketch of a structure. If it is new, note that it was made from this `origin`."""
        name = structure.name
        if name not in self.sketches:
            self.sketches[name] = self.appraiser.sketch(structure)
            self.origins[name] = origin
        return self.sketches[name]

    def sketch_after(self, earlier: Appraisal, structure: Structure) -> Appraisal:
        """Return the sketch of a structure that was made from an `earlier` one."""
        return self.sketch(structure, self.origins[earlier.structure.name])

    def rank(self, appraisal: Appraisal) -> Rank:
        return self._aim.rank(appraisal.standing)

    def _mended(self, start: Appraisal) -> Appraisal:
        """Strengthen a structure until its sketch misses nothing, and return the best on the way."""
        mender = Mender(self._candidates)
        on_the_way = [start]
        for _ in range(_MENDING_ROUNDS):
            structure = mender.next_after(on_the_way[-1])
            if structure is None:
                break
            on_the_way.append(self.sketch_after(start, structure))
        return min(on_the_way, key=self.rank)

    def _may_catch_up(self, lead: Appraisal) -> bool:
        """Return whether a lead is worth improving. In a large network, sketches are too dear for all."""
        best = min(self._leads.values(), key=self.rank).standing
        is_close = lead.standing.objective <= _CATCHING_UP * best.objective
        return self._candidates.is_small or (is_close and lead.standing.left_out <= best.left_out)

    def _improved(self, best: Appraisal) -> Appraisal:
        """Make every move that improves the sketch, until none does or the sketches are used up."""
        while best.structure.name not in self._finished and self._may_go_on():
            before = best
            best = self._after_traffic_moves(best)
            waiting = moves.link_moves(self._candidates, best.structure)
            while waiting and self._may_go_on():
                if self._candidates.is_small:
                    best = self._after_one_move(best, waiting.pop(0))
                else:
                    best = self._after_moves_far_apart(best, self._places.take_batch(waiting))
            if best is before and self._may_go_on():
                self._finished.add(best.structure.name)
        return best

    def _may_go_on(self) -> bool:
        self._monitor.progress(_TASK, min(len(self.sketches), self._most), self._most + 1)
        return len(self.sketches) < self._until and not self._clock.stops("the search link by link")

    def _may_beat(self, rival: Appraisal, structure: Structure | None) -> bool:
        return structure is not None and self._aim.rank(self.appraiser.at_best(structure)) < self.rank(rival)

    def _better(self, best: Appraisal, structure: Structure, *, is_one_of_several: bool) -> Appraisal:
        """Return the sketch of `structure` if it is better than `best`, and else `best`.

        It is only sketched if it might beat all the leads. One of several steps need only promise to beat
        `best`.
        """
        rivals = [best] if is_one_of_several else [best, *self._leads.values()]
        if not self._may_beat(min(rivals, key=self.rank), structure):
            return best
        return min(best, self.sketch_after(best, structure), key=self.rank)

    def _after_traffic_moves(self, best: Appraisal) -> Appraisal:
        """Protect or release each group of traffic, wherever that improves the sketch."""
        start = best.structure
        for group in moves.traffic_moves(self._candidates, start):
            if not self._may_go_on():
                break
            protected = np.where(group, ~start.protected, best.structure.protected)
            changed = start._replace(protected=protected)
            best = self._better(best, changed, is_one_of_several=not self._candidates.is_small)
        return best

    def _after_one_move(self, best: Appraisal, move: Move) -> Appraisal:
        """Try a move with the traffic as it is, with less and with more."""
        structure = moves.moved(self._candidates, best.structure, [move])
        if structure is None:
            return best
        best = self._better(best, structure, is_one_of_several=not move.adds)
        for variant in (moves.leaner(self._candidates, structure), moves.fuller(self._candidates, structure)):
            best = self._better(best, variant, is_one_of_several=False)
        return best

    def _after_moves_far_apart(self, start: Appraisal, batch: list[Move]) -> Appraisal:
        """Make all the moves in one sketch, and then again those that helped in their own place."""

        def after(some: list[Move]) -> Structure | None:
            return moves.moved(self._candidates, start.structure, some)

        best = start
        batch = [move for move in batch if self._may_beat(start, after([move]))]
        while batch:
            structure = after(batch)
            helpful = batch
            if structure is not None:
                together = self.sketch_after(start, structure)
                best = min(best, together, key=self.rank)
                helpful = self._helpful(batch, start, together)
            if len(helpful) < len(batch):
                batch = helpful
            elif best is start:  # each move seems to help, and yet they do not together
                batch = batch[: len(batch) // 2]
            else:
                break
        return best

    def _helpful(self, batch: Sequence[Move], before: Appraisal, after: Appraisal) -> list[Move]:
        """Return those moves of a batch that have left the sites nearest to them better off."""
        nearest = self._places.nearest_move(batch)
        faults = np.bincount(nearest, after.site_faults - before.site_faults, len(batch))
        cost = np.bincount(nearest, after.site_cost - before.site_cost, len(batch))
        helps = (faults < 0) | ((faults == 0) & (cost < 0))
        return [move for move, is_helpful in zip(batch, helps, strict=True) if is_helpful]
