"""How many cores this process may use, which on a cluster or in a container is fewer than the machine has."""

import contextlib
import math
import os
from pathlib import Path

# A container's allowance: so much CPU time in each period. The first word is "max" if there is no quota.
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def usable_cores() -> int:
    """Return the number of cores that CPU affinity, a container's quota and Slurm leave to this process."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):  # macOS and Windows lack it
        cores = len(os.sched_getaffinity(0))
    with contextlib.suppress(OSError, ValueError):
        quota, period = _CPU_QUOTA.read_text().split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    with contextlib.suppress(KeyError, ValueError):
        cores = min(cores, int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(cores, 1)
