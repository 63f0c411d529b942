"""A folder of bounded size that keeps bytes between runs, for `kept_programs`.

A store never fails a run. If its folder is full, read-only, damaged or open to other users, it forgets.
"""

import contextlib
import sys
import zlib
from pathlib import Path

from qkdjax.core import private_folder
from qkdjax.core.private_folder import NotPrivateError, PrivateFolder


class Store:
    """Named entries that only this user can have written. Several processes may share them.

    They lie in a private subfolder of `folder`, so it does no harm if others can write to `folder` itself.
    The entries that were used longest ago make room for new ones.
    """

    def __init__(self, folder: Path, most_bytes: int = 500_000_000) -> None:
        self._folder = folder
        self._subfolder = private_folder.own_subfolder(folder)
        self._most_bytes = most_bytes
        self._has_explained = False

    def read(self, name: str) -> bytes:
        """Return an entry. Raises `KeyError` if it is missing, is not whole or cannot be trusted."""
        try:
            with private_folder.opened(self._subfolder) as entries:
                content = zlib.decompress(entries.read(name))  # which verifies a checksum
                with contextlib.suppress(OSError):
                    entries.touch(name)  # marks it as recently used
        except (OSError, zlib.error):
            raise KeyError(name) from None
        return content

    def write(self, name: str, content: bytes) -> None:
        """Add or replace an entry, if the folder allows it."""
        try:
            private_folder.create(self._folder)
            private_folder.create(self._subfolder)
            with private_folder.opened(self._subfolder) as entries:
                entries.write(name, zlib.compress(content, zlib.Z_BEST_SPEED))
                self._trim(entries)
        except NotPrivateError as cause:
            self._explain_once(cause)
        except OSError:
            pass

    def _trim(self, entries: PrivateFolder) -> None:
        """Keep the most recently used entries that fit into the store's size, and delete the rest."""
        files = entries.files()
        latest_first = sorted(files, key=lambda name: files[name].st_mtime_ns, reverse=True)
        total_bytes = 0
        for name in latest_first:
            total_bytes += files[name].st_size
            if total_bytes > self._most_bytes:
                entries.remove(name)

    def _explain_once(self, cause: NotPrivateError) -> None:
        """Tell the user why nothing is kept. This is no Python warning, which a filter may make an error."""
        if self._has_explained:
            return
        self._has_explained = True
        print(
            f"Note: the cache {self._subfolder} is not used, because {cause}. "
            "Delete it, or set JAX_COMPILATION_CACHE_DIR to a folder of your own.",
            file=sys.stderr,
        )
