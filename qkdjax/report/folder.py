"""Save and load a run folder: a result's tables and files, and `run.json`, which says what they are.

`run.json` is called the *record*; docs/outputs.md lists its entries. Every file is written whole or not
at all, and the record says `finished` last, so a run that is cut short never looks complete.

The command line reads records before it needs any table, so pandas is imported only by `save` and `load`.
"""

import filecmp
import itertools
import json
import math
import os
import platform
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from qkdjax.core import shell
from qkdjax.core.errors import InputError
from qkdjax.core.result import Result
from qkdjax.inputs.text import FilePath

FORMAT_VERSION = 1  # rises when older code would misread a folder
RECORD = "run.json"
_PACKAGES = ("qkdjax", "jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "networkx", "hydra-core")
_REQUIRED_ENTRIES = {"status", "experiment", "config"}


def save(
    result: Result, directory: FilePath, *, record: Mapping[str, Any] | None = None, overwrite: bool = False
) -> list[Path]:
    """Write `result` into `directory`, and return the files. `record` holds further entries of `run.json`.

    A finished result is replaced only with `overwrite`. Any other file that is in the way, such as the
    user's own `links.csv`, is renamed, and `run.json` gets a warning that says so.
    """
    directory = Path(directory)
    names = file_names(result.tables, result.files)
    for name in names:
        if Path(name).name != name or name in (RECORD, "..", ""):
            raise InputError(f"{name!r} cannot be a file of a run folder. Give it a plain name of its own.")

    with writable(directory):
        earlier = earlier_record(directory)
        if earlier.get("status") == "finished" and not overwrite:
            raise InputError(f"{directory} holds a finished run. Choose another folder, or delete that one.")
        replaceable = file_names(earlier.get("tables", ()), earlier.get("files", ()))
        entries = _default_entries(result) | dict(record or {})

        # Until the last write, no reader takes a mix of old and new files for a result.
        write_record(directory, entries | {"status": "running"})
        columns, renamings = _write_contents(result, directory, replaceable)

        if entries["status"] == "running":  # a status such as `failed`, given in `record`, stays
            entries["status"] = "finished"
        entries |= {
            "ended": now(),
            "findings": result.findings,
            "warnings": [*result.warnings, *renamings],
            "facts": result.facts,
            "tables": columns,
            "files": list(result.files),
        }
        write_record(directory, entries)
    return [directory / name for name in (*names, RECORD)]


def _default_entries(result: Result) -> dict[str, Any]:
    """Return the record's first entries, as far as the result itself tells them."""
    run = result.config.get("run", {})
    return {
        "status": "running",
        "experiment": result.experiment,
        "config": result.config,
        "seed": run.get("seed"),
        "seeds": result.facts.get("seeds", run.get("seeds")),
        "versions": versions(),
        "device": None,
        "started": None,
    }


def _write_contents(
    result: Result, directory: Path, replaceable: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """Write the result's tables and files. Return each table's columns, and warnings of renamed files.

    `replaceable` names the files of the result that the folder held before.
    """
    from qkdjax.report import csvfile  # pandas is slow to import

    columns = {}
    renamings = []
    for name, table in result.tables.items():
        path = directory / f"{name}.csv"
        with atomic(path) as temporary:
            columns[name] = csvfile.write(table, temporary)
            renamings += _make_way(path, temporary, replaceable)
    for name, text in result.files.items():
        path = directory / name
        with atomic(path) as temporary:
            temporary.write_bytes(text.encode())
            renamings += _make_way(path, temporary, replaceable)
    return columns, renamings


def _make_way(path: Path, new: Path, replaceable: list[str]) -> list[str]:
    """Rename the user's file at `path` if `new` would destroy it. Return the warning to give, if any."""
    if path.name in replaceable or not path.exists() or filecmp.cmp(path, new, shallow=False):
        return []
    for count in itertools.count(1):
        kept = path.with_name(f"{path.stem}.old{count}{path.suffix}")
        if not kept.exists():
            break
    path.rename(kept)
    return [f"The folder already had a {path.name}, which is now {kept.name}."]


def file_names(tables: Iterable[str], files: Iterable[str]) -> list[str]:
    """Return the names under which these tables and files of a result are saved."""
    return [f"{name}.csv" for name in tables] + list(files)


def load(directory: FilePath) -> Result:
    """Return the result that `save` wrote, with exactly its tables."""
    from qkdjax.report import csvfile  # pandas is slow to import

    directory = Path(directory)
    record = read_record(directory)
    if "tables" not in record:
        raise InputError(
            f"{directory} holds no result: its status is {record['status']}. "
            f"Finish it with: {shell.command('--resume', directory)}"
        )

    path = directory / RECORD  # always the file being read, so that an error can name it
    try:
        tables = {}
        for name, columns in record["tables"].items():
            path = inside(directory, f"{name}.csv")
            tables[name] = csvfile.read(path, columns)
        files = {}
        for name in record["files"]:
            path = inside(directory, name)
            files[name] = path.read_bytes().decode()
        path = directory / RECORD
        stored = {name: record[name] for name in ("experiment", "findings", "warnings", "facts", "config")}
        return Result(tables=tables, files=files, **stored)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = str(getattr(error, "strerror", None) or error)
        one_line = " ".join(cause.split())
        raise InputError(
            f"{path} is missing or was changed ({one_line:.120}). "
            "Restore it, or repeat the run with --repeat."
        ) from None


def read_record(directory: FilePath) -> dict[str, Any]:
    """Return the content of `run.json`, or raise an `InputError` if this version cannot use it."""
    path = Path(directory) / RECORD
    try:
        record = json.loads(path.read_bytes(), object_hook=_decoded)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{directory} is not a run folder: it has no {RECORD}. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its rights.") from None
    except (ValueError, RecursionError):
        record = None  # refused below, as damaged

    version = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}. Upgrade qkdjax.")
    if version != FORMAT_VERSION or not _REQUIRED_ENTRIES.issubset(record):
        raise InputError(f"{path} is damaged, or is not from qkdjax. Restore it, or choose another folder.")
    return record


def earlier_record(directory: Path) -> dict[str, Any]:
    """Return the record of a folder that is about to be written, or no entries if it has none."""
    if (directory / RECORD).exists():
        return read_record(directory)
    return {}


def write_record(directory: Path, entries: Mapping[str, Any]) -> None:
    """Replace the folder's `run.json` by one with these entries and the format's version."""
    record = _encoded({"format_version": FORMAT_VERSION, **entries})
    with atomic(directory / RECORD) as temporary:
        text = json.dumps(record, indent=1, ensure_ascii=False, allow_nan=False)
        temporary.write_text(f"{text}\n", encoding="utf-8", errors="backslashreplace")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary file to write, which becomes `path` only if the block ends without an error."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        # Without this, a power cut could leave the new name on a file that lacks its content.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def writable(directory: Path) -> Iterator[None]:
    """Create `directory`, and turn the block's failure to write in it into an `InputError`."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(
            f"{directory} cannot be written ({error.strerror or error}). Choose another folder."
        ) from None


def inside(directory: Path, name: str) -> Path:
    """Return the path of a run folder's file. A folder from someone else must not point at other files."""
    if Path(name).anchor or ".." in Path(name).parts:
        raise InputError(f"{directory / RECORD} names {name}, which is outside the folder. Restore the file.")
    return directory / name


def versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that can affect a result."""
    installed = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            installed[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            installed[name] = "unknown"
    return installed


def now() -> str:
    """Return the time in UTC, as the record writes it."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _encoded(value: Any) -> Any:
    """Return `value` as plain JSON values. JSON has no infinity or NaN, so they become {"float": "inf"}."""
    if isinstance(value, Mapping):
        return {str(name): _encoded(member) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(member) for member in value]
    if hasattr(value, "tolist"):  # an array or a scalar of NumPy or JAX
        return _encoded(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value)


def _decoded(entries: dict[str, Any]) -> Any:
    """Return the float that a JSON object from `_encoded` stands for, or any other object as it is."""
    if len(entries) == 1 and entries.get("float") in ("inf", "-inf", "nan"):
        return float(entries["float"])
    return entries
