"""Ask Slurm about jobs. Only `squeue` and `scontrol` are used, since not every cluster keeps accounts."""

import collections
import os
import re
import subprocess
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from qkdjax.cli import show

ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE"}
_USUAL_ARRAY_SIZE = 1001
_SLOWEST_POLL_S = 30.0  # Slurm forgets a job five minutes after its end, by default
_LINE_EVERY_S = 15.0
_SIZES = "Lower hydra.launcher.cpus_per_task, mem_gb or gres, or choose another hydra.launcher.partition"
# Reasons to wait that no other job's end will lift, and what does.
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
        """What to change, if the job can never start as it is."""
        if self.state != "PENDING" or "," in self.partition:  # the reason is that of only one partition
            return None
        return next((fix for reasons, fix in _REMEDIES.items() if re.search(reasons, self.reason)), None)


class Slurm:
    def __init__(self, launcher: dict[str, Any]) -> None:
        given = launcher.get("additional_parameters") or {}
        self._cluster = [f"--clusters={given[name]}" for name in ("clusters", "cluster") if name in given]

    def array_size(self) -> int:
        """The most jobs that one array may have."""
        limits = re.findall(
            r"(?:MaxArraySize\s*= |max_array_tasks=)(\d+)", self._ask("scontrol", "show", "config").stdout
        )
        return max(1, min(map(int, limits), default=_USUAL_ARRAY_SIZE))

    def cancel(self, *ids: str) -> None:
        self._ask("scancel", *ids)

    def watch(self, array: str) -> Iterator[dict[str, Entry]]:
        """The jobs of `array` by id, ever less often and without end. Tells the user what they are doing."""
        pause, said, said_at = 1.0, "", 0.0
        while True:
            answer = self._ask(
                "squeue", "--noheader", "--array", "--states=all", f"--jobs={array}", "--format=%i|%T|%P|%r"
            )
            if answer.returncode and "Invalid job id" not in answer.stderr:
                news = f"squeue fails, and is tried again: {answer.stderr.strip():.200}"
            else:
                rows = [line.strip().split("|", 3) for line in answer.stdout.splitlines()]
                queue = {row[0]: Entry(*row[1:]) for row in rows if len(row) == 4}
                yield queue
                news = _counts(queue)
            if news and news != said and (not said or time.monotonic() - said_at > _LINE_EVERY_S):
                show.say(f"Slurm job {array}: {news}", whole=True)
                said, said_at = news, time.monotonic()
            time.sleep(pause)
            pause = min(pause * 1.2, _SLOWEST_POLL_S)

    def _ask(self, command: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        # A user's defaults, such as SQUEUE_PARTITION, would hide jobs.
        plain = {
            name: text for name, text in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))
        }
        line = [command, *self._cluster, *arguments]
        try:
            return subprocess.run(line, capture_output=True, text=True, errors="replace", env=plain)
        except OSError as error:
            return subprocess.CompletedProcess(line, 127, "", str(error))


def _counts(queue: dict[str, Entry]) -> str:
    states = collections.Counter(
        f"waiting ({entry.reason})"
        if entry.state == "PENDING" and entry.reason != "None"
        else entry.state.lower()
        for entry in queue.values()
        if entry.state not in ENDED
    )
    return ", ".join(f"{count:,} {state}" for state, count in sorted(states.items()))
