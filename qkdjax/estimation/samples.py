"""Single runs: each seed's figures, and the path of one buffer through the worst event."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.economics.metrics import Metrics
from qkdjax.estimation import flat
from qkdjax.model.rates import Rates
from qkdjax.model.settings import HOUR
from qkdjax.solvers import batch, event
from qkdjax.solvers.base import Term
from qkdjax.study import Study

_SEARCHED_LANES = 30_000  # for the worst event
_TRACE_POINTS = 600


def rates_at(study: Study, points: Mapping[str, np.ndarray] | None = None) -> Any:
    """The `Rates` as NumPy arrays in float64, with a last axis of `points`, or of the study's own point."""
    layout, points = flat.Layout.of(study.params), points or {}
    rows = np.arange(max(map(len, points.values()), default=1))
    return flat.tables(layout, study.topology, layout.vectors(study.params, points, rows))


def _by_seed(study: Study, term: Term, rates: Rates) -> Float[np.ndarray, "seed site 2 2"]:
    shares = np.zeros((term.seeds, len(study.sites), 2, 2))
    for solved in batch.solve(term, rates, study.chunks):
        seeds = solved.chunk.seeds
        shares[seeds[seeds >= 0]] = np.asarray(solved.shares)[seeds >= 0, ..., 0]
    return shares


def seed_shares(study: Study) -> Float[np.ndarray, "seed site 2 2"]:
    """(fallback, unserved) for (QKD-only, Hybrid). A seed that the step solver also ran has its result."""
    rates = rates_at(study)
    shares = np.zeros((study.seeds, len(study.sites), 2, 2))
    for term in study.terms:
        shares[: term.seeds] += term.sign * _by_seed(study, term, rates)
    return np.clip(shares, 0, 1)


def seed_metrics(study: Study, shares: Float[np.ndarray, "seed site 2 2"]) -> Metrics:
    """The metrics if every month were like one seed's. The shares may come from a study with other prices."""
    layout = flat.Layout.of(study.params)
    theta = layout.vectors(study.params, {}, np.zeros(1, int))
    return jax.tree.map(lambda leaf: leaf[0], flat.metrics(layout, study.topology, theta, shares[None]))


def lane_rates(
    study: Study, table: Float[np.ndarray, "4 entry *point"], seed: int
) -> list[tuple[np.ndarray, Float[np.ndarray, "4 segment *point"]]]:
    """For each site under one seed: when its segments end, and the table's channels within each."""
    segments, lanes = study.sampler.sample(np.array([seed])), []
    splits = np.cumsum(segments.rows)[:-1]
    by_site = zip(np.split(segments.end, splits), np.split(segments.change, splits), strict=True)
    signed = np.stack([table, -table], axis=2).reshape(4, -1, *table.shape[2:])
    for site, (ends, change) in enumerate(by_site):
        jumps = signed[:, change]
        rates = np.maximum(table[:, [site]] + np.cumsum(jumps, axis=1) - jumps, 0)
        if study.sampler.load is not None:
            np.moveaxis(rates[1:], 1, -1)[...] *= study.sampler.load[np.append(0, ends[:-1]) // HOUR]
        lanes.append((ends, rates))
    return lanes


@flat.in_float64
def _levels(seconds: Any, supply: Any, demand: Any, b_min: Any, b_max: Any, phi: Any) -> Any:
    def body(level: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        length, given, wanted = inputs
        level, _, unserved = event.advance(level, given, wanted, b_min, b_max, phi, length)
        return level, (level, unserved)

    return jax.lax.scan(body, b_max + 0 * phi, (seconds, supply, demand))[1]


def worst_event(study: Study) -> tuple[pd.DataFrame, dict[str, Any]] | None:
    """Both buffers, at mean demand, around the segment that left QKD-only the most key short.

    The first seeds are searched. Returns the trace and where it is from, or None if no buffer
    fell below b_min.
    """
    rates, run = rates_at(study), study.settings.run
    searched = min(study.seeds, max(1, _SEARCHED_LANES // len(study.sites)))
    fallback, unserved = np.moveaxis(_by_seed(study, Term(event.kernel, searched), rates)[..., 0], -1, 0)
    if not (fallback.any() or unserved.any()):
        return None
    seed, site = np.unravel_index(np.argmax(unserved if unserved.any() else fallback), fallback.shape)

    ends, (supply, messages, _, _) = lane_rates(study, rates.table[..., 0], int(seed))[site]
    starts = np.concatenate([[0], ends[:-1]])
    session, b_min, b_max, phi = (float(each[site, 0]) for each in rates.buffers)
    demand = session + messages

    def follow(times: np.ndarray) -> tuple[np.ndarray, ...]:
        segment = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
        padding = (0, (1 << len(times).bit_length()) - len(times))  # few shapes, so few compilations
        inputs = (
            np.pad(each, padding) for each in (np.diff(times, prepend=0.0), supply[segment], demand[segment])
        )
        level, short = _levels(*inputs, b_min, b_max, np.array([0.0, phi]))
        return level[: len(times)], short[: len(times)], supply[segment], demand[segment]

    level, short, _, _ = follow(ends.astype(float))
    worst = np.argmax(np.where(ends > run.warmup_s, short[:, 0] + (b_max - level[:, 0]), -1))
    span = max(float(ends[worst] - starts[worst]), 600.0)
    first, last = max(starts[worst] - span / 2, 0), min(ends[worst] + 1.5 * span, run.end_s)
    times = np.union1d(np.linspace(first, last, _TRACE_POINTS), ends[ends < last])
    level, _, supplied, demanded = (each[times >= first] for each in follow(times))
    trace = {"time_h": times[times >= first] / HOUR, "qkd_bits": level[:, 0], "hybrid_bits": level[:, 1]}
    where = {
        "node": study.sites[site],
        "seed": int(seed),
        "searched_seeds": searched,
        "b_min": b_min,
        "b_max": b_max,
    }
    return pd.DataFrame(trace | {"supply_bps": supplied, "demand_bps": demanded}), where
