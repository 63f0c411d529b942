"""Events drawn within the compiled program: the same as the host's, on any number of devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import kite, script

from qkdjax import estimate, evaluate

KEYS = ["fiber.alpha", "bursts.minutes", "disturbances.outages_per_month"]
DEVICE = {"run.sampler": "device"}
NO_MAINTENANCE = {"disturbances.maintenance_per_year": 0}  # whose differences are one more program to compile


def test_the_samplers_agree_with_detours_logs_profiles_and_weights(tmp_path):
    changes = {
        "keys": "pairwise",
        "disturbances.file": script(tmp_path, "cut,A,B,9000,4000,", "loss,C,D,50000,9000,4"),
        "profile.daily": list(range(6, 30)),
        "run.rare_events": True,
        "run.seeds": 300,
    }
    study = kite(changes | NO_MAINTENANCE)
    host, device = (estimate(each, gradients=KEYS) for each in (study, study.replace(DEVICE)))
    np.testing.assert_allclose(device.metrics[:3], host.metrics[:3], rtol=1e-3, atol=1e-9)
    for key in KEYS:
        np.testing.assert_allclose(
            device.gradient(key, "unserved"), host.gradient(key, "unserved"), rtol=1e-3
        )


def test_traced_rates_get_their_own_events_even_beyond_the_padding():
    study, rates = kite({"run.seeds": 64}), np.array([40.0, 200.0, 5e4])
    short = {"bursts.minutes": 0.01}

    def unserved(rate):
        return evaluate(study, study.params.replace(short | {"bursts.per_month": rate})).get("unserved")

    found = jax.vmap(unserved)(rates)
    expected = estimate(study.replace(short), {"bursts.per_month": rates[:2]}).get("unserved").value
    np.testing.assert_allclose(found[:2], expected, rtol=1e-4)
    assert expected[0] != expected[1] and np.isnan(found[2])


def test_the_program_lowers_for_cuda_and_does_not_grow_with_the_seeds():
    sizes = []
    for seeds in (64, 2048):
        study = kite(DEVICE | {"run.seeds": seeds, "solver": "multilevel"})
        slope = jax.jit(
            jax.grad(lambda x, s=study: evaluate(s, s.params.replace({"fiber.alpha": x})).get("lcosec"))
        )
        text = jax.export.export(slope, platforms=["cuda"])(0.22).mlir_module()
        assert "stablehlo.sort" in text and "xla_cpu" not in text and "callback" not in text
        sizes.append(len(text))
    assert sizes[1] < 1.02 * sizes[0]


@pytest.mark.parametrize("devices", [2, 4])
def test_more_devices_give_the_same_result(devices):
    program = f"""
import json, jax
from cases import kite
from qkdjax import estimate
assert jax.device_count() == {devices}
print(json.dumps(estimate(kite({DEVICE | {"run.seeds": 67}})).get("unserved")))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=environment,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(
        json.loads(done.stdout), estimate(kite({"run.seeds": 67})).get("unserved"), rtol=1e-4
    )
