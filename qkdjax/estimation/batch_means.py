"""Run the solver's terms over the seeds, and keep their sums by group.

Seed s belongs to group s mod G in every term of the solver. So the groups are independent copies of
the whole estimator, correction included, and their spread gives one interval for everything. A metric's
spread is taken by moving the estimate 1/G of the way to each group, as the jackknife does.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from qkdjax.core.background import meanwhile
from qkdjax.core.errors import InputError
from qkdjax.estimation.figures import Figures
from qkdjax.model.events import Events
from qkdjax.model.rates import Rates
from qkdjax.solvers import batch
from qkdjax.solvers.adjoint import Jacobian
from qkdjax.solvers.base import Gradients, Term
from qkdjax.solvers.sums import Sums, means
from qkdjax.study import Study

Groups: TypeAlias = int | Literal["seed"]  # the most groups to keep apart, or one for each seed
USUAL_GROUPS = 32
_FEWEST_GROUPS = 4  # a lack of memory lowers the count no further, even if that overruns the budget
_MOST_OVERRUN = 4  # but a run whose Jacobians would take more than this many budgets is refused
_JACOBIAN_ENTRY_BYTES = 96  # 3 channels × 2 shares × 2 keyed architectures, in float64
_JACOBIAN_COPIES = 5  # made on the way, beside the one that each term keeps
_STEP_COST = 300  # a stepped seed against an event seed, roughly, to pace the progress bar


def group_count(study: Study, groups: Groups = USUAL_GROUPS, *, gradients: bool) -> int:
    """Return how many groups a simulation of `study` keeps apart, if it is asked for `groups`.

    Every group needs a seed of every term. With `gradients`, each group also has its own Jacobian in the
    whole rate table, so a very long table gets fewer groups.
    """
    if groups == "seed":
        return study.seeds
    fewest_seeds = min(term.seeds for term in study.terms)
    count = min(groups, fewest_seeds)
    if not gradients:
        return count

    budget = study.chunks.budget
    copies = len(study.terms) + _JACOBIAN_COPIES
    group_bytes = _JACOBIAN_ENTRY_BYTES * copies * study.chunks.budgeted_entries
    if min(count, _FEWEST_GROUPS) * group_bytes > _MOST_OVERRUN * budget:
        raise InputError(
            f"run.memory_mb: gradients need at least {group_bytes / 1e6:,.0f} for this many links, "
            "routes and distinct replayed rates. Raise it, or round the rates in the log."
        )
    fitting = max(budget // group_bytes, _FEWEST_GROUPS)
    return min(count, fitting)


class BatchMeans:
    """Each term's sums over the seeds done so far, for points that have the same `events`.

    `rates` has a last axis of those points.
    """

    def __init__(
        self, study: Study, rates: Rates, events: Events, groups: Groups, gradients: Gradients
    ) -> None:
        self._study = study
        self._rates = rates
        self._events = events
        self._gradients = gradients
        self._by_seed = groups == "seed"
        self._groups = group_count(study, groups, gradients=bool(gradients))
        self._terms = study.terms_for(gradients, events)
        self.seeds = [0] * len(self._terms)  # how many each term has done
        self._sums: list[Sums | None] = [None] * len(self._terms)

    def extend(self, scale: float, progress: Callable[[float], None]) -> None:
        """Simulate until every term has `scale` times its first number of seeds.

        `progress` is told which share of this call's work is done.
        """
        terms = [term._replace(seeds=round(term.seeds * scale)) for term in self._terms]
        total_work = sum(_work(term, term.seeds - done) for term, done in zip(terms, self.seeds, strict=True))
        work = 0.0
        # The step solver takes longest to compile, so it does that meanwhile, and runs last.
        in_order = sorted(range(len(terms)), key=lambda number: terms[number].steps)
        with meanwhile(partial(self._compile, [terms[number] for number in in_order[1:]])) as compiling:
            for number in in_order:
                term = terms[number]
                if term.steps:
                    compiling.result()
                for sums in self._solve(term, first=self.seeds[number]):
                    self._sums[number] = sums.plus(self._sums[number])
                    work += _work(term, sums.seeds.sum())
                    progress(float(work / total_work))
                self.seeds[number] = term.seeds

    def figures(self) -> tuple[Figures, Jacobian | None]:
        """Return the shares, with the axes (point, pool, share, keyed), and their Jacobian.

        Each field of the Jacobian starts with the axes (row, point), and has the rows of the shares.
        """
        sums = [term_sums for term_sums in self._sums if term_sums is not None]
        uncorrected, corrected = means(self._terms, sums, self._events)
        rows, jacobian = jax.tree.map(_as_rows, uncorrected, corrected)
        group_step = 1.0 if self._by_seed else 1 / self._groups
        shares = Figures(rows, self._groups, group_step, is_share=True)
        if self._by_seed:
            shares.groups[:] = _single_seeds(self._terms, sums)
        return shares, jacobian

    def _solve(self, term: Term, first: int) -> Iterator[Sums]:
        """Yield the sums of a term's seeds from the `first` on, a part at a time."""
        return batch.solve(
            term,
            self._rates,
            self._events,
            self._study.chunks,
            first=first,
            groups=self._groups,
            gradients=self._gradients,
        )

    def _compile(self, terms: Sequence[Term]) -> None:
        """Compile the programs of those `terms` that step."""
        for term in terms:
            if term.steps:
                chunks = self._study.chunks
                batch.prepare(
                    term, self._rates, self._events, chunks, groups=self._groups, gradients=self._gradients
                )


def _work(term: Term, seeds: float) -> float:
    """Return roughly what these `seeds` of a term cost, in event seeds."""
    if term.steps:
        return _STEP_COST * seeds
    return seeds


def _as_rows(
    uncorrected: Float[np.ndarray, "row ... point"], corrected: Float[np.ndarray, "row ... point"]
) -> Float[np.ndarray, "row point ..."]:
    """Turn one field of the `Means`, without the correction and with it, into the rows of `Figures`."""
    estimate = corrected[:1]
    towards_groups = corrected[1:]  # each is 1/G of the way from the estimate to that group's mean
    rows = np.concatenate([estimate, uncorrected[:1], estimate + towards_groups])
    return np.moveaxis(rows, -1, 1)


def _single_seeds(
    terms: Sequence[Term], sums: Sequence[Sums]
) -> Float[np.ndarray, "seed point pool share keyed"]:
    """Return each seed's own shares, from sums whose groups hold one seed each.

    Where the step solver also ran a seed, the event solver's two terms cancel and leave the stepped result.
    """
    # The first factor is the seed's weight, which is 1 here.
    signed = [term.sign * term_sums.shares[:, :, 0] for term, term_sums in zip(terms, sums, strict=True)]
    return np.moveaxis(np.clip(sum(signed), 0, 1), -1, 1)
