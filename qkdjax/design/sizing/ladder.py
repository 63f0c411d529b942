"""Pick each pool's buffer from a *ladder* of sizes, given what the pool loses on every rung.

Pools do not affect each other, so one closed form or one simulation of all rungs gives those losses. Each
pool starts on the rung that costs least. While an SLA is missed, those pools climb that help most for the
money.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qkdjax.core.result import Monitor
from qkdjax.design.options import Options
from qkdjax.design.sizing import repairs
from qkdjax.design.sizing.limits import Limits, Losses
from qkdjax.estimation.reuse import checkpointed
from qkdjax.model.params import Buffer
from qkdjax.model.settings import HOUR
from qkdjax.model.topology import Topology
from qkdjax.study import Study

_EVEN_RUNGS = 32
# A simulated ladder has its rungs at these logarithmic distances from a guess, and at both bounds.
_AROUND = np.array([-np.inf, -0.7, -0.3, -0.12, -0.04, 0, 0.04, 0.12, 0.25, 0.5, 1.0, 1.8, np.inf])
_GROUPS = 16
_CLEARANCE_S = 2.1  # of peak load above b_min, so that the noise of single seconds starts no fallback
_SIGNIFICANT = 2  # standard errors by which a simulation must differ from the closed form to count half
_NEAR_BEST = 0.7  # pools climb together if they help at least this share of the most for the money
_SHORT_OF_TOP = 1.05  # where even the top rungs leave no full margin, this much more downtime will do


class Buffers(NamedTuple):
    """The reserve and the capacity of each pool, on every rung or on the one that is chosen, and its φ."""

    b_min: Float[np.ndarray, "*rung pool"]
    b_max: Float[np.ndarray, "*rung pool"]
    phi: Float[np.ndarray, " pool"]

    def on(self, rung: Int[np.ndarray, " pool"]) -> "Buffers":
        """Return the buffer of each pool on its own rung."""
        pools = np.arange(len(rung))
        return Buffers(self.b_min[rung, pools], self.b_max[rung, pools], self.phi)


class Ladder:
    """The buffers that the bounds allow the pools of a topology, if they carry these mean and peak loads.

    A variable that may not change keeps its value in the site table, or else that of the study. Otherwise φ
    is as high as it may be, and so is b_min wherever early fallback makes a buffer last longer.
    """

    def __init__(
        self, study: Study, options: Options, topology: Topology, load_bps: np.ndarray, peak_bps: np.ndarray
    ) -> None:
        self._options = options
        self._peak_bps = peak_bps
        self._falls_back_early = repairs.still_drawn(study, options) < 1
        usual: Buffer = study.params.buffer
        self._own_b_min = np.where(topology.b_min.known, topology.b_min.value, usual.b_min)
        self._b_min_moves = ~topology.b_min.known & ("b_min" in options.moving)
        self._phi = np.where(topology.phi.known, topology.phi.value, options.highest_phi(usual))

        lowest, highest = options.b_max
        oldest = np.full(len(load_bps), np.inf)
        if options.max_key_age_hours is not None:
            is_used = load_bps > 0
            oldest[is_used] = np.maximum(options.max_key_age_hours * HOUR * load_bps[is_used], 1)
        # A plan cannot know beforehand how little a pool will carry, so key age overrules the lower bound.
        top = np.minimum(highest, oldest)
        bottom = np.minimum(max(lowest, options.b_min[0] / options.reserve_share), top)
        bottom = np.maximum(bottom, np.where(self._b_min_moves, 0, self._own_b_min / options.reserve_share))

        b_max_moves = ~topology.b_max.known & ("b_max" in options.moving)
        own_b_max = np.where(topology.b_max.known, topology.b_max.value, usual.b_max)
        self._bottom = np.where(b_max_moves, bottom, own_b_max)
        self._top = np.where(b_max_moves, np.maximum(top, bottom), own_b_max)

    def even(self) -> Buffers:
        """Return rungs that span each pool's whole range in equal ratios."""
        return self._with_reserves(np.geomspace(self._bottom, self._top, _EVEN_RUNGS))

    def around(self, guess: Float[np.ndarray, " pool"]) -> Buffers:
        """Return fewer rungs, which lie closest together at each pool's `guess` of b_max."""
        return self._with_reserves(np.clip(np.outer(np.exp(_AROUND), guess), self._bottom, self._top))

    def _with_reserves(self, b_max: np.ndarray) -> Buffers:
        lowest, highest = self._options.b_min
        wanted = np.clip(
            b_max - _CLEARANCE_S * self._peak_bps, lowest, highest if self._falls_back_early else lowest
        )
        b_min = np.minimum(wanted, self._options.reserve_share * b_max)
        return Buffers(np.where(self._b_min_moves, b_min, self._own_b_min), b_max, self._phi)


def simulated_losses(study: Study, monitor: Monitor, rungs: Buffers, architecture: int) -> Losses:
    """Simulate every rung on the study's seeds, and return the losses of one architecture."""
    points = {
        f"buffer.{name}": np.broadcast_to(values, rungs.b_max.shape)
        for name, values in rungs._asdict().items()
    }
    simulation = checkpointed(
        study.with_fixed_bursts(), monitor, points, groups=_GROUPS, width=len(rungs.b_max)
    )
    keyed = architecture - 1  # PQC-only has no shares
    shares = simulation.shares[simulation.points.source][..., keyed]
    return Losses(np.clip(shares.estimate, 0, 1), shares.variance() * simulation.seeds)


def corrected(closed_form: Losses, simulated: Losses, seeds: int) -> Losses:
    """Return the closed form, moved to the simulation as far as that contradicts it beyond chance.

    Frequent events so count as they were simulated. A rare one that the seeds had once, or never, leaves the
    closed form nearly as it is, and no buffer is fitted to it.
    """
    difference = simulated.shares - closed_form.shares
    by_chance = _SIGNIFICANT**2 * np.maximum(closed_form.variance, simulated.variance) / seeds
    weight = difference**2 / np.maximum(difference**2 + by_chance, 1e-300)
    variance = closed_form.variance + weight * (simulated.variance - closed_form.variance)
    return Losses(closed_form.shares + weight * difference, variance)


def climb(
    losses: Losses,
    cost: Float[np.ndarray, "rung pool"],
    limits: Limits,
    bits: Float[np.ndarray, "rung pool"],
    most_bits: float,
) -> Int[np.ndarray, " pool"]:
    """Return the rung of each pool that keeps the `limits` at little `cost`, as far as any rung can.

    The pools' `bits` add up to no more than `most_bits`, unless the lowest rungs already do.
    """
    pools = np.arange(cost.shape[1])
    rung = _climb_from(cost.argmin(axis=0), losses, cost, limits, bits, np.inf)
    if bits[rung, pools].sum() <= most_bits:
        return rung
    # Storage is scarce, so all of it goes to the limits, and each bit to where it helps most.
    return _climb_from(np.zeros_like(rung), losses, bits, limits, bits, most_bits)


def trimmed(rung: np.ndarray, losses: Losses, cost: np.ndarray, limits: Limits) -> Int[np.ndarray, " pool"]:
    """Take pools down a rung wherever that saves money and breaks no limit, since `climb` may overshoot."""
    pools = np.arange(len(rung))
    allowed = np.maximum(limits.most, limits.guarded(losses.on(rung)))
    saving = cost[rung, pools] - cost[np.maximum(rung - 1, 0), pools]
    for pool in np.argsort(-saving, kind="stable")[: np.sum(saving > 0)]:
        lower = rung - (pools == pool)
        if (limits.guarded(losses.on(lower)) <= allowed).all():
            rung = lower
    return rung


def _climb_from(
    rung: np.ndarray, losses: Losses, cost: np.ndarray, limits: Limits, bits: np.ndarray, most_bits: float
) -> Int[np.ndarray, " pool"]:
    pools = np.arange(len(rung))
    limits = limits.only(limits.guarded(losses.on(rung)) > limits.most)
    on_top = losses.on(np.full_like(rung, len(cost) - 1))
    at_best = limits.guarded(on_top)
    aim = np.where(at_best <= limits.most, limits.most, _SHORT_OF_TOP * at_best)
    aim[limits.unavailability(on_top) > limits.most] = np.inf  # storage would be wasted on these

    while True:
        urgency = (limits.guarded(losses.on(rung)) > aim) / np.maximum(limits.most, 1e-300)
        if not urgency.any():
            return rung
        harm = np.einsum("rps,ps->rp", losses.shares, limits.terms.slopes(urgency, len(pools)))
        help_for_money = (harm[rung, pools] - harm) / np.maximum(cost - cost[rung, pools], 1e-9)
        bits_left = most_bits - bits[rung, pools].sum()
        is_higher = np.arange(len(cost))[:, None] > rung[None]
        help_for_money[~is_higher | (bits - bits[rung, pools] > bits_left)] = 0
        best = help_for_money.max(axis=0)
        if best.max() <= 0:
            return rung
        # Of the rungs that help a pool about equally for the money, it takes the lowest.
        next_rung = (help_for_money >= _NEAR_BEST * best[None]).argmax(axis=0)
        raised = np.where(best >= _NEAR_BEST * best.max(), next_rung, rung)
        if bits[raised, pools].sum() > most_bits:
            raised = np.where(pools == best.argmax(), next_rung, rung)
        rung = raised
