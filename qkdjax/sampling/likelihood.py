"""How likely each lane's events are: against those drawn, and as the rates and durations change.

A lane's result depends only on the sources that reach its pool, so only these count. That keeps the
noise of both figures from growing with the network.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from qkdjax.model.events import KINDS, MAINTENANCE
from qkdjax.sampling.arrays import OnHost, Rows
from qkdjax.sampling.sources import STRETCHES, Intervals, Sources, Timing

# The most extra events that a lane gets in a run, on average. No weight can exceed its exponential.
_EXTRA_EVENTS = 1.2


class Likelihood:
    """`reach` is nonzero where a source can change a pool's rates."""

    def __init__(self, sources: Sources, reach: sparse.sparray, end_s: int) -> None:
        self._kind, self._end_s = sources.kind, end_s
        # Chains on one fibre list the same source of cuts. The first stands for all of them.
        _, first, copy = np.unique(sources.key, return_index=True, return_inverse=True)
        self._first = first[copy]
        pool, source = reach.nonzero()
        random = sources.kind[source] != MAINTENANCE
        self._pools = reach.shape[0]
        self._pool, self._source = np.unique([pool[random], self._first[source[random]]], axis=1)

    def extra_per_s(self, live: Bool[np.ndarray, " source"]) -> Float[np.ndarray, " source"]:
        """The rate of extra events. A pool with few sources fails most easily, so these get the most."""
        pool, source = (end[live[self._source]] for end in (self._pool, self._source))
        priority, claimed = np.zeros((2, len(live)))
        np.maximum.at(priority, source, np.bincount(pool)[pool] ** -2.0)
        np.maximum.at(claimed, source, np.bincount(pool, priority[source])[pool])
        return (_EXTRA_EVENTS / self._end_s * priority / np.where(claimed > 0, claimed, 1))[self._first]

    def factors(
        self, ops: OnHost, timing: Timing, drawn: Sequence[Intervals], seeds: int, *, scored: bool
    ) -> Float[Rows, "seed pool factor"]:
        """Each lane's weight and, if `scored`, its derivatives in the logarithms of the flattened `Events`.

        The weight is the likelihood of the lane's events in the model, over that with the extra events.
        """
        xp, end_s, count = ops.xp, self._end_s, len(self._kind)
        on_share = timing.on_s / (timing.on_s + timing.off_s)
        totals = [-end_s / timing.off_s - on_share, -on_share] if scored else []
        if timing.extra is not None:
            totals.append(timing.extra * end_s / timing.off_s)
        totals = [total[:, None] for total in totals]
        for each in drawn:
            index = each.source * seeds + each.seed
            for i, term in enumerate(self._terms(ops, timing, each, scored)):
                sums = ops.sum_by(index, ops.blank(each.real, term, 0), count * seeds)
                totals[i] = totals[i] + sums.reshape(count, seeds)

        by_kind = [ops.gathered(self._by_kind, total).reshape(self._pools, -1, seeds) for total in totals]
        factors = xp.concatenate([xp.ones((self._pools, 1, seeds)), *by_kind[: 2 * scored]], axis=1)
        if timing.extra is not None:
            factors *= xp.exp(by_kind[-1].sum(axis=1, keepdims=True))
        return factors.transpose(2, 0, 1).astype(np.float32)

    def _terms(self, ops: OnHost, timing: Timing, each: Intervals, scored: bool) -> list[Rows]:
        """What each interval adds to the scores of the rate and the duration, and to the log weight."""
        lasted = (each.end - each.start) / ops.take(timing.on_s, each.source)
        # While a source is on, none of its events can start.
        forgone = (ops.xp.minimum(each.end, self._end_s) - each.start) / ops.take(timing.off_s, each.source)
        terms = [1 + forgone, ops.xp.where(each.start > 0, lasted - 1, lasted)] if scored else []
        if timing.extra is not None:
            extra = ops.take(timing.extra, each.source)
            likelier = sum(ops.xp.exp(lasted * (1 - 1 / stretch)) / stretch for stretch in STRETCHES)
            ratio = ops.xp.log1p(extra * likelier / len(STRETCHES))
            terms.append(-ops.xp.where(each.start > 0, ratio, 0) - extra * forgone)
        return terms

    @cached_property
    def _by_kind(self) -> sparse.csr_array:
        """From sources to each pool's kinds."""
        row, shape = self._pool * len(KINDS) + self._kind[self._source], self._pools * len(KINDS)
        return sparse.csr_array((np.ones(len(row)), (row, self._source)), (shape, len(self._kind)))
