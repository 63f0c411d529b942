"""A job's input files, and the copies of them that its folder keeps."""

import contextlib
import functools
import hashlib
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qkdjax.cli.job import Job
from qkdjax.cli.layers import VARIANTS
from qkdjax.core import config, limits
from qkdjax.core.errors import InputError
from qkdjax.readers.formats.gis_files import sidecars
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Config

# For each input's path: where its copy is in the run folder, and the SHA-256 of its content.
Inputs = dict[str, dict[str, str]]


def absolute(job: Job) -> Job:
    """Paths that mean the same on a cluster's nodes and from any later working directory."""
    return _with_paths(job, lambda path: os.path.abspath(os.path.expanduser(path)))


def paths(job: Job) -> list[str]:
    named: list[str] = []
    _with_paths(job, lambda path: named.append(path) or path)  # type: ignore[func-returns-value]
    return named


def describe(named: list[str]) -> Inputs:
    """The inputs that can be read. Their readers word what is wrong with the others."""
    digests = {path: _digest(Path(path)) for path in dict.fromkeys(named)}
    # A copy keeps its name, which gives the format and names the network.
    return {
        path: {"copy": f"inputs/{digest[:12]}/{Path(path).name}", "sha256": digest}
        for path, digest in digests.items()
        if digest is not None
    }


def keep(inputs: Inputs, directory: Path, shared: Path | None = None) -> None:
    """Copy the inputs into `directory`, or link them to the copies in a sweep's folder, `shared`."""
    for path, entry in inputs.items():
        for source in _files(Path(path)).values():
            copy = Path(entry["copy"]).parent / source.relative_to(Path(path).parent)
            target = directory / copy
            target.parent.mkdir(parents=True, exist_ok=True)
            if shared is not None:
                with contextlib.suppress(OSError):
                    os.link(shared / copy, target)
                    continue
            with folder.atomic(target) as temporary:
                shutil.copyfile(source, temporary)


def restored(job: Job, inputs: Inputs, directory: Path, *, originals: bool) -> tuple[Job, list[str]]:
    """`job` reading the copies in `directory`, with notes. With `originals`, unchanged files stay in use."""
    notes = []

    def choose(path: str) -> str:
        entry = inputs.get(path)
        if entry is None or (originals and _digest(Path(path)) == entry["sha256"]):
            return path
        copy = folder.inside(directory, entry["copy"]).absolute()
        if _digest(copy) != entry["sha256"]:
            raise InputError(f"{copy}, the run's copy of an input, is missing or was changed. Restore it.")
        if originals:
            notes.append(f"{path} changed or moved after the run began, so the run's own copy was read.")
        return str(copy)

    return _with_paths(job, choose), notes


@functools.cache
def _path_keys(experiment: str | None) -> tuple[str, ...]:
    options = EXPERIMENTS[experiment].sections() if experiment else {}
    sections = [("", Config()), *options.items()]
    sections += [
        (key, make()) for key, field in VARIANTS.items() for make in field.metadata["options"].values()
    ]
    entries = (entry for key, section in sections for entry in config.entries(section, key))
    return tuple({f".{key}" for key, _, declaration in entries if declaration.path})


def _with_paths(job: Job, change: Callable[[str], str]) -> Job:
    keys = _path_keys(job.experiment if job.options else None)

    # A key is matched by its end, since an experiment's options may hold changes to the study.
    def walk(value: Any, key: str) -> Any:
        if isinstance(value, Mapping):
            return {name: walk(member, f"{key}.{name}") for name, member in value.items()}
        if isinstance(value, list):
            return [walk(member, key) for member in value]
        is_path = type(value) in (str, int) and value != "" and key.endswith(keys)
        return change(str(value)) if is_path else value

    return Job(job.experiment, walk(job.config, ""), walk(job.options, f".{job.experiment}"))


def _files(path: Path) -> dict[str, Path]:
    """An input's files by their names within it. Of a folder, only the tables at its top are ever read.

    A file itself has the name "", and a Shapefile's sidecars go by their suffixes.
    """
    files = {file.name: file for file in sorted(path.glob("*.csv"))} if path.is_dir() else {"": path}
    files |= sidecars(path)
    readable = (name for name, file in files.items() if file.is_file())
    return {name: files[name] for name in readable if files[name].stat().st_size <= limits.FILE_BYTES}


def _digest(path: Path) -> str | None:
    digests = {}
    try:
        for name, source in _files(path).items():
            with source.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        return None
    if set(digests) <= {""}:
        return digests.get("")
    return hashlib.sha256(repr(digests).encode()).hexdigest()
