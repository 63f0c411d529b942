"""The plan of a sweep: every job with its keys and its folder, fixed before any job starts."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qkdjax.cli import inputs
from qkdjax.cli.hydra import overrides
from qkdjax.cli.hydra.compose import Composed, Composer
from qkdjax.cli.job import Job
from qkdjax.cli.usage import reason
from qkdjax.core.errors import InputError
from qkdjax.core.merge import Change
from qkdjax.report import folder

# One job, as the sweep's `run.json` lists it: its `swept` values and its `folder`, and then either the fields
# of its `Job` or the `reason` why its keys were refused.
JobEntry = dict[str, Any]


class SweepPlan(NamedTuple):
    """The entries of `run.json` that fix a sweep."""

    jobs: list[JobEntry]
    inputs: inputs.Inputs
    notes: list[str]


def planned(composer: Composer, parsed: list[overrides.Argument]) -> tuple[SweepPlan, Composed]:
    """Return the plan for every combination of the arguments, and its first job with sound keys."""
    swept_keys = {argument.key for argument in parsed if argument.swept}
    jobs = []
    sound = []
    for number, changes in enumerate(overrides.combinations(parsed)):
        entry, composed = _planned_job(composer, changes, swept_keys, number)
        jobs.append(entry)
        if composed is not None:
            sound.append(composed)
    if not sound:
        raise InputError(jobs[0]["reason"])
    if len({composed.job.experiment for composed in sound}) > 1:
        raise InputError("experiment: a sweep combines the tables of one experiment. Run one sweep for each.")
    _check_folders(jobs)
    paths = []
    for composed in sound:
        paths += inputs.paths(composed.job)
    return SweepPlan(jobs, inputs.describe(paths), composer.notes), sound[0]


def relocated(plan: SweepPlan, directory: Path) -> SweepPlan:
    """Return the plan of the sweep in `directory`, changed to read that folder's copies of the inputs."""
    jobs = []
    paths = []
    for entry in plan.jobs:
        if "reason" in entry:
            jobs.append(entry)
            continue
        job, _ = inputs.restored(Job.stored_in(entry), plan.inputs, directory, originals=False)
        jobs.append(entry | dataclasses.asdict(job))
        paths += inputs.paths(job)
    return SweepPlan(jobs, inputs.describe(paths), plan.notes)


def job_record(directory: Path, entry: JobEntry) -> dict[str, Any]:
    """Return the `run.json` of one job of the sweep in `directory`, or an empty dict if it has none."""
    try:
        return folder.read_record(folder.inside(directory, entry["folder"]))
    except InputError:
        return {}


def _planned_job(
    composer: Composer, changes: Sequence[Change], swept_keys: set[str], number: int
) -> tuple[JobEntry, Composed | None]:
    """Return a job's entry, and its composed config unless its keys are refused."""
    swept = {change.key: change.value for change in changes if change.key in swept_keys}
    try:
        composed = composer.compose(changes, number=number)
        resolved = composed.job.resolved()
        swept |= resolved.numbers(swept)
    except InputError as error:
        return {"swept": swept, "folder": str(number), "reason": reason(error)}, None
    # `Job.stored_in` would take a job that names no start for one of the first release.
    job = composed.job.with_start(resolved.config["run"]["start"])
    return {"swept": swept, "folder": composed.folder("sweep.subdir"), **dataclasses.asdict(job)}, composed


def _check_folders(jobs: list[JobEntry]) -> None:
    places = [Path(entry["folder"]) for entry in jobs]
    any_outside = any(place.anchor or ".." in place.parts or not place.parts for place in places)
    any_shared = len(set(places)) < len(places)
    if any_outside or any_shared:
        raise InputError(
            "hydra.sweep.subdir: each job needs its own folder inside the sweep's. Add ${hydra.job.num}."
        )
