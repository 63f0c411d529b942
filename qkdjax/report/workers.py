"""Processes that render figures beside this one. They import Matplotlib while the simulation runs.

The command line wraps a whole job in `started`. `page.draw` then hands each figure to `offer`, and later
asks `delivered` for its files. Each worker runs `export.py`, and talks in pickles over its pipes.

Workers only save time: a figure that they do not deliver, for whatever reason, is rendered here. Each is a
fresh interpreter, since a process that has started JAX cannot be forked.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WORKERS = 3  # more would wait for this process to make the figures

_Files = dict[str, bytes]  # a figure's files by their suffix


class _Workers:
    """The running workers, and as many threads, each of which waits for one worker's answer."""

    def __init__(self, processes: list[subprocess.Popen[bytes]]) -> None:
        self.threads = ThreadPoolExecutor(len(processes))
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for process in processes:
            self._idle.put(process)

    def render(self, pickled_figure: bytes) -> _Files:
        """Send a figure to an idle worker, and wait for its files. This raises if the worker has died."""
        process = self._idle.get()
        try:
            process.stdin.write(pickled_figure)
            process.stdin.flush()
            return pickle.load(process.stdout)
        finally:
            self._idle.put(process)


_running: _Workers | None = None  # set only inside `started`


@contextlib.contextmanager
def started(count: int) -> Iterator[None]:
    """Keep up to `count` workers running for the length of the block."""
    global _running
    processes = []
    try:
        with contextlib.suppress(OSError):  # the job can do with fewer workers, or none
            for _ in range(min(count, _MOST_WORKERS)):
                processes.append(_start_process())
        _running = _Workers(processes) if processes else None
        yield
    finally:
        # A worker writes no file, so it may be killed. That also frees any thread that waits for it.
        for process in processes:
            process.kill()
        if _running is not None:
            _running.threads.shutdown(cancel_futures=True)
            _running = None
        for process in processes:
            with contextlib.suppress(OSError), process:  # leaving this block closes its pipes and waits
                pass


def _start_process() -> subprocess.Popen[bytes]:
    """Start a worker that imports from exactly the places that this process does."""
    search_path = os.pathsep.join(str(entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "qkdjax.report.export"],  # -P keeps the current folder off its path
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
    )


def offer(figure: "Figure") -> Future[_Files] | None:
    """Queue a finished figure for the workers. Return None if there are none, or it cannot be sent."""
    if _running is None:
        return None
    try:
        return _running.threads.submit(_running.render, pickle.dumps(figure))
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return None  # as for a figure that holds a lambda


def delivered(offered: Future[_Files] | None) -> _Files | None:
    """Return the files of an offered figure, or None if the caller must render it.

    If a worker has begun the figure, this waits for it. If none has, the offer is withdrawn.
    """
    if offered is None:
        return None
    withdrawn = offered.cancel()
    if withdrawn or offered.exception() is not None:
        return None
    return offered.result()
