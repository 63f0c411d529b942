"""The Python API: JAX transformations, recompilation, devices, CUDA lowering and bad input."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import kite, seed_shares

from qkdjax import InputError, Study, estimate, evaluate


@pytest.fixture(scope="module")
def study():
    return kite({"solver": "multilevel", "solver.correction_seeds": 2})


def _lcosec(study):
    return lambda params: evaluate(study, params).get("lcosec")


def test_grad_agrees_with_estimate(study):
    found = estimate(study, gradients=True)
    value, gradient = jax.value_and_grad(_lcosec(study))(study.params)
    assert value == pytest.approx(found.get("lcosec").value, rel=1e-5)
    assert gradient.traffic.classes["pmu"].refresh_hz > 0
    for key, slope in gradient.leaves().items():
        scale = 1e-6 * float(value) / (found.parameters[key] or 1)  # float32 cannot hold a smaller elasticity
        assert slope == pytest.approx(found.gradient(key, "lcosec").value, rel=1e-3, abs=scale), key


def test_vmap_of_values_and_gradients_agrees_with_estimate():
    study, alpha, b_min = kite(), np.array([0.2, 0.25]), np.array([5e6, 2e7, 3e7])

    def unserved(alpha, b_min):
        return evaluate(study, study.params.replace({"fiber.alpha": alpha, "buffer.b_min": b_min})).get(
            "unserved"
        )

    value, slope = jax.vmap(jax.vmap(jax.value_and_grad(unserved), (None, 0)), (0, None))(alpha, b_min)
    found = estimate(
        study,
        {"fiber.alpha": np.repeat(alpha, 3), "buffer.b_min": np.tile(b_min, 2)},
        gradients=["fiber.alpha"],
    )
    np.testing.assert_allclose(value.ravel(), found.get("unserved").value, rtol=1e-4)
    np.testing.assert_allclose(slope.ravel(), found.gradient("fiber.alpha", "unserved").value, rtol=1e-3)
    assert jax.jacfwd(unserved)(0.2, 5e6) == pytest.approx(float(slope[0, 0]), rel=1e-4)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.hessian(unserved)(0.2, 5e6)


def test_jit_covers_every_chunk():
    study = kite({"run.seeds": 300})
    assert jax.jit(_lcosec(study))(study.params) == pytest.approx(
        estimate(study).get("lcosec").value, rel=1e-5
    )


def test_changing_values_or_the_seed_compiles_nothing(study):
    def run(study):
        estimate(study, gradients=True)
        return evaluate(study).get("lcosec")

    compiled, before = [], run(study)

    def listen(event, *_, **__):
        compiled.extend([event] * ("/jax/core/compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        changes = {
            "fiber.alpha": 0.25,
            "buffer.b_min": 7e6,
            "traffic.classes.sv.refresh_hz": 3,
            "prices.qkd_link": 1,
        }
        after = run(study.replace(changes | {"run.seed": 5}))
        assert compiled == []
        jax.jit(lambda x: x + 1)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert after != before


def test_value_and_gradient_lower_for_cuda(study):
    exported = jax.export.export(jax.jit(jax.value_and_grad(_lcosec(study))), platforms=["cuda"])(
        study.params
    )
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert "xla_cpu" not in exported.mlir_module()


def test_three_devices_give_the_same_seeds_and_import_changes_no_setting(study):
    program = """
import json, jax
before = dict(jax.config.values)
from cases import kite
from qkdjax import estimate
from qkdjax import evaluate
from cases import seed_shares
assert dict(jax.config.values) == before and jax.device_count() == 3
study = kite({"solver": "multilevel", "solver.correction_seeds": 2})
event = study.replace({"solver": "event"})
unserved = lambda alpha: evaluate(event, event.params.replace({"fiber.alpha": alpha})).get("unserved")
slopes = jax.jit(jax.vmap(jax.grad(unserved)))(jax.numpy.array([0.22, 0.22]))
print(json.dumps([seed_shares(study).tolist(), slopes.tolist()]))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=environment,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    shares, slopes = json.loads(done.stdout)
    np.testing.assert_allclose(shares, seed_shares(study), rtol=1e-5, atol=1e-9)
    expected = estimate(kite(), gradients=["fiber.alpha"]).gradient("fiber.alpha", "unserved").value
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


def test_a_config_repeats_its_study():
    changes = {
        "qkd": "cv",
        "fiber": "high",
        "traffic.classes.sv": None,
        "buffer.phi": {"3": 0.9},
        "run.seeds": "1e2",
    }
    study = Study(changes | {"traffic.classes.video": {"rate_hz": 5, "refresh_hz": 1}})
    again = Study(json.loads(json.dumps(study.config)))
    assert again.config == study.config
    assert (again.seeds, again.params.fiber.alpha, again.params.qkd.name) == (100, 0.28, "cv")
    assert list(again.params.traffic.classes)[:2] == ["goose", "pmu"]
    np.testing.assert_array_equal(again.params.buffer.phi[:4], [0.5, 0.5, 0.9, 0.5])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fiber.alhpa": 0.2}, "fiber.alhpa: unknown key. Did you mean fiber.alpha?"),
        ({"fibre.alpha": 0.2}, "Did you mean fiber.alpha?"),
        ({"fiber.alpha.x": 0.2}, "fiber.alpha.x: unknown key"),
        ({"fiber.alpha": float("nan")}, "fiber.alpha: expected a finite number"),
        ({"fiber.alpha": "0,25"}, "fiber.alpha: expected a number"),
        ({"fiber.alpha": True}, "fiber.alpha: expected a number"),
        ({"buffer.phi": 1.5}, "buffer.phi: 1.5 is out of range. Give a value in [0, 1]"),
        ({"buffer.phi": [0.5, 0.5]}, "each of the 118 sites"),
        ({"buffer.phi": {"nowhere": 0.5}}, "there is no site nowhere"),
        ({"buffer.b_min": 6e7}, "buffer.b_min: 6e+07 bit exceeds buffer.b_max"),
        ({"buffer.b_max": {"7": 1e6}}, "at site 7"),
        ({"buffer": 3}, "buffer: this is a group of keys"),
        ({"run.days": 0.5}, "run.warmup_hours: 24 h leaves nothing"),
        ({"run.seeds": 2.5}, "run.seeds: expected a whole number"),
        ({"solver": "euler"}, "solver: unknown option 'euler'"),
        ({"solver.smoothing_steps": 0.02}, "solver.smoothing_steps: 0.02 is out of range"),
        ({"qkd": "cv", "qkd.mu": 0.5}, "qkd.mu: unknown key"),
        ({"traffic.arrivals": "bursty"}, "traffic.arrivals: unknown option"),
        ({"traffic.classes.gose.refresh_hz": 2}, "Did you mean goose?"),
        ({"traffic.classes.sv.burst_factor": 500}, "traffic.classes.sv.burst_factor: bursts of 500"),
        ({"profile.daily": [1, 2]}, "profile.daily: give 24 factors"),
        ({"disturbances.outages_per_month": 1e9, "disturbances.outage_minutes": 1e-6}, "one seed would hold"),
        ({"solver": "step", "run.seeds": 1e7}, "run.seeds: the run would simulate"),
    ],
)
def test_bad_keys_get_one_line(changes, words):
    with pytest.raises(InputError) as caught:
        Study(changes)
    assert words in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: s.params.replace({"run.seeds": 3}), "not a differentiable parameter"),
        (lambda s: s.params.replace({"buffer.phi": 2}), "out of range"),
        (lambda s: evaluate(s, s.params.replace({"buffer.b_min": 1e9})), "exceeds buffer.b_max"),
        (lambda s: evaluate(s, s.params.replace({"fiber.alpha": jnp.ones(2)})), "use jax.vmap"),
        (lambda s: evaluate(s, kite({"traffic.classes.sv": None}).params), "not this study's"),
        (lambda s: estimate(s, {"buffer.b_min": [1e6, 1e9]}), "exceeds buffer.b_max"),
        (lambda s: estimate(s, {"fiber.alpha": [0.2], "buffer.phi": [0.1, 0.2]}), "same number of values"),
        (lambda s: estimate(s, {"fiber.alpha": [0.2, np.nan]}), "finite"),
        (lambda s: evaluate(s).get("availability"), "availability has no class 'all'"),
    ],
)
def test_bad_calls_are_refused(study, call, words):
    with pytest.raises(InputError, match=words):
        call(study)


def test_replace_keeps_earlier_changes():
    study = kite({"fiber.fixed_loss_db": 2, "buffer.b_min": 5e6})
    changed = study.replace({"fiber": "high", "buffer.b_min": {"A": 1e6}}).params
    assert (changed.fiber.alpha, changed.fiber.fixed_loss_db) == (0.28, 2)
    np.testing.assert_array_equal(changed.buffer.b_min, [1e6, 5e6, 5e6, 5e6])
    with pytest.raises(InputError, match="a graph was given"):
        study.replace({"network": "longhaul"})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: s.params.replace({"buffer.b_min": {"A": 1e6}}), "Study.replace takes site names"),
        (lambda s: estimate(s).gradient_table(), "none were asked for"),
        (lambda s: estimate(s, {"prices.qkd_link": np.arange(1e6)}), "run.memory_mb: the results"),
    ],
)
def test_impossible_requests_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(kite())
