"""The path of one pool's buffer through the worst event that the first seeds hold: `trace.csv`.

The solvers keep only shares of time. So the worst lane is found from those, and its level is then followed
again, at mean demand, under QKD-only and Hybrid.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from qkdjax.core.precision import in_float64
from qkdjax.estimation.simulation import rates_at, simulate
from qkdjax.model.buffer import advance
from qkdjax.model.rates import MEAN, SUPPLY
from qkdjax.model.service import FALLBACK, HYBRID, QKD_ONLY, UNSERVED
from qkdjax.model.settings import HOUR
from qkdjax.study import Study

_SEARCHED_LANES = 30_000
_TRACE_POINTS = 600  # evenly spaced; the segments' ends come on top

# The trace shows the worst segment, with some time before it and after it. Both are in units of the
# segment's length, or of the shortest span if that is longer.
_SHORTEST_SPAN_S = 600.0
_SPANS_BEFORE = 0.5
_SPANS_AFTER = 1.5


class Trace(NamedTuple):
    """The rows of `trace.csv`, and the facts that say which pool and seed they are of."""

    table: pd.DataFrame
    facts: dict[str, Any]


class _Path(NamedTuple):
    """A lane at a list of times. All but the level are of the step that ends at each time."""

    level: Float[np.ndarray, "time keyed"]
    unserved_bits: Float[np.ndarray, "time keyed"]
    supply_bps: Float[np.ndarray, " time"]
    demand_bps: Float[np.ndarray, " time"]


class _Lane(NamedTuple):
    """One pool's timeline under one seed, with its buffer."""

    ends: Int[np.ndarray, " segment"]  # in seconds
    supply_bps: Float[np.ndarray, " segment"]
    demand_bps: Float[np.ndarray, " segment"]
    start: Float[np.ndarray, " keyed"]  # the level at time 0
    b_min: float
    b_max: float
    phi: float

    def follow(self, times: Float[np.ndarray, " time"]) -> _Path:
        """Follow the buffer from time 0 through `times`, which must hold every segment's end on the way."""
        segment = np.minimum(np.searchsorted(self.ends, times), len(self.ends) - 1)
        seconds = np.diff(times, prepend=0.0)
        supply_bps = self.supply_bps[segment]
        demand_bps = self.demand_bps[segment]

        # Steps of no length fill up to a power of two, so that there are few shapes to compile.
        count = len(times)
        padding = (0, 2 ** count.bit_length() - count)
        phi = np.array([0.0, self.phi])  # QKD-only moves no traffic to PQC
        level, unserved_bits = _levels(
            np.pad(seconds, padding),
            np.pad(supply_bps, padding),
            np.pad(demand_bps, padding),
            self.start,
            self.b_min,
            self.b_max,
            phi,
        )
        return _Path(level[:count], unserved_bits[:count], supply_bps, demand_bps)


def worst_event(study: Study) -> Trace | None:
    """Trace both buffers around the segment that left QKD-only the most key short.

    Only the first seeds are searched. Return None if no buffer fell below b_min in them.
    """
    rates = rates_at(study)
    searched = min(study.seeds, max(1, _SEARCHED_LANES // len(study.pools)))
    first_seeds = study.replace(
        {
            "solver": "event",
            "run": {"seeds": searched, "precision": None, "budget_s": None},
            "run.rare_events": False,
        }
    )
    worst = _worst_seed_and_pool(first_seeds)
    if worst is None:
        return None
    seed, pool = worst

    lane = _lane_of(first_seeds, rates, seed, pool)
    run = study.settings.run
    first_s, last_s = _worst_period(lane, run.warmup_s, run.end_s)
    facts = {
        "node": first_seeds.pools[pool],
        "seed": seed,
        "searched_seeds": searched,
        "b_min": lane.b_min,
        "b_max": lane.b_max,
    }
    return Trace(_trace_table(lane, first_s, last_s), facts)


def _worst_seed_and_pool(study: Study) -> tuple[int, int] | None:
    """Return the lane in which QKD-only left the largest share unserved, or else was longest below b_min."""
    by_seed = simulate(study, groups="seed").shares.groups[:, 0]  # the study is the only point
    for share in (UNSERVED, FALLBACK):
        by_lane = by_seed[..., share, QKD_ONLY]
        if by_lane.any():
            seed, pool = np.unravel_index(np.argmax(by_lane), by_lane.shape)
            return int(seed), int(pool)
    return None


def _lane_of(study: Study, rates: Any, seed: int, pool: int) -> _Lane:
    """Draw one lane again. `rates` is what `rates_at` returned, with a last axis of one point."""
    ends, channels = study.sampler.lane_rates(rates.table[..., 0], seed)[pool]
    buffers = rates.buffers
    return _Lane(
        ends=ends,
        supply_bps=channels[SUPPLY],
        demand_bps=float(buffers.session[pool, 0]) + channels[MEAN],
        start=np.array([level[pool, 0] for level in rates.start]),
        b_min=float(buffers.b_min[pool, 0]),
        b_max=float(buffers.b_max[pool, 0]),
        phi=float(buffers.phi[pool, 0]),
    )


def _worst_period(lane: _Lane, warmup_s: float, end_s: float) -> tuple[float, float]:
    """Return the first and last second to show, around the worst segment that ends after the warm-up."""
    path = lane.follow(lane.ends.astype(float))
    # The key that QKD-only lacks after each segment: what went unserved, and what would fill the buffer.
    lacking_bits = path.unserved_bits[:, QKD_ONLY] + (lane.b_max - path.level[:, QKD_ONLY])
    worst = np.argmax(np.where(lane.ends > warmup_s, lacking_bits, -1))

    starts = np.concatenate([[0], lane.ends[:-1]])
    span_s = max(float(lane.ends[worst] - starts[worst]), _SHORTEST_SPAN_S)
    first_s = max(starts[worst] - _SPANS_BEFORE * span_s, 0)
    last_s = min(lane.ends[worst] + _SPANS_AFTER * span_s, end_s)
    return first_s, last_s


def _trace_table(lane: _Lane, first_s: float, last_s: float) -> pd.DataFrame:
    """Return the levels and rates between two times. The buffer is followed from time 0 to get there."""
    times = np.union1d(np.linspace(first_s, last_s, _TRACE_POINTS), lane.ends[lane.ends < last_s])
    path = lane.follow(times)
    shown = times >= first_s
    return pd.DataFrame(
        {
            "time_h": times[shown] / HOUR,
            "qkd_bits": path.level[shown, QKD_ONLY],
            "hybrid_bits": path.level[shown, HYBRID],
            "supply_bps": path.supply_bps[shown],
            "demand_bps": path.demand_bps[shown],
        }
    )


@in_float64
def _levels(seconds: Any, supply: Any, demand: Any, start: Any, b_min: Any, b_max: Any, phi: Any) -> Any:
    """Return the level after each step of constant rates, and the bits that went unserved in it."""

    def step(level: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        step_s, supply_bps, demand_bps = inputs
        level, _, unserved = advance(level, supply_bps, demand_bps, b_min, b_max, phi, step_s)
        return level, (level, unserved)

    _, by_step = jax.lax.scan(step, start, (seconds, supply, demand))
    return by_step
