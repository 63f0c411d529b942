"""Run jobs through submitit, on Slurm or on this machine, and word why one ended early.

Hydra's plugin only declares the settings. Its own launcher submits one array of any size, stops at the
first dead job, and never learns of a cancelled one on a cluster without accounting.
"""

import contextlib
import shutil
import signal
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

from qkdjax.cli import show
from qkdjax.cli.slurm import ENDED, Slurm

_IN_QUEUE = ".slurm-job"  # in the sweep's folder: the id of the array that is being waited for
_FILE_LAG_S = 60  # for a shared file system to show what a node wrote
# Submitit wants the cluster's name before every other setting.
_COMMON = {"timeout_min", "cpus_per_task", "gpus_per_node", "tasks_per_node", "mem_gb", "nodes", "name"}
_COMMON |= {"stderr_to_stdout"}


class _OutOfTime(BaseException):
    """Not an `Exception`, which a job would record as its own fault."""


class _Task:
    """What a node runs. It returns the job's state, in Slurm's words."""

    def __init__(self, work: Callable[[int], object]) -> None:
        self.work = work

    def __call__(self, number: int) -> str:
        import submitit

        warning = getattr(signal, f"SIG{submitit.JobEnvironment.USR_SIG}")
        requeue: Any = signal.getsignal(warning)

        def stop(*received: Any) -> None:
            try:
                requeue(*received)
            except submitit.core.utils.UncompletedJobError:  # `max_num_timeout` is used up
                raise _OutOfTime from None

        signal.signal(warning, stop)
        try:
            self.work(number)
        except _OutOfTime:
            return "TIMEOUT"
        return "COMPLETED"

    def checkpoint(self, number: int) -> Any:
        """Submitit requeues a preempted job with this. The job's folder holds its progress."""
        import submitit

        return submitit.helpers.DelayedSubmission(self, number)


def run(
    where: str, launcher: dict[str, Any], numbers: list[int], directory: Path, work: Callable[[int], object]
) -> Iterator[tuple[int, str]]:
    """Run the jobs on `slurm` or `local`, and yield those that ended early, with the cause."""
    jobs = dict(zip(numbers, _executor(where, launcher).map_array(_Task(work), numbers), strict=True))
    endings = _on_slurm(Slurm(launcher), jobs, directory) if where == "slurm" else _on_this_machine(jobs)
    with contextlib.closing(endings):
        for number, state in endings:
            if state != "COMPLETED":
                yield number, _cause(state, launcher, jobs[number].paths.folder)


def outwait(launcher: dict[str, Any], directory: Path) -> None:
    """Wait for the jobs that a killed command left in Slurm's queue, which would otherwise run twice."""
    if not (note := directory / _IN_QUEUE).is_file():
        return
    if (array := note.read_text(errors="replace")).isdecimal() and shutil.which("squeue"):
        for count, queue in enumerate(Slurm(launcher).watch(array)):
            if all(entry.state in ENDED for entry in queue.values()):
                break
            if not count:
                show.say(f"Waiting for this sweep's earlier jobs. To stop them: scancel {array}", whole=True)
    note.unlink()


def _executor(where: str, launcher: dict[str, Any]) -> Any:
    import submitit

    named = {name if name in _COMMON else f"{where}_{name}": value for name, value in launcher.items()}
    del named[f"{where}__target_"]
    retries = {name: named.pop(name) for name in named.keys() & {f"{where}_max_num_timeout"}}
    executor = submitit.AutoExecutor(named.pop(f"{where}_submitit_folder"), cluster=where, **retries)
    executor.update_parameters(**named)
    return executor


def _on_slurm(slurm: Slurm, jobs: dict[int, Any], directory: Path) -> Generator[tuple[int, str], None, None]:
    left, array = dict(jobs), next(iter(jobs.values())).job_id.partition("_")[0]
    try:
        (directory / _IN_QUEUE).write_text(array)
        for queue in slurm.watch(array):
            hopeless = []
            for number, job in list(left.items()):
                entry = queue.get(job.job_id)
                if entry and (remedy := entry.remedy()):
                    hopeless.append(left.pop(number).job_id)
                    yield number, f"Slurm can never start it ({entry.reason}), so it was cancelled. {remedy}."
                elif entry is None or entry.state in ENDED:
                    state = entry.state if entry else "CANCELLED"  # a waiting job of an array leaves no line
                    deadline = time.monotonic() + (_FILE_LAG_S if state == "COMPLETED" else 0)
                    while not job.paths.result_pickle.exists() and time.monotonic() < deadline:
                        time.sleep(1)
                    yield number, _returned(left.pop(number)) or ("FAILED" if state == "COMPLETED" else state)
            if hopeless:
                slurm.cancel(*hopeless)
            if not left:
                break
    except BaseException:
        slurm.cancel(array)
        raise
    (directory / _IN_QUEUE).unlink(missing_ok=True)


def _on_this_machine(jobs: dict[int, Any]) -> Generator[tuple[int, str], None, None]:
    try:
        for number, job in jobs.items():
            job.wait()
            yield number, _returned(job) or "FAILED"
    except BaseException:
        for job in jobs.values():
            job.cancel(check=False)
        raise


def _returned(job: Any) -> str | None:
    """The state that an ended job gave, if it lived to give one."""
    if not job.paths.result_pickle.exists():
        return None
    if error := job.task(0).exception():
        return "TIMEOUT" if "timed-out" in str(error) else "FAILED"  # out of time before `_Task` began
    return job.task(0).result()


def _cause(state: str, launcher: dict[str, Any], logs: Path) -> str:
    limit, delay = launcher.get("timeout_min"), launcher.get("signal_delay_s")
    if state == "FAILED" and limit and delay and 60 * limit <= delay:  # the warning kills a starting Python
        return (
            f"Its process ended early, perhaps as timeout_min={limit} leaves no time before signal_delay_s. "
            f"Resume with a higher hydra.launcher.timeout_min. Logs are in {logs}."
        )
    if state == "TIMEOUT":
        early = f", less {delay} s of signal_delay_s" if delay else ""
        return (
            f"It ran out of time (timeout_min={limit}{early}). "
            f"Resume with a higher limit, such as hydra.launcher.timeout_min={max(2 * (limit or 0), 10)}."
        )
    if state == "OUT_OF_MEMORY":
        return (
            f"It ran out of memory (mem_gb={launcher.get('mem_gb')}). "
            "Resume with a higher hydra.launcher.mem_gb, or lower run.memory_mb in a new sweep."
        )
    if state == "CANCELLED":
        return "It was cancelled, or left Slurm's queue without a result."
    return f"Its process ended early ({state}). Logs are in {logs}." if state.isupper() else state
