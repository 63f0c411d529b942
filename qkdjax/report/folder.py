"""A run folder: a result's tables and files, and `run.json`, which says what they are."""

import filecmp
import itertools
import json
import math
import os
import platform
import shlex
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.inputs.text import FilePath

FORMAT_VERSION = 1
RECORD = "run.json"
_PACKAGES = ("qkdjax", "jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "networkx", "hydra-core")


def save(
    result: Result, directory: FilePath, *, record: Mapping[str, Any] | None = None, overwrite: bool = False
) -> list[Path]:
    """Write `result` into `directory`, and return the files. `record` holds further entries of `run.json`.

    A finished result is replaced only with `overwrite`. Any other file that is in the way, such as the
    user's own `links.csv`, is renamed, and `run.json` gets a warning that says so.
    """
    from qkdjax.report import csvfile  # reading a record should not wait for pandas

    directory, names = Path(directory), file_names(result.tables, result.files)
    for name in names:
        if Path(name).name != name or name in (RECORD, "..", ""):
            raise InputError(f"{name!r} cannot be a file of a run folder. Give it a plain name of its own.")
    with writable(directory):
        earlier = earlier_record(directory)
        if earlier.get("status") == "finished" and not overwrite:
            raise InputError(f"{directory} holds a finished run. Choose another folder, or delete that one.")
        ours = file_names(earlier.get("tables", ()), earlier.get("files", ()))
        entries = {
            "status": "running",
            "experiment": result.experiment,
            "config": result.config,
            "seed": result.config.get("run", {}).get("seed"),
            "seeds": result.facts.get("seeds", result.config.get("run", {}).get("seeds")),
            "versions": versions(),
            "device": None,
            "started": None,
        } | dict(record or {})
        # Until the last write, no reader takes a mix of old and new files for a result.
        write_record(directory, entries | {"status": "running"})
        warnings, tables = list(result.warnings), {}
        for name, table in result.tables.items():
            with atomic(path := directory / f"{name}.csv") as temporary:
                tables[name] = csvfile.write(table, temporary)
                warnings += _make_way(path, temporary, ours)
        for name, text in result.files.items():
            with atomic(path := directory / name) as temporary:
                temporary.write_bytes(text.encode())
                warnings += _make_way(path, temporary, ours)
        outcome = {"findings": result.findings, "warnings": warnings, "facts": result.facts}
        listing = {"tables": tables, "files": list(result.files)}
        status = "finished" if entries["status"] == "running" else entries["status"]
        write_record(directory, entries | {"status": status, "ended": now()} | outcome | listing)
    return [directory / name for name in (*names, RECORD)]


def file_names(tables: Iterable[str], files: Iterable[str]) -> list[str]:
    return [*(f"{name}.csv" for name in tables), *files]


def load(directory: FilePath) -> Result:
    """The result that `save` wrote, with exactly its tables."""
    from qkdjax.report import csvfile

    directory = Path(directory)
    record = read_record(directory)
    if "tables" not in record:
        raise InputError(
            f"{directory} holds no result: its status is {record['status']}. "
            f"Finish it with: python -m qkdjax --resume {shlex.quote(str(directory))}"
        )
    path = directory / RECORD
    try:
        tables, files = {}, {}
        for name, columns in record["tables"].items():
            tables[name] = csvfile.read(path := inside(directory, f"{name}.csv"), columns)
        for name in record["files"]:
            files[name] = (path := inside(directory, name)).read_bytes().decode()
        path = directory / RECORD
        stored = {name: record[name] for name in ("experiment", "findings", "warnings", "facts", "config")}
        return Result(tables=tables, files=files, **stored)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise InputError(
            f"{path} is missing or was changed ({cause:.120}). Restore it, or repeat the run with --repeat."
        ) from None


def read_record(directory: FilePath) -> dict[str, Any]:
    """The content of `run.json`."""
    path = Path(directory) / RECORD
    try:
        record = json.loads(path.read_bytes(), object_hook=_decoded)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{directory} is not a run folder: it has no {RECORD}. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its rights.") from None
    except (ValueError, RecursionError):
        record = None
    version = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}. Upgrade qkdjax.")
    if version != FORMAT_VERSION or not {"status", "experiment", "config"} <= set(record):
        raise InputError(f"{path} is damaged, or is not from qkdjax. Restore it, or choose another folder.")
    return record


def earlier_record(directory: Path) -> dict[str, Any]:
    """The record of a folder that is about to be written: empty if it is new."""
    return read_record(directory) if (directory / RECORD).exists() else {}


def write_record(directory: Path, entries: Mapping[str, Any]) -> None:
    record = _encoded({"format_version": FORMAT_VERSION, **entries})
    with atomic(directory / RECORD) as temporary:
        text = json.dumps(record, indent=1, ensure_ascii=False, allow_nan=False)
        temporary.write_text(f"{text}\n", encoding="utf-8", errors="backslashreplace")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary file to write, which becomes `path` whole or not at all."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def writable(directory: Path) -> Iterator[None]:
    """Create `directory`, and word any failure to write in it."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(
            f"{directory} cannot be written ({error.strerror or error}). Choose another folder."
        ) from None


def inside(directory: Path, name: str) -> Path:
    """The file `name` of a run folder. A folder from someone else must not point at other files."""
    if Path(name).anchor or ".." in Path(name).parts:
        raise InputError(f"{directory / RECORD} names {name}, which is outside the folder. Restore the file.")
    return directory / name


def versions() -> dict[str, str]:
    installed = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            installed[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            installed[name] = "unknown"
    return installed


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _make_way(path: Path, new: Path, ours: list[str]) -> list[str]:
    if path.name in ours or not path.exists() or filecmp.cmp(path, new, shallow=False):
        return []
    names = (path.with_name(f"{path.stem}.old{count}{path.suffix}") for count in itertools.count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    return [f"The folder already had a {path.name}, which is now {kept.name}."]


def _encoded(value: Any) -> Any:
    """Plain JSON values. JSON has no infinity, so that becomes {"float": "inf"}."""
    if isinstance(value, Mapping):
        return {str(name): _encoded(member) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(member) for member in value]
    if hasattr(value, "tolist"):
        return _encoded(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _decoded(entries: dict[str, Any]) -> Any:
    special = len(entries) == 1 and entries.get("float") in ("inf", "-inf", "nan")
    return float(entries["float"]) if special else entries
