"""Read and write files that no other user can have changed, for `store`.

Whoever can write to a folder's parent can swap the folder for their own, and under `umask 002` the group can
write to most parents. So the folder is opened once for each use, the open folder is checked, and its files
are reached through that handle. Its parents then do not matter.

Windows has neither such handles nor owners and modes of this kind, so nothing is checked there. The default
cache is in the user's profile, which Windows keeps private.
"""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

_FOLDER_MODE = 0o700
_FILE_MODE = 0o600
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


class NotPrivateError(OSError):
    """Another user owns a folder or a file, or can write to it."""


class PrivateFolder:
    """An open folder that only this user can write to. `opened` makes one. Its methods raise `OSError`."""

    def __init__(self, path: Path, handle: int | None) -> None:
        self._path = path
        self._handle = handle  # None on Windows

    def read(self, name: str) -> bytes:
        """Return a file's content, unless the file itself is open to others."""
        with open(name, "rb", opener=self._open) as file:
            if self._handle is not None:
                _require_private(file.fileno())
            return file.read()

    def write(self, name: str, content: bytes) -> None:
        """Write a file under another name and then rename it, so that no reader sees a part of it."""
        temporary = f"{uuid.uuid4().hex}.part"
        try:
            with open(temporary, "xb", opener=self._open) as file:
                file.write(content)
            os.replace(
                self._locate(temporary), self._locate(name), src_dir_fd=self._handle, dst_dir_fd=self._handle
            )
        finally:
            self.remove(temporary)

    def touch(self, name: str) -> None:
        """Set the time of a file's last change to the present."""
        os.utime(self._locate(name), dir_fd=self._handle)

    def remove(self, name: str) -> None:
        """Delete a file, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._locate(name), dir_fd=self._handle)

    def files(self) -> dict[str, os.stat_result]:
        """Return the status of each file, by its name."""
        names = os.listdir(self._path if self._handle is None else self._handle)
        return {name: os.stat(self._locate(name), dir_fd=self._handle) for name in names}

    def _open(self, name: str, flags: int) -> int:
        return os.open(self._locate(name), flags, _FILE_MODE, dir_fd=self._handle)

    def _locate(self, name: str) -> str:
        """Return a file's path: relative to the handle, or in full where there is none."""
        if self._handle is None:
            return str(self._path / name)
        return name


def own_subfolder(folder: Path) -> Path:
    """Return the path within `folder` that is meant for this user alone."""
    if not _has_owners():
        return folder / "private"
    return folder / f"private-{os.geteuid()}"


def create(folder: Path) -> None:
    """Make `folder` for this user alone, unless it exists. Missing parents get the usual rights."""
    folder.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)


@contextlib.contextmanager
def opened(folder: Path) -> Iterator[PrivateFolder]:
    """Open a folder that exists. Raises `NotPrivateError` if others own it or can write to it."""
    if not _has_owners():
        yield PrivateFolder(folder, handle=None)
        return
    # A link is not followed, since it may lead to another private folder of this user.
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        _require_private(handle)
        yield PrivateFolder(folder, handle)
    finally:
        os.close(handle)


def _has_owners() -> bool:
    """Return whether files have Unix's owners and modes on this system."""
    return hasattr(os, "geteuid")


def _require_private(handle: int) -> None:
    """Raise `NotPrivateError` unless this user owns the open file or folder, and alone can write to it."""
    status = os.fstat(handle)
    if status.st_uid != os.geteuid():
        raise NotPrivateError("another user owns it")
    if status.st_mode & _WRITABLE_BY_OTHERS:
        raise NotPrivateError("other users can write to it")
