"""Measure the speed and the memory of qkdjax, mostly on IEEE 118 for 30 days.

    pip install ".[benchmark,forecast]"
    python experiments/benchmark.py [section ...]

Run it on an idle machine. A time is the best of a few runs after compilation, except that whole jobs run
once, in fresh processes.
"""

import argparse

import jax
from benchmarks import accelerator, jobs, scaling, solvers, subsets
from benchmarks.timing import THREADS
from rich.console import Console

SECTIONS = {
    "loops": solvers.loops,
    "gradients": solvers.gradients,
    "device": solvers.device,
    "rare": solvers.rare,
    "scaling": scaling.scaling,
    "pairwise": scaling.pairwise,
    "jobs": jobs.jobs,
    "plans": jobs.plans,
    "subsets": subsets.subsets,
    "layouts": accelerator.layouts,
    "h100": accelerator.h100,
}


def main() -> None:
    """Run the sections that the command line names, or all of them, and print their rows."""
    names = ", ".join(SECTIONS)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"any of {names}; the default is all")
    chosen = parser.parse_args().sections or SECTIONS
    for section in chosen:
        if section not in SECTIONS:
            parser.error(f"unknown section {section}; choose from {names}")

    jax.config.update("jax_num_cpu_devices", THREADS)
    console = Console(markup=False, highlight=False, soft_wrap=True)
    console.print(f"JAX {jax.__version__} on {jax.local_device_count()} × {jax.devices()[0].device_kind}")
    for section in chosen:
        console.rule(section)
        for name, figure in SECTIONS[section]():
            console.print(f"{name:<78} {figure}")


if __name__ == "__main__":
    main()
