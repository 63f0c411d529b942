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
from qkdjax.model.events import Events
from qkdjax.model.rates import Rates
from qkdjax.solvers import batch
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Gradients, Term
from qkdjax.solvers.sums import Sums, means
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
    group_bytes = (
        96 * (len(study.terms) + 5) * study.chunks.budgeted_entries
    )  # with the copies made on the way
    if min(count, _FEWEST_GROUPS) * group_bytes > 4 * study.chunks.budget:
        raise InputError(
            f"run.memory_mb: gradients need at least {group_bytes / 1e6:,.0f} for this many links, "
            "routes and distinct replayed rates. Raise it, or round the rates in the log."
        )
    return min(count, max(study.chunks.budget // group_bytes, _FEWEST_GROUPS))


class BatchMeans:
    """Each term's sums over the seeds done so far, for points that have the same `events`."""

    def __init__(
        self, study: Study, rates: Rates, events: Events, groups: Groups, gradients: Gradients
    ) -> None:
        self._study, self._rates, self._events, self._by_seed = study, rates, events, groups == "seed"
        self._groups, self._gradients = group_count(study, groups, gradients=bool(gradients)), gradients
        self._terms = study.terms_for(gradients, events)
        self.seeds = [0] * len(self._terms)
        self._sums: list[Sums | None] = [None] * len(self._terms)

    def extend(self, scale: float, progress: Callable[[float], None]) -> None:
        """Simulate until every term has `scale` times its first number of seeds."""
        terms = [term._replace(seeds=round(term.seeds * scale)) for term in self._terms]
        costs = [_STEP_COST if term.steps else 1 for term in terms]
        total, done = np.dot(costs, [term.seeds for term in terms]) - np.dot(costs, self.seeds), 0.0
        inputs = self._rates, self._events, self._study.chunks
        wide = jax.dtypes.canonicalize_dtype(float) == np.float64

        def prepare(term: Term) -> None:
            with jax.enable_x64(wide):  # which holds only in the thread that entered it
                batch.prepare(term, *inputs, groups=self._groups, gradients=self._gradients)

        with ThreadPoolExecutor(1) as helper:
            # The code of later terms is compiled while the first compiles and runs.
            later = [
                i for i, term in enumerate(terms) if i and (term.steps or term.nudge) and not self.seeds[i]
            ]
            compiling = {i: helper.submit(prepare, terms[i]) for i in later[:2]}
            for i, term in enumerate(terms):
                if i in compiling:
                    compiling[i].result()
                for sums in batch.solve(
                    term, *inputs, first=self.seeds[i], groups=self._groups, gradients=self._gradients
                ):
                    self._sums[i] = sums.plus(self._sums[i])
                    done += costs[i] * sums.seeds.sum()
                    progress(float(done / total))
                self.seeds[i] = term.seeds

    def figures(self) -> tuple[Figures, Jacobian | None]:
        """The shares by point, pool, share and keyed. Each field of the Jacobian starts with (row, point)."""
        sums = [each for each in self._sums if each is not None]
        rows, jacobian = jax.tree.map(_rows, *means(self._terms, sums, self._events))
        figures = Figures(rows, self._groups, 1.0 if self._by_seed else 1 / self._groups, is_share=True)
        if self._by_seed:
            # A seed that the step solver also ran has that result.
            signed = (term.sign * each.shares[:, :, 0] for term, each in zip(self._terms, sums, strict=True))
            figures.groups[:] = np.moveaxis(np.clip(sum(signed), 0, 1), -1, 1)
        return figures, jacobian


def _rows(first: np.ndarray, whole: Float[np.ndarray, "row ... point"]) -> Float[np.ndarray, "row point ..."]:
    """From the `Means` of the first term and of all, to the rows of `Figures`."""
    return np.moveaxis(np.concatenate([whole[:1], first[:1], whole[:1] + whole[1:]]), -1, 1)
