"""Run the jobs of a sweep, each into its own run folder, and save the result that combines them.

The plan is saved before any job starts, so that workers and `--resume` need nothing but the folder.
`sweep_plan` makes that plan, and `sweep_result` combines the jobs' tables.
"""

import contextlib
import dataclasses
import functools
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qkdjax.cli import cluster, inputs, lock, machine, runner, show
from qkdjax.cli.hydra import launch, settings
from qkdjax.cli.job import Job
from qkdjax.cli.sweep_plan import JobEntry, SweepPlan, job_record
from qkdjax.cli.sweep_result import combined, job_label
from qkdjax.cli.usage import reason
from qkdjax.core import compiled
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.report import folder

_LOCK_POLL_S = 0.5


def run(
    plan: SweepPlan,
    directory: Path,
    launcher: dict[str, Any],
    *,
    hydra: dict[str, Any],
    command: Sequence[str],
    draw: bool,
) -> Result:
    """Run the jobs that are not finished, and save the combined result. `hydra` is from `settings.kept`."""
    began = time.monotonic()
    record = {
        "status": "running",
        "experiment": "sweep",
        "config": {},
        "command": list(command),
        "launcher": launcher,
        "versions": folder.versions(),
        "started": folder.now(),
        **plan._asdict(),
        "hydra": hydra,
    }
    with lock.held(directory) as earlier:
        cluster.outwait(earlier.get("launcher", {}), directory)
        _prepare_folder(plan, directory, earlier)
        with lock.recorded(directory, record):
            left = _announce_jobs_left(plan.jobs, directory)
            died = _run_jobs(record, left, directory, draw)
            result = combined(plan.jobs, directory, died)
            outcome: dict[str, Any] = {"seconds": round(time.monotonic() - began, 3)}
            failed = failures(result)
            if failed:
                outcome |= {"status": "failed", "reason": f"{failed} of {len(plan.jobs)} jobs failed."}
            folder.save(result, directory, record=record | outcome)
    return result


def failures(result: Result) -> int:
    """Count the jobs of a sweep that did not finish."""
    return int((result.tables["jobs"]["status"] != "finished").sum())


def work(directory: Path, draw: bool, number: int, record: dict[str, Any] | None = None) -> None:
    """Run one job of the sweep in `directory`. A failure goes into the job's own `run.json`.

    A serial sweep passes its `record`. A launcher's workers read it from the folder, and show no progress
    bars, since they would garble each other's.
    """
    is_serial = record is not None
    if record is None:
        record = folder.read_record(directory)
    entry = record["jobs"][number]
    label = job_label(number, entry)
    place = folder.inside(directory, entry["folder"])
    if lock.in_use(place):  # by a worker that outlived an earlier attempt
        show.say(f"Job {label} waits for another process that has its folder", whole=True)
        while lock.in_use(place):
            time.sleep(_LOCK_POLL_S)
    if _is_finished(directory, entry):
        return
    compiled.make_room()
    outcome = "finished"
    try:
        job, notes = inputs.restored(Job.stored_in(entry), record["inputs"], directory, originals=True)
        result, _ = runner.run(
            job,
            place,
            record["command"],
            notes=record["notes"] + notes,
            sweep=directory,
            bars=is_serial,
            within=functools.partial(
                settings.applied, record.get("hydra"), swept=entry["swept"], number=number
            ),
        )
        if draw:
            _, trouble = runner.draw(result, place)
            if trouble:
                outcome = f"finished. {trouble}"
    except Exception as error:
        outcome = "failed"
        _mark_failed(directory, entry, reason(error))
    show.say(f"Job {label} {outcome}", whole=True)


def _prepare_folder(plan: SweepPlan, directory: Path, earlier: dict[str, Any]) -> None:
    """Refuse a folder whose results would be lost or mixed up, and otherwise make it ready for `plan`."""
    # Compared as JSON, which is how the earlier plan was stored.
    earlier_plan = [earlier.get(name) for name in SweepPlan._fields]
    same_plan = json.dumps(earlier_plan) == json.dumps(plan, default=str)
    entries = [*plan.jobs, *earlier.get("jobs", ())]
    has_other_results = not same_plan and any(_is_finished(directory, entry) for entry in entries)
    if has_other_results or earlier.get("status") == "finished":
        what = "this sweep, finished" if same_plan else "results from other keys or input files"
        raise InputError(
            f"hydra.sweep.dir: {directory} holds {what}. Choose another folder, or delete that one."
        )
    if not same_plan:
        with folder.writable(directory):
            inputs.keep(plan.inputs, directory)
    # The combined tables of an earlier attempt are ours to replace.
    for name in ("sweep", "jobs"):
        if name in earlier.get("tables", ()):
            (directory / f"{name}.csv").unlink(missing_ok=True)


def _announce_jobs_left(jobs: list[JobEntry], directory: Path) -> list[int]:
    """Return the numbers of the sound jobs that are not finished, and tell the user how many they are."""
    finished = 0
    left = []
    for number, entry in enumerate(jobs):
        if _is_finished(directory, entry):
            finished += 1
        elif "reason" not in entry:
            left.append(number)
    skipped = f"; {finished} finished earlier" if finished else ""
    show.say(f"Running {len(left)} of {len(jobs)} jobs in {directory}{skipped}", whole=True)
    return left


def _run_jobs(record: dict[str, Any], numbers: list[int], directory: Path, draw: bool) -> dict[int, str]:
    """Run the jobs under the sweep's launcher. Return the cause for each job whose process died."""
    if launch.kind(record["launcher"]) == "serial":
        machine.configure()
        for number in numbers:
            work(directory, draw, number, record)
        return {}
    if not numbers:
        return {}
    jobs = record["jobs"]
    for number in numbers:
        _forget_failure(directory, jobs[number])
    task = functools.partial(work, directory.absolute(), draw)

    def status(number: int) -> str:
        return job_record(directory, jobs[number]).get("status", "")

    died = {}
    for number, cause in launch.launch(record["launcher"], record["hydra"], numbers, directory, task, status):
        died[number] = cause
        _mark_failed(directory, jobs[number], cause)
    return died


def _is_finished(directory: Path, entry: JobEntry) -> bool:
    return job_record(directory, entry).get("status") == "finished"


def _forget_failure(directory: Path, entry: JobEntry) -> None:
    """Mark a job that failed earlier as interrupted, so that `failed` always speaks of this attempt."""
    record = job_record(directory, entry)
    if record.get("status") == "failed":
        record.pop("reason", None)
        folder.write_record(directory / entry["folder"], record | {"status": "interrupted"})


def _mark_failed(directory: Path, entry: JobEntry, cause: str) -> None:
    """Write a failure into a job's `run.json`, unless the job has finished or its folder cannot be had."""
    place = folder.inside(directory, entry["folder"])
    with contextlib.suppress(InputError, OSError), lock.held(place) as record:
        if record.get("status") == "finished":
            return
        if not record:  # the job failed before it wrote one
            record = {"status": "failed", **dataclasses.asdict(Job.stored_in(entry)), "inputs": {}}
        folder.write_record(place, record | {"status": "failed", "reason": cause, "ended": folder.now()})
