"""Count what an H100 would do for a job, on a machine that has none.

XLA can compile for a card from a description of it. The compiled text shows the kernels that each trip of a
loop launches, but many loops end only when their data says so. So the job runs on the CPU in the `gpu`
layout, with a counter in each such loop and in each branch. Its programs are then traced again without the
counters, and compiled for the card. A label on each loop and branch matches the two.
"""

import contextlib
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from qkdjax.solvers import device

# NVIDIA's figures for the H100 SXM, under XLA's names for them.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "cuda_compute_capability": "{ major: 9 }",
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
}
_SOFTWARE = 'platform_name: "CUDA" dnn_version_info { major: 9 } runtime_version { major: 12 minor: 8 }'

# These instructions only name or regroup arrays, and start no kernel.
_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_LABEL = "counted"

Counts = Counter[tuple[int, int]]  # how often a part ran, by the number of its label and then of its branch


class Work(NamedTuple):
    """What the solvers' programs would do on the card."""

    trips: int  # of all loops
    launches: int  # of kernels, counting each copy and each test of a loop's end as one
    most_bytes: int  # that one program needs
    most_at_once: int  # seeds × points in one chunk


class _Program(NamedTuple):
    """One of the job's programs: the arguments of its first call, and what all its calls did."""

    arguments: tuple[Any, ...]
    counted: Callable[..., Any]
    counts: Counts


def work_of(job: Callable[[], Any]) -> Work:
    """Run `job`, which must use the `gpu` layout, and return the work of its solvers on an H100."""
    programs: dict[Any, _Program] = {}
    calls: Counter[Any] = Counter()
    solve = device.sum_seeds.__wrapped__

    def counting(rates: Any, events: Any, family: Any, first: int, last: int, setup: Any) -> Any:
        arguments = (rates, events, family, first, last)
        key = (setup, rates.table.shape)
        if key not in programs:
            counts: Counts = Counter()
            compiled = _lowered(functools.partial(solve, setup=setup), arguments, counts).compile()
            programs[key] = _Program(arguments, compiled, counts)
        calls[key] += 1
        return programs[key].counted(*arguments)

    # Compiling ahead would trace in a second thread, and so mix up the labels.
    with mock.patch.object(device, "sum_seeds", counting), mock.patch("qkdjax.solvers.batch.prepare"):
        job()
    jax.effects_barrier()

    works = []
    for key, program in programs.items():
        setup, (*_, points) = key
        shapes = jax.tree.map(_on_card, program.arguments)
        compiled = _lowered(functools.partial(solve, setup=setup), shapes, counts=None).compile()
        trips, launches = _Text(compiled.as_text()).work(calls[key], program.counts)
        memory = compiled.memory_analysis()
        needed = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        works.append(Work(trips, launches, needed, setup.seeds * points))
    return Work(
        trips=sum(work.trips for work in works),
        launches=sum(work.launches for work in works),
        most_bytes=max(work.most_bytes for work in works),
        most_at_once=max(work.most_at_once for work in works),
    )


@functools.cache
def _card() -> Any:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = f"gpu_device_info {{ {facts} }} {_SOFTWARE}"
    return topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[
        0
    ]


def _on_card(argument: Any) -> jax.ShapeDtypeStruct:
    """Return the shape and the type of an argument, as if it lay on the card."""
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(argument))
    return jax.ShapeDtypeStruct(
        np.shape(argument), dtype, sharding=jax.sharding.SingleDeviceSharding(_card())
    )


def _lowered(function: Callable[..., Any], arguments: tuple[Any, ...], counts: Counts | None) -> Any:
    """Lower `function` with its loops and branches labelled, and counted if there are `counts`."""
    jax.clear_caches()  # an inner function that is not traced again would keep its earlier labels
    with _labelling(counts):
        return jax.jit(function).lower(*arguments)


@contextlib.contextmanager
def _labelling(counts: Counts | None) -> Iterator[None]:
    """Number the loops and branches that are traced in this context, but no scan, whose length is known."""
    numbers = itertools.count()
    while_loop = jax.lax.while_loop
    fori_loop = jax.lax.fori_loop
    cond = jax.lax.cond

    def counted(part: Callable[..., Any], number: int, branch: int = 0) -> Callable[..., Any]:
        def with_counter(*arguments: Any) -> Any:
            if counts is not None:
                jax.debug.callback(lambda: counts.update([(number, branch)]))
            return part(*arguments)

        return with_counter

    def labelled_while(goes_on: Any, body: Any, carry: Any) -> Any:
        number = next(numbers)
        with jax.named_scope(f"{_LABEL}{number}"):
            return while_loop(goes_on, counted(body, number), carry)

    def labelled_fori(start: Any, stop: Any, body: Any, carry: Any) -> Any:
        number = next(numbers)
        with jax.named_scope(f"{_LABEL}{number}"):
            return fori_loop(start, stop, counted(body, number), carry)

    def labelled_cond(condition: Any, if_true: Any, if_false: Any, *operands: Any) -> Any:
        number = next(numbers)
        with jax.named_scope(f"{_LABEL}{number}"):
            return cond(condition, counted(if_true, number, 1), counted(if_false, number, 0), *operands)

    with mock.patch.multiple(jax.lax, while_loop=labelled_while, fori_loop=labelled_fori, cond=labelled_cond):
        yield


class _Text:
    """A compiled program's text, which lists the instructions of each computation by its name."""

    def __init__(self, text: str) -> None:
        self._instructions: dict[str, list[str]] = {}
        current: list[str] = []
        for line in text.splitlines():
            heading = re.match(r"(ENTRY )?%(\S+) \(.*\{$", line)
            if heading:
                current = self._instructions.setdefault("entry" if heading[1] else heading[2], [])
            elif line.startswith("  ") and " = " in line:
                current.append(line)

    def work(self, calls: int, counts: Counts) -> tuple[int, int]:
        """Return the trips and the launches of this many `calls`, whose labelled parts ran `counts` times."""
        trips = 0
        launches = 0
        waiting = [("entry", calls)]
        while waiting:
            computation, times = waiting.pop()
            for line in self._instructions[computation]:
                operation = _field(r" = (?:\(.*?\)|\S+) ([a-z-]+)\(", line)
                if operation == "while":
                    loop_trips = _trips(line, times, counts)
                    trips += loop_trips
                    waiting.append((_field(r"body=%([\w.-]+)", line), loop_trips))
                    if "known_trip_count" not in line:
                        waiting.append((_field(r"condition=%([\w.-]+)", line), loop_trips + times))
                elif operation == "conditional":
                    for branch, name in enumerate(_branches(line)):
                        waiting.append((name, counts[_label(line), branch]))
                elif operation == "call":
                    waiting.append((_field(r"to_apply=%([\w.-]+)", line), times))
                elif operation not in _BOOKKEEPING:
                    launches += times
        return trips, launches


def _trips(line: str, times: int, counts: Counts) -> int:
    """Return all the trips of the loop in `line`, which is entered this many `times`."""
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    if known:
        return times * int(known[1])
    return counts[_label(line), 0]


def _branches(line: str) -> list[str]:
    """Return the computations of the branch in `line`: that for false, and then that for true."""
    if "true_computation" in line:
        return [_field(rf"{truth}_computation=%([\w.-]+)", line) for truth in ("false", "true")]
    return re.findall(r"%([\w.-]+)", _field(r"branch_computations=\{(.*?)\}", line))


def _label(line: str) -> int:
    """Return the number of the loop or branch in `line`, whose label is the innermost scope of its name."""
    return int(_field(rf'{_LABEL}(\d+)/(?:while|cond)"', line))


def _field(pattern: str, line: str) -> str:
    """Return the group that `pattern` finds in an instruction. To miss one would understate the work."""
    found = re.search(pattern, line)
    if found is None:
        raise SystemExit(f"XLA's text has changed, and lacks {pattern} in: {line:.200} … {line[-300:]}")
    return found[1]
