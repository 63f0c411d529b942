"""Processes that render figures beside this one. They import Matplotlib while the simulation runs.

They only save time: a figure that they do not deliver, for whatever reason, is rendered here. Each is a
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

_MOST = 3  # more would wait for this process to make the figures

_pool: "_Pool | None" = None


class _Pool:
    def __init__(self, processes: list[subprocess.Popen[bytes]]) -> None:
        self.threads = ThreadPoolExecutor(len(processes))
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for process in processes:
            self._idle.put(process)

    def render(self, pickled: bytes) -> dict[str, bytes]:
        process = self._idle.get()
        try:
            process.stdin.write(pickled)
            process.stdin.flush()
            return pickle.load(process.stdout)
        finally:
            self._idle.put(process)


@contextlib.contextmanager
def started(count: int) -> Iterator[None]:
    """Up to `count` workers, for the length of the block."""
    global _pool
    processes = []
    try:
        with contextlib.suppress(OSError):
            for _ in range(min(count, _MOST)):
                processes.append(_process())
        _pool = _Pool(processes) if processes else None
        yield
    finally:
        for process in processes:
            process.kill()  # it writes no file
        if _pool is not None:
            _pool.threads.shutdown(cancel_futures=True)
            _pool = None
        for process in processes:
            with contextlib.suppress(OSError), process:  # closes its pipes and waits for it
                pass


def _process() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "qkdjax.report.export"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
    )


def offer(figure: "Figure") -> Future[dict[str, bytes]] | None:
    """Queue a finished figure, if there are workers and it can be sent to one."""
    if _pool is not None:
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError, RuntimeError):
            return _pool.threads.submit(_pool.render, pickle.dumps(figure))
    return None


def delivered(offered: Future[dict[str, bytes]] | None) -> dict[str, bytes] | None:
    """The figure's files, if a worker has taken it and succeeds. Otherwise it is withdrawn."""
    if offered is None or offered.cancel() or offered.exception() is not None:
        return None
    return offered.result()
