"""Ask Slurm about jobs. Only `squeue` and `scontrol` are used, since not every cluster keeps accounts."""

import collections
import math
import os
import re
import subprocess
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from qkdjax.cli import show

ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE"}
_USUAL_ARRAY_SIZE = 1001
_FIRST_POLL_S = 1.0
_POLL_GROWTH = 1.2
_SLOWEST_POLL_S = 30.0  # Slurm forgets a job five minutes after its end, by default
_LINE_EVERY_S = 15.0
_COMMAND_NOT_FOUND = 127  # the exit status that a shell gives
_SIZES = "Lower hydra.launcher.cpus_per_task, mem_gb or gres, or choose another hydra.launcher.partition"
# Patterns of the reasons to wait that no other job's end will lift, each with the change that does.
_REMEDIES = {
    "PartitionTimeLimit|MaxWallDurationPerJob": (
        "Lower hydra.launcher.timeout_min, or choose another hydra.launcher.partition"
    ),
    "PartitionConfig|PartitionNodeLimit|MaxMemPerLimit|Max.*Per(Job|Node)": _SIZES,
    "BadConstraints": f"Check hydra.launcher.constraint. {_SIZES}",
    "(Invalid(Account|QOS)|(Account|QOS)NotAllowed)": "Check hydra.launcher.account and hydra.launcher.qos",
    "DependencyNeverSatisfied": "Check the dependency in hydra.launcher.additional_parameters",
}


class Entry(NamedTuple):
    """A job's line in the queue."""

    state: str
    partition: str
    reason: str

    def remedy(self) -> str | None:
        """Return what to change if the job can never start as it is, and otherwise None."""
        if self.state != "PENDING":
            return None
        if "," in self.partition:  # the reason is that of only one of the partitions
            return None
        for pattern, remedy in _REMEDIES.items():
            if re.search(pattern, self.reason):
                return remedy
        return None


class Slurm:
    """Slurm's commands, for the cluster that a launcher's settings name."""

    def __init__(self, launcher: dict[str, Any]) -> None:
        given = launcher.get("additional_parameters") or {}
        self._cluster = [f"--clusters={given[name]}" for name in ("clusters", "cluster") if name in given]

    def array_size(self) -> int:
        """Return the most jobs that one array may have."""
        settings = self._ask("scontrol", "show", "config").stdout
        sizes = [int(size) for size in re.findall(r"(?:MaxArraySize\s*= |max_array_tasks=)(\d+)", settings)]
        return max(1, min(sizes, default=_USUAL_ARRAY_SIZE))

    def cancel(self, *ids: str) -> None:
        self._ask("scancel", *ids)

    def watch(self, array: str) -> Iterator[dict[str, Entry]]:
        """Yield the jobs of `array` by id, ever less often and without end, and tell the user of changes."""
        pause = _FIRST_POLL_S
        last_news = ""
        said_at = -math.inf
        while True:
            answer = self._ask(
                "squeue", "--noheader", "--array", "--states=all", f"--jobs={array}", "--format=%i|%T|%P|%r"
            )
            # An array that Slurm has forgotten is an invalid id, and counts as an empty queue.
            if answer.returncode and "Invalid job id" not in answer.stderr:
                news = f"squeue fails, and is tried again: {answer.stderr.strip():.200}"
            else:
                queue = _read_queue(answer.stdout)
                yield queue
                news = _counts(queue)
            if news and news != last_news and time.monotonic() - said_at > _LINE_EVERY_S:
                show.say(f"Slurm job {array}: {news}", whole=True)
                last_news = news
                said_at = time.monotonic()
            time.sleep(pause)
            pause = min(pause * _POLL_GROWTH, _SLOWEST_POLL_S)

    def _ask(self, command: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        """Run one of Slurm's commands. One that cannot be started counts as having failed."""
        # A user's defaults, such as SQUEUE_PARTITION, would hide jobs.
        environment = {
            name: text for name, text in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))
        }
        line = [command, *self._cluster, *arguments]
        try:
            return subprocess.run(line, capture_output=True, text=True, errors="replace", env=environment)
        except OSError as error:
            return subprocess.CompletedProcess(line, _COMMAND_NOT_FOUND, "", str(error))


def _read_queue(printed: str) -> dict[str, Entry]:
    """Read squeue's lines of `id|state|partition|reason`, and skip any others."""
    queue = {}
    for line in printed.splitlines():
        fields = line.strip().split("|", 3)
        if len(fields) == 4:
            job_id, state, partition, reason = fields
            queue[job_id] = Entry(state, partition, reason)
    return queue


def _counts(queue: dict[str, Entry]) -> str:
    """Count the jobs that have not ended, as in `2 running, 5 waiting (Priority)`."""
    counts: collections.Counter[str] = collections.Counter()
    for entry in queue.values():
        if entry.state == "PENDING" and entry.reason != "None":
            counts[f"waiting ({entry.reason})"] += 1
        elif entry.state not in ENDED:
            counts[entry.state.lower()] += 1
    return ", ".join(f"{count:,} {state}" for state, count in sorted(counts.items()))
