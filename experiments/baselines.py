"""The paper's recursion as a plain NumPy loop and as a tuned Numba loop, to time the solvers against.

Both step through every second of the same timelines as the solvers, for QKD-only and Hybrid together,
and return the (fallback, unserved) shares of each site, architecture and parameter point.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from qkdjax import Study
from qkdjax.estimation.simulation import rates_at

THREADS = 2
_BLOCK = 1024  # steps of noise drawn at once, and summed in float32 before they go into float64


def numpy_loop(study: Study, seed: int, seconds: int) -> np.ndarray:
    """The first `seconds` of one point, warm-up included, vectorised over sites."""
    rates = rates_at(study)
    lanes = study.sampler.lane_rates(rates.table[..., 0], seed)
    at = np.arange(seconds)
    supply, mean, variance, _ = np.stack(
        [own[:, np.searchsorted(ends, at, "right")] for ends, own in lanes], axis=2
    )
    session, b_min, b_max, phi = (each[:, 0] for each in rates.buffers)
    phi = np.stack([0 * phi, phi])
    level = np.stack(rates.start)[..., 0]
    fallback, unserved, random = np.zeros_like(level), np.zeros_like(level), np.random.default_rng(seed)
    for second in range(seconds):
        demand = session + mean[second] + np.sqrt(variance[second]) * random.standard_normal(len(session))
        below = level < b_min
        left = level - (1 - phi * below) * demand
        fallback += below
        unserved += np.maximum(-left, 0)
        level = np.minimum(b_max, np.maximum(left, 0) + supply[second])
    return np.stack([fallback / seconds, unserved / (session + mean).sum(axis=0)]).transpose(2, 0, 1)[
        ..., None
    ]


@numba.njit(inline="always", fastmath=True)
def _step(level: Any, demand: Any, supply: Any, b_min: Any, b_max: Any, phi: Any) -> tuple[Any, Any, Any]:
    zero = np.float32(0)
    below = level < b_min
    left = level - (demand - phi * demand if below else demand)
    return min(b_max, max(left, zero) + supply), np.float32(below), max(-left, zero)


@numba.njit(fastmath=True, error_model="numpy")
def _normals(key: Any, now: int, steps: int) -> np.ndarray:
    """A hash and the solver's inverse distribution, which is no slower than Numba's own generator."""
    noise, f = np.empty(steps, np.float32), np.float32
    for i in range(steps):
        bits = (key + np.uint64(now + i)) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        noise[i] = (f(np.int32(bits >> np.uint64(41))) + f(0.5)) * f(2.0**-23)
    logs = np.log(np.minimum(noise, f(1) - noise))
    for i in range(steps):
        t = np.sqrt(f(-2) * logs[i])
        top = f(2.515517) + t * (f(0.802853) + t * f(0.010328))
        z = t - top / (f(1) + t * (f(1.432788) + t * (f(0.189269) + t * f(0.001308))))
        noise[i] = np.copysign(z, f(0.5) - noise[i])
    return noise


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
    """Arrays have a last axis of architectures × points, which share each draw and fill vectors."""
    b_min, b_max, phi = buffer[0], buffer[1], buffer[2]
    level = buffer[3].copy()
    totals = np.zeros((2, len(b_max)))
    fallback, unserved, now = np.zeros_like(level), np.zeros_like(level), 0
    for segment in range(len(ends)):
        given, wanted, sigma = supply[segment], mean[segment], spread[segment]
        while now < ends[segment]:
            steps = min(_BLOCK, ends[segment] - now)
            noise = _normals(key, now, steps)
            fallback[:], unserved[:] = 0, 0
            if len(level) == 2:  # one point: keep everything in scalar registers
                first, second = level[0], level[1]
                f0 = f1 = u0 = u1 = np.float32(0)
                for z in noise:
                    demand = wanted[0] + sigma[0] * z
                    first, below, short = _step(first, demand, given[0], b_min[0], b_max[0], np.float32(0))
                    f0, u0 = f0 + below, u0 + short
                    second, below, short = _step(second, demand, given[0], b_min[0], b_max[0], phi[1])
                    f1, u1 = f1 + below, u1 + short
                level[0], level[1], fallback[0], fallback[1], unserved[0], unserved[1] = (
                    first,
                    second,
                    f0,
                    f1,
                    u0,
                    u1,
                )
            else:
                for z in noise:
                    for i in range(len(level)):
                        level[i], below, short = _step(
                            level[i], wanted[i] + sigma[i] * z, given[i], b_min[i], b_max[i], phi[i]
                        )
                        fallback[i] += below
                        unserved[i] += short
            if now >= warmup_s:
                totals[0] += fallback
                totals[1] += unserved
            now += steps
    return totals


def numba_loop(study: Study, seed: int, points: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
    """One whole seed on two threads."""
    rates, run = rates_at(study, points), study.settings.run
    lanes = study.sampler.lane_rates(rates.table, seed)

    def solve(site: int) -> np.ndarray:
        ends, (supply, messages, variance, _) = lanes[site]
        session, b_min, b_max, phi = (each[site] for each in rates.buffers)
        given, wanted, spread = [
            np.tile(each, 2).astype(np.float32) for each in (supply, session + messages, np.sqrt(variance))
        ]
        start = np.concatenate([level[site] for level in rates.start])
        buffer = np.array([np.tile(b_min, 2), np.tile(b_max, 2), np.append(0 * phi, phi), start], np.float32)
        totals = _site(
            ends,
            given,
            wanted,
            spread,
            buffer,
            run.warmup_s,
            np.random.default_rng([seed, site]).integers(2**63, dtype=np.uint64),
        )
        demand = np.diff(np.maximum(ends, run.warmup_s), prepend=run.warmup_s) @ (session + messages)
        return totals.reshape(2, 2, -1) / np.stack([0 * demand + run.end_s - run.warmup_s, demand])[:, None]

    with ThreadPoolExecutor(THREADS) as pool:
        return np.stack(list(pool.map(solve, range(len(lanes)))))
