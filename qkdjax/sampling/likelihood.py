"""How likely each lane's events are: against those drawn, and as the rates and durations change.

A lane's *weight* makes up for the extra events of `run.rare_events`. Its *scores* are the derivatives of
its events' log-likelihood, from which `solvers.sums` gets the gradients in their rates and durations.

A lane's result depends only on the sources that reach its pool, so only these count. That keeps the
noise of both figures from growing with the network.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from qkdjax.sampling.arrays import Mask, OnHost, Rows, incidence
from qkdjax.sampling.sources import STRETCHES, Intervals, Sources, Timing

# The most extra events that a lane gets in a run, on average. No weight can exceed its exponential.
_EXTRA_EVENTS = 1.2


class _Measured(NamedTuple):
    """What the likelihood needs to know of some intervals."""

    real: Mask
    source: Rows
    stream: Rows  # its place in a flattened array by source and seed
    is_new: Rows  # whether it started within the run, and was not on from the first
    lasted: Rows  # its whole length, in mean durations
    forgone: Rows  # its length within the run, in mean waits: while it is on, no other event can start


class Likelihood:
    """The weights and scores of a study's lanes.

    `reach` is a matrix by pool and source, which is nonzero where the source can change the pool's rates.
    """

    def __init__(self, sources: Sources, kinds: int, reach: sparse.sparray, end_s: int) -> None:
        self._kind = sources.kind
        self._kinds = kinds
        self._end_s = end_s
        self._pools = reach.shape[0]
        # A source is listed for each chain that it strikes. The first copy stands for all of them.
        _, first_with_key, key_number = np.unique(sources.key, return_index=True, return_inverse=True)
        self._first_copy = first_with_key[key_number]
        # Each pair of a pool and a source that reaches it, once. A periodic one has no likelihood.
        pool, source = reach.nonzero()
        is_random = ~sources.is_periodic[source]
        pairs = [pool[is_random], self._first_copy[source[is_random]]]
        self._pair_pool, self._pair_source = np.unique(pairs, axis=1)

    def extra_per_s(self, live: Bool[np.ndarray, " source"]) -> Float[np.ndarray, " source"]:
        """Return each source's rate of extra events, so that no pool gets more than `_EXTRA_EVENTS`.

        Only the `live` sources get any. A pool with few sources fails most easily, so these get the most.
        """
        is_live = live[self._pair_source]
        pool = self._pair_pool[is_live]
        source = self._pair_source[is_live]
        # A source's priority is 1/n², where n is the fewest sources that any of its pools has.
        sources_of_pool = np.bincount(pool)
        priority = np.zeros(len(live))
        np.maximum.at(priority, source, sources_of_pool[pool] ** -2.0)
        # It gets its priority's share of the extra events of the pool where the priorities add up highest.
        priority_of_pool = np.bincount(pool, priority[source])
        claimed = np.zeros(len(live))
        np.maximum.at(claimed, source, priority_of_pool[pool])
        rate = _EXTRA_EVENTS / self._end_s * priority / np.where(claimed > 0, claimed, 1)
        return rate[self._first_copy]

    def factors(
        self, ops: OnHost, timing: Timing, drawn: Sequence[Intervals], seeds: int, *, scored: bool
    ) -> Float[Rows, "seed pool factor"]:
        """Return each lane's weight and, if `scored`, its scores times that weight.

        The weight is the likelihood of the lane's events in the model, over that with the extra events.
        The scores are in the logarithms of the flattened `Events`: each kind's rate, then each duration.
        """
        xp = ops.xp
        measured = [self._measured(ops, timing, intervals, seeds) for intervals in drawn]
        columns = [xp.ones((self._pools, 1, seeds))]
        if scored:
            columns += self._scores(ops, timing, measured, seeds)
        factors = xp.concatenate(columns, axis=1)
        if timing.extra is not None:
            log_weights = self._log_weights(ops, timing, measured, seeds)
            factors *= xp.exp(log_weights.sum(axis=1, keepdims=True))
        return factors.transpose(2, 0, 1).astype(np.float32)

    def _measured(self, ops: OnHost, timing: Timing, intervals: Intervals, seeds: int) -> _Measured:
        real, seed, source, start, end = intervals
        return _Measured(
            real=real,
            source=source,
            stream=source * seeds + seed,
            is_new=start > 0,
            lasted=(end - start) / ops.take(timing.on_s, source),
            forgone=(ops.xp.minimum(end, self._end_s) - start) / ops.take(timing.off_s, source),
        )

    def _scores(
        self, ops: OnHost, timing: Timing, measured: list[_Measured], seeds: int
    ) -> list[Float[Rows, "pool kind seed"]]:
        """Return the scores in the logarithms of the rates, and those in the logarithms of the durations.

        A source's score in its rate is the number of its events, less the number to be expected in its time
        off. That in its duration is the sum of its events' lengths in mean durations, less 1 for each. The
        state at the start of the run adds 1 − `on_share` to both if it is on, and −`on_share` if not.
        """
        on_share = timing.on_s / (timing.on_s + timing.off_s)
        rate_if_quiet = -self._end_s / timing.off_s - on_share
        rate_terms = [1 + each.forgone for each in measured]
        duration_terms = [ops.xp.where(each.is_new, each.lasted - 1, each.lasted) for each in measured]
        return [
            self._summed(ops, rate_if_quiet, measured, rate_terms, seeds),
            self._summed(ops, -on_share, measured, duration_terms, seeds),
        ]

    def _log_weights(
        self, ops: OnHost, timing: Timing, measured: list[_Measured], seeds: int
    ) -> Float[Rows, "pool kind seed"]:
        """Return what each kind of source adds to the logarithm of each lane's weight.

        Each event lowers it by how much likelier the extra events make one of its length. Time off raises
        it by the number of extra events that were to be expected in that time.
        """
        xp = ops.xp
        terms = []
        for each in measured:
            extra = ops.take(timing.extra, each.source)
            # The density of this length under each stretch, over that in the model.
            likelier = sum(xp.exp(each.lasted * (1 - 1 / stretch)) / stretch for stretch in STRETCHES)
            log_ratio = xp.log1p(extra * likelier / len(STRETCHES))
            terms.append(-xp.where(each.is_new, log_ratio, 0) - extra * each.forgone)
        assert timing.extra is not None
        return self._summed(ops, timing.extra * self._end_s / timing.off_s, measured, terms, seeds)

    def _summed(
        self, ops: OnHost, if_quiet: Rows, measured: list[_Measured], terms: list[Rows], seeds: int
    ) -> Float[Rows, "pool kind seed"]:
        """Sum a figure over the sources of each kind that reach each pool.

        `if_quiet` is each source's figure in a run without events, and `terms` what each interval adds.
        """
        sources = len(self._kind)
        by_source = if_quiet[:, None]
        for each, term in zip(measured, terms, strict=True):
            sums = ops.sum_by(each.stream, ops.blank(each.real, term, 0), sources * seeds)
            by_source = by_source + sums.reshape(sources, seeds)
        return ops.gathered(self._sources_by_kind, by_source).reshape(self._pools, -1, seeds)

    @cached_property
    def _sources_by_kind(self) -> sparse.csr_array:
        """A matrix with a row for each pool and kind, which marks the pool's sources of that kind."""
        row = self._pair_pool * self._kinds + self._kind[self._pair_source]
        return incidence(row, self._pair_source, (self._pools * self._kinds, len(self._kind)))
