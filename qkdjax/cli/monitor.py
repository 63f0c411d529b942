"""Progress bars, and the checkpoints that a resumed run does not compute again."""

import contextlib
import sys
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from qkdjax.core.result import Monitor
from qkdjax.report import folder

_LINE_EVERY_S = 15.0  # in a log file, where a bar cannot redraw itself
_MOST_BARS = 6  # older ones go once finished, or a short terminal would hide the one that moves


class RunMonitor(Monitor):
    """`checkpoints` must belong to one config, one set of input files and one version of the code."""

    def __init__(self, checkpoints: Path, *, bars: bool = True) -> None:
        self.reused, self._checkpoints, self._said = 0, checkpoints, time.monotonic()
        self._tasks: dict[str, TaskID] = {}
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=Console(stderr=True, force_interactive=None if bars else False),
            transient=True,
            redirect_stdout=False,
        )

    def shown(self) -> contextlib.AbstractContextManager:
        return self._bars if self._bars.console.is_interactive else contextlib.nullcontext()

    def progress(self, task: str, done: float, total: float) -> None:
        if task not in self._tasks:
            self._tasks[task] = self._bars.add_task(task, total=total)
            for earlier in self._bars.tasks[:-_MOST_BARS]:
                self._bars.update(earlier.id, visible=not earlier.finished)
        if done < total and self._bars.tasks[self._tasks[task]].finished:
            self._bars.reset(self._tasks[task], visible=True)
        self._bars.update(self._tasks[task], completed=done, total=total)
        if not self._bars.console.is_interactive and time.monotonic() - self._said > _LINE_EVERY_S:
            self._said = time.monotonic()
            with contextlib.suppress(OSError):
                print(f"{task}: {done / (total or 1):.0%}", file=sys.stderr)

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        path = self._checkpoints / f"{name}.npz"
        unreadable = contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile)
        with unreadable, path.open("rb") as stored, np.load(stored) as archive:
            arrays = dict(archive)
            self.reused += 1
            return arrays
        arrays = compute()
        # A full disk should cost the means to resume, not the run.
        with contextlib.suppress(OSError):
            self._checkpoints.mkdir(parents=True, exist_ok=True)
            with folder.atomic(path) as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        return arrays
