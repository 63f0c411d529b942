"""How long each pool takes to forget the level at which it began, in closed form.

A run that is too short for that reports the first stock of key, and not the long run. `Screen` warns of it.

Disturbances and bursts are on/off sources that drain a pool. Let Λ(θ) be the rate at which the cumulant
generating function of the net drain grows. Its root κ ≠ 0 gives the scale 1/|κ| over which the level wanders,
and Λ′(κ) the speed at which a pool with a positive margin empties when it does.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from qkdjax.core import limits
from qkdjax.core.errors import some
from qkdjax.core.wording import counted
from qkdjax.model.events import BURST, DURATION, RATE, events_of, kinds_of, lossy
from qkdjax.model.long_run import ROUNDING
from qkdjax.model.params import Params
from qkdjax.model.rates import MEAN, SUPPLY, VARIANCE, Rates
from qkdjax.model.settings import DAY
from qkdjax.model.topology import Topology
from qkdjax.study import Study

_ByPool: TypeAlias = Float[np.ndarray, " pool"]
_BySource: TypeAlias = Float[np.ndarray, " source"]

# A pool's figures are off by about the share of the window that it spends settling. This much is let pass.
_TOLERATED_SHARE = 0.1
# A pool that loses less than this share of what the tightest SLA allows turns no verdict.
_MATERIAL_LOSS = 0.1

# The search for κ, per bit.
_LEAST_LOG_KAPPA = -50.0
_MOST_LOG_KAPPA = 0.0
_BISECTIONS = 16

_KAPPA_STEP = 1.01  # the factor over which Λ′(κ) is taken as a finite difference
_LARGEST_POWER = 100  # of e, which keeps it from overflowing
_TINY = 1e-30  # keeps a quotient finite where nothing moves the level


class _Sources(NamedTuple):
    """On/off sources that take key from the pools."""

    pool: Int[np.ndarray, " source"]
    bps: _BySource  # what each takes while it is on
    starts_per_s: _BySource
    ends_per_s: _BySource

    @classmethod
    def of(cls, pool: ArrayLike, bps: ArrayLike, starts_per_s: ArrayLike, lasts_s: ArrayLike) -> "_Sources":
        """List the sources in arrays that broadcast together, except those that never take key."""
        pool, bps, starts_per_s, lasts_s = np.broadcast_arrays(pool, bps, starts_per_s, lasts_s)
        acts = (bps > 0) & (starts_per_s > 0)
        return cls(pool[acts], bps[acts], starts_per_s[acts], 1 / lasts_s[acts])

    @classmethod
    def joined(cls, kinds: list["_Sources"]) -> "_Sources":
        """Put the sources of several kinds into one list."""
        return cls(*(np.concatenate(field) for field in zip(*kinds, strict=True)))

    @property
    def on_share(self) -> _BySource:
        """The share of time for which each source is on."""
        return self.starts_per_s / (self.starts_per_s + self.ends_per_s)

    def effective_share(self, theta: _BySource) -> _BySource:
        """Return each source's effective bandwidth at θ, as a share of what it takes while it is on.

        The share is `on_share` at θ = 0, and rises towards 1 as θ gives long times on more weight.
        """
        tilt = theta * self.bps
        slack = self.starts_per_s + self.ends_per_s - tilt
        root = np.sqrt(slack**2 + 4 * self.starts_per_s * tilt)
        # The two forms are equal, and each avoids the other's cancellation.
        gentle = 2 * self.starts_per_s / np.where(slack > 0, root + slack, 1)
        steep = (root - slack) / np.where(slack > 0, 1, 2 * tilt)
        return np.where(slack > 0, gentle, steep)


class _Drains(NamedTuple):
    """All that is random in the pools' net drain. Maintenance is not random, so it is not among it."""

    sources: _Sources
    noise: _ByPool  # the variance of a second's demand

    def typical_bps(self) -> _ByPool:
        """Return what chance takes from each pool: the sources' mean, and one deviation of the noise."""
        return self._by_pool(self.sources.on_share * self.sources.bps) + np.sqrt(self.noise)

    def variance(self) -> _ByPool:
        """Return Λ″(0), which is how fast the variance of the level grows, in bit²/s."""
        sources = self.sources
        on_share = sources.on_share
        memory_s = 1 / (sources.starts_per_s + sources.ends_per_s)
        return self.noise + self._by_pool(2 * on_share * (1 - on_share) * sources.bps**2 * memory_s)

    def excess(self, theta: _ByPool) -> _ByPool:
        """Return Λ(θ)/θ at a margin of 0, which is the drains' effective bandwidth less their mean."""
        sources = self.sources
        excess_share = sources.effective_share(theta[sources.pool]) - sources.on_share
        return self._by_pool(excess_share * sources.bps) + theta * self.noise / 2

    def exponent(self, margin: _ByPool) -> _ByPool:
        """Return the κ at which the excess equals the margin, by bisection. It has the margin's sign."""
        sign = np.where(margin < 0, -1.0, 1.0)
        low = np.full(len(margin), _LEAST_LOG_KAPPA)
        high = np.full(len(margin), _MOST_LOG_KAPPA)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_beyond = sign * self.excess(sign * np.exp(middle)) > sign * margin
            low = np.where(is_beyond, low, middle)
            high = np.where(is_beyond, middle, high)
        return sign * np.exp(high)

    def emptying_bps(self, kappa: _ByPool) -> _ByPool:
        """Return Λ′(κ). At the root κ, that is the derivative of the excess in the logarithm of θ."""
        return (self.excess(_KAPPA_STEP * kappa) - self.excess(kappa)) / (_KAPPA_STEP - 1)

    def _by_pool(self, values: _BySource) -> _ByPool:
        return np.bincount(self.sources.pool, values, len(self.noise))


class _Times(NamedTuple):
    """How long each pool takes to settle, in seconds. Both are 0 where its losses are too small to matter."""

    stock: _ByPool  # the time for which it lives off the key that it began with
    wander: _ByPool  # the time that chance takes to spread its level out


class Settling:
    """The times that a study's pools take to settle, each the longer of QKD-only's and Hybrid's.

    `backup_bps` is what each pool still gets while its best link is down.

    Attributes:
        starved: The pools whose long-run supply, with disturbances, falls short of their long-run demand.
        stock_s: For how long each pool lives off the key that it began with.
        wander_s: How long chance takes to spread each pool's level out.
    """

    def __init__(self, study: Study, params: Params, rates: Rates, backup_bps: _ByPool) -> None:
        self._study = study
        self._years = params.finance.years
        b_min = np.asarray(rates.buffers.b_min)
        b_max = np.asarray(rates.buffers.b_max)
        phi = np.asarray(rates.buffers.phi)
        qkd_start = np.asarray(rates.start.qkd_only)
        hybrid_start = np.asarray(rates.start.hybrid)
        demand = np.asarray(rates.mean.demand)
        margin = np.asarray(rates.mean.supply) * (1 + ROUNDING) - demand
        self.starved: Bool[np.ndarray, " pool"] = margin < 0

        material_bps = np.where(demand > 0, _MATERIAL_LOSS * params.traffic.allowed.min() * demand, np.inf)
        drains = _drains(study.topology, params, rates, backup_bps, drawn=np.ones_like(phi))
        drains_in_fallback = _drains(study.topology, params, rates, backup_bps, drawn=1 - phi)

        # QKD-only uses its whole buffer alike. Hybrid spends all demand from the headroom above b_min, and
        # only the share 1 − φ from the reserve below it.
        whole = _times(drains, margin, height=b_max, start=qkd_start, material_bps=material_bps)
        headroom = _times(
            drains, margin, height=b_max - b_min, start=hybrid_start - b_min, material_bps=material_bps
        )
        reserve = _times(
            drains_in_fallback,
            margin + phi * demand,
            height=b_min,
            start=np.minimum(hybrid_start, b_min),
            # Only a starved pool stays in its reserve for long.
            material_bps=np.where(self.starved, material_bps, np.inf),
        )
        self.stock_s = np.maximum(whole.stock, headroom.stock + reserve.stock)
        self.wander_s = np.max([whole.wander, headroom.wander, reserve.wander], axis=0)

    def warnings(self) -> list[str]:
        """Warn of the pools that spend too much of the run settling, and say what would help."""
        run = self._study.settings.run
        tolerated_s = run.warmup_s + _TOLERATED_SHARE * (run.end_s - run.warmup_s)
        stocked = self.stock_s > tolerated_s
        slow = ~stocked & (self.wander_s > tolerated_s)
        warnings = []
        if stocked.any():
            warnings.append(self._stock_warning(stocked))
        if slow.any():
            warnings.append(self._short_run_warning(slow))
        return warnings

    def _stock_warning(self, stocked: Bool[np.ndarray, " pool"]) -> str:
        if self._study.settings.run.start == "steady":
            advice = (
                f"That stock lasts into the end of finance.years={self._years}, and is never made good. "
                "Raise their supply, or lower buffer.b_max to see them without it."
            )
        else:
            advice = "Set run.start=steady."
        return f"The figures rest on the first stock of key at {self._named(stocked)}. {advice}"

    def _short_run_warning(self, slow: Bool[np.ndarray, " pool"]) -> str:
        warmup_s = self._study.settings.run.warmup_s
        needed_window_s = (self.wander_s[slow].max() - warmup_s) / _TOLERATED_SHARE
        days = math.ceil(needed_window_s / DAY + warmup_s / DAY)
        advice = f"Raise run.days to {days}, or" if days <= limits.DAYS else "No run is long enough:"
        return (
            f"The run is too short for the buffers to settle at {self._named(slow)}. Their figures "
            f"depend on how they start. {advice} give them more supply or a smaller buffer.b_max."
        )

    def _named(self, chosen: Bool[np.ndarray, " pool"]) -> str:
        """Count and name the chosen pools, the slowest first."""
        order = np.argsort(-np.maximum(self.stock_s, self.wander_s), kind="stable")
        names = [self._study.pools[pool] for pool in order if chosen[pool]]
        return f"{counted(len(names), self._study.pool_noun)}: {some(names)}"


def _times(
    drains: _Drains, margin: _ByPool, *, height: _ByPool, start: _ByPool, material_bps: _ByPool
) -> _Times:
    """Return the settling times of a level that moves between 0 and `height` bits, and loses key at 0.

    The level begins at `start`, and gains `margin` bit/s on average. A loss below `material_bps` is ignored.
    """
    is_starved = margin < 0
    pace_bps = np.maximum(np.abs(margin), _TINY)
    kappa = drains.exponent(margin)

    # A starved pool has settled once it has gathered its usual stock, 1/|κ|. Any other has settled once it
    # could have run dry.
    gathering_s = 1 / np.abs(kappa) / pace_bps
    emptying_s = height / np.maximum(drains.emptying_bps(kappa), _TINY)
    drifting_s = np.where(is_starved, gathering_s, emptying_s)
    stock_s = np.where(is_starved, np.maximum(start, 0) / pace_bps, 0)
    # Even with no margin either way, the level diffuses over the whole height. That bounds both times.
    diffusing_s = height**2 / np.maximum(2 * drains.variance(), _TINY)

    # A diffusion loses margin/(exp(κ·height) − 1). A wide margin loses no more than the drains take.
    at_stake_bps = np.where(is_starved, pace_bps, np.minimum(pace_bps, drains.typical_bps()))
    growth = np.expm1(np.minimum(kappa * height, _LARGEST_POWER))
    lost_bps = at_stake_bps / np.maximum(np.abs(growth), _TINY)
    matters = lost_bps > material_bps
    return _Times(
        stock=np.where(matters, np.minimum(stock_s, diffusing_s), 0),
        wander=np.where(matters, np.minimum(drifting_s, diffusing_s), 0),
    )


def _drains(topology: Topology, params: Params, rates: Rates, backup_bps: _ByPool, drawn: _ByPool) -> _Drains:
    """Return the drains of pools that serve the share `drawn` of their demand."""
    events = np.asarray(events_of(params))
    table = np.asarray(rates.table)
    parts = topology.entry_slices

    # A chain's disturbance is one source for each pool that the chain feeds.
    history = topology.history
    starts_per_s = np.asarray(history.sources * history.source_size) * events[RATE][None]
    step_bps, down_bps = _supply_losses(topology, table)
    undetoured_bps = down_bps
    if topology.detours is not None:
        # The detours of a chain that is down make up for a part of its key, unless a site stops them too.
        undetoured_bps = np.maximum(down_bps - backup_bps[topology.chain_pools], 0)
    described = kinds_of(params)
    lost_bps = {number: step_bps[:, 1 << bit] for bit, number in enumerate(lossy(described))}
    for number, kind in enumerate(described):
        if kind.stops_key and not kind.is_periodic:
            lost_bps[number] = down_bps if kind.strikes == "site" else undetoured_bps
    kinds = [
        _Sources.of(topology.chain_pools, bps, starts_per_s[:, [kind]], events[DURATION, kind])
        for kind, bps in lost_bps.items()
    ]

    # A site's bursts are one source for each of its draws.
    burst_bps = table[MEAN, parts.bursts] * drawn[topology.draw_pool]
    kinds.append(_Sources.of(topology.draw_pool, burst_bps, events[RATE, BURST], events[DURATION, BURST]))
    return _Drains(_Sources.joined(kinds), noise=table[VARIANCE, parts.calm] * drawn**2)


def _supply_losses(
    topology: Topology, table: Float[np.ndarray, "channel entry"]
) -> tuple[Float[np.ndarray, "chain loss_state end"], Float[np.ndarray, "chain end"]]:
    """Return the bit/s that each pool of a chain loses in each loss state, and while the chain is down."""
    parts = topology.entry_slices
    chain_pools = np.asarray(topology.chain_pools)
    ends = chain_pools.shape[1]

    # The first conditions are the chains' usual ones. The others come from replayed events.
    condition_change = table[SUPPLY, parts.conditions].reshape(-1, topology.loss_states, ends)
    step_bps = -condition_change[: topology.chains]
    down_bps = -table[SUPPLY, parts.down].reshape(chain_pools.shape)
    return step_bps, down_bps
