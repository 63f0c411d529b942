"""Run one job into its folder."""

import dataclasses
import hashlib
import json
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qkdjax.cli import claim, inputs, machine
from qkdjax.cli.job import Job
from qkdjax.cli.monitor import RunMonitor
from qkdjax.cli.usage import reason
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Study

PIECES = "pieces"


def run(
    job: Job,
    directory: Path,
    *,
    command: Sequence[str],
    notes: Sequence[str] = (),
    fresh: bool = False,
    sweep: Path | None = None,
    bars: bool = True,
) -> tuple[Result, Path]:
    """The saved result and its folder. Bad keys and files are refused before a folder is made.

    With `fresh`, a folder that exists is left alone and another one is taken.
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
    directory = claim.fresh(directory) if fresh else directory
    with claim.claimed(directory) as earlier:
        if earlier.get("status") == "finished" or earlier.get("experiment") == "sweep":
            raise InputError(
                f"hydra.run.dir: {directory} holds a {'sweep' if 'jobs' in earlier else 'finished run'}. "
                "Choose another folder, or delete that one."
            )
        with folder.writable(directory):
            inputs.keep(files, directory, sweep)
        with claim.recorded(directory, record | {"seeds": study.seeds}):
            label = _fingerprint(job, files, record["versions"], device["float64"])
            monitor = RunMonitor(directory / PIECES / label, bars=bars)
            with monitor.shown():
                result = EXPERIMENTS[job.experiment].function()(study, monitor=monitor, **job.options)
            if notes:
                result.facts["notes"] = [*notes, *result.facts.get("notes", ())]
            spent = {"seconds": round(time.monotonic() - began, 3), "pieces_reused": monitor.reused}
            folder.save(result, directory, record=record | spent)
        _drop_pieces(directory)
    return dataclasses.replace(result, warnings=folder.read_record(directory)["warnings"]), directory


def draw(result: Result, directory: Path) -> tuple[list[Path], str | None]:
    """The figures and the page of a saved result, or why they could not be drawn."""
    try:
        from qkdjax.report import page  # Matplotlib is slow to import

        return page.draw(result, directory), None
    except Exception as error:
        return [], (
            f"The tables are saved, but the report could not be drawn: {reason(error)} "
            f"To try again: {claim.command('--redraw', directory)}"
        )


def _fingerprint(job: Job, *more: Any) -> str:
    text = json.dumps([dataclasses.asdict(job), *more], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _drop_pieces(directory: Path) -> None:
    """Only what runs put there: the user may have chosen a folder that has its own `pieces`."""
    for path in (directory / PIECES).glob("[0-9a-f]" * 32):
        shutil.rmtree(path, ignore_errors=True)
    if (directory / PIECES).is_dir() and not any((directory / PIECES).iterdir()):
        (directory / PIECES).rmdir()
