"""Run one job into its folder."""

import contextlib
import dataclasses
import hashlib
import json
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from qkdjax.cli import inputs, lock, machine, show
from qkdjax.cli.job import Job
from qkdjax.cli.monitor import RunMonitor
from qkdjax.cli.usage import reason
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Study

CHECKPOINTS = "pieces"
# Raise this when a checkpoint's name or arrays change meaning, so that older ones are computed again.
CHECKPOINT_FORMAT = 2


def run(
    job: Job,
    directory: Path,
    command: Sequence[str],
    *,
    notes: Sequence[str] = (),
    fresh: bool = False,
    sweep: Path | None = None,
    bars: bool = True,
    within: Callable[[Job, Path], contextlib.AbstractContextManager] = lambda *_: contextlib.nullcontext(),
) -> tuple[Result, Path]:
    """The saved result and its folder. Bad keys and files are refused before a folder is made.

    With `fresh`, a folder that exists is left alone and another one is taken. The experiment runs `within` a
    context that is made from the job and its folder.
    """
    began, started = time.monotonic(), folder.now()
    job = job.resolved()
    study = Study(job.config)
    job = dataclasses.replace(job, config=study.config)
    files, device = inputs.describe(inputs.paths(job)), machine.device()
    record = {
        "status": "running",
        **dataclasses.asdict(job),
        "command": list(command),
        "inputs": files,
        "seed": study.settings.run.seed,
        "versions": folder.versions(),
        "device": device,
        "started": started,
    }
    if sweep is None and job.experiment != "check":  # before the wait, as well as with the result
        for doubt in study.doubts:
            show.warn(doubt)
    directory = lock.fresh(directory) if fresh else directory
    with lock.held(directory) as earlier:
        if earlier.get("status") == "finished" or earlier.get("experiment") == "sweep":
            raise InputError(
                f"hydra.run.dir: {directory} holds a {'sweep' if 'jobs' in earlier else 'finished run'}. "
                "Choose another folder, or delete that one."
            )
        with folder.writable(directory):
            inputs.keep(files, directory, sweep)
        with lock.recorded(directory, record | {"seeds": study.seeds}):
            basis = [CHECKPOINT_FORMAT, dataclasses.asdict(job), files, record["versions"], device["float64"]]
            fingerprint = hashlib.sha256(json.dumps(basis, default=str).encode()).hexdigest()[:32]
            monitor = RunMonitor(directory.absolute() / CHECKPOINTS / fingerprint, bars=bars)
            with within(job, directory), monitor.shown():
                result = EXPERIMENTS[job.experiment].function()(study, monitor=monitor, **job.options)
            if notes:
                result.facts["notes"] = [*notes, *result.facts.get("notes", ())]
            spent = {"seconds": round(time.monotonic() - began, 3), "pieces_reused": monitor.reused}
            folder.save(result, directory, record=record | spent)
        _drop_checkpoints(directory / CHECKPOINTS)
    return dataclasses.replace(result, warnings=folder.read_record(directory)["warnings"]), directory


def draw(result: Result, directory: Path) -> tuple[list[Path], str | None]:
    """The figures and the page of a saved result, or why they could not be drawn."""
    try:
        from qkdjax.report import page  # Matplotlib is slow to import

        return page.draw(result, directory), None
    except Exception as error:
        return [], (
            f"The tables are saved, but the report could not be drawn: {reason(error)} "
            f"To try again: {lock.command('--redraw', directory)}"
        )


def _drop_checkpoints(checkpoints: Path) -> None:
    """Only what runs put there: the user may have chosen a folder that has its own `pieces`."""
    for path in checkpoints.glob("[0-9a-f]" * 32):
        shutil.rmtree(path, ignore_errors=True)
    if checkpoints.is_dir() and not any(checkpoints.iterdir()):
        checkpoints.rmdir()
