"""No figure lives off the first stock of key, and a run that is too short to settle says so."""

import jax
import numpy as np
import pytest
from cases import assert_mean, critical, full_pair, kite, pair, script, seed_shares, standard_error

from qkdjax import Study, estimate, evaluate, tipping
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import rates_at
from qkdjax.model.long_run import ROUNDING
from qkdjax.model.rates import MEAN, SUPPLY
from qkdjax.model.settings import DAY, YEAR

DEMAND = 10_000
LARGE = {"buffer.b_max": 5e9, "buffer.b_min": 1e8}  # either lasts days, and the runs of `pair` last one
# Each link is down for a share 1/11 of the time.
OUTAGES = {"disturbances.outages_per_month": 96, "disturbances.outage_minutes": 45}


def settling_warnings(study):
    return Screen(study).settling.warnings()


def assert_agree(first, second, comparisons):
    error = np.hypot(standard_error(first), standard_error(second))
    assert error < 0.05 * second.value
    assert first.value == pytest.approx(second.value, abs=critical(comparisons, 32) * error)


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
@pytest.mark.parametrize(
    "method",
    [{"solver": "event"}, {"solver": "step"}, {"solver": "multilevel"}, {"run.sampler": "device"}],
    ids=str,
)
def test_a_starved_pool_is_short_from_the_first_day_however_large(method, keys):
    """Supply covers 80% of demand. Hybrid makes that up by moving half its traffic for 40% of the time."""
    link_load = 2 if keys == "pooled" else 1  # the centre's own traffic needs no pairwise key
    changes = LARGE | method | {"keys": keys, "run.warmup_hours": 1}
    study = pair(changes, supply=0.8 * DEMAND * link_load / 2)
    found = estimate(study)
    qkd_only, hybrid = found.shares.value[0].T
    np.testing.assert_allclose(qkd_only, [1, 0.2], atol=1e-4)
    np.testing.assert_allclose(hybrid, [0.4, 0], atol=1e-4)
    assert not settling_warnings(study)


def test_a_full_start_lives_off_the_first_stock_and_says_so():
    study = full_pair({"buffer.b_max": 1e8}, supply=8000)
    lacking = 2000 * DAY - 1e8
    assert estimate(study).get("unserved", "qkd").value == pytest.approx(lacking / (DEMAND * DAY), rel=1e-5)
    (warning,) = settling_warnings(study)
    assert "first stock of key at 2 sites: A, B. Set run.start=steady." in warning
    assert warning in estimate(study).warnings


@pytest.mark.parametrize("solver", ["event", "step"])
def test_pools_with_a_margin_have_the_same_figures_from_either_start(solver):
    steady = kite({"solver": solver, "fiber.alpha": 0.15, "run.warmup_hours": 0})
    assert seed_shares(steady).any()
    np.testing.assert_array_equal(seed_shares(steady), seed_shares(steady.replace({"run.start": "full"})))


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_the_mean_rates_are_those_of_the_timelines(keys, tmp_path):
    rows = "cut,A,B,3000,30000,", "loss_step,B,C,50000,60000,4", "outage,C,D,160000,90000,"
    changes = {"keys": keys, "fiber.alpha": 0.1, "disturbances.file": script(tmp_path, *rows)}
    changes |= {"disturbances.maintenance_per_year": 300, "network.trusted": [["C", "A", 1]]}
    study = kite(changes | {"profile.daily": [1] * 8 + [2] * 16, "profile.seasonal": [2] + [1] * 11})
    assert (study.topology.detours is not None) == (keys == "pairwise")
    rates = jax.tree.map(lambda leaf: leaf[..., 0], rates_at(study))
    run = study.settings.run

    def window_means(ends, channels):
        seconds = np.diff(np.maximum(ends, run.warmup_s), prepend=run.warmup_s)
        return channels[[SUPPLY, MEAN]] @ seconds / seconds.sum()

    by_seed = []
    for seed in range(1000):
        by_seed.append([window_means(*lane) for lane in study.sampler.lane_rates(rates.table, seed)])
    expected = np.stack([rates.mean.supply, rates.mean.demand - rates.buffers.session], axis=1)
    assert_mean(by_seed, expected, noise=0.005, bias=1e-9)


@pytest.mark.parametrize("changes", [{}, {"run.rare_events": True}, {"solver": "multilevel"}], ids=str)
def test_disturbances_starve_a_pool_whose_undisturbed_margin_is_positive(changes):
    study = pair(LARGE | OUTAGES | {"run.days": 2, "run.warmup_hours": 24, "run.seeds": 2048}, supply=10_100)
    study = study.replace(changes)
    found = estimate(study).get("unserved", "qkd")
    assert standard_error(found) < 0.05 * found.value
    assert found.value == pytest.approx(1 - 1.01 * 10 / 11, abs=critical(3, 32) * standard_error(found))
    assert any("falls short of mean demand at 2 sites: A, B" in said for said in Screen(study).warnings())


@pytest.mark.parametrize(
    "build",
    [
        lambda changes: Study(changes | {"network": "distribution", "solver": "event"}),
        lambda changes: kite(changes | {"keys": "pairwise", "fiber.alpha": 0.3, "run.warmup_hours": 24}),
    ],
    ids=["distribution", "pairwise"],
)
def test_a_month_and_a_year_agree(build):
    month = estimate(build({"buffer.b_max": "5Gbit", "run.days": 30, "run.seeds": 128}))
    year = estimate(build({"buffer.b_max": "5Gbit", "run.days": 365, "run.seeds": 32, "run.seed": 1}))
    for figure in (("unserved", "qkd"), ("fallback", "hybrid")):
        assert_agree(month.get(*figure), year.get(*figure), comparisons=4)


@pytest.mark.parametrize("days", [1, 30])
def test_the_least_capacity_for_a_starved_pool_is_that_of_the_horizon(days):
    study = pair({"run.days": days}, supply=8000)
    question = {"metric": "unserved", "architecture": "qkd", "target": 0.01, "sensitivities": False}
    result = tipping(study, parameter="buffer.b_max", bounds=[1e8, 1e13], **question)
    # Dry for the last 5% of the run, the pool leaves 1% of its demand unserved.
    assert result.tables["tipping"]["value"][0] == pytest.approx(2000 * 15 * YEAR, rel=1e-3)
    assert any("first stock" in warning and "finance.years=15" in warning for warning in result.warnings)


def test_each_architecture_starts_at_its_own_level():
    """Over a horizon of a year, QKD-only drains two thirds of its reserve, and Hybrid less."""
    served_s = YEAR - DAY
    b_max = 6000 * served_s * 7 / 6
    changes = {"finance.years": 1, "buffer.b_max": b_max, "buffer.b_min": 3 / 7 * b_max}
    start = rates_at(pair(changes, supply=4000 / (1 + ROUNDING))).start
    np.testing.assert_allclose(start.qkd_only, b_max / 7)
    # Both reach b_min after two thirds of that time. Hybrid then lacks 1,000 bit/s.
    np.testing.assert_allclose(start.hybrid, 3 / 7 * b_max - 1000 * served_s / 3)


def test_rounding_does_not_starve_a_pool_whose_supply_equals_its_demand():
    study = pair(supply=DEMAND * (1 - 1e-7))
    assert evaluate(study).get("fallback", "qkd") == 0
    assert estimate(study, gradients="qkd.r0_bps").gradient("qkd.r0_bps", "fallback", "qkd").value == 0


@pytest.mark.parametrize("solver", ["event", "step"])
@pytest.mark.parametrize(("architecture", "b_max"), [("qkd", 1.89e11), ("hybrid", 1.39e11)])
def test_gradients_follow_the_start(architecture, b_max, solver):
    """The first stock gives out within the run, so the figures are as sensitive to the start as can be."""
    changes = {"finance.years": 1, "buffer.b_max": b_max, "buffer.b_min": 1e10, "solver": solver}
    keys = ["qkd.r0_bps", "traffic.classes.pmu.rate_hz", "buffer.b_max", "buffer.b_min", "buffer.phi"]
    with jax.enable_x64(True):
        study = pair(changes, supply=4000)
        found = estimate(study, gradients=keys)
        assert 0.01 < found.get("unserved", architecture).value < 0.5
        values = {key: study.params.leaves()[key] for key in keys}
        traced = jax.grad(
            lambda values: evaluate(study, study.params.replace(values)).get("unserved", architecture)
        )(values)
        for key, value in values.items():
            up, down = (
                estimate(study.replace({key: value * factor})).get("unserved", architecture).value
                for factor in (1 + 1e-5, 1 - 1e-5)
            )
            slope = pytest.approx((up - down) / (2e-5 * value), rel=1e-2, abs=1e-6 / value)
            assert found.gradient(key, "unserved", architecture).value == slope, key
            assert traced[key] == slope, key


def test_the_gradient_in_a_rate_of_events_follows_the_start():
    """Outages over the years before the run move the start 14 times as far as those within it."""
    key = "disturbances.outages_per_month"
    changes = OUTAGES | {"finance.years": 1, "run.days": 24, "run.seeds": 256, "buffer.b_max": 8.3e10}
    study = pair(changes, supply=8000)
    found = estimate(study, gradients=key)
    assert 0.05 < found.get("unserved", "qkd").value < 0.2
    # The share unserved is (deficit · year − b_max) / (demand · run), and a link works for 1/(1 + rate/960).
    slope = 8000 / 960 / 1.1**2 * YEAR / (DEMAND * 24 * DAY)
    gradient = found.gradient(key, "unserved", "qkd")
    assert standard_error(gradient) < 0.02 * slope
    assert gradient.value == pytest.approx(slope, abs=critical(1, 32) * standard_error(gradient))


@pytest.mark.parametrize("supply", [10_900, 11_000.1, 11_050])
def test_a_margin_near_zero_is_warned_of_until_the_run_is_long_enough(supply):
    """A supply of 11,000 bit/s just covers the demand in the long run."""
    changes = OUTAGES | {"buffer.b_max": 3e8, "run.days": 10, "run.seeds": 2048}
    short = pair(changes, supply=supply)
    (warning,) = settling_warnings(short)
    assert "too short for the buffers to settle at 2 sites: A, B" in warning
    days = int(warning.partition("Raise run.days to ")[2].partition(",")[0])
    advised = short.replace({"run.days": days, "run.seeds": 512})
    assert not settling_warnings(advised)

    settled = short.replace({"run.days": 2 * days, "run.warmup_hours": 24 * days, "run.seeds": 512})
    too_short, enough, reference = (
        estimate(each).get("unserved", "qkd") for each in (short, advised, settled)
    )
    error = critical(6, 32) * np.hypot(standard_error(enough), standard_error(reference))
    assert abs(too_short.value - reference.value) > 0.1 * reference.value + error
    assert abs(enough.value - reference.value) < 0.15 * reference.value + error


@pytest.mark.parametrize("network", ["metro", "distribution", "longhaul"])
def test_the_built_in_networks_settle_within_the_default_run(network):
    assert not settling_warnings(Study({"network": network}))
