"""Progress bars with the time left, and the checkpoints that a resumed run does not compute again."""

import contextlib
import sys
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from qkdjax.core.result import LONG_S, Monitor
from qkdjax.core.wording import duration, percent
from qkdjax.report import folder

_LINE_EVERY_S = 15.0  # in a log file, where a bar cannot redraw itself
_PACE_AFTER_S = 2.0  # a pace that was seen for less is mostly noise
_MOST_BARS = 6  # older ones go once finished, or a short terminal would hide the one that moves


class RunMonitor(Monitor):
    """`checkpoints` must belong to one config, one set of input files and one version of the code."""

    def __init__(self, checkpoints: Path, *, bars: bool = True) -> None:
        self.reused, self._checkpoints, self._said = 0, checkpoints, time.monotonic()
        self._tasks: dict[str, TaskID] = {}
        self._first_steps: dict[str, tuple[float, float]] = {}  # the time and the share done
        self._forecast, self._estimated = 0.0, False
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[state]}", markup=False),
            console=Console(stderr=True, force_interactive=None if bars else False),
            transient=True,
            redirect_stdout=False,
        )

    def shown(self) -> contextlib.AbstractContextManager:
        return self._bars if self._bars.console.is_interactive else contextlib.nullcontext()

    def expect(self, seconds: float) -> None:
        if seconds > max(LONG_S, 2 * self._forecast):
            self._forecast = seconds
            self._say(f"By its size, this run takes roughly {_time(seconds)} on two cores. Ctrl-C stops it.")

    def progress(self, task: str, done: float, total: float) -> None:
        if task not in self._tasks:
            self._tasks[task] = self._bars.add_task(task, total=total, state="")
            for earlier in self._bars.tasks[:-_MOST_BARS]:
                self._bars.update(earlier.id, visible=not earlier.finished)
        if done < total and self._bars.tasks[self._tasks[task]].finished:
            self._bars.reset(self._tasks[task], visible=True)
        share = done / (total or 1)
        left = self._seconds_left(task, share)
        state = percent(share, 2) if share else "starting"
        if left:
            state += f", about {_time(left)} left"
        self._bars.update(self._tasks[task], completed=done, total=total, state=state)
        news = left > LONG_S and not self._estimated
        if not self._bars.console.is_interactive and (news or time.monotonic() - self._said > _LINE_EVERY_S):
            self._said, self._estimated = time.monotonic(), self._estimated or news
            self._say(f"{task}: {state}")

    def _seconds_left(self, task: str, share: float) -> float:
        """At the pace since the task's first step, which includes compilation. It is 0 while unknown."""
        now = time.monotonic()
        if task in self._first_steps and not self._first_steps[task][1] <= share < 1:
            del self._first_steps[task]  # it has ended, or begun again
        if not 0 < share < 1:
            return 0.0
        since, first = self._first_steps.setdefault(task, (now, share))
        return (
            (now - since) * (1 - share) / (share - first)
            if share > first and now - since > _PACE_AFTER_S
            else 0.0
        )

    def _say(self, line: str) -> None:
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr)  # the bars, while shown, move it above themselves

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        path = self._checkpoints / f"{name}.npz"
        unreadable = contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile)
        with unreadable, path.open("rb") as stored, np.load(stored) as archive:
            arrays = dict(archive)
            self.reused += 1
            self._first_steps.clear()  # work that is skipped says nothing of the pace
            return arrays
        arrays = compute()
        # A full disk should cost the means to resume, not the run.
        with contextlib.suppress(OSError):
            self._checkpoints.mkdir(parents=True, exist_ok=True)
            with folder.atomic(path) as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        return arrays


def _time(seconds: float) -> str:
    hours = seconds / 3600
    return f"{hours / 24:,.0f} days" if hours > 72 else duration(hours)
