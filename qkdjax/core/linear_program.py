"""Write a sparse linear or mixed-integer program block by block, and solve it with SciPy's HiGHS.

`variables` and `rows` each add a block of any shape, and return an array of that shape with their numbers.
The caller indexes and broadcasts those arrays to say which variable enters which row. To minimise
x₀ + 2x₁ with x₀ + x₁ = 1:

    linear = LinearProgram()
    x = linear.variables(2, cost=[1, 2])
    linear.add(linear.rows(1, equal=True), x)
    values, prices = linear.solve()
"""

import contextlib
import enum
import functools
import hashlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

# An integer search ends when its best cost is within this share of the bound.
_CLOSE_GAP = 1e-7
_ROUGH_GAP = 1e-3
_ROUGH_FROM = 2000  # variables

_TICK_S = 0.5
_STANDARD_OUTPUT = 1  # its file descriptor


class Stop(enum.IntEnum):
    """Why an integer search ended. Only `INFEASIBLE` shows that there is no solution."""

    SOLVED = 0
    INFEASIBLE = 1
    NODES = 2  # it had taken as many branches as it was allowed, which happens alike in every run
    CLOCK = 3


# By HiGHS's model status. Its 9 is "unbounded or infeasible", and no program here is unbounded.
_STOPS = {7: Stop.SOLVED, 8: Stop.INFEASIBLE, 9: Stop.INFEASIBLE, 13: Stop.CLOCK, 16: Stop.NODES}


class IntegerSolution(NamedTuple):
    """What an integer search has found."""

    x: np.ndarray | None  # the best values, or None if it found none
    bound: float  # no x costs less
    stop: Stop


class _Coefficients(NamedTuple):
    """Some entries of the matrix, as three flat arrays of one length."""

    rows: np.ndarray
    variables: np.ndarray
    factors: np.ndarray


class LinearProgram:
    """The problem to minimise cost·x, with low ≤ x ≤ high and each row's sum at most or equal to `limit`."""

    def __init__(self) -> None:
        # These have one value for each variable.
        self.cost = np.zeros(0)
        self.low = np.zeros(0)
        self.high = np.zeros(0)
        self.is_integer = np.zeros(0)
        # These have one value for each row.
        self.limit = np.zeros(0)
        self.is_equality = np.zeros(0, bool)

        self._coefficients: list[_Coefficients] = []

    def variables(
        self,
        shape: Any,
        cost: ArrayLike = 0.0,
        high: ArrayLike = np.inf,
        *,
        low: ArrayLike = 0.0,
        integer: bool = False,
    ) -> np.ndarray:
        """Add a block of variables and return their numbers. The costs and bounds broadcast to `shape`."""
        count = np.prod(shape, dtype=int)
        numbers = len(self.cost) + np.arange(count).reshape(shape)
        self.cost = np.append(self.cost, np.broadcast_to(cost, numbers.shape))
        self.low = np.append(self.low, np.broadcast_to(low, numbers.shape))
        self.high = np.append(self.high, np.broadcast_to(high, numbers.shape))
        self.is_integer = np.append(self.is_integer, np.full(numbers.size, integer))
        return numbers

    def rows(self, limit: ArrayLike, *, equal: bool = False) -> np.ndarray:
        """Add an empty row for each value in `limit`, and return their numbers in its shape.

        A row's sum must be at most its value, or `equal` to it. `add` fills the rows.
        """
        numbers = len(self.limit) + np.arange(np.size(limit)).reshape(np.shape(limit))
        self.limit = np.append(self.limit, limit)
        self.is_equality = np.append(self.is_equality, np.full(numbers.size, equal))
        return numbers

    def add(self, rows: ArrayLike, variables: ArrayLike, factor: ArrayLike = 1.0) -> None:
        """Add factor·variable to each row. The three broadcast together."""
        rows, variables, factors = np.broadcast_arrays(rows, variables, factor)
        self._coefficients.append(_Coefficients(rows.ravel(), variables.ravel(), factors.ravel()))

    def at_most(self, variables: np.ndarray, others: np.ndarray, factor: ArrayLike = 1.0) -> None:
        """Keep each of `variables` at or below `factor` times its counterpart in `others`."""
        rows = self.rows(np.zeros(np.broadcast_shapes(variables.shape, others.shape)))
        self.add(rows, variables)
        self.add(rows, others, np.negative(factor, dtype=float))

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the best x, and each row's price: the change in cost for a unit more of its `limit`.

        No variable is held to whole numbers. The caller has to make sure that there is a solution.
        """
        prices = np.zeros(len(self.limit))
        if len(self.cost) == 0:
            return np.zeros(0), prices
        matrix = self._matrix()
        equal = self.is_equality
        solution = scipy.optimize.linprog(
            self.cost,
            A_ub=matrix[~equal],
            b_ub=self.limit[~equal],
            A_eq=matrix[equal],
            b_eq=self.limit[equal],
            bounds=np.stack([self.low, self.high], axis=1),
        )
        if not solution.success:
            raise RuntimeError(f"A linear program that always has a solution failed: {solution.message}")
        prices[~equal] = solution.ineqlin.marginals
        prices[equal] = solution.eqlin.marginals
        return solution.x, prices

    def solve_integer(self, *, nodes: int, seconds: float, tick: Callable[[], None]) -> IntegerSolution:
        """Search at most `nodes` nodes of the branch-and-bound tree, for no longer than `seconds`.

        `tick` is called about twice a second meanwhile.
        """
        if (self.low > self.high).any():
            return IntegerSolution(None, np.inf, Stop.INFEASIBLE)
        if seconds <= 0:
            return IntegerSolution(None, -np.inf, Stop.CLOCK)
        least_sums = np.where(self.is_equality, self.limit, -np.inf)
        gap = _CLOSE_GAP if len(self.cost) < _ROUGH_FROM else _ROUGH_GAP
        search = functools.partial(
            scipy.optimize.milp,
            self.cost,
            integrality=self.is_integer,
            bounds=scipy.optimize.Bounds(self.low, self.high),
            constraints=scipy.optimize.LinearConstraint(self._matrix(), least_sums, self.limit),
            options={"node_limit": nodes, "time_limit": seconds, "mip_rel_gap": gap},
        )
        with _quiet():
            solution = _run_in_thread(search, tick)
        bound = -np.inf if solution.mip_dual_bound is None else float(solution.mip_dual_bound)
        return IntegerSolution(solution.x, bound, _stop_of(solution.message))

    def digest(self) -> str:
        """Return a name that only equal problems share."""
        matrix = self._matrix()
        parts = (self.cost, self.low, self.high, self.is_integer, self.limit, self.is_equality)
        content = np.concatenate([*parts, matrix.data, matrix.indices, matrix.indptr])
        return hashlib.sha256(content.tobytes()).hexdigest()[:24]

    def _matrix(self) -> "scipy.sparse.csr_array":
        """Return the factor of each variable in each row. Factors that were added twice are summed."""
        rows = np.concatenate([block.rows for block in self._coefficients])
        variables = np.concatenate([block.variables for block in self._coefficients])
        factors = np.concatenate([block.factors for block in self._coefficients])
        return scipy.sparse.csr_array((factors, (rows, variables)), shape=(len(self.limit), len(self.cost)))


def _stop_of(message: str) -> Stop:
    """Read HiGHS's status from SciPy's message, since SciPy's own status does not tell the limits apart."""
    status = re.search(r"HiGHS Status (\d+)", message)
    if status is None or int(status[1]) not in _STOPS:
        raise RuntimeError(f"An integer program failed: {message}")
    return _STOPS[int(status[1])]


def _run_in_thread(work: Callable[[], Any], tick: Callable[[], None]) -> Any:
    """Return what `work` returns, and call `tick` while waiting for it.

    HiGHS cannot be interrupted, so it runs in a daemon thread, which Ctrl-C need not wait for.
    """
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while wait([outcome], timeout=_TICK_S).not_done:
        tick()
    return outcome.result()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Discard the process's standard output, to which HiGHS prints stray lines without going by Python."""
    sys.stdout.flush()
    original = os.dup(_STANDARD_OUTPUT)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), _STANDARD_OUTPUT)
        yield
    finally:
        os.dup2(original, _STANDARD_OUTPUT)
        os.close(original)
