"""What a pool loses at each buffer size, in closed form.

An *episode* is a state in which a pool gets less key than it spends, because of one trouble or of two at
once: a feed is down or dimmed, a site is in a burst, or the pool lends key to a detour. Each episode is taken
to find the buffer full. That leaves out three troubles at once, slow refills and the load profile, so the
simulation has the last word.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from qkdjax.design.sizing import repairs
from qkdjax.design.sizing.ladder import Buffers
from qkdjax.design.sizing.limits import Losses
from qkdjax.design.sizing.repairs import Downtime
from qkdjax.model.events import BURST, kinds_of
from qkdjax.study import Study

_ROUNDING = 1e-6  # of a pool's load


class Feeds(NamedTuple):
    """What brings key to the pools: chains, and the detours that stand in for them."""

    pool: Int[np.ndarray, " feed"]
    bps: Float[np.ndarray, " feed"]
    fibre: Int[np.ndarray, " feed"]  # equal for those of one pool that one cut stops together
    down: Downtime
    is_detour: Bool[np.ndarray, " feed"]  # it brings key only while another feed is down


class Loads(NamedTuple):
    """What the pools spend, in bit/s."""

    mean: Float[np.ndarray, " pool"]
    draw_pool: Int[np.ndarray, " draw"]
    draw_surge: Float[np.ndarray, " draw"]  # what a burst at the draw's site adds


class Loans(NamedTuple):
    """What each pool lends to the detours of which it is a leg."""

    share: Float[np.ndarray, " pool"]  # of the time
    bps: Float[np.ndarray, " pool"]  # the mean during that time


class Supply(NamedTuple):
    """What the pools get, and what they pass on."""

    feeds: Feeds
    loans: Loans


class Episodes(NamedTuple):
    """A list of episodes, with the fields of each at one place in all arrays."""

    pool: np.ndarray
    supply_bps: np.ndarray
    demand_bps: np.ndarray
    share: np.ndarray  # of all time
    lasts_s: np.ndarray
    is_fixed: np.ndarray  # otherwise the duration is exponential
    is_random: np.ndarray  # otherwise every seed has it alike


def calm_supply(feeds: Feeds, pools: int) -> Float[np.ndarray, " pool"]:
    """Return each pool's bit/s while nothing is disturbed."""
    return np.bincount(feeds.pool, np.where(feeds.is_detour, 0, feeds.bps), pools)


def episodes(study: Study, supply: Supply, loads: Loads) -> Episodes:
    """List the episodes of all pools, under the disturbances of the `study`."""
    lister = _Lister(study, supply, loads)
    lister.add_starved_pools()
    lister.add_bursts()
    lister.add_single_events()
    lister.add_overlaps()
    lister.add_losses_while_lending()
    return Episodes._make(np.concatenate(field) for field in zip(*lister.parts, strict=True))


def losses(study: Study, listed: Episodes, loads: Loads, buffers: Buffers) -> Losses:
    """Return what each pool loses on each rung of the `buffers`."""
    pool = listed.pool
    b_min = buffers.b_min[:, pool]
    moved_bps = buffers.phi[pool] * listed.demand_bps
    deficit_bps = listed.demand_bps - listed.supply_bps
    runs_dry = deficit_bps > moved_bps
    deficit_in_fallback_bps = np.where(runs_dry, deficit_bps - moved_bps, 1)

    until_fallback_s = (buffers.b_max[:, pool] - b_min) / deficit_bps
    until_dry_s = until_fallback_s + b_min / deficit_in_fallback_bps
    # A pool that fallback saves hovers at b_min, and is below it just long enough to make up its deficit.
    in_fallback = deficit_bps / np.maximum(moved_bps, deficit_bps)
    unserved = np.where(runs_dry, deficit_in_fallback_bps / loads.mean[pool], 0)

    # The last axis is that of the shares, fallback and unserved.
    after_s = np.stack([until_fallback_s, until_dry_s], axis=-1)
    lost_part = np.stack([in_fallback, unserved], axis=-1)
    reached = repairs.outlasting(after_s, listed.lasts_s[:, None], listed.is_fixed[:, None])
    lost = listed.share[:, None] * lost_part * reached
    # Events that each lose the share e of a run, and u of it in the mean, give a seed the variance 2·u·e.
    length = listed.is_random * np.minimum(listed.lasts_s / repairs.window_s(study), 1)
    variance = 2 * lost * lost_part * length[:, None]

    in_pool = _membership(pool, len(loads.mean))
    return Losses(np.minimum(_summed(in_pool, lost), 1), _summed(in_pool, variance))


def _membership(pool: Int[np.ndarray, " item"], pools: int) -> sparse.csr_array:
    """Return the matrix by pool and item that is 1 where an item belongs to a pool."""
    return sparse.csr_array((np.ones(len(pool)), (pool, np.arange(len(pool)))), (pools, len(pool)))


def _summed(in_pool: sparse.csr_array, by_episode: Float[np.ndarray, "rung episode share"]) -> np.ndarray:
    """Add up the episodes of each pool."""
    by_share = [(in_pool @ of_share).T for of_share in by_episode.T]
    return np.stack(by_share, axis=-1)


class _Lister:
    """Collects the episodes of each sort in `parts`."""

    def __init__(self, study: Study, supply: Supply, loads: Loads) -> None:
        feeds = supply.feeds
        self.parts: list[Episodes] = []
        self._study = study
        self._kinds = kinds_of(study.params)
        self._feeds = feeds
        self._loans = supply.loans
        self._loads = loads
        pools = len(loads.mean)
        self._calm_bps = calm_supply(feeds, pools)
        self._all_feeds_bps = np.bincount(feeds.pool, feeds.bps, pools)

    def add_starved_pools(self) -> None:
        """Add an endless episode for each pool whose undisturbed supply is too little."""
        pool = np.arange(len(self._calm_bps))
        self._add(pool, self._calm_bps, share=1.0, lasts_s=np.inf, is_random=False)

    def add_bursts(self) -> None:
        """Add each draw's burst: by itself, while the pool lends key, and while one of its chains is down."""
        if not self._study.params.traffic.bursty:
            return
        surges = self._loads.draw_surge > 0
        pool = self._loads.draw_pool[surges]
        surge_bps = self._loads.draw_surge[surges]
        share = float(self._study.params.burst_share)
        lasts_s = self._kinds[BURST].lasts_s
        self._add(pool, self._calm_bps[pool], share, lasts_s, surge_bps=surge_bps)
        while_lending_bps = (self._calm_bps - self._loans.bps)[pool]
        self._add(pool, while_lending_bps, share * self._loans.share[pool], lasts_s, surge_bps=surge_bps)

        feeds = self._feeds
        stops_key = np.array([kind.stops_key for kind in self._kinds])
        chains = np.flatnonzero(~feeds.is_detour)
        same_pool = _membership(pool, len(self._calm_bps)).T @ _membership(
            feeds.pool[chains], len(self._calm_bps)
        )
        draw, chain = same_pool.nonzero()
        feed = chains[chain]
        supply_bps = self._supply_without(pool[draw], feeds.bps[feed])
        down = feeds.down.shares[feed] @ stops_key
        self._add(pool[draw], supply_bps, share * down, lasts_s, surge_bps=surge_bps[draw])

    def add_losses_while_lending(self) -> None:
        """Add each kind of added loss on a pool's own chain, while it lends what it can usually spare."""
        feeds = self._feeds
        lends = ~feeds.is_detour * self._loans.share[feeds.pool]
        for kind, share in zip(self._kinds, feeds.down.shares.T, strict=True):
            if kind.loss_db is not None:
                supply_bps = feeds.bps * 10 ** (-kind.loss_db / 10) - self._loans.bps[feeds.pool]
                self._add(feeds.pool, supply_bps, share * lends, kind.lasts_s)

    def add_single_events(self) -> None:
        """Add each kind of event on each feed, and each feed's longest replayed outage."""
        feeds = self._feeds
        # An event that does not strike a single hop takes all the feeds on one fibre, and counts once.
        _, bundle = np.unique(np.stack([feeds.pool, feeds.fibre]), axis=1, return_inverse=True)
        bundle = bundle.ravel()
        bundle_bps = np.bincount(bundle, feeds.bps)[bundle]
        bundle_size = np.bincount(bundle)[bundle]
        for kind, share in zip(self._kinds, feeds.down.shares.T, strict=True):
            if kind.loss_db is not None:
                dimmed_bps = np.where(feeds.is_detour, 0, feeds.bps) * (1 - 10 ** (-kind.loss_db / 10))
                self._add(feeds.pool, self._calm_bps[feeds.pool] - dimmed_bps, share, kind.lasts_s)
            elif kind.strikes == "hop":
                supply_bps = self._supply_without(feeds.pool, feeds.bps)
                self._add(feeds.pool, supply_bps, share, kind.lasts_s, is_fixed=kind.is_periodic)
            else:
                supply_bps = self._supply_without(feeds.pool, bundle_bps)
                self._add(feeds.pool, supply_bps, share / bundle_size, kind.lasts_s)

        replayed_s = feeds.down.replayed_s
        share = replayed_s / repairs.window_s(self._study) / bundle_size
        supply_bps = self._supply_without(feeds.pool, bundle_bps)
        self._add(feeds.pool, supply_bps, share, replayed_s, is_fixed=True, is_random=False)

    def add_overlaps(self) -> None:
        """Add each two kinds of event on each two feeds of a pool. An overlap ends when either event does."""
        feeds = self._feeds
        stopping = [number for number, kind in enumerate(self._kinds) if kind.stops_key]
        shares = feeds.down.shares[:, stopping]
        ending_rate = 1 / np.array([self._kinds[number].lasts_s for number in stopping], float).clip(min=1)
        first, second = _pairs_within(feeds.pool)
        pool = feeds.pool[first]
        supply_bps = self._supply_without(pool, feeds.bps[first] + feeds.bps[second])
        self._add(
            pool[:, None, None],
            supply_bps[:, None, None],
            share=shares[first][:, :, None] * shares[second][:, None, :],
            lasts_s=1 / np.add.outer(ending_rate, ending_rate),
        )

    def _supply_without(self, pool: np.ndarray, lost_bps: np.ndarray) -> np.ndarray:
        """Return what the pools get, detours included, while feeds that bring `lost_bps` are down."""
        return np.clip(self._all_feeds_bps[pool] - lost_bps, 0, self._calm_bps[pool])

    def _add(
        self,
        pool: np.ndarray,
        supply_bps: np.ndarray,
        share: ArrayLike,
        lasts_s: ArrayLike,
        *,
        surge_bps: np.ndarray | float = 0.0,
        is_fixed: bool = False,
        is_random: bool = True,
    ) -> None:
        """Add those of these states in which a pool falls short. The arguments broadcast together."""
        demand_bps = self._loads.mean[pool] + surge_bps
        supply_bps = np.maximum(supply_bps, 0)
        fields = np.broadcast_arrays(pool, supply_bps, demand_bps, share, lasts_s, is_fixed, is_random)
        states = Episodes._make(fields)
        falls_short = (states.supply_bps < (1 - _ROUNDING) * states.demand_bps) & (states.share > 0)
        self.parts.append(Episodes._make(field[falls_short] for field in states))


def _pairs_within(group: Int[np.ndarray, " item"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of each two items that are in one group."""
    order = np.argsort(group, kind="stable")
    first = [np.zeros(0, int)]
    second = [np.zeros(0, int)]
    for apart in range(1, np.bincount(group, minlength=1).max()):
        together = group[order[apart:]] == group[order[:-apart]]
        first.append(order[:-apart][together])
        second.append(order[apart:][together])
    return np.concatenate(first), np.concatenate(second)
