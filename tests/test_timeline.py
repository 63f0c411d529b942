"""The random scripts and the arrival noise, against the laws they should follow."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from cases import FALSE_ALARM, assert_mean, critical, kite, pair, seed_shares, standard_error
from scipy import stats

from qkdjax import Study, estimate
from qkdjax.model.settings import DAY, Profile
from qkdjax.sampling import sources, timeline
from qkdjax.sampling.arrays import HOST
from qkdjax.solvers import arrivals, chunks, drawing, forms


def _intervals(off_s, on_s, periodic, end_s, seeds):
    source = sources.Sources(
        sources.name_keys(["x"]), np.zeros(1, int), np.ones(1), np.array([periodic]), np.zeros(1, int)
    )
    timing = sources.Timing(np.array([off_s]), np.array([on_s]), np.array([True]), None)
    keys = True, sources.seed_keys(sources.family_key(0), np.arange(seeds))
    return sources.intervals(HOST, source, timing, np.arange(1), keys, end_s, np.ones(1)).within(HOST, end_s)[
        1:
    ]


@pytest.mark.parametrize("periodic", [False, True])
def test_sources_are_stationary_from_the_start(periodic):
    seeds = 40_000
    seed, _, start, end = _intervals(3e4, 1e4, periodic, 100_000, seeds)
    counted = [(start <= time) & (time < end) for time in (0, 5000, 50_000, 99_999)] + [start > 0]
    counts = np.stack([np.bincount(seed[chosen], minlength=seeds) for chosen in counted], axis=1)
    assert_mean(counts, [0.25, 0.25, 0.25, 0.25, 2.5], noise=0.01)


def test_durations_are_exponential_and_maintenance_is_not():
    _, _, start, end = _intervals(1e6, 1e4, False, 10**7, seeds=2000)
    assert stats.kstest((end - start)[start < 9e6], "expon", args=(0, 1e4)).pvalue > FALSE_ALARM
    _, _, start, end = _intervals(1e6, 1e4, True, 10**7, seeds=50)
    assert set((end - start)[(start > 0) & (end < 10**7)]) == {10_000}


def test_segments_are_ordered_and_every_change_is_undone_or_still_open():
    study = kite({"traffic.aggregation": "routed"})
    segments = study.sampler.sample(np.arange(30))
    rows = segments.rows.reshape(30, 4).sum(axis=1)
    assert_mean(rows, study.chunks.segments_per_seed, bias=0.05, noise=0.08)  # a forecast, to size chunks
    lanes = zip(*(np.split(each, np.cumsum(segments.rows)[:-1]) for each in segments[:2]), strict=True)
    for lane, (end, change) in enumerate(lanes):
        assert (np.diff(end) >= 0).all()
        assert end[-1] == 2 * DAY
        assert 7200 in end
        real = change[change != study.sampler.nothing]
        assert (study.topology.entry_pool[real >> 1] == lane % 4).all()
        assert set(np.bincount(real >> 1, 1 - 2 * (real & 1))) <= {0, 1}


def test_seeds_drawn_together_equal_seeds_drawn_alone():
    sampler = kite().sampler
    together = sampler.sample(np.arange(5))
    alone = [sampler.sample(np.array([seed])) for seed in range(5)]
    for whole, *pieces in zip(together, *alone, strict=True):
        np.testing.assert_array_equal(whole, np.concatenate(pieces))


def test_downtime_of_a_chain_matches_its_closed_form():
    """With almost no buffer, unserved is the share of time in which any hop is down."""
    changes = {
        "network.trusted": [["A", "B", 1]],
        "disturbances": {
            "name": "default",
            "outages_per_month": 20,
            "cuts_per_km_year": 4,
            "maintenance_per_year": 50,
        },
        "buffer.b_min": 0,
        "buffer.b_max": 1,
        "run.days": 10,
        "run.seeds": 2000,
    }
    hop_up = 1 / (1 + 20 * 0.75 / 720) / (1 + 4 * 5 * 8 / 8760) * (1 - 50 * 2 / 8760)
    unserved = estimate(pair(changes, supply=1e5)).get("unserved", "qkd")
    assert unserved.value == pytest.approx(1 - hop_up**2, abs=critical(1, 32) * standard_error(unserved))
    assert unserved.high - unserved.low < 0.1 * unserved.value


def test_bursts_keep_the_mean_rate():
    """In a burst, demand is β·λ, and nothing but the link's supply serves it."""
    changes = {
        "traffic.arrivals": "mmpp",
        "bursts": {"per_month": 160, "minutes": 30},
        "run.days": 10,
        "run.seeds": 2000,
    }
    study = pair(changes | {"traffic.classes.pmu.burst_factor": 4, "buffer.b_min": 0, "buffer.b_max": 1})
    assert study.params.burst_share == pytest.approx(0.1)
    unserved = estimate(study).get("unserved", "qkd")
    # A run divides by its own demand, 2/3 + 10s/3 if a share s of it is in bursts. To second order in s:
    variance = 2 * 0.1 * 0.9 * 0.45 / 240  # bursts are correlated over 0.45 h of the 240
    expected = (4 - 1.5) * (0.1 - 2 / 3 * 10 / 3 * variance)
    assert unserved.value == pytest.approx(expected, abs=critical(1, 32) * standard_error(unserved))
    assert standard_error(unserved) < 0.006 * unserved.value


def test_a_chunk_that_overflows_its_padding_loses_no_event(monkeypatch):
    study, cramped = kite(), kite()
    estimate(study)  # draws and keeps its timelines
    monkeypatch.setattr(chunks, "_LEAST_SEGMENTS", 1)
    monkeypatch.setattr(chunks, "_LEAST_DEPTH", 8)
    cramped.chunks._planned_segments = 1.0
    cramped.chunks.depth = 1
    np.testing.assert_allclose(seed_shares(cramped), seed_shares(study), rtol=1e-6)
    both = (
        estimate(each, gradients=["buffer.phi"]).gradient("buffer.phi", "unserved").value
        for each in (study, cramped)
    )
    assert next(both) == pytest.approx(next(both), rel=1e-5)


def _chunks_of(study, *, scored):
    """Return the chunks of a study's first four seeds, one seed in each."""
    spread = chunks.Spread(devices=1, seeds_per_device=1, least_lanes=1)
    return list(study.chunks.between(0, 4, study.sampler.events, spread, scored=scored, groups=1))


def test_a_chunk_that_is_drawn_again_with_scores_takes_only_its_own_memory():
    needed = sum(chunk.nbytes for chunk in _chunks_of(kite(), scored=True))
    study = kite({"run.memory_mb": 5})
    assert needed < study.chunks.budget / 4 < 1.25 * needed  # there is no room for a fifth chunk
    _chunks_of(study, scored=False)
    first = _chunks_of(study, scored=True)
    again = _chunks_of(study, scored=True)
    assert all(a.timeline.end is b.timeline.end for a, b in zip(first, again, strict=True))
    assert study.chunks._kept.nbytes == needed


@pytest.mark.parametrize(
    ("affinity", "quota", "slurm", "threads"),
    [(3, "max", "", 3), (64, "max", "2", 2), (64, "450000", "", 5), (64, "max", "", 8)],
)
def test_the_threads_keep_to_the_usable_cores(affinity, quota, slurm, threads, monkeypatch, tmp_path):
    (tmp_path / "cpu.max").write_text(f"{quota} 100000")
    monkeypatch.setattr("qkdjax.core.cores._CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(affinity)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    with drawing._threads.__wrapped__(os.getpid()) as pool:
        assert pool._max_workers == threads


def test_a_link_keeps_its_script_when_others_are_added():
    def events(*edges):
        graph = nx.Graph()
        graph.add_edges_from(edges, length_km=20)
        study = Study({"run.days": 60}, graph=graph)
        segments = study.sampler.sample(np.array([3]))
        return np.split(segments.end, np.cumsum(segments.rows))[study.sites.index("A")]

    assert len(events(("A", "B"))) > 10
    np.testing.assert_array_equal(events(("A", "B")), events(("C", "D"), ("C", "B"), ("A", "B")))


def test_profiles_have_a_mean_of_one():
    load = timeline.hourly_load(
        Profile(daily=tuple(range(24)), seasonal=(2,) + (1,) * 11, start_day=31), 365 * DAY
    )
    assert load[:-1].mean() == pytest.approx(1)
    assert load[12] == pytest.approx(2 * load[36])  # 31 January against 1 February


def _draws(rates, bits, steps=400_000):
    rates, bits = np.array(rates, float), np.array(bits, float)
    law = arrivals.DemandMoments.of(*(jnp.full((1, 1), (rates * bits**n).sum()) for n in (1, 2, 3)))
    draw = jax.jit(partial(arrivals.draw, form=forms.CPU), static_argnames="steps")
    return np.asarray(
        draw(law, jnp.array([[12345, 678]], jnp.uint32), jnp.zeros(1, int), steps), float
    ).ravel(), law


@pytest.mark.parametrize("rate", [0.001, 0.3, 4.0, 7.9])
def test_low_rates_give_exact_poisson_counts(rate):
    counts = _draws([rate], [128])[0] / 128
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-4)
    top = int(stats.poisson.ppf(1 - 1e-4, rate))
    seen = np.bincount(np.minimum(np.rint(counts).astype(int), top))
    expected = np.append(stats.poisson.pmf(np.arange(top), rate), stats.poisson.sf(top - 1, rate))
    assert stats.chisquare(seen, expected * len(counts)).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    ("rates", "bits"),
    [([8.1], [128]), ([4800], [8]), ([4800, 60, 0.02], [8, 128, 640]), ([2, 0.05], [128, 4000])],
)
def test_mixed_and_high_rates_match_exact_draws(rates, bits):
    drawn, law = _draws(rates, bits)
    exact = np.random.default_rng(0).poisson(rates, (len(drawn), len(rates))) @ np.array(bits, float)
    cumulants = [np.dot(rates, np.array(bits, float) ** order) for order in (1, 2, 3)]
    scaled = (drawn - cumulants[0]) / np.sqrt(cumulants[1])
    skew = cumulants[2] / cumulants[1] ** 1.5
    # The skewed normal that stands for a count of 8 or more has up to 0.7% too much variance.
    variance = 1 + skew**2 / 18 if skew**-2 >= 8 else 1
    for order, moment in ((1, 0), (2, variance), (3, skew)):
        powers = scaled**order
        assert powers.mean() == pytest.approx(moment, abs=critical(3) * stats.sem(powers))
    assert np.quantile(drawn, 0.999) == pytest.approx(np.quantile(exact, 0.999), rel=0.1)
    assert law.floor.item() <= drawn.min() and drawn.max() <= law.ceiling.item()


@pytest.mark.parametrize("rate", [1e-4, 0.3, 7.9, 8.1, 4800])
def test_the_smallest_uniform_stays_below_the_ceiling(rate, monkeypatch):
    """The step solver's shortcuts rest on this."""
    monkeypatch.setattr(arrivals, "uniforms", lambda key, second: jnp.full(second.shape, 2.0**-24))
    law = arrivals.DemandMoments.of(*(jnp.full((1, 1), rate * 8.0**n) for n in (1, 2, 3)))
    largest = jax.jit(
        lambda law: arrivals.draw(law, jnp.ones((1, 2), jnp.uint32), jnp.zeros(1, int), 2, forms.CPU)
    )(law).max()
    assert 8 * (rate + 4 * np.sqrt(rate)) < largest <= law.ceiling.item()


def test_noise_is_independent_across_seconds_and_lanes():
    keys = pair().sampler.sample(np.arange(8)).noise_key
    uniform = np.asarray(
        arrivals.uniforms(
            (keys[None, :, 0], keys[None, :, 1]), jnp.arange(65_536)[:, None] + jnp.zeros((1, 16), int)
        )
    )
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > FALSE_ALARM / 3
    lagged = np.concatenate([np.roll(uniform, lag, axis=0) for lag in (0, 1, 2, 256)], axis=1)
    correlations = np.corrcoef(lagged.T)[np.triu_indices(64, 1)]
    assert np.abs(correlations).max() < critical(3 * len(correlations)) / np.sqrt(65_536)
    sums = uniform.reshape(64, 1024, 16).sum(axis=1)
    assert sums.var() == pytest.approx(1024 / 12, rel=critical(3) * np.sqrt(2 / sums.size))
