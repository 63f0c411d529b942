"""Write a sparse linear program block by block, for SciPy's HiGHS."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse


class Program:
    """Minimise cost·x with 0 ≤ x ≤ high. Variables and rows are known by arrays of their numbers."""

    def __init__(self) -> None:
        self.cost, self.high = np.zeros(0), np.zeros(0)
        self.limit, self.is_equality = np.zeros(0), np.zeros(0, bool)
        self._terms: list[list[np.ndarray]] = []

    def variables(self, shape: Any, cost: ArrayLike = 0.0, high: ArrayLike = np.inf) -> np.ndarray:
        numbers = len(self.cost) + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.cost = np.append(self.cost, np.broadcast_to(cost, numbers.shape))
        self.high = np.append(self.high, np.broadcast_to(high, numbers.shape))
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

    def matrix(self) -> sparse.csr_array:
        rows, variables, factors = (np.concatenate(parts) for parts in zip(*self._terms, strict=True))
        return sparse.csr_array((factors, (rows, variables)), shape=(len(self.limit), len(self.cost)))

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The best x, and for each row the change in cost for a unit more of its limit."""
        prices = np.zeros(len(self.limit))
        if not len(self.cost):
            return np.zeros(0), prices
        matrix, equal = self.matrix(), self.is_equality
        bounds = np.stack([np.zeros_like(self.high), self.high], axis=1)
        solution = optimize.linprog(
            self.cost, matrix[~equal], self.limit[~equal], matrix[equal], self.limit[equal], bounds
        )
        if not solution.success:
            raise RuntimeError(f"A linear program that always has a solution failed: {solution.message}")
        prices[~equal], prices[equal] = solution.ineqlin.marginals, solution.eqlin.marginals
        return solution.x, prices
