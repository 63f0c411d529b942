"""A sweep: a plan of jobs, each with its own run folder, and one table that combines them.

The plan is saved before any job starts, so that workers and `--resume` need nothing but the folder.
"""

import contextlib
import dataclasses
import functools
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qkdjax.cli import cluster, inputs, lock, machine, runner, show
from qkdjax.cli.hydra import launch, overrides, settings
from qkdjax.cli.hydra.compose import Composed, Composer
from qkdjax.cli.job import Job
from qkdjax.cli.usage import reason
from qkdjax.core import compiled
from qkdjax.core.errors import InputError, some
from qkdjax.core.result import Result
from qkdjax.estimation import keycheck
from qkdjax.report import folder
from qkdjax.report.settings import critical_targets

if TYPE_CHECKING:
    import pandas as pd


class SweepPlan(NamedTuple):
    """The entries of `run.json` that fix a sweep. A bad job carries its `reason`."""

    jobs: list[dict[str, Any]]
    inputs: inputs.Inputs
    notes: list[str]


def planned(composer: Composer, parsed: list[overrides.Argument]) -> tuple[SweepPlan, Composed]:
    """The plan, and its first sound job."""
    jobs, sound = [], []
    swept_keys = {argument.key for argument in parsed if argument.swept}
    for number, changes in enumerate(overrides.combinations(parsed)):
        swept = {change.key: change.value for change in changes if change.key in swept_keys}
        entry: dict[str, Any] = {"swept": swept, "folder": str(number)}
        jobs.append(entry)
        try:
            composed = composer.compose(changes, number=number)
            resolved = composed.job.resolved()
            swept |= resolved.numbers(swept)
        except InputError as error:
            entry["reason"] = reason(error)
        else:
            # A stored job that names no start counts as one of the first release.
            job = composed.job.with_start(resolved.config["run"]["start"])
            entry |= {"folder": composed.folder("sweep.subdir"), **dataclasses.asdict(job)}
            sound.append(composed)
    if not sound:
        raise InputError(jobs[0]["reason"])
    if len({composed.job.experiment for composed in sound}) > 1:
        raise InputError("experiment: a sweep combines the tables of one experiment. Run one sweep for each.")
    places = [Path(entry["folder"]) for entry in jobs]
    outside = any(place.anchor or ".." in place.parts or not place.parts for place in places)
    if outside or len(set(places)) < len(jobs):
        raise InputError(
            "hydra.sweep.subdir: each job needs its own folder inside the sweep's. Add ${hydra.job.num}."
        )
    files = inputs.describe([path for composed in sound for path in inputs.paths(composed.job)])
    return SweepPlan(jobs, files, composer.notes), sound[0]


def relocated(plan: SweepPlan, directory: Path) -> SweepPlan:
    """The plan of the sweep in `directory`, reading that folder's copies of the inputs."""
    jobs, named = [], []
    for entry in plan.jobs:
        if "reason" not in entry:
            job, _ = inputs.restored(Job.stored_in(entry), plan.inputs, directory, originals=False)
            entry = entry | dataclasses.asdict(job)
            named += inputs.paths(job)
        jobs.append(entry)
    return SweepPlan(jobs, inputs.describe(named), plan.notes)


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
    began, jobs = time.monotonic(), plan.jobs
    record = {"status": "running", "experiment": "sweep", "config": {}, "command": list(command)}
    record |= {"launcher": launcher, "versions": folder.versions(), "started": folder.now(), **plan._asdict()}
    record["hydra"] = hydra
    with lock.held(directory) as earlier:
        cluster.outwait(earlier.get("launcher", {}), directory)
        same = json.dumps([earlier.get(name) for name in plan._fields]) == json.dumps(plan, default=str)
        known = [*jobs, *earlier.get("jobs", ())]
        taken = not same and any(_state(directory, entry).get("status") == "finished" for entry in known)
        if taken or earlier.get("status") == "finished":
            what = "this sweep, finished" if same else "results from other keys or input files"
            raise InputError(
                f"hydra.sweep.dir: {directory} holds {what}. Choose another folder, or delete that one."
            )
        with folder.writable(directory):
            inputs.keep({} if same else plan.inputs, directory)
        # The combined tables of an earlier attempt are ours to replace.
        for name in {"sweep", "jobs"} & set(earlier.get("tables", ())):
            (directory / f"{name}.csv").unlink(missing_ok=True)
        with lock.recorded(directory, record):
            done = {n for n in range(len(jobs)) if _status(directory, jobs, n) == "finished"}
            left = [n for n, entry in enumerate(jobs) if n not in done and "reason" not in entry]
            skipped = f"; {len(done)} finished earlier" if done else ""
            show.say(f"Running {len(left)} of {len(jobs)} jobs in {directory}{skipped}", whole=True)
            died = _run_jobs(record, left, directory, draw)
            result = _combined(jobs, directory, died)
            outcome: dict[str, Any] = {"seconds": round(time.monotonic() - began, 3)}
            if failed := failures(result):
                outcome |= {"status": "failed", "reason": f"{failed} of {len(jobs)} jobs failed."}
            folder.save(result, directory, record=record | outcome)
    return result


def failures(result: Result) -> int:
    return int((result.tables["jobs"]["status"] != "finished").sum())


def work(directory: Path, draw: bool, number: int, record: dict[str, Any] | None = None) -> None:
    """Run one job of the sweep in `directory`. A failure goes into the job's own `run.json`."""
    alone = record is not None  # a launcher's workers read the plan, and would garble each other's bars
    record = record or folder.read_record(directory)
    entry = record["jobs"][number]
    place, outcome = folder.inside(directory, entry["folder"]), "finished"
    within = functools.partial(settings.applied, record.get("hydra"), swept=entry["swept"], number=number)
    if lock.in_use(place):  # by a worker that outlived an earlier attempt
        show.say(f"Job {_label(number, entry)} waits for another process that has its folder", whole=True)
        while lock.in_use(place):
            time.sleep(0.5)
    if _state(directory, entry).get("status") == "finished":
        return
    compiled.make_room()
    try:
        job, notes = inputs.restored(Job.stored_in(entry), record["inputs"], directory, originals=True)
        result, _ = runner.run(
            job,
            place,
            record["command"],
            notes=record["notes"] + notes,
            sweep=directory,
            bars=alone,
            within=within,
        )
        if draw and (trouble := runner.draw(result, place)[1]):
            outcome = f"finished. {trouble}"
    except Exception as error:
        outcome = "failed"
        _mark_failed(directory, entry, reason(error))
    show.say(f"Job {_label(number, entry)} {outcome}", whole=True)


def _run_jobs(record: dict[str, Any], numbers: list[int], directory: Path, draw: bool) -> dict[int, str]:
    jobs, died = record["jobs"], {}
    if launch.kind(record["launcher"]) == "serial":
        machine.configure()
        for number in numbers:
            work(directory, draw, number, record)
    elif numbers:
        for number in numbers:
            _forget_failure(directory, jobs[number])
        task = functools.partial(work, directory.absolute(), draw)
        status = functools.partial(_status, directory, jobs)
        for number, cause in launch.launch(
            record["launcher"], record["hydra"], numbers, directory, task, status
        ):
            died[number] = cause
            _mark_failed(directory, jobs[number], cause)
    return died


def _state(directory: Path, entry: dict[str, Any]) -> dict[str, Any]:
    try:
        return folder.read_record(folder.inside(directory, entry["folder"]))
    except InputError:
        return {}


def _status(directory: Path, jobs: list[dict[str, Any]], number: int) -> str:
    return _state(directory, jobs[number]).get("status", "")


def _forget_failure(directory: Path, entry: dict[str, Any]) -> None:
    """So that `failed` always speaks of this attempt."""
    if (state := _state(directory, entry)).get("status") == "failed":
        state.pop("reason", None)
        folder.write_record(directory / entry["folder"], state | {"status": "interrupted"})


def _mark_failed(directory: Path, entry: dict[str, Any], cause: str) -> None:
    place = folder.inside(directory, entry["folder"])
    with contextlib.suppress(InputError, OSError), lock.held(place) as earlier:
        if earlier.get("status") != "finished":
            record = earlier or {"status": "failed", **dataclasses.asdict(Job.stored_in(entry)), "inputs": {}}
            folder.write_record(place, record | {"status": "failed", "reason": cause, "ended": folder.now()})


def _label(number: int, entry: dict[str, Any]) -> str:
    values = ", ".join(f"{key}={_cell(value)}" for key, value in entry["swept"].items())
    return f"{number} ({values})" if values else str(number)


def _cell(value: Any) -> Any:
    plain = isinstance(value, str | int | float) and value == value
    return value if plain else json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _findings(jobs: "pd.DataFrame", experiment: str) -> list[str]:
    finished = f"{(jobs['status'] == 'finished').sum():,} of {len(jobs):,} {experiment} jobs finished"
    faulty = jobs["job"][jobs["key_check"] == "failed"].tolist()
    if not faulty:
        return [f"{finished}."]
    noun = "jobs" if len(faulty) > 1 else "job"
    return [
        f"{finished}; but the key network fails its check in {noun} {some(faulty)}.",
        "Mend the key network first: the findings of each such job give the remedy.",
    ]


def _unmet(outcomes: dict[int, str]) -> list[str]:
    """The cheapest design of a sweep may well be one that fails."""
    unmet = [f"{number} ({outcome})" for number, outcome in outcomes.items() if outcome != "met"]
    if not unmet:
        return []
    noun = "jobs" if unmet[1:] else "job"
    return [f"Not every SLA is met in {noun} {some(unmet)}, so do not choose by cost alone."]


def _combined(jobs: list[dict[str, Any]], directory: Path, died: dict[int, str]) -> Result:
    import pandas as pd  # a mistyped key should not wait for it

    keys, rows, parts = list(jobs[0]["swept"]), [], []
    warned: dict[str, list[int]] = {}
    slas: set[float] = set()
    outcomes: dict[int, str] = {}  # of designs and plans
    for number, entry in enumerate(jobs):
        state = {} if "reason" in entry else _state(directory, entry)
        swept, cause, checked = [_cell(value) for value in entry["swept"].values()], "", ""
        if state.get("status") == "finished":
            try:
                result = folder.load(directory / entry["folder"])
            except InputError as error:
                cause = reason(error)
            else:
                parts.append((number, next(iter(result.tables.values()))))
                slas.update(critical_targets(result.config) if "metric" in parts[-1][1] else ())
                if "key_network" in result.facts:
                    checked = "failed" if keycheck.failed(result) else "passed"
                if "designs" in result.tables:
                    outcomes[number] = result.facts["status"]
                for warning in result.warnings:
                    warned.setdefault(warning, []).append(number)
        else:
            lost = "It left no result: another process has its folder, or the folder cannot be written."
            cause = entry.get("reason") or state.get("reason") or died.get(number, lost)
        rows.append((number, *swept, "failed" if cause else "finished", cause, entry["folder"], checked))
    listed = pd.DataFrame(rows, columns=["job", *keys, "status", "reason", "folder", "key_check"])
    if outcomes:
        listed["slas"] = [outcomes.get(number, "") for number in listed["job"]]
    stacked = listed.loc[[number for number, table in parts for _ in range(len(table))], [*keys, "job"]]
    if parts:
        # A grid may have a swept key as an axis, too.
        tables = pd.concat([table for _, table in parts], ignore_index=True)
        tables = tables.rename(columns={key: f"{key} (in job)" for key in stacked})
        stacked = pd.concat([stacked.reset_index(drop=True), tables], axis=1)
    name = next(entry["experiment"] for entry in jobs if "experiment" in entry)
    warnings = []
    for why, failed in listed[listed["reason"] != ""].groupby("reason", sort=False)["job"]:
        first, *others = failed.tolist()
        who = f"Jobs {some([first, *others])}" if others else f"Job {_label(first, jobs[first])}"
        warnings.append(f"{who} failed: {why}")
    for text, numbers in warned.items():
        warnings.append(f"In {'jobs' if len(numbers) > 1 else 'job'} {some(numbers)}: {text}")
    findings = [*_findings(listed, name), *_unmet(outcomes)]
    facts = {"swept": keys, "experiment": name} | ({"sla_levels": sorted(slas)} if slas else {})
    return Result("sweep", {"sweep": stacked, "jobs": listed}, findings, warnings, facts)
