"""Take a folder for one run, so that no two runs ever write to the same one, and keep its status true.

The operating system holds each lock, so a run that is killed leaves none behind.
"""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qkdjax.cli.usage import reason
from qkdjax.core import shell
from qkdjax.core.errors import InputError
from qkdjax.report import folder

_CAN_LOCK_FOLDERS = sys.platform != "win32"
_LOCK_FILE = ".lock"  # stands for its folder on Windows
_ERROR_LOG = "error.log"


def fresh(directory: Path) -> Path:
    """Create and return `directory`, or the first of `directory-2`, `directory-3`, … that no one has."""
    candidate = directory
    count = 1
    with folder.writable(directory.parent):
        while True:
            try:
                candidate.mkdir()
            except FileExistsError:
                count += 1
                candidate = directory.with_name(f"{directory.name}-{count}")
            else:
                return candidate


@contextlib.contextmanager
def held(directory: Path) -> Iterator[dict[str, Any]]:
    """Lock `directory` until the block or the process ends, and give its earlier record, if any."""
    with contextlib.ExitStack() as stack:
        with folder.writable(directory):
            if not _take(directory, stack):
                raise InputError(f"{directory} is in use by another run. Wait, or choose another folder.")
        yield folder.earlier_record(directory)


def in_use(directory: Path) -> bool:
    """Return whether a run holds `directory`."""
    try:
        with contextlib.ExitStack() as stack:
            return directory.is_dir() and not _take(directory, stack)
    except OSError:
        return False


@contextlib.contextmanager
def recorded(directory: Path, record: dict[str, Any]) -> Iterator[None]:
    """Keep the status in `run.json` true while the block runs. The block itself writes `finished`."""
    with folder.writable(directory):
        folder.write_record(directory, record | {"status": "running"})
        (directory / _ERROR_LOG).unlink(missing_ok=True)
    try:
        yield
    except BaseException as error:
        with contextlib.suppress(OSError, InputError):  # the first error is the one to report
            _record_early_end(directory, record, error)
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"To go on: {shell.command('--resume', directory)}") from None
        raise


def _record_early_end(directory: Path, record: dict[str, Any], error: BaseException) -> None:
    """Note in `run.json` how the run ended, and log the traceback of a fault in qkdjax itself."""
    has_failed = isinstance(error, Exception)  # Ctrl-C and a scheduler's time-out are no `Exception`
    outcome = {"status": "failed", "reason": reason(error)} if has_failed else {"status": "interrupted"}
    is_saved = "tables" in folder.read_record(directory)
    if not is_saved:
        folder.write_record(directory, record | outcome | {"ended": folder.now()})
    if has_failed and not isinstance(error, InputError):
        (directory / _ERROR_LOG).write_text(traceback.format_exc(), encoding="utf-8")


def _take(directory: Path, stack: contextlib.ExitStack) -> bool:
    """Lock `directory` until `stack` closes. Return False if another run has it."""
    if _CAN_LOCK_FOLDERS:
        return _lock_folder(directory, stack)
    return _lock_file(directory / _LOCK_FILE, stack)


def _lock_folder(directory: Path, stack: contextlib.ExitStack) -> bool:
    """Lock the folder itself, which adds no file to it."""
    import fcntl  # Windows lacks this module

    descriptor = os.open(directory, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # some network file systems have no locks
    return True


def _lock_file(path: Path, stack: contextlib.ExitStack) -> bool:
    import filelock  # other systems need not wait for this import

    try:
        stack.enter_context(filelock.FileLock(path, timeout=0))
    except filelock.Timeout:
        return False
    return True
