"""The path of one buffer through the worst event that the first seeds hold."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from qkdjax.core.precision import in_float64
from qkdjax.estimation.simulation import rates_at, simulate
from qkdjax.model.buffer import advance
from qkdjax.model.service import FALLBACK, HYBRID, QKD_ONLY, UNSERVED
from qkdjax.model.settings import HOUR
from qkdjax.study import Study

_SEARCHED_LANES = 30_000
_TRACE_POINTS = 600


@in_float64
def _levels(seconds: Any, supply: Any, demand: Any, start: Any, b_min: Any, b_max: Any, phi: Any) -> Any:
    def body(level: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        length, given, wanted = inputs
        level, _, unserved = advance(level, given, wanted, b_min, b_max, phi, length)
        return level, (level, unserved)

    return jax.lax.scan(body, start, (seconds, supply, demand))[1]


def worst_event(study: Study) -> tuple[pd.DataFrame, dict[str, Any]] | None:
    """Both buffers, at mean demand, around the segment that left QKD-only the most key short.

    The first seeds are searched. Returns the trace and where it is from, or None if no buffer
    fell below b_min.
    """
    rates, run = rates_at(study), study.settings.run
    searched = min(study.seeds, max(1, _SEARCHED_LANES // len(study.pools)))
    first_seeds = {"solver": "event", "run": {"seeds": searched, "precision": None, "budget_s": None}}
    study = study.replace(first_seeds | {"run.rare_events": False})
    shares = simulate(study, groups="seed").shares.groups[:, 0, ..., QKD_ONLY]
    fallback, unserved = shares[..., FALLBACK], shares[..., UNSERVED]
    if not (fallback.any() or unserved.any()):
        return None
    seed, pool = np.unravel_index(np.argmax(unserved if unserved.any() else fallback), fallback.shape)

    ends, (supply, messages, _, _) = study.sampler.lane_rates(rates.table[..., 0], int(seed))[pool]
    starts = np.concatenate([[0], ends[:-1]])
    session, b_min, b_max, phi = (float(values[pool, 0]) for values in rates.buffers)
    demand = session + messages
    start = np.array([level[pool, 0] for level in rates.start])

    def follow(times: np.ndarray) -> tuple[np.ndarray, ...]:
        segment = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
        padding = (0, (1 << len(times).bit_length()) - len(times))  # few shapes, so few compilations
        inputs = (
            np.pad(values, padding)
            for values in (np.diff(times, prepend=0.0), supply[segment], demand[segment])
        )
        level, short = _levels(*inputs, start, b_min, b_max, np.array([0.0, phi]))
        return level[: len(times)], short[: len(times)], supply[segment], demand[segment]

    level, short, _, _ = follow(ends.astype(float))
    worst = np.argmax(np.where(ends > run.warmup_s, short[:, QKD_ONLY] + (b_max - level[:, QKD_ONLY]), -1))
    span = max(float(ends[worst] - starts[worst]), 600.0)
    first, last = max(starts[worst] - span / 2, 0), min(ends[worst] + 1.5 * span, run.end_s)
    times = np.union1d(np.linspace(first, last, _TRACE_POINTS), ends[ends < last])
    level, _, supplied, demanded = (values[times >= first] for values in follow(times))
    trace = {
        "time_h": times[times >= first] / HOUR,
        "qkd_bits": level[:, QKD_ONLY],
        "hybrid_bits": level[:, HYBRID],
    }
    where = {
        "node": study.pools[pool],
        "seed": int(seed),
        "searched_seeds": searched,
        "b_min": b_min,
        "b_max": b_max,
    }
    return pd.DataFrame(trace | {"supply_bps": supplied, "demand_bps": demanded}), where
