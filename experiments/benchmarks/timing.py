"""Time a call in this process, or a whole command in a fresh one."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from qkdjax import Study, estimate

Row = tuple[str, str]  # what was measured, and the figure with its unit

THREADS = 2  # for the solvers and for the loops that they are compared with

# A process inherits its parent's peak memory, so a small one stands in between and reports its child's.
_PEAK_OF_CHILD = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
_PEAK_UNIT_BYTES = 1 if sys.platform == "darwin" else 1024


class Finished(NamedTuple):
    """A process that has run."""

    seconds: float
    peak_gb: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak_gb:.2f} GB"


def once(run: Callable[[], Any]) -> float:
    """Return the seconds that one call takes, until its arrays are ready."""
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def best_time(run: Callable[[], Any], repeats: int = 2) -> float:
    """Return the shortest time of several calls. A call before them compiles, and is not counted."""
    run()
    return min(once(run) for _ in range(repeats))


def from_scratch(
    study: Study, points: dict[str, np.ndarray] | None = None, repeats: int = 2, **options: Any
) -> float:
    """Return the seconds that `estimate` takes, including the drawing of the timelines.

    Each call gets its own `run.seed`, so that none can reuse the timelines of another.
    """
    studies = [study.replace({"run.seed": seed + 1}) for seed in range(repeats + 1)]
    return best_time(lambda: estimate(studies.pop(), points, **options).metrics, repeats)


def process(*arguments: str, cache: str | None = None, **variables: str) -> Finished:
    """Run Python with these arguments and environment `variables`, in an empty folder.

    Its compilation cache is empty too, unless one is given.
    """
    command = [sys.executable, "-c", _PEAK_OF_CHILD, sys.executable, *arguments]
    search_path = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    with tempfile.TemporaryDirectory() as folder:
        environment = (
            os.environ
            | variables
            | {
                "JAX_COMPILATION_CACHE_DIR": cache or folder,
                "PYTHONPATH": os.pathsep.join(search_path),
            }
        )
        start = time.perf_counter()
        child = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
        seconds = time.perf_counter() - start
    if child.returncode:
        raise SystemExit(f"Failed: {' '.join(arguments)}")
    output, _, peak = child.stdout.rstrip().rpartition("\n")
    return Finished(seconds, int(peak) * _PEAK_UNIT_BYTES / 1e9, output)
