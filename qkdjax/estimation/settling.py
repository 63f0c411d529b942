"""How long each pool takes to forget the level at which it began, in closed form.

Disturbances and bursts are on/off sources that drain a pool. With Λ(θ) the rate at which the cumulant
generating function of the net drain grows, the root κ ≠ 0 of Λ gives the scale 1/|κ| over which the level
wanders, and Λ′(κ) the speed at which a pool with a positive margin empties when it does.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from qkdjax.core import limits
from qkdjax.core.errors import some
from qkdjax.core.wording import counted
from qkdjax.model.entries import LOSS_STATES, STEPPED
from qkdjax.model.events import BURST, CUT, DURATION, LOSS_STEP, OUTAGE, OWN_CUT, RATE, events_of
from qkdjax.model.long_run import ROUNDING
from qkdjax.model.params import Params
from qkdjax.model.rates import MEAN, SUPPLY, VARIANCE, Rates
from qkdjax.model.settings import DAY
from qkdjax.study import Study

# A pool's figures are off by about the share of the window that it spends settling. This much is let pass.
_TOLERATED_SHARE = 0.1
_MATERIAL_LOSS = (
    0.1  # a pool that loses less than this share of the tightest SLA's allowance turns no verdict
)
_LOG_KAPPA_RANGE = -50.0, 0.0  # of |κ| per bit
_BISECTIONS = 16


class _Drains(NamedTuple):
    """The on/off sources that take key from the pools. Maintenance is not random, so it is not among them."""

    pool: Int[np.ndarray, " source"]
    bps: Float[np.ndarray, " source"]  # what it takes while it is on
    starts_per_s: Float[np.ndarray, " source"]
    ends_per_s: Float[np.ndarray, " source"]
    noise: Float[np.ndarray, " pool"]  # the variance of a second's demand

    @property
    def on_share(self) -> Float[np.ndarray, " source"]:
        return self.starts_per_s / (self.starts_per_s + self.ends_per_s)

    def by_pool(self, values: Float[np.ndarray, " source"]) -> Float[np.ndarray, " pool"]:
        return np.bincount(self.pool, values, len(self.noise))

    def variance(self) -> Float[np.ndarray, " pool"]:
        """Λ″(0): how fast the variance of the level grows, in bit²/s."""
        memory_s = 1 / (self.starts_per_s + self.ends_per_s)
        return self.noise + self.by_pool(2 * self.on_share * (1 - self.on_share) * self.bps**2 * memory_s)

    def excess(self, theta: Float[np.ndarray, " pool"]) -> Float[np.ndarray, " pool"]:
        """Λ(θ)/θ at a margin of 0: the sources' effective bandwidth, less their mean."""
        tilt = theta[self.pool] * self.bps
        slack = self.starts_per_s + self.ends_per_s - tilt
        root = np.sqrt(slack**2 + 4 * self.starts_per_s * tilt)
        # The two forms are equal, and each avoids the other's cancellation.
        gentle = 2 * self.starts_per_s / np.where(slack > 0, root + slack, 1)
        steep = (root - slack) / np.where(slack > 0, 1, 2 * tilt)
        effective_share = np.where(slack > 0, gentle, steep)
        return self.by_pool((effective_share - self.on_share) * self.bps) + theta * self.noise / 2

    def exponent(self, margin: Float[np.ndarray, " pool"]) -> Float[np.ndarray, " pool"]:
        """κ, which has the sign of the margin."""
        sign = np.where(margin < 0, -1.0, 1.0)
        low, high = (np.full(len(margin), end) for end in _LOG_KAPPA_RANGE)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            beyond = sign * self.excess(sign * np.exp(middle)) > sign * margin
            low = np.where(beyond, low, middle)
            high = np.where(beyond, middle, high)
        return sign * np.exp(high)


class _Times(NamedTuple):
    """Seconds for each pool, and 0 where its losses are too small to matter."""

    stock: Float[np.ndarray, " pool"]  # for which it lives off the key that it began with
    wander: Float[np.ndarray, " pool"]  # that chance takes to spread its level out


class Settling:
    """`stock_s` and `wander_s` are the longest of the `_Times` under QKD-only and Hybrid.

    `backup_bps` is what each pool still gets while its best link is down.
    """

    def __init__(
        self, study: Study, params: Params, rates: Rates, backup_bps: Float[np.ndarray, " pool"]
    ) -> None:
        self._study = study
        self._years = params.finance.years
        _, b_min, b_max, phi = map(np.asarray, rates.buffers)
        supply, demand = map(np.asarray, rates.mean)
        qkd_start, hybrid_start = map(np.asarray, rates.start)
        margin = supply * (1 + ROUNDING) - demand
        self.starved: Bool[np.ndarray, " pool"] = margin < 0

        material_bps = np.where(demand > 0, _MATERIAL_LOSS * params.traffic.allowed.min() * demand, np.inf)
        drains = _drains(study, params, rates, backup_bps, drawn=np.ones_like(phi))
        in_fallback = _drains(study, params, rates, backup_bps, drawn=1 - phi)
        whole = _times(drains, margin, b_max, qkd_start, material_bps)
        headroom = _times(drains, margin, b_max - b_min, hybrid_start - b_min, material_bps)
        # Only a starved pool stays in its reserve for long.
        reserve = _times(
            in_fallback,
            margin + phi * demand,
            b_min,
            np.minimum(hybrid_start, b_min),
            np.where(self.starved, material_bps, np.inf),
        )
        self.stock_s = np.maximum(whole.stock, headroom.stock + reserve.stock)
        self.wander_s = np.max([whole.wander, headroom.wander, reserve.wander], axis=0)

    def warnings(self) -> list[str]:
        run = self._study.settings.run
        tolerated_s = run.warmup_s + _TOLERATED_SHARE * (run.end_s - run.warmup_s)
        stocked = self.stock_s > tolerated_s
        slow = ~stocked & (self.wander_s > tolerated_s)
        warnings = []
        if stocked.any():
            fix = "Set run.start=steady."
            if run.start == "steady":
                fix = (
                    f"That stock lasts into the end of finance.years={self._years}, and is never made good. "
                    "Raise their supply, or lower buffer.b_max to see them without it."
                )
            warnings.append(f"The figures rest on the first stock of key at {self._named(stocked)}. {fix}")
        if slow.any():
            days = math.ceil(
                (self.wander_s[slow].max() - run.warmup_s) / _TOLERATED_SHARE / DAY + run.warmup_s / DAY
            )
            fix = (
                f"Raise run.days to {days}, or give" if days <= limits.DAYS else "No run is long enough: give"
            )
            warnings.append(
                f"The run is too short for the buffers to settle at {self._named(slow)}. Their figures "
                f"depend on how they start. {fix} them more supply or a smaller buffer.b_max."
            )
        return warnings

    def _named(self, chosen: Bool[np.ndarray, " pool"]) -> str:
        """The count and the names of these pools, the slowest first."""
        order = np.argsort(-np.maximum(self.stock_s, self.wander_s), kind="stable")
        names = [self._study.pools[pool] for pool in order if chosen[pool]]
        return f"{counted(len(names), self._study.pool_noun)}: {some(names)}"


def _times(
    drains: _Drains,
    margin: Float[np.ndarray, " pool"],
    height: Float[np.ndarray, " pool"],
    start: Float[np.ndarray, " pool"],
    material_bps: Float[np.ndarray, " pool"],
) -> _Times:
    """For a level that moves between 0 and `height` bits, and loses key at 0."""
    tiny = 1e-30  # keeps a quotient finite where nothing moves the level
    kappa = drains.exponent(margin)
    pace = np.maximum(np.abs(margin), tiny)
    # A starved pool has settled once it has gathered its usual stock, 1/|κ|. Any other, once it could have
    # run dry, which it does at the speed Λ′(κ).
    step = 1.01
    emptying = (drains.excess(step * kappa) - drains.excess(kappa)) / (step - 1)
    drifting_s = np.where(margin < 0, 1 / np.abs(kappa) / pace, height / np.maximum(emptying, tiny))
    # With no margin either way, the level diffuses over the whole height.
    diffusing_s = height**2 / np.maximum(2 * drains.variance(), tiny)

    # A diffusion loses margin/(exp(κ·height) − 1). A wide margin loses no more than the sources take.
    taken = drains.by_pool(drains.on_share * drains.bps) + np.sqrt(drains.noise)
    at_stake = np.where(margin < 0, pace, np.minimum(pace, taken))
    lost_bps = at_stake / np.maximum(np.abs(np.expm1(np.minimum(kappa * height, 100))), tiny)
    matters = lost_bps > material_bps
    stock_s = np.where(margin < 0, np.maximum(start, 0) / pace, 0)
    return _Times(
        stock=np.where(matters, np.minimum(stock_s, diffusing_s), 0),
        wander=np.where(matters, np.minimum(drifting_s, diffusing_s), 0),
    )


def _drains(
    study: Study,
    params: Params,
    rates: Rates,
    backup_bps: Float[np.ndarray, " pool"],
    drawn: Float[np.ndarray, " pool"],
) -> _Drains:
    """The sources of a study whose pools serve the share `drawn` of their demand."""
    topology = study.topology
    history = topology.history
    events = events_of(params)
    table = np.asarray(rates.table)
    ends = np.asarray(topology.chain_pools)

    parts = topology.entry_slices
    calm = table[:, parts.calm]
    bursts = table[:, parts.bursts]
    condition_change = table[SUPPLY, parts.conditions].reshape(-1, LOSS_STATES, ends.shape[1])
    step_bps = -condition_change[: topology.chains, STEPPED]
    down_bps = -table[SUPPLY, parts.down].reshape(ends.shape)
    if topology.detours is not None:
        # The detours of a chain that is down make up for a part of its key.
        down_bps = np.maximum(down_bps - backup_bps[ends], 0)

    starts = np.asarray(history.sources * history.source_size) * np.asarray(events[RATE])[None]
    by_kind: list[tuple[ArrayLike, ...]] = []
    for kind in (OUTAGE, LOSS_STEP, CUT, OWN_CUT):
        bps = step_bps if kind == LOSS_STEP else down_bps
        by_kind.append((ends, bps, starts[:, [kind]], 1 / events[DURATION, kind]))
    burst_bps = bursts[MEAN] * drawn[topology.draw_pool]
    by_kind.append((topology.draw_pool, burst_bps, events[RATE, BURST], 1 / events[DURATION, BURST]))
    columns = zip(*(np.broadcast_arrays(*sources) for sources in by_kind), strict=True)
    pool, bps, starts_per_s, ends_per_s = (np.concatenate(column, axis=None) for column in columns)
    acts = (bps > 0) & (starts_per_s > 0)
    return _Drains(pool[acts], bps[acts], starts_per_s[acts], ends_per_s[acts], calm[VARIANCE] * drawn**2)
