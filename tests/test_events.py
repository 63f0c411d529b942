"""Gradients in the rates and durations of events, and importance sampling of rare outages."""

import jax
import numpy as np
import pytest
from cases import FALSE_ALARM, assert_mean, critical, kite, pair, standard_error
from scipy import optimize, stats

from qkdjax import InputError, estimate, evaluate, grid, scenarios, sensitivity, tipping
from qkdjax.estimation.simulation import simulate
from qkdjax.model.params import TIMELINE_GROUPS
from qkdjax.model.settings import MONTH

pytestmark = pytest.mark.usefixtures("optimised")

SUPPLY, DEMAND = 100_000.0, 47_468.8
RATE, MINUTES = "disturbances.outages_per_month", "disturbances.outage_minutes"


def exact(b_max, per_month=2.0, minutes=45.0):
    """The share of demand that a fluid buffer leaves unserved, behind one link that fails and is repaired."""
    fails, repairs = per_month / MONTH, 1 / (60 * minutes)
    z = repairs / DEMAND - fails / (SUPPLY - DEMAND)
    dry = np.exp(-z * b_max) / repairs
    return dry / (1 / fails + dry + (1 / (SUPPLY - DEMAND) + 1 / DEMAND) * -np.expm1(-z * b_max) / z)


def exact_slopes(b_max):
    by_rate = (exact(b_max, per_month=2.001) - exact(b_max, per_month=1.999)) / 0.002
    return np.array([by_rate, (exact(b_max, minutes=45.001) - exact(b_max, minutes=44.999)) / 0.002])


def one_link(b_max, changes):
    run = {"run.days": 30, "run.warmup_hours": 24, RATE: 2, "buffer.b_max": b_max}
    return pair(run | changes, supply=SUPPLY, demand=DEMAND)


def repeats(study, count):
    """The unserved share and its two slopes, by family of seeds, as (value, low, high)."""
    rows = []
    for seed in range(count):
        found = estimate(study.replace({"run.seed": seed}), gradients=[RATE, MINUTES])
        slopes = (found.gradient(key, "unserved", "qkd") for key in (RATE, MINUTES))
        rows.append([figure[:3] for figure in (found.get("unserved", "qkd"), *slopes)])
    return np.moveaxis(rows, -1, 0)


def assert_covered(low, high, truth):
    covered = ((low <= truth) & (truth <= high)).sum(axis=0)
    assert (covered >= stats.binom.ppf(FALSE_ALARM / covered.size, len(low), 0.95)).all(), covered


def test_gradients_in_the_rate_and_duration_match_the_closed_form_and_cover_it():
    value, low, high = repeats(one_link(5e7, {"run.seeds": 1024}), 100)
    truth = np.array([exact(5e7), *exact_slopes(5e7)])
    assert truth[0] == pytest.approx(1.408e-3, rel=1e-3)
    assert_mean(value, truth, noise=0.02)
    assert_covered(low, high, truth)
    np.testing.assert_allclose((high - low).mean(axis=0)[1:] / 2, 2.04 * value.std(axis=0)[1:], rtol=0.3)


def test_nine_nines_are_resolved_from_20_000_seeds():
    b_max = optimize.brentq(lambda bits: np.log(exact(bits) / 1e-9), 1e9, 3e9)
    study = one_link(b_max, {"run.seeds": 20_000, "run.rare_events": True, "buffer.b_min": 1e6})
    value, low, high = repeats(study, 12)
    truth = np.array([1e-9, *exact_slopes(b_max)])
    assert_mean(value, truth, noise=0.06)
    assert_covered(low, high, truth)
    assert np.median(high[:, 0] - value[:, 0]) < 0.15e-9
    found = estimate(study, gradients=["buffer.b_max"])
    assert 100 < found.effective_seeds < 2_000 and not any("weights" in line for line in found.warnings)
    slope, exact_slope = found.gradient("buffer.b_max", "unserved", "qkd"), (exact(b_max + 1e4) - 1e-9) / 1e4
    assert abs(slope.value - exact_slope) < critical(1, 32) * standard_error(slope) < 0.4 * abs(exact_slope)
    assert evaluate(study).get("unserved", "qkd") == pytest.approx(value[0, 0], rel=1e-4)
    assert estimate(study.replace({"run.rare_events": False})).get("unserved", "qkd").value == 0


@pytest.mark.parametrize(("b_max", "words"), [(2e9, "weights are poor"), (1e12, "no seed saw an outage")])
def test_poor_weights_are_reported(b_max, words):
    found = estimate(one_link(b_max, {"run.seeds": 256, "run.rare_events": True}))
    assert found.effective_seeds < 30 and any(words in line for line in found.warnings)
    assert found.get("unserved", "qkd").high > 0


def test_every_experiment_with_intervals_reports_poor_weights():
    study = one_link(2e9, {"run.seeds": 256, "run.rare_events": True})
    search = {"parameter": "buffer.b_max", "bounds": [1e8, 3e9], "sensitivities": False, "confirm": False}
    for result in (
        scenarios(study, paper=False, cases={"only": {"probability": 1, "set": {}}}),
        tipping(study, architecture="qkd", metric="unserved", target=1e-8, **search),
    ):
        assert any("weights are poor" in line for line in result.warnings), result.experiment


def test_the_worst_site_has_an_effective_sample_of_its_own():
    study = kite({"run.seeds": 256, "run.rare_events": True, "sla.scope": "worst"})
    shares = (found := estimate(study)).simulation.shares[0, :, 1]
    worst = shares[shares.estimate.argmax(axis=0), [0, 1]]
    expected = 1 / (worst.variance() / worst.estimate**2 + 1 / 256)
    assert found.effective_seeds == pytest.approx(expected.min())


def test_a_points_interval_does_not_depend_on_its_neighbours():
    study = one_link(2e9, {"run.seeds": 256, "run.rare_events": True})
    points = {"buffer.b_max": [1e8, 2e9, 1e12, 1e12], MINUTES: [45, 45, 45, 600]}
    alone = [
        estimate(study, {key: [values[i]] for key, values in points.items()}).get("unserved", "qkd").high[0]
        for i in range(4)
    ]
    assert estimate(study, points).get("unserved", "qkd").high == pytest.approx(alone, rel=1e-4)


def assert_agree(first, second):
    """Two independent estimates, each with its interval."""
    first, second = np.array(first)[..., :3].T, np.array(second)[..., :3].T
    error = np.hypot(first[0] - first[1], second[0] - second[1]) / stats.t.isf(0.025, 31)
    assert (abs(first[0] - second[0]) <= critical(error.size, 32) * error).all(), (first, second)
    return error / abs(first[0])


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_weights_leave_a_common_outage_as_it_is(keys):
    """Two chains share one fibre's cuts, and detours make a pool depend on other links."""
    links = [{"from": a, "to": b, "pairs": 1 + (a == "C")} for a, b in ("AB", "BC", "CA", "CD")]
    study = kite({"keys": keys, "run.seeds": 8192, "network.build": links})
    tilted = study.replace({"run.rare_events": True, "run.seed": 1})
    plain, weighted = (
        [found.get(metric, "qkd") for metric in ("unserved", "fallback")]
        for found in map(estimate, (study, tilted))
    )
    assert (assert_agree(plain, weighted) < 0.04).all()


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_every_lever_of_the_events_matches_a_finite_difference(keys):
    busy = {
        "disturbances.maintenance_per_year": 200,
        "disturbances.loss_step_db": 6,
        "network.length_scale": 0.9,
    }
    study = kite(busy | {"keys": keys, "run.seeds": 8192})
    levers = {key: value for key, value in study.params.leaves().items() if key.startswith(TIMELINE_GROUPS)}
    found, other = estimate(study, gradients=list(levers)), study.replace({"run.seed": 1})
    differences = []
    for key, value in levers.items():
        step = value * (0.002 if key == "network.length_scale" else 0.05 if key.endswith("db") else 0.15)
        ends = simulate(other, {key: np.array([value - step, value + step])}).metrics()
        column = found.columns.index(("unserved", "all"))
        differences.append(
            (ends[1] - ends[0])[1, column].map(lambda rows, step=step: rows / (2 * step)).interval()
        )
    noise = assert_agree([found.gradient(key, "unserved", "qkd") for key in levers], differences)
    assert len(levers) == 12 and np.median(noise) < 0.15, noise


def test_points_that_differ_in_their_events_equal_single_runs():
    study = kite({"network.length_scale": 1.1})
    points = {
        "bursts.minutes": [30, 60, 30, 30, 30],
        "network.length_scale": [1.1, 1.1, 0.8, 1.1, 1.1],
        "fiber.alpha": [0.22, 0.22, 0.22, 0.25, 0.2],
    }
    found = estimate(study, points)
    for i, values in enumerate(zip(*points.values(), strict=True)):
        single = estimate(study.replace(dict(zip(points, values, strict=True))))
        np.testing.assert_allclose(found.metrics.value[i], single.metrics.value, rtol=1e-4, atol=1e-12)
    with pytest.raises(InputError, match="exceed the mean"):
        estimate(study, {"bursts.minutes": [30, 1e5]})
    with pytest.raises(InputError, match="over a year"):
        estimate(study, {"disturbances.maintenance_hours": [1, 1e4]})


def test_a_rate_of_zero_gives_no_silent_zero():
    study = kite({"disturbances.cuts_per_km_year": 0})
    key = "disturbances.cuts_per_km_year"
    with pytest.raises(InputError, match=f"{key}: at 0"):
        estimate(study, gradients=[key])
    with pytest.warns(UserWarning, match=key):
        slope = jax.grad(lambda rate: evaluate(study, study.params.replace({key: rate})).get("unserved"))
        jax.eval_shape(slope, 0.0)
    result = sensitivity(study, flips=0)
    ranked = set(result.tables["gradients"]["parameter"])
    assert key not in ranked and {"bursts.minutes", "network.length_scale"} <= ranked
    assert key in result.facts["without_gradient"] and any(key in line for line in result.findings)


def test_an_undecided_sla_suggests_rare_events():
    study = one_link(2e9, {"traffic.classes.pmu.availability_target": 1 - 1e-7, "run.seeds": 4096})
    plain, weighted = (sensitivity(study.replace({"run.rare_events": on}), flips=0) for on in (False, True))
    verdicts = [
        result.tables["sla"].set_index("architecture")["verdict"]["qkd"] for result in (plain, weighted)
    ]
    assert verdicts == ["undecided", "met"]
    assert any("run.rare_events=true" in line for line in plain.findings)
    assert any("effective sample" in line for line in weighted.findings)
    assert any("run.rare_events=true" in line for line in grid(study, axes={"fiber.alpha": [0]}).warnings)


def test_another_studys_params_meet_this_studys_events_unless_they_were_changed():
    calm, stormy = kite(), kite({RATE: 90, "network.length_scale": 1.1})
    tuned = calm.params.replace({"buffer.b_min": 2e7})
    expected = estimate(stormy.replace({"buffer.b_min": 2e7})).get("unserved").value
    value, slopes = jax.value_and_grad(lambda params: evaluate(stormy, params).get("unserved"))(tuned)
    assert [value, evaluate(stormy, tuned).get("unserved")] == pytest.approx([expected] * 2, rel=1e-4)
    assert slopes.network.length_scale > 0
    changed = evaluate(stormy, calm.params.replace({RATE: 60})).get("unserved")
    assert changed == pytest.approx(estimate(stormy.replace({RATE: 60})).get("unserved").value, rel=1e-4)
