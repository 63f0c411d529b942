"""A job's input files, and the copies of them that its folder keeps.

The copies let a folder be resumed or repeated after the originals have changed or gone.
"""

import contextlib
import functools
import hashlib
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from qkdjax.cli.job import Job
from qkdjax.core import config, limits
from qkdjax.core.errors import InputError
from qkdjax.readers.formats.gis_files import sidecars
from qkdjax.report import folder
from qkdjax.studies.registry import EXPERIMENTS
from qkdjax.study import Config

# For each input's path: where its `copy` is in the run folder, and the `sha256` of its content.
Inputs = dict[str, dict[str, str]]
_ITSELF = ""  # the name of a file among its own parts; see `_files`


def absolute(job: Job) -> Job:
    """Return `job` with paths that mean the same on a cluster's nodes and from any working directory."""
    return _with_paths(job, lambda path: os.path.abspath(os.path.expanduser(path)))


def paths(job: Job) -> list[str]:
    """Return the paths of the inputs that `job` names."""
    named: list[str] = []

    def note(path: str) -> str:
        named.append(path)
        return path

    _with_paths(job, note)
    return named


def describe(named: list[str]) -> Inputs:
    """Describe those of the named inputs that can be read. Their readers word what is wrong with the rest."""
    inputs = {}
    for path in dict.fromkeys(named):
        digest = _digest(Path(path))
        if digest is not None:
            # A copy keeps its name, which gives the format and names the network.
            inputs[path] = {"copy": f"inputs/{digest[:12]}/{Path(path).name}", "sha256": digest}
    return inputs


def keep(inputs: Inputs, directory: Path, shared: Path | None = None) -> None:
    """Copy the inputs into `directory`, or link them to the copies in a sweep's folder, `shared`."""
    for path, entry in inputs.items():
        for source in _files(Path(path)).values():
            copy = Path(entry["copy"]).parent / source.relative_to(Path(path).parent)
            target = directory / copy
            target.parent.mkdir(parents=True, exist_ok=True)
            if shared is not None:
                with contextlib.suppress(OSError):  # where no link can be made, the file is copied
                    os.link(shared / copy, target)
                    continue
            with folder.atomic(target) as temporary:
                shutil.copyfile(source, temporary)


def restored(job: Job, inputs: Inputs, directory: Path, *, originals: bool) -> tuple[Job, list[str]]:
    """Return `job` with its paths leading to the copies in `directory`, and notes for the user.

    With `originals`, a file that has not changed stays in use, and each other one gets a note.
    """
    notes = []

    def choose(path: str) -> str:
        entry = inputs.get(path)
        if entry is None:
            return path
        if originals and _digest(Path(path)) == entry["sha256"]:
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
    """Return the keys that name an input, of the study and of `experiment`, each with a leading dot."""
    entries = list(config.possible_entries(Config()))
    if experiment:
        for name, options in EXPERIMENTS[experiment].sections().items():
            entries += config.possible_entries(options, name)
    return tuple({f".{key}" for key, declaration in entries if declaration.path})


def _with_paths(job: Job, change: Callable[[str], str]) -> Job:
    """Return `job` with `change` applied to the path of each input."""
    # Without options, the experiment need not be imported.
    path_keys = _path_keys(job.experiment if job.options else None)

    def walk(value: Any, key: str) -> Any:
        if isinstance(value, Mapping):
            return {name: walk(member, f"{key}.{name}") for name, member in value.items()}
        if isinstance(value, list):
            return [walk(member, key) for member in value]
        # A key is matched by its end, since an experiment's options may hold changes to the study.
        # A name of digits alone has been read as a number.
        if key.endswith(path_keys) and type(value) in (str, int) and value != "":
            return change(str(value))
        return value

    return Job(job.experiment, walk(job.config, ""), walk(job.options, f".{job.experiment}"))


def _files(path: Path) -> dict[str, Path]:
    """Return the files that make up an input, by their names within it.

    Of a folder, only the tables at its top are ever read. A Shapefile's sidecars go by their suffixes.
    """
    files = {_ITSELF: path}
    if path.is_dir():
        files = {file.name: file for file in sorted(path.glob("*.csv"))}
    files |= sidecars(path)
    return {
        name: file
        for name, file in files.items()
        if file.is_file() and file.stat().st_size <= limits.FILE_BYTES
    }


def _digest(path: Path) -> str | None:
    """Return the SHA-256 of an input, over all its files, or None if it cannot be read."""
    digests = {}
    try:
        for name, source in _files(path).items():
            with source.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        return None
    if not digests:
        return None
    if list(digests) == [_ITSELF]:
        return digests[_ITSELF]
    return hashlib.sha256(repr(digests).encode()).hexdigest()
