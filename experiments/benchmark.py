"""Time the solvers on IEEE 118 for 30 days, side by side with NumPy and Numba loops of the same model.

    pip install ".[benchmark]"
    python experiments/benchmark.py [section ...]

Sections are loops, gradients, device, rare, scaling, pairwise, jobs and plans; the default is all.
Run it on an idle machine. Times are the best of a few runs after compilation, except for whole
jobs, which are fresh processes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import networkx as nx
import numpy as np
from baselines import THREADS, numba_loop, numpy_loop
from rich.console import Console

from qkdjax import Study, estimate, evaluate, load
from qkdjax.estimation.simulation import simulate
from qkdjax.readers.convert import to_networkx

Row = tuple[str, str]
ALPHA, B_MIN = (
    mesh.ravel() for mesh in np.meshgrid(np.linspace(0.18, 0.3, 8), np.linspace(5e6, 35e6, 8), indexing="ij")
)
GRID = {"fiber.alpha": ALPHA, "buffer.b_min": B_MIN}
# A process inherits its parent's peak memory, so a small one stands in between.
PEAK_OF_CHILD = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def once(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def best_time(run: Callable[[], Any], repeats: int = 2) -> float:
    """The first call compiles, and is not counted."""
    run()
    return min(once(run) for _ in range(repeats))


def from_scratch(
    study: Study, points: dict[str, np.ndarray] | None = None, repeats: int = 2, **options: Any
) -> float:
    """Seconds for `estimate`, timeline sampling included: no repeat can reuse another's timelines."""
    fresh = [study.replace({"run.seed": seed + 1}) for seed in range(repeats + 1)]
    return best_time(lambda: estimate(fresh.pop(), points, **options).metrics, repeats)


def loops() -> Iterator[Row]:
    step = Study({"solver": "step", "run.seeds": 16})
    ours = simulate(step, groups="seed").shares.groups[0, 0].mean(axis=0)
    theirs = numba_loop(step, 0)[..., 0].mean(axis=0)
    yield "Numba and the step solver differ by", f"{np.abs(theirs / ours - 1).max():.2%}"

    yield "NumPy loop, a seed (from 2 h of steps)", f"{360 * once(lambda: numpy_loop(step, 0, 7200)):.0f} s"
    numba = once(lambda: numba_loop(step, 0))
    yield "Numba loop, a seed", f"{numba:.2f} s"

    def against(seconds: float, baseline: float) -> str:
        ratio = baseline / seconds
        return f"{seconds:.3g} s, {ratio:,.{0 if ratio > 10 else 1}f}× Numba"

    event = Study({"solver": "event", "run.seeds": 4096})
    yield "Event solver with sampling, a seed", against(from_scratch(event) / 4096, numba)
    yield "Step solver, a seed", against(from_scratch(step) / 16, numba)
    # Costs in these cases are proportional to time, so a tenth of the run stands for it.
    short = step.replace({"run.days": 3, "run.seeds": 4})
    starved = 10 * from_scratch(short.replace({"fiber.alpha": 2}), repeats=1) / 4
    yield "Step solver, every site starved, a seed (from 3 days)", against(starved, numba)
    numba_grid = 10 * once(lambda: numba_loop(short, 0, GRID))
    yield "Numba loop, 64 points, a seed (from 3 days)", f"{numba_grid:.1f} s"
    yield (
        "Step solver, 64 points, a seed (from 3 days)",
        against(10 * from_scratch(short, GRID, 1) / 4, numba_grid),
    )


def gradients() -> Iterator[Row]:
    for solver in ("event", "multilevel"):
        study = Study({"solver": solver})
        value = from_scratch(study)
        yield f"{solver}: values with intervals, {study.seeds} seeds", f"{value:.2f} s"
        for name, keys in (
            ("α alone", ["fiber.alpha"]),
            (f"all {len(study.params.leaves())} parameters", True),
        ):
            yield (
                f"{solver}: gradients with intervals, {name}",
                f"{from_scratch(study, gradients=keys) / value:.1f} value runs",
            )
        sites = len(study.sites)
        per_site = study.params.replace(
            {key: np.full(sites, value) for key, value in study.params.leaves().items() if "buffer." in key}
        )

        def lcosec(params: Any, study: Study = study) -> Any:
            return evaluate(study, params).get("lcosec")

        kept = best_time(lambda: lcosec(study.params))  # noqa: B023
        for name, params in (
            ("global buffers", study.params),
            (f"{3 * sites} more per-site parameters", per_site),
        ):
            ratio = best_time(lambda: jax.value_and_grad(lcosec)(params)) / kept  # noqa: B023
            yield f"{solver}: jax.value_and_grad on kept timelines, {name}", f"{ratio:.1f} value runs"


def device() -> Iterator[Row]:
    host = Study({"solver": "event", "run.seeds": 1024})
    drawn = host.replace({"run.sampler": "device"})
    seconds = best_time(lambda: estimate(drawn).metrics, 1)  # it keeps no timelines
    yield "Device sampler, a seed", f"{seconds / 1024:.3g} s, {seconds / from_scratch(host):.1f} host seeds"
    ours, theirs = (estimate(study).get("unserved").value for study in (drawn, host))
    yield "The two samplers differ by", f"{abs(ours / theirs - 1):.1e}"
    for seeds in (64, 2048):
        study = drawn.replace({"run.seeds": seeds})
        lowered = jax.jit(lambda params, study=study: evaluate(study, params).get("lcosec")).lower(
            study.params
        )
        yield f"jax.jit(evaluate) at {seeds} seeds lowers to", f"{len(lowered.as_text()) / 1e6:.2f} MB"


def rare() -> Iterator[Row]:
    design = {"buffer.b_min": 3.6e8, "buffer.b_max": 1.2e9, "solver": "event", "run.seeds": 8192}
    for name, tilted in (("plain", False), ("run.rare_events", True)):
        study = Study(design | {"run.rare_events": tilted})
        seconds, (value, _, high, _) = (
            from_scratch(study, repeats=1),
            estimate(study).get("max_unavailability"),
        )
        yield f"Seven nines on 8,192 seeds, {name}", f"{value:.2e} +{high / value - 1:.0%} in {seconds:.1f} s"


def metro_copies(copies: int, joined: bool) -> nx.Graph:
    """Copies of the metro network, each with its centre, so that the work for each site stays the same."""
    metro = to_networkx(Study().network)
    graph = nx.union_all([metro] * copies, rename=[f"{copy}-" for copy in range(copies)])
    if joined:
        graph.add_edges_from(((f"{copy}-1", f"{copy + 1}-118") for copy in range(copies - 1)), length_km=40.0)
    return graph


def measure_case(case: dict[str, Any]) -> None:
    """Runs in a process of its own, so that its peak memory is its own."""
    graph = metro_copies(case.pop("copies"), case.pop("joined", False)) if "copies" in case else None
    gradients = case.pop("gradients", False)
    print(from_scratch(Study(case, graph=graph), repeats=1, gradients=gradients))


def process(*arguments: str, cache: str | None = None) -> tuple[float, float, str]:
    """Wall seconds, peak GB and output of a fresh Python process, with an empty cache unless one is given."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache or folder}
        start = time.perf_counter()
        command = [sys.executable, "-c", PEAK_OF_CHILD, sys.executable, *arguments]
        child = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
        if child.returncode:
            raise SystemExit(f"Failed: {' '.join(arguments)}")
        output, _, peak = child.stdout.rstrip().rpartition("\n")
        return (
            time.perf_counter() - start,
            int(peak) * (1e-9 if sys.platform == "darwin" else 1024e-9),
            output,
        )


def scaling() -> Iterator[Row]:
    for solver, seeds in (("event", 2048), ("step", 16)):
        base, reference = {"solver": solver, "run.seeds": seeds}, 0.0
        cases = {
            "base": {},
            "10× days": {"run.days": 300},
            "10× seeds": {"run.seeds": 10 * seeds},
            "10× sites": {"copies": 10},
        }
        for name, changes in (
            cases | {"5,074 sites": {"copies": 43}} if solver == "event" else cases
        ).items():
            _, peak, output = process(os.path.abspath(__file__), "--case", json.dumps(base | changes))
            reference = reference or float(output)
            yield (
                f"{solver}, {seeds} seeds, {name}",
                f"{float(output):.2f} s ({float(output) / reference:.1f}×), {peak:.2f} GB",
            )


def pairwise() -> Iterator[Row]:
    pooled = Study({"solver": "event", "run.seeds": 1024})
    seconds = [from_scratch(study) / 1024 for study in (pooled, pooled.replace({"keys": "pairwise"}))]
    yield (
        "Pairwise keys, a seed with sampling",
        f"{seconds[1]:.3g} s, {seconds[1] / seconds[0]:.1f} pooled seeds",
    )
    routed = Study({"solver": "event", "keys": "pairwise"})
    ratio = from_scratch(routed, gradients=True) / from_scratch(routed)
    yield f"Pairwise keys, all gradients with intervals, {routed.seeds} seeds", f"{ratio:.1f} value runs"
    seconds_taken, peak, _ = process("-m", "qkdjax", "+experiment=grid", "keys=pairwise")
    yield "Pairwise keys, 21 × 21 grid at 64 seeds, first run", f"{seconds_taken:.0f} s, {peak:.2f} GB"
    for name, shape in (
        ("separate metros", {"copies": 43}),
        ("metros in one chain", {"copies": 43, "joined": True}),
    ):
        case = {"keys": "pairwise", "solver": "event", "run.seeds": 64, "gradients": ["fiber.alpha"]} | shape
        _, peak, output = process(os.path.abspath(__file__), "--case", json.dumps(case))
        yield f"5,074 sites as {name}, 64 seeds with a gradient", f"{float(output):.1f} s, {peak:.2f} GB"


def jobs() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        for name, *arguments in (
            ("Main job, first run", "+experiment=sensitivity"),
            ("Main job, second run", "+experiment=sensitivity"),
            ("qkd=cv, after those", "+experiment=sensitivity", "qkd=cv"),
            ("qkd=cv, second run", "+experiment=sensitivity", "qkd=cv"),
            ("21 × 21 grid at 64 seeds, first run", "+experiment=grid"),
        ):
            seconds, peak, _ = process(
                "-m",
                "qkdjax",
                *arguments,
                cache=None if "grid" in name else cache,
            )
            yield name, f"{seconds:.0f} s, {peak:.2f} GB"


def plans() -> Iterator[Row]:
    for keys in ("network=metro", "keys=pooled sla.scope=mean", "network=longhaul", "network=distribution"):
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak, _ = process(
                "-m", "qkdjax", "+experiment=plan", *keys.split(), f"hydra.run.dir={folder}"
            )
            plan = load(folder)
        cost = plan.tables["designs"].query("metric == 'lcosec'").set_index("design")["value"]
        equipped = plan.tables["plan_links"]["chains"] > 0
        yield (
            f"Plan, {keys}: {plan.facts['status']} on {equipped.sum()} of {len(equipped)} links",
            f"LCoSec {cost['optimized']:.3f}, as given {cost['study']:.3f}, {seconds:.0f} s, {peak:.1f} GB",
        )


SECTIONS = {
    section.__name__: section for section in (loops, gradients, device, rare, scaling, pairwise, jobs, plans)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    jax.config.update("jax_num_cpu_devices", THREADS)
    if arguments.case is not None:
        return measure_case(arguments.case)
    console = Console(markup=False, highlight=False, soft_wrap=True)
    console.print(f"JAX {jax.__version__} on {jax.local_device_count()} × {jax.devices()[0].device_kind}")
    for section in arguments.sections or SECTIONS:
        console.rule(section)
        for name, figure in SECTIONS[section]():
            console.print(f"{name:<78} {figure}")


if __name__ == "__main__":
    main()
