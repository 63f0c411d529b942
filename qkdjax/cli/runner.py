"""Run one job into its folder. A single run and each job of a sweep both come through here."""

import contextlib
import dataclasses
import hashlib
import json
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qkdjax.cli import inputs, lock, machine, show
from qkdjax.cli.job import Job
from qkdjax.cli.monitor import RunMonitor
from qkdjax.cli.usage import reason
from qkdjax.core import shell
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Study

CHECKPOINTS = "pieces"
# Raise this when a checkpoint's name or arrays change meaning, so that older ones are computed again.
CHECKPOINT_FORMAT = 2
_FINGERPRINT_DIGITS = 32


def run(
    job: Job,
    directory: Path,
    command: Sequence[str],
    *,
    notes: Sequence[str] = (),
    fresh: bool = False,
    sweep: Path | None = None,
    bars: bool = True,
    printer: show.Printer | None = None,
    within: Callable[[Job, Path], contextlib.AbstractContextManager] = lambda *_: contextlib.nullcontext(),
) -> tuple[Result, Path]:
    """Run `job`, and return the saved result and its folder. Bad input is refused before a folder is made.

    `command` holds the arguments as typed, and `notes` what was assumed about the files so far. With `fresh`,
    a folder that exists is left alone and another one is taken. `sweep` is the folder of the job's sweep, if
    it has one. The experiment runs `within` a context that is made from the job and its folder. A `printer`
    gets the part of the result that is known early.
    """

    def with_notes(result: Result) -> Result:
        if notes:
            result.facts["notes"] = [*notes, *result.facts.get("notes", ())]
        return result

    def preview(early: Result) -> None:
        if printer is not None:
            printer.preview(with_notes(early))

    began = time.monotonic()
    started = folder.now()
    job = job.resolved()
    study = Study(job.config)
    job = dataclasses.replace(job, config=study.config)
    record: dict[str, Any] = {
        "status": "running",
        **dataclasses.asdict(job),
        "command": list(command),
        "inputs": inputs.describe(inputs.paths(job)),
        "seed": study.settings.run.seed,
        "versions": folder.versions(),
        "device": machine.device(),
        "started": started,
    }
    # The result repeats these doubts, but the user should not learn of them only after a long wait.
    if sweep is None and job.experiment != "check":
        for doubt in study.doubts:
            show.warn(doubt)
    if fresh:
        directory = lock.fresh(directory)
    with lock.held(directory) as earlier:
        _refuse_taken(directory, earlier)
        with folder.writable(directory):
            inputs.keep(record["inputs"], directory, sweep)
        with lock.recorded(directory, record | {"seeds": study.seeds}):
            checkpoints = directory.absolute() / CHECKPOINTS / _fingerprint(job, record)
            monitor = RunMonitor(checkpoints, bars=bars, preview=preview)
            with within(job, directory), monitor.shown():
                experiment = EXPERIMENTS[job.experiment].function()
                result = with_notes(experiment(study, monitor=monitor, **job.options))
            spent = {"seconds": round(time.monotonic() - began, 3), "pieces_reused": monitor.reused}
            folder.save(result, directory, record=record | spent)
        _drop_checkpoints(directory / CHECKPOINTS)
    # Saving adds a warning for each of the user's files that it had to rename.
    warnings = folder.read_record(directory)["warnings"]
    return dataclasses.replace(result, warnings=warnings), directory


def draw(result: Result, directory: Path) -> tuple[list[Path], str | None]:
    """Draw the report of a saved result. Return its files, and the trouble if it could not be drawn."""
    try:
        from qkdjax.report import page  # Matplotlib is slow to import

        return page.draw(result, directory), None
    except Exception as error:
        trouble = (
            f"The tables are saved, but the report could not be drawn: {reason(error)} "
            f"To try again: {shell.command('--redraw', directory)}"
        )
        return [], trouble


def _refuse_taken(directory: Path, earlier: dict[str, Any]) -> None:
    """Refuse a folder whose `earlier` record is that of a finished run or of a sweep."""
    if earlier.get("status") == "finished" or earlier.get("experiment") == "sweep":
        what = "sweep" if "jobs" in earlier else "finished run"
        raise InputError(
            f"hydra.run.dir: {directory} holds a {what}. Choose another folder, or delete that one."
        )


def _fingerprint(job: Job, record: dict[str, Any]) -> str:
    """Return the name of the job's folder of checkpoints: a hash of all that their numbers depend on."""
    basis = [
        CHECKPOINT_FORMAT,
        dataclasses.asdict(job),
        record["inputs"],
        record["versions"],
        record["device"]["float64"],
    ]
    digest = hashlib.sha256(json.dumps(basis, default=str).encode()).hexdigest()
    return digest[:_FINGERPRINT_DIGITS]


def _drop_checkpoints(checkpoints: Path) -> None:
    """Delete only what runs put there, since the user may have chosen a folder with its own `pieces`."""
    for path in checkpoints.glob("[0-9a-f]" * _FINGERPRINT_DIGITS):
        shutil.rmtree(path, ignore_errors=True)
    if checkpoints.is_dir() and not any(checkpoints.iterdir()):
        checkpoints.rmdir()
