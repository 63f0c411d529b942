"""Show how time and memory grow with the days, the seeds and the sites, and what pairwise keys add.

Each case runs this module in a process of its own, so that the peak memory is that of the case alone.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

import jax
import networkx as nx

from benchmarks.timing import THREADS, Finished, Row, from_scratch, process
from qkdjax import Study
from qkdjax.readers.convert import to_networkx

_LARGE_COPIES = 43  # of the metro network, which makes 5,074 sites
_IN_THE_FIELD = {"keys": "pairwise", "traffic.peers": "linked", "disturbances": "field"}


def scaling() -> Iterator[Row]:
    """Grow the event and the step solver's usual case tenfold, in one respect at a time."""
    for solver, seeds in (("event", 2048), ("step", 16)):
        config = {"solver": solver, "run.seeds": seeds}
        cases = {
            "base": _measure(config),
            "10× days": _measure(config | {"run.days": 300}),
            "10× seeds": _measure(config | {"run.seeds": 10 * seeds}),
            "10× sites": _measure(config, copies=10),
        }
        if solver == "event":
            cases["5,074 sites"] = _measure(config, copies=_LARGE_COPIES)
        for name, case in cases.items():
            ratio = case.seconds / cases["base"].seconds
            figure = f"{case.seconds:.2f} s ({ratio:.1f}×), {case.peak_gb:.2f} GB"
            yield f"{solver}, {seeds} seeds, {name}", figure


def pairwise() -> Iterator[Row]:
    """Compare pairwise keys with pooled ones, and try them on a grid and on large networks."""
    pooled = Study({"solver": "event", "run.seeds": 1024})
    pooled_s = from_scratch(pooled) / pooled.seeds
    pairwise_s = from_scratch(pooled.replace({"keys": "pairwise"})) / pooled.seeds
    yield (
        "Pairwise keys, a seed with sampling",
        f"{pairwise_s:.3g} s, {pairwise_s / pooled_s:.1f} pooled seeds",
    )

    field_s = from_scratch(pooled.replace(_IN_THE_FIELD)) / pooled.seeds
    yield (
        "The same with linked peers and failing devices",
        f"{field_s:.3g} s, {field_s / pairwise_s:.2f} pairwise seeds",
    )

    routed = Study({"solver": "event", "keys": "pairwise"})
    ratio = from_scratch(routed, gradients=True) / from_scratch(routed)
    yield f"Pairwise keys, all gradients with intervals, {routed.seeds} seeds", f"{ratio:.1f} value runs"

    grid = process("-m", "qkdjax", "+experiment=grid", "keys=pairwise")
    yield "Pairwise keys, 21 × 21 grid at 64 seeds, first run", str(grid)

    config = {"keys": "pairwise", "solver": "event", "run.seeds": 64}
    for name, is_joined in (("separate metros", False), ("metros in one chain", True)):
        case = _measure(config, copies=_LARGE_COPIES, is_joined=is_joined, gradients=["fiber.alpha"])
        yield f"5,074 sites as {name}, 64 seeds with a gradient", str(case)
    case = _measure(config | _IN_THE_FIELD, copies=_LARGE_COPIES, is_joined=True, gradients=["fiber.alpha"])
    yield "The chain with linked peers and failing devices", str(case)


def _measure(config: dict[str, Any], **options: Any) -> Finished:
    """Run `_estimate_seconds` in a fresh process. The seconds returned are the estimate's alone."""
    finished = process("-m", __name__, json.dumps({"config": config, **options}))
    return finished._replace(seconds=float(finished.output))


def _estimate_seconds(
    config: dict[str, Any], copies: int = 0, is_joined: bool = False, gradients: list[str] | bool = False
) -> float:
    graph = _metro_copies(copies, is_joined) if copies else None
    return from_scratch(Study(config, graph=graph), repeats=1, gradients=gradients)


def _metro_copies(copies: int, is_joined: bool) -> nx.Graph:
    """Return copies of the metro network. Each has its centre, so the work for each site stays the same."""
    metro = to_networkx(Study().network)
    graph = nx.union_all([metro] * copies, rename=[f"{copy}-" for copy in range(copies)])
    if is_joined:
        for copy in range(copies - 1):
            graph.add_edge(f"{copy}-1", f"{copy + 1}-118", length_km=40.0)
    return graph


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", THREADS)
    print(_estimate_seconds(**json.loads(sys.argv[1])))
