"""Sums over groups of seeds, and the 95% intervals that follow from them.

Seed s belongs to group s mod G in every term of the solver. So the groups are independent copies of
the whole estimator, correction included, and their spread gives one interval for everything. A metric's
spread is taken by moving the estimate 1/G of the way to each group, as the jackknife does.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from qkdjax.core.errors import InputError
from qkdjax.estimation.intervals import Interval
from qkdjax.model.rates import Rates
from qkdjax.model.settings import HOUR
from qkdjax.solvers import batch
from qkdjax.solvers.base import Term
from qkdjax.study import Study

MOST_GROUPS, _FEWEST_GROUPS = 32, 4
# Rows of a table of replicates: the estimate, its first term alone, and then one row a group.
ESTIMATE, UNCORRECTED, GROUPS = 0, 1, slice(2, None)


def group_count(study: Study, *, slopes: bool) -> int:
    """Each group has its own slopes for the whole rate table, so a very long table gets fewer groups."""
    groups = min(MOST_GROUPS, *(term.seeds for term in study.terms))
    group_bytes = 96 * (len(study.terms) + 5) * study.chunks.entries  # with the copies made on the way
    if slopes and min(groups, _FEWEST_GROUPS) * group_bytes > 4 * study.chunks.budget:
        raise InputError(
            f"run.memory_mb: gradients need at least {group_bytes / 1e6:,.0f} for this many links, "
            "routes and distinct replayed rates. Raise it, or round the rates in the log."
        )
    return min(groups, max(study.chunks.budget // group_bytes, _FEWEST_GROUPS)) if slopes else groups


class BatchMeans:
    """Each term's shares and, if wanted, slopes, summed by group over the seeds done so far."""

    def __init__(self, study: Study, rates: Rates, *, slopes: bool) -> None:
        self._study, self._rates, self._slopes = study, rates, slopes
        self.terms = study.terms
        self.groups = group_count(study, slopes=slopes)
        self.seeds = [0] * len(self.terms)
        self._sums: list[list[np.ndarray]] = [[] for _ in self.terms]

    def extend(self, scale: float, progress: Callable[[float], None]) -> None:
        """Simulate until every term has `scale` times its first number of seeds."""
        terms = [term._replace(seeds=round(term.seeds * scale)) for term in self.terms]
        cost = [300 if term.steps else 1 for term in terms]  # roughly, to pace the progress bar
        total, done = sum(c * (t.seeds - s) for c, t, s in zip(cost, terms, self.seeds, strict=True)), 0
        groups, chunks = self.groups * self._slopes, self._study.chunks
        with ThreadPoolExecutor(1) as helper:
            # A correction's code is compiled while the first term compiles and runs.
            prepare = _in_this_precision(
                partial(batch.prepare, rates=self._rates, chunks=chunks, groups=groups)
            )
            ready = {i: helper.submit(prepare, term) for i, term in enumerate(terms) if i and term.steps}
            for i, term in enumerate(terms):
                if i in ready:
                    ready[i].result()
                for solved in batch.solve(term, self._rates, chunks, first=self.seeds[i], groups=groups):
                    self._add(i, solved)
                    done += cost[i] * int((solved.chunk.seeds >= 0).sum())
                    progress(done / total)
                self.seeds[i] = term.seeds

    def _add(self, term: int, solved: batch.Solved) -> None:
        seeds, shares = solved.chunk.seeds, np.asarray(solved.shares)
        group = np.where(seeds < 0, -1, seeds % self.groups)
        sums = [np.stack([shares[group == g].sum(axis=0, dtype=float) for g in range(self.groups)])]
        sums += [np.asarray(leaf).sum(axis=0, dtype=float) for leaf in jax.tree.leaves(solved.slopes)]
        for before, new in zip(self._sums[term], sums, strict=False):
            new += before
        self._sums[term] = sums

    def replicates(self) -> list[Float[np.ndarray, "point row ..."]]:
        """The shares, and then each field of the slopes."""
        tables = []
        for sums in zip(*self._sums, strict=True):
            rows = np.zeros((2 + self.groups, *sums[0].shape[1:]))
            for i, (term, seeds, by_group) in enumerate(zip(self.terms, self.seeds, sums, strict=True)):
                mean = by_group.sum(axis=0) / seeds
                sizes = (seeds - np.arange(self.groups) + self.groups - 1) // self.groups
                rows[GROUPS] += term.sign / seeds * (by_group - np.multiply.outer(sizes, mean))
                rows[ESTIMATE] += term.sign * mean
                if i == 0:
                    rows[UNCORRECTED] = rows[ESTIMATE]
            rows[GROUPS] += rows[ESTIMATE]
            tables.append(np.moveaxis(rows, -1, 0))
        return tables


def _in_this_precision(function: Callable[[Term], None]) -> Callable[[Term], None]:
    """`jax.enable_x64` holds only in the thread that entered it."""
    wide = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(term: Term) -> None:
        with jax.enable_x64(wide):
            function(term)

    return call


def is_random(study: Study) -> bool:
    return study.sampler.random or study.params.traffic.noisy


def half_width(rows: Float[np.ndarray, "group ..."]) -> Float[np.ndarray, "..."]:
    """Student's 95% half-width from the group rows. It is infinite if some group's figure is."""
    groups = len(rows)
    finite = np.isfinite(rows).all(axis=0)
    if groups < 2:
        return np.zeros(rows.shape[1:])
    rows = np.where(finite[None], rows, 0)
    spread = (rows - rows[:1]).std(axis=0, ddof=1)  # the shift keeps a constant's spread at exactly 0
    return np.where(finite, stdtrit(groups - 1, 0.975) * spread * np.sqrt(groups), np.inf)


def interval(
    rows: Float[np.ndarray, "row ..."], unseen: Float[np.ndarray, "2 ..."] | None = None
) -> Interval:
    """The 95% interval of a figure, widened to hold its values under outages that no seed saw."""
    value = rows[ESTIMATE]
    half = np.where(np.isfinite(value), half_width(rows[GROUPS]), 0)
    low, high = value - half, value + half
    if unseen is not None:
        low, high = np.fmin(low, np.fmin(*unseen)), np.fmax(high, np.fmax(*unseen))
    known = np.isfinite(value) & np.isfinite(rows[UNCORRECTED])
    return Interval(value, low, high, np.where(known, value, 0) - np.where(known, rows[UNCORRECTED], 0))


def resolution(study: Study, seeds: int) -> float:
    """The share of a site's time that outages could fill without any seed seeing one.

    By the rule of three, that is three episodes, each as long as the longest kind of disturbance and
    at least an hour. A single seed resolves nothing; a study without randomness is exact.
    """
    if not is_random(study):
        return 0.0
    run = study.settings.run
    episode = min(max(study.sampler.longest_episode_s, HOUR) / (run.end_s - run.warmup_s), 1.0)
    return 1.0 if seeds < 2 else min(3 * episode / seeds, 1.0)


def unseen(
    study: Study, shares: Float[np.ndarray, "point site 2 2"], floor: float
) -> Float[np.ndarray, "point 2 site 2 2"]:
    """The lowest and the highest shares that the run cannot rule out. An episode hits a link's two ends."""
    if floor == 1:
        return np.stack([np.zeros_like(shares), np.ones_like(shares)], axis=1)
    # Spread over as many sites as the site's rarest class is averaged over.
    has = np.asarray(study.topology.traffic) > 0
    peers = np.where(has, has.sum(axis=0, keepdims=True), len(has)).min(axis=1)
    return np.stack([shares, shares + floor * np.minimum(1, 2 / peers)[None, :, None, None]], axis=1)
