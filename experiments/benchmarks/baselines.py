"""The paper's recursion as a plain NumPy loop and as a tuned Numba loop, to time the solvers against.

Both step through every second of the same timelines as the solvers, for QKD-only and Hybrid together. They
return each site's shares of time in fallback and of demand unserved, for each architecture and point.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from jaxtyping import Float

from benchmarks.timing import THREADS
from qkdjax import Study
from qkdjax.estimation.simulation import rates_at

Shares = Float[np.ndarray, "site share architecture point"]

_BLOCK = 1024  # steps of noise drawn at once, and summed in float32 before they go into float64


def numpy_loop(study: Study, seed: int, seconds: int) -> Shares:
    """Step through the first `seconds` of one point, warm-up included, for all sites at once."""
    rates = rates_at(study)
    by_site = []
    for ends, segment_rates in study.sampler.lane_rates(rates.table[..., 0], seed):
        segment_of_second = np.searchsorted(ends, np.arange(seconds), "right")
        by_site.append(segment_rates[:, segment_of_second])
    supply, mean, variance, _ = np.stack(by_site, axis=2)

    session, b_min, b_max, hybrid_phi = (each[:, 0] for each in rates.buffers)
    phi = np.stack([np.zeros_like(hybrid_phi), hybrid_phi])  # QKD-only moves nothing to PQC
    level = np.stack(rates.start)[..., 0]
    fallback = np.zeros_like(level)
    unserved = np.zeros_like(level)
    random = np.random.default_rng(seed)
    for second in range(seconds):
        demand = session + mean[second] + np.sqrt(variance[second]) * random.standard_normal(len(session))
        below = level < b_min
        left = level - (1 - phi * below) * demand
        fallback += below
        unserved += np.maximum(-left, 0)
        level = np.minimum(b_max, np.maximum(left, 0) + supply[second])

    shares = np.stack([fallback / seconds, unserved / (session + mean).sum(axis=0)])
    return shares.transpose(2, 0, 1)[..., None]


def numba_loop(study: Study, seed: int, points: Mapping[str, np.ndarray] | None = None) -> Shares:
    """Step through one whole seed, one site at a time on each thread."""
    rates = rates_at(study, points)
    run = study.settings.run
    lanes = study.sampler.lane_rates(rates.table, seed)

    def for_both(values: np.ndarray) -> np.ndarray:
        """Repeat the points, for QKD-only and then for Hybrid."""
        return np.tile(values, 2).astype(np.float32)

    def solve(site: int) -> np.ndarray:
        ends, (supply, messages, variance, _) = lanes[site]
        session, b_min, b_max, hybrid_phi = (each[site] for each in rates.buffers)
        demand = session + messages
        phi = np.append(np.zeros_like(hybrid_phi), hybrid_phi)
        start = np.concatenate([level[site] for level in rates.start])
        buffer = np.array([for_both(b_min), for_both(b_max), phi, start], np.float32)
        key = np.random.default_rng([seed, site]).integers(2**63, dtype=np.uint64)
        spread = np.sqrt(variance)
        totals = _site(ends, for_both(supply), for_both(demand), for_both(spread), buffer, run.warmup_s, key)

        fallback_s, unserved_bits = totals.reshape(2, 2, -1)
        counted_s = np.diff(np.maximum(ends, run.warmup_s), prepend=run.warmup_s)
        return np.stack([fallback_s / (run.end_s - run.warmup_s), unserved_bits / (counted_s @ demand)])

    with ThreadPoolExecutor(THREADS) as pool:
        return np.stack(list(pool.map(solve, range(len(lanes)))))


@numba.njit(nogil=True, fastmath=True)
def _site(
    ends: np.ndarray,
    supply: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    buffer: np.ndarray,
    warmup_s: int,
    key: Any,
) -> np.ndarray:
    """Return one site's seconds in fallback and bits unserved.

    `buffer` has rows for b_min, b_max, φ and the first level. The last axis of each array holds the
    architectures × points, which share each draw and so fill the CPU's vectors.
    """
    level = buffer[3].copy()
    totals = np.zeros((2, len(level)))
    now = 0
    for segment in range(len(ends)):
        while now < ends[segment]:
            steps = min(_BLOCK, ends[segment] - now)
            noise = _normals(key, now, steps)
            if len(level) == 2:
                sums = _one_point(level, noise, supply[segment], mean[segment], spread[segment], buffer)
            else:
                sums = _many_points(level, noise, supply[segment], mean[segment], spread[segment], buffer)
            if now >= warmup_s:
                totals += sums
            now += steps
    return totals


@numba.njit(fastmath=True)
def _many_points(level: Any, noise: Any, supply: Any, mean: Any, spread: Any, buffer: Any) -> np.ndarray:
    """Move `level` on by one step for each draw, and return the sums of fallback and unserved key."""
    b_min = buffer[0]
    b_max = buffer[1]
    phi = buffer[2]
    fallback = np.zeros_like(level)
    unserved = np.zeros_like(level)
    for draw in noise:
        for i in range(len(level)):
            demand = mean[i] + spread[i] * draw
            level[i], below, short = _step(level[i], demand, supply[i], b_min[i], b_max[i], phi[i])
            fallback[i] += below
            unserved[i] += short
    return np.stack((fallback, unserved))


@numba.njit(fastmath=True)
def _one_point(level: Any, noise: Any, supply: Any, mean: Any, spread: Any, buffer: Any) -> np.ndarray:
    """Do as `_many_points` for one point, which is faster with everything in scalar registers."""
    zero = np.float32(0)
    b_min = buffer[0, 0]
    b_max = buffer[1, 0]
    phi = buffer[2, 1]
    qkd = level[0]
    hybrid = level[1]
    qkd_fallback = qkd_unserved = hybrid_fallback = hybrid_unserved = zero
    for draw in noise:
        demand = mean[0] + spread[0] * draw
        qkd, below, short = _step(qkd, demand, supply[0], b_min, b_max, zero)
        qkd_fallback += below
        qkd_unserved += short
        hybrid, below, short = _step(hybrid, demand, supply[0], b_min, b_max, phi)
        hybrid_fallback += below
        hybrid_unserved += short
    level[0] = qkd
    level[1] = hybrid
    return np.array([[qkd_fallback, hybrid_fallback], [qkd_unserved, hybrid_unserved]])


@numba.njit(inline="always", fastmath=True)
def _step(level: Any, demand: Any, supply: Any, b_min: Any, b_max: Any, phi: Any) -> tuple[Any, Any, Any]:
    """Return the level after one second, whether the second was in fallback, and the key that it lacked."""
    zero = np.float32(0)
    below = level < b_min
    left = level - (demand - phi * demand if below else demand)
    return min(b_max, max(left, zero) + supply), np.float32(below), max(-left, zero)


@numba.njit(fastmath=True, error_model="numpy")
def _normals(key: Any, now: int, steps: int) -> np.ndarray:
    """Return a normal draw for each step, at no more cost than Numba's own generator.

    A hash of the second gives a uniform draw, and Abramowitz and Stegun's formula 26.2.23 makes it normal.
    """
    single = np.float32
    draws = np.empty(steps, single)
    for i in range(steps):
        bits = (key + np.uint64(now + i)) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        draws[i] = (single(np.int32(bits >> np.uint64(41))) + single(0.5)) * single(2.0**-23)
    log_tails = np.log(np.minimum(draws, single(1) - draws))
    for i in range(steps):
        t = np.sqrt(single(-2) * log_tails[i])
        top = single(2.515517) + t * (single(0.802853) + t * single(0.010328))
        bottom = single(1) + t * (single(1.432788) + t * (single(0.189269) + t * single(0.001308)))
        draws[i] = np.copysign(t - top / bottom, single(0.5) - draws[i])
    return draws
