"""Solve the program within a limit on nodes, say why it stopped, and keep its answer for a resumed run."""

from functools import partial
from typing import NamedTuple

import numpy as np

from qkdjax.core.linear_program import IntegerSolution, Stop
from qkdjax.core.result import Monitor
from qkdjax.design.clock import Clock
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.covers import Covers
from qkdjax.design.siting.program import DOLLARS, Estimate, Program, Rules

_NODES_BY_SQUARED_RUNS = 20_000  # a node of a larger program takes longer, and gains less
_CLOCK_SHARE = 0.5  # of the time that is left, which one program may take


class Answer(NamedTuple):
    """What the program found, if anything, and why it stopped."""

    estimate: Estimate | None
    stop: Stop
    gap: float  # in $, by which its own objective might still be lowered; infinite if that is not known


class Solver:
    """Solves the programs of one search. A `task` is the name of one, such as "the order of building"."""

    def __init__(self, monitor: Monitor, clock: Clock) -> None:
        self._monitor = monitor
        self.clock = clock

    def solve(self, task: str, candidates: Candidates, covers: Covers, rules: Rules) -> Answer:
        """Return the best structure that a search of `options.nodes` nodes finds."""
        program = Program(candidates, covers, rules)
        solution = self._solution(task, candidates, program)
        if solution.x is None:
            return Answer(None, solution.stop, np.inf)
        gap = max(program.linear.cost @ solution.x - solution.bound, 0) * DOLLARS
        return Answer(program.read(solution.x), solution.stop, gap)

    def most_value(self, task: str, candidates: Candidates, covers: Covers, rules: Rules) -> Answer:
        """Return the structure that protects most within `rules.budget`, without any idle equipment."""
        answer = self.solve(task, candidates, covers, rules)
        if answer.estimate is None or not answer.estimate.structure.protected.any():
            return answer
        # Maximising value barely counts the cost, so solve again for cost.
        found = answer.estimate
        chains = candidates.least if rules.at_least is None else rules.at_least.chains
        at_least = Structure(chains, found.structure.protected)
        same_traffic = Rules(survives=rules.survives, at_least=at_least, at_most=found.structure)
        trimmed = self.solve(task, candidates, covers, same_traffic).estimate
        if trimmed is None or trimmed.capital > found.capital:
            return answer
        return answer._replace(estimate=trimmed)

    def rounded(self, task: str, candidates: Candidates, covers: Covers, rules: Rules) -> Answer:
        """Round the chains of the program's relaxation, and then choose the traffic that they can carry.

        This is far quicker than `solve` in a large network, but keeps to the budget only roughly.
        """
        program = Program(candidates, covers, rules)
        program.linear.is_integer[:] = 0
        relaxed = self._solution(task, candidates, program)
        if relaxed.x is None:
            return Answer(None, relaxed.stop, np.inf)
        chains = np.maximum(program.rounded_chains(relaxed.x), candidates.least)
        protected = candidates.has if rules.at_most is None else rules.at_most.protected
        earlier = np.zeros_like(protected) if rules.at_least is None else rules.at_least.protected
        built = Rules(np.inf, at_least=Structure(chains, earlier), at_most=Structure(chains, protected))
        return self.solve(task, candidates, covers, built)

    def _solution(self, task: str, candidates: Candidates, program: Program) -> IntegerSolution:
        linear = program.linear
        nodes = candidates.options.nodes or max(_NODES_BY_SQUARED_RUNS // len(candidates.runs) ** 2, 1)
        progress = partial(self._monitor.progress, f"Solving for {task}", total=1)

        def compute() -> dict[str, np.ndarray]:
            seconds = _CLOCK_SHARE * self.clock.seconds_left
            x, bound, stop = linear.solve_integer(nodes=nodes, seconds=seconds, tick=partial(progress, 0))
            return {"x": np.zeros(0) if x is None else x, "bound": np.array(bound), "stop": np.array(stop)}

        arrays = self._monitor.checkpoint(f"program-{linear.digest()}", compute)
        progress(1)
        stop = Stop(int(arrays["stop"]))
        if stop == Stop.CLOCK:
            self.clock.strike(f"the program for {task}")
        return IntegerSolution(arrays["x"] if len(arrays["x"]) else None, float(arrays["bound"]), stop)
