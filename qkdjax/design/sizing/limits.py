"""The limits that the SLAs set on the pools' losses, with room for the chance in their judging."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qkdjax.design.sizing import repairs

_INTERVAL_ERRORS = 2.1  # standard errors in half of the judge's interval
_DRIFT_ERRORS = 1.25  # those by which the judge's estimate may be too high, for each unit of `margin`


class Losses(NamedTuple):
    """Each pool's fallback and unserved shares, and their variance in a single seed."""

    shares: Float[np.ndarray, "*rung pool share"]
    variance: Float[np.ndarray, "*rung pool share"]

    def on(self, rung: Int[np.ndarray, " pool"]) -> "Losses":
        """Return the losses of each pool on its own rung."""
        pools = np.arange(len(rung))
        return Losses(self.shares[rung, pools], self.variance[rung, pools])


class Terms(NamedTuple):
    """A linear map from the pools' shares to some figures. A *term* is one pool's part in one figure."""

    figure: Int[np.ndarray, " term"]
    pool: Int[np.ndarray, " term"]
    factor: Float[np.ndarray, "term share"]

    def values(self, shares: Float[np.ndarray, "pool share"]) -> Float[np.ndarray, " term"]:
        """Return what each term adds to its figure."""
        return np.einsum("ts,ts->t", self.factor, shares[self.pool])

    def figures(self, shares: Float[np.ndarray, "pool share"], count: int) -> Float[np.ndarray, " figure"]:
        """Return the first `count` figures."""
        return np.bincount(self.figure, self.values(shares), count)

    def slopes(self, weight: Float[np.ndarray, " figure"], pools: int) -> Float[np.ndarray, "pool share"]:
        """Return the derivative in the shares of the figures' weighted sum."""
        weighted = weight[self.figure] * self.factor.T
        return np.stack([np.bincount(self.pool, of_share, pools) for of_share in weighted], axis=1)

    def only(self, kept: np.ndarray) -> "Terms":
        """Return the terms that `kept` marks."""
        return Terms(self.figure[kept], self.pool[kept], self.factor[kept])


class Judge(NamedTuple):
    """How a design will be judged."""

    seeds: int
    unseen: float  # its allowance for outages that no seed had
    margin: float  # `options.margin`


class Limits:
    """Some unavailabilities, each of which is `at_no_loss` plus its `terms`, and may be at `most` so much.

    `fibre` is equal for the pools that one cut stops together.
    """

    def __init__(
        self, most: np.ndarray, at_no_loss: np.ndarray, terms: Terms, fibre: np.ndarray, judge: Judge
    ) -> None:
        self.most = most
        self.terms = terms
        self._at_no_loss = at_no_loss
        self._fibre = fibre
        self._judge = judge
        # A *source* of chance is one fibre's part in one unavailability.
        fibres = fibre.max() + 1
        sources, self._term_source = np.unique(terms.figure * fibres + fibre[terms.pool], return_inverse=True)
        self._source_limit = sources // fibres

    def unavailability(self, losses: Losses) -> Float[np.ndarray, " limit"]:
        """Return the expected unavailabilities."""
        return self._at_no_loss + self.terms.figures(losses.shares, len(self.most))

    def guarded(self, losses: Losses) -> Float[np.ndarray, " limit"]:
        """Return the unavailabilities with room for the judge's interval, and for its estimate to be high."""
        judge = self._judge
        by_source = np.bincount(self._term_source, self.terms.values(np.sqrt(losses.variance / judge.seeds)))
        error = np.sqrt(np.bincount(self._source_limit, by_source**2, len(self.most)))
        interval = np.maximum(_INTERVAL_ERRORS * error, judge.unseen)
        room = min(judge.margin, 1) * interval + judge.margin * _DRIFT_ERRORS * error
        # With very few seeds no buffer could give that room.
        return self.unavailability(losses) + np.minimum(room, repairs.FOR_DOWNTIME * self.most)

    def only(self, kept: np.ndarray) -> "Limits":
        """Return the limits that `kept` marks."""
        terms = self.terms.only(kept[self.terms.figure])
        terms = terms._replace(figure=(np.cumsum(kept) - 1)[terms.figure])
        return Limits(self.most[kept], self._at_no_loss[kept], terms, self._fibre, self._judge)
