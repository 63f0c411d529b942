"""A folder of bounded size that keeps bytes between runs. If it is full, read-only or damaged, it forgets."""

import contextlib
import uuid
import zlib
from pathlib import Path


class Store:
    """Several processes may share one. The entries that were used longest ago make room for new ones."""

    def __init__(self, folder: Path, most_bytes: int = 500_000_000) -> None:
        self._folder, self._most_bytes = folder, most_bytes

    def read(self, name: str) -> bytes:
        """Raises `KeyError` if there is no such entry, or no whole one."""
        path = self._folder / name
        try:
            content = zlib.decompress(path.read_bytes())  # which verifies a checksum
        except (OSError, zlib.error):
            raise KeyError(name) from None
        with contextlib.suppress(OSError):
            path.touch()
        return content

    def write(self, name: str, content: bytes) -> None:
        temporary = self._folder / f"{uuid.uuid4().hex}.part"
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            try:
                temporary.write_bytes(zlib.compress(content, 1))
                temporary.replace(self._folder / name)
            finally:
                temporary.unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        files = {path: path.stat() for path in self._folder.iterdir()}
        total = 0
        for path in sorted(files, key=lambda path: files[path].st_mtime_ns, reverse=True):
            total += files[path].st_size
            if total > self._most_bytes:
                path.unlink(missing_ok=True)
