"""Check the `gpu` layout against the `cpu` layout, and forecast how an H100 would run it.

Each case runs this module in a process of its own, since a process cannot change its devices.
"""

import importlib.util
import json
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks import forecast
from benchmarks.timing import Row, from_scratch, process
from qkdjax import Study, estimate, grid

_H100_MB = 60_000  # JAX takes three quarters of a card's 80 GB
_CPU_ONLY = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

_COMPARED_METRICS = ("max_unavailability", "fallback", "unserved", "lcosec")
_COMPARED_KEYS = ("fiber.alpha", "buffer.b_min", "traffic.classes.pmu.refresh_hz", "bursts.per_month")


def layouts() -> Iterator[Row]:
    """Run each solver in the `gpu` layout on JAX's devices, and in the `cpu` layout on the CPU."""
    device = jax.devices()[0].device_kind
    for solver, seeds in (("event", 2048), ("step", 16)):
        config = {"solver": solver, "run.seeds": seeds}
        wide = _in_own_process("solve", config | {"run.layout": "gpu"})
        narrow = _in_own_process("solve", config | {"run.layout": "cpu"}, **_CPU_ONLY)
        yield f"{solver}, {seeds} seeds with gradients: gpu layout on {device}", f"{wide['seconds']:.2f} s"
        yield f"{solver}, {seeds} seeds with gradients: cpu layout on cpu", f"{narrow['seconds']:.2f} s"
        for part in ("values", "gradients"):
            difference = _largest_difference(np.array(wide[part]), np.array(narrow[part]))
            yield f"{solver}: the layouts' {part} differ by at most", f"{difference:.1e}"


def _largest_difference(first: np.ndarray, second: np.ndarray) -> float:
    """Return the largest relative difference. Two zeros agree, as for QKD-only's unserved share in b_min."""
    size = np.maximum(np.abs(first), np.abs(second))
    return float(np.max(np.abs(first - second) / np.where(size == 0, 1, size)))


def h100() -> Iterator[Row]:
    """Compile the main estimate and the default grid for an H100, and count the work in their programs."""
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        yield "No forecast without XLA's compiler for CUDA", 'pip install ".[forecast]"'
        return
    for job, name in (("main", "Main estimate with gradients"), ("grid", "21 × 21 grid at 64 seeds")):
        work = forecast.Work(**_in_own_process(job, {}, **_CPU_ONLY))
        yield f"{name}: loop trips, one after another", f"{work.trips:,}"
        yield f"{name}: kernel launches", f"{work.launches:,}"
        yield f"{name}: memory of the largest program", f"{work.most_bytes / 1e9:.1f} GB"
        yield f"{name}: most seeds × points at once", f"{work.most_at_once:,}"


def _in_own_process(task: str, config: dict[str, Any], **variables: str) -> dict[str, Any]:
    return json.loads(process("-m", __name__, task, json.dumps(config), **variables).output)


def _solve(config: dict[str, Any]) -> dict[str, Any]:
    """Return the seconds of an estimate with gradients, and the figures that the layouts must agree on."""
    study = Study(config)
    found = estimate(study, gradients=True)
    values = []
    gradients = []
    for metric in _COMPARED_METRICS:
        for architecture in ("qkd", "hybrid"):
            values.append(float(found.get(metric, architecture).value))
            gradients += [float(found.gradient(key, metric, architecture).value) for key in _COMPARED_KEYS]
    seconds = from_scratch(study, repeats=1, gradients=True)
    return {"seconds": seconds, "values": values, "gradients": gradients}


def _forecast(job: str) -> dict[str, Any]:
    """Return the work of the main estimate or of the default grid, with an H100's memory."""
    on_card = {"run.layout": "gpu", "run.device_memory_mb": _H100_MB}
    if job == "main":
        work = forecast.work_of(lambda: estimate(Study(on_card), gradients=True))
    else:
        work = forecast.work_of(lambda: grid(Study(on_card | {"solver": "event", "run.seeds": 64})))
    return work._asdict()


if __name__ == "__main__":
    _, task, config_text = sys.argv
    print(json.dumps(_solve(json.loads(config_text)) if task == "solve" else _forecast(task)))
