"""Write a sparse linear or mixed-integer program block by block, for SciPy's HiGHS."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike


class LinearProgram:
    """Minimise cost·x with low ≤ x ≤ high. Variables and rows are known by arrays of their numbers."""

    def __init__(self) -> None:
        self.cost, self.low, self.high, self.is_integer = np.zeros((4, 0))
        self.limit, self.is_equality = np.zeros(0), np.zeros(0, bool)
        self._terms: list[list[np.ndarray]] = []

    def variables(
        self,
        shape: Any,
        cost: ArrayLike = 0.0,
        high: ArrayLike = np.inf,
        *,
        low: ArrayLike = 0.0,
        integer: bool = False,
    ) -> np.ndarray:
        numbers = len(self.cost) + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        for name, values in (("cost", cost), ("low", low), ("high", high), ("is_integer", integer)):
            setattr(self, name, np.append(getattr(self, name), np.broadcast_to(values, numbers.shape)))
        return numbers

    def rows(self, limit: ArrayLike, *, equal: bool = False) -> np.ndarray:
        """Sums that must be at most `limit`, or `equal` to it."""
        numbers = len(self.limit) + np.arange(np.size(limit)).reshape(np.shape(limit))
        self.limit = np.append(self.limit, limit)
        self.is_equality = np.append(self.is_equality, np.full(numbers.size, equal))
        return numbers

    def add(self, rows: ArrayLike, variables: ArrayLike, factor: ArrayLike = 1.0) -> None:
        """Add factor·variable to each row. The three broadcast together."""
        self._terms.append([array.ravel() for array in np.broadcast_arrays(rows, variables, factor)])

    def at_most(self, variables: np.ndarray, others: np.ndarray, factor: ArrayLike = 1.0) -> None:
        """Keep each variable within `factor` times the other."""
        rows = self.rows(np.zeros(np.broadcast_shapes(variables.shape, others.shape)))
        self.add(rows, variables)
        self.add(rows, others, np.negative(factor, dtype=float))

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The best x, and for each row the change in cost for a unit more of its limit."""
        prices = np.zeros(len(self.limit))
        if not len(self.cost):
            return np.zeros(0), prices
        matrix, equal = self._matrix(), self.is_equality
        bounds = np.stack([self.low, self.high], axis=1)
        solution = scipy.optimize.linprog(
            self.cost, matrix[~equal], self.limit[~equal], matrix[equal], self.limit[equal], bounds
        )
        if not solution.success:
            raise RuntimeError(f"A linear program that always has a solution failed: {solution.message}")
        prices[~equal], prices[equal] = solution.ineqlin.marginals, solution.eqlin.marginals
        return solution.x, prices

    def solve_integer(self, seconds: float, tick: Callable[[], None]) -> tuple[np.ndarray | None, float]:
        """The best x found in `seconds`, if any, and a cost that no x beats. `tick` is called meanwhile."""
        if (self.low > self.high).any():
            return None, np.inf
        rows = scipy.optimize.LinearConstraint(
            self._matrix(), np.where(self.is_equality, self.limit, -np.inf), self.limit
        )
        problem = {
            "integrality": self.is_integer,
            "bounds": scipy.optimize.Bounds(self.low, self.high),
            "constraints": rows,
        }
        options = {"time_limit": seconds, "mip_rel_gap": 1e-7 if len(self.cost) < 2000 else 1e-3}
        solved: Future[Any] = Future()

        def solve() -> None:
            try:
                solved.set_result(scipy.optimize.milp(self.cost, **problem, options=options))
            except BaseException as error:
                solved.set_exception(error)

        # In a thread that Ctrl-C need not wait for.
        with _quiet():
            threading.Thread(target=solve, daemon=True).start()
            while wait([solved], timeout=0.5).not_done:
                tick()
        solution = solved.result()
        return solution.x, -np.inf if solution.mip_dual_bound is None else float(solution.mip_dual_bound)

    def _matrix(self) -> "scipy.sparse.csr_array":
        rows, variables, factors = (np.concatenate(parts) for parts in zip(*self._terms, strict=True))
        return scipy.sparse.csr_array((factors, (rows, variables)), shape=(len(self.limit), len(self.cost)))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """HiGHS prints stray lines straight to the process's standard output."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
