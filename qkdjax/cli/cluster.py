"""Run jobs through submitit, on Slurm or on this machine, and word why one ended early.

Hydra's plugin only declares the settings. Its own launcher submits one array of any size, stops at the
first dead job, and never learns of a cancelled one on a cluster without accounting.

A job's *state* is one of Slurm's words, such as `COMPLETED` or `TIMEOUT`, on this machine too.
"""

import contextlib
import shutil
import signal
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

from qkdjax.cli import show
from qkdjax.cli.slurm import ENDED, Entry, Slurm

_IN_QUEUE = ".slurm-job"  # in the sweep's folder: the id of the array that is being waited for
_FILE_LAG_S = 60  # for a shared file system to show what a node wrote
# Submitit takes these settings as they are, and wants the cluster's name before every other one.
_COMMON = {
    "timeout_min",
    "cpus_per_task",
    "gpus_per_node",
    "tasks_per_node",
    "mem_gb",
    "nodes",
    "name",
    "stderr_to_stdout",
}
# Each job's number as it ends, with its state or with a sentence that says why it could not start.
_Endings = Generator[tuple[int, str], None, None]


class _OutOfTime(BaseException):
    """Stops a job at its time limit. It is no `Exception`, which the job would record as its own fault."""


class _Task:
    """What a node runs. Called with a job's number, it does the work and returns the job's state."""

    def __init__(self, work: Callable[[int], object]) -> None:
        self.work = work

    def __call__(self, number: int) -> str:
        import submitit

        # Submitit's handler of this signal requeues the job, shortly before its time runs out.
        warning = getattr(signal, f"SIG{submitit.JobEnvironment.USR_SIG}")
        requeue: Any = signal.getsignal(warning)

        def requeue_or_stop(*received: Any) -> None:
            try:
                requeue(*received)
            except submitit.core.utils.UncompletedJobError:  # `max_num_timeout` is used up
                raise _OutOfTime from None

        signal.signal(warning, requeue_or_stop)
        try:
            self.work(number)
        except _OutOfTime:
            return "TIMEOUT"
        return "COMPLETED"

    def checkpoint(self, number: int) -> Any:
        """Tell submitit how to requeue a preempted job. The job's folder holds its progress."""
        import submitit

        return submitit.helpers.DelayedSubmission(self, number)


def run(
    where: str, launcher: dict[str, Any], numbers: list[int], directory: Path, work: Callable[[int], object]
) -> Iterator[tuple[int, str]]:
    """Run the jobs on `slurm` or `local`, and yield those that ended early, with the cause."""
    submitted = _executor(where, launcher).map_array(_Task(work), numbers)
    jobs = dict(zip(numbers, submitted, strict=True))
    endings = _on_slurm(Slurm(launcher), jobs, directory) if where == "slurm" else _on_this_machine(jobs)
    with contextlib.closing(endings):  # closing it early cancels the jobs that are left
        for number, state in endings:
            if state != "COMPLETED":
                yield number, _cause(state, launcher, jobs[number].paths.folder)


def outwait(launcher: dict[str, Any], directory: Path) -> None:
    """Wait for the jobs that a killed command left in Slurm's queue, which would otherwise run twice."""
    note = directory / _IN_QUEUE
    if not note.is_file():
        return
    array = note.read_text(errors="replace")
    if array.isdecimal() and shutil.which("squeue"):
        for poll, queue in enumerate(Slurm(launcher).watch(array)):
            if all(entry.state in ENDED for entry in queue.values()):
                break
            if poll == 0:
                show.say(f"Waiting for this sweep's earlier jobs. To stop them: scancel {array}", whole=True)
    note.unlink()


def _executor(where: str, launcher: dict[str, Any]) -> Any:
    """Return submitit's executor, with the launcher's settings."""
    import submitit

    settings = dict(launcher)
    del settings["_target_"]
    logs = settings.pop("submitit_folder")
    retries = {}
    if "max_num_timeout" in settings:  # only the constructor takes this one
        retries[f"{where}_max_num_timeout"] = settings.pop("max_num_timeout")
    executor = submitit.AutoExecutor(logs, cluster=where, **retries)
    parameters = {}
    for name, value in settings.items():
        parameters[name if name in _COMMON else f"{where}_{name}"] = value
    executor.update_parameters(**parameters)
    return executor


def _on_slurm(slurm: Slurm, jobs: dict[int, Any], directory: Path) -> _Endings:
    """Watch the queue until all jobs have ended, and cancel those that can never start."""
    left = dict(jobs)
    first_job = next(iter(jobs.values()))
    array, _, _ = first_job.job_id.partition("_")  # a job's id is ARRAY_INDEX
    try:
        (directory / _IN_QUEUE).write_text(array)
        for queue in slurm.watch(array):
            hopeless = []
            for number, job in list(left.items()):
                entry = queue.get(job.job_id)
                if entry is None or entry.state in ENDED:
                    del left[number]
                    yield number, _final_state(job, entry)
                    continue
                remedy = entry.remedy()
                if remedy:
                    del left[number]
                    hopeless.append(job.job_id)
                    yield number, f"Slurm can never start it ({entry.reason}), so it was cancelled. {remedy}."
            if hopeless:
                slurm.cancel(*hopeless)
            if not left:
                break
    except BaseException:
        slurm.cancel(array)
        raise
    (directory / _IN_QUEUE).unlink(missing_ok=True)


def _final_state(job: Any, entry: Entry | None) -> str:
    """Return the state of a job that has ended on Slurm. The job's own word counts before the queue's."""
    if entry is None:  # a job of an array that is cancelled while it waits leaves no line
        return _returned(job) or "CANCELLED"
    if entry.state != "COMPLETED":
        return _returned(job) or entry.state
    deadline = time.monotonic() + _FILE_LAG_S
    while not job.paths.result_pickle.exists() and time.monotonic() < deadline:
        time.sleep(1)
    return _returned(job) or "FAILED"


def _on_this_machine(jobs: dict[int, Any]) -> _Endings:
    """Wait for each job's process in turn."""
    try:
        for number, job in jobs.items():
            job.wait()
            yield number, _returned(job) or "FAILED"
    except BaseException:
        for job in jobs.values():
            job.cancel(check=False)
        raise


def _returned(job: Any) -> str | None:
    """Return the state that an ended job gave, or None if it did not live to give one."""
    if not job.paths.result_pickle.exists():
        return None
    error = job.task(0).exception()
    if not error:
        return job.task(0).result()
    if "timed-out" in str(error):  # out of time before `_Task` began
        return "TIMEOUT"
    return "FAILED"


def _cause(state: str, launcher: dict[str, Any], logs: Path) -> str:
    """Word why a job ended in `state`, and name the key to change."""
    limit_min = launcher.get("timeout_min")
    delay_s = launcher.get("signal_delay_s")
    # The warning signal then comes at once, and kills a Python that is still starting.
    no_time_to_start = limit_min and delay_s and 60 * limit_min <= delay_s
    if state == "FAILED" and no_time_to_start:
        return (
            f"Its process ended early, perhaps as timeout_min={limit_min} leaves no time before "
            f"signal_delay_s. Resume with a higher hydra.launcher.timeout_min. Logs are in {logs}."
        )
    if state == "TIMEOUT":
        early = f", less {delay_s} s of signal_delay_s" if delay_s else ""
        suggested_min = max(2 * (limit_min or 0), 10)
        return (
            f"It ran out of time (timeout_min={limit_min}{early}). "
            f"Resume with a higher limit, such as hydra.launcher.timeout_min={suggested_min}."
        )
    if state == "OUT_OF_MEMORY":
        return (
            f"It ran out of memory (mem_gb={launcher.get('mem_gb')}). "
            "Resume with a higher hydra.launcher.mem_gb, or lower run.memory_mb in a new sweep."
        )
    if state == "CANCELLED":
        return "It was cancelled, or left Slurm's queue without a result."
    if state.isupper():
        return f"Its process ended early ({state}). Logs are in {logs}."
    return state  # already a sentence
