"""Take a folder for one run, so that no two runs ever write to the same one."""

import contextlib
import itertools
import os
import shlex
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qkdjax.cli.usage import reason
from qkdjax.core.errors import InputError
from qkdjax.report import folder


def fresh(directory: Path) -> Path:
    """Create `directory`, or the first of `directory-2`, `directory-3`, … that no one has."""
    with folder.writable(directory.parent):
        for count in itertools.count(1):
            candidate = directory.with_name(f"{directory.name}-{count}") if count > 1 else directory
            with contextlib.suppress(FileExistsError):
                candidate.mkdir()
                break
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
    """Whether a run holds `directory`."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        return not _take(directory, stack)
    return False


def _take(directory: Path, stack: contextlib.ExitStack) -> bool:
    """Lock `directory` until `stack` closes, unless another run has it."""
    if sys.platform != "win32":
        import fcntl

        stack.callback(os.close, descriptor := os.open(directory, os.O_RDONLY))
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # some network file systems have no locks
    return True


@contextlib.contextmanager
def recorded(directory: Path, record: dict[str, Any]) -> Iterator[None]:
    """Keep `run.json` true while the block runs. The block itself writes `finished`."""
    with folder.writable(directory):
        folder.write_record(directory, record | {"status": "running"})
        (directory / "error.log").unlink(missing_ok=True)
    try:
        yield
    except BaseException as error:
        stopped = not isinstance(error, Exception)
        outcome = {"status": "interrupted"} if stopped else {"status": "failed", "reason": reason(error)}
        with contextlib.suppress(OSError, InputError):
            if "tables" not in folder.read_record(directory):
                folder.write_record(directory, record | outcome | {"ended": folder.now()})
            if not stopped and not isinstance(error, InputError):
                (directory / "error.log").write_text(traceback.format_exc(), encoding="utf-8")
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"To go on: {command('--resume', directory)}") from None
        raise


def command(flag: str, directory: Path) -> str:
    return f"python -m qkdjax {flag} {shlex.quote(str(directory))}"
