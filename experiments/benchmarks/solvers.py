"""Time the solvers: against plain loops, with gradients, with the device's sampler and on rare outages."""

from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.timing import Row, best_time, from_scratch, once
from qkdjax import Study, estimate, evaluate
from qkdjax.estimation.simulation import simulate
from qkdjax.model.params import Params

_ALPHA, _B_MIN = np.meshgrid(np.linspace(0.18, 0.3, 8), np.linspace(5e6, 35e6, 8), indexing="ij")
_GRID = {"fiber.alpha": _ALPHA.ravel(), "buffer.b_min": _B_MIN.ravel()}

_MONTH_S = 30 * 86_400
_NUMPY_S = 7200  # the NumPy loop is too slow to step through more


def loops() -> Iterator[Row]:
    """Compare a seed of each solver with NumPy and Numba loops of the same model."""
    from benchmarks.baselines import numba_loop, numpy_loop  # only this section needs Numba

    step = Study({"solver": "step", "run.seeds": 16})
    solver_shares = simulate(step, groups="seed").shares.groups[0, 0].mean(axis=0)
    numba_shares = numba_loop(step, 0)[..., 0].mean(axis=0)
    yield "Numba and the step solver differ by", f"{np.abs(numba_shares / solver_shares - 1).max():.2%}"

    numpy_s = once(lambda: numpy_loop(step, 0, _NUMPY_S)) * _MONTH_S / _NUMPY_S
    yield "NumPy loop, a seed (from 2 h of steps)", f"{numpy_s:.0f} s"
    numba_s = once(lambda: numba_loop(step, 0))
    yield "Numba loop, a seed", f"{numba_s:.2f} s"

    event = Study({"solver": "event", "run.seeds": 4096})
    yield "Event solver with sampling, a seed", _against(from_scratch(event) / event.seeds, numba_s)
    yield "Step solver, a seed", _against(from_scratch(step) / step.seeds, numba_s)

    # The remaining costs are proportional to the days, so a tenth of the month stands for it.
    short = step.replace({"run.days": 3, "run.seeds": 4})
    starved_s = 10 * from_scratch(short.replace({"fiber.alpha": 2}), repeats=1) / short.seeds
    yield "Step solver, every site starved, a seed (from 3 days)", _against(starved_s, numba_s)
    numba_grid_s = 10 * once(lambda: numba_loop(short, 0, _GRID))
    yield "Numba loop, 64 points, a seed (from 3 days)", f"{numba_grid_s:.1f} s"
    grid_s = 10 * from_scratch(short, _GRID, repeats=1) / short.seeds
    yield "Step solver, 64 points, a seed (from 3 days)", _against(grid_s, numba_grid_s)


def _against(seconds: float, numba_s: float) -> str:
    ratio = numba_s / seconds
    decimals = 0 if ratio > 10 else 1
    return f"{seconds:.3g} s, {ratio:,.{decimals}f}× Numba"


def gradients() -> Iterator[Row]:
    """Give the cost of gradients as a multiple of the cost of values."""
    for solver in ("event", "multilevel"):
        study = Study({"solver": solver})
        for name, figure in (*_gradients_with_intervals(study), *_gradients_by_jax(study)):
            yield f"{solver}: {name}", figure


def _gradients_with_intervals(study: Study) -> Iterator[Row]:
    value_s = from_scratch(study)
    yield f"values with intervals, {study.seeds} seeds", f"{value_s:.2f} s"
    cases = {"α alone": ["fiber.alpha"], f"all {len(study.params.leaves())} parameters": True}
    for name, keys in cases.items():
        ratio = from_scratch(study, gradients=keys) / value_s
        yield f"gradients with intervals, {name}", f"{ratio:.1f} value runs"


def _gradients_by_jax(study: Study) -> Iterator[Row]:
    def lcosec(params: Params) -> jax.Array:
        return evaluate(study, params).get("lcosec")

    def gradient_s(params: Params) -> float:
        return best_time(lambda: jax.value_and_grad(lcosec)(params))

    sites = len(study.sites)
    buffers = {key: np.full(sites, value) for key, value in study.params.leaves().items() if "buffer." in key}
    cases = {
        "global buffers": study.params,
        f"{len(buffers) * sites} more per-site parameters": study.params.replace(buffers),
    }
    value_s = best_time(lambda: lcosec(study.params))
    for name, params in cases.items():
        yield (
            f"jax.value_and_grad on kept timelines, {name}",
            f"{gradient_s(params) / value_s:.1f} value runs",
        )


def device() -> Iterator[Row]:
    """Compare the device's sampler with the host's, and show that more seeds do not grow its program."""
    on_host = Study({"solver": "event", "run.seeds": 1024})
    on_device = on_host.replace({"run.sampler": "device"})
    seconds = best_time(lambda: estimate(on_device).metrics, repeats=1)  # it keeps no timelines to reuse
    ratio = seconds / from_scratch(on_host)
    yield "Device sampler, a seed", f"{seconds / on_device.seeds:.3g} s, {ratio:.1f} host seeds"

    device_share = estimate(on_device).get("unserved").value
    host_share = estimate(on_host).get("unserved").value
    yield "The two samplers differ by", f"{abs(device_share / host_share - 1):.1e}"

    for seeds in (64, 2048):
        size = _lowered_bytes(on_device.replace({"run.seeds": seeds}))
        yield f"jax.jit(evaluate) at {seeds} seeds lowers to", f"{size / 1e6:.2f} MB"


def _lowered_bytes(study: Study) -> int:
    lcosec = jax.jit(lambda params: evaluate(study, params).get("lcosec"))
    return len(lcosec.lower(study.params).as_text())


def rare() -> Iterator[Row]:
    """Show how much `run.rare_events` narrows the interval of a very rare outage."""
    design = {"buffer.b_min": 3.6e8, "buffer.b_max": 1.2e9, "solver": "event", "run.seeds": 8192}
    for name, is_tilted in (("plain", False), ("run.rare_events", True)):
        study = Study(design | {"run.rare_events": is_tilted})
        seconds = from_scratch(study, repeats=1)
        value, _, high, _ = estimate(study).get("max_unavailability")
        yield f"Seven nines on 8,192 seeds, {name}", f"{value:.2e} +{high / value - 1:.0%} in {seconds:.1f} s"
