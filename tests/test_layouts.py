"""The `gpu` layout, run on the CPU: the same numbers as the `cpu` layout, within the device's memory."""

import re

import jax
import numpy as np
import pytest
from cases import kite

from qkdjax import InputError, estimate, evaluate
from qkdjax.core import backend, compiled
from qkdjax.solvers import batch, device, forms

GPU = {"run.layout": "gpu"}
NO_MAINTENANCE = {"disturbances.maintenance_per_year": 0}  # whose differences are one more program to compile
KEYS = ["fiber.alpha", "buffer.b_min", "buffer.b_max", "buffer.phi", "traffic.classes.pmu.refresh_hz"]
OUT_OF_MEMORY = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


@pytest.fixture
def setups(monkeypatch):
    """Lists the static setup and the number of points of each call of the device's program."""
    seen = []
    sum_seeds = device.sum_seeds

    def spy(rates, *others):
        seen.append((others[-1], rates.table.shape[-1]))
        return sum_seeds(rates, *others)

    monkeypatch.setattr(device, "sum_seeds", spy)
    return seen


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("changes", [{"solver": "step"}, {"solver": "event", "keys": "pairwise"}], ids=str)
def test_the_layouts_give_the_same_values_and_gradients(changes):
    study = kite(changes | NO_MAINTENANCE)
    keys = [*KEYS, "bursts.per_month"]
    narrow = estimate(study, gradients=keys)
    wide = estimate(study.replace(GPU), gradients=keys)

    np.testing.assert_allclose(wide.metrics[:3], narrow.metrics[:3], rtol=1e-3, atol=1e-9)
    for key in keys:
        for metric in ("fallback", "unserved", "lcosec"):
            expected = narrow.gradient(key, metric).value
            assert expected != 0
            assert wide.gradient(key, metric).value == pytest.approx(expected, rel=1e-3), (key, metric)


def test_the_layout_follows_the_devices_unless_it_is_named(monkeypatch):
    for is_cpu, layout, form in [
        (True, "auto", forms.CPU),
        (False, "auto", forms.GPU),
        (False, "cpu", forms.CPU),
    ]:
        monkeypatch.setattr(backend, "is_cpu", lambda is_cpu=is_cpu: is_cpu)
        assert kite({"run.layout": layout}).chunks.form is form


def test_all_seeds_and_points_run_at_once_if_the_device_has_the_memory(setups):
    points = {"fiber.alpha": np.linspace(0.18, 0.3, 96)}
    study = kite(GPU | {"run.seeds": 256, "run.device_memory_mb": 4000})
    roomy = estimate(study, points).get("unserved").value
    assert [(setup.seeds * setup.devices, width) for setup, width in setups] == [(256, 96)]

    setups.clear()
    tight = estimate(study.replace({"run.device_memory_mb": 20}), points).get("unserved").value
    assert max(setup.seeds for setup, _ in setups) < 256
    np.testing.assert_allclose(tight, roomy, rtol=1e-4)


def test_the_devices_own_memory_counts_unless_a_key_states_it(monkeypatch):
    monkeypatch.setattr(backend, "device_bytes", lambda: 6 * 10**10)
    assert kite(GPU).chunks.device_budget(1) == 6e10
    assert kite(GPU | {"run.device_memory_mb": 100}).chunks.device_budget(1) == 1e8
    assert kite({"run.layout": "cpu"}).chunks.device_budget(2) == 256e6


@pytest.mark.parametrize("sampler", ["host", "device"])
def test_a_run_that_runs_out_of_memory_goes_on_in_smaller_pieces(sampler, monkeypatch):
    """The mock device fails on its third call, and from then on whenever it is given as much again."""
    study = kite(GPU | {"run.sampler": sampler, "run.seeds": 600, "run.device_memory_mb": 2})
    expected = estimate(study).get("unserved")
    module, name = (batch, "_solve") if sampler == "host" else (device, "sum_seeds")
    program = getattr(module, name)
    blocks = []

    def short_of_memory(*arguments):
        sizes = getattr(arguments[-1], "sizes", arguments[-1])
        blocks.append(sizes.block_bytes)
        if len(blocks) >= 3 and sizes.block_bytes == blocks[0]:
            raise OUT_OF_MEMORY
        return program(*arguments)

    monkeypatch.setattr(module, name, short_of_memory)
    found = estimate(study)
    assert blocks[-1] == blocks[0] // 2
    assert found.seeds == 600
    np.testing.assert_allclose(found.get("unserved")[:3], expected[:3], rtol=1e-4)


def test_a_device_with_no_memory_at_all_is_a_clear_error(monkeypatch):
    def fail(*_):
        raise OUT_OF_MEMORY

    monkeypatch.setattr(device, "sum_seeds", fail)
    with pytest.raises(InputError, match=r"run\.device_memory_mb: the device has no memory"):
        estimate(kite(GPU))


def test_a_sweep_over_seeds_traces_once_even_across_runs(tmp_path, monkeypatch):
    traced = []
    sum_task = device._sum_task
    monkeypatch.setattr(device, "_sum_task", lambda *given: traced.append(1) or sum_task(*given))
    try:
        for seed in (1, 2, 3):
            compiled.keep_in(None)  # as in a new process
            compiled.keep_in(tmp_path)
            found = estimate(kite(GPU | {"run.seed": seed, "run.seeds": 5})).get("unserved").value
            compiled.keep_in(None)
            on_host = estimate(kite({"run.seed": seed, "run.seeds": 5})).get("unserved").value
            assert found == pytest.approx(on_host, rel=1e-4)
            if seed == 1:
                at_first = len(traced)
    finally:
        compiled.keep_in(None)
    assert len(traced) == at_first > 0


@pytest.mark.parametrize(
    "change", [{"disturbances.outages_per_month": 31}, {"keys": "pairwise"}, {"run.days": 3}], ids=str
)
def test_a_study_with_other_events_does_not_share_the_devices_program(change):
    study = kite(GPU)
    assert kite(GPU | {"run.seed": 7, "fiber.alpha": 0.3}).chunks.fingerprint == study.chunks.fingerprint
    assert kite(GPU | change).chunks.fingerprint != study.chunks.fingerprint


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_no_matrix_product_may_be_rounded_by_a_gpu(keys):
    study = kite(GPU | {"keys": keys, "sla.scope": "worst"})
    slopes = jax.jit(jax.grad(lambda params: evaluate(study, params).get("lcosec")))
    products = re.findall(r"stablehlo\.dot_general.*", slopes.lower(study.params).as_text())
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
