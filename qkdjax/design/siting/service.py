"""What the pools' shares mean for each site's traffic, for the SLAs and for the cost."""

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.pools import Pools
from qkdjax.design.sizing.limits import Judge, Limits, Terms
from qkdjax.model import demand

Shares = Float[np.ndarray, "pool share"]
_NO_LIMIT = -1


class Service:
    """The service of one structure. A *row* is one class at one site, in the order of a flattened array.

    `phi` is the share of each pool's traffic that falls back, which is 0 under QKD-only. `downtime` maps the
    shares to what they add to each row's unavailability.
    """

    def __init__(self, candidates: Candidates, structure: Structure, pools: Pools, phi: np.ndarray) -> None:
        self._candidates = candidates
        self._protected = structure.protected
        self._pools = pools
        traffic = candidates.bare.params.traffic
        worth = candidates.worth
        slope = worth.per_share

        # Traffic that has no key at all falls back as far as a typical pool's does.
        keyless = demand.by_class(traffic, pools.keyless)
        self._moved_at_no_loss = keyless * phi.mean()
        on_qkd = (
            worth.on_qkd
            + slope.fallback * keyless
            + slope.moved * self._moved_at_no_loss
            + slope.unserved * (keyless - self._moved_at_no_loss)
        )
        self._at_no_loss = np.where(structure.protected, on_qkd, worth.on_pqc)

        needs = pools.needs
        share = demand.by_class(traffic, needs.share) * structure.protected[needs.site]
        need, of_class = np.nonzero(share)
        share = share[need, of_class]
        pool = needs.pool[need]
        at = (needs.site[need], of_class)
        row = np.ravel_multi_index(at, structure.protected.shape)
        moved = share * phi[pool]
        per_fallback = slope.fallback[at] * share + slope.moved[at] * moved
        self.downtime = Terms(row, pool, np.stack([per_fallback, slope.unserved[at] * share], axis=1))
        self._moved = Terms(row, pool, np.stack([moved, np.zeros_like(moved)], axis=1))

        relays = demand.by_class(traffic, np.asarray(pools.topology.relays))
        self._secrets = structure.protected * (worth.secrets - worth.per_relay * relays)
        self._row_limit, self._row_weight = self._limits_of_rows()

    def unavailability(self, shares: Shares) -> Float[np.ndarray, "site class"]:
        """Return each site's unavailability, on QKD or on PQC."""
        return np.minimum(self._at_no_loss + self._by_site(self.downtime, shares), 1)

    def value(self, shares: Shares) -> Float[np.ndarray, "site class"]:
        """Return the present value of the losses that QKD avoids, against PQC alone."""
        worth = self._candidates.worth
        on_qkd = np.maximum(1 - self._moved_at_no_loss - self._by_site(self._moved, shares), 0)
        return self._secrets * on_qkd + worth.downtime * (worth.on_pqc - self.unavailability(shares))

    def depends_on(self, pools: Bool[np.ndarray, " pool"]) -> Bool[np.ndarray, "site class"]:
        """Mark the protected traffic that needs any of these pools."""
        rows = self.downtime.figure[pools[self.downtime.pool]]
        return np.bincount(rows, minlength=self._protected.size).reshape(self._protected.shape) > 0

    def pools_of(self, traffic: Bool[np.ndarray, "site class"]) -> Bool[np.ndarray, " pool"]:
        """Mark the pools that any of this traffic needs, if it is protected."""
        pools = self.downtime.pool[traffic.ravel()[self.downtime.figure]]
        return np.bincount(pools, minlength=len(self._pools.fibre)) > 0

    def share_prices(self) -> Shares:
        """Return what a whole share of each kind at each pool would cost."""
        pools = len(self._pools.fibre)
        penalties = self.downtime.slopes(self._candidates.worth.downtime.ravel(), pools)
        return penalties + self._moved.slopes(self._secrets.ravel(), pools)

    def limits(self) -> Limits:
        """Return the limits that the SLAs set: one for each protected row, or for each class's mean.

        In a mean, traffic that is left on PQC is allowed what PQC gives it.
        """
        candidates = self._candidates
        allowed = np.broadcast_to(candidates.bare.params.traffic.allowed, candidates.has.shape)
        with_pqc = np.where(self._protected, allowed, self._at_no_loss)
        most = np.maximum(self.by_limit(allowed), self.by_limit(with_pqc))
        terms = self.downtime.only(self._row_limit[self.downtime.figure] != _NO_LIMIT)
        terms = Terms(
            self._row_limit[terms.figure], terms.pool, terms.factor * self._row_weight[terms.figure, None]
        )
        judge = Judge(candidates.judging_seeds, candidates.unseen, candidates.options.margin)
        return Limits(most, self.by_limit(self._at_no_loss), terms, self._pools.fibre, judge)

    def by_limit(self, by_site: Float[np.ndarray, "site class"]) -> Float[np.ndarray, " limit"]:
        """Return the mean of a figure over the rows that each limit bounds."""
        is_bounded = self._row_limit != _NO_LIMIT
        return np.bincount(self._row_limit[is_bounded], (self._row_weight * by_site.ravel())[is_bounded])

    def by_protected_row(self, by_limit: Float[np.ndarray, " limit"]) -> Float[np.ndarray, "site class"]:
        """Give each protected row the figure of its limit, and all other rows 0."""
        with_none = np.append(by_limit, 0)  # `_NO_LIMIT` picks the last place
        return self._protected * with_none[self._row_limit].reshape(self._protected.shape)

    def _by_site(self, terms: Terms, shares: Shares) -> Float[np.ndarray, "site class"]:
        return terms.figures(shares, self._protected.size).reshape(self._protected.shape)

    def _limits_of_rows(self) -> tuple[Int[np.ndarray, " row"], Float[np.ndarray, " row"]]:
        """Return the limit under which each row falls, and its weight there.

        Traffic whose target neither PQC nor QKD could meet has none.
        """
        candidates = self._candidates
        worth = candidates.worth
        params = candidates.bare.params
        is_hopeless = np.minimum(worth.best_on_qkd, worth.on_pqc) > params.traffic.allowed
        is_held = self._protected & ~is_hopeless
        if params.sla.scope == "worst":
            limit = np.where(is_held.ravel(), np.cumsum(is_held) - 1, _NO_LIMIT)
            return limit, np.ones(len(limit))
        has_limit = is_held.any(axis=0)
        limit = np.where(candidates.has & has_limit, np.cumsum(has_limit) - 1, _NO_LIMIT)
        return limit.ravel(), (candidates.has / candidates.has.sum(axis=0)).ravel()
