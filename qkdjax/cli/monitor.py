"""Progress bars with the time left, and the checkpoints that a resumed run does not compute again."""

import contextlib
import sys
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from qkdjax.core.result import LONG_S, Monitor, Result
from qkdjax.core.wording import duration, percent
from qkdjax.report import folder

_LINE_EVERY_S = 15.0  # in a log file, where a bar cannot redraw itself
_PACE_AFTER_S = 2.0  # a pace that was seen for less is mostly noise
_MOST_BARS = 6  # older ones go once finished, or a short terminal would hide the one that moves


class _Step(NamedTuple):
    """How far a task had come at one moment."""

    time: float
    share: float


class RunMonitor(Monitor):
    """Shows an experiment's progress on standard error, and keeps its checkpoints in a folder.

    That folder must belong to one config, one set of input files and one version of the code. Without `bars`,
    or outside a terminal, a line is printed now and then instead. `reused` counts the checkpoints read.
    `preview` prints the part of a result that is known early.
    """

    def __init__(
        self, checkpoints: Path, *, bars: bool = True, preview: Callable[[Result], None] = lambda _: None
    ) -> None:
        self.reused = 0
        self._preview = preview
        self._checkpoints = checkpoints
        self._tasks: dict[str, TaskID] = {}
        self._first_steps: dict[str, _Step] = {}
        self._last_line_at = time.monotonic()
        self._forecast_s = 0.0
        self._told_of_long_wait = False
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
        """Return the context within which the bars are on the screen."""
        return self._bars if self._bars.console.is_interactive else contextlib.nullcontext()

    def expect(self, seconds: float) -> None:
        """Announce a long run, and again only if the forecast more than doubles."""
        if seconds > max(LONG_S, 2 * self._forecast_s):
            self._forecast_s = seconds
            _say(f"By its size, this run takes roughly {_time(seconds)} on two cores. Ctrl-C stops it.")

    def progress(self, task: str, done: float, total: float) -> None:
        """Show how far `task` has come, and how long it will still take."""
        bar = self._bar(task, total)
        if done < total and self._bars.tasks[bar].finished:  # the task has begun again
            self._bars.reset(bar, visible=True)
        share = done / (total or 1)
        left_s = self._seconds_left(task, share)
        state = percent(share, 2) if share else "starting"
        if left_s:
            state += f", about {_time(left_s)} left"
        self._bars.update(bar, completed=done, total=total, state=state)
        if not self._bars.console.is_interactive:
            self._log(f"{task}: {state}", left_s)

    def preview(self, result: Result) -> None:
        """Print an early result. The bars leave the screen meanwhile, since they would draw over it."""
        has_bars = self._bars.live.is_started
        if has_bars:
            self._bars.stop()
        self._preview(result)
        if has_bars:
            for task in self._bars.tasks:
                self._bars.update(task.id, visible=not task.finished)
            self._bars.start()

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Return the arrays that are stored under `name`, or else compute and store them."""
        path = self._checkpoints / f"{name}.npz"
        arrays = _stored(path)
        if arrays is not None:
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

    def _bar(self, task: str, total: float) -> TaskID:
        """Return the bar of `task`, adding one if the task is new."""
        if task not in self._tasks:
            self._tasks[task] = self._bars.add_task(task, total=total, state="")
            for older in self._bars.tasks[:-_MOST_BARS]:
                self._bars.update(older.id, visible=not older.finished)
        return self._tasks[task]

    def _log(self, line: str, left_s: float) -> None:
        """Print `line` if one is due, or if it is the first to tell of a long wait."""
        is_news = left_s > LONG_S and not self._told_of_long_wait
        if is_news:
            self._told_of_long_wait = True
        if is_news or time.monotonic() - self._last_line_at > _LINE_EVERY_S:
            self._last_line_at = time.monotonic()
            _say(line)

    def _seconds_left(self, task: str, share: float) -> float:
        """Return the time left, or 0 while it is unknown.

        The pace is measured from the end of the task's first step, since that step includes compilation.
        """
        now = time.monotonic()
        first = self._first_steps.get(task)
        if first is not None and not first.share <= share < 1:
            del self._first_steps[task]  # it has ended, or begun again
        if not 0 < share < 1:
            return 0.0
        first = self._first_steps.setdefault(task, _Step(now, share))
        elapsed = now - first.time
        if share <= first.share or elapsed <= _PACE_AFTER_S:
            return 0.0
        return elapsed * (1 - share) / (share - first.share)


def _stored(path: Path) -> dict[str, np.ndarray] | None:
    """Return the arrays of a checkpoint, or None if it is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def _say(line: str) -> None:
    with contextlib.suppress(OSError):
        print(line, file=sys.stderr)  # the bars, while shown, move it above themselves


def _time(seconds: float) -> str:
    hours = seconds / 3600
    if hours > 72:
        return f"{hours / 24:,.0f} days"
    return duration(hours)
