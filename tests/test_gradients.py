"""Gradients against closed forms and against finite differences on common random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_mean, full_pair, kite, pair, script, seed_shares

from qkdjax import estimate, evaluate
from qkdjax.model.buffer import BufferPolicy, ramp, smooth_step, step

pytestmark = pytest.mark.usefixtures("optimised")

KEYS = [
    "fiber.alpha",
    "fiber.fixed_loss_db",
    "qkd.r0_bps",
    "qkd.eta",
    "buffer.b_min",
    "buffer.b_max",
    "buffer.phi",
    "traffic.classes.pmu.refresh_hz",
    "traffic.classes.sv.burst_factor",
    "traffic.classes.sv.rate_hz",
    "prices.qkd_link",
    "prices.sla_hour",
    "prices.energy_kwh",
    "finance.discount_rate",
    "delay.fallback_ms",
    "risk.threat",
]
FIGURES = [
    (metric, name) for metric in ("min_availability", "fallback", "lcosec") for name in ("qkd", "hybrid")
]


def _gradients(study):
    """An array of FIGURES by KEYS."""
    found = estimate(study, gradients=KEYS)
    return np.array([[found.gradient(key, *figure).value for key in KEYS] for figure in FIGURES])


def _differences(study, relative_steps):
    """Central differences on common random numbers, as an array of FIGURES by KEYS."""
    values = np.array([study.params.leaves()[key] for key in KEYS])
    steps = values * relative_steps
    points = np.concatenate([values + np.diag(steps), values - np.diag(steps)])
    moved = estimate(study, dict(zip(KEYS, points.T, strict=True)))
    up, down = np.split(np.array([moved.get(*figure).value for figure in FIGURES]), 2, axis=1)
    return (up - down) / (2 * steps)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "supply.sharing": "sla_weighted",
            "traffic.aggregation": "routed",
            "outage": "threshold",
            "network.trusted": [["C", "A", 1]],
            "profile.daily": [1] * 8 + [2] * 10 + [1] * 6,
        },
    ],
)
def test_event_gradients_match_finite_differences(changes):
    with jax.enable_x64(True):
        gradients, differences = _gradients(kite(changes)), _differences(kite(changes), 1e-5)
    assert gradients == pytest.approx(differences, rel=1e-3, abs=1e-18)
    lcosec = FIGURES.index(("lcosec", "hybrid"))
    assert _gradients(kite(changes))[lcosec] == pytest.approx(gradients[lcosec], rel=1e-3)


def test_smoothed_gradients_match_finite_differences_of_the_hard_model():
    """Each seed family gives one paired error. docs/solvers.md has the bias and the errors that show."""
    # The hard model moves in whole seconds, so a weak lever needs a long step to rise above that rounding.
    # A strong one needs a short step, since refill times are far from linear in the supply.
    steps = {"buffer.b_min": 0.08, "buffer.b_max": 0.08, "traffic.classes.pmu.refresh_hz": 0.02}
    steps |= {"fiber.alpha": 0.001, "fiber.fixed_loss_db": 0.002, "qkd.eta": 0.001}
    study = kite({"solver": "step", "traffic.classes.pmu.refresh_hz": 40})
    families = [study.replace({"run.seed": seed}) for seed in range(20)]
    gradients = np.array([_gradients(family) for family in families])
    differences = np.array(
        [_differences(family, [steps.get(key, 0.004) for key in KEYS]) for family in families]
    )

    expected = differences.mean(axis=0)
    moves = abs(expected) > 1e-13  # what lies below is rounding in the differences, and must have no gradient
    assert gradients[:, ~moves] == pytest.approx(0, abs=1e-18)
    assert_mean((expected + gradients - differences)[:, moves], expected[moves], bias=0.01, noise=0.04)


@pytest.mark.parametrize("solver", ["event", "step"])
def test_gradients_while_sliding_on_the_threshold(solver):
    """χ = (1 − t/T)·(D − a)/(φD), where t = (b_max − b_min)/(D − a) is the time to reach b_min."""
    study = full_pair(
        {
            "solver": solver,
            "buffer.phi": 0.8,
            "buffer.b_min": 1e7,
            "traffic.arrivals": "poisson",
            "run.seeds": 32,
        },
        supply=6000,
    )
    expected = {
        "buffer.b_min": 1 / (86_400 * 8000),
        "buffer.b_max": -1 / (86_400 * 8000),
        "buffer.phi": -(4000 - 4e7 / 86_400) / (0.64 * 10_000),
        "qkd.r0_bps": -0.5 / 8000,
        "traffic.classes.pmu.rate_hz": 100 * (6000 + 4e7 / 86_400) / (0.8 * 10_000**2),
    }
    found = estimate(study, gradients=list(expected))
    assert {key: found.gradient(key, "fallback").value for key in expected} == pytest.approx(
        expected, rel=0.005, abs=0
    )


def test_step_gradients_carry_the_effect_of_noise():
    """Larger messages at the same mean demand add only variance."""
    changes = {
        "solver": "step",
        "traffic.arrivals": "poisson",
        "buffer.b_min": 0,
        "buffer.b_max": 2e4,
        "run.seeds": 8,
    }
    study, keys = (
        pair(changes, supply=10_050),
        ["traffic.classes.pmu.mac_bits", "traffic.classes.pmu.rate_hz"],
    )
    found = estimate(study, gradients=keys)
    slope = np.subtract(*(found.gradient(key, "unserved", "qkd").value for key in keys))
    up, down = (
        estimate(study, {keys[0]: [102, 98], keys[1]: [1e4 / 102, 1e4 / 98]}).get("unserved", "qkd").value
    )
    assert slope == pytest.approx((up - down) / 4, rel=0.02)


@pytest.mark.parametrize("solver", ["event", "step"])
@pytest.mark.parametrize(
    "changes",
    [
        {"buffer.phi": 0},
        {"buffer.phi": 1},
        {"fiber.alpha": 5},
        {"fiber.alpha": 5, "buffer.phi": 1},
        {"buffer.b_min": 0},
        {"buffer.b_min": 5e7},
        {"finance.discount_rate": 0, "risk.threat": 0, "traffic.classes.sv.confidential_years": 0},
        {"traffic.classes.sv.queue_ms": 1.5, "traffic.classes.goose.delay_bound_ms": 0.01},
        {"traffic.classes.sv.rate_hz": 0, "traffic.session_bits": 0, "qkd.r0_bps": 0},
    ],
)
def test_gradients_are_finite_at_the_edges(solver, changes):
    found = estimate(kite({"solver": solver} | changes), gradients=True)
    assert np.isfinite(found.gradients.value).all()
    assert found.gradient_table().notna().all(axis=None)
    assert found.table().notna().all(axis=None)


def test_gradient_of_a_cut_has_its_closed_form(tmp_path):
    """The reserve lasts b_min/((1 − φ)D) in place of b_min/D."""
    study = pair({"disturbances.file": script(tmp_path, "cut,A,B,3600,28800,"), "buffer.phi": 0.6})
    found = estimate(study, gradients=["buffer.b_min", "buffer.b_max"])
    assert found.gradient("buffer.b_min", "unserved").value == pytest.approx(-0.6 / 8.64e8, rel=1e-5, abs=0)
    assert found.gradient("buffer.b_max", "unserved").value == pytest.approx(-0.4 / 8.64e8, rel=1e-5, abs=0)
    assert found.gradient("buffer.b_min", "unserved", "qkd").value == pytest.approx(0, abs=1e-15)


def test_per_site_gradients_add_up_to_the_global_one():
    study = kite()

    def unserved(b_min):
        return evaluate(study, study.params.replace({"buffer.b_min": b_min})).get("unserved")

    by_site = jax.grad(unserved)(jnp.full(4, 15e6))
    ran_dry = seed_shares(study)[:, :, 1, 1].any(axis=0)
    assert ran_dry.any()
    np.testing.assert_array_equal(np.sign(by_site), np.where(ran_dry, -1, 0))
    assert by_site.sum() == pytest.approx(
        estimate(study, gradients=KEYS).gradient("buffer.b_min", "unserved").value, rel=1e-4
    )
    with jax.enable_x64(True):  # for a step so short that it spans no kink
        nudge = np.array([0, 0, 0, 100.0])
        up, down = (
            float(evaluate(kite({"buffer.b_min": list(15e6 + change)})).get("unserved"))
            for change in (nudge, -nudge)
        )
    assert by_site[3] == pytest.approx((up - down) / 200, rel=1e-3, abs=0)


def test_written_out_tangents_equal_autodiff():
    rng = np.random.default_rng(0)
    inputs = rng.uniform([0, 0, 0, 0, 0, 8, 0], [10, 2, 4, 0, 8, 10, 1], (500, 7)).astype(np.float32)

    def one_step(x):
        level, supply, demand, variance, b_min, b_max, phi = x
        fallback = ramp(b_min - level, 1 / 3)[0]
        new, unserved = step(
            level, supply, demand + 0.3 * variance, BufferPolicy(0.0, b_min, b_max, phi), fallback
        )
        return jnp.stack([new, fallback, unserved])

    def written(x):
        limits = BufferPolicy(0.0, *x[4:])
        return jnp.array(smooth_step(x[0], list(jnp.eye(7)[0]), x[1], x[2], jnp.array(0.3), limits, 1 / 3)[1])

    expected = jax.jit(jax.vmap(jax.jacfwd(one_step)))(inputs)
    np.testing.assert_allclose(jax.jit(jax.vmap(written))(inputs), expected, atol=1e-5)


def test_the_ramp_stays_clear_of_an_empty_buffer(tmp_path):
    """Through the cut, Hybrid's unserved share falls by (cut − headroom/D)/T for each unit of φ."""
    changes = {"solver": "step", "disturbances.file": script(tmp_path, "cut,A,B,3600,28800,")}
    without = estimate(pair(changes | {"buffer.b_min": 0}), gradients=["buffer.phi"])
    assert without.gradient("buffer.phi", "unserved").value == 0
    small = estimate(pair(changes | {"buffer.b_min": 2.5e4}), gradients=["buffer.phi"])
    assert small.gradient("buffer.phi", "unserved").value == pytest.approx(-23_800 / 86_400, rel=1e-3)
    (warning,) = small.warnings
    assert warning.startswith("Replayed events cut 1 site off")
    assert "Gradients are rough at 2 sites" in estimate(pair(changes | {"buffer.b_min": 1e4})).warnings[0]
