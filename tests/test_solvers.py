"""The solvers against reference values, a plain recursion, closed forms and each other."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from cases import critical, full_pair, kite, pair, recursion, script, seed_shares, standard_error
from scipy import stats

from qkdjax import Study, estimate
from qkdjax.estimation.screen import Screen
from qkdjax.model.buffer import advance
from qkdjax.model.rates import Buffers
from qkdjax.solvers import arrivals, batch, forms, fused
from qkdjax.solvers.lanes import Block
from qkdjax.solvers.window import WINDOW, CompensatedSum, StepWindow, order_is_irrelevant

pytestmark = pytest.mark.usefixtures("optimised")

BUFFER = pd.read_csv(Path(__file__).parent / "data" / "buffer.csv").set_index("case")


@pytest.mark.parametrize("case", BUFFER.index)
@pytest.mark.parametrize(("solver", "seconds"), [("step", 0.01), ("event", 4)])
def test_reference_buffer_cases(case, solver, seconds, tmp_path):
    row, cuts, now = BUFFER.loc[case], [], 0
    segments = [tuple(map(int, each.split("@"))) for each in row.iloc[0].split()]
    for length, supply in segments:
        cuts += [f"cut,A,B,{now},{length},"] * (supply == 0)
        now += length
    changes = {f"buffer.{name}": row[name] for name in ("b_min", "b_max", "phi")} | {"solver": solver}
    if cuts:
        changes["disturbances.file"] = script(tmp_path, *cuts)
    found = estimate(full_pair(changes, supply=segments[0][1], demand=row["demand_bps"]))
    for share in ("fallback", "unserved"):
        value, low, high, _ = found.get(share)
        assert value == pytest.approx(row[share], abs=seconds / now)
        assert low == value == high  # nothing is random


def test_step_solver_equals_the_plain_recursion_on_a_replayed_script(tmp_path):
    rows = (
        "cut,A,B,3000,5000,",
        "loss_step,B,A,7000,30000,2.5",
        "loss_step,A,B,20000,9000,4",
        "outage,A,B,80000,9000,",
    )
    daily = np.linspace(0.5, 1.5, 24)
    changes = {
        "disturbances.file": script(tmp_path, *rows),
        "profile.daily": daily.tolist(),
        "traffic.classes.pmu.refresh_hz": 3,
        "buffer": {"b_min": {"A": 1e7, "B": 3e6}, "b_max": [3e7, 2e7], "phi": [0.6, 0.9]},
        "run.warmup_hours": 1.5,
        "run.start": "full",  # as in `recursion`
    }
    second = np.arange(86_400)
    loss = 2.5 * ((second >= 7000) & (second < 37_000)) + 4 * ((second >= 20_000) & (second < 29_000))
    supply = 15_000 * 10 ** (-loss / 10) * ((second < 3000) | (second >= 8000)) * (second < 80_000)
    demand = 3 * 256 + 10_000 * daily[second // 3600]
    phi = np.array([[0, 0.6], [0, 0.9]])
    fallback, unserved = recursion(supply, demand, np.array([[1e7], [3e6]]), np.array([[3e7], [2e7]]), phi)
    expected = np.stack(
        [fallback[5400:].mean(axis=0), unserved[5400:].sum(axis=0) / demand[5400:].sum()], axis=1
    )
    assert (expected > 0).all()
    np.testing.assert_allclose(estimate(pair(changes | {"solver": "step"})).shares.value, expected, atol=2e-5)
    # A dry buffer holds one step's supply in the recursion and none in the exact path. At the slow
    # refill of this script, that head start is worth about 10 s.
    np.testing.assert_allclose(estimate(pair(changes)).shares.value, expected, atol=15 / 81_000)


@pytest.mark.parametrize("rate_hz", [0.05, 3.0, 400.0])
def test_step_solver_agrees_with_exact_poisson_draws(rate_hz):
    """With a margin of zero, noise alone empties the buffer."""
    demand, spread = 100 * rate_hz, 100 * np.sqrt(rate_hz)
    b_max = 2 * demand + 12 * spread + 150
    changes = {
        "traffic.arrivals": "poisson",
        "buffer.b_max": b_max,
        "buffer.b_min": 0.47 * b_max + demand / 2,
    }
    changes |= {"solver": "step", "run.seeds": 64, "run.warmup_hours": 1}
    study = pair(changes, supply=demand, demand=demand)
    draws = 100.0 * np.random.default_rng(1).poisson(rate_hz, (12_000, 600, 1))
    fallback, unserved = recursion(
        np.full(12_000, demand), draws, changes["buffer.b_min"], b_max, np.array([0, 0.5])
    )
    found = estimate(study)
    for interval, paths in (
        (found.get("unserved", "qkd"), unserved[2000:, :, 0].mean(axis=0) / demand),
        (found.get("fallback", "qkd"), fallback[2000:, :, 0].mean(axis=0)),
        (found.get("fallback", "hybrid"), fallback[2000:, :, 1].mean(axis=0)),
    ):
        error = np.hypot(standard_error(interval), stats.sem(paths))
        assert error < 0.025 * paths.mean()
        assert interval.value == pytest.approx(paths.mean(), abs=critical(3, 32) * error)


def test_a_negative_margin_slides_on_the_threshold():
    changes = {"buffer.phi": 0.8, "run.days": 2, "run.warmup_hours": 24}
    assert estimate(pair(changes, supply=6000)).get("fallback").value == pytest.approx(0.4 / 0.8, rel=1e-6)
    starved = estimate(pair(changes, supply=1000))
    assert starved.get("fallback").value == pytest.approx(1)
    assert starved.get("unserved").value == pytest.approx(0.1, rel=1e-5)


def test_a_year_of_steps_loses_nothing_in_float32():
    """A deficit of 20.3 bit/s is a third of the spacing of float32 near 1 Gbit."""
    changes = {"solver": "step", "run.days": 365, "buffer.b_max": 1e9, "buffer.b_min": 6e8, "run.seeds": 1}
    found = estimate(full_pair(changes, supply=1000 - 20.3, demand=1000))
    assert found.get("fallback", "qkd").value == pytest.approx(1 - 4e8 / 20.3 / (365 * 86_400), rel=1e-4)


@pytest.mark.parametrize("network", ["metro", "distribution", "longhaul"])
def test_event_and_step_agree_on_the_same_scripts(network):
    event = Study({"network": network, "solver": "event", "run.seeds": 4})
    by_event, by_step = (
        seed_shares(each).mean(axis=(0, 1)) for each in (event, event.replace({"solver": "step"}))
    )
    assert (by_step > 0).all()
    np.testing.assert_allclose(by_event, by_step, rtol=0.01)


def test_where_noise_rules_the_event_solver_warns_and_multilevel_is_right():
    changes = {"traffic.arrivals": "poisson", "buffer.b_min": 2e4, "buffer.b_max": 3e4, "run.seeds": 8}
    event = pair(changes, supply=10_020)
    assert "noise may mislead the event solver at 2 sites" in Screen(event).warnings()[-1]
    assert "A, B" in Screen(event).warnings()[-1]
    assert estimate(event).get("fallback", "qkd").value == 0

    multilevel = event.replace({"solver": "multilevel", "solver.correction_seeds": 64, "run.seeds": 128})
    assert not any("noise" in warning for warning in Screen(multilevel).warnings())
    found, long = (
        estimate(multilevel),
        estimate(event.replace({"solver": "step", "run.seeds": 200, "run.seed": 1})),
    )
    for metric in ("fallback", "unserved"):
        interval, reference = found.get(metric, "qkd"), long.get(metric, "qkd")
        error = np.hypot(standard_error(interval), standard_error(reference))
        assert error < 0.02 * reference.value
        assert interval.value == pytest.approx(reference.value, abs=critical(2, 32) * error)
        assert interval.correction == pytest.approx(interval.value)


@pytest.mark.parametrize("solver", ["event", "step"])
def test_a_seed_is_the_same_whatever_the_batch_or_chunk(solver):
    study = kite({"solver": solver})
    shares = seed_shares(study)
    assert len(np.unique(shares[:, :, 1, 0].sum(axis=1))) == 4
    one_at_a_time = study.replace({"run.memory_mb": 1, "run.seeds": 1})
    np.testing.assert_allclose(seed_shares(one_at_a_time), shares[:1], rtol=1e-5, atol=1e-9)
    in_a_grid = estimate(study, {"fiber.alpha": [0.3, 0.22, 0.1]}).get("unserved").value[1]
    assert in_a_grid == pytest.approx(shares[:, :, 1, 1].mean(), rel=1e-5)
    assert not np.allclose(seed_shares(study.replace({"run.seed": 1})), shares)


# Properties of the exact path, on random sequences of segments.


def _random_case(seed, lanes=4000, segments=12):
    rng = np.random.default_rng(seed)
    b_max = rng.uniform(1, 100, lanes)
    case = {
        "supply": rng.uniform(0, 2, (segments, lanes)) * (rng.random((segments, lanes)) > 0.25),
        "demand": rng.uniform(0, 2, (segments, lanes)),
        "seconds": rng.exponential(60, (segments, lanes)) * (rng.random((segments, lanes)) > 0.1),
        "b_max": b_max,
        "b_min": b_max * np.clip(rng.uniform(-0.1, 1.1, lanes), 0, 1),
        "phi": np.clip(rng.uniform(-0.1, 1.1, lanes), 0, 1),
    }
    return case, rng


def _follow(supply, demand, seconds, b_min, b_max, phi):
    levels, fallback, unserved = [b_max], [], []
    with jax.enable_x64(True):
        for given, wanted, length in zip(supply, demand, seconds, strict=True):
            results = jax.jit(advance)(levels[-1], given, wanted, b_min, b_max, phi, length)
            for collected, result in zip((levels, fallback, unserved), results, strict=True):
                collected.append(np.asarray(result))
    return np.array(levels), np.array(fallback), np.array(unserved)


@pytest.mark.parametrize("seed", range(3))
def test_key_is_conserved(seed):
    case, _ = _random_case(seed)
    levels, fallback, unserved = _follow(**case)
    served = case["demand"] * (case["seconds"] - case["phi"] * fallback) - unserved
    spilled = levels[:-1] + case["supply"] * case["seconds"] - served - levels[1:]
    assert (served > -1e-9).all()
    assert (spilled > -1e-9).all()
    np.testing.assert_allclose(spilled[levels[1:] < case["b_max"]], 0, atol=1e-9)
    assert ((fallback >= 0) & (fallback <= case["seconds"] + 1e-9)).all()


@pytest.mark.parametrize("seed", range(3))
def test_more_supply_capacity_or_fallback_never_leaves_more_unserved(seed):
    case, rng = _random_case(seed)
    unserved = _follow(**case)[2].sum(axis=0)
    assert unserved.any()
    for name in ("supply", "b_max"):
        more = case[name] + rng.exponential(0.2 * case[name].mean(), case[name].shape)
        assert (_follow(**case | {name: more})[2].sum(axis=0) <= unserved + 1e-9).all()
    qkd_only = _follow(**case | {"phi": 0 * case["phi"]})[2].sum(axis=0)
    assert (unserved <= qkd_only + 1e-9).all()


@pytest.mark.parametrize("seed", range(3))
def test_splitting_a_segment_changes_nothing(seed):
    case, rng = _random_case(seed)
    first = case["seconds"] * rng.random(case["seconds"].shape)
    split = {name: np.repeat(case[name], 2, axis=0) for name in ("supply", "demand")}
    split["seconds"] = np.stack([first, case["seconds"] - first], axis=1).reshape(-1, first.shape[1])
    whole, halves = _follow(**case), _follow(**case | split)
    np.testing.assert_allclose(halves[0][::2], whole[0], atol=1e-9)
    for total in (1, 2):
        np.testing.assert_allclose(halves[total].sum(axis=0), whole[total].sum(axis=0), atol=1e-8)


def test_skipping_uneventful_time_changes_no_path(tmp_path):
    """A margin of one standard deviation, and a cut whose outcome shows the exact level before it."""
    changes = {"solver": "step", "traffic.arrivals": "poisson", "buffer.b_min": 1e5, "buffer.b_max": 1e6}
    study = pair(
        changes | {"disturbances.file": script(tmp_path, "cut,A,B,9000,300,", "cut,A,B,30000,300,")},
        supply=11_000,
    )
    key = study.sampler.sample(np.arange(2)).noise_key
    law = arrivals.DemandMoments.of(*(np.full((4, 1), 100 * 100.0**n, np.float32) for n in (1, 2, 3)))
    demand = np.asarray(
        jax.jit(arrivals.draw, static_argnums=(3, 4))(law, key, np.zeros(4, np.int32), 32_000, forms.CPU),
        float,
    )
    second = np.arange(32_000)
    supply = 11_000.0 * ~(((second >= 9000) & (second < 9300)) | ((second >= 30_000) & (second < 30_300)))
    unserved = recursion(supply, demand, 1e5, 1e6, np.array([0, 0.5]))[1].sum(axis=0)
    np.testing.assert_allclose(seed_shares(study)[:, :, 1].reshape(4, 2) * 8.64e8, unserved, rtol=1e-5)


@pytest.mark.parametrize("form", [forms.CPU, forms.GPU], ids=["cpu", "gpu"])
def test_a_window_taken_at_once_equals_its_seconds(monkeypatch, form):
    """Lanes stay dry, run dry, drain, wander, rise and fill up. The last is on b_min."""
    level, supply = np.float32([[30, 5e3, 8e5, 8e5, 400, 9.9e5, 5e5], [30, 10, 0, 100, 300, 300, 70]])[
        ..., None
    ]
    one, zero = np.ones_like(level), np.zeros((2, *level.shape), np.float32)
    block = Block(*[None] * len(Block._fields))._replace(
        buffers=Buffers(10 * one, 5e5 * one, 1e6 * one, one / 2), form=form
    )
    law = arrivals.DemandMoments(90 * one, 25 * one, one)
    messages = np.random.default_rng(0).uniform(70, 110, (WINDOW, *level.shape)).astype(np.float32)
    transition = np.random.default_rng(1).uniform(size=(3, 7, *zero.shape)).astype(np.float32)

    @jax.jit
    def advanced(allowed):
        monkeypatch.setattr(
            "qkdjax.solvers.window.order_is_irrelevant", lambda *given: order_is_irrelevant(*given) & allowed
        )
        steps = np.int32([512, 500, 512, 1, 300, 512, 512])
        window, start = (
            StepWindow.drawn(block, steps, supply, law, messages),
            CompensatedSum(zero + level, zero),
        )
        (hard, totals), (smooth, jacobian) = (
            window.hard(start),
            window.smooth(start, jax.numpy.asarray(transition), 400 * one),
        )
        return hard.high, *totals, smooth.high, jacobian

    at_once, by_second = advanced(True), advanced(False)
    assert not np.array_equal(at_once[-1], by_second[-1])  # they round differently
    for summed, stepped in zip(at_once, by_second, strict=True):
        np.testing.assert_allclose(summed, stepped, rtol=1e-4, atol=1e-3)


def test_a_fused_call_may_have_constant_and_unused_operands():
    """XLA would abort on either."""

    def doubled(start):
        def step(x):
            return fused.call(lambda x, factor, _: factor * x, x, np.float32(2), x + 1)

        return jax.lax.while_loop(lambda x: x < 9, step, start)

    assert jax.jit(doubled)(1.0) == 16


def test_only_a_cpu_program_carries_the_mark():
    def doubled(start):
        return jax.lax.while_loop(lambda x: x < 9, lambda x: fused.call(lambda x: 2 * x, x), start)

    traced = jax.jit(doubled).trace(1.0)
    assert "xla_cpu_small_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert ("xla_cpu_small_call" in traced.lower().as_text()) == (jax.default_backend() == "cpu")


def _unfused_loops(program):
    """Count the loops of a compiled program that XLA's runtime drives itself, outside any marked call."""
    computations = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))

    def loops_in(name):
        count = 0
        for line in computations[name].splitlines():
            if " call(" in line and 'xla_cpu_small_call="true"' in line:
                continue
            count += " while(" in line
            count += sum(loops_in(used) for used in re.findall(r"%[\w.-]+", line) if used in computations)
        return count

    return loops_in(re.search(r"^ENTRY (%\S+)", program, re.M)[1])


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU's programs are fused")
@pytest.mark.parametrize(("solver", "outer_loops"), [("event", 1), ("step", 3)])
def test_the_inner_loops_are_still_fused_after_compilation(solver, outer_loops, monkeypatch):
    """Only the loops over blocks, and the step solver's over ticks, may be left to XLA's runtime."""
    solve = batch._solve
    calls = []
    monkeypatch.setattr(batch, "_solve", lambda *given: calls.append(given) or solve(*given))
    estimate(kite({"solver": solver}))
    lowered = jax.jit(solve.__wrapped__, static_argnames=("kernel", "sizes")).lower(*calls[0])
    assert _unfused_loops(lowered.compile().as_text()) == outer_loops


WITH_USUAL_SETTINGS = """
from cases import kite
from qkdjax import estimate
found = estimate(kite({"solver": "multilevel"}), gradients=["fiber.alpha"])
print(found.get("unserved").value, found.gradient("fiber.alpha", "unserved").value)
"""


def test_the_compilers_usual_settings_give_the_numbers_of_the_suites():
    quick = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    usual = {name: value for name, value in os.environ.items() if name not in quick}
    command = [sys.executable, "-c", WITH_USUAL_SETTINGS]
    printed = subprocess.check_output(command, cwd=Path(__file__).parent, env=usual, text=True)

    found = estimate(kite({"solver": "multilevel"}), gradients=["fiber.alpha"])
    expected = [found.get("unserved").value, found.gradient("fiber.alpha", "unserved").value]
    assert list(map(float, printed.split())) == pytest.approx(expected, rel=1e-3)
