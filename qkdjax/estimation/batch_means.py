"""Run the solver's terms over the seeds, and keep their sums by group.

Seed s belongs to group s mod G in every term of the solver. So the groups are independent copies of
the whole estimator, correction included, and their spread gives one interval for everything. A metric's
spread is taken by moving the estimate 1/G of the way to each group, as the jackknife does.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from qkdjax.core.errors import InputError
from qkdjax.estimation.figures import Figures
from qkdjax.model.rates import Rates
from qkdjax.solvers import batch
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Term
from qkdjax.study import Study

Groups: TypeAlias = int | Literal["seed"]
USUAL_GROUPS, _FEWEST_GROUPS = 32, 4
_STEP_COST = 300  # a stepped seed against an event seed, roughly, to pace the progress bar


def group_count(study: Study, groups: Groups = USUAL_GROUPS, *, gradients: bool) -> int:
    """Each group has its own Jacobian in the whole rate table, so a very long table gets fewer groups."""
    if groups == "seed":
        return study.seeds
    count = min(groups, *(term.seeds for term in study.terms))
    if not gradients:
        return count
    group_bytes = 96 * (len(study.terms) + 5) * study.chunks.entries  # with the copies made on the way
    if min(count, _FEWEST_GROUPS) * group_bytes > 4 * study.chunks.budget:
        raise InputError(
            f"run.memory_mb: gradients need at least {group_bytes / 1e6:,.0f} for this many links, "
            "routes and distinct replayed rates. Raise it, or round the rates in the log."
        )
    return min(count, max(study.chunks.budget // group_bytes, _FEWEST_GROUPS))


class BatchMeans:
    """Each term's shares and, if wanted, Jacobian, summed by group over the seeds done so far."""

    def __init__(self, study: Study, rates: Rates, groups: Groups, *, gradients: bool) -> None:
        self._study, self._rates, self._by_seed = study, rates, groups == "seed"
        self._groups = group_count(study, groups, gradients=gradients)
        self._jacobian_groups = self._groups if gradients else 0
        self._terms = study.terms
        self.seeds = [0] * len(self._terms)
        shape = self._groups, len(rates.step_bits), 2, 2, rates.table.shape[-1]
        self._shares = [np.zeros(shape) for _ in self._terms]
        self._jacobians: dict[int, Jacobian] = {}

    def extend(self, scale: float, progress: Callable[[float], None]) -> None:
        """Simulate until every term has `scale` times its first number of seeds."""
        terms = [term._replace(seeds=round(term.seeds * scale)) for term in self._terms]
        costs = [_STEP_COST if term.steps else 1 for term in terms]
        total, done = np.dot(costs, [term.seeds for term in terms]) - np.dot(costs, self.seeds), 0
        chunks, groups = self._study.chunks, self._jacobian_groups
        wide = jax.dtypes.canonicalize_dtype(float) == np.float64

        def prepare(term: Term) -> None:
            with jax.enable_x64(wide):  # which holds only in the thread that entered it
                batch.prepare(term, self._rates, chunks, groups=groups)

        with ThreadPoolExecutor(1) as helper:
            # A correction's code is compiled while the first term compiles and runs.
            later = [i for i, term in enumerate(terms) if i and term.steps and not self.seeds[i]]
            compiling = {i: helper.submit(prepare, terms[i]) for i in later}
            for i, term in enumerate(terms):
                if i in compiling:
                    compiling[i].result()
                for solved in batch.solve(term, self._rates, chunks, first=self.seeds[i], groups=groups):
                    self._add(i, solved)
                    done += costs[i] * int((solved.chunk.seeds >= 0).sum())
                    progress(float(done / total))
                self.seeds[i] = term.seeds

    def shares(self) -> Figures:
        """With the axes (point, site, share, keyed)."""
        rows = self._rows(self._shares)
        if not self._by_seed:
            return Figures(rows, self._groups, 1 / self._groups, is_share=True)
        # A seed that the step solver also ran has that result.
        seeds = sum(term.sign * sums for term, sums in zip(self._terms, self._shares, strict=True))
        figures = Figures(rows, self._groups, 1.0, is_share=True)
        figures.groups[:] = np.moveaxis(np.clip(seeds, 0, 1), -1, 1)
        return figures

    def jacobian(self) -> Jacobian | None:
        """Each field starts with the axes (row, point), where the rows are those of `shares`."""
        if not self._jacobians:
            return None
        return jax.tree.map(lambda *by_term: self._rows(list(by_term)), *self._jacobians.values())

    def _add(self, term: int, solved: batch.Solved) -> None:
        seeds, shares = solved.chunk.seeds, np.asarray(solved.shares)
        group = np.where(seeds < 0, -1, seeds % self._groups)
        for number in np.unique(group[group >= 0]):
            self._shares[term][number] += shares[group == number].sum(axis=0, dtype=float)
        if solved.jacobian is not None:
            sums = jax.tree.map(lambda leaf: np.asarray(leaf).sum(axis=0, dtype=float), solved.jacobian)
            before = self._jacobians.get(term)
            self._jacobians[term] = sums if before is None else jax.tree.map(np.add, before, sums)

    def _rows(self, sums: list[Float[np.ndarray, "group ... point"]]) -> Float[np.ndarray, "row point ..."]:
        means, shifts = [], np.zeros(sums[0].shape)
        for term, seeds, by_group in zip(self._terms, self.seeds, sums, strict=True):
            mean = by_group.sum(axis=0) / seeds
            sizes = (seeds - np.arange(self._groups) + self._groups - 1) // self._groups
            shifts += term.sign / seeds * (by_group - np.multiply.outer(sizes, mean))
            means.append(term.sign * mean)
        estimate = sum(means[1:], means[0])
        shifts += estimate
        return np.moveaxis(np.concatenate([[estimate, means[0]], shifts]), -1, 1)
